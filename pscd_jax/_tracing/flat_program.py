"""A traced program as one list of steps: with its calls opened, and with repeated steps taken once."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

from pscd_jax._tracing.interpreter import CALLS, bind

Rule = Callable[[dict[int, Any]], Any]  # gives a value from the earlier ones


class FlatStep(NamedTuple):
    equation: Any
    operands: tuple[int, ...]
    results: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.equation.primitive.name


class FlatProgram:
    """Its values go by number, and the first are its inputs.

    Attributes:
        sources: the step that gives each value, unless that is an input or one of the `constants`.
        varying: the values that depend on the input at `variables`.
    """

    def __init__(self, traced: Any, variables: int) -> None:
        self.types: list[Any] = list(traced.in_avals)
        self.constants, self.sources, self.varying = dict[int, Any](), dict[int, FlatStep](), {variables}
        self._seen: dict[Any, tuple[int, ...]] = {}
        self.outputs = self._open(traced, range(len(self.types)))

    def evaluate(self, inputs: Sequence[Any], wanted: Sequence[int], rules: Mapping[int, Rule]) -> list[Any]:
        """The `wanted` values. One with a rule comes from that, and not from its step."""
        values = dict(enumerate(inputs)) | self.constants
        needed, waiting = set[int](), list(wanted)
        while waiting:
            if (value := waiting.pop()) not in needed:
                needed.add(value)
                waiting += self.sources[value].operands if value in self.sources else ()
        for value in sorted(needed):
            if value in rules:
                values[value] = rules[value](values)
            elif value not in values:
                step = self.sources[value]
                results = bind(step.equation, [values[each] for each in step.operands])
                values.update(zip(step.results, results, strict=True))
        return [values[value] for value in wanted]

    def _open(self, traced: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr = traced.jaxpr
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, traced.consts, strict=True):
            numbers[variable] = self._constant(value, variable.aval)

        def read(atom: Any) -> int:
            return self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else numbers[atom]

        for equation in jaxpr.eqns:
            operands, name = tuple(map(read, equation.invars)), equation.primitive.name
            is_call = name in CALLS
            results = (
                self._open(equation.params[CALLS[name]], operands)
                if is_call
                else self._add(equation, operands)
            )
            numbers.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _constant(self, value: Any, aval: Any) -> int:
        key = (aval, np.asarray(value).tobytes()) if aval.shape == () and np.isscalar(value) else id(value)
        if key not in self._seen:
            self._seen[key], self.constants[len(self.types)] = (len(self.types),), value
            self.types.append(aval)
        return self._seen[key][0]

    def _add(self, equation: Any, operands: tuple[int, ...]) -> tuple[int, ...]:
        key: Any = equation.primitive, operands, tuple(equation.params.items())
        with contextlib.suppress(TypeError, KeyError):
            return self._seen[key]
        first = len(self.types)
        self.types += [variable.aval for variable in equation.outvars]
        step = FlatStep(equation, operands, tuple(range(first, len(self.types))))
        self.sources |= dict.fromkeys(step.results, step)
        self.varying.update(step.results if self.varying.intersection(operands) else ())
        with contextlib.suppress(TypeError):
            self._seen[key] = step.results
        return step.results
