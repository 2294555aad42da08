"""`verify` says when solvers agree, and catches a wrong answer."""

from dataclasses import replace

import numpy as np
import pytest

import qsocp as qs
from problems.soundness.user_atoms import GroupMaxWithoutProx
from qsocp.model.merging import Merger
from qsocp.model.parameter import value_of
from tests.core.support import Direct, paper_model, sample

DATA = sample()


def largest_by_group(theta):
    return GroupMaxWithoutProx(theta, DATA.groups)


@pytest.mark.parametrize(
    ("problem", "names"),
    [
        (lambda: paper_model(DATA), {"clarabel", "scs", "admm", "ipm"}),
        (lambda: paper_model(DATA, constraints=lambda t: [t >= 0]), {"clarabel", "scs", "admm", "ipm"}),
        (lambda: qs.recipes.regression(DATA.X, DATA.y, penalty=largest_by_group), {"clarabel", "scs", "ipm"}),
        (lambda: qs.recipes.regression(DATA.X, DATA.X @ np.ones(12)), {"clarabel", "scs", "admm", "ipm"}),
    ],
    ids=["plain", "constrained", "no prox", "exact fit"],
)
def test_the_solvers_that_take_the_model_are_printed_side_by_side(problem, names):
    report = qs.verify(problem())
    header, *rows, verdict = str(report).splitlines()
    assert report.ok
    assert {row.split()[0] for row in rows} == set(report.solutions) == names
    assert {"objective", "gap", "seconds"} <= set(header.split())
    assert verdict == "The solvers agree."


def test_a_wrong_answer_is_caught():
    qs.register_solver("wrong", Direct(lambda x: x + 0.3))
    report = qs.verify(paper_model(DATA), ["ipm", "wrong"])
    assert not report.ok
    assert not report
    assert "NOT agree" in str(report)
    assert all(complaint.startswith("wrong") for complaint in report.complaints)


def test_a_wrong_answer_with_a_forged_certificate_is_caught(monkeypatch):
    problem = paper_model(DATA)
    honest = problem.solve

    def solve(name, **options):
        found = honest(name, **options)
        high = 1.0001 * found.objective
        return replace(found, objective=high, lower_bound=high) if name == "admm" else found

    monkeypatch.setattr(problem, "solve", solve)
    (complaint,) = qs.verify(problem, ["ipm", "admm"]).complaints
    assert "admm's objective" in complaint


def test_solvers_that_fail_or_are_cut_short_do_not_agree():
    assert not qs.verify(paper_model(DATA), max_iter=1).ok
    report = qs.verify(qs.recipes.regression(DATA.X, DATA.y, penalty=largest_by_group), ["ipm", "admm"])
    assert not report.ok
    assert "no prox" in report.errors["admm"]


@pytest.mark.parametrize("solvers", ["ipm", ["ipm"], ["ipm", "ipm"], ["ipm", "IPM"]])
def test_one_solver_verifies_nothing(solvers):
    with pytest.raises(qs.ModelError, match="two or more"):
        qs.verify(paper_model(DATA), solvers)


def looped():
    y, g = np.sin(np.arange(30.0)), qs.Variable(30, name="g")
    loss = sum((1 + i / 30) * qs.check_loss(y[i] - g[i]) for i in range(30))
    return qs.Problem(loss, [g[i] <= g[i + 1] + 0.1 for i in range(29)])


@pytest.mark.parametrize(
    "problem",
    [
        looped,
        lambda: paper_model(DATA, constraints=lambda t: [qs.l1(t) <= qs.Parameter(1.0)]),
        lambda: qs.recipes.regression(DATA.X, DATA.y, penalty=largest_by_group),
        lambda: qs.recipes.regression(DATA.X, DATA.X @ np.ones(12)),
    ],
    ids=["looped", "bounded", "no prox", "exact fit"],
)
def test_plain_cvxpy_is_a_peer(problem):
    model = problem()
    report = qs.verify(model, ["ipm", "to_cvxpy"])
    assert report.ok, report
    assert str(report).splitlines()[2].split()[:2] == ["to_cvxpy", "optimal"]
    point = report.solutions["to_cvxpy"]
    cost = sum(value_of(m) * a.value(a.evaluate(point.values)) for m, a in model.objective.summands)
    assert cost == pytest.approx(point.objective, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_plain_cvxpy_shows_a_fault_in_the_merging_of_loops(factor, monkeypatch):
    joined = Merger._joined

    def faulty(merger, family, multipliers, *rest, **options):
        return joined(merger, family, [factor * m for m in multipliers], *rest, **options)

    monkeypatch.setattr(Merger, "_joined", faulty)
    problem = looped()
    honest = problem.solve

    def trusting(name, **options):
        """As a certificate would be that looked only at the merged terms."""
        found, model = honest(name, **options), problem._formulation
        merged = sum(m * atom.value(atom.evaluate(found.values)) for m, atom in model.objective.summands)
        return replace(found, status="optimal", objective=merged)

    monkeypatch.setattr(problem, "solve", trusting)
    assert qs.verify(problem, ["ipm", "admm"], tol=1e-5).ok
    (complaint,) = qs.verify(problem, ["ipm", "to_cvxpy"], tol=1e-5).complaints
    assert "is not that of to_cvxpy" in complaint


def test_plain_cvxpy_that_fails_or_is_cut_short_does_not_agree():
    assert "to_cvxpy ended as 'inaccurate'" in qs.verify(looped(), ["ipm", "to_cvxpy"], max_iter=1).complaints
    x = qs.Variable()
    assert "infeasible" in qs.verify(qs.Problem(x, [x >= 1, x <= 0]), ["ipm", "to_cvxpy"]).errors["to_cvxpy"]
