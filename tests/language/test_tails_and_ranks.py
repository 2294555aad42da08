"""`cvar`, `maximum` and `nuclear`: their formulas, their duals, and models with them."""

import cvxpy as cp
import numpy as np
import pytest

import qsocp as qs
from qsocp.model.linear import dense
from tests.language.test_atoms import assert_conjugate_pair, points

SHAPE = (4, 3)
MASSES = np.array([[1.0], [0.0], [2.0], [5.0]])


def least_over_cuts(z, level, masses=1.0):
    masses = np.broadcast_to(masses, z.shape)
    return min(t + np.average((z - t).clip(0), weights=masses) / (1 - level) for t in z.ravel())


ATOMS = {
    "a whole number of entries": (lambda z: qs.cvar(z, 0.75), lambda z: np.sort(z, axis=None)[-3:].mean()),
    "an entry in part": (lambda z: qs.cvar(z, 0.6), lambda z: least_over_cuts(z, 0.6)),
    "the mean": (lambda z: qs.cvar(z, 0), np.mean),
    "less than an entry": (lambda z: qs.cvar(z, 0.99), np.max),
    "weighted columns": (
        lambda z: qs.cvar(z, 0.3, axis=0, weights=MASSES),
        lambda z: sum(least_over_cuts(column, 0.3, MASSES[:, 0]) for column in z.T),
    ),
    "maximum": (qs.maximum, np.max),
    "nuclear": (qs.nuclear, lambda z: np.linalg.norm(z, "nuc")),
}
every_atom = pytest.mark.parametrize("name", ATOMS)


@every_atom
def test_the_value_is_the_formula_and_the_conjugate_goes_with_it(name):
    atom = ATOMS[name][0](qs.Variable(SHAPE))
    for z in points(12):
        assert atom.value(z) == pytest.approx(ATOMS[name][1](z.reshape(SHAPE)), rel=1e-11, abs=1e-13)
        assert_conjugate_pair(atom, z, 0.4)
        assert_conjugate_pair(atom.rescaled(np.full(12, 3.0)), z.round(), 0.4)
        assert_conjugate_pair(atom.rescaled(np.full(12, 0.7)), z, np.abs(z[0]))


@pytest.mark.parametrize("name", ["weighted columns", "maximum", "nuclear"])
def test_check_atom_passes(name):
    assert "prox" in qs.check_atom(ATOMS[name][0](qs.Variable(SHAPE)))


@pytest.mark.parametrize("name", [name for name in ATOMS if name != "nuclear"])
def test_the_jacobian_is_the_derivative_of_the_projection(name):
    atom, rng = ATOMS[name][0](qs.Variable(SHAPE)), np.random.default_rng(0)
    for scale in (0.1, 1):
        u, step = scale * rng.normal(size=12), 1e-7 * rng.normal(size=12)
        diagonal, vectors, coefficients = atom.dual_jacobian(u)
        moved = diagonal * step + dense(vectors) @ (coefficients * (step @ dense(vectors)))
        np.testing.assert_allclose(moved, atom.project_dual(u + step) - atom.project_dual(u), atol=1e-13)


def test_huge_entries_leave_the_probabilities_exact():
    projected = qs.cvar(qs.Variable(4), 0.5).project_dual(np.array([1e20, 0.1, 0.3, -1e20]))
    np.testing.assert_allclose(projected, [0.5, 0.15, 0.35, 0], rtol=1e-14)


def completion(lam):
    rng = np.random.default_rng(0)
    Y = np.outer(rng.normal(size=7), rng.normal(size=6)) + 0.2 * rng.standard_t(2, (7, 6))
    seen = rng.random(Y.shape) < 0.7
    L, M = qs.Variable(Y.shape), cp.Variable(Y.shape)
    theirs = cp.Problem(cp.Minimize(cp.norm1((Y - M)[seen]) / 2 + 0.9 * cp.normNuc(M)))
    return qs.check_loss((Y - L)[seen]), lam * qs.nuclear(L), L, theirs.solve("CLARABEL")


def test_a_completion_has_a_proved_bound_as_a_penalty_and_as_a_budget():
    loss, penalty, _, optimum = completion(0.9)
    solution = qs.Problem(loss + penalty).solve()
    assert (solution.status, solution.evidence) == ("optimal", "duality_gap")
    assert solution.objective == pytest.approx(optimum, rel=2e-6)
    budget = qs.Problem(loss, [penalty <= solution[penalty]]).solve()
    assert (budget.status, budget.evidence) == ("optimal", "duality_gap")
    assert budget.objective == pytest.approx(solution[loss], rel=1e-5)


def test_the_rank_rises_down_a_path():
    lam = qs.Parameter(1.0)
    loss, penalty, L, _ = completion(lam)
    path = qs.path(qs.Problem(loss + penalty), lam, n_values=2, min_ratio=0.9)
    ranks = np.linalg.matrix_rank(path[L], tol=1e-2)
    assert path.gaps.max() <= 1e-6 and 0 == ranks[0] < ranks[1]
