"""Orthonormal wavelets on an interval, from nested spaces of cubic splines on any grid.

The spaces are V_0 (the cubics), V_1, ..., V_J, where V_j has 2^j pieces that hold equally many points. The
wavelets of level j span what V_j adds to V_(j-1), and the last level is all that V_J leaves. Each step of the
transform is a QR factorization of the next smaller space, written in an orthonormal basis of the present one.
That matrix is banded, so it is factored a block of rows at a time, and time and memory are linear in N.

Saved fits rebuild this basis from their grid, so nothing here may change what it computes.
"""

from dataclasses import dataclass
from itertools import pairwise
from math import comb

import numpy as np
import scipy.sparse as sp

from qsocp.model.checks import Floats, Ints, Matrix

_DEGREE = 3
_FULLEST = 0.75  # splines for each point in V_J; with more, their values at the points are ill-conditioned
_BLOCK = 64  # rows
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class _Block:
    """One block of rows in a banded QR factorization.

    It rotates the values carried from the last block, and its rows, into three kinds of coefficients: first
    the finished smooth ones, then those carried on, and then the wavelets'.
    """

    rotation: Floats
    rows: slice
    finished: int
    carried: int


class IntervalTransform:
    """A wavelet transform that is orthonormal under the grid's weights, scaled to a mean of one.

    Attributes:
        ends: Where each level's coefficients end, coarsest first.
    """

    def __init__(self, grid: Floats, weights: Floats):
        self._roots = np.sqrt(weights / weights.mean())
        self._steps: list[list[_Block]] = []
        # Times the last step's R, an embedding is the next space in an orthonormal basis of this one.
        triangle = sp.diags_array(self._roots)
        sizes = []
        for embedding in _embeddings((grid - grid[0]) / (grid[-1] - grid[0])):
            blocks, triangle = _banded_qr(sp.csr_array(triangle @ embedding))
            self._steps.append(blocks)
            sizes.append(embedding.shape[0])
        self.ends = np.unique(sizes)

    def sampling(self, shares: Floats) -> Floats:
        """What a curve is multiplied by: a constant, since the transform weighs the points itself."""
        return np.full(len(shares), shares.mean())

    def parents(self, level: int, n_coarser: int, n_wavelets: int) -> Ints:
        """The place of each wavelet's parent in the level before: the one that covers its middle."""
        return (2 * np.arange(n_wavelets) + 1) * n_coarser // (2 * n_wavelets)

    def forward(self, values: Floats) -> Floats:
        """Values to coefficients, in place, along the last axis."""
        values *= self._roots
        for blocks in self._steps:
            smooth = []
            details = []
            carried = values[..., :0]
            for block in blocks:
                rotated = np.concatenate([carried, values[..., block.rows]], axis=-1) @ block.rotation
                cuts = np.cumsum([block.finished, block.carried])
                finished, carried, detail = np.split(rotated, cuts, axis=-1)
                smooth.append(finished)
                details.append(detail)
            # The smooth part comes first, and is all that the next step sees.
            values[..., : blocks[-1].rows.stop] = np.concatenate(smooth + details, axis=-1)
        return values

    def backward(self, coefficients: Floats) -> Floats:
        """The inverse of `forward`, in place too."""
        for blocks in reversed(self._steps):
            sizes = [block.finished for block in blocks]
            sizes += [len(block.rotation) - block.finished - block.carried for block in blocks]
            parts = np.split(coefficients[..., : sum(sizes)].copy(), np.cumsum(sizes)[:-1], axis=-1)
            smooth = parts[: len(blocks)]
            details = parts[len(blocks) :]
            carried = coefficients[..., :0]
            for number, block in reversed(list(enumerate(blocks))):
                rotated = np.concatenate([smooth[number], carried, details[number]], axis=-1)
                n_rows = block.rows.stop - block.rows.start
                carried, values = np.split(rotated @ block.rotation.T, [-n_rows], axis=-1)
                coefficients[..., block.rows] = values
        coefficients /= self._roots
        return coefficients


