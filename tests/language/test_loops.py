"""A model written in a loop becomes the few terms of its vector form, and has the same answers."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import qsocp as qs
from qsocp.model import expression, objective
from qsocp.model.blocks import BlockMap
from qsocp.model.merging import MANY

N, P = 48, 3
RNG = np.random.default_rng(0)
X, W = RNG.normal(size=(N, P)), RNG.uniform(0.5, 2, N)
Y = X.sum(axis=1) + np.linspace(0, 3, N) + RNG.normal(size=N)
ROWS, PAIRS = range(N), np.arange(N) // 2


def terms_of(problem):
    return problem._formulation.terms


def assert_same(looped, vector, solver="auto"):
    solutions = looped.solve(solver), vector.solve(solver)
    assert [solution.status for solution in solutions] == ["optimal"] * 2
    assert solutions[0].objective == pytest.approx(solutions[1].objective, rel=2e-6)
    return solutions


def pair(g, k):
    return g[2 * k : 2 * k + 2]


ATOMS = {
    "check_loss": (lambda g, i: qs.check_loss(g[i], W[i] / 3), lambda g: qs.check_loss(g, W / 3, weights=W)),
    "l1": (lambda g, i: qs.l1(g[i]), lambda g: qs.l1(g, weights=W)),
    "pos": (lambda g, i: qs.pos(g[i] - 1), lambda g: qs.pos(g - 1, weights=W)),
    "ridge": (lambda g, i: qs.ridge(g[i]), lambda g: qs.ridge(g, weights=W)),
    "expectile": (lambda g, i: qs.expectile_loss(g[i], 0.8), lambda g: qs.expectile_loss(g, 0.8, weights=W)),
    "smoothed": (
        lambda g, i: qs.smoothed_check_loss(g[i], 0.3, W[i]),
        lambda g: qs.smoothed_check_loss(g, 0.3, W, weights=W),
    ),
    "l2": (lambda g, i: qs.l2([g[i], 1.0]), lambda g: qs.group_l2(with_ones(g), axis=1, weights=W)),
    "linf": (lambda g, i: qs.linf([g[i], 1.0]), lambda g: qs.linf(with_ones(g), axis=1, weights=W)),
    "linear": (lambda g, i: objective.Linear(g[i] + 1), lambda g: objective.Linear(W @ (g + 1))),
}


def with_ones(g):
    return qs.concatenate([g, np.ones(N)]).reshape(2, N).T


@pytest.mark.parametrize("scalars", [False, True], ids=["entries", "scalar variables"])
@pytest.mark.parametrize("name", ATOMS)
def test_atoms_merge_and_keep_their_own_duals(name, scalars):
    one, whole = ATOMS[name]
    g, lam = qs.Variable(N), qs.Parameter(0.7)
    own = [qs.Variable() for _ in ROWS] if scalars else g
    atoms, squares = [one(own, i) for i in ROWS], [qs.ridge(Y[i] - own[i]) for i in ROWS]
    looped = qs.Problem(sum(lam * W[i] * atoms[i] + squares[i] for i in ROWS))
    vector = qs.Problem(lam * whole(g) + (fit := qs.ridge(Y - g)))
    assert (len(terms_of(looped)), len(looped._formulation.unknowns)) == (2, 1)
    for lam.value in (0.7, 0.2):
        ours, theirs = assert_same(looped, vector)
        np.testing.assert_allclose([ours[own[i]] for i in ROWS], theirs[g], atol=5e-3)
        np.testing.assert_allclose([ours.dual(atom) for atom in squares], theirs.dual(fit), atol=1e-2)
        np.testing.assert_allclose([np.ravel(ours.dual(a))[0] for a in atoms], theirs.dual(fit), atol=1e-2)


CONSTRAINTS = {
    "ordered": (lambda g, t: [g[i] <= g[i + 1] + t for i in range(N - 1)], lambda g, t: g[:-1] <= g[1:] + t),
    "equal": (
        lambda g, t: [g[i] == g[i + 1] + t for i in range(0, N, 2)],
        lambda g, t: g[::2] == g[1::2] + t,
    ),
    "soc": (
        lambda g, t: [qs.soc(pair(g, k), 1 + t) for k in range(N // 2)],
        lambda g, t: qs.soc(g, 1 + t, groups=PAIRS),
    ),
    "bounded norms": (
        lambda g, t: [qs.l2(pair(g, k)) <= 1 + t for k in range(N // 2)],
        lambda g, t: qs.soc(g, 1 + t, groups=PAIRS),
    ),
    "bounded sum": (lambda g, t: [sum(qs.l1(g[i]) for i in ROWS) <= 9 + t], lambda g, t: qs.l1(g) <= 9 + t),
}


@pytest.mark.parametrize("solver", ["auto", "admm", "clarabel"])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints_merge_and_keep_their_own_duals(name, solver):
    g, t = qs.Variable(N), qs.Parameter(0.0)
    many, one = (write(g, t) for write in CONSTRAINTS[name])
    looped, vector = qs.Problem(qs.ridge(Y - g), many), qs.Problem(qs.ridge(Y - g), [one])
    assert len(terms_of(looped)) <= len(terms_of(vector)) + 1
    for t.value in (0.0, 0.3):
        ours, theirs = assert_same(looped, vector, solver)
        firsts = [np.ravel(ours.dual(constraint))[0] for constraint in many]
        sign = -1 if name == "bounded norms" else 1
        np.testing.assert_allclose(firsts, sign * np.ravel(theirs.dual(one))[: len(many)], atol=3e-2)


def test_the_count_of_terms_does_not_grow():
    g = qs.Variable(2000)
    problem = qs.Problem(qs.check_loss(np.sin(np.arange(2000)) - g), [g[i] <= g[i + 1] for i in range(1999)])
    assert [term.size for term in terms_of(problem)] == [2000, 1999]


@pytest.fixture
def lassos():
    a, b, lam = qs.Variable(name="a"), qs.Variable(P, name="b"), qs.Parameter(2.0)
    effects, u = [qs.Variable(name=f"u{k}") for k in range(N // 2)], qs.Variable(N // 2)
    loss = sum(qs.check_loss(Y[i] - a - X[i] @ b - effects[i // 2], 0.3) for i in ROWS)
    looped = qs.Problem(loss + sum(lam / 4 * qs.l1(effect) for effect in effects))
    return looped, qs.Problem(qs.check_loss(Y - a - X @ b - u[PAIRS], 0.3) + lam / 4 * qs.l1(u)), lam


def test_a_looped_lasso_is_a_regression_with_the_same_lambda_max_and_path(lassos):
    looped, vector, lam = lassos
    assert looped._lowered().form().is_regression
    assert qs.lambda_max(looped, lam) == pytest.approx(qs.lambda_max(vector, lam), rel=1e-3)
    ours, theirs = (
        [s.objective for s in qs.path(p, lam, [3.0, 1.0, 0.5]).solutions] for p in (looped, vector)
    )
    np.testing.assert_allclose(ours, theirs, rtol=2e-6)
    assert qs.verify(looped).ok
    assert qs.scad(looped).solve().objective == pytest.approx(qs.scad(vector).solve().objective, rel=1e-2)


def test_warm_starts_pickles_and_compile_know_the_users_own_variables(lassos):
    looped = lassos[0]
    cold = looped.solve("admm")
    assert looped.solve("admm", warm_start=cold).iterations < cold.iterations
    assert set(cold.values) == {variable.key for variable in looped.variables}
    assert {"a", "b", "u0", "u23", "theta+", "r-"} <= set(looped.compile().blocks)
    assert pickle.loads(pickle.dumps(looped)).solve().objective == pytest.approx(cold.objective, rel=2e-6)


def test_multipliers_of_other_forms_stay_apart_and_odd_ones_still_count():
    g, lam, mix = qs.Variable(N), qs.Parameter(0.5), qs.Parameter(0.3)
    atoms, weights = [qs.l1(g[i], weights=np.inf if i == 5 else 1) for i in ROWS], np.where(W > 1.9, 0, W)
    penalty = sum(weights[i] * (lam * (1 - mix)) * atoms[i] + lam * mix * qs.l1(g[i]) for i in ROWS)
    looped = qs.Problem(qs.ridge(Y - g) + penalty + atoms[0] + sum(0 * qs.pos(g[i]) for i in ROWS))
    whole = lam * (1 - mix) * qs.l1(g, weights=weights) + lam * mix * qs.l1(g) + qs.l1(g[0])
    assert len(terms_of(looped)) < MANY
    for mix.value in (0.3, 0.9):
        assert_same(looped, qs.Problem(qs.ridge(Y - g) + whole, [g[5] == 0]))


MULTIPLIERS = {
    "column sums": lambda M: M.sum(axis=0),
    "row means": lambda M: M.T.mean(axis=1),
    "sparse product": lambda M: sp.eye_array(N, format="csr") @ M[0],
    "dense product": lambda M: np.array([0.5, 2.0]) @ M,
    "one column sum": lambda M: [W[i] * M.sum(axis=0)[3] for i in ROWS],
    "sums of one entry": lambda M: [M[:1, i : i + 1].sum(axis=0)[0] for i in ROWS],
}


@pytest.mark.parametrize("name", MULTIPLIERS)
def test_a_multiplier_may_be_any_formula_in_a_matrix(name):
    g, x, table = qs.Variable(N), cp.Variable(N), qs.Parameter(np.ones((2, N)))
    multipliers = MULTIPLIERS[name](table)
    looped = qs.Problem(qs.ridge(Y - g) + sum(multipliers[i] * qs.l1(g[i]) for i in ROWS))
    for table.value in (np.ones((2, N)), np.stack([W, W[::-1]])):
        weights = np.array(MULTIPLIERS[name](table.value))
        best = cp.Problem(cp.Minimize(cp.sum_squares(Y - x) + weights @ cp.abs(x))).solve("CLARABEL")
        assert looped.solve().objective == pytest.approx(best, rel=2e-6)


def test_an_infeasible_loop_is_proved_so():
    g = [qs.Variable() for _ in ROWS]
    with pytest.raises(qs.InfeasibleError):
        qs.Problem(sum(map(qs.l1, g)), [g[i - 1] + 1 <= g[i] for i in ROWS]).solve()


def test_large_designs_are_not_written_out():
    design, count = RNG.normal(size=(500, 10)), MANY + 5
    B, slopes = qs.Variable((10, count)), [qs.Variable(10) for _ in range(count)]
    for columns in (list(B.T), slopes):
        terms = terms_of(qs.Problem(sum(qs.check_loss(1 - design @ column) for column in columns)))
        maps = [linear for term in terms for linear in term.argument.maps.values()]
        assert [(m.design if isinstance(m, BlockMap) else m.matrix) is design for m in maps] == [True] * count


def test_a_long_sum_adds_up_each_part_once(monkeypatch):
    sums, checked, added, multipliers = [], [], expression.added, objective.Objective.multipliers
    monkeypatch.setattr(expression, "added", lambda *maps: sums.append(1) or added(*maps))
    monkeypatch.setattr(
        objective.Objective, "multipliers", lambda own: checked.extend(own.summands) or multipliers(own)
    )
    x, shift, values = qs.Variable(3000), qs.Parameter(2.0), RNG.normal(size=3000)
    total = sum(i * x[i] - shift for i in range(3000)) - x[1]
    for own in (total, pickle.loads(pickle.dumps(total))):
        assert own.evaluate({x.key: values}) == pytest.approx(np.arange(3000) @ values - 6000 - values[1])
    atoms = [qs.l1(x[i]) for i in range(3000)]
    assert [atom.key for _, atom in pickle.loads(pickle.dumps(sum(atoms))).summands] == [a.key for a in atoms]
    assert len(sums) < 50
    assert len(checked) < 2 * len(atoms)
