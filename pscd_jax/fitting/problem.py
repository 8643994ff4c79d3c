"""What a fit keeps of its problem, so that it can be drawn and profiled later."""

from collections.abc import Callable
from typing import Any

from pscd_jax._model.reading import trace
from pscd_jax._model.space import Space
from pscd_jax._model.traced_function import AUTODIFF_MODES, Data, TracedFunction
from pscd_jax._util.checks import choose
from pscd_jax._util.layout import VARIABLE
from pscd_jax._util.pytree import ARRAYS, Node, Packed, PyTree, static
from pscd_jax._util.transfer import copy_host_arrays
from pscd_jax.box import Box, written_order
from pscd_jax.constraints import Constraint
from pscd_jax.fitting.names import names_of
from pscd_jax.fitting.observations import Misfit, Observations


class FitProblem(Node):
    fun: Packed
    args: Packed
    constraints: Packed
    space: Space
    has_aux: bool = static()
    autodiff: str = static()
    order: tuple[int, ...] = static(())  # see `written_order`

    @classmethod
    def of(
        cls, fun: Callable[..., Any], box: Box, args: tuple[Any, ...], has_aux: bool, autodiff: str,
        constraints: tuple[Constraint, ...],
    ) -> "FitProblem":  # fmt: skip
        packed = Packed.of(fun), Packed.of(args, (*ARRAYS, float, int, complex)), Packed.of(constraints)
        # A copy, since the caller may refill an array for the next fit.
        autodiff = choose("autodiff", autodiff, AUTODIFF_MODES)
        return copy_host_arrays(cls(*packed, box.space, bool(has_aux), autodiff, written_order(box)))

    def trace(self, fun: Callable[..., Any], has_hessian: bool = False) -> tuple[TracedFunction, Data]:
        """`fun` with this problem's arguments and constraints."""
        args, constraints = self.args.unpack(), self.constraints.unpack()
        return trace(
            fun,
            self.space,
            args,
            self.has_aux,
            self.autodiff,
            constraints=constraints,
            has_hessian=has_hessian,
        )

    @property
    def names(self) -> tuple[str, ...]:
        return names_of(self.space.layout)

    @property
    def written(self) -> list[int]:
        """The coordinates, in the order in which the caller wrote them."""
        spans = self.space.layout.slices()
        return [
            i for leaf in self.order or range(len(spans)) for i in range(spans[leaf].start, spans[leaf].stop)
        ]

    @property
    def model(self) -> Any:
        """That of `curve_fit`, or None."""
        misfit = getattr(self.fun.unpack(), "residuals", None)
        return misfit.model if isinstance(misfit, Misfit) else None

    @property
    def is_count(self) -> bool:
        return self.model is not None and self.curve()[1].leaves[0].is_count

    def curve(self) -> tuple[Misfit, Observations, tuple[Any, ...]]:
        """The model, the data and the model's further arguments."""
        misfit = getattr(self.fun.unpack(), "residuals", None)
        if not isinstance(misfit, Misfit):
            raise TypeError("This fit has no model and no data: only a fit from curve_fit has a curve.")
        data, *args = self.args.unpack()
        return misfit, data, tuple(args)

    def variables(self, tree: PyTree) -> list[Any]:
        """The leaves of a tree like `x` that stand for variables, with any leading axes."""
        layout = self.space.layout
        leaves = zip(layout.treedef.flatten_up_to(tree), layout.roles, strict=True)
        return [leaf for leaf, role in leaves if role is VARIABLE]

    def like_x(self, variables: list[Any]) -> PyTree:
        return self.space.layout.build(variables, self.space.constants)
