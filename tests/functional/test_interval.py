"""Wavelets on the interval, and their products for images."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_lsq_spline

import qsocp as qs
from qsocp.functional.bases import Wavelets

GRIDS = {
    "none": lambda size: None,
    "random": lambda size: np.sort(np.random.default_rng(size).random(size)),
    "falling": lambda size: np.geomspace(2500, 4, size),
}


def interval(size, grid=None):
    return qs.WaveletBasis(size, wavelet="interval", grid=grid)


@pytest.mark.parametrize("kind", GRIDS)
@pytest.mark.parametrize("size", [2, 3, 4, 5, 7, 8, 55, 64, 65, 93, 129, 571])
def test_they_are_an_orthonormal_basis_in_which_polynomials_are_sparse(size, kind):
    basis = interval(size, GRIDS[kind](size))
    functions, t = basis.inverse(np.eye(size)), (basis.grid - basis.grid.mean()) / basis.length
    assert_allclose(functions * basis.weights @ functions.T / basis.weights.mean(), np.eye(size), atol=1e-12)
    for degree in range(4):
        assert_allclose(basis.transform((1 + t) ** degree)[degree + 1 :], 0, atol=1e-11)
    curves, theta = np.split(np.random.default_rng(0).normal(size=(4, size)), [3])
    assert_allclose(basis.inverse(basis.transform(curves)), curves, atol=1e-9)
    assert_allclose(
        basis.design(curves) @ theta[0], curves * basis.slopes(theta[0]) @ basis.weights, atol=1e-12
    )
    assert (basis.levels[basis.parents[basis.levels > 0]] == basis.levels[basis.levels > 0] - 1).all()


def test_the_first_levels_give_the_least_squares_spline():
    grid = GRIDS["random"](257)
    basis, values = interval(257, grid), np.random.default_rng(1).normal(size=257)
    spline = make_lsq_spline(grid, values, np.pad(grid[::16], 3, "edge"), w=np.sqrt(basis.weights))
    assert_allclose(basis.inverse(basis.transform(values) * (basis.levels <= 4)), spline(grid), atol=1e-10)


def test_a_smooth_function_is_approximated_as_well_at_the_ends_as_inside():
    basis = interval(300)
    values = np.sin(9 * basis.grid) + 5 * basis.grid
    errors = np.abs(basis.inverse(basis.transform(values) * (basis.levels <= 4)) - values)
    assert errors[[0, -1]].max() < 2 * errors[30:-30].max() < 1e-3


def test_a_jump_takes_few_of_them():
    basis = interval(1000)
    coefficients = basis.transform(basis.grid > 0.37)
    assert np.sum(np.abs(coefficients) > 0.05) < 60


def test_the_basis_does_not_turn_on_rounding_in_the_grid():
    grid, values = np.linspace(850, 1050, 401), np.random.default_rng(0).normal(size=401)
    assert_allclose(
        interval(401, grid).transform(values), interval(401, grid / 3).transform(values), atol=1e-8
    )


def test_a_long_curve_needs_no_square_array():
    curves = np.random.default_rng(0).normal(size=(12, 20_000)).cumsum(axis=1)
    tracemalloc.start()
    fit = qs.FunctionalQuantileRegressor(penalty="learned", lambda2=1).fit(curves, curves.mean(axis=1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 20_000**2 / 30
    assert_allclose(fit.slopes_[0], 1, atol=0.01)


def test_a_level_is_refused():
    with pytest.raises(ValueError, match="leave out level=2"):
        qs.WaveletBasis(64, wavelet="interval", level=2)


@pytest.mark.parametrize("wavelet", ["interval", "db2"])
@pytest.mark.parametrize("shape", [(9, 14), (5, 8, 6)])
def test_an_images_basis_is_the_kronecker_product_of_its_axes(shape, wavelet):
    basis = Wavelets(wavelet, None).on(shape, tuple(GRIDS["random"](size) for size in shape))
    matrix, rng = np.ones((1, 1)), np.random.default_rng(0)
    for axis in basis.axes:
        matrix = np.kron(matrix, axis.synthesis)
    images, theta = rng.normal(size=(3, *shape)), rng.normal(size=(2, len(matrix)))
    assert_allclose(basis.slopes(theta).reshape(2, -1), theta @ matrix.T, atol=1e-9)
    assert_allclose(basis.design(images), (images * basis.weights).reshape(3, -1) @ matrix, atol=1e-12)
