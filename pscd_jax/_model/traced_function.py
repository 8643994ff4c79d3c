"""The user's function as a program that closes over no data."""

import contextlib
import copy
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pscd_jax._model.constraint_table import Labelled, Labels, jacobian_of
from pscd_jax._model.evaluation import Evaluation, Request, Wanted
from pscd_jax._model.feasibility import Rows, Table
from pscd_jax._model.linearization import Linearization, factorize, jacobian, linearize
from pscd_jax._model.space import Space
from pscd_jax._tracing.cpu_loop import ARITHMETIC, CARRIERS
from pscd_jax._tracing.dependence import Origin, sources_of_operands, union
from pscd_jax._tracing.interpreter import run, walk, without_constants
from pscd_jax._tracing.primitives import copy_literals, may_be_random, may_raise, numbers_computed
from pscd_jax._tracing.sequential_vmap import has_collectives
from pscd_jax._tracing.singularities import with_finite_slopes
from pscd_jax._tracing.structure import Structure, have_same_rules, structure_of
from pscd_jax._util.modes import modes_key
from pscd_jax._util.pytree import Node, Packed, PyTree
from pscd_jax._util.types import Residuals, Scalar, Vector

# Forward-mode derivatives that are taken together. More is faster, and multiplies the memory that fun needs.
COLUMNS_AT_ONCE = 32
KINKED = {
    "abs",
    "max",
    "min",
    "clamp",
    "reduce_max",
    "reduce_min",
    "sort",
    "sign",
    "floor",
    "round",
    "lt",
    "le",
    "gt",
    "ge",
}
AUTODIFF_MODES = ("auto", "forward", "reverse")
# Custom rules that call further ones are compared down to this order of derivative, and while its program has
# at most this many equations. Beyond that the function is compiled again, which is then the cheaper way.
MAX_ORDER, MAX_DIFFERENTIATED = 3, 2000


class Data(Node):
    """Everything but `x` that the function's value depends on."""

    fun: list[Array]  # the numbers inside `fun`, where it is a pytree
    args: Packed  # its static part is left out, unless a solver may call `fun` by itself
    closure: list[Array]  # the tracers and large arrays that `fun` and the constraints close over
    constraints: list[Array]  # their limits, and the numbers inside their functions


class Trace(NamedTuple):
    """One reading of the user's function."""

    # From x, the space's constants and the numbers in `fun` and `args`. Constraints add their numbers and
    # their own copy of x, so that differentiating them does not pass through `fun`.
    jaxpr: Any
    shapes: tuple[
        Any, PyTree, Any, Labelled | None
    ]  # of the value, the aux, the residuals and the constraints
    inline: list[Any]  # for each of the jaxpr's constants: its value, or None if it is in `closure`
    closure: list[Any]
    structure: Structure
    # Whether derivatives other than the first in `x` may be taken, as they are of an answer in its data.
    has_any_derivative: bool = False


class Rules(NamedTuple):
    """What a function's custom derivative rules do."""

    programs: tuple[Any, ...]  # the keys of the derivatives in which they show
    may_raise: bool


