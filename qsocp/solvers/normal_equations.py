"""Four ways to find argmin_x w_0 sum_i d_i (x_i - c_i)^2 + sum_j w_j ||A_j x - t_j||^2.

Each is factored at some weights w. It can then solve at those, with the weights of its `is_main` terms times
any `ratio`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from qsocp.linalg.matrices import stack_rows
from qsocp.linalg.operators import Operator
from qsocp.model.checks import Bools, Floats, Matrix
from qsocp.model.linear import dense
from qsocp.numerics import NUMERICS


class System(ABC):
    """The normal equations, for the diagonal d and the operators A_j.

    Attributes:
        is_main: For each weight, w_0 first.
        cost: Of a factorization, in solves.
    """

    cost = 0.0

    def __init__(self, operators: Sequence[Operator], diagonal: Floats, is_main: Sequence[bool] = ()):
        self.operators, self.diagonal = operators, diagonal
        self.is_main: Bools = np.array([False, *(is_main or [False] * len(operators))])
        self._x, self._images = np.zeros(diagonal.size), [np.zeros(A.copies * A.rows) for A in operators]

    def factor(self, weights: Floats) -> None:
        self.weights = weights
        self._factor()

    def solve(self, targets: Sequence[Floats], centre: Floats, ratio: float) -> tuple[Floats, list[Floats]]:
        """x, and each A_j x. It corrects the last x, so that a factor's error vanishes as x settles."""
        weights = np.where(self.is_main, ratio * self.weights, self.weights)
        gradient = weights[0] * self.diagonal * (centre - self._x)
        for A, weight, target, image in zip(self.operators, weights[1:], targets, self._images, strict=True):
            gradient += weight * A.adjoint(target - image)
        self._x = self._x + self.divide(gradient, ratio)
        self._images = [A.apply(self._x) for A in self.operators]
        return self._x, self._images

    @abstractmethod
    def _factor(self) -> None: ...

    def divide(self, right: Floats, ratio: float) -> Floats:
        """The inverse of the normal matrix, times a vector."""
        raise NotImplementedError


class SparseSystem(System):
    """LDL' of [[N, R'], [R, -1 / w]], ordered once. R is the long rows, N the others' Gram matrix."""

    def __init__(self, operators: Sequence[Operator], diagonal: Floats):
        super().__init__(operators, diagonal)
        parts = [
            (sp.diags_array(diagonal), sp.csr_array((0, diagonal.size))),
            *map(_gram_and_rows, operators),
        ]
        self._grams = [sp.triu(gram, format="coo") for gram, _ in parts]
        self._squares = np.array([gram.diagonal() + (rows * rows).sum(axis=0) for gram, rows in parts])
        self._heights = [rows.shape[0] for _, rows in parts]
        self._rows = sp.vstack([rows for _, rows in parts], format="coo")
        self._ldl: qdldl.Solver | None = None

    def _factor(self) -> None:
        lift = NUMERICS.least_squares.lift * (self.weights @ self._squares)
        diagonal = np.concatenate([lift, -1 / self.weights.repeat(self._heights)])
        places, grams = np.arange(diagonal.size), self._grams
        entries = [diagonal, self._rows.data, *(w * g.data for w, g in zip(self.weights, grams, strict=True))]
        rows = np.concatenate([places, self._rows.col, *(gram.row for gram in grams)])
        columns = np.concatenate([places, lift.size + self._rows.row, *(gram.col for gram in grams)])
        upper = sp.csc_array((np.concatenate(entries), (rows, columns)))
        if self._ldl is not None:
            self._ldl.update(upper, upper=True)
            return
        self._ldl = qdldl.Solver(upper, upper=True)
        counts = 1.0 + np.diff(self._ldl.factors()[0].indptr)
        self.cost = float(counts @ counts / counts.sum()) / NUMERICS.least_squares.sparse_speed

    def divide(self, right: Floats, ratio: float) -> Floats:
        assert self._ldl is not None
        return np.asarray(self._ldl.solve(np.concatenate([right, np.zeros(self._rows.shape[0])])))[
            : right.size
        ]


