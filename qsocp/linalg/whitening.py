"""An orthonormal basis for dense columns whose Gram matrix would lose too many digits, as polynomials do.

It mixes only columns that are dense already, so it fills little in.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from qsocp.linalg.blocks import BlockOperator
from qsocp.linalg.dense import Cholesky
from qsocp.linalg.matrices import EPSILON
from qsocp.linalg.memory import Reserve
from qsocp.linalg.operators import MatrixOperator, Operator
from qsocp.model.checks import Floats, Ints, Matrix
from qsocp.numerics import NUMERICS


def whitening(operators: Sequence[Operator], rounding: Floats, reserve: Reserve) -> Matrix | None:
    """T for x = T y, with A T orthonormal on the columns that need it; None if none do.

    `rounding` is each column's error relative to its size, in epsilons.
    """
    sets = []
    bases = []
    for columns in _dense_sets(operators, rounding.size):
        parts = [operator.base(columns) for operator in operators if operator.spanned[columns].any()]
        parts = [_filled_rows(part) if sp.issparse(part) else part for part in parts]
        height = sum(part.shape[0] for part in parts)
        if columns.size > max(height, NUMERICS.algebra.always_dense):
            continue
        reserve(32.0 * height * columns.size)
        parts = [part.toarray() if sp.issparse(part) else part for part in parts]
        if not _is_well_conditioned(parts):
            sets.append(columns)
            bases.append(_basis(np.vstack(parts), rounding[columns]))
    if not sets:
        return None
    others = np.setdiff1d(np.arange(rounding.size), np.concatenate(sets))
    places = np.argsort(np.concatenate([*sets, others]))
    return sp.csr_array(sp.block_diag([*bases, sp.eye_array(others.size)]))[places][:, places]


def whitened(operator: Operator, basis: Matrix) -> Operator:
    """A T."""
    is_mixed = (np.diff(basis.indptr) != 1) | (basis.diagonal() != 1)
    if not operator.spanned[is_mixed].any():
        return operator
    columns = np.flatnonzero(operator.spanned | is_mixed)
    part = basis[columns][:, columns]
    product = operator.base(columns) @ part.toarray() if operator.is_dense else operator.base(columns) @ part
    matrix = product if operator.is_dense else sp.csc_array(product)
    return MatrixOperator(operator.size, matrix, columns, operator.shifts)


def _dense_sets(operators: Sequence[Operator], size: int) -> Iterator[Ints]:
    """The slopes of each block on a doubtful design; and then the columns of arrays, with other full ones."""
    is_open = np.ones(size, bool)  # not held by a row of its own, nor in a set already
    for operator in operators:
        if operator.picks:
            is_open &= ~operator.used
        elif operator.shifts is not None:
            is_open[operator.shifts.indices] = False
    is_dense = np.zeros(size, bool)
    for operator in operators if is_open.sum() > 1 else ():
        if isinstance(operator, MatrixOperator):
            counts = operator.rows if operator.is_dense else np.diff(operator.matrix.tocsc().indptr)
            is_full = counts > max(NUMERICS.algebra.full_share / 3 * operator.rows, 1)
            is_dense[operator.columns] |= is_full & (3 * operator.rows > operator.columns.size)
        elif isinstance(operator, BlockOperator) and is_open[operator.inner.indices].any():
            for block in () if _is_well_conditioned([operator.design]) else range(operator.blocks):
                columns = np.unique(operator.inner[block :: operator.blocks].indices)
                if (columns := columns[is_open[columns]]).size > 1:
                    is_open[columns] = False
                    yield columns
    if np.sum(is_dense & is_open) > 1:
        yield np.flatnonzero(is_dense & is_open)


def _filled_rows(matrix: Matrix) -> Matrix:
    by_rows = matrix.tocsr()
    is_filled = np.diff(by_rows.indptr) > 0
    return by_rows if is_filled.all() else by_rows[is_filled]


def _is_well_conditioned(parts: list[Floats]) -> bool:
    return Cholesky(np.sum([part.T @ part for part in parts], axis=0)).is_well_conditioned


def _basis(matrix: Floats, rounding: Floats) -> Floats:
    """It has columns of zeros for the directions that are only rounding."""
    noise = np.linalg.norm(matrix, axis=0) * rounding
    noise[noise == 0] = 1
    if not np.isfinite(noise).all():
        raise np.linalg.LinAlgError("the matrix is not finite")
    triangle = np.linalg.qr(matrix, mode="r") / noise
    try:
        _, singular, vectors = scipy.linalg.svd(triangle, full_matrices=False)
    except np.linalg.LinAlgError:  # the quick driver does not always converge
        _, singular, vectors = scipy.linalg.svd(triangle, full_matrices=False, lapack_driver="gesvd")
    rank = int(np.sum(singular > NUMERICS.algebra.rank * EPSILON))
    basis = np.zeros((noise.size, noise.size))
    basis[:, :rank] = vectors[:rank].T / singular[:rank] * (np.sqrt(len(matrix)) / noise[:, None])
    return basis