def _embeddings(points: Floats) -> list[Matrix]:
    """The B-splines of V_J at the points, those of each V_(j-1) in V_j's, and 1, t, t^2, t^3 in V_0."""
    last = len(points) - 1
    degree = min(_DEGREE, last)
    depth = max(int(_FULLEST * len(points)) - degree, 1).bit_length() - 1
    breaks = points[np.arange(2**depth + 1) * last // 2**depth]
    knots = [np.pad(breaks[:: 2**steps], degree, mode="edge") for steps in range(depth + 1)]
    embeddings = [_blossoms(knots[0], points, np.tile(points, (degree, 1)))]
    for fine, coarse in pairwise(knots):
        count = len(fine) - degree - 1
        inner = np.array([fine[shift : shift + count] for shift in range(1, degree + 1)])
        embeddings.append(_blossoms(coarse, fine[:count], inner))
    powers = [[comb(i, k) / comb(degree, k) for k in range(degree + 1)] for i in range(degree + 1)]
    return [*embeddings, sp.csr_array(powers)]


def _blossoms(knots: Floats, anchors: Floats, arguments: Floats) -> Matrix:
    """The B-splines' recurrence on the piece that holds each anchor, with another argument at each stage.

    With one point as all arguments it gives their values. With a finer spline's inner knots it gives their
    coefficients on that spline (the Oslo algorithm; Cohen, Lyche and Riesenfeld, 1980).
    """
    degree = len(arguments)
    count = len(knots) - degree - 1
    piece = np.minimum(np.searchsorted(knots, anchors, side="right") - 1, count - 1)[:, None]
    values = np.ones((len(anchors), 1))
    for stage, argument in enumerate(arguments, 1):
        # Each spline of the last degree passes a share of its value to the next spline, and keeps the rest.
        right_knots = piece + np.arange(stage) + 1
        left = knots[right_knots - stage]
        right = knots[right_knots]
        shares = (argument[:, None] - left) / (right - left)
        values = np.pad(values * (1 - shares), ((0, 0), (0, 1))) + np.pad(values * shares, ((0, 0), (1, 0)))
    columns = piece - degree + np.arange(degree + 1)
    row_starts = np.arange(0, values.size + 1, degree + 1)
    matrix = sp.csr_array((values.ravel(), columns.ravel(), row_starts), (len(anchors), count))
    matrix.eliminate_zeros()
    return matrix


def _banded_qr(matrix: Matrix) -> tuple[list[_Block], Matrix]:
    """Q as a list of blocks, and R with a positive diagonal. A column is finished if no later row has it."""
    height, width = matrix.shape
    edges = np.linspace(0, height, -(-height // _BLOCK) + 1).astype(int)
    firsts = np.minimum.reduceat(matrix.indices, matrix.indptr[edges[:-1]])  # each block's first column
    bands = np.zeros((width, _DEGREE + 1))  # the diagonals of R
    blocks = []
    carried = np.zeros((0, 0))  # the rows of R whose columns are not finished
    for (top, bottom), (start, stop) in zip(pairwise(edges), pairwise([*firsts, width]), strict=True):
        rows = matrix[top:bottom]
        window = rows[:, start : max(rows.indices.max() + 1, start + len(carried))].toarray()
        stacked = np.vstack([np.pad(carried, ((0, 0), (0, window.shape[1] - len(carried)))), window])
        rotation, triangle = np.linalg.qr(stacked, mode="complete")
        rank = stacked.shape[1]
        finished = stop - start

        # LAPACK is free to choose signs, and any basis of the complement. Both are fixed here.
        signs = np.copysign(1.0, triangle.diagonal())
        rotation[:, :rank] *= signs
        rotation[:, rank:] = _localized(rotation[:, rank:])
        triangle = triangle[:rank] * signs[:, None]

        for offset in range(_DEGREE + 1):  # R is no wider than the splines' Gram matrix, but for rounding
            entries = triangle.diagonal(offset)[:finished]
            bands[start : start + len(entries), offset] = entries
        carried = triangle[finished:, finished:]
        blocks.append(_Block(rotation, slice(top, bottom), finished, len(carried)))
    offsets = range(min(_DEGREE + 1, width))
    diagonals = [bands[: width - offset, offset] for offset in offsets]
    return blocks, sp.diags_array(diagonals, offsets=offsets)


def _localized(columns: Floats) -> Floats:
    """The orthonormal basis of their span that is most concentrated: the eigenvectors of position in it."""
    places = np.arange(len(columns))
    wavelets = columns @ np.linalg.eigh(columns.T @ (places[:, None] * columns))[1]
    # A probe without any symmetry, so that rounding never decides a sign.
    return wavelets * np.copysign(1.0, (places**2 * _GOLDEN % 1 + 0.1) @ wavelets)
