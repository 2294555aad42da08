"""The explicit second-order cone program at given parameter values."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from qsocp.cone.compiler import Cones, compile_layout
from qsocp.cone.to_cvxpy import CvxpyModel
from qsocp.model.checks import Floats, Matrix
from qsocp.standard.form import StandardForm


class ConeProgram:
    """Minimize `c'x` subject to `b - A x` in `cones`: the program that the conic back ends solve.

    Its data are rescaled to be of order 1. `objective(x)` is in the user's units, and
    `Problem.recover` maps a point back to the user's variables and checks it.
    """

    def __init__(self, form: StandardForm):
        self._form, self._layout = form, compile_layout(form)
        self._blocks = [(block, self._layout.blocks[block.key]) for block in form.blocks]

    @cached_property
    def c(self) -> Floats:
        """The cost vector."""
        return sum((block.weight * laid.cost for block, laid in self._blocks), np.zeros(self.A.shape[1]))

    @property
    def A(self) -> Matrix:
        """The constraint matrix, in CSC format. Later solves share it: copy it before you change it."""
        return self._layout.A

    @cached_property
    def b(self) -> Floats:
        """The right-hand side."""
        return self._layout.b - sum(laid.argument_rows @ block.offset for block, laid in self._blocks)

    @property
    def cones(self) -> Cones:
        """The counts `zero` and `nonnegative`, and the dimensions `second_order`, in row order."""
        return self._layout.cones

    @property
    def blocks(self) -> Mapping[str, slice]:
        """Each named part of x: the variables, then `theta+`, `theta-`, `r+`, `r-`, `z` and `f`."""
        return MappingProxyType(self._layout.columns)

    def objective(self, x: Floats) -> float:
        """The cost of x in the user's units."""
        return float(self._form.objective_unit * (self.c @ x + self._constant_cost()))

    def to_cvxpy(self) -> Any:
        """A new `cvxpy.Problem` for this program. Name a solver when you solve it."""
        return self._weighted(self._cvxpy_model())

    def shared_cvxpy_problem(self) -> Any:
        """The same problem for every value of the lambdas, so that cvxpy compiles once."""
        return self._weighted(self._form.memo.get(CvxpyModel, self._layout, self._cvxpy_model))

    def _cvxpy_model(self) -> CvxpyModel:
        varying = [laid.cost for block, laid in self._blocks if block.has_parameter]
        fixed = [block.weight * laid.cost for block, laid in self._blocks if not block.has_parameter]
        return CvxpyModel(sum(fixed, np.zeros(self.A.shape[1])), varying, self.A, self.b, self.cones)

    def _weighted(self, model: CvxpyModel) -> Any:
        model.set_weights([block.weight for block, _ in self._blocks if block.has_parameter])
        return model.problem

    def standard_point(self, x: Floats, y: Floats) -> tuple[Floats, list[Floats]]:
        """The standard form's unknowns and duals."""
        layouts = [(block, self._layout.blocks[block.key]) for block in self._form.coupled]
        return x[: self._form.size], [
            laid.argument_rows.T @ y + b.weight * laid.argument_cost for b, laid in layouts
        ]

    def _constant_cost(self) -> float:
        return sum(
            b.weight * (laid.constant_cost + float(laid.argument_cost @ b.offset)) for b, laid in self._blocks
        )

    def __repr__(self) -> str:
        rows, columns = self.A.shape
        width = max(len(name) for name in [*self.blocks, "second-order"])
        lines = [
            "minimize c'x subject to b - A x in the cones",
            f"A is {rows} x {columns}, with {self.A.nnz} nonzeros",
            "blocks of x",
            *(f"  {name:<{width}}  {part.stop - part.start}" for name, part in self.blocks.items()),
            "cones",
            f"  {'zero':<{width}}  {self.cones.zero}",
            f"  {'nonnegative':<{width}}  {self.cones.nonnegative}",
        ]
        for size, count in Counter(self.cones.second_order).items():
            lines.append(f"  {'second-order':<{width}}  {count} of dimension {size}")
        return "\n".join(lines)
