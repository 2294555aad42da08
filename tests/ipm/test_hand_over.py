"""How "auto" goes on from "ipm" when that is slow."""

from time import perf_counter

import numpy as np
import pytest

import qsocp as qs
from qsocp.solvers.registry import find_solver
from tests.core.support import assert_optimum, paper_model, paper_reference, sample, solve

DATA = sample()
OPTIMUM, _ = paper_reference(DATA)
LIMIT = 9e6  # on the fake clock; real seconds are nothing beside it


def make_slow(monkeypatch, *names):
    """Those solvers use up all the time that they are given. Returns how much that was, for each call."""
    spent = []

    def dawdle(form, settings):
        spent.append(settings.seconds_left)
        return qs.solvers.Result(np.zeros(form.size), form.zero_duals(), 1, "time_limit")

    monkeypatch.setattr("qsocp.solvers.base.perf_counter", lambda: perf_counter() + sum(spent))
    for name in names:
        monkeypatch.setattr(find_solver(name), "solve", dawdle)
    return spent


def test_a_slow_solver_leaves_time_for_the_next(monkeypatch):
    make_slow(monkeypatch, "ipm")
    solution = solve(paper_model(DATA), time_limit=LIMIT)
    assert [attempt.solver for attempt in solution.attempts] == ["ipm", "clarabel"]
    assert solution.attempts[0].outcome.startswith("time_limit")
    assert_optimum(solution, OPTIMUM, "auto")


def test_each_solver_but_the_last_gets_two_thirds_of_the_time_left(monkeypatch):
    spent = make_slow(monkeypatch, "ipm", "clarabel", "admm")
    with pytest.warns(qs.ConvergenceWarning, match="time_limit"):
        solution = paper_model(DATA).solve(time_limit=LIMIT)
    assert solution.status == "time_limit"
    assert [attempt.solver for attempt in solution.attempts] == ["ipm", "clarabel", "admm"]
    assert np.array(spent) / LIMIT == pytest.approx([6 / 9, 2 / 9, 1 / 9], rel=1e-3)


def test_a_named_solver_gets_all_the_time(monkeypatch):
    spent = make_slow(monkeypatch, "ipm")
    with pytest.warns(qs.ConvergenceWarning, match="time_limit"):
        paper_model(DATA).solve("ipm", time_limit=LIMIT)
    assert spent == pytest.approx([LIMIT], rel=1e-3)
