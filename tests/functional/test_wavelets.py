import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose

from qsocp.functional import WaveletBasis


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(("wavelet", "level"), [("sym6", None), ("sym6", 4), ("db2", 2), ("haar", 0)])
def test_design_is_the_dwt_over_n(wavelet, level):
    curves = np.random.default_rng(0).normal(size=(5, 3, 64))
    basis = WaveletBasis(64, wavelet=wavelet, level=level)
    blocks = pywt.wavedec(curves, wavelet, mode="periodization", level=6 if level is None else level)
    assert_allclose(basis.design(curves), np.concatenate(blocks, axis=-1).reshape(5, -1) / 64, atol=1e-14)
    assert np.bincount(basis.levels).tolist() == [block.shape[-1] for block in blocks]
    assert basis.groups(3).tolist() == [0] * 64 + [1] * 64 + [2] * 64


@pytest.mark.parametrize("n_points", [2, 3, 55, 93, 100, 256, 571])
def test_every_length_is_orthonormal_and_has_a_tree(n_points):
    basis = WaveletBasis(n_points)
    identity = np.eye(n_points)
    assert_allclose(basis.synthesis.T @ basis.synthesis, identity, atol=1e-10)
    assert_allclose(basis.inverse(basis.transform(identity)), identity, atol=1e-10)
    assert basis.parents[0] == -1
    assert (basis.levels[basis.parents[1:]] == basis.levels[1:] - 1).all()


@pytest.mark.parametrize("order", [1, -1])
def test_design_times_coefficients_is_the_integral_on_an_uneven_grid(order):
    rng = np.random.default_rng(1)
    grid = np.sort(rng.uniform(850, 1050, 93))[::order]
    curves, theta = rng.normal(size=(4, 2, 93)), rng.normal(size=186)
    basis = WaveletBasis(93, grid=grid)
    integral = order * np.trapezoid(curves * basis.slopes(theta), grid).sum(axis=1)
    assert_allclose(basis.design(curves) @ theta, integral, atol=1e-10)
    assert_allclose(basis.synthesis @ theta[:93], basis.slopes(theta)[0], atol=1e-12)


def test_a_smooth_curve_of_odd_length_is_compressed():
    curve = np.exp(-((np.linspace(0, 1, 571) - 0.4) ** 2) * 30)
    energy = np.sort(WaveletBasis(571).transform(curve) ** 2)
    assert energy[-20:].sum() > 0.9999 * energy.sum()


@pytest.mark.parametrize("wavelet", ["bior2.2", "dmey", "morl", "nonsense", None])
def test_other_wavelets_are_refused_with_a_list(wavelet):
    with pytest.raises(ValueError, match=r"not an orthonormal wavelet.*'haar'"):
        WaveletBasis(64, wavelet=wavelet)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="from 0 to 6"):
        WaveletBasis(100, level=7)
    with pytest.raises(ValueError, match=r"1\.0 at index 2 follows 1\.0"):
        WaveletBasis(4, grid=[0, 1, 1, 2])
    with pytest.raises(ValueError, match=r"nan at index \(1, 2\)"):
        WaveletBasis(3).design([[0, 1, 2], [0, 1, np.nan]])
    with pytest.raises(ValueError, match="8 entries"):
        WaveletBasis(8).design(np.ones((2, 9)))
