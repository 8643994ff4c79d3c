"""A result with errors."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from pscd_jax._util.checks import check_function
from pscd_jax._util.pytree import PyTree, is_traced, static
from pscd_jax.certificates import api
from pscd_jax.certificates.certificate import Certificate
from pscd_jax.fitting import (
    changes,
    contours,
    criteria,
    datasets,
    export,
    plot,
    prediction,
    profile,
    report,
    series,
)
from pscd_jax.fitting.arrays import namespace
from pscd_jax.fitting.names import coordinates
from pscd_jax.fitting.precision import describe_precision, in_own_precision
from pscd_jax.fitting.problem import FitProblem
from pscd_jax.fitting.profile import Profiler
from pscd_jax.fitting.student import student_quantile
from pscd_jax.models._peaks import Peak, PeakProperties
from pscd_jax.models._shape import Shape, terms_of
from pscd_jax.result import Minima, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase


class Fit(Result):
    """A `Result` with the errors of `x`. It is a pytree, and `print` shows a report.

    Attributes:
        stderr: the standard errors, in the structure and the units of `x`. That of a fixed parameter or an
            integer is 0, and that of one which can change without changing the fit is inf.
        covariance, correlation: matrices whose rows are in the order of `names`.
        at_bound: for each parameter, whether it rests on a bound. `profile` then serves better than `stderr`.
        undetermined: for each parameter, whether its error is infinite, NaN or wider than its bounds.
        chi_square, dof: the sum of the squared weighted residuals, and its degrees of freedom. For counts
            it is the deviance, and for any other likelihood both are None.
        alternatives: the other `Minima` found that fit about as well; None if the solver keeps no minima.
    """

    _: dataclasses.KW_ONLY
    stderr: PyTree
    covariance: Float[Array, "*runs n n"]
    correlation: Float[Array, "*runs n n"]
    at_bound: PyTree
    undetermined: PyTree
    chi_square: Float[Array, "*runs"] | None
    dof: Int[Array, "*runs"] | None
    alternatives: Minima | None
    # The rest is not public.
    root: Float[Array, "*runs rows n"]  # `root' root` is the covariance, without its infinite part
    rise: Float[Array, "*runs"]  # of `fun`, at one standard error
    problem: FitProblem
    # These are None in a pickle of an earlier release.
    flat: Float[Array, "*runs n n"] | None = None  # its rows span the directions of infinite error
    is_jump: Bool[Array, "*runs n"] | None = None  # the parameters whose errors come from `jumps`
    limit_distances: Float[Array, "*runs m"] | None = None  # to each inequality, in its standard errors
    absolute_sigma: bool | None = static(None)
    rescaled_fun: Float[Array, "*runs"] | None = None  # in the units of `problem` and `rise`, if they differ
    free_count: Int[Array, "*runs"] | None = None  # the parameters that were fitted, less the equalities
    points: Int[Array, "*runs"] | None = None  # the residuals that count
    errordef: Float[Array, "*runs"] | None = None  # None for the default
    local_because: str | None = static(None)

    @property
    def message(self) -> str:
        """Why the run ended and, after a failure, what to try. It says so where float32 limits the fit."""
        return describe_precision(self, super().message)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in the order of the rows of `covariance`."""
        return self.problem.names

    @property
    def reduced_chi_square(self) -> Float[Array, "*runs"] | None:
        """`chi_square / dof`. It is near 1 if the model and `sigma` are right."""
        if self.chi_square is None or self.dof is None:
            return None
        xp = namespace(self.chi_square, self.dof)
        return xp.divide(self.chi_square, xp.where(xp.greater(self.dof, 0), self.dof, np.nan))

    @property
    @in_own_precision
    def chi_squares(self) -> PyTree:
        """The share of `chi_square` of each data set, in the structure of `ydata`.

        A two-dimensional array with up to 12 rows or columns has one for each.
        """
        self._check("chi_squares")
        return datasets.chi_squares(self.problem, self.x)

    @property
    def p_value(self) -> Float[Array, "*runs"] | None:
        """The chance of a larger `chi_square` if the model is right. It needs `absolute_sigma`, or counts."""
        return criteria.p_value(self)

    @property
    def aic(self) -> Float[Array, "*runs"]:
        """Akaike's information criterion. Of models for the same data, it prefers the one with the lowest."""
        return criteria.deviance(self) + 2 * criteria.parameter_count(self)

    @property
    def bic(self) -> Float[Array, "*runs"] | None:
        """The Bayesian information criterion; None for a likelihood, whose number of points is unknown."""
        if (points := criteria.point_count(self)) is None:
            return None
        return criteria.deviance(self) + namespace(points).log(points) * criteria.parameter_count(self)

    @property
    def derived(self) -> dict[str, tuple[Array, Array]]:
        """For a fit of `models`, each peak's area and full width at half maximum, as `(value, stderr)`."""
        model = self.problem.model
        if not isinstance(model, Shape) or not any(isinstance(term.kind, Peak) for term in terms_of(model)):
            return {}
        values, errors = self.derive(PeakProperties(model))
        return {name: (values[name], errors[name]) for name in values}

    @in_own_precision
    def derive(self, fun: Callable[[PyTree], PyTree]) -> tuple[PyTree, PyTree]:
        """The value and the standard error of `fun(params)`, a JAX function that returns any pytree."""
        check_function(fun)
        self._check_single("derive")
        return prediction.derive(fun, self.problem.space, self.x, self.root, self._flat(), 1.0)

    def to_dict(self) -> dict[str, Any]:
        """The parameters, their errors and the statistics as plain values for JSON. NaN and inf are None."""
        self._check_single("to_dict")
        return export.as_dict(self)

    @in_own_precision
    def predict(self, xdata: Any = None, *, sigmas: float | None = None) -> tuple[PyTree, PyTree]:
        """The fitted curve at `xdata`, by default the data's own, and its standard error.

        With `sigmas`, the half-width of the confidence band takes the error's place. It has Student's factor
        if the variance was estimated. The error is inf where the data do not determine the curve, and both
        are NaN where a predictor is.

        The model is called on the new `xdata`, so an ODE must start at a fixed time, not at `xdata[0]`.
        For complex values, the error's real and imaginary parts are those of the two parts of the curve.
        """
        self._check("predict")
        return self._predictor(1.0 if sigmas is None else self._in_errors(sigmas))(xdata)

    @in_own_precision
    def profile(self, sigmas: float = 1.0, *, names: Any = None, **options: Any) -> tuple[PyTree, PyTree]:
        """The lower and the upper ends of the profile-likelihood intervals, each in the structure of `x`.

        At an end, the best fit with that parameter held there is `sigmas` standard deviations worse than
        this one, times Student's factor if the variance was estimated. An interval that meets a bound ends
        there. With one or several `names`, the other parameters get NaN. `options` go to `minimize`.
        """
        self._check("profile")
        names = self.names if names is None else [names] if isinstance(names, str | int) else names
        chosen = sorted({index for name in names for index in coordinates("names", name, self.names)})
        return profile.intervals(self._profiler(), self.stderr, self._in_errors(sigmas), chosen, options)

    @in_own_precision
    def plot(self, sigmas: float = 1.0, *, x: Any = None, figure: "FigureBase | None" = None) -> "Figure":
        """Draw each data set with its curve, the confidence band of `sigmas`, and the residuals.

        With several predictors, `x` is the name or the number of the column to draw against. It draws into
        `figure`, or else into a new figure of pyplot's, and returns the figure.
        """
        self._check("plot")
        return plot.draw(series.collect(self, self._predictor(self._in_errors(sigmas)), x), sigmas, figure)

    @in_own_precision
    def plot_contour(
        self, first: str, second: str, sigmas: Sequence[float] = (1, 2), *, figure: "FigureBase | None" = None
    ) -> "Figure":
        """Draw the joint confidence regions of the parameters `first` and `second`, with the others refitted.

        Each holds as much probability as one of `sigmas` standard deviations of a Gaussian. It draws into
        `figure`, or else into a new figure of pyplot's, and returns the figure.
        """
        self._check("plot_contour")
        return contours.draw(self, self._profiler(), (first, second), sigmas, figure)

    def certify(
        self, *, rtol: float = api.RTOL, atol: float = api.ATOL, time_limit: float | None = api.SECONDS,
        max_boxes: int | None = None, progress: bool = False,
    ) -> Certificate:  # fmt: skip
        """Prove that no parameters in the box fit better, or find some that do.

        `rtol`, `atol`, `time_limit`, `max_boxes` and `progress` are as for `certify`.
        """
        limits, problem = api.ProofLimits(rtol, atol, time_limit, max_boxes), self.problem
        api.check_problem(problem.space, self)
        self._check("certify")
        unit = 1.0 if self.rescaled_fun is None else float(np.asarray(problem.curve()[1].unit))
        model = api.GraphModel(
            problem.fun.unpack(), problem.space, problem.args.unpack(), problem.constraints.unpack(),
            problem.has_aux, unit * unit,
        )  # fmt: skip
        return api.prove(model, problem.space.flatten(self.x), limits, progress)

    def _columns(self) -> dict[str, Any]:
        """The parameters go by their names, each with its error."""
        columns = {name: column for name, column in super()._columns().items() if not name.startswith("x")}
        columns |= {
            name: np.ravel(column)
            for name in ("chi_square", "dof")
            if (column := getattr(self, name)) is not None
        }
        values, errors = (
            report.flat(self, tree, (np.size(self.status),)).T for tree in (self.x, self.stderr)
        )
        for name, value, error in zip(self.names, values, errors, strict=True):
            name = f"x.{name}" if name in columns else name
            columns |= {name: value, f"{name} stderr": error}
        return columns

    def _in_errors(self, sigmas: float) -> Any:
        """The standard errors that hold as much probability as `sigmas` standard deviations of a Gaussian."""
        if not is_traced(sigmas) and not 0 < sigmas < np.inf:
            raise ValueError(f"sigmas must be a positive number, such as 1 or 2, not {sigmas!r}.")
        is_estimated = self.absolute_sigma is False and self.dof is not None
        return student_quantile(sigmas, self.dof) if is_estimated else sigmas

    def _profiler(self) -> Profiler:
        value = self.fun if self.rescaled_fun is None else self.rescaled_fun
        return Profiler.of(self.problem, self.x, value, self.rise, self.multipliers.size)

    def _flat(self) -> Any:
        if self.flat is not None:
            return self.flat
        stderr = self.problem.space.flatten(self.stderr)
        return namespace(stderr).diag(stderr == np.inf).astype(stderr.dtype)

    def _predictor(self, errors: Any) -> prediction.Predictor:
        return functools.partial(prediction.predict, self.problem, self.x, self.root, self._flat(), errors)

    def _check(self, method: str) -> None:
        self._check_single(method)
        changes.check_unchanged(self, vars(self).get("_fingerprint"), method)

    def _check_single(self, method: str) -> None:
        if np.ndim(self.status):
            raise ValueError(
                f"{method} serves one fit, and this is a batch of shape {np.shape(self.status)}. Take one, "
                "as in fits[0]."
            )

    def with_fingerprint(self, fingerprint: Any) -> Self:
        """Note the function's program. That holds in this process only, and `jax.tree.map` drops it."""
        fit = self.replace()
        vars(fit).update(_fingerprint=fingerprint)
        return fit

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_fingerprint"}

    def __repr__(self) -> str:
        if not isinstance(self.status, jax.Array | np.ndarray | np.generic) or is_traced(self):
            return f"Fit(x={self.x!r}, stderr={self.stderr!r}, ...)"
        return report.format_fit(self)
