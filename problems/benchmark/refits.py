"""Many small fits in a row, where building and checking a model weigh as much as solving it."""

from typing import Self

import numpy as np

from problems.benchmark import rows
from problems.benchmark.cases import Point
from problems.benchmark.contenders import Answer, Contender
from problems.benchmark.plan import Plan
from problems.benchmark.rows import Row
from problems.catalogue.forecasts import Rolling
from problems.catalogue.twins import price

ROLLING, REFITS = "rolling", "Refits on rolling windows, against cvxpy's Parameters"


class Windows(Rolling):
    """A point has a row for each window."""

    def miniature(self) -> Self:
        return type(self)(small=True)

    def objective(self, point: Point) -> float:
        fits = zip(self.in_cvxpy(), point["a"], point["b"], strict=True)
        return sum(price(judge, {"a": a, "b": b}).objective for judge, a, b in fits)


def _fit_qsocp(windows: Windows) -> Answer:
    solutions = [problem.solve() for problem in windows.in_qsocp()]
    worst = max(solutions, key=lambda solution: (solution.status != "optimal", solution.gap))
    return Answer({name: np.array([solution[name] for solution in solutions]) for name in "ab"}, worst)


def _fit_cvxpy(windows: Windows) -> Answer:
    fits = []
    for problem in windows.in_cvxpy():
        problem.solve(solver="CLARABEL")
        fits.append({variable.name(): variable.value for variable in problem.variables()})
    return Answer({name: np.array([fit[name] for fit in fits]) for name in "ab"})


def refits(plan: Plan) -> Row:
    windows = Windows(plan.quick)
    ours = plan.time(windows, Contender("qsocp", _fit_qsocp))
    peer = plan.time_peer(windows, Contender("plain cvxpy, Clarabel", _fit_cvxpy), ours)
    return {"topic": REFITS, "problem": ROLLING} | rows.ending(ours) | rows.against_peer(windows, ours, peer)
