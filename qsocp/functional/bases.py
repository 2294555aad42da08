"""The kinds of basis: wavelets, and any other through a protocol, whose functions are held as a matrix."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from qsocp.functional.images import ImageBasis
from qsocp.functional.quadrature import Grid, along_axes, product_quadrature
from qsocp.functional.wavelets import WaveletBasis
from qsocp.model.checks import Floats, Ints, as_array
from qsocp.model.linear import dense

_RANK = 1e-10  # of the first singular value


@runtime_checkable
class Basis(Protocol):
    """What `FunctionalQuantileRegressor(basis=...)` takes: any object with this one method.

    Examples:
        >>> import numpy as np
        >>> import qsocp as qs
        >>> class Cosines:
        ...     def functions(self, grid, curves):
        ...         return np.cos(np.pi * np.outer(grid, np.arange(8)))
        >>> isinstance(Cosines(), qs.Basis)
        True
    """

    def functions(self, grid: Grid, curves: Floats) -> ArrayLike | tuple[ArrayLike, ArrayLike]:
        """The k functions that a slope is a sum of. It is called again for each fold.

        Args:
            grid: The curve's N points; for an image, a tuple with those of each axis.
            curves: The rows being fitted, for a basis that learns from them: (n, N), or (n, *image).

        Returns:
            The functions' values: (N, k), or (*image, k). Or a pair of that and each function's level, a
            whole number that rises from 0 with its roughness. Without levels, none is favoured.
        """


@dataclass(frozen=True)
class Wavelets:
    """A kind of wavelet, before it meets a grid."""

    wavelet: str
    level: int | None

    def on(self, shape: tuple[int, ...], grid: Grid | None) -> WaveletBasis | ImageBasis:
        """Their basis for a curve or an image of that shape."""
        axes = [
            WaveletBasis(size, wavelet=self.wavelet, level=self.level, grid=points)
            for size, points in zip(shape, along_axes(grid, len(shape)), strict=True)
        ]
        return axes[0] if len(axes) == 1 else ImageBasis(axes)


class PrincipalComponents:
    """The eigenfunctions of the curves' covariance. Each level has twice as many as the one before."""

    def functions(self, grid: Grid, curves: Floats) -> tuple[Floats, Ints]:
        """The components that the curves vary in, and their levels."""
        # Times the roots of the weights, a plain inner product of two curves is their integral.
        _, weights = product_quadrature(curves.shape[1:], grid)
        roots = np.sqrt(weights)
        centred = (curves - curves.mean(axis=0)) * roots
        _, singular_values, components = np.linalg.svd(centred.reshape(len(curves), -1), full_matrices=False)
        rank = np.count_nonzero(singular_values > _RANK * singular_values[0])
        kept = components[: max(rank, 1)]
        levels = np.log2(np.arange(len(kept)) + 1).astype(int)
        return kept.T.reshape(*roots.shape, -1) / roots[..., None], levels


class MatrixBasis:
    """Functions given by their values on a grid.

    Attributes:
        synthesis: Those values, with a function for each place on the last axis.
    """

    def __init__(self, synthesis: Floats, levels: Ints, grid: Grid | None):
        self.synthesis = synthesis
        self.levels = levels
        self.has_grid = grid is not None
        self.shape = synthesis.shape[:-1]
        self.grid, self.weights = product_quadrature(self.shape, grid)

    @classmethod
    def of(cls, basis: Basis, grid: Grid | None, curves: Floats) -> "MatrixBasis":
        """What the user's object gives for these curves, checked."""
        shape = curves.shape[1:]
        given: Any = basis.functions(product_quadrature(shape, grid)[0], curves)
        values, levels = given if isinstance(given, tuple) and len(given) == 2 else (given, None)
        values = np.array(as_array(dense(values), "the basis"))
        if values.shape[:-1] != shape or not values.size:
            wanted = ", ".join(map(str, shape))
            raise ValueError(f"the basis must have shape ({wanted}, k) for k functions, got {values.shape}")
        levels = np.zeros(values.shape[-1]) if levels is None else as_array(levels, "the levels of the basis")
        if levels.shape != values.shape[-1:] or (levels != np.abs(np.round(levels))).any():
            raise ValueError(f"the levels of the basis must be {values.shape[-1]} whole numbers from 0 up")
        return cls(values, levels.astype(int), grid)

    def __repr__(self) -> str:
        return f"<MatrixBasis: {len(self.levels)} functions on {' x '.join(map(str, self.shape))} points>"

    def design(self, curves: ArrayLike) -> Floats:
        """Each curve's integral against each function."""
        weighted = self.weights[..., None] * self.synthesis
        return np.tensordot(np.asarray(curves, float), weighted, len(self.shape))

    def slopes(self, coefficients: ArrayLike) -> Floats:
        """Coefficients of shape (..., k) give shape (..., 1, *shape)."""
        return np.tensordot(np.expand_dims(coefficients, -2), self.synthesis, (-1, -1))


CurveBasis = WaveletBasis | ImageBasis | MatrixBasis


def roughness_levels(basis: CurveBasis) -> Ints:
    """Levels that follow how fast each function turns, more closely than the basis's own.

    The two end wavelets of an interval count one level finer. An image's levels are half octaves of the
    frequency along all its axes together, since its coarsest level alone has up to 64 functions.
    """
    levels = basis.levels
    if isinstance(basis, ImageBasis):
        squares = reduce(np.add.outer, [_frequencies(axis) ** 2 for axis in basis.axes]).ravel()
        return np.ceil(np.log2(np.maximum(squares, 1))).astype(int)
    if not isinstance(basis, WaveletBasis) or basis.wavelet != "interval":
        return levels
    is_end = (np.diff(levels, prepend=-1) != 0) | (np.diff(levels, append=-1) != 0)
    return np.minimum(levels + (is_end & (levels > 0)), basis.level)


def _frequencies(axis: WaveletBasis) -> Floats:
    """Roughly each function's number of zeros: a polynomial's degree, or the middle place of its level."""
    places = np.arange(axis.n_points)
    counts = np.bincount(axis.levels)
    middles = (np.bincount(axis.levels, places) / counts)[axis.levels]
    return np.where((axis.levels == 0) & (axis.wavelet == "interval"), places, middles)
