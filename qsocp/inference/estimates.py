"""Coefficients with all that an interval for a combination of them needs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from qsocp.inference.support import Reference
from qsocp.model.checks import Bools, Floats, Ints


class Estimates(NamedTuple):
    """For each set of slopes in turn, its intercepts and then its columns.

    Attributes:
        is_coarse: Whether ties in y make each move in steps larger than its standard error.
    """

    params: Floats
    covariance: Floats
    reference: Reference
    is_coarse: Bools

    def take(self, places: Ints) -> "Estimates":
        """Those places in every set of slopes."""
        supports = self.reference.supports
        if len(places) == supports[0].tails.size and (np.diff(places) > 0).all():
            return self
        entries = np.arange(len(self.params)).reshape(len(supports), -1)[:, places].ravel()
        reference = replace(self.reference, supports=[support.take(places) for support in supports])
        covariance = self.covariance[np.ix_(entries, entries)]
        return Estimates(self.params[entries], covariance, reference, self.is_coarse[entries])


def critical_values(coverage: float, freedom: Floats | float) -> Floats:
    return stats.t.ppf((1 + coverage) / 2, freedom)
