"""quad_form on data far from zero, where the terms of z'Qz are 1e20 times their sum."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import qsocp as qs
from qsocp.model import semidefinite

SMOOTHNESS = 129_600


def differences(size, order=2):
    return np.diff(np.eye(size), order, axis=0)


def series(size):
    return 3 * np.sin(np.linspace(0, 6, size)) + np.random.default_rng(0).normal(size=size)


def exact_form(z, Q):
    rows, columns = Q.nonzero()
    return float(
        sum(Fraction(z[i]) * Fraction(Q[i, j]) * Fraction(z[j]) for i, j in zip(rows, columns, strict=True))
    )


@pytest.mark.parametrize("stored", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("level", [0, 1e5, 1e9])
def test_the_value_is_that_of_rational_arithmetic(level, stored):
    D, rng = differences(30), np.random.default_rng(1)
    z, units = level * np.linspace(1, 2, 30) + series(30), 2.0 ** rng.integers(-40, 40, 30)
    mixed = rng.integers(-(2**20), 2**20, (28, 28)) @ D
    cases = [(z, D.T @ D), (z, mixed.T @ mixed), (z / units, units[:, None] * (D.T @ D) * units)]
    for point, Q in [*cases, (z, np.pi * D.T @ D + 1e-14 * np.eye(30))]:
        atom = qs.quad_form(qs.Variable(30), stored(Q))
        assert atom.value(point) == pytest.approx(exact_form(point, Q), rel=1e-10, abs=0)


@pytest.mark.parametrize(("size", "stored"), [(150, np.asarray), (600, sp.csr_array)])
def test_the_factor_ignores_a_level_and_a_slope_to_rounding(size, stored):
    D = differences(size)
    root = qs.quad_form(qs.Variable(size), stored(D.T @ D)).square_root()
    lines = np.c_[np.ones(size), np.linspace(-1, 1, size)]
    assert np.abs(root @ lines).max() < 1e-13


@pytest.mark.parametrize(("size", "stored"), [(150, np.asarray), (600, sp.csr_array)])
@pytest.mark.parametrize("level", [1e5, 1e7])
def test_a_hodrick_prescott_trend_does_not_depend_on_the_level(level, size, stored):
    D, y, g, x = differences(size), level + series(size), qs.Variable(size), cp.Variable(size)
    roughness = SMOOTHNESS * cp.sum_squares(cp.diff(x, 2))
    best = cp.Problem(cp.Minimize(cp.norm1(y - level - x) / 2 + roughness)).solve("CLARABEL")
    solution = qs.Problem(qs.check_loss(y - g) + SMOOTHNESS * qs.quad_form(g, stored(D.T @ D))).solve()
    cost = np.abs(y - solution[g]).sum() / 2 + SMOOTHNESS * np.sum(np.diff(solution[g], 2) ** 2)
    assert solution.objective == pytest.approx(cost, rel=1e-12)
    assert (solution.objective, solution.lower_bound) == pytest.approx((best, best), rel=2e-6)


@pytest.mark.parametrize("fault", [0.98])
def test_a_fault_in_the_factor_is_not_certified(fault, monkeypatch):
    factor, D, g = semidefinite._factor, differences(40), qs.Variable(40)
    monkeypatch.setattr(semidefinite, "_factor", lambda matrix, units: factor(fault * matrix, units))
    problem = qs.Problem(qs.check_loss(1e5 + series(40) - g) + 100 * qs.quad_form(g, D.T @ D))
    with pytest.warns(qs.ConvergenceWarning):
        assert problem.solve("ipm").status != "optimal"
