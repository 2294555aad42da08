"""`verify` says when solvers agree, and catches a wrong answer."""

from dataclasses import replace

import numpy as np
import pytest

import qsocp as qs
from problems.soundness.user_atoms import GroupMaxWithoutProx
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
