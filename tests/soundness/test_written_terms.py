"""Faults in how the user's terms are rewritten for the solvers: none may change a claim."""

import numpy as np
import pytest

import qsocp as qs
from qsocp.certify import optimality
from qsocp.certify.duality import DualPoint
from qsocp.certify.point import Point
from qsocp.model import bounds, merging
from qsocp.model.derived import Product
from qsocp.model.formulation import Formulation
from qsocp.model.merging import Merger
from qsocp.model.objective import as_objective
from qsocp.model.semidefinite import Semidefinite
from tests.soundness.support import regression, unconverged

X, Y = regression(30, 6)
pytestmark = unconverged


def assert_caught(build, plant):
    """The fault moves the solver's point, and the answer owns up to it."""
    optimum = build().solve().objective
    plant()
    solution = build().solve("ipm")
    assert solution.status == "inaccurate"
    assert solution.lower_bound <= optimum
    return solution, optimum


def loop():
    g = qs.Variable(30, name="g")
    objective = sum(qs.check_loss(Y[i] - g[i]) + 0.3 * qs.l1(g[i]) for i in range(30))
    return qs.Problem(objective, [g[i] <= g[i + 1] + 0.5 for i in range(29)])


def cost_of_loop(g):
    return np.abs(Y - g).sum() / 2 + 0.3 * np.abs(g).sum()


def misweighted(monkeypatch, factor):
    honest = Merger._joined

    def joined(self, family, multipliers, *others):
        wrong = [factor * m for m in multipliers] if family[0].name == "l1" else multipliers
        return honest(self, family, wrong, *others)

    monkeypatch.setattr(Merger, "_joined", joined)


def shifted(monkeypatch, size, shift):
    honest = merging._added_up
    monkeypatch.setattr(
        merging, "_added_up", lambda rows, *rest: honest(rows, *rest) + shift * (rows.size == size)
    )


def reversed_rows(monkeypatch):
    honest = Merger._stacked

    def stacked(self, parts, rows, factors, height):
        return honest(self, parts, rows, -factors if height == 29 else factors, height)

    monkeypatch.setattr(Merger, "_stacked", stacked)


MERGING = {
    "light multipliers": lambda patch: misweighted(patch, 0.5),
    "multipliers so heavy that their terms vanish": lambda patch: misweighted(patch, 100),
    "offsets": lambda patch: shifted(patch, 30, 0.01),
    "loose rows": lambda patch: shifted(patch, 29, -0.01),
    "tight rows": lambda patch: shifted(patch, 29, 0.01),
    "reversed rows": reversed_rows,
}


@pytest.mark.parametrize("fault", MERGING)
def test_a_fault_in_the_merging_of_loops_is_caught(monkeypatch, fault):
    solution, _ = assert_caught(loop, lambda: MERGING[fault](monkeypatch))
    g = solution["g"]
    assert solution.objective == pytest.approx(cost_of_loop(g), rel=1e-12)
    assert solution.violation == pytest.approx(max(0, np.max(g[:-1] - g[1:] - 0.5)), abs=1e-14)


def bounded(atom):
    t = qs.Variable(6)
    return qs.Problem(qs.check_loss(Y - qs.Variable() - X @ t), [atom(t) <= 1.2])


FORMS = {
    "dear": lambda cost, constraints, z: (1.01 * cost, constraints),
    "cheap": lambda cost, constraints, z: (0.99 * cost, constraints),
    "with a surcharge": lambda cost, constraints, z: (cost + 0.01, constraints),
    "that holds an entry at zero": lambda cost, constraints, z: (cost, [*constraints, z[1] <= 0]),
}


@pytest.mark.parametrize("fault", FORMS)
@pytest.mark.parametrize("atom", [qs.l1, qs.l2, qs.linf, qs.ridge], ids=lambda atom: atom.__name__)
def test_a_fault_in_a_bounds_conic_form_is_caught(monkeypatch, atom, fault):
    honest = bounds._epigraph

    def wrong(atom, z, parts, sizes):
        return FORMS[fault](*honest(atom, z, parts, sizes), z)

    assert_caught(lambda: bounded(atom), lambda: monkeypatch.setattr(bounds, "_epigraph", wrong))


