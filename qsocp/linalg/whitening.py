"""An orthonormal basis for dense columns whose Gram matrix would lose too many digits, as polynomials do."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from qsocp.linalg.matrices import EPSILON
from qsocp.linalg.operators import MatrixOperator, Operator
from qsocp.model.checks import Floats, Ints
from qsocp.numerics import NUMERICS


class Whitening:
    """x = T y on some columns, where sqrt(W) A T is orthonormal. T is 0 along what is only rounding.

    Args:
        weights: Of each operator's rows.
        rounding: Each column's error relative to its size, in epsilons.
    """

    def __init__(
        self, operators: Sequence[Operator], weights: Sequence[Floats], columns: Ints, rounding: Floats
    ):
        self._columns = columns
        matrix = np.vstack(
            [
                np.sqrt(weight.reshape(operator.copies, -1).sum(axis=0))[:, None] * operator.base(columns)
                for operator, weight in zip(operators, weights, strict=True)
                if operator.spanned[columns].any()
            ]
        )
        noise = np.linalg.norm(matrix, axis=0) * rounding[columns]
        noise[noise == 0] = 1
        if not np.isfinite(noise).all():
            raise np.linalg.LinAlgError("the matrix is not finite")
        triangle = np.linalg.qr(matrix, mode="r") / noise
        try:
            _, singular, vectors = scipy.linalg.svd(triangle, full_matrices=False)
        except np.linalg.LinAlgError:  # the quick driver does not always converge
            _, singular, vectors = scipy.linalg.svd(triangle, full_matrices=False, lapack_driver="gesvd")
        rank = int(np.sum(singular > NUMERICS.algebra.rank * EPSILON))
        self._basis = np.zeros((columns.size, columns.size))
        self._basis[:, :rank] = vectors[:rank].T / singular[:rank] * (np.sqrt(len(matrix)) / noise[:, None])

    def of_operator(self, operator: Operator) -> Operator:
        """A T."""
        if not operator.spanned[self._columns].any():
            return operator
        assert isinstance(operator, MatrixOperator)
        others = np.setdiff1d(operator.columns, self._columns)
        matrix = np.hstack([operator.base(others), operator.base(self._columns) @ self._basis])
        return replace(operator, matrix=matrix, columns=np.concatenate([others, self._columns]))

    def apply(self, y: Floats) -> Floats:
        x = y.copy()
        x[self._columns] = self._basis @ y[self._columns]
        return x

    def adjoint(self, right: Floats) -> Floats:
        whitened = right.copy()
        whitened[self._columns] = right[self._columns] @ self._basis
        return whitened


def dense_columns(operators: Sequence[Operator], size: int) -> Ints:
    """The columns that only arrays hold, so that a change of basis fills nothing in."""
    is_held = np.zeros(size, bool)
    is_excluded = np.zeros(size, bool)
    for operator in operators:
        (is_held if operator.is_dense else is_excluded)[operator.spanned] = True
        if operator.shifts is not None:
            is_excluded[operator.shifts.indices] = True
    return np.flatnonzero(is_held & ~is_excluded)
