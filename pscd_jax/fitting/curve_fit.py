"""The entry point for fitting a model to data."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax.typing import ArrayLike

from pscd_jax._run.arguments import as_box
from pscd_jax._run.minimize import minimize
from pscd_jax._run.starts import example_of_x
from pscd_jax._util.pytree import Node, PyTree, is_traced
from pscd_jax._util.types import Key
from pscd_jax.constraints import Constraint, as_constraints
from pscd_jax.fitting.errors import with_errors
from pscd_jax.fitting.fit import Fit
from pscd_jax.fitting.measuring import Measurer
from pscd_jax.fitting.noise import NoiseModel
from pscd_jax.fitting.observations import Misfit, Observations, check_enough, observe
from pscd_jax.fitting.precision import in_units_of_data, rescaled_options, unit_of_residuals
from pscd_jax.fitting.problem import FitProblem
from pscd_jax.fitting.search import plan_search
from pscd_jax.fitting.shapes import ShapeFit
from pscd_jax.least_squares import LeastSquares
from pscd_jax.models import Shape
from pscd_jax.solvers.protocol import Solver

# Arguments of SciPy's `curve_fit` that go by another name here.
SCIPY_NAMES = {"p0": "x0", "bounds": "box", "f_scale": "scale", "maxfev": "max_evals", "method": "solver"}


def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    box: Any = None,
    *,
    key: Key | None = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    sigma_x: Any = None,
    likelihood: str = "gaussian",
    trials: Any = None,
    priors: Mapping[str, Any] | None = None,
    nan_policy: str | None = None,
    loss: str = "linear",
    scale: ArrayLike = 1.0,
    x0: PyTree = None,
    solver: Solver | None = None,
    args: PyTree = (),
    has_aux: bool = False,
    constraints: Any = None,
    autodiff: str = "auto",
    **options: Any,
) -> Fit:
    """Fit `model(xdata, params)` to `ydata` by a global search in `box`, and estimate the errors.

    It needs no starting guess, and works under `jit`, `vmap` and `grad`.

    Args:
        model: a JAX function, or one of `models`. `params` has the structure of the box, and the output that
            of `ydata`.
        xdata: the predictors: an array, a list, a dict or a table, which arrives as a dict of its columns.
        ydata: the measurements, real or complex: an array of any shape, a table, or a pytree of arrays.
        box: the parameters' bounds: a `Box`, or a dict with `(lower, upper)` or a fixed value for each name.
            One of `models` proposes those that are left out. A parameter that enters linearly needs none.
            With other open bounds, or with no key, a complete `x0` makes the fit local.
        key: a JAX key for the global search; by default a fixed one.
        sigma: the standard deviations of `ydata`, as one number or an array; or its covariance matrix.
            A point whose `sigma` is inf does not count.
        absolute_sigma: whether `sigma` sets the size of the errors. By default it gives only relative
            weights, and the size comes from the residuals.
        sigma_x: the standard deviations of `xdata`, in its structure. They add to `sigma` through the
            model's slope.
        likelihood: "poisson" if `ydata` are counts, and the model gives their means; "binomial" if they are
            successes, and it gives their probability. The deviance then takes the place of chi-square.
        trials: for "binomial", the number of trials at each point; 1 by default.
        priors: Gaussian priors, as `{name: (mean, sigma)}`. They imply `absolute_sigma`.
        nan_policy: "omit" leaves out the points with NaN; by default, and with "raise", they are refused.
        loss, scale: a robust loss, as in `LeastSquares`. `scale` is in units of `sigma`.
        x0: a first guess, which as a dict may name only some parameters; a local solver's start.
        solver: by default `Auto()`, or `GaussNewton()` for a local fit.
        args: further arguments of `model`.
        has_aux: whether `model` returns `(values, aux)`.
        constraints: on the parameters, as in `minimize`. They see `args`, and not the data.
        autodiff: "forward" or "reverse" mode for the Jacobian. "auto" is forward mode where `model` has one.
        options: go to `minimize`, such as `max_evals`, `time_limit`, `progress` and `fused`.

    Example:
        >>> import jax.numpy as jnp, pscd_jax as pscd
        >>> def decay(t, p):
        ...     return p["height"] * jnp.exp(-p["rate"] * t)
        >>> box = {"height": (0, None), "rate": (0, 10)}
        >>> fit = pscd.curve_fit(decay, [0, 1, 2, 3], [8.1, 3.9, 2.1, 0.9], box)
        >>> print(f"{fit.x['rate']:.2f} ± {fit.stderr['rate']:.2f}")
        0.71 ± 0.02
    """
    if not callable(model):
        raise TypeError(f"model must be a function of xdata and params, not {type(model).__name__}.")
    for name in options.keys() & SCIPY_NAMES.keys():
        raise TypeError(f"curve_fit has no argument {name}. Use {SCIPY_NAMES[name]} in its place.")
    noise = NoiseModel(likelihood, sigma, sigma_x, trials, priors).checked(loss)
    absolute_sigma, has_key = absolute_sigma or noise.is_absolute, key is not None
    args = args if isinstance(args, tuple) else (args,)
    rules, shapes = tuple(map(_without_data, as_constraints(constraints))), None
    if isinstance(model, Shape):
        shapes = ShapeFit.of(model, xdata, ydata, box, x0, noise, args, bool(rules))
        box, x0, has_key, solver = shapes.box, shapes.x0, True, solver or shapes.solver
    example = example_of_x(box, x0, getattr(solver, "sampler", None), None)
    box, misfit = as_box(box, example), Misfit(model, bool(has_aux))
    data = observe(misfit, xdata, ydata, noise, nan_policy, box.space, args)
    if not rules:  # Equalities may determine what the data do not.
        check_enough(data, box.space)
    fun = LeastSquares(misfit, loss, scale)
    # In units of an absolute sigma, the residuals are near 1 as they are.
    if (unit := None if absolute_sigma else unit_of_residuals(data, fun)) is not None:
        data, options = data.replace(unit=unit), rescaled_options(options, unit)
        fun = fun if fun.loss == "linear" else LeastSquares(misfit, loss, fun.scale / unit)
    args = (data, *args)
    box, solver, local_because = plan_search(fun, box, args, x0, solver, has_key, bool(rules))
    measurer = Measurer(FitProblem.of(fun, box, args, has_aux, autodiff, rules))
    if not measurer.is_traced and not is_traced(key, x0, solver, options):
        measurer.prefetch()
    result = minimize(
        fun,
        box,
        key=jax.random.key(0) if key is None else key,
        solver=solver,
        x0=x0,
        args=args,
        has_aux=has_aux,
        autodiff=autodiff,
        constraints=rules,
        **options,
    )
    result = result if shapes is None else shapes.canonical(result)
    errordef = None if noise.likelihood == "gaussian" else 1.0
    fit = with_errors(measurer, result, absolute_sigma, data.omitted, errordef)
    fit = fit.replace(local_because=local_because)
    return fit if unit is None else in_units_of_data(fit.replace(rescaled_fun=fit.fun), unit)


class WithoutData(Node):
    """A constraint's function, called with the arguments of `Misfit`."""

    fun: Callable[..., Any]

    def __call__(self, params: PyTree, data: Observations, *args: Any) -> Any:
        return self.fun(params, *args)


def _without_data(constraint: Constraint) -> Constraint:
    return constraint.replace(fun=WithoutData(constraint.fun)) if constraint.takes_args else constraint
