"""The linear system in a Newton step of the dual projection."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.dense import Solve
from qsocp.linalg.matrices import EPSILON
from qsocp.linalg.operators import Operator, compact_operator
from qsocp.linalg.system import RowBlock, System
from qsocp.model.checks import Floats
from qsocp.model.linear import scale_rows
from qsocp.model.term import Jacobian
from qsocp.numerics import NUMERICS


class NormalEquations:
    """Solves (M'(J + softening) M + damping) s = r, for M = sqrt(W) A and the projection's Jacobian J."""

    def __init__(
        self, operators: Sequence[Operator], weights: list[Floats], rounding: Floats, damping: float
    ):
        self._operators = operators
        self._weights = weights
        self._size = rounding.size
        self._damping = damping
        self._rounding = None if damping else rounding
        self._factored_at: int | None = None  # a hash of the weights

    def solver(self, jacobians: list[Jacobian | None]) -> Solve:
        """Each of J's terms of rank one is a further row."""
        weights = []
        further = []
        for operator, room, jacobian in zip(self._operators, self._weights, jacobians, strict=True):
            weights.append(
                room if jacobian is None else room * (jacobian.diagonal + NUMERICS.repair.softening)
            )
            if jacobian is not None and (counted := np.abs(jacobian.coefficients) > EPSILON).any():
                vectors = scale_rows(sp.csr_array(jacobian.vectors), np.sqrt(room))[:, counted]
                rows = operator.pick(np.arange(self._size)) if operator.is_dense else operator.sparse()
                further.append((compact_operator(vectors.T @ rows), jacobian.coefficients[counted]))
        weights += [coefficients for _, coefficients in further]
        joined = weights[0] if len(weights) == 1 else np.concatenate(weights)
        if further:
            return self._system_with([rows for rows, _ in further]).inverse(joined, self._damping)
        if (digest := hash(joined.tobytes())) != self._factored_at:
            self._inverse = self._system.inverse(joined, self._damping)
            self._factored_at = digest
        return self._inverse

    @cached_property
    def _system(self) -> System:
        return self._system_with([])

    def _system_with(self, further: list[Operator]) -> System:
        blocks = [RowBlock(operator) for operator in [*self._operators, *further]]
        return System(blocks, self._size, has_diagonal=self._damping > 0, rounding=self._rounding)
