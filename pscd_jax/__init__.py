"""Global optimisation inside a box, for plain JAX functions."""

import importlib
from types import ModuleType

from pscd_jax import _moved, models, steps, transforms
from pscd_jax._run.black_box.ask_tell import AskTell
from pscd_jax._run.history import History
from pscd_jax._run.many import PerRun, minimize_many
from pscd_jax._run.minimize import minimize
from pscd_jax._run.search import Search
from pscd_jax._util.version import __version__ as __version__
from pscd_jax.box import Box
from pscd_jax.certificates.api import certify
from pscd_jax.certificates.certificate import Certificate
from pscd_jax.constraints import Constraint
from pscd_jax.fitting.curve_fit import curve_fit
from pscd_jax.fitting.errors import estimate_errors
from pscd_jax.fitting.fit import Fit
from pscd_jax.least_squares import LeastSquares
from pscd_jax.noisy import Noisy
from pscd_jax.objective import Objective
from pscd_jax.penalized import LinearModel, Penalized
from pscd_jax.result import Evidence, Minima, Result, Status
from pscd_jax.solvers.auto import Auto
from pscd_jax.solvers.descent import CoordinateDescent, CoordinateSearch, GradientDescent
from pscd_jax.solvers.gauss_newton import GaussNewton
from pscd_jax.solvers.optax import Optax
from pscd_jax.solvers.protocol import Report, Solver
from pscd_jax.solvers.pscd import PSCD
from pscd_jax.solvers.quasi_newton import QuasiNewton
from pscd_jax.solvers.sqp import SQP

__all__ = [
    "PSCD",
    "SQP",
    "AskTell",
    "Auto",
    "Box",
    "Certificate",
    "Constraint",
    "CoordinateDescent",
    "CoordinateSearch",
    "Evidence",
    "Fit",
    "GaussNewton",
    "GradientDescent",
    "History",
    "LeastSquares",
    "LinearModel",
    "Minima",
    "Noisy",
    "Objective",
    "Optax",
    "Penalized",
    "PerRun",
    "QuasiNewton",
    "Report",
    "Result",
    "Search",
    "Solver",
    "Status",
    "certify",
    "curve_fit",
    "estimate_errors",
    "minimize",
    "minimize_many",
    "models",
    "steps",
    "transforms",
]

_moved.register()


def __getattr__(name: str) -> ModuleType:
    """Load the larger subpackages when they are first named."""
    if name in ("problems", "scipy", "study", "viewer"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
