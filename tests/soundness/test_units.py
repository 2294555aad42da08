"""Units come from losses in bounds too, and from the rows that tie a column to others."""

import numpy as np
import pytest

import qsocp as qs
from problems.catalogue.surfaces import tensor_spline


def worst_group(level=0.0, scale=1.0, columns=1.0):
    """The worst of three groups' losses, its bounds, and the losses."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(240, 6))
    y = level + scale * (X[:, 0] + rng.standard_t(3, 240))
    a, b, worst = qs.Variable(), qs.Variable(6), qs.Variable()
    losses = [qs.check_loss(y[k::3] - a - (X[k::3] * columns) @ b, 0.3) for k in range(3)]
    bounds = [loss <= worst for loss in losses]
    return qs.Problem(worst, bounds), bounds, losses


@pytest.mark.parametrize(
    "units", [{"level": 1e6}, {"scale": 1e-7}, {"scale": 1e7}, {"columns": np.logspace(-6, 6, 6)}], ids=str
)
def test_a_loss_in_a_bound_takes_the_same_steps_in_any_units(units):
    plain, changed = worst_group()[0].solve("ipm"), worst_group(**units)[0].solve("ipm")
    assert changed.status == "optimal"
    assert changed.objective == pytest.approx(units.get("scale", 1) * plain.objective, rel=1e-6)
    assert abs(changed.iterations - plain.iterations) <= 1


def test_a_loss_in_a_bound_takes_about_the_steps_of_its_penalized_twin():
    problem, bounds, losses = worst_group(level=1e4)
    bounded = problem.solve("ipm")
    priced = sum(float(bounded.dual(bound)) * loss for bound, loss in zip(bounds, losses, strict=True))
    twin = qs.Problem(priced).solve("ipm")
    assert bounded.objective == pytest.approx(twin.objective, rel=1e-5)
    assert bounded.iterations <= 2 * twin.iterations


def test_a_column_that_the_loss_barely_touches_takes_its_unit_from_the_penalty():
    """The corners of a tensor spline. In the loss's units alone, ADMM ends with a gap of 0.36."""
    assert tensor_spline(True).build_qsocp().solve("admm", max_iter=20_000).status == "optimal"
