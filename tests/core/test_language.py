"""Expressions and atoms mean what numpy says they mean, and bad models are refused where written."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import qsocp as qs
from tests.core.support import general_solvers, rho, solve

RNG = np.random.default_rng(0)
A, POINT, B = RNG.normal(size=(3, 5)), RNG.normal(size=5), RNG.normal(size=5)
MASK = np.array([True, False, True, True, False])
GROUPS = ["a", "b", "a", "c", "b"]


def pinned(x, objective=None):
    return solve(qs.Problem(qs.ridge(x) if objective is None else objective, [x == POINT]), "clarabel")


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: A @ x,
        lambda x: x @ A.T,
        lambda x: B @ x,
        lambda x: sp.csr_array(A) @ x,
        lambda x: sp.csc_matrix(A) @ (x - B),
        lambda x: sp.coo_array(A) @ x[::-1],
        lambda x: A.T @ (A @ (x + 1)),
        lambda x: B - x,
        lambda x: pd.Series(B, name="y") - x,
        lambda x: list(B) + x / 4,
        lambda x: B * x - x * 2,
        lambda x: np.float64(3) * -x / B,
        lambda x: x[1:] - x[:-1],
        lambda x: (x + B)[MASK],
        lambda x: x[[4, 0, 0, -1]],
        lambda x: x[2] + B,
        lambda x: x - x[0] - x.sum(),
        lambda x: (A @ x + 2).sum(),
        lambda x: sum(entry for entry in x),
    ],
)
def test_an_expression_has_the_value_that_numpy_gives(formula):
    x = qs.Variable(5)
    solution = pinned(x)
    assert formula(x).shape == np.shape(formula(POINT))
    np.testing.assert_allclose(solution[formula(x)], formula(POINT), atol=1e-8)


def test_concatenate_joins_expressions_and_constants():
    x = qs.Variable(5)
    joined = qs.concatenate([x[3], 7.0, A @ x, B])
    np.testing.assert_allclose(pinned(x)[joined], np.r_[POINT[3], 7, A @ POINT, B], atol=1e-8)


@pytest.mark.parametrize(
    ("atom", "expected"),
    [
        (lambda x: qs.check_loss(B - x, 0.2), rho(B - POINT, 0.2).sum()),
        (lambda x: qs.check_loss(B - x, 0.2, weights=B**2), B**2 @ rho(B - POINT, 0.2)),
        (
            lambda x: qs.composite_check_loss(B - x, [0.7, 0.1], x[:2], quantile_weights=[2, 3]),
            2 * rho(B - POINT - POINT[0], 0.7).sum() + 3 * rho(B - POINT - POINT[1], 0.1).sum(),
        ),
        (lambda x: qs.l1(A @ x - 1, weights=[1, 0, 3]), np.abs(A @ POINT - 1) @ [1, 0, 3]),
        (lambda x: qs.ridge(x, weights=B**2), B**2 @ POINT**2),
        (
            lambda x: qs.group_l2(x, GROUPS, weights={"b": 2.0}),
            np.hypot(POINT[0], POINT[2]) + 2 * np.hypot(POINT[1], POINT[4]) + abs(POINT[3]),
        ),
        (lambda x: (qs.l1(x) + 3 * qs.ridge(x)) / 2, (np.abs(POINT).sum() + 3 * POINT @ POINT) / 2),
        (lambda x: 4 + qs.l1(x) - B @ x, 4 + np.abs(POINT).sum() - B @ POINT),
    ],
)
def test_an_objective_has_the_value_of_its_formula(atom, expected):
    x = qs.Variable(5)
    assert pinned(x, atom(x)).objective == pytest.approx(expected, rel=1e-7)


@general_solvers
def test_an_atom_that_is_added_twice_counts_twice(solver):
    x = qs.Variable(5)
    penalty = qs.l1(x)
    solution = solve(qs.Problem(qs.ridge(x - B) + 0.25 * penalty + 0.25 * penalty), solver)
    np.testing.assert_allclose(solution[x], np.sign(B) * np.maximum(np.abs(B) - 0.25, 0), atol=3e-3)


@general_solvers
def test_a_linear_cost_over_a_ball_has_its_closed_form(solver):
    x = qs.Variable(5)
    solution = solve(qs.Problem(B @ x, [qs.soc(x, 2.0)]), solver)
    assert solution.objective == pytest.approx(-2 * np.linalg.norm(B), rel=1e-5)


@general_solvers
def test_cones_by_group_take_their_bounds_in_order_of_first_appearance(solver):
    x = qs.Variable(4)
    solution = solve(qs.Problem(-x.sum(), [qs.soc(x, [1.0, 3.0], groups=list("zaza"))]), solver)
    np.testing.assert_allclose(solution[x], np.array([1, 3, 1, 3]) / np.sqrt(2), atol=5e-3)


REFUSALS = {
    "product": (lambda x: x * x, "not convex"),
    "inner product": (lambda x: x @ x, "not convex"),
    "reciprocal": (lambda x: 1 / x, "not convex"),
    "abs": (abs, "l1"),
    "square": (lambda x: x**2, "ridge"),
    "matrix times": (lambda x: A.T * x, "@"),
    "negated atom": (lambda x: -qs.l1(x), "not convex"),
    "difference of atoms": (lambda x: qs.ridge(x) - qs.l1(x), "not convex"),
    "constant less atom": (lambda x: 1 - qs.l1(x), "not convex"),
    "product of atoms": (lambda x: qs.l1(x) * qs.l1(x), "not convex"),
    "a nested value of either sign": (lambda x: qs.l1(qs.ridge(x) - 1), "need not be convex"),
    "atom bounded below": (lambda x: qs.l1(x) >= 1, "not a convex"),
    "atom bounded by an atom": (lambda x: qs.l1(x) <= qs.ridge(x), "not a convex.*affine"),
    "atom bounded by a vector": (lambda x: qs.l1(x) <= B, r"scalar.*\(5,\)"),
    "atom bounded strictly": (lambda x: qs.l1(x) < 1, "<="),
    "atom fixed": (lambda x: qs.l1(x) == 1, "not a convex.*<="),
    "a concave value in an atom": (lambda x: qs.l1(1 - qs.l2(x)), "not convex"),
    "the atom for a power": (lambda x: qs.l1(x) ** 2, r"write ridge\(\|\|x\d+\|\|_1\)"),
    "strict": (lambda x: x < 1, "<="),
    "unequal": (lambda x: x != 1, "not a convex"),
    "chained": (lambda x: 0 <= x <= 1, "two constraints"),
    "constraint as objective": (lambda x: qs.Problem(qs.l1(x) + (x >= 0)), "constraints="),
    "truth as constraint": (lambda x: qs.Problem(qs.l1(x), [x >= 0, True]), r"constraints\[1\]"),
    "vector objective": (qs.Problem, "scalar"),
    "no variables": (lambda x: qs.Problem(qs.l1(B)), "no variables"),
    "a parameter's product, squared": (lambda x: qs.Parameter(1.0) * x * x, "not affine"),
    "vector multiplier": (lambda x: B**2 * qs.l1(x), "weights="),
    "negative lambda": (lambda x: -0.3 * qs.l1(x), "-0.3.*negative"),
    "NaN lambda": (lambda x: np.nan * qs.l1(x), "nan"),
    "lengths": (lambda x: np.ones(4) - x, "4 entries.*5"),
    "matrix shape": (lambda x: A.T @ x, r"\(5, 3\).*5 entries"),
    "zero divisor": (lambda x: x / np.arange(5), r"divisor\[0\]"),
    "tau 0": (lambda x: qs.check_loss(x, 0), "quantile is 0"),
    "tau 1": (lambda x: qs.check_loss(x, 1), "quantile is 1"),
    "tau 50": (lambda x: qs.check_loss(x, 50), "quantile is 50"),
    "several taus": (lambda x: qs.check_loss(x, [0.1, 0.5]), "composite_check_loss"),
    "bad tau among many": (lambda x: qs.composite_check_loss(x, [0.5, 2], x[:2]), r"quantiles\[1\] is 2"),
    "intercepts": (lambda x: qs.composite_check_loss(x, [0.1, 0.5], x[:3]), "2 quantiles.*3 entries"),
    "negative weight": (lambda x: qs.l1(x, weights=[1, 1, -2, 1, 1]), r"weights\[2\] is -2"),
    "NaN weight": (lambda x: qs.ridge(x, weights=[1, np.nan, 1, 1, 1]), r"weights\[1\] is nan"),
    "inf sample weight": (lambda x: qs.check_loss(x, weights=[1, 1, 1, np.inf, 1]), r"weights\[3\] is inf"),
    "zero sample weights": (lambda x: qs.check_loss(x, weights=np.zeros(5)), "all zero"),
    "weights' length": (lambda x: qs.l1(x, weights=[1, 2]), "weights has 2 entries, but 5"),
    "labels' length": (lambda x: qs.group_l2(x, [0, 1]), "groups has 2 labels.*5"),
    "missing label": (lambda x: qs.group_l2(x, [0, 1, np.nan, 1, 0]), r"groups\[2\] is nan"),
    "group weights by place": (lambda x: qs.group_l2(x, GROUPS, weights=[1, 2, 3]), "keyed by label"),
    "unknown label": (lambda x: qs.group_l2(x, GROUPS, weights={"d": 1}), "'d'"),
    "negative group weight": (lambda x: qs.group_l2(x, GROUPS, weights={"c": -1}), r"\['c'\] is -1"),
    "vector bound": (lambda x: qs.soc(x, B), "bound.*5 entries"),
    "no rows": (lambda x: qs.check_loss(np.zeros((0, 5)) @ x), "no rows"),
    "complex": (lambda x: (A + 1j) @ x, "real"),
    "text": (lambda x: x + "one", "numeric"),
    "size": (lambda x: qs.Variable(2.5), "integer.*2.5"),
    "frame product": (lambda x: pd.DataFrame(A) @ x, "to_numpy"),
}


@pytest.mark.parametrize(("write", "message"), REFUSALS.values(), ids=REFUSALS)
def test_a_bad_model_is_refused_where_it_is_written(write, message):
    with pytest.raises(qs.ModelError, match=message):
        write(qs.Variable(5))


def printed_problem(name="theta"):
    alpha, theta, lam = (
        qs.Variable(name="alpha"),
        qs.Variable(5, name=name),
        qs.Parameter(0.25, name="lambda"),
    )
    loss = qs.check_loss(pd.Series(np.ones(3), name="y") - alpha - A @ theta, 0.3)
    penalty = 0.5 * lam * qs.l1(theta) + lam * qs.group_l2(theta, GROUPS)
    return qs.Problem(loss + penalty, [theta[:2] >= 0, qs.soc(theta, 50.0)])


def test_a_problem_prints_as_mathematics():
    assert str(printed_problem()).splitlines() == [
        "minimize    sum rho_0.3(y<3> - alpha - A<3x5> @ theta)"
        " + 0.5 * lambda * ||theta||_1 + lambda * sum_l ||theta_l||_2",
        "subject to  theta[:2] >= 0",
        "            ||theta||_2 <= 50",
        "over        alpha in R, theta in R^5",
        "with        lambda = 0.25",
    ]


def test_brackets_are_printed_where_they_matter():
    x, z = qs.Variable(5, name="x"), qs.Variable(5, name="z")
    assert str(2 * (x - (z + 1))) == "2 * (x - (z + 1))"
    assert str((x + z)[1]) == "(x + z)[1]"


def test_a_notebook_gets_latex():
    latex = printed_problem()._repr_latex_()
    for part in (r"\rho_{0.3}", r"\lambda", r"\|\theta\|_{1}", r"\ge 0", r"\text{subject to}"):
        assert part in latex
    assert latex.count("{") == latex.count("}")
    assert latex.count(r"\left") == latex.count(r"\right")


def test_a_name_stays_text_in_latex():
    latex = printed_problem("cost_$ %s <b>")._repr_latex_()
    assert r"cost\_\$ \%s" in latex
    assert "<b>" not in latex
