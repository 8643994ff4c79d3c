"""Former names of modules. A pickle names the module that defined its class, so these stay importable."""

import importlib
import sys

MOVED = {
    "_layout": "_util.layout",
    "_tree": "_util.pytree",
    "_engine.failures": "_run.failures",
    "_engine.loop": "_run.loop",
    "_many.api": "_run.many.api",
    "_many.batch": "_run.many.batch",
    "_many.front": "_run.many.api",
    "_minimize": "_run.minimize",
    "_search.api": "_run.search",
    "_search.front": "_run.search",
    "_search.history": "_run.history",
    "solvers.auto.moves.basin_hopping": "solvers.auto.moves.retired",
    "solvers.descent.search": "solvers.descent.pattern_search",
}


def register() -> None:
    for old, new in MOVED.items():
        sys.modules[f"pscd_jax.{old}"] = importlib.import_module(f"pscd_jax.{new}")
