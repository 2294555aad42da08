"""The linear system in a Newton step of the dual projection."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.dense import Solve
from qsocp.linalg.matrices import EPSILON
from qsocp.linalg.operators import Operator, compact_operator
from qsocp.linalg.rank_ones import RankOne
from qsocp.linalg.system import RowBlock, System
from qsocp.model.checks import Floats, Ints, Matrix
from qsocp.model.linear import scale_rows
from qsocp.model.term import Jacobian
from qsocp.numerics import NUMERICS


class NormalEquations:
    """Solves (M'(J + softening) M + damping) s = r, for M = sqrt(W) A and the projection's Jacobian J.

    Args:
        cones: For a block of cones, each row's cone; None for any other block.
    """

    def __init__(
        self,
        operators: Sequence[Operator],
        cones: Sequence[Ints | None],
        weights: list[Floats],
        rounding: Floats,
        damping: float,
    ):
        self._blocks = [RowBlock(*parts) for parts in zip(operators, cones, strict=True)]
        self._weights = weights
        self._size = rounding.size
        self._damping = damping
        self._rounding = None if damping else rounding
        self._system: System | None = None
        self._factored_at: int | None = None  # a hash of the weights

    def solver(self, jacobians: list[Jacobian | None]) -> Solve:
        """Each of J's terms of rank one is a further row.

        A cone's row has one pattern at every step, so the system's plan is kept. An atom's faces change it.
        """
        weights = []
        rank_ones: list[RankOne] = []
        faces = []
        for place, (metric, jacobian) in enumerate(zip(self._weights, jacobians, strict=True)):
            if jacobian is None:
                weights.append(metric)
                continue
            weights.append(metric * (jacobian.diagonal + NUMERICS.repair.softening))
            block = self._blocks[place]
            if not (counted := np.abs(jacobian.coefficients) > EPSILON).any() and not block.ranks:
                continue
            vectors = scale_rows(sp.csr_array(jacobian.vectors), np.sqrt(metric))[:, counted]
            if block.classes is None:
                faces.append((_rows_along(vectors, block.operator), jacobian.coefficients[counted]))
                continue
            terms = _by_cone(sp.csc_array(vectors), jacobian.coefficients[counted], block)
            if len(terms) > block.ranks:
                self._blocks[place] = block._replace(ranks=len(terms))
                self._system = None
            rank_ones += terms
        weights += [coefficients for _, coefficients in faces]
        joined = weights[0] if len(weights) == 1 else np.concatenate(weights)
        if faces:
            return self._planned([rows for rows, _ in faces]).inverse(joined, self._damping, rank_ones)
        self._system = self._system or self._planned([])
        if (digest := hash(joined.tobytes())) != self._factored_at or rank_ones:
            self._inverse = self._system.inverse(joined, self._damping, rank_ones)
            self._factored_at = digest
        return self._inverse

    def _planned(self, faces: list[Operator]) -> System:
        blocks = self._blocks + [RowBlock(rows) for rows in faces]
        return System(blocks, self._size, has_diagonal=self._damping > 0, rounding=self._rounding)


def _rows_along(vectors: Matrix, operator: Operator) -> Operator:
    rows = operator.pick(np.arange(operator.size)) if operator.is_dense else operator.sparse()
    return compact_operator(vectors.T @ rows)


def _by_cone(vectors: Matrix, coefficients: Floats, block: RowBlock) -> list[RankOne]:
    """The first vector of every cone as one term, then the second; in no fewer terms than the block has."""
    assert block.classes is not None
    left = np.flatnonzero(np.diff(vectors.indptr))
    terms: list[RankOne] = []
    while left.size or len(terms) < block.ranks:
        cones, firsts = np.unique(block.classes[vectors.indices[vectors.indptr[left]]], return_index=True)
        by_cone = np.zeros(block.classes.max() + 1)
        by_cone[cones] = coefficients[left[firsts]]
        terms.append(RankOne(vectors[:, left[firsts]].sum(axis=1), by_cone))
        left = np.delete(left, firsts)
    return terms
