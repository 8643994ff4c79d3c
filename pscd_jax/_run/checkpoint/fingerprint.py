"""What tells one problem, and one solver's state, from another in a checkpoint."""

import hashlib
from collections.abc import Callable, Mapping

import jax
import numpy as np
from numpy.typing import ArrayLike

from pscd_jax._model.inputs import Inputs
from pscd_jax._model.traced_function import TracedFunction
from pscd_jax._tracing.structure import digest_of_arrays, structure_of
from pscd_jax._util.files import without_addresses
from pscd_jax._util.pytree import ById, PyTree
from pscd_jax._util.types import Key
from pscd_jax._util.version import __version__

# For each stable entry that describes the problem, what a difference in it means.
DIFFERENCES = {
    "variables": "its variables have other names or shapes",
    "precision": "it has another precision",
    "lower": "its lower bounds differ",
    "upper": "its upper bounds differ",
    "log": "it has other logarithmic coordinates",
    "integer": "it has other integer coordinates",
    "periodic": "it has other periodic coordinates",
    "constraints": "its constraints or their limits differ",
    "args": "its args differ",
    "x0": "its x0 differs",
    "key": "its key differs",
}
# A key that is added to `DIFFERENCES` after a release needs an entry here, or older files count as damaged.
# It gives the value that a file without the key implies, from the entries that every file has.
DEFAULTS: dict[str, Callable[[Mapping[str, np.ndarray]], ArrayLike]] = {
    "integer": lambda entries: np.zeros(entries["lower"].shape, bool),
    "periodic": lambda entries: np.zeros(entries["lower"].shape, bool),
    "constraints": lambda entries: "",
}


def with_defaults(entries: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A file's entries, completed with the keys that were added after it was written."""
    missing = [name for name in DEFAULTS if name not in entries]
    return entries | {name: np.asarray(DEFAULTS[name](entries)) for name in missing}


def describe_problem(inputs: Inputs, key: Key) -> dict[str, np.ndarray]:
    """The entries of `DIFFERENCES`. Every release must work out the same ones; limits are free to change."""
    space, layout = inputs.space, inputs.space.layout
    x0 = inputs.x0 if inputs.starts is None or inputs.starts.given is None else inputs.starts.given
    entries = {
        "variables": [
            f"{name} {shape}" for name, shape in zip(layout.leaf_names(), layout.shapes, strict=True)
        ],
        "precision": space.dtype.name,
        "lower": space.lower,
        "upper": space.upper,
        "log": space.log_mask,
        "integer": space.integer_mask,
        "periodic": space.periodic_mask,
        "constraints": digest_of_arrays(inputs.data.constraints) if inputs.data.constraints else "",
        "args": digest_of_arrays(inputs.data.args.numbers),
        "x0": np.zeros(0) if x0 is None else x0,
        "key": jax.random.key_data(key),
    }
    return {name: np.asarray(value) for name, value in entries.items()}


def describe_function(function: TracedFunction, inputs: Inputs) -> str:
    """The releases of this package and of JAX, then a digest of the function's program and data."""
    data = digest_of_arrays([inputs.data.fun, inputs.data.closure, inputs.space.constants])
    digest = hashlib.sha256(f"{function.structure.digest} {data}".encode()).hexdigest()
    return f"{__version__} {jax.__version__} {digest}"


def describe_state(inputs: Inputs, shapes: PyTree) -> str:
    """Equal only where a saved state means the same: same release, same solver settings, same arrays."""
    solver = inputs.solver
    others = [leaf.value if isinstance(leaf, ById) else leaf for leaf in solver.others]
    settings = f"{solver.treedef} {[(leaf, getattr(leaf, '__dict__', None)) for leaf in others]}"
    settings += structure_of(solver.unpack()).digest  # It sees into closures, such as an optax optimiser's.
    if inputs.starts is not None and (sampler := inputs.starts.sampler) is not None:
        settings += f"{sampler.program} {digest_of_arrays(sampler.constants)}"
    settings += "" if inputs.noise is None else f" noise {inputs.noise}"
    arrays = [
        (jax.tree_util.keystr(at), x.shape, str(x.dtype)) for at, x in jax.tree.leaves_with_path(shapes)
    ]
    text = without_addresses(f"{settings} {digest_of_arrays(solver.numbers)} {arrays}")
    return f"{type(solver.unpack()).__name__} {__version__} {hashlib.sha256(text.encode()).hexdigest()}"
