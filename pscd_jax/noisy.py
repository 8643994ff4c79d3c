"""A function whose values are random."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from pscd_jax._util.pytree import Node, PyTree
from pscd_jax._util.types import Key


class Noisy(Node):
    """A random function, such as a simulation or the loss on a minibatch, whose mean `minimize` minimises.

    Each sample of the value or of the gradient counts as an evaluation, and the run spends `max_evals`.
    `Result.fun` is the mean of fresh samples at `x`, and `Result.fun_stderr` its standard error.

    Args:
        fun: `fun(x, key, *args)` returns one sample. It must draw all its random numbers from `key`.

    Example:
        >>> import jax, pscd_jax as pscd
        >>> miss = pscd.Noisy(lambda x, key: (x - 1 - jax.random.normal(key)) ** 2)
        >>> miss(1.0, jax.random.key(0)).shape
        ()
    """

    fun: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(
                f"Noisy takes a function of x and a key, not {type(self.fun).__name__}. "
                "Pass it without calling it."
            )

    def __call__(self, x: PyTree, key: Key | None = None, *args: Any) -> Any:
        dtype = getattr(key, "dtype", float)
        if not (jnp.issubdtype(dtype, jax.dtypes.prng_key) or dtype == jnp.uint32):
            raise TypeError(
                "A Noisy function needs a key, which only minimize, minimize_many and Search give it. "
                "Elsewhere, pass a plain function that averages it over some fixed keys."
            )
        try:
            return self.fun(x, key, *args)
        except TypeError as error:
            error.add_note(
                "A Noisy function is called as fun(x, key, *args), so its first argument after x is a key."
            )
            raise
