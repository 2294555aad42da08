"""The least-squares problem that couples the blocks: which system suits it, and when to factor again."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from qsocp.linalg.operators import Operator
from qsocp.model.checks import Floats, Matrix
from qsocp.numerics import NUMERICS
from qsocp.solvers.base import Settings
from qsocp.solvers.normal_equations import ColumnSystem, IterativeSystem, RowSystem, SparseSystem, System
from qsocp.standard.form import Block


class LeastSquares:
    """argmin_x w_0 sum_i d_i (x_i - c_i)^2 + sum_j w_j ||A_j x - t_j||^2, for weights w that may change.

    Attributes:
        weights: Those in force, w_0 first.
    """

    def __init__(self, blocks: Sequence[Block], diagonal: Floats, weights: Floats, settings: Settings):
        self._system = _choose_system(blocks, diagonal, settings)
        self._solves = 0  # since the last factorization
        self._factor(weights)

    def solve(self, targets: Sequence[Floats], centre: Floats) -> tuple[Floats, list[Floats]]:
        """x, and each A_j x."""
        self._solves += 1
        return self._system.solve(targets, centre, self._ratio)

    def approach(self, wanted: Floats) -> None:
        """Move the weights as near to these as is worth the work.

        The main ones together, and the others together, move for free. Any other change needs a new factor,
        and waits until the solves have cost as much as that will.
        """
        system, numerics = self._system, NUMERICS.least_squares
        change = np.log(wanted / system.weights)
        main, rest = (change[own].mean() if own.any() else 0.0 for own in (system.is_main, ~system.is_main))
        free = np.where(system.is_main, main, rest)
        drift = numerics.dense_drift if system.is_main.any() else numerics.sparse_drift
        if np.abs(change - free).max() > np.log(drift) and self._solves >= system.cost:
            self._factor(wanted)
        else:
            self.weights, self._ratio = system.weights * np.exp(free), float(np.exp(main - rest))

    def _factor(self, weights: Floats) -> None:
        self._system.factor(weights)
        self.weights, self._ratio, self._solves = weights, 1.0, 0


def _choose_system(blocks: Sequence[Block], diagonal: Floats, settings: Settings) -> System:
    """A sparse factor unless some operators would fill it; then a dense one on their smaller side."""
    numerics, operators = NUMERICS.least_squares, [block.operator for block in blocks]
    fills = [_fills_in(A) for A in operators]
    full = [A for A, own in zip(operators, fills, strict=True) if own]
    side = min(diagonal.size, sum(A.rows for A in full))
    squares = sum(int(A.used.sum()) ** 2 for A in full)
    is_sparse = squares <= numerics.sparse_share * side**2
    is_iterative = side > numerics.largest_dense and not any(A.is_dense for A in full)
    entries = squares if is_sparse else 0 if is_iterative else side**2
    held = sum(_held(A) + numerics.vectors * A.copies * A.rows for A in operators)
    settings.require_memory(8.0 * (numerics.factor_copies * entries + held), "admm")
    if is_sparse:
        return SparseSystem(operators, diagonal)
    if is_iterative:
        return IterativeSystem(operators, diagonal)
    if side == diagonal.size:
        is_main = [
            own or b.term.is_check_loss or b.operator.is_dense for own, b in zip(fills, blocks, strict=True)
        ]
        return ColumnSystem(operators, diagonal, is_main)
    is_main = [
        own or (A.is_dense and A.rows <= numerics.few) for own, A in zip(fills, operators, strict=True)
    ]
    return RowSystem(operators, diagonal, is_main)


def _held(A: Operator) -> int:
    """The entries of a scaled copy and its transpose. A tall design with blocks is never written out."""
    return 0 if A.is_design and not A.is_dense and A.rows >= A.size else 2 * A.stored


def _fills_in(A: Operator) -> bool:
    """Whether a sparse factor would be mostly full. A few dense rows or columns do not make it so."""
    columns, few = int(A.used.sum()), NUMERICS.least_squares.few
    if A.picks or min(A.rows, columns) <= few:
        return False
    if A.is_design:  # K tall blocks have K small Gram matrices
        return A.is_dense or (A.rows < columns and A.stored > few * A.rows)
    matrix = sp.csr_array(A.base(np.flatnonzero(A.used)))
    counts = np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=columns)
    rows, entries = (np.argsort(own, kind="stable")[:-few] for own in counts)
    matrix = matrix[rows][:, entries]
    if matrix.nnz <= NUMERICS.least_squares.graph_degree * sum(matrix.shape):
        return False
    tall = abs(matrix if rows.size >= entries.size else matrix.T)
    room = NUMERICS.least_squares.sparse_share * tall.shape[1] ** 2
    return _envelope(sp.csr_array(tall.T @ tall)) > min(room, NUMERICS.least_squares.fill * matrix.nnz)


def _envelope(gram: Matrix) -> int:
    """A bound on the entries of a Cholesky factor: those within its band, once reordered."""
    places = np.argsort(reverse_cuthill_mckee(gram, symmetric_mode=True))
    used = np.flatnonzero(np.diff(gram.indptr))
    return int(np.sum(places[used] - np.minimum.reduceat(places[gram.indices], gram.indptr[used])))
