"""The names of a fit's parameters, such as `rate`, `peak.width[1]` or `x[0]`."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from pscd_jax._util.checks import check_names
from pscd_jax._util.layout import Layout


def names_of(layout: Layout) -> tuple[str, ...]:
    """One for each coordinate."""
    names = []
    for path, shape in zip(layout.paths(), layout.shapes, strict=True):
        name = "".join(map(_name_of_key, path))
        name = name[1:] if name.startswith(".") else f"x{name}"
        names += [name + (str(list(index)) if index else "") for index in np.ndindex(shape)]
    return tuple(names)


def coordinates(argument: str, name: Any, names: Sequence[str]) -> list[int]:
    """Those that `name` stands for: one of `names`, its place among them, or a whole array or dict."""
    if isinstance(name, numbers.Integral) and -len(names) <= int(name) < len(names):
        return [int(name) % len(names)]
    found = [i for i, each in enumerate(names) if each == name or each.startswith((f"{name}[", f"{name}."))]
    if not found:
        check_names(argument, [name], names)
    return found


def _name_of_key(key: Any) -> str:
    if isinstance(key, jax.tree_util.DictKey) and isinstance(key.key, str):
        return f".{key.key}"
    return str(key)
