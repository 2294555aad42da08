"""`to_cvxpy` states the same model, in the user's names, shapes and units."""

import cvxpy as cp
import numpy as np
import pytest

import qsocp as qs
from tests.core.support import cvxpy_optimum, paper_model, paper_reference, sample, solve
from tests.language.models import MODELS, Data, optimum, problem
from tests.language.test_atoms import ATOMS, SHAPE
from tests.language.test_expressions import random_expression
from tests.models.atoms import Deadband

DATA = Data(0)


def least(exported):
    return cvxpy_optimum(exported.objective.expr, exported.constraints)


@pytest.mark.parametrize("name", MODELS)
def test_the_optimum_is_that_of_cvxpy_written_by_hand(name):
    assert least(problem(name, DATA, 2.0).to_cvxpy()) == pytest.approx(optimum(name, DATA, 2.0), rel=1e-6)


@pytest.mark.parametrize("name", ATOMS)
def test_an_atom_has_the_value_of_its_formula(name):
    write, formula = ATOMS[name]
    exported = qs.Problem(write(qs.Variable(SHAPE, name="z"))).to_cvxpy()
    z = exported.var_dict["z"].value = np.random.default_rng(0).normal(size=SHAPE)
    assert exported.is_dcp()
    assert exported.objective.value == pytest.approx(formula(z))


def test_random_expressions_keep_their_values_and_shapes():
    for seed in range(300):
        expression, expected, point = random_expression(seed)
        exported = qs.Problem(0, [expression <= 0]).to_cvxpy()
        for variable in expression.maps:
            exported.var_dict[variable.name].value = point[variable]
        np.testing.assert_allclose(exported.constraints[0].expr.value, expected, atol=1e-9, strict=True)


def test_parameters_stay_parameters():
    data, lam, y = sample(), qs.Parameter(1.0, name="lambda"), qs.Parameter(np.zeros(40), name="y")
    options = {"quantile": [0.3, 0.6], "covariates": data.U}
    model = qs.recipes.sparse_group_lasso(data.X, y, data.groups, lambda1=lam / 2, lambda2=lam, **options)
    exported = model.to_cvxpy()
    exported.param_dict["lambda"].value, exported.param_dict["y"].value = 3.0, data.y
    assert exported.is_dpp()
    assert least(exported) == pytest.approx(paper_reference(data, **options)[0], rel=1e-7)


def test_a_multiplier_may_be_any_formula():
    lam, mix = qs.Parameter(2.0), qs.Parameter([0.3, -1.0])
    model = paper_model(sample(), lam * (1 - mix[0]), mix[1] ** 2 * lam ** mix[0])
    exported = model.to_cvxpy()
    exported.solve("CLARABEL", ignore_dpp=True)
    assert exported.value == pytest.approx(solve(model).objective, rel=2e-6)


def test_a_design_stays_one_matrix_product():
    exported = problem("responses", DATA, 2.0).to_cvxpy()
    assert exported.var_dict["B"].shape == (6, 3)
    assert max(constant.size for constant in exported.constants()) == DATA.X.size


def test_constraints_keep_their_order_and_duals_and_infinite_weights_add_more():
    b = qs.Variable(6, name="b")
    constraints = [b[1] <= 0.5, qs.soc(b, [0.5, 9], groups=list("abbbaa")), b[2] == 0.25]
    penalty = qs.l1(b, weights=[1, 1, 1, np.inf, 1, 1])
    model = qs.Problem(qs.ridge(DATA.y - DATA.X @ b) + penalty, constraints)
    exported, solution = model.to_cvxpy(), model.solve("clarabel", tol=1e-8)
    assert least(exported) == pytest.approx(solution.objective, rel=1e-6)
    assert len(exported.constraints) == 4
    duals = [solution.dual(constraints[0]), -solution.dual(constraints[1])[:2], solution.dual(constraints[2])]
    for twin, dual in zip(exported.constraints, duals, strict=False):
        np.testing.assert_allclose(twin.dual_value, dual, rtol=1e-3, atol=1e-4)


def test_repeated_names_are_made_unique():
    variables = [qs.Variable(size, name=name) for size, name in enumerate(["b", "b", "b_2"], 1)]
    exported = qs.Problem(sum(map(qs.l1, variables))).to_cvxpy()
    assert {name: v.size for name, v in exported.var_dict.items()} == {"b": 1, "b_3": 2, "b_2": 3}


def test_a_users_atom_goes_through_its_conic_form():
    b, twin = qs.Variable(6), cp.Variable(6)
    exported = qs.Problem(Deadband(DATA.y - DATA.X @ b) + qs.l1(b)).to_cvxpy()
    expected = cvxpy_optimum(cp.sum(cp.pos(cp.abs(DATA.y - DATA.X @ twin) - 0.5)) + cp.norm1(twin))
    assert least(exported) == pytest.approx(expected, rel=1e-7)


def test_what_cvxpy_cannot_state_is_refused():
    class ProxOnly(Deadband):
        def conic_form(self, z):
            raise NotImplementedError

    with pytest.raises(qs.ModelError, match="ProxOnly has no conic_form"):
        qs.Problem(ProxOnly(qs.Variable(3))).to_cvxpy()
    with pytest.raises(qs.ModelError, match="SCAD is not convex"):
        qs.scad(paper_model(sample())).to_cvxpy()
