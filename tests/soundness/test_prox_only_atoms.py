"""A user's atom with only a value and a proximal map: the nuclear norm."""

import cvxpy as cp
import numpy as np
import pytest

import qsocp as qs
from tests.core.support import cvxpy_loss, cvxpy_optimum

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 4))
Y = X @ np.outer([1, 2, -1, 0], [1, -1, 0.5]) + RNG.normal(size=(30, 3))


class Nuclear(qs.Atom):
    degree = 1

    def value(self, z):
        return np.linalg.norm(z.reshape(self.argument.shape), "nuc")

    def prox(self, v, step):
        left, singular, right = np.linalg.svd(v.reshape(self.argument.shape), full_matrices=False)
        return (left * self.shrunk(singular, step) @ right).ravel()

    def shrunk(self, singular, step):
        return np.maximum(singular - step, 0)


class WithStub(Nuclear):
    def conic_form(self, z):
        raise NotImplementedError


def model(kind=Nuclear, lam=8.0, unit=1.0):
    B = qs.Variable((4, 3), name="B")
    return qs.Problem(qs.check_loss(unit * Y - X @ B, 0.4) + lam * kind(B))


@pytest.fixture(scope="module")
def twin():
    """The optimum and the fit."""
    B = cp.Variable((4, 3))
    return cvxpy_optimum(cvxpy_loss(Y - X @ B, 0.4) + 8 * cp.normNuc(B)), B.value


@pytest.mark.parametrize("solver", ["auto", "admm"])
@pytest.mark.parametrize(("kind", "unit"), [(Nuclear, 1.0), (Nuclear, 1e-8), (Nuclear, 1e8), (WithStub, 1.0)])
def test_admm_solves_it_with_a_duality_gap(twin, kind, unit, solver):
    solution = model(kind, unit=unit).solve(solver)
    assert (solution.status, solution.solver, solution.evidence) == ("optimal", "admm", "duality_gap")
    assert solution.objective == pytest.approx(unit * twin[0], rel=1.1e-6)
    assert solution.lower_bound <= unit * twin[0] * (1 + 2e-8)


def test_it_can_be_bounded(twin):
    B, radius = qs.Variable((4, 3)), np.linalg.norm(twin[1], "nuc")
    rule = Nuclear(B) <= radius
    solution = qs.Problem(qs.check_loss(Y - X @ B, 0.4), [rule]).solve()
    assert solution.objective == pytest.approx(twin[0] - 8 * radius, rel=1.1e-6)
    assert solution.dual(rule) == pytest.approx(8, rel=1e-2)


def test_its_lambda_max_is_the_spectral_norm_of_the_gradient():
    lam = qs.Parameter(1.0)
    assert qs.lambda_max(model(lam=lam), lam) == pytest.approx(
        np.linalg.norm(X.T @ (0.4 - (Y < 0)), 2), rel=1e-3
    )


@pytest.mark.parametrize("kind", [Nuclear, WithStub])
def test_what_needs_cones_refuses_it_and_names_admm(kind):
    for solver in ("clarabel", "scs", "ipm"):
        with pytest.raises(qs.SolverError, match=f"{kind.__name__}.*'admm'"):
            model(kind).solve(solver)
    with pytest.raises(qs.ModelError, match=f"{kind.__name__} has no conic_form.*ADMM"):
        model(kind).compile()


def test_verify_says_that_only_one_solver_takes_it():
    with pytest.raises(qs.ModelError, match="only 'admm' takes this model"):
        qs.verify(model())


@pytest.mark.parametrize("kind", [Nuclear, WithStub])
def test_check_atom_passes_the_right_prox(kind):
    assert set(qs.check_atom(kind(qs.Variable((4, 3))))) == {"convexity", "degree", "prox"}


@pytest.mark.parametrize(
    "shrunk",
    [
        lambda s, step: np.maximum(s - step / 2, 0),
        lambda s, step: np.maximum(s - 1.1 * step, 0),
        lambda s, step: np.maximum(s - 1, 0),
        lambda s, step: s - step,
        lambda s, step: s * (s > step),
        lambda s, step: s * max(1 - step / (np.linalg.norm(s) or 1), 0),
        lambda s, step: s,
        lambda s, step: 0 * s,
    ],
    ids=["half", "too far", "no step", "no floor", "hard", "Frobenius", "identity", "zero"],
)
def test_check_atom_catches_a_wrong_prox(shrunk):
    wrong = type("Wrong", (Nuclear,), {"shrunk": staticmethod(shrunk)})
    with pytest.raises(qs.ModelError, match=r"Wrong\.prox"):
        qs.check_atom(wrong(qs.Variable((4, 3))))
