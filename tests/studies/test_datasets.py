import numpy as np
import pytest
import pywt
from scipy import stats

import qsocp as qs
from qsocp.datasets import NOISES, make_simulation


def errors(sample):
    return (sample.y - sample.signal) / sample.sigma


def test_slopes_have_unit_norm_and_are_sparse_in_the_package_basis():
    for level in (None, 5):
        sample = make_simulation(5, level=level, random_state=0)
        assert np.mean(sample.slopes**2, axis=1) == pytest.approx([1] * 4 + [0] * 8)
        basis = qs.WaveletBasis(256, level=level)
        np.testing.assert_allclose(basis.transform(sample.slopes), sample.coefficients, atol=1e-9)
        assert 0.02 < np.mean(sample.coefficients != 0) < 0.04


def test_second_slope_is_donoho_and_johnstones_heavisine():
    slope = make_simulation(2, random_state=0).slopes[1]
    assert np.corrcoef(slope, pywt.data.demo_signal("HeaviSine", 256))[0, 1] > 0.998


def test_signal_is_the_integral_and_sigma_its_mean_over_the_snr():
    sample = make_simulation(3000, snr=2, n_points=64, random_state=1)
    integrals = (sample.curves * sample.slopes).mean(axis=2).sum(axis=1)
    np.testing.assert_allclose(sample.signal, integrals + sample.scalars.sum(axis=1) * 0.32 / 256)
    assert sample.sigma == pytest.approx(abs(sample.signal.mean()) / 2, rel=0.04)
    assert make_simulation(7, snr=2, n_points=64, noise="cauchy", random_state=9).sigma == sample.sigma


def test_curves_have_the_moments_that_the_paper_defines():
    curves = make_simulation(4000, n_points=16, random_state=2).curves
    t, sixth = np.linspace(0, 1, 16), np.linspace(-1, 1, 16)
    z1, z6 = 7, 4 * np.exp(-sixth / 3) - 3 * sixth + 1
    z2 = -3 * sixth**3 + 2 * sixth**2 - 2 * sixth
    z3 = np.sin(2 * (np.pi / 3 * t + 2)) * np.exp(-2) + np.pi * t
    z4 = 4.5 * np.cos(2 * (3 * t - 2)) + 2 * (3 * t - 2)
    z5 = 5 * np.sin(np.pi**2 / 3 * t)
    means = [
        0.84**0.5 * z1 + 0.4 * z6,
        0.98**0.5 * z2 + 0.1 * z1 + 0.1 * z5,
        0.84**0.5 * z3 + 0.4 * z4,
        z4,
        0.99**0.5 * z5 + 0.1 * z2,
        z6,
    ]
    np.testing.assert_allclose(curves[:, :6].mean(axis=0), means, atol=0.15)
    variance_at_zero = 25 + 50 * np.sum(1 / np.arange(2, 51) ** 2)
    assert curves[:, 6:, 0].var() == pytest.approx(variance_at_zero, rel=0.04)


@pytest.mark.parametrize(
    ("noise", "cdf"),
    [
        ("normal", stats.norm.cdf),
        ("mixture", lambda x: 0.95 * stats.norm.cdf(x) + 0.05 * stats.norm.cdf(x / 10**0.5)),
        ("t3", stats.t(3).cdf),
        ("cauchy", stats.cauchy.cdf),
    ],
)
def test_noises_follow_their_laws(noise, cdf):
    drawn = errors(make_simulation(20000, noise=noise, standardize_noise=False, n_points=16, random_state=3))
    assert stats.kstest(drawn, cdf).pvalue > 0.001
    assert np.mean(drawn < -3) == pytest.approx(cdf(-3), rel=0.2, abs=0.001)


@pytest.mark.parametrize("noise", NOISES)
def test_standardized_noise_has_sigma_as_its_standard_deviation(noise):
    first = make_simulation(50, n_points=16, random_state=4)
    second = first.with_noise(noise, snr=10, random_state=5)
    assert errors(second).std(ddof=1) == pytest.approx(1)
    assert second.sigma == pytest.approx(first.sigma / 2)
    assert second.curves is first.curves


def test_curve_range_sets_the_white_noise():
    def noise_sd(curve_range):
        fourth = make_simulation(300, curve_range=curve_range, random_state=6).curves[:, 3]
        return np.diff(fourth, n=2) / 6**0.5

    by_curve, by_point, by_sample = map(noise_sd, ("curve", "point", "sample"))
    assert by_sample.std() > 1.2 * by_curve.std()
    assert np.ptp(by_curve.std(axis=1)) > 1.5 * np.ptp(by_sample.std(axis=1))
    assert np.ptp(by_point.std(axis=0)) > np.ptp(by_curve.std(axis=0))


def test_a_seed_repeats_the_sample():
    first, again, other = (make_simulation(5, n_points=16, random_state=seed).y for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).all()


@pytest.mark.parametrize(
    "option", [{"n": 1}, {"noise": 3}, {"snr": 0}, {"n_points": 100}, {"level": 9}, {"curve_range": "all"}]
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} must"):
        make_simulation(**option)
