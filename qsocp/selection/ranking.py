"""Rough fits of all the rows and of every fold, from the batched ADMM, for as long as its gaps earn trust."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np

from qsocp.linalg.matrices import as_slice
from qsocp.model.checks import Floats, Ints
from qsocp.numerics import NUMERICS
from qsocp.problem import Problem
from qsocp.recipes import RegressionProblem
from qsocp.selection.folds import Fold
from qsocp.selection.rounds import Rounds, Run
from qsocp.selection.scores import Response
from qsocp.solvers.admm.batch.family import Family, Member, Penalty
from qsocp.solvers.admm.batch.method import Batch, Estimate
from qsocp.solvers.solution import Solution


@dataclass(frozen=True)
class Regression:
    """A model as the batch takes it. Its `build` gives a `RegressionProblem` that says the same.

    Attributes:
        penalty: That of a fit to some rows, at lambda = 1.
    """

    X: Floats
    covariates: Floats
    has_intercept: bool
    groups: Ints
    penalty: Callable[[Ints], Penalty]


class RoughFit(NamedTuple):
    """A fit on all the training rows, to score and to start from. No user sees it.

    Attributes:
        penalty: Its penalty over the weight of its losses, to compare with a mean loss.
    """

    estimate: Estimate
    gap: float
    penalty: float

    def as_solution(self, problem: Problem) -> Solution:
        assert isinstance(problem, RegressionProblem)
        intercepts, gamma, theta, duals, *_ = self.estimate
        values = [(problem.intercept, intercepts), (problem.covariate_coef, gamma), (problem.coef, theta)]
        (loss,) = (atom for _, atom in problem.objective.summands if atom.is_check_loss)
        return Solution(
            status="inaccurate",
            objective=np.nan,
            lower_bound=-np.inf,
            gap=self.gap,
            evidence="residuals",
            violation=0.0,
            solver="admm",
            iterations=0,
            time=0.0,
            history=(),
            attempts=(),
            values={v.key: value.reshape(v.shape) for v, value in values if v is not None},
            duals={loss.key: (duals.T if loss.shifts is None else duals).ravel()},
        )


class Task(NamedTuple):
    """The rows of one search. Searches that share a batch differ only in those, and in their weights."""

    regression: Regression
    response: Response
    train: Ints
    folds: Sequence[Fold]

    @property
    def row_sets(self) -> list[Ints]:
        return [self.train, *(rows for rows, _ in self.folds)]

    def members(self, rows: Ints) -> list[Member]:
        """Its fit to all the training rows and then its folds', in a batch of those rows."""
        response = self.response
        return [
            Member(
                row_weights=(response.weights * np.bincount(fitted, minlength=len(response.y)))[rows],
                quantiles=response.quantiles,
                quantile_weights=response.quantile_weights,
                penalty=self.regression.penalty(fitted),
            )
            for fitted in self.row_sets
        ]


def rankings(tasks: Sequence[Task]) -> list["Ranking"]:
    """One for each, in a batch of the rows that any of them trains on."""
    rows = reduce(np.union1d, (task.train for task in tasks))
    members = [task.members(rows) for task in tasks]
    regression, response, *_ = tasks[0]
    fitted = as_slice(rows)
    family = Family(
        X=regression.X[fitted],
        covariates=regression.covariates[fitted],
        y=response.y[fitted],
        has_intercept=regression.has_intercept,
        groups=regression.groups,
        members=list(chain(*members)),
    )
    batch = Batch(family)
    starts = accumulate(map(len, members), initial=0)
    return [Ranking(batch, rows, task, start) for task, start in zip(tasks, starts, strict=False)]


