"""PyWavelets' periodized transform, for any number of points."""

import numpy as np
import pywt

from qsocp.model.checks import Floats, Ints

_MODE = "periodization"  # the only mode of PyWavelets that is orthonormal


class PeriodicTransform:
    """An orthonormal transform that joins the two ends of a curve.

    A step that meets an odd number of values keeps the last as a coefficient, so the matrix stays square.

    Attributes:
        ends: Where each level's coefficients end, coarsest first.
    """

    def __init__(self, n_points: int, wavelet: str, level: int | None):
        deepest = n_points.bit_length() - 1
        if level is not None and level not in range(deepest + 1):
            raise ValueError(
                f"level must be an integer from 0 to {deepest} for curves of {n_points} points, got {level!r}"
            )
        _check_orthonormal(wavelet)
        self._wavelet = wavelet
        depth = deepest if level is None else int(level)
        self.ends = np.array([n_points >> steps for steps in range(depth, -1, -1)])

    def sampling(self, shares: Floats) -> Floats:
        """What a curve is multiplied by, so that its transform holds its integrals."""
        return shares

    def parents(self, level: int, n_coarser: int, n_wavelets: int) -> Ints:
        """The place of each wavelet's parent in the level before."""
        n_children = 1 if level == 1 else 2  # the first level is as long as the approximation
        return np.minimum(np.arange(n_wavelets) // n_children, n_coarser - 1)

    def forward(self, values: Floats) -> Floats:
        """Values to coefficients, in place, along the last axis."""
        for size in self.ends[:0:-1]:
            even = size - size % 2
            halves = pywt.dwt(values[..., :even], self._wavelet, mode=_MODE)
            values[..., :even] = np.concatenate(halves, axis=-1)
        return values

    def backward(self, coefficients: Floats) -> Floats:
        """The inverse of `forward`, in place too."""
        for size in self.ends[1:]:
            half = size // 2
            smooth = coefficients[..., :half]
            detail = coefficients[..., half : 2 * half]
            coefficients[..., : 2 * half] = pywt.idwt(smooth, detail, self._wavelet, mode=_MODE)
        return coefficients


def _check_orthonormal(wavelet: str) -> None:
    # PyWavelets flags "dmey" as orthogonal though it is not, so measure the transform itself.
    if isinstance(wavelet, str) and wavelet in pywt.wavelist(kind="discrete"):
        identity = np.eye(2 * pywt.Wavelet(wavelet).dec_len)
        step = np.hstack(pywt.dwt(identity, wavelet, mode=_MODE))
        if np.abs(step @ step.T - identity).max() < 1e-8:
            return
    raise ValueError(
        f"wavelet={wavelet!r} is not an orthonormal wavelet; some that are: "
        "'interval', 'haar', 'db2' to 'db38', 'sym2' to 'sym20', 'coif1' to 'coif17'"
    )
