"""Losses and penalties under a bound, each as one cone that holds its design once."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.interpolate import BSpline

import qsocp as qs
from qsocp.model.cones import SlopeCones
from qsocp.model.term import Slopes
from qsocp.pipeline import diagnosis
from qsocp.solvers.ipm.newton import NewtonSystem
from tests.core.support import cvxpy_loss, cvxpy_optimum, sample
from tests.ipm.support import assert_ipm_reaches, calls_of

GROUPS = np.arange(12) % 3


def slope_cones(rng):
    upper, lower = rng.lognormal(size=(2, 12))
    lower[:4] = 0.0
    return SlopeCones(qs.Variable(12), qs.Variable(3), GROUPS, Slopes(upper, lower))


@pytest.mark.parametrize("seed", range(3))
def test_the_projection_on_slope_cones_is_that_of_cvxpy(seed):
    rng = np.random.default_rng(seed)
    cones = slope_cones(rng)
    v = np.r_[-30.0, 0.5, 30.0, rng.normal(size=12)]  # to the tip, to a face, and inside
    z = cp.Variable(15)
    costs = cp.maximum(cp.multiply(cones.upper, z[3:]), cp.multiply(-cones.lower, z[3:]))
    inside = [cp.sum(costs[group::3]) <= z[group] for group in range(3)]
    cp.Problem(cp.Minimize(cp.sum_squares(z - v)), inside).solve(solver="CLARABEL")
    assert cones.prox(v, 1.0) == pytest.approx(z.value, abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_jacobian_of_the_dual_projection_is_its_difference_quotient(seed):
    rng = np.random.default_rng(seed)
    cones = slope_cones(rng)
    v = np.r_[-30.0, 0.5, 30.0, rng.normal(size=12)]
    step = rng.normal(size=15)
    diagonal, vectors, coefficients = cones.dual_jacobian(v)
    quotient = (cones.project_dual(v + 1e-7 * step) - cones.project_dual(v)) / 1e-7
    assert diagonal * step + vectors @ (coefficients * (step @ vectors)) == pytest.approx(quotient, abs=1e-5)


@pytest.mark.parametrize("is_squared", [False, True])
def test_the_worst_of_several_losses_needs_no_unknown_for_each_row(monkeypatch, is_squared):
    data = sample(n=90, p=8)

    def model(library, loss):
        b, worst = library.Variable(8), library.Variable()
        return worst, [loss(data.y[k::3] - data.X[k::3] @ b) <= worst for k in range(3)]

    ours = qs.ridge if is_squared else lambda r: qs.check_loss(r, 0.8)
    theirs = cp.sum_squares if is_squared else lambda r: cvxpy_loss(r, 0.8)
    systems = calls_of(monkeypatch, NewtonSystem, "__init__")
    assert_ipm_reaches(qs.Problem(*model(qs, ours)), *model(cp, theirs))
    assert {program.size for _, program, _ in systems} == {8 + 1 + 3}


def test_a_tight_budget_on_roughness_takes_few_steps():
    rng = np.random.default_rng(0)
    t = np.linspace(0, 1, 1500)
    y = np.sin(4 * t) + rng.normal(size=t.size)
    g, h = qs.Variable(t.size), cp.Variable(t.size)
    problem = qs.Problem(qs.check_loss(y - g), [qs.ridge(qs.diff(g)) <= 0.005])
    assert_ipm_reaches(problem, cvxpy_loss(y - h, 0.5), [cp.sum_squares(cp.diff(h)) <= 0.005], max_iter=25)


def test_a_budget_sets_the_units_of_coefficients_that_the_data_barely_touch():
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(0, 0.6, 300), 0.6 + 1e-4]
    knots = np.r_[0, 0, 0, np.linspace(0, 1, 11), 1, 1, 1]
    basis = sp.csr_array(BSpline.design_matrix(x, knots, 3))
    y = (x - 0.3) ** 2 + 0.02 * rng.normal(size=x.size)
    c, d = qs.Variable(13), cp.Variable(13)
    problem = qs.Problem(qs.check_loss(y - basis @ c), [qs.l1(qs.diff(c)) <= 0.2, qs.diff(c, 2) >= 0])
    rules = [cp.norm1(cp.diff(d)) <= 0.2, cp.diff(d, 2) >= 0]
    assert_ipm_reaches(problem, cvxpy_loss(y - basis @ d, 0.5), rules, max_iter=25)


@pytest.mark.parametrize("share", [0.98, 1.02])
def test_the_last_duals_prove_that_two_budgets_cannot_both_hold(monkeypatch, share):
    y = np.sin(np.arange(400) / 10) + np.random.default_rng(0).normal(size=400)
    g, h = qs.Variable(400), cp.Variable(400)
    least = cvxpy_optimum(cvxpy_loss(y - h, 0.5), [cp.norm1(cp.diff(h, 2)) <= 1])
    problem = qs.Problem(
        qs.ridge(qs.diff(g)), [qs.check_loss(y - g) <= share * least, qs.l1(qs.diff(g, 2)) <= 1]
    )
    monkeypatch.delattr(diagnosis, "nearest_to_feasible")
    if share > 1:
        assert problem.solve("ipm").status == "optimal"
    else:
        with pytest.raises(qs.InfeasibleError):
            problem.solve("ipm")
