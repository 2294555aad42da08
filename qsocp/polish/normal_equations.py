"""The linear system in a Newton step of the dual projection."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.matrices import stack_rows, weighted_gram
from qsocp.linalg.operators import Operator
from qsocp.model.checks import Floats, Matrix
from qsocp.model.linear import dense, scale_rows
from qsocp.model.term import Jacobian
from qsocp.numerics import NUMERICS
from qsocp.standard.algebra import (
    EPSILON,
    Cholesky,
    Solve,
    has_sparse_factor,
    sparse_normal_solver,
    whitening,
)


class NormalEquations:
    """Solves (M'(J + softening) M + damping) s = r, for M = sqrt(W) A and the projection's Jacobian J."""

    def __init__(
        self, operators: Sequence[Operator], weights: list[Floats], rounding: Floats, damping: float
    ):
        self._parts, self._columns = list(zip(operators, weights, strict=True)), np.arange(rounding.size)
        self._rounding, self._damping = rounding, damping

    def solver(self, jacobians: list[Jacobian | None]) -> Solve:
        if all(j is None or (np.all(j.diagonal == 1) and not j.coefficients.size) for j in jacobians):
            return self._plain
        whole = [j or _identity(w.size) for j, (_, w) in zip(jacobians, self._parts, strict=True)]
        diagonal = np.concatenate([j.diagonal for j in whole]) + NUMERICS.repair.softening
        coefficients = np.concatenate([j.coefficients for j in whole])
        if self._basis is None and not self._is_sparse and not coefficients.size:
            return self._factored(self._gram([j.diagonal + NUMERICS.repair.softening for j in whole])).solve
        matrix = self._whitened
        extra = _along_vectors(whole, matrix) if coefficients.size else matrix[:0]
        if self._is_sparse:
            counted = np.abs(coefficients) > EPSILON
            weights = np.concatenate([diagonal, coefficients[counted]])
            return sparse_normal_solver(sp.vstack([matrix, extra[counted]]), weights, self._damping)
        gram = weighted_gram(matrix, diagonal) + dense(extra.T @ scale_rows(extra, coefficients))
        return self._in_basis(self._factored(gram).solve)

    @cached_property
    def _plain(self) -> Solve:
        if self._is_sparse:
            return sparse_normal_solver(self._matrix, np.ones(self._matrix.shape[0]), self._damping)
        return self._plain_factor.solve if self._basis is None else self._in_basis(lambda right: right)

    @cached_property
    def _plain_factor(self) -> Cholesky:
        return self._factored(self._gram([1.0] * len(self._parts)))

    def _gram(self, factors: Sequence[Floats | float]) -> Floats:
        total = np.zeros((self._columns.size,) * 2)
        for (operator, weights), factor in zip(self._parts, factors, strict=True):
            operator.add_gram(total, factor * weights)
        return total

    def _factored(self, gram: Matrix) -> Cholesky:
        gram.flat[:: len(gram) + 1] += self._damping
        return Cholesky(gram)

    @cached_property
    def _matrix(self) -> Matrix:
        matrix = stack_rows([scale_rows(own.pick(self._columns), np.sqrt(w)) for own, w in self._parts])
        return dense(matrix) if np.prod(matrix.shape) < NUMERICS.algebra.dense_entries else matrix

    @cached_property
    def _is_sparse(self) -> bool:
        if self._columns.size <= NUMERICS.algebra.dense_columns:
            return False
        has_design = any(
            own.is_design and own.spanned.sum() > self._columns.size / 4 for own, _ in self._parts
        )
        return not has_design and has_sparse_factor(self._matrix)

    @cached_property
    def _basis(self) -> Floats | None:
        """Orthonormal coordinates, for columns whose Gram matrix would lose too much."""
        if self._is_sparse or self._damping:
            return None
        is_tall = self._columns.size <= sum(w.size for _, w in self._parts)
        if is_tall and self._plain_factor.is_well_conditioned:
            return None
        return whitening(dense(self._matrix), self._rounding)

    @cached_property
    def _whitened(self) -> Matrix:
        return self._matrix if self._basis is None else self._matrix @ self._basis

    def _in_basis(self, solve: Solve) -> Solve:
        basis = self._basis
        return solve if basis is None else lambda right: basis @ solve(right @ basis)


def _along_vectors(jacobians: list[Jacobian], matrix: Matrix) -> Matrix:
    """V'M, where V has the Jacobians' vectors as its diagonal blocks."""
    if sp.issparse(matrix):
        return sp.block_diag([j.vectors for j in jacobians], format="csc").T @ matrix
    parts = np.split(matrix, np.cumsum([j.diagonal.size for j in jacobians])[:-1])
    return np.vstack(
        [j.vectors.T @ part for j, part in zip(jacobians, parts, strict=True) if j.coefficients.size]
    )


def _identity(size: int) -> Jacobian:
    return Jacobian(np.ones(size), np.zeros((size, 0)), np.zeros(0))
