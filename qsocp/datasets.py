"""The simulated data of Yu, Zhang, Mizera, Jiang and Kong (arXiv:1706.02353, section 5.1)."""

import warnings
from dataclasses import dataclass, replace
from functools import cache
from numbers import Integral

import numpy as np
import pywt
from scipy import stats

__all__ = ["NOISES", "Simulation", "make_simulation"]

NOISES = ("normal", "mixture", "t3", "cauchy")

_Seed = int | np.random.Generator | np.random.SeedSequence | None

_N_CURVES = 12
_RANGE_AXES = {"curve": (2,), "point": (0,), "sample": (0, 2)}
_COVARIATE_COEF = 0.32 / 256
_SLOPE_THRESHOLD = 0.1
_REFERENCE_SIZE = 4000
_REFERENCE_SEED = 1706_02353


@dataclass(frozen=True, eq=False)
class Simulation:
    """One simulated sample, with the truth behind it.

    Attributes:
        curves: The 12 functional predictors, (n, 12, N).
        scalars: One normal and one Bernoulli covariate, (n, 2).
        y: The response, (n,).
        signal: The response without its noise, which is its conditional median, (n,).
        grid: The N points in [0, 1] at which curves and slopes are given.
        slopes: The true slopes, (12, N). The first four have unit L2 norm and the rest are zero.
        coefficients: The slopes' orthonormal sym6 coefficients, (12, N), coarsest first.
        level: The depth of that wavelet transform.
        sigma: The factor on the noise.
    """

    curves: np.ndarray
    scalars: np.ndarray
    y: np.ndarray
    signal: np.ndarray
    grid: np.ndarray
    slopes: np.ndarray
    coefficients: np.ndarray
    level: int
    sigma: float

    def with_noise(
        self, noise: str, *, snr: float, standardize_noise: bool = True, random_state: _Seed = None
    ) -> "Simulation":
        """The same predictors with a fresh response. The options are those of `make_simulation`."""
        if noise not in NOISES:
            raise ValueError(f"noise must be one of {NOISES}, got {noise!r}")
        if not snr > 0:
            raise ValueError(f"snr must be positive, got {snr!r}")
        errors = _draw_errors(np.random.default_rng(random_state), self.signal.size, noise)
        if standardize_noise:
            errors /= errors.std(ddof=1)
        sigma = _mean_signal(self.grid.size, self.level) / snr
        return replace(self, y=self.signal + sigma * errors, sigma=sigma)


def make_simulation(
    n: int = 200,
    *,
    noise: str = "normal",
    snr: float = 5.0,
    standardize_noise: bool = True,
    curve_range: str = "curve",
    n_points: int = 256,
    level: int | None = None,
    random_state: _Seed = None,
) -> Simulation:
    """Draw a sample from the paper's model, `y = u'gamma + integral x(t)'beta(t) dt + sigma eps`.

    The integral is the mean over the grid. `sigma` is the signal's absolute mean in the population,
    divided by `snr`. It does not depend on `n` or the seed, so training, tuning and test sets
    drawn by separate calls share it.

    Args:
        n: The number of observations.
        noise: "normal", "mixture" (0.95 N(0, 1) + 0.05 N(0, variance 10)), "t3" or "cauchy".
        snr: The signal-to-noise ratio.
        standardize_noise: Divide the errors by their sample standard deviation, so that `sigma` is
            the standard deviation of every noise, as the paper's tables imply. Cauchy errors then
            shrink as `n` grows. With False they are independent draws from the named law.
        curve_range: The curves carry white noise of 5% of a range, which the paper leaves open: that
            of each "curve", that across observations at each "point", or that of the whole "sample".
        n_points: N, a power of two of at least 16.
        level: The depth of the wavelet transform in which the slopes are sparse. By default the
            full depth, log2(N).
        random_state: A seed or a generator.

    Returns:
        The sample and its truth.
    """
    if not isinstance(n, Integral) or n < 2:
        raise ValueError(f"n must be an integer of at least 2, got {n!r}")
    if curve_range not in _RANGE_AXES:
        raise ValueError(f"curve_range must be one of {tuple(_RANGE_AXES)}, got {curve_range!r}")
    if not isinstance(n_points, Integral) or n_points < 16 or n_points & (n_points - 1):
        raise ValueError(f"n_points must be a power of two of at least 16, got {n_points!r}")
    full_depth = int(n_points).bit_length() - 1
    level = full_depth if level is None else level
    if not isinstance(level, Integral) or not 1 <= level <= full_depth:
        raise ValueError(f"level must be an integer from 1 to {full_depth}, got {level!r}")

    rng = np.random.default_rng(random_state)
    slopes, coefficients = _sparse_slopes(n_points, level)
    curves = _draw_curves(rng, n, n_points, curve_range)
    scalars = np.column_stack([rng.normal(size=n), rng.binomial(1, 0.5, size=n)])
    signal = _COVARIATE_COEF * scalars.sum(axis=1) + _integrate(curves, slopes)
    clean = Simulation(curves, scalars, signal, signal, _grid(n_points), slopes, coefficients, level, 0.0)
    return clean.with_noise(noise, snr=snr, standardize_noise=standardize_noise, random_state=rng)


