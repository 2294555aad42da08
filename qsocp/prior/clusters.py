"""Rows that share their noise: all of it as copies do, or part of it as one patient's visits do."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qsocp.model.checks import Floats, Ints

_DIGITS = 9  # to which a mix of two rows' columns must agree


class DistinctRows(NamedTuple):
    """Copies of a row, as one row with their weight. Apart, they would pass for proof that there is no noise.

    Attributes:
        firsts: The first copy of each.
        places: Where each of the original rows is among those.
    """

    firsts: Ints
    places: Ints
    weights: Floats
    clusters: Ints | None

    @classmethod
    def of(cls, X: Floats, y: Floats, weights: Floats, clusters: Ints | None) -> "DistinctRows":
        sizes = np.maximum(X.max(axis=0), -X.min(axis=0))
        mixed = X @ (np.sin(np.arange(1, len(sizes) + 1)) / np.where(sizes > 0, sizes, 1))
        keys = [y, mixed.round(_DIGITS), *([] if clusters is None else [clusters])]
        _, firsts, places = np.unique(np.transpose(keys), axis=0, return_index=True, return_inverse=True)
        places, firsts = np.argsort(np.argsort(firsts))[places.ravel()], np.sort(firsts)
        return cls(
            firsts,
            places,
            np.bincount(places, weights).astype(float),
            None if clusters is None else clusters[firsts],
        )


class SharedNoise:
    """A random intercept for each cluster, sized by the analysis of variance of held-out residuals.

    Attributes:
        ratio: Its variance over that of a row's own noise; inf if the rows have none of their own.
    """

    def __init__(self, clusters: Ints, residuals: Floats):
        _, self._numbers, sizes = np.unique(clusters, return_inverse=True, return_counts=True)
        self._sizes, n = sizes[self._numbers], len(clusters)
        self._averaging = sp.csr_array((1 / self._sizes, (self._numbers, np.arange(n))))
        self.ratio = 0.0
        if 1 < len(sizes) < n and (share := self._share_between(residuals)) > 0:
            between, within = share / (len(sizes) - 1), (1 - share) / (n - len(sizes))
            self.ratio = max(between / within - 1, 0.0) * len(sizes) / n if 1 - share > 1e-12 else np.inf

    def whitened(self, values: Floats) -> Floats:
        """Less the share of each cluster's mean that leaves the noise independent."""
        shares = 1 - 1 / np.sqrt(1 + self._sizes * self.ratio)
        return values - (shares * self._means(values).T).T

    def inflation(self, fitted: Floats) -> float:
        """The noise that a fit which ignores the clusters meets along `fitted`, over a row's own."""
        return float(1 + self.ratio * (1 + (self._sizes.mean() - 1) * self._share_between(fitted)))

    def _means(self, values: Floats) -> Floats:
        return (self._averaging @ values)[self._numbers]

    def _share_between(self, values: Floats) -> float:
        return float(self._means(values).var() / (values.var() or 1.0))