class ColumnSystem(System):
    """The normal matrix is ratio * G + S, with G from the main terms.

    With Q'(G + S)Q = I and Q'SQ = diag(s), its inverse is Q diag(1 / (ratio (1 - s) + s)) Q'.
    """

    def __init__(self, operators: Sequence[Operator], diagonal: Floats, is_main: Sequence[bool]):
        super().__init__(operators, diagonal, is_main)
        self._grams = [sp.diags_array(diagonal), *(A.sparse_gram() for A in operators)]
        self.cost = _dense_cost(diagonal.size, operators)

    def _factor(self) -> None:
        rest, total = np.zeros((2, self.diagonal.size, self.diagonal.size))
        for weight, gram, is_main in zip(self.weights, self._grams, self.is_main, strict=True):
            (total if is_main else rest)[...] += (weight * gram).toarray()
        total += rest
        total.flat[:: len(total) + 1] *= 1 + NUMERICS.least_squares.lift
        shares, self._basis = scipy.linalg.eigh(rest, total, overwrite_a=True, overwrite_b=True)
        self._shares = np.clip(shares, NUMERICS.least_squares.least_share, 1)

    def divide(self, right: Floats, ratio: float) -> Floats:
        return self._basis @ (right @ self._basis / (ratio * (1 - self._shares) + self._shares))


class RowSystem(System):
    """The main terms stack into ||L x - t||^2, and the rest have the sparse normal equations S x = r.

    Then x = S^-1 (r + L'v), with (L S^-1 L' + I / ratio) v = t - L S^-1 r; and L x = t - v / ratio.
    """

    def __init__(self, operators: Sequence[Operator], diagonal: Floats, is_main: Sequence[bool]):
        super().__init__(operators, diagonal, is_main)
        self._mains = {j: _Folded(A) for j, A in enumerate(operators) if is_main[j]}
        self._others = {j: A for j, A in enumerate(operators) if not is_main[j]}
        ends = list(accumulate((main.height for main in self._mains.values()), initial=0))
        self._parts = [slice(*pair) for pair in pairwise(ends)]
        is_diagonal = all(A.picks for A in self._others.values())
        self._sparse = None if is_diagonal else SparseSystem(list(self._others.values()), diagonal)
        self.cost = _dense_cost(ends[-1], operators) + ends[-1] / NUMERICS.least_squares.product_speed

    def _factor(self) -> None:
        L, sparse = stack_rows([main.matrix() for main in self._mains.values()]), self._sparse
        self._divide: Callable[[Floats], Floats]
        if sparse is None:
            diagonal = self.weights[0] * self.diagonal
            for j, A in self._others.items():
                diagonal += self.weights[1 + j] * A.rows * A.column_sizes() ** 2
            self._divide = (1 / diagonal).__mul__
            half = L @ sp.diags_array(diagonal**-0.5) if sp.issparse(L) else L / np.sqrt(diagonal)
            gram = dense(half @ half.T)
        else:
            sparse.factor(self.weights[~self.is_main])
            self._divide, step = lambda right: sparse.divide(right, 1.0), NUMERICS.least_squares.rows_at_once
            chunks = (dense(L[first : first + step]) for first in range(0, L.shape[0], step))
            gram = np.hstack([L @ np.array(list(map(self._divide, chunk))).T for chunk in chunks])
        self._roots = np.sqrt(self.weights[self.is_main]).repeat([m.height for m in self._mains.values()])
        spectrum, self._basis = np.linalg.eigh(self._roots[:, None] * gram * self._roots)
        self._spectrum = np.maximum(spectrum, 0)

    def solve(self, targets: Sequence[Floats], centre: Floats, ratio: float) -> tuple[Floats, list[Floats]]:
        right = self.weights[0] * self.diagonal * centre
        for j, A in self._others.items():
            right += self.weights[1 + j] * A.adjoint(targets[j])
        x = self._divide(right)
        images = {j: main.operator.apply(x) for j, main in self._mains.items()}
        misses = np.concatenate([main.fold(targets[j] - images[j]) for j, main in self._mains.items()])
        v = self._basis @ ((self._roots * misses) @ self._basis / (self._spectrum + 1 / ratio))
        gains, v = misses - v / (ratio * self._roots), self._roots * v
        for (j, main), part in zip(self._mains.items(), self._parts, strict=True):
            right += main.operator.adjoint(main.unfold(v[part]))
            images[j] = images[j] + main.unfold(gains[part])
        x = self._divide(right)
        return x, [images[j] if j in images else A.apply(x) for j, A in enumerate(self.operators)]


