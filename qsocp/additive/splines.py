"""Cubic B-splines of one variable, and the coordinates in which their roughness is a plain ridge."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import BSpline

from qsocp.additive.quantities import Quantity
from qsocp.model.checks import Floats, Ints

CONSTANT, LINE, ROUGH = range(3)  # the kinds of function
_EVEN_SHARE = 0.5  # of the breaks' spacing; the rest follows the rows


class Entries(NamedTuple):
    """A matrix with the same number of entries in each row."""

    places: Ints
    values: Floats
    width: int

    def times(self, other: "Entries") -> "Entries":
        """Row by row, every product of an entry here with one there."""
        places = self.places[:, :, None] * other.width + other.places[:, None, :]
        values = self.values[:, :, None] * other.values[:, None, :]
        return Entries(
            places.reshape(len(places), -1), values.reshape(len(values), -1), self.width * other.width
        )

    def matrix(self) -> sp.csr_array:
        starts = np.arange(0, self.places.size + 1, self.places.shape[1])
        shape = (len(self.places), self.width)
        return sp.csr_array((self.values.flatten(), self.places.flatten(), starts), shape=shape)


@dataclass(frozen=True)
class Splines:
    """The functions of one variable. Beyond the outer breaks they go on as straight lines, or repeat."""

    variable: Quantity
    breaks: Floats
    is_periodic: bool

    @classmethod
    def of(cls, variable: Quantity, x: Floats, weights: Floats, size: int, period: float | None) -> "Splines":
        """`size` functions. Their breaks crowd where the rows do, but leave no wide gap."""
        if not np.ptp(x):
            raise ValueError(
                f"{variable.label} is {x[0]:g} in all {len(x)} samples, so no smooth of it can be fitted"
            )
        if period is not None:
            return cls(variable, x.min() + np.linspace(0, period, size + 1), is_periodic=True)
        values, places = np.unique(x, return_inverse=True)
        counts = np.bincount(places, weights)
        ranks = np.cumsum(counts) - counts / 2
        by_rank = (ranks - ranks[0]) / np.ptp(ranks)
        by_value = (values - values[0]) / np.ptp(values)
        mixed = (1 - _EVEN_SHARE) * by_rank + _EVEN_SHARE * by_value
        breaks = np.interp(np.linspace(0, 1, min(size - 2, len(values))), mixed, values)
        return cls(variable, np.unique(breaks), is_periodic=False)

    @property
    def size(self) -> int:
        return len(self.breaks) + (-1 if self.is_periodic else 2)

    @property
    def _knots(self) -> Floats:
        """On a scale where the breaks run from 0 to 1."""
        if self.is_periodic:
            return np.arange(-3, self.size + 4) / self.size
        return np.concatenate([[0, 0, 0], self._unit(self.breaks), [1, 1, 1]])

    def _unit(self, x: Floats) -> Floats:
        return (x - self.breaks[0]) / (self.breaks[-1] - self.breaks[0])

    def entries(self, x: Floats) -> Entries:
        knots, x = self._knots, self._unit(x)
        inside = x % 1 if self.is_periodic else np.clip(x, 0, 1)
        matrix = BSpline.design_matrix(inside, knots, 3, extrapolate=True)
        values = matrix.data.reshape(-1, 4)
        if not self.is_periodic:  # the slope at each end is that between its last two coefficients
            values[:, :2] += np.outer(np.minimum(x, 0) * 3 / knots[4], [-1, 1])
            values[:, 2:] += np.outer(np.maximum(x - 1, 0) * 3 / (1 - knots[-5]), [-1, 1])
        return Entries(matrix.indices.reshape(-1, 4) % self.size, values, self.size)

    @property
    def _centres(self) -> Floats:
        """Greville's abscissae: the coefficients of the function x."""
        return np.convolve(self._knots[1:-1], np.ones(3) / 3, "valid")

    def differences(self, order: int) -> Floats:
        """From the coefficients to the slopes between them (order 1), or to their changes (order 2)."""
        slopes = np.diff(np.eye(self.size), axis=0) / np.diff(self._centres)[:, None]
        return slopes if order == 1 else np.diff(slopes, axis=0)

    def functions(self) -> tuple[Floats, Ints]:
        """Columns of coefficients, with the kind of each. The rough ones each add 1 to the roughness.

        The roughness is the sum of the squared changes of slope from one coefficient to the next.
        """
        ones = np.ones((self.size, 1))
        if self.is_periodic:
            identity = np.eye(self.size)
            curvature = np.roll(identity, 1, axis=0) - 2 * identity + np.roll(identity, -1, axis=0)
            spectrum, vectors = np.linalg.eigh(-curvature)
            kinds = np.array([CONSTANT] + [ROUGH] * (self.size - 1))
            return np.hstack([ones, vectors[:, 1:] / spectrum[1:]]), kinds
        centres = self._centres
        hinges = np.maximum(centres[:, None] - centres[1:-1], 0)
        kinds = np.array([CONSTANT, LINE] + [ROUGH] * (self.size - 2))
        return np.hstack([ones, centres[:, None], hinges]), kinds
