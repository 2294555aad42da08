"""The least-squares problem that couples the blocks, factored once for every value of one step size."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, splu

from qsocp.model.checks import Floats, Matrix
from qsocp.model.linear import dense
from qsocp.standard.form import Block
from qsocp.standard.matrices import column_norms, stack_rows

_LARGEST_DENSE = 2500  # beyond this side, a sparse problem gets no dense factor


def is_main(block: Block) -> bool:
    """Losses and dense matrices: the blocks whose common step size can change for free."""
    return block.term.is_check_loss or block.operator.is_dense


def memory_needed(blocks: Sequence[Block], size: int) -> float:
    designs = [block.operator for block in blocks if is_main(block)]
    side = min(size, sum(design.rows for design in designs))
    if not any(design.is_dense for design in designs):
        side = min(side, _LARGEST_DENSE)
    return 8.0 * (4 * side**2 + 2 * sum(d.stored for d in designs) + 40 * sum(b.offset.size for b in blocks))


class LeastSquares:
    """argmin_x sum_j w_j ||A_j x - t_j||^2 + sum_i d_i (x_i - c_i)^2, with w_j times `ratio` for main blocks.

    The main blocks stack into L and the rest sum into a sparse S, so that the normal matrix is
    ratio * L'L + S. The K copies of a composite loss enter L once, as their mean: what is left
    involves the shifts alone, and adds K rows.
    """

    def __init__(self, blocks: Sequence[Block], weights: Sequence[float], diagonal: Floats):
        self._blocks, self._weights, self._diagonal = blocks, weights, diagonal
        self._spreads: dict[int, Matrix] = {}
        self._roots: dict[int, float] = {}  # each main block's factor in L
        mains, sparse = [], sp.diags_array(diagonal, format="csr")
        for j, (block, weight) in enumerate(zip(blocks, weights, strict=True)):
            design = block.operator
            if not is_main(block):
                matrix = design.sparse()
                sparse = sparse + weight * (matrix.T @ matrix)
                continue
            self._roots[j] = np.sqrt(weight * design.copies)
            mean = design.base(np.arange(diagonal.size))
            if design.shifts is not None:
                centre = sp.csr_array(design.shifts.mean(axis=0)[None, :])
                self._spreads[j] = sp.csr_array(np.ones((design.copies, 1))) @ centre - design.shifts
                common = sp.csr_array(np.ones((design.rows, 1))) @ centre
                mean = mean - (common if sp.issparse(mean) else common.toarray())
            mains.append(self._roots[j] * mean)
        for j, spread in self._spreads.items():
            mains.append(np.sqrt(weights[j] * blocks[j].operator.rows) * spread)
        self._system = _choose_system(
            stack_rows(mains) if mains else sp.csr_array((0, diagonal.size)), sparse
        )

    def solve(self, targets: Sequence[Floats], centre: Floats, ratio: float) -> tuple[Floats, list[Floats]]:
        """x, and each A_j x."""
        right, means, spreads = self._diagonal * centre, [np.zeros(0)], []
        for j, (block, target) in enumerate(zip(self._blocks, targets, strict=True)):
            if j in self._spreads:
                by_copy = target.reshape(self._spreads[j].shape[0], -1)
                levels = by_copy.mean(axis=1)
                spreads.append(np.sqrt(self._weights[j] * by_copy.shape[1]) * (levels - levels.mean()))
                target = by_copy.mean(axis=0)
            if j in self._roots:
                means.append(self._roots[j] * target)
            else:
                right += self._weights[j] * block.operator.adjoint(target)
        x, fitted = self._system.solve(np.concatenate(means + spreads), right, ratio)
        images, first = [], 0
        for j, block in enumerate(self._blocks):
            if j not in self._roots:
                images.append(block.operator.apply(x))
                continue
            rows = block.operator.rows
            mean, first = fitted[first : first + rows] / self._roots[j], first + rows
            images.append((mean + (self._spreads[j] @ x)[:, None]).ravel() if j in self._spreads else mean)
        return x, images


def _choose_system(L: Matrix, S: Matrix) -> Any:
    rows, columns = L.shape
    side = min(rows, columns)
    if sp.issparse(L) and (side == 0 or (side > 300 and L.nnz < 2 * (rows + columns))):
        return _SparseSystem(L, S)
    if sp.issparse(L) and side > _LARGEST_DENSE:
        return _IterativeSystem(L, S)
    return _ColumnSystem(L, S) if columns <= rows else _RowSystem(L, S)


class _ColumnSystem:
    """With Q'(L'L + S)Q = I and Q'L'LQ = diag(e), the inverse is Q diag(1 / (ratio e + 1 - e)) Q'."""

    def __init__(self, L: Matrix, S: Matrix):
        self._L, self._LT, gram = L, L.T, dense(L.T @ L)
        shares, self._basis = scipy.linalg.eigh(S.toarray(), gram + S.toarray())
        self._shares = np.clip(shares, 1e-18, 1)  # 1 - e, which is the one that must not cancel

    def solve(self, target: Floats, right: Floats, ratio: float) -> tuple[Floats, Floats]:
        rotated = (ratio * (self._LT @ target) + right) @ self._basis
        x = self._basis @ (rotated / (ratio * (1 - self._shares) + self._shares))
        return x, self._L @ x


