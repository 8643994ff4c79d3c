"""Find the residuals of a function that is an increasing function of a sum of squares.

    from the value, go back through any root, power or logarithm
    then through sums and constant factors, until each path ends at a square
    each square's weight is the slope of the sum in it, and must not be negative

So the value is `factor * total**power + offset`, where a power of 0 stands for the logarithm.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pscd_jax._tracing.flat_program import FlatProgram, FlatStep
from pscd_jax._tracing.interpreter import bind

# These move or add entries. Only their first operand may vary; the others say where.
MOVING = {"broadcast_in_dim", "convert_element_type", "copy", "cumsum", "gather", "reduce_sum", "reshape"}
MOVING |= {"rev", "slice", "squeeze", "transpose"}
JOINING = {"add", "add_any", "concatenate", "stack"}
POSITIVE = {"abs", "exp", "exp2", "square", "sqrt", "rsqrt", "iota", "logistic", "cosh"}
POWERS = {"sqrt": 0.5, "cbrt": 1 / 3, "log": 0.0, "log1p": 0.0}
# A longer chain of additions is left as it is.
MAX_DEPTH = 300

# The signs of the factors by which a value enters a sum: -1 or 1 times those of some values.
Sign = tuple[int, tuple[int, ...]]


class Unrecognised(Exception):
    """The function has another form."""


class Square(NamedTuple):
    base: int
    scaled: int  # the step's operand that is `base` or a multiple of it


class SumOfSquares:
    """The structure of a program's first output. It raises `Unrecognised` if there is none."""

    def __init__(self, traced: Any, variables: int) -> None:
        self._program = program = FlatProgram(traced, variables)
        self._squares, self._roots = dict[int, Square](), dict[int, int]()
        self._signs, self._offsets = set[Sign](), list[Sign]()
        self._seen, self._outer = set[tuple[int, Sign]](), list[int]()
        self.power, self._total = 1.0, program.outputs[0]
        self._shift = 0.0  # 1 under `log1p`
        self._collect(self._total, (1, ()))
        self.has_offset = bool(self._offsets)
        while self._outer:
            self._enter()
        if not self._squares:
            raise Unrecognised

    @property
    def is_plain(self) -> bool:
        """Whether the squares of the residuals add up to the value itself."""
        return self._total == self._program.outputs[0] and not self.has_offset

    def has_positive_weights(self, inputs: Sequence[Any]) -> bool:
        """False too where that depends on an input that is None, which stands for one that is not known."""
        known: dict[int, int] = {}
        return all(
            sign * math.prod(self._sign(each, inputs, known) for each in values) > 0
            for sign, values in self._signs
        )

    def residuals(self, inputs: Sequence[Any]) -> jax.Array:
        bases = self._program.evaluate(inputs, [square.base for square in self._squares.values()], {})
        zeros = [jnp.zeros(base.shape, base.real.dtype) for base in bases]
        fixed = jax.lax.stop_gradient(list(inputs))
        constant, weights = jax.value_and_grad(lambda squares: self._sum(fixed, squares))(zeros)
        parts = [
            jnp.where(weight > 0, jnp.sqrt(weight) * base, 0).ravel()
            for weight, base in zip(weights, bases, strict=True)
        ]
        parts = [
            each for part in parts for each in ((part.real, part.imag) if jnp.iscomplexobj(part) else (part,))
        ]
        is_inner = self._total != self._program.outputs[0]
        return jnp.concatenate(parts + [jnp.sqrt(constant)[None]] * (is_inner and bool(self._offsets)))

    def factor_and_offset(self, inputs: Sequence[Any]) -> tuple[jax.Array, jax.Array]:
        program, dtype = self._program, self._program.types[self._total].dtype
        if self._total == program.outputs[0]:
            types = [program.types[square.base] for square in self._squares.values()]
            offset = self._sum(inputs, [jnp.zeros(each.shape, jnp.finfo(each.dtype).dtype) for each in types])
            return jnp.ones_like(offset), offset

        def outer(total: jax.Array) -> jax.Array:
            return program.evaluate(
                inputs, program.outputs[:1], {self._total: lambda _: total - self._shift}
            )[0]

        at_one, slope = jax.value_and_grad(outer)(jnp.ones((), dtype))
        return (slope / self.power, outer(jnp.zeros((), dtype))) if self.power else (slope, at_one)

    def _sum(self, inputs: Sequence[Any], squares: Sequence[jax.Array]) -> jax.Array:
        """The total, with `squares` in place of the true ones."""
        program = self._program

        def replaced(value: int, square: jax.Array) -> Callable[[dict[int, Any]], Any]:
            step, (base, scaled) = program.sources[value], self._squares[value]

            def rule(values: dict[int, Any]) -> Any:
                term = square
                if scaled != base:
                    scaling = program.sources[scaled]
                    term = bind(
                        scaling.equation,
                        [term if each == base else values[each] for each in scaling.operands],
                    )[0]
                if step.name != "dot_general":
                    return term
                return bind(step.equation, [term, jnp.ones_like(term)])[0]

            return rule

        rules = {value: replaced(value, square) for value, square in zip(self._squares, squares, strict=True)}
        rules |= {value: lambda values, inner=inner: values[inner] for value, inner in self._roots.items()}
        return program.evaluate(inputs, [self._total], rules)[0] + self._shift

    def _enter(self) -> None:
        """Go on inside the one root, power or logarithm that the sum holds."""
        value, *others = self._outer
        step, is_inner = self._program.sources[value], self._total != self._program.outputs[0]
        power = POWERS.get(step.name) if step.name != "pow" else self._exponent(step)
        if (
            others
            or self._squares
            or power is None
            or (is_inner and (self._offsets or self._shift or not power))
        ):
            raise Unrecognised
        self.power, self._total, self._shift = (
            self.power * power,
            step.operands[0],
            float(step.name == "log1p"),
        )
        self._outer, self._offsets = [], []
        self._collect(self._total, (1, ()))
        # Under a root, a constant is one more residual.
        self._signs.update(self._offsets)
        self._offsets += [(1, ())] * bool(self._shift)

    def _collect(self, value: int, sign: Sign, depth: int = 0) -> None:
        program = self._program
        if (value, sign) in self._seen:
            return
        self._seen.add((value, sign))
        if value not in program.varying:
            if value not in program.constants or np.any(program.constants[value]):
                self._offsets.append((sign[0], (*sign[1], value)))
            return
        if value not in program.sources or depth > MAX_DEPTH or not _is_real(program.types[value]):
            raise Unrecognised
        step = program.sources[value]
        varying = [each for each in step.operands if each in program.varying]
        others = tuple(each for each in step.operands if each not in program.varying)
        following: list[tuple[int, Sign]] = []
        if (square := self._square(step)) is not None:
            root = program.sources.get(square.base)
            if (
                root is not None
                and root.name == "sqrt"
                and step.name != "dot_general"
                and square[0] == square[1]
            ):
                self._roots[value], following = root.operands[0], [(root.operands[0], sign)]
            else:
                self._squares[value] = square
                factors = (
                    ()
                    if square[0] == square[1]
                    else set(program.sources[square.scaled].operands) - {square.base}
                )
                self._signs.add((sign[0], (*sign[1], *factors)))
        elif step.name in MOVING and varying == [step.operands[0]]:
            following = [(varying[0], sign)]
        elif step.name in JOINING or (step.name == "select_n" and step.operands[0] in others):
            following = [(each, sign) for each in step.operands[step.name == "select_n" :]]
        elif step.name in ("sub", "neg"):
            *added, taken = step.operands
            following = [*((each, sign) for each in added), (taken, (-sign[0], sign[1]))]
        elif len(others) == 1 and (
            step.name in ("mul", "dot_general") or (step.name == "div" and others[0] == step.operands[1])
        ):
            following = [(varying[0], (sign[0], (*sign[1], *others)))]
        elif (
            program.types[value].shape == ()
            and varying == [step.operands[0]]
            and step.name in (*POWERS, "pow")
        ):
            self._outer += [value] * (value not in self._outer)
            self._signs.add(sign)
        else:
            raise Unrecognised
        for each in following:
            self._collect(*each, depth + 1)

    def _square(self, step: FlatStep) -> Square | None:
        program, first = self._program, step.operands[0]
        if step.name == "square" or (step.name in ("integer_pow", "pow") and self._exponent(step) == 2):
            return self._without_modulus(first)
        if step.name == "real" and (product := program.sources.get(first)) and product.name == "mul":
            for base, other in (product.operands, product.operands[::-1]):
                if (
                    (mirror := program.sources.get(other))
                    and mirror.name == "conj"
                    and mirror.operands == (base,)
                ):
                    return Square(base, base)
        if step.name not in ("mul", "dot_general") or not program.varying.issuperset(step.operands):
            return None
        if step.name == "dot_general" and any(
            pair[0] != pair[1] for pair in step.equation.params["dimension_numbers"]
        ):
            return None
        if (
            step.name == "dot_general"
            and sum(len(pair[0]) for pair in step.equation.params["dimension_numbers"])
            != program.types[first].ndim
        ):
            return None
        for scaled, base in (step.operands, step.operands[::-1]):
            if scaled == base:
                return self._without_modulus(base)
            scaling = program.sources.get(scaled)
            places = {"mul": (0, 1), "div": (0,)}.get(scaling.name, ()) if scaling else ()
            if scaling and any(
                scaling.operands[i] == base and scaling.operands[1 - i] not in program.varying for i in places
            ):
                return Square(base, scaled)
        return None

    def _without_modulus(self, base: int) -> Square:
        step = self._program.sources.get(base)
        base = step.operands[0] if step is not None and step.name == "abs" else base
        return Square(base, base)

    def _exponent(self, step: FlatStep) -> float | None:
        """A positive one that the program itself holds."""
        if step.name == "integer_pow":
            return float(step.equation.params["y"])
        exponent = self._program.constants.get(step.operands[1])
        return float(exponent) if exponent is not None and np.ndim(exponent) == 0 and exponent > 0 else None

    def _sign(self, value: int, inputs: Sequence[Any], known: dict[int, int]) -> int:
        """1 if no entry is negative, -1 if none is positive, and otherwise 0."""
        if value not in known:
            known[value] = self._work_out_sign(value, inputs, known)
        return known[value]

    def _work_out_sign(self, value: int, inputs: Sequence[Any], known: dict[int, int]) -> int:
        program = self._program
        if program.types[value].dtype == bool:
            return 1
        if value not in program.sources:
            array = inputs[value] if value < len(inputs) else program.constants[value]
            if array is None or np.iscomplexobj(array):
                return 0
            array = np.asarray(array)
            return 1 if (array >= 0).all() else -1 if (array <= 0).all() else 0
        step = program.sources[value]
        if (
            step.name in POSITIVE
            or self._square(step)
            or (step.name == "mul" and len(set(step.operands)) == 1)
        ):
            return 1
        signs = [self._sign(each, inputs, known) for each in step.operands[step.name == "select_n" :]]
        if step.name in MOVING or step.name in ("integer_pow", "pow", "neg"):
            return -signs[0] if step.name == "neg" else signs[0] if step.name in MOVING else int(signs[0] > 0)
        if step.name in ("mul", "div"):
            return math.prod(signs)
        if step.name == "max" and 1 in signs:
            return 1
        return signs[0] if step.name in (*JOINING, "select_n", "min") and len(set(signs)) == 1 else 0


def _is_real(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.floating)
