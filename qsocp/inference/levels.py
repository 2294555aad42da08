"""The dummies of a category with many levels, such as the subjects of a panel, wherever they came from."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from qsocp.model.checks import Floats, Ints, Matrix

_FEWEST = 8  # dummies; fewer are as well treated like any other columns


@dataclass(frozen=True)
class Levels:
    """Adjacent columns of zeros and ones, of which no row has two.

    Attributes:
        places: Those columns.
        codes: Each row's level, from 0. A row with none of the dummies has the baseline, `len(places)`.
    """

    places: Ints
    codes: Ints

    @classmethod
    def find(cls, matrix: Matrix) -> "Levels":
        """The longest such run that most rows are in. Without one, every row has the baseline."""
        n_rows = matrix.shape[0]
        is_filled = matrix != 0
        n_filled = np.ravel(is_filled.sum(axis=0))
        is_dummy = (n_filled > 0) & (n_filled == np.ravel((matrix == 1).sum(axis=0)))
        if len(places := np.flatnonzero(is_dummy)) < _FEWEST:
            return cls(places[:0], np.zeros(n_rows, int))
        dummies = sp.csc_array(is_filled[:, places])
        run = _longest_run(dummies, np.cumsum((n_filled > 0) & ~is_dummy)[places])
        entries = sp.coo_array(dummies[:, run.start : run.stop])
        codes = np.full(n_rows, len(run))
        codes[entries.row] = entries.col
        return cls(places[run.start : run.stop], codes)

    def lie_within(self, clusters: Ints) -> bool:
        """Whether the rows of each dummy are all of one cluster."""
        has_dummy = self.codes < len(self.places)
        pairs = self.codes[has_dummy] * (clusters.max() + 1) + clusters[has_dummy]
        return len(np.unique(pairs)) == len(self.places)

    def within(self, columns: Floats, has_intercept: bool) -> Floats:
        """What least squares on the dummies, and on the intercept if there is one, leaves of the columns."""
        members = indicators(self.codes, len(self.places) + 1)
        means = members @ columns / np.maximum(members.sum(axis=1), 1)[:, None]
        means[-1] *= has_intercept
        return columns - means[self.codes]


def _longest_run(dummies: sp.csc_array, n_others: Ints) -> range:
    """Of dummies that share no row, and that have equally many other columns before them."""
    n_rows, ends = dummies.shape[0], dummies.indptr
    latest = np.full(n_rows, -1)  # the last dummy so far that each row has
    start, longest = 0, range(0)
    for number in range(dummies.shape[1]):
        members = dummies.indices[ends[number] : ends[number + 1]]
        start = max(start if n_others[start] == n_others[number] else number, latest[members].max() + 1)
        latest[members] = number
        run = range(start, number + 1)
        if len(run) > max(len(longest), _FEWEST - 1) and 2 * (ends[run.stop] - ends[start]) >= n_rows:
            longest = run
    return longest


def indicators(codes: Ints, count: int | None = None) -> sp.csr_array:
    """The matrix that adds up the rows of each code."""
    shape = (codes.max() + 1 if count is None else count, len(codes))
    return sp.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), shape=shape)
