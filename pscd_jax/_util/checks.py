"""Checks of arguments that several layers share. Each error names the argument and the remedy."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from pscd_jax._util.memory import free_memory

# For fewer bytes than this, the limits on memory are not read.
SURELY_FITS = 2**24
MAX_LISTED_NAMES = 24
SPLIT_COMPLEX = "Use two real variables for each complex one: its real and its imaginary part."


def choose(argument: str, name: Any, known: Iterable[str]) -> str:
    """Return the known spelling of `name`, whatever its letter case."""
    spellings = {option.lower(): option for option in known}
    if isinstance(name, str) and name.strip().lower() in spellings:
        return spellings[name.strip().lower()]
    near = [repr(spellings[match]) for match in difflib.get_close_matches(str(name).lower(), spellings)]
    hint = f" Did you mean {' or '.join(near)}?" if near else ""
    raise ValueError(f"Unknown {argument} {name!r}.{hint} Choose from: {', '.join(spellings.values())}.")


def as_integer(argument: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int, provided that it is an integer of at least `least`."""
    demand = f"{argument} must be a whole number of at least {least}, not {value!r}."
    number = _real(value, demand)
    if not math.isfinite(number) or number != math.floor(number) or number < least:
        raise ValueError(demand)
    return int(number)


def seconds(argument: str, value: Any) -> float:
    """Return `value` as a length of time."""
    demand = f"{argument} must be a number of seconds that is 0 or more, not {value!r}."
    if not (number := float(_real(value, demand))) >= 0:
        raise ValueError(demand)
    return number


def as_real(argument: str, value: Any, *, allow_zero: bool) -> float:
    """Return `value` as a float, provided that it is finite and positive, or 0 where that is allowed."""
    demand = (
        f"{argument} must be a finite number {'of 0 or more' if allow_zero else 'above 0'}, not {value!r}."
    )
    if not 0 <= (number := float(_real(value, demand))) < math.inf or (number == 0 and not allow_zero):
        raise ValueError(demand)
    return number


def _real(value: Any, demand: str) -> Any:
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(demand)
    return number


def refuse_complex(what: str, value: Any, remedy: str = SPLIT_COMPLEX) -> None:
    """Refuse complex numbers, whose imaginary parts a conversion to floats would drop."""
    if np.iscomplexobj(value):
        raise TypeError(f"{what} is complex, and must hold real numbers. {remedy}")


def check_function(fun: Any) -> None:
    if not callable(fun):
        raise TypeError(f"fun must be a function of x, not {type(fun).__name__}. Pass it without calling it.")


def check_fits(what: str, size: int, remedy: str, copies: float = 2) -> None:
    """Refuse `size` bytes, of which the work holds so many `copies` at once, if there is no room for them."""
    if jax.export.is_symbolic_dim(size) or copies * size < SURELY_FITS:
        return
    if copies * size > (room := free_memory()).size:
        needed = "" if copies == 1 else f", and the work on it about {copies * size / 1e9:.1f} GB"
        raise ValueError(
            f"{what} takes {size / 1e9:.1f} GB{needed}, but {room.limit} leaves {room.size / 1e9:.1f} GB. "
            f"{remedy}"
        )


def check_mesh(mesh: Any) -> Mesh:
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}: "
            "write mesh=jax.make_mesh((jax.device_count(),), ('devices',))."
        )
    return mesh


def check_names(argument: str, given: Iterable[Any], known: Iterable[Any]) -> None:
    """Raise for a name that is not `known`, with the nearest one that is."""
    known = list(known)
    for name in given:
        if name not in known:
            names = list(map(str, known))
            near = "".join(
                f" Did you mean {each!r}?" for each in difflib.get_close_matches(str(name), names, 1)
            )
            listed = ", ".join(names[:MAX_LISTED_NAMES]) + ", ..." * (len(names) > MAX_LISTED_NAMES)
            raise ValueError(f"{argument} has the unknown name {name!r}.{near} The names are: {listed}.")