class Ranking:
    """The lambdas that the batch holds. Once it fails at one, it takes on no smaller one.

    Attributes:
        fine_gap: The gap that is enough to choose by.
        can_interpolate: Whether a fit without a penalty passes through every row.
        width: How many lambdas to begin together. Single fits are multiplied alone, and gain nothing by it.
    """

    def __init__(self, batch: Batch, rows: Ints, task: Task, first_member: int):
        _, response, train, folds = task
        self._batch = batch
        self._first_member = first_member
        self._train = np.searchsorted(rows, train)
        self._held_out = [np.searchsorted(rows, held_out) for _, held_out in folds]
        weights = [response.weights[fitted].sum() for fitted in task.row_sets]
        self._shares = np.divide(weights, weights[0])  # of lambda, since the loss is a sum
        self._runs: dict[float, Run] = {}
        self._failed_at = 0.0
        self._weight = weights[0] * response.quantile_weights.sum()
        self.can_interpolate = batch.rank >= len(train)
        self.fine_gap = float(np.clip(NUMERICS.ranking.fine_rows / len(train), *NUMERICS.ranking.fine_gaps))
        work, most = NUMERICS.ranking.cheap
        self._cheap_iterations = min(
            work / (len(train) * task.regression.X.shape[1] * response.quantiles.size * len(weights)), most
        )
        self.width = NUMERICS.ranking.steps_at_once if folds else 1

    def __contains__(self, value: float) -> bool:
        return value in self._runs

    def has_reached(self, value: float, gap: float) -> bool:
        return self._has_reached(self._runs[value], gap)

    def reach(self, targets: Mapping[float, float], along: Mapping[float, float]) -> Rounds[None]:
        """Bring each lambda to its gap, or give it up.

        Args:
            along: Targets that may be asked for next. They come along, since wide products are cheaper.
        """
        wanted = dict(along) | dict(targets)
        needed = {value: max(gap, self.fine_gap) for value, gap in wanted.items()}
        self._runs |= {v: self._start(v) for v in wanted if v not in self._runs and v > self._failed_at}
        while True:
            short = {
                v: self._runs[v] for v, gap in wanted.items() if v in self and not self.has_reached(v, gap)
            }
            if short.keys().isdisjoint(targets):
                return
            yield list(short.values())
            failed = [v for v, run in short.items() if v in targets and _is_hopeless(run, needed[v])]
            self._failed_at = max([self._failed_at, *failed])
            self._runs = {
                value: run
                for value, run in self._runs.items()
                if value > self._failed_at or run.gap <= needed.get(value, NUMERICS.ranking.rough_gap)
            }

    def alone(self, value: float) -> Rounds[RoughFit | None]:
        """The fit of all the training rows, far below the other lambdas; None if the batch fails there."""
        run = Run(self._batch, self._start(value).iterates[:1])
        while not self._has_reached(run, self.fine_gap):
            yield [run]
            if _is_hopeless(run, self.fine_gap):
                return None
        return self._rough_fit(run)

    def fit(self, value: float) -> RoughFit:
        return self._rough_fit(self._runs[value])

    def held_out_predictions(self, value: float) -> list[Floats]:
        pairs = zip(self._runs[value].iterates[1:], self._held_out, strict=True)
        return [self._batch.predictions(iterate, rows) for iterate, rows in pairs]

    def _has_reached(self, run: Run, gap: float) -> bool:
        """The fine gap is enough for any purpose, but a run goes beyond it while iterations are cheap."""
        rules = NUMERICS.ranking
        if run.iterations < self._cheap_iterations:  # a small design, whose scores are the most sensitive
            return run.gap <= max(rules.cheap_share * gap, rules.fine_gaps[0])
        return run.gap <= max(gap, self.fine_gap)

    def _start(self, value: float) -> Run:
        """Between the nearest lambdas on either side, or from the one above."""
        above = sorted(other for other in self._runs if other > value)[:1]
        below = sorted(other for other in self._runs if other < value)[-1:]
        near = [self._runs[other].iterates for other in above + below]
        iterates = [
            self._batch.start(self._first_member + place, share * value, [others[place] for others in near])
            for place, share in enumerate(self._shares)
        ]
        return Run(self._batch, iterates)

    def _rough_fit(self, run: Run) -> RoughFit:
        estimate = self._batch.estimate(run.iterates[0], self._train)
        return RoughFit(estimate, run.iterates[0].gap, estimate.penalty / self._weight)


def _is_hopeless(run: Run, target: float) -> bool:
    """Whether the gap would miss the target at the last iteration, even falling as their square."""
    return not run.gap * run.iterations**2 <= target * NUMERICS.ranking.max_iter**2
