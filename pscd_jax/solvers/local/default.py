"""Which local solver serves a problem when the caller names none."""

from pscd_jax.solvers.gauss_newton import GaussNewton
from pscd_jax.solvers.local.constrained_fit import GaussNewtonSQP
from pscd_jax.solvers.protocol import Solver
from pscd_jax.solvers.quasi_newton import QuasiNewton
from pscd_jax.solvers.sqp import SQP

# A Gauss-Newton step costs n³, and its Jacobian n passes of the function. That pays up to so many variables
# in a single descent, and up to fewer in a global search, which prunes most of its descents early.
MAX_GAUSS_NEWTON, MAX_GAUSS_NEWTON_POLISH = 500, 100


def default_local(
    size: int, *, is_least_squares: bool, has_constraints: bool, has_integers: bool, as_polish: bool = False
) -> Solver:
    """`SQP` for constraints or integers, `GaussNewton` for residuals, and otherwise `QuasiNewton`."""
    limit = MAX_GAUSS_NEWTON_POLISH if as_polish else MAX_GAUSS_NEWTON
    if is_least_squares and size <= limit and not has_integers:
        return GaussNewtonSQP() if has_constraints else GaussNewton()
    return SQP() if has_constraints or has_integers else QuasiNewton()
