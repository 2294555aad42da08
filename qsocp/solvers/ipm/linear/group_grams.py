"""A D^-1 A' for a group lasso. D changes by one factor a group, so that is a sum of fixed matrices."""

import numpy as np

from qsocp.linalg.matrices import weighted_gram
from qsocp.model.checks import Floats
from qsocp.numerics import NUMERICS
from qsocp.standard.algebra import EPSILON


class GroupGrams:
    """The Gram matrix of each group. No lambda enters them, so they serve a whole path.

    Args:
        transposed: A'.
        groups: Runs of A's columns, which together are all of them.
        shape: What D is a multiple of, within each group.
    """

    def __init__(self, transposed: Floats, groups: list[slice], shape: Floats):
        self._starts, self._sizes = [own.start for own in groups], [own.stop - own.start for own in groups]
        self._shape, self._grams = shape, np.empty((len(groups), transposed.shape[1], transposed.shape[1]))
        for gram, own in zip(self._grams, groups, strict=True):
            gram[:] = weighted_gram(transposed[own], 1 / shape[own])

    @staticmethod
    def suit(transposed: Floats, groups: list[slice]) -> bool:
        """Whether the groups hold every column, and are so few that their matrices fit."""
        width, height = transposed.shape
        is_whole = sum(own.stop - own.start for own in groups) == width
        return is_whole and 0 < len(groups) * height <= NUMERICS.ipm.most_group_grams * width

    def weighted(self, inverse: Floats) -> Floats | None:
        """None if D is not of that shape."""
        ratios = inverse * self._shape
        factors = ratios[self._starts]
        if not np.abs(factors.repeat(self._sizes) / ratios - 1).max() <= 8 * EPSILON:
            return None
        return np.tensordot(factors, self._grams, 1)