class _RowSystem:
    """x = S^-1 (r + L'v), with (L S^-1 L' + I / ratio) v = t - L S^-1 r; then L x = t - v / ratio."""

    def __init__(self, L: Matrix, S: Matrix):
        self._L, self._LT = L, L.T
        if S.nnz <= S.shape[0]:
            inverse = 1 / S.diagonal()
            self._divide = inverse.__mul__
            half = L @ sp.diags_array(np.sqrt(inverse)) if sp.issparse(L) else L * np.sqrt(inverse)
            gram = dense(half @ half.T)
        else:
            self._divide = _sparse_factor(S).solve
            gram = np.hstack([L @ self._divide(dense(L[i : i + 256]).T) for i in range(0, L.shape[0], 256)])
        spectrum, self._basis = np.linalg.eigh(gram)
        self._spectrum = np.maximum(spectrum, 0)

    def solve(self, target: Floats, right: Floats, ratio: float) -> tuple[Floats, Floats]:
        rotated = (target - self._L @ self._divide(right)) @ self._basis
        v = self._basis @ (rotated / (self._spectrum + 1 / ratio))
        return self._divide(right + self._LT @ v), target - v / ratio


class _SparseSystem:
    """The quasi-definite system [[S, L'], [L, -I / ratio]], factored again when the ratio changes."""

    def __init__(self, L: Matrix, S: Matrix):
        self._L, self._S, self._ratio = L, S, np.nan

    def solve(self, target: Floats, right: Floats, ratio: float) -> tuple[Floats, Floats]:
        if ratio != self._ratio:
            corner = sp.diags_array(np.full(target.size, -1 / ratio))
            matrix = sp.block_array([[self._S, self._L.T], [self._L, corner]]) if target.size else self._S
            self._factor, self._ratio = _sparse_factor(matrix), ratio
        x = self._factor.solve(np.concatenate([right, target]))[: right.size]
        return x, self._L @ x


class _IterativeSystem:
    """Conjugate gradients from the last solution, for a large sparse L whose factor would fill in."""

    def __init__(self, L: Matrix, S: Matrix):
        self._L, self._LT, self._S, self._x = L, L.T, S, np.zeros(L.shape[1])
        self._diagonals = column_norms(L) ** 2, S.diagonal()

    def solve(self, target: Floats, right: Floats, ratio: float) -> tuple[Floats, Floats]:
        diagonal = ratio * self._diagonals[0] + self._diagonals[1]
        normal = LinearOperator(
            self._S.shape, lambda x: ratio * (self._LT @ (self._L @ x)) + self._S @ x, dtype=float
        )
        jacobi = LinearOperator(self._S.shape, lambda x: x / diagonal, dtype=float)
        miss = ratio * (self._LT @ target) + right - normal @ self._x
        self._x = self._x + cg(normal, miss, rtol=1e-4, maxiter=1000, M=jacobi)[0]
        return self._x, self._L @ self._x


def _sparse_factor(matrix: Matrix) -> Any:
    options = {"SymmetricMode": True}
    return splu(sp.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