class TracedFunction:
    """`fun` as a pure function of a flat `x` in the user's units. It owns the programs compiled around it.

    Args:
        trace: the function's program.
        autodiff: the mode in which gradients are taken; "auto" is reverse mode where that exists.
        template: `fun` without its numbers, for a solver that exploits its structure.
        eager: takes the place of the program, where JAX is told not to compile.
    """

    is_stand_in = False

    def __init__(
        self, trace: Trace, autodiff: str, template: Packed | None, eager: Callable[..., Any] | None = None
    ) -> None:
        self._inline, self._autodiff, self._template, self._eager = trace.inline, autodiff, template, eager
        copy_literals(trace.jaxpr)
        self._program = without_constants(trace.jaxpr)
        self._types = [*map(jax.typeof, trace.closure), *trace.jaxpr.in_avals]
        self._raises_in_value, self.cost = may_raise(trace.jaxpr), numbers_computed(trace.jaxpr.jaxpr)
        self.may_be_random, self.has_effects = may_be_random(trace.jaxpr), bool(trace.jaxpr.jaxpr.effects)
        self.has_collectives = has_collectives(trace.jaxpr)
        self._has_any_derivative = trace.has_any_derivative
        self._frozen_rules: Rules | None = None
        self._compiled: dict[Any, Any] = {}
        self.cache_key: Hashable = None
        self.structure = trace.structure
        self.value_dtype, self.aux_shapes = trace.shapes[0].dtype, trace.shapes[1]
        self.is_least_squares = trace.shapes[2] is not None
        self.residual_count = trace.shapes[2].size if self.is_least_squares else 0
        self._for_slopes = with_finite_slopes(self._program, len(trace.inline), self.is_least_squares)
        self.labels: Labels = () if trace.shapes[3] is None else trace.shapes[3].labels
        self.rows = 0 if trace.shapes[3] is None else trace.shapes[3].table.shape[1]

    def __call__(self, x: Vector, space: Space, data: Data) -> tuple[Scalar, PyTree]:
        """The value and the aux at `x`."""
        return self._value_and_aux(self._outputs(x, space, data))

    def evaluate(self, request: Request, space: Space, data: Data) -> Evaluation:
        """Answer a solver's request, inside a trace."""
        x, wanted = request.x, request.wanted
        if wanted is Wanted.FACTOR:
            return Evaluation(**self.linearize(x, space, data)._asdict())
        table, slopes = jnp.zeros((3, 0), x.dtype), jnp.zeros((0, x.size), x.dtype)
        if wanted is Wanted.VALUE:
            outputs = self._outputs(x, space, data, x, for_slopes=False)
            value, aux = self._value_and_aux(outputs)
            return Evaluation(value, outputs[-1] if self.labels else table, aux=aux)
        if self.rows:
            model = self.linearize(x, space, data)._asdict() if wanted is Wanted.ALL else {}
            return self.derivatives(x, space, data)._replace(**model)
        if wanted is Wanted.ALL:
            return self._from_residuals(x, space, data)._replace(table=table, jacobian=slopes)
        value, aux, gradient = self.derivative(x, space, data)
        return Evaluation(value, table, gradient, slopes, aux=aux)

    def _from_residuals(self, x: Vector, space: Space, data: Data) -> Evaluation:
        """The value, the gradient and the linear model, all from one Jacobian."""
        residuals, columns = jacobian(lambda x: self.residuals(x, space, data), x, self._autodiff)
        return Evaluation(
            jnp.sum(residuals**2),
            gradient=2 * jnp.sum(columns * residuals[None], axis=1).astype(x.dtype),
            aux=self(x, space, data)[1] if jax.tree.leaves(self.aux_shapes) else self.aux_shapes,
            **factorize(residuals, columns, space.lower < space.upper, x.dtype)._asdict(),
        )

    def _value_and_aux(self, outputs: list[Array]) -> tuple[Scalar, PyTree]:
        value, *rest = outputs
        treedef: Any = jax.tree.structure(self.aux_shapes)
        return value, jax.tree.unflatten(treedef, rest[: treedef.num_leaves])

    def _outputs(
        self, x: Vector, space: Space, data: Data, copy_of_x: Vector | None = None, for_slopes: bool = True
    ) -> list[Array]:
        inputs = (x, *space.constants, *data.fun, *data.args.numbers)
        if self.labels:
            inputs += (*data.constraints, jax.lax.stop_gradient(x) if copy_of_x is None else copy_of_x)
        return self._eager(*inputs) if self._eager else self._run(data.closure, inputs, for_slopes)

    def _run(self, closure: Any, inputs: Any, for_slopes: bool = False) -> list[Array]:
        rest = iter(closure)
        inputs = [*(next(rest) if const is None else const for const in self._inline), *inputs]
        if for_slopes and self._for_slopes is not None:
            return self._for_slopes(self._program, None, inputs)[1]
        return run(self._program, *inputs)

    def residuals(self, x: Vector, space: Space, data: Data) -> Residuals:
        """The reweighted residuals of a `LeastSquares` at `x`. Solvers see only `linearize`."""
        return self._outputs(x, space, data)[-2 if self.labels else -1]

    def sample(self, x: Vector, space: Space, data: Data) -> tuple[Scalar, PyTree, Table]:
        """The value, the aux and the constraints at `x`."""
        outputs = self._outputs(x, space, data, x)
        return *self._value_and_aux(outputs), outputs[-1]

    def derivatives(self, x: Vector, space: Space, data: Data) -> Evaluation:
        """The value, the aux and the constraints at `x`, with the gradient and the constraints' Jacobian."""

        def with_jacobian(point: Vector) -> tuple[Scalar, Evaluation]:
            def entries(copy: Vector) -> tuple[Array, Evaluation]:
                outputs = self._outputs(point, space, data, copy)
                value, aux = self._value_and_aux(outputs)
                return outputs[-1][0], Evaluation(value, outputs[-1], aux=aux)

            slopes, found = jacobian_of(entries, x, self.rows, self._autodiff)
            return found.value, found._replace(jacobian=slopes)

        _, found, gradient = _differentiate(with_jacobian, x, self._autodiff)
        return found._replace(gradient=gradient)

    def lagrangian(
        self, x: Vector, multipliers: Rows, space: Space, data: Data
    ) -> tuple[Scalar, Table, Vector]:
        """The Lagrangian without its limits, the constraints, and the Lagrangian's gradient."""

        def total(x: Vector) -> tuple[Scalar, Table]:
            value, _, table = self.sample(x, space, data)
            return value + jnp.sum(multipliers * jnp.where(jnp.isfinite(table[0]), table[0], 0)), table

        return _differentiate(total, x, self._autodiff)

    def linearize(self, x: Vector, space: Space, data: Data) -> Linearization:
        """The triangular factor of a `LeastSquares`'s Jacobian at `x`, and the projected residuals."""
        return linearize(
            lambda x: self.residuals(x, space, data), x, space.lower < space.upper, self._autodiff
        )

    def derivative(self, x: Vector, space: Space, data: Data) -> tuple[Scalar, PyTree, Vector]:
        """The value, the aux and the gradient at `x`."""
        return _differentiate(lambda x: self(x, space, data), x, self._autodiff)

    @functools.cached_property
    def primitive_names(self) -> frozenset[str]:
        return frozenset(equation.primitive.name for equation in walk(*self._program.jaxpr.eqns))

    @property
    def is_arithmetic(self) -> bool:
        """Whether it needs no library, no callback and no random number."""
        names = self.primitive_names
        return names <= ARITHMETIC | CARRIERS and not any(name.startswith("random") for name in names)

    @functools.cached_property
    def has_kinks(self) -> bool:
        """Whether it compares or bends anything that depends on the variables."""
        jaxpr, x = self._program.jaxpr, len(self._inline)
        return any(
            equation.primitive.name in KINKED and Origin.VARIABLES in union(operands)
            for place in ([x, len(jaxpr.invars) - 1] if self.labels else [x])
            for equation, operands in sources_of_operands(jaxpr, place)
        )

    @property
    def has_source(self) -> bool:
        return self._template is not None

    def original(self, data: Data) -> Any:
        """The user's `fun` around the numbers in `data`, where a solver may exploit its structure."""
        return None if self._template is None else self._template.replace(numbers=data.fun).unpack()

    @property
    def may_raise(self) -> bool:
        """Whether the value or the gradient runs code that can raise an error."""
        return self._raises_in_value or (bool(self.structure.rules) and self.freeze_rules().may_raise)

    def freeze_rules(self) -> Rules:
        """Read the custom derivative rules now, before what they close over can change."""
        if self._frozen_rules is None:
            self._frozen_rules = self.read_rules()
        return self._frozen_rules

    def has_rules_of(self, trace: Trace) -> bool:
        """Whether `trace`, which has this function's structure, also has its custom derivative rules."""
        if have_same_rules(self.structure, trace.structure):
            return True
        if self._frozen_rules is None:
            return False
        # JAX runs some rules anew for each program, so this function's own must not have changed either.
        other = type(self)(trace, self._autodiff, None)
        return other.read_rules() == self._frozen_rules == self.read_rules()

    def read_rules(self) -> Rules:
        """Trace the gradient; and where others may be taken, each derivative that meets new rules."""
        count = sum(const is None for const in self._inline)

        def outputs(*inputs: Array) -> list[Array]:
            return self._run(inputs[:count], inputs[count:])

        def minimised(*inputs: Array) -> list[Array]:
            found = outputs(*inputs)
            return [found[0], found[-1]] if self.labels else found[:1]

        def traced(fun: Callable[..., list[Array]]) -> Any:
            with contextlib.suppress(Exception):  # It is raised again if that derivative is asked for.
                return jax.make_jaxpr(fun)(*self._types)

        x_and_copy = [count, len(self._types) - 1][: 1 + bool(self.labels)]
        gradient = traced(_gradients(minimised, x_and_copy, self._autodiff))
        programs: list[Any] = [structure_of(gradient).key]
        floats = [i for i, each in enumerate(self._types) if jnp.issubdtype(each.dtype, jnp.inexact)]
        derivative, known, size = outputs, frozenset[str](), 0
        met = self.structure.rule_sources if self._has_any_derivative else known
        while not met <= known:
            derivative, known = _gradients(derivative, floats, self._autodiff), known | met
            if (
                len(programs) > MAX_ORDER
                or size > MAX_DIFFERENTIATED
                or (program := traced(derivative)) is None
            ):
                programs.append(object())  # equal to no other
                break
            structure = structure_of(program)
            programs.append(structure.key)
            met, size = structure.rule_sources, structure.equations
        return Rules(tuple(programs), may_raise(gradient))

    def bare(self) -> "TracedFunction":
        """A copy for JAX's caches to hold: it does not keep the compiled programs from being freed."""
        function = copy.copy(self)
        template = self._template and without_code(self._template)
        vars(function).update(_compiled={}, _template=template, cache_key=None)
        vars(function).pop("_twin", None)
        return function

    def jit(self, program: Callable[..., Any], *settings: Any) -> Any:
        """`jax.jit` of `program(self, *settings, ...)`: made once, and dropped with this function."""
        return self._keep(
            (program, settings), lambda: jax.jit(functools.partial(program, self._twin, *settings))
        )

    @functools.cached_property
    def _twin(self) -> "TracedFunction":
        """The copy that programs refer to. Without a cycle, they are freed as soon as this function is."""
        twin = copy.copy(self)
        vars(twin).update(_compiled={}, _twin=twin)
        return twin

    def keep(self, key: Any, build: Callable[[], Any]) -> Any:
        """What `build` returns: made once for each `key` in JAX's modes, and dropped with this function."""
        return self._keep((key, modes_key()), build)

    def _keep(self, key: Any, build: Callable[[], Any]) -> Any:
        if key not in self._compiled:
            self._compiled.setdefault(key, build())
        return self._compiled[key]


