"""Units come from losses in bounds too, and from the rows that tie a column to others."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

import qsocp as qs
from problems.catalogue.surfaces import tensor_spline


def worst_group(level=0.0, scale=1.0, coefficients=1.0):
    """A P-spline surface with thin corners, for the worst of three groups; and its penalty and bounds."""
    rng = np.random.default_rng(0)
    points, knots = rng.beta(3, 3, (2, 200)), np.linspace(-0.6, 1.6, 12)
    first, second = (BSpline.design_matrix(axis, knots, 3).toarray() for axis in points)
    X = (first[:, :, None] * second[:, None, :]).reshape(200, -1)
    y = level + scale * (np.sin(4 * points[0]) * points[1] + 0.2 * rng.standard_t(3, 200))
    B, worst = coefficients * qs.Variable((8, 8)), qs.Variable()
    roughness = (qs.ridge(B[1:] - B[:-1]) + qs.ridge(B[:, 1:] - B[:, :-1])) / scale
    bounds = [qs.check_loss(y[k::3] - X[k::3] @ B.ravel(), 0.3) <= worst for k in range(3)]
    return qs.Problem(worst + roughness, bounds), roughness, bounds


CHANGES = {
    "high": {"level": 1e4},
    "low": {"level": -1e4},
    "small": {"scale": 1e-6},
    "large": {"scale": 1e6},
    "columns": {"coefficients": np.logspace(-6, 6, 64).reshape(8, 8)},
}


@pytest.mark.parametrize("units", CHANGES.values(), ids=CHANGES)
def test_a_loss_in_a_bound_takes_about_the_same_steps_in_any_units(units):
    plain, changed = worst_group()[0].solve("ipm"), worst_group(**units)[0].solve("ipm")
    assert changed.status == "optimal"
    assert changed.objective == pytest.approx(units.get("scale", 1) * plain.objective, rel=2e-6)
    assert abs(changed.iterations - plain.iterations) <= 2


def test_a_loss_in_a_bound_takes_about_the_steps_of_its_penalized_twin():
    problem, roughness, bounds = worst_group()
    bounded = problem.solve("ipm")
    twin = qs.Problem(sum((float(bounded.dual(b)) * b.objective for b in bounds), roughness)).solve("ipm")
    assert bounded.objective == pytest.approx(twin.objective, rel=1e-5)
    assert bounded.iterations <= 1.5 * twin.iterations


def test_a_column_that_the_loss_barely_touches_takes_its_unit_from_the_penalty():
    """The corners of a tensor spline. In the loss's units alone, ADMM ends with a gap of 0.36."""
    assert tensor_spline(True).build_qsocp().solve("admm", max_iter=20_000).status == "optimal"


def test_a_tall_loss_in_a_bound_is_certified_with_dependent_columns():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(5000, 3))
    y, dummies = X[:, 0] + rng.normal(size=5000), np.eye(3)[rng.integers(0, 3, 5000)]
    a, b = qs.Variable(), qs.Variable(6)
    loss = qs.check_loss(y - a - np.c_[X, dummies] @ b, 0.3)
    assert qs.Problem(qs.l1(b[:3]), [loss <= 1850]).solve("ipm").status == "optimal"
