"""Rows that share part of their noise, as one patient's visits do."""

import numpy as np
import scipy.sparse as sp

from qsocp.model.checks import Floats, Ints


class SharedNoise:
    """A random intercept for each cluster, sized by the analysis of variance of held-out residuals.

    Attributes:
        ratio: Its variance over that of a row's own noise.
    """

    def __init__(self, clusters: Ints, residuals: Floats):
        _, self._numbers, sizes = np.unique(clusters, return_inverse=True, return_counts=True)
        self._sizes, n = sizes[self._numbers], len(clusters)
        self._averaging = sp.csr_array((1 / self._sizes, (self._numbers, np.arange(n))))
        self.ratio = 0.0
        if 1 < len(sizes) < n and (share := self._share_between(residuals)) > 0:
            between, within = share / (len(sizes) - 1), max(1 - share, 1e-6) / (n - len(sizes))
            self.ratio = max(between / within - 1, 0.0) * len(sizes) / n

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
