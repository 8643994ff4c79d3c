"""One run's inputs, as they enter a compiled program."""

from jax.sharding import Mesh

from pscd_jax._model.link import Link
from pscd_jax._model.space import Space
from pscd_jax._model.starts import Starts
from pscd_jax._model.traced_function import Data
from pscd_jax._util.pytree import Node, Packed, static
from pscd_jax._util.types import Count, Flag, Scalar, Vector


class Limits(Node):
    """When a run must end. All of it is traced, so that new limits do not compile again."""

    stop_value: Scalar  # the target; without one -inf, which ends a run as a target does
    max_evals: Count
    max_values: Count
    max_iters: Count
    has_target: Flag
    set_by_caller: Flag  # whether the caller gave a target or a cap


class Inputs(Node):
    """The inputs of a run, apart from its `TracedFunction` and its key."""

    space: Space
    data: Data
    x0: Vector | None  # in the user's units, not yet clipped; NaN throughout is the same as None
    limits: Limits
    solver: Packed
    mesh: Mesh | None = static(None)  # over which each round is spread
    link: Link | None = None  # for a loop that does not see the function
    starts: Starts | None = None  # for a global search, where `x0` is not one point or there is a sampler
    noise: Scalar | None = None  # the size of a repeatable error in the values