def without_code(template: Packed) -> Packed:
    """Our solvers read only the penalty of a `Penalized`, so its function need not be kept."""
    return template.replace(others=tuple(None if each is None else () for each in template.others))


def _gradients(
    fun: Callable[..., list[Array]], moving: list[int], autodiff: str
) -> Callable[..., list[Array]]:
    """A function that takes every derivative of `fun` in the `moving` inputs. Its values mean nothing."""

    def gradients(*inputs: Array) -> list[Array]:
        def total(step: Scalar) -> tuple[Scalar, None]:
            moved = [each + step.astype(each.dtype) if i in moving else each for i, each in enumerate(inputs)]
            floats = [each for each in fun(*moved) if jnp.issubdtype(each.dtype, jnp.inexact)]
            return sum((jnp.sum(each).real.astype(step.dtype) for each in floats), step), None

        return [_differentiate(total, jnp.zeros((), np.float32), autodiff)[2]]

    return gradients


def _differentiate(
    fun: Callable[[Vector], tuple[Scalar, PyTree]], x: Vector, autodiff: str
) -> tuple[Scalar, PyTree, Vector]:
    errors: list[Exception] = []
    if autodiff != "forward":
        try:
            (value, aux), gradient = jax.value_and_grad(fun, has_aux=True)(x)
            return value, aux, gradient
        except (ValueError, NotImplementedError) as error:
            errors.append(error)
    if autodiff != "reverse":
        try:
            return *fun(x), forward_jacobian(lambda x: fun(x)[0], x).astype(x.dtype)
        except (ValueError, NotImplementedError, TypeError) as error:
            errors.append(error)
    if autodiff == "auto":
        modes, remedy = "reverse or in forward", "Give it a jax.custom_jvp"
    else:
        modes, remedy = autodiff, "Leave autodiff out"
    raise TypeError(
        f"JAX cannot differentiate fun, in {modes} mode. {remedy}, or use solver=CoordinateSearch(), which "
        f"needs no gradient. JAX said: {errors[-1]}"
    ) from errors[-1]


def forward_jacobian(fun: Callable[[Array], PyTree], x: Array) -> PyTree:
    """The derivatives of `fun` in each entry of `x`, along a new first axis. It makes no n x n tangent."""

    def column(i: Array) -> PyTree:
        unit = (jnp.arange(jnp.size(x)) == i).astype(jnp.result_type(x)).reshape(jnp.shape(x))
        tangents = jax.jvp(fun, (x,), (unit,))[1]
        return jax.tree.map(lambda t: jnp.zeros(t.shape) if t.dtype == jax.dtypes.float0 else t, tangents)

    return jax.lax.map(column, jnp.arange(np.size(x)), batch_size=min(np.size(x), COLUMNS_AT_ONCE))
