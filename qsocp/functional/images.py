"""Separable wavelets for images of two or three dimensions."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from qsocp.functional.wavelets import WaveletBasis
from qsocp.model.checks import Floats

_CHUNK = 2**17  # points


class ImageBasis:
    """The products of one wavelet from each axis, in numpy's order, each at its finest factor's level."""

    def __init__(self, axes: Sequence[WaveletBasis]):
        self.axes = list(axes)
        self.shape = tuple(axis.n_points for axis in axes)
        self.grid = tuple(axis.grid for axis in axes)
        self.has_grid = any(axis.has_grid for axis in axes)
        self.weights = reduce(np.multiply.outer, [axis.weights for axis in axes])
        self.levels = reduce(np.maximum.outer, [axis.levels for axis in axes]).ravel()

    def __repr__(self) -> str:
        return f"ImageBasis({self.axes})"

    def design(self, curves: ArrayLike) -> Floats:
        """Images of shape (n, *shape) give a row each."""
        images = np.asarray(curves, dtype=float)
        design = np.empty((len(images), self.levels.size))
        step = _CHUNK // self.levels.size + 1  # a few at a time, since each pass makes several copies
        for start in range(0, len(images), step):
            design[start : start + step] = self._transformed(images[start : start + step])
        return design

    def _transformed(self, values: Floats) -> Floats:
        for axis in self.axes:  # each pass moves the next axis to the end, so they finish in their order
            values = np.moveaxis(values, 1, -1)
            values = axis.design(values.reshape(-1, axis.n_points)).reshape(values.shape)
        return values.reshape(len(values), -1)

    def slopes(self, coefficients: ArrayLike) -> Floats:
        """Coefficients of shape (..., k) give shape (..., 1, *shape)."""
        values = np.reshape(coefficients, (*np.shape(coefficients)[:-1], 1, *self.shape))
        for axis in self.axes:  # as in `_transformed`
            values = axis.slopes(np.moveaxis(values, -len(self.shape), -1))[..., 0, :]
        return values
