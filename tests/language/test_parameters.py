"""Parameters as designs, factors and levels; variables with a sign; and products of stacks."""

import numpy as np
import pytest

import qsocp as qs
from tests.language.support import assert_same

pytestmark = pytest.mark.filterwarnings("ignore:.*SCIPY backend", "ignore:.*DPP")


def data(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(30, 3))
    values = {"X": X, "y": X.sum(axis=1) + rng.normal(size=30), "prices": rng.normal(size=3)}
    return values | {"tau": rng.uniform(0.2, 0.8), "w": rng.uniform(0, 2, 30), "gamma": rng.normal()}


def many_variables(b, X, y, **_):
    slopes = [qs.Variable() for _ in range(25)]
    return sum(qs.l1(y[i] - X[i] @ b - s) + qs.ridge(s) for i, s in enumerate(slopes)), []


MODELS = {
    "a design": lambda b, X, y, tau, **_: (qs.check_loss(y - X @ b, tau) + qs.l1(b), []),
    "linear terms": lambda b, prices, gamma, **_: (qs.ridge(b) + prices @ b - gamma * b.sum(), []),
    "constraints": lambda b, X, y, prices, w, **_: (
        qs.ridge(b / (1 + w[:3]) - 1),
        [(X @ (prices * b))[:4] <= 0.1],
    ),
    "weights": lambda b, X, y, tau, w, **_: (
        qs.huber_loss(y - X @ b, tau, tau, weights=w) + qs.l1(b, weights=w[:3]) + qs.ridge(b, weights=w[3:6]),
        [],
    ),
    "levels": lambda b, X, y, tau, **_: (
        qs.composite_check_loss(y - X @ b, [tau, 1 - tau], qs.Variable(2)),
        [],
    ),
    "a tail": lambda b, X, y, tau, w, **_: (
        qs.cvar(qs.check_loss(y - X @ b, tau).parts[5:], tau, weights=w[5:]),
        [],
    ),
    "weighted parts": lambda b, X, y, w, tau, **_: (
        w @ qs.l1(y - X @ b).parts + (tau * qs.pos(b).parts).sum(),
        [],
    ),
    "a bound": lambda b, X, y, tau, **_: (qs.l1(b), [qs.expectile_loss(y - X @ b, tau) <= 25]),
    "a loop": many_variables,
}


@pytest.mark.parametrize("name", MODELS)
def test_a_solve_after_a_change_is_that_of_a_fresh_problem_and_so_is_the_export(name):
    parameters = {key: qs.Parameter(value, name=key) for key, value in data(0).items()}
    problem = qs.Problem(*MODELS[name](qs.Variable(3), **parameters))
    first, twin = problem.solve(), problem.to_cvxpy()
    for key, value in data(1).items():
        parameters[key].value = value
        if key in twin.param_dict:
            twin.param_dict[key].value = value
    optimum = pytest.approx(qs.Problem(*MODELS[name](qs.Variable(3), **data(1))).solve().objective, rel=2e-6)
    second = problem.solve(warm_start=first)
    assert (second.status, second.objective) == ("optimal", optimum)
    assert first[problem.objective] == pytest.approx(first.objective, rel=1e-12) != optimum.expected
    for key, value in data(0).items():  # the export has Parameters of its own
        parameters[key].value = value
    assert twin.solve("CLARABEL", ignore_dpp=True) == optimum


def test_a_path_over_the_quantile_gives_the_sample_quantiles():
    y, a, tau = np.arange(7.0), qs.Variable(), qs.Parameter(0.5, name="level")
    problem = qs.Problem(qs.check_loss(y - a, tau))
    np.testing.assert_allclose(qs.path(problem, tau, [0.1, 0.5, 0.8])[a], [0, 3, 5], atol=1e-9)
    assert "rho_level" in str(problem)
    tau.value = 1.0
    with pytest.raises(qs.ModelError, match="strictly between"):
        problem.solve()


def test_lambda_max_follows_the_design():
    X, y, b, lam = qs.Parameter(data(0)["X"]), data(0)["y"], qs.Variable(3), qs.Parameter(1.0)
    problem = qs.Problem(qs.check_loss(y - X @ b) + lam * qs.l1(b))
    before = qs.lambda_max(problem, lam)
    X.value = 3 * X.value
    assert qs.lambda_max(problem, lam) == pytest.approx(3 * before)


@pytest.mark.parametrize("count", [1, 30])
def test_a_variable_with_a_sign_keeps_it(count):
    targets = np.linspace(-1, 1, 2 * count).reshape(count, 2)
    variables = [qs.Variable(2, nonneg=True) for _ in targets]
    problem = qs.Problem(sum(qs.ridge(v - target) for v, target in zip(variables, targets, strict=True)))
    fit = problem.solve(tol=1e-9)[qs.concatenate(variables)]
    np.testing.assert_allclose(fit, targets.ravel().clip(0), atol=1e-5)
    assert fit.min() == 0 and problem.constraints == []
    assert problem.to_cvxpy().solve("CLARABEL") == pytest.approx((targets.clip(max=0) ** 2).sum(), rel=1e-6)


@pytest.mark.parametrize("constant", [np.asarray, qs.Parameter])
@pytest.mark.parametrize(
    "shapes",
    [
        ((5, 2, 3), (5, 3, 4)),
        ((2, 3), (5, 3, 4)),
        ((5, 2, 3), (3, 4)),
        ((3,), (5, 3, 4)),
        ((5, 2, 3), (3,)),
        ((6, 1, 2, 3), (5, 3, 1)),
        ((4, 1), (1,)),
        ((3,), (3, 4)),
    ],
    ids=str,
)
def test_products_of_stacks_are_numpys(shapes, constant):
    rng = np.random.default_rng(0)
    left, right = (rng.normal(size=shape) for shape in shapes)
    first, second = (qs.Variable(shape) for shape in shapes)
    assert_same(constant(left) @ (second + 1), left @ (right + 1), {second: right})
    assert_same((first + 1) @ constant(right), (left + 1) @ right, {first: left})


def test_stacks_that_do_not_broadcast_are_refused():
    with pytest.raises(qs.ModelError, match=r"\(5, 2, 3\).*\(4, 3, 2\)"):
        np.ones((5, 2, 3)) @ qs.Variable((4, 3, 2))