def test_a_conic_form_that_is_too_tight_is_caught_where_its_bound_is_slack(monkeypatch):
    def build():
        return bounded(lambda t: qs.l1(t) / 100)

    def positive_part_alone(atom, z, parts, sizes):
        return z @ atom.upper, [z >= 0]

    assert_caught(build, lambda: monkeypatch.setattr(bounds, "_epigraph", positive_part_alone))


def test_a_fault_in_the_merging_of_bounds_is_caught(monkeypatch):
    def build():
        g = qs.Variable(30)
        return qs.Problem(qs.ridge(Y - g), [qs.l1(g[i]) <= 1 for i in range(30)])

    assert_caught(build, lambda: shifted(monkeypatch, 30, 0.01))


ROUGHNESS = np.diff(np.eye(6), axis=0).T @ np.diff(np.eye(6), axis=0)


@pytest.mark.parametrize("is_bound", [False, True])
@pytest.mark.parametrize(
    "wrong", [0.9 * ROUGHNESS, 1.1 * ROUGHNESS, 1e12 * ROUGHNESS, ROUGHNESS + 1e9 * np.eye(6)]
)
def test_a_fault_in_the_factor_of_a_quadratic_form_is_caught(monkeypatch, wrong, is_bound):
    def build():
        t = qs.Variable(6)
        loss, form = qs.check_loss(Y - qs.Variable() - X @ t), qs.quad_form(t, ROUGHNESS)
        return qs.Problem(loss, [form <= 1]) if is_bound else qs.Problem(loss + form)

    honest = Semidefinite.__init__
    assert_caught(
        build,
        lambda: monkeypatch.setattr(
            Semidefinite, "__init__", lambda self, _, name: honest(self, wrong, name)
        ),
    )


def nested(atom):
    B = qs.Variable((3, 2))
    return qs.Problem(qs.check_loss(Y - X @ B.ravel()) + qs.ridge(atom(B, axis=1).parts))


@pytest.mark.parametrize("fault", FORMS)
@pytest.mark.parametrize("atom", [qs.l1, qs.ridge], ids=lambda atom: atom.__name__)
def test_a_fault_in_a_nested_atoms_conic_form_is_caught(monkeypatch, atom, fault):
    honest = bounds._epigraph

    def wrong(atom, z, parts, sizes):
        return FORMS[fault](*honest(atom, z, parts, sizes), z)

    assert_caught(lambda: nested(atom), lambda: monkeypatch.setattr(bounds, "_epigraph", wrong))


@pytest.mark.parametrize("outer", [lambda loss: loss, qs.maximum], ids=["alone", "nested"])
def test_a_fault_in_a_product_with_a_parameter_is_caught(monkeypatch, outer):
    honest = Product.written_out

    def build():
        b = qs.Variable(6)
        return qs.Problem(outer(qs.check_loss(Y - qs.Parameter(X) @ b)) + qs.l1(b))

    assert_caught(build, lambda: monkeypatch.setattr(Product, "written_out", lambda *a: 0.9 * honest(*a)))


def test_the_constant_in_a_squares_cone_buys_no_forgiveness():
    """At an optimum of 0 rounding is forgiven: that of the user's rows, and not that of a conic form."""
    a, t = qs.Variable(), qs.Variable()
    model = Formulation(as_objective(t), [qs.ridge(1e9 * Y - a) <= t])
    point = Point.at(model, {variable.key: np.zeros(variable.size) for variable in model.unknowns})
    duals = {
        term.key: np.full(term.size, 0.0 if term.key in model.bounded else -1e20) for term in model.terms
    }
    assert optimality._worth_of_rounding(point, DualPoint(model, duals)) == 0