class IterativeSystem(System):
    """Conjugate gradients, for a large matrix whose factor would fill in."""

    def _factor(self) -> None:
        squares = [A.copies * A.rows * A.column_sizes() ** 2 for A in self.operators]
        self._scales = self.weights @ np.array([self.diagonal, *squares])

    def divide(self, right: Floats, ratio: float) -> Floats:
        def product(x: Floats) -> Floats:
            parts = (w * A.adjoint(A.apply(x)) for w, A in zip(self.weights[1:], self.operators, strict=True))
            return np.asarray(sum(parts, self.weights[0] * self.diagonal * x))

        shape, numerics = (right.size, right.size), NUMERICS.least_squares
        normal, jacobi = (
            LinearOperator(shape, f, dtype=float) for f in (product, (1 / self._scales).__mul__)
        )
        return np.asarray(cg(normal, right, rtol=numerics.cg_tol, maxiter=numerics.cg_max_iter, M=jacobi)[0])


class _Folded:
    """The K copies of n rows in a composite loss, as n + K rows with the same Gram matrix.

    These are the mean of the copies, and each copy's mean about that. An operator of one copy is left alone.
    """

    def __init__(self, operator: Operator):
        self.operator, self._copies, self._rows = operator, operator.copies, operator.rows
        self.height = self._rows + (self._copies if self._copies > 1 else 0)

    def fold(self, z: Floats) -> Floats:
        if self._copies == 1:
            return z
        by_copy = z.reshape(self._copies, self._rows)
        levels = by_copy.sum(axis=1) / self._rows**0.5
        return np.concatenate([by_copy.sum(axis=0) / self._copies**0.5, levels - levels.sum() / self._copies])

    def unfold(self, v: Floats) -> Floats:
        """The adjoint of `fold`, and on the operator's range its inverse."""
        if self._copies == 1:
            return v
        levels = v[self._rows :] / self._rows**0.5
        return (v[: self._rows] / self._copies**0.5 + (levels - levels.sum() / self._copies)[:, None]).ravel()

    def matrix(self) -> Matrix:
        columns, shifts = np.arange(self.operator.size), self.operator.shifts
        if self._copies == 1:
            return self.operator.pick(columns)
        base, centre = self.operator.base(columns), sp.csr_array(shifts.mean(axis=0)[None, :])
        common, own = (sp.csr_array(np.ones((count, 1))) @ centre for count in (self._rows, self._copies))
        mean = base - (common if sp.issparse(base) else common.toarray())
        return stack_rows([self._copies**0.5 * mean, self._rows**0.5 * (own - shifts)])


def _gram_and_rows(A: Operator) -> tuple[Matrix, Matrix]:
    """The Gram matrix of the short rows; and the long rows, which would fill it."""
    if A.is_design and (not A.is_dense or A.rows >= A.used.sum()):
        return A.sparse_gram(), sp.csr_array((0, A.size))
    matrix = A.sparse()
    lengths = np.diff(matrix.indptr)
    is_long = lengths > NUMERICS.least_squares.few
    is_long &= lengths > is_long.sum()
    short = matrix[~is_long]
    return short.T @ short, matrix[is_long]


def _dense_cost(side: int, operators: Sequence[Operator]) -> float:
    solve = side**2 + sum(A.stored for A in operators)
    return side**3 / solve / NUMERICS.least_squares.dense_speed