def _grid(n_points: int) -> np.ndarray:
    return np.linspace(0.0, 1.0, n_points)


def _integrate(curves: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    return curves.reshape(len(curves), -1) @ slopes.ravel() / slopes.shape[1]


@cache
def _mean_signal(n_points: int, level: int) -> float:
    """The signal's absolute mean, from one large fixed sample."""
    rng = np.random.default_rng(_REFERENCE_SEED)
    slopes, _ = _sparse_slopes(n_points, level)
    batches = (_draw_curves(rng, 200, n_points, "curve") for _ in range(_REFERENCE_SIZE // 200))
    signal = np.concatenate([_integrate(batch, slopes) for batch in batches])
    return float(abs(signal.mean()))


def _sparse_slopes(n_points: int, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Threshold the four test functions' wavelet coefficients, and scale each to unit L2 norm."""
    t = _grid(n_points)
    sin, cos = np.sin(2 * np.pi * t), np.cos(2 * np.pi * t)
    functions = np.zeros((_N_CURVES, n_points))
    functions[0] = 0.03 * stats.beta.pdf(t, 20, 60) - 0.05 * stats.beta.pdf(t, 50, 20)
    functions[1] = 4 * np.sin(4 * np.pi * t) - np.sign(t - 0.3) - np.sign(0.72 - t)
    functions[2] = -3 * cos + 3 * np.exp(t**2) / (t**3 + 1)
    functions[3] = 0.1 * sin + 0.2 * cos + 0.3 * sin**2 + 0.4 * cos**3 + 0.5 * sin**3

    with warnings.catch_warnings():
        # The periodized transform is orthonormal at any depth, whatever PyWavelets says of boundaries.
        warnings.filterwarnings("ignore", "Level value", UserWarning)
        bands = pywt.wavedec(functions, "sym6", mode="periodization", level=level)
    coefficients = np.hstack(bands)
    coefficients[np.abs(coefficients) <= _SLOPE_THRESHOLD] = 0.0
    coefficients[:4] /= np.sqrt(np.mean(coefficients[:4] ** 2, axis=1, keepdims=True))
    band_ends = np.cumsum([band.shape[1] for band in bands])[:-1]
    slopes = pywt.waverec(np.split(coefficients, band_ends, axis=1), "sym6", mode="periodization")
    return slopes, coefficients


def _draw_curves(rng: np.random.Generator, n: int, n_points: int, curve_range: str) -> np.ndarray:
    """Add white noise of 5% of the smooth curves' range, then mix the first six curves."""
    curves = _draw_smooth_curves(rng, n, n_points)
    ranges = np.ptp(curves, axis=_RANGE_AXES[curve_range], keepdims=True)
    curves += 0.05 * ranges * rng.standard_normal(curves.shape)
    w1, w2, w3, w4, w5, w6 = curves[:, :6].transpose(1, 0, 2).copy()
    curves[:, 0] = np.sqrt(0.84) * w1 + 0.4 * w6
    curves[:, 1] = np.sqrt(0.98) * w2 + 0.1 * w1 + 0.1 * w5
    curves[:, 2] = np.sqrt(0.84) * w3 + 0.4 * w4
    curves[:, 4] = np.sqrt(0.99) * w5 + 0.1 * w2
    return curves


def _draw_smooth_curves(rng: np.random.Generator, n: int, n_points: int) -> np.ndarray:
    """The paper's z_1 to z_12, each sampled on its own interval."""

    def normal(mean: float, sd: float) -> np.ndarray:
        return rng.normal(mean, sd, size=(n, 1))

    def uniform(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, size=(n, 1))

    unit = _grid(n_points)
    z = np.empty((n, _N_CURVES, n_points))
    z[:, 0] = np.cos(2 * np.pi * (unit - normal(-4, 3))) + normal(7, 1.5)
    t = 2 * unit - 1
    z[:, 1] = normal(-3, 1.2) * t**3 + normal(2, 0.5) * t**2 + normal(-2, 1) * t
    z[:, 5] = normal(4, 2) * np.exp(-t / 3) + normal(-3, 0.5) * t + normal(1, 1)
    t = np.pi / 3 * unit
    z[:, 2] = np.sin(2 * (t - normal(-2, 1))) + normal(3, 1.5) * t
    z[:, 4] = uniform(3, 7) * np.sin(np.pi * t) + normal(0, 1)
    t = 3 * unit - 2
    z[:, 3] = uniform(2, 7) * np.cos(2 * t) + normal(2, 0.4) * t

    j = np.arange(1, 50)
    scores = rng.standard_normal((n, 6, j.size)) / (j + 1)
    z[:, 6:] = 5 * np.sqrt(2) * scores @ np.cos(np.pi * np.outer(j, unit))
    z[:, 6:] += 5 * rng.standard_normal((n, 6, 1))
    return z


def _draw_errors(rng: np.random.Generator, n: int, noise: str) -> np.ndarray:
    if noise == "t3":
        return rng.standard_t(3, size=n)
    if noise == "cauchy":
        return rng.standard_cauchy(size=n)
    errors = rng.standard_normal(n)
    if noise == "mixture":
        errors[rng.random(n) < 0.05] *= np.sqrt(10)
    return errors
