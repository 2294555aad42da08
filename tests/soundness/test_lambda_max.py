"""`lambda_max` and the default path of each atom, against cvxpy written by hand."""

import cvxpy as cp
import numpy as np
import pytest

import qsocp as qs
from tests.core.support import cvxpy_loss, cvxpy_optimum
from tests.soundness.support import regression
from tests.soundness.test_bounds import SIDES

X, Y = regression(p=6)
LOSSES = {
    "check": (lambda r, unit: qs.check_loss(r, 0.31), lambda r: cvxpy_loss(r, 0.31), 1),
    "expectile": (
        lambda r, unit: qs.expectile_loss(r, 0.3),
        lambda r: cp.sum_squares(cp.maximum(0.3**0.5 * r, -(0.7**0.5) * r, 0)),
        2,
    ),
    "smoothed": (
        lambda r, unit: qs.smoothed_check_loss(r, 0.3, unit),
        lambda r: cp.sum((cp.huber(r, 1) + 1) / 4 - 0.2 * r),
        1,
    ),
    "l2": (lambda r, unit: qs.l2(r), cp.norm2, 1),
}


def model(loss, penalty, lam, unit=1.0):
    t = qs.Variable(6, name="t")
    return qs.Problem(LOSSES[loss][0](unit * Y - qs.Variable() - X @ t, unit) + lam * SIDES[penalty][0](t))


def twin(loss, penalty, lam):
    """The optimum, and the penalty there."""
    t = cp.Variable(6)
    size = SIDES[penalty][1](t)
    return cvxpy_optimum(LOSSES[loss][1](Y - cp.Variable() - X @ t) + lam * size), size.value


@pytest.mark.parametrize("penalty", ["l1", "l2", "linf", "pos", "sorted_l1"])
@pytest.mark.parametrize("loss", LOSSES)
def test_the_penalty_vanishes_at_lambda_max_and_not_below(loss, penalty):
    lam = qs.Parameter(1.0)
    largest = qs.lambda_max(problem := model(loss, penalty, lam), lam)
    assert twin(loss, penalty, 1.002 * largest)[1] < 1e-5 < twin(loss, penalty, 0.998 * largest)[1]
    path = qs.path(problem, lam, n_values=3)
    assert path.values[0] == largest
    assert SIDES[penalty][1](path["t"][0]).value == 0
    np.testing.assert_allclose(path.objectives, [twin(loss, penalty, v)[0] for v in path.values], rtol=1.1e-6)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize(
    ("loss", "penalty"), list(zip(LOSSES, ["pos", "linf", "sorted_l1", "l2"], strict=True))
)
def test_lambda_max_moves_with_the_units(loss, penalty, unit):
    lam = qs.Parameter(1.0)
    plain, scaled = (qs.lambda_max(model(loss, penalty, lam, own), lam) for own in (1.0, unit))
    assert scaled == pytest.approx(plain * unit ** (LOSSES[loss][2] - 1), rel=1e-3)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_quadratic_form_has_no_lambda_max_but_a_path_from_nearly_null(loss):
    lam = qs.Parameter(1.0)
    with pytest.raises(qs.ModelError, match="multiplies no norm"):
        qs.lambda_max(problem := model(loss, "quad_form", lam), lam)
    path = qs.path(problem, lam, n_values=3)
    optimum, size = twin(loss, "quad_form", path.values[0])
    assert path.objectives[0] == pytest.approx(optimum, rel=1.1e-6)
    assert 1e-4 < path.values[0] * size / optimum < 1e-2
