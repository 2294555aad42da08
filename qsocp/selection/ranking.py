"""Rough fits of all the rows and of every fold, from the batched ADMM, for as long as its gaps earn trust."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qsocp.linalg.matrices import as_slice
from qsocp.model.checks import Floats, Ints
from qsocp.numerics import NUMERICS
from qsocp.problem import Problem
from qsocp.recipes import RegressionProblem
from qsocp.selection.folds import Fold
from qsocp.selection.scores import Response
from qsocp.solvers.admm.batch.family import Family, Member, Penalty
from qsocp.solvers.admm.batch.method import Batch, Estimate, Iterate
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


@dataclass
class _Run:
    """The fits at one lambda: that of all the training rows, and then the folds'."""

    iterates: list[Iterate]

    @property
    def iterations(self) -> int:
        return self.iterates[0].iterations

    @property
    def gap(self) -> float:
        return float(np.mean([iterate.gap for iterate in self.iterates]))

    def is_hopeless(self, target: float) -> bool:
        """Whether the gap would miss the target at the last iteration, even falling as their square."""
        return not self.gap * self.iterations**2 <= target * NUMERICS.ranking.max_iter**2


class Ranking:
    """The lambdas that the batch holds. Once it fails at one, it takes on no smaller one.

    Attributes:
        fine_gap: The gap that is enough to choose by.
        can_interpolate: Whether a fit without a penalty passes through every row.
        width: How many lambdas to begin together. Single fits are multiplied alone, and gain nothing by it.
    """

    def __init__(self, regression: Regression, response: Response, train: Ints, folds: Sequence[Fold]):
        self._held_out = [np.searchsorted(train, held_out) for _, held_out in folds]
        members = []
        self._shares = []  # of the rows' weight, and so of lambda: the loss is a sum
        for rows in [train, *(rows for rows, _ in folds)]:
            weights = response.weights * np.bincount(rows, minlength=len(response.y))
            penalty = regression.penalty(rows)
            members.append(Member(weights[train], response.quantiles, response.quantile_weights, penalty))
            self._shares.append(weights.sum() / response.weights[train].sum())
        fitted = as_slice(train)
        family = Family(
            X=regression.X[fitted],
            covariates=regression.covariates[fitted],
            y=response.y[fitted],
            has_intercept=regression.has_intercept,
            groups=regression.groups,
            members=members,
        )
        self._batch = Batch(family)
        self._runs: dict[float, _Run] = {}
        self._failed_at = 0.0
        self._weight = response.weights[train].sum() * response.quantile_weights.sum()
        self.can_interpolate = self._batch.can_interpolate
        self.fine_gap = float(np.clip(NUMERICS.ranking.fine_rows / len(train), *NUMERICS.ranking.fine_gaps))
        work, most = NUMERICS.ranking.cheap
        self._cheap_iterations = min(work / (family.X.size * response.quantiles.size * len(members)), most)
        self._spare_iterations = 0 if folds else NUMERICS.ranking.spare_iterations
        self.width = NUMERICS.ranking.steps_at_once if folds else 1

    def __contains__(self, value: float) -> bool:
        return value in self._runs

    def has_reached(self, value: float, gap: float) -> bool:
        return self._has_reached(self._runs[value], gap)

    def reach(self, targets: Mapping[float, float], ahead: Sequence[float] = ()) -> None:
        """Bring each lambda to its gap, or give it up.

        Args:
            ahead: Lambdas that may be asked for next. They come along, since wide products are cheaper.
        """
        wanted = dict.fromkeys(ahead, NUMERICS.ranking.rough_gap) | dict(targets)
        needed = {value: max(gap, self.fine_gap) for value, gap in wanted.items()}
        self._runs |= {v: self._start(v) for v in wanted if v not in self._runs and v > self._failed_at}
        while True:
            short = {
                v: self._runs[v] for v, gap in wanted.items() if v in self and not self.has_reached(v, gap)
            }
            if short.keys().isdisjoint(targets):
                return
            self._advance(list(short.values()))
            failed = [v for v, run in short.items() if v in targets and run.is_hopeless(needed[v])]
            self._failed_at = max([self._failed_at, *failed])
            self._runs = {
                value: run
                for value, run in self._runs.items()
                if value > self._failed_at or run.gap <= needed.get(value, NUMERICS.ranking.rough_gap)
            }

    def alone(self, value: float) -> RoughFit | None:
        """The fit of all the training rows, far below the other lambdas; None if the batch fails there."""
        run = _Run(self._start(value).iterates[:1])
        while not self._has_reached(run, self.fine_gap):
            self._advance([run])
            if run.is_hopeless(self.fine_gap):
                return None
        return self._rough_fit(run)

    def fit(self, value: float) -> RoughFit:
        return self._rough_fit(self._runs[value])

    def held_out_predictions(self, value: float) -> list[Floats]:
        pairs = zip(self._runs[value].iterates[1:], self._held_out, strict=True)
        return [self._batch.predictions(iterate, rows) for iterate, rows in pairs]

    def _has_reached(self, run: _Run, gap: float) -> bool:
        """The fine gap is enough for any purpose, but a run goes beyond it while iterations are cheap."""
        rules = NUMERICS.ranking
        enough = max(gap, self.fine_gap)
        if run.iterations < self._cheap_iterations:  # a small design, whose scores are the most sensitive
            gap *= rules.cheap_share
        elif run.iterations >= self._spare_iterations:
            gap = enough
        return run.gap <= min(max(gap, rules.least_gap), enough)

    def _start(self, value: float) -> _Run:
        """Between the nearest lambdas on either side, or from the one above."""
        above = sorted(other for other in self._runs if other > value)[:1]
        below = sorted(other for other in self._runs if other < value)[-1:]
        near = [self._runs[other].iterates for other in above + below]
        return _Run(
            [
                self._batch.start(member, share * value, [iterates[member] for iterates in near])
                for member, share in enumerate(self._shares)
            ]
        )

    def _advance(self, runs: list[_Run]) -> None:
        iterates = [iterate for run in runs for iterate in run.iterates]
        count = len(runs[0].iterates)
        for run in runs:
            run.iterates.clear()  # so that each chunk frees what it replaces
        self._batch.advance(iterates)
        for place, run in enumerate(runs):
            run.iterates = iterates[place * count : (place + 1) * count]

    def _rough_fit(self, run: _Run) -> RoughFit:
        estimate = self._batch.estimate(run.iterates[0])
        return RoughFit(estimate, run.iterates[0].gap, estimate.penalty / self._weight)
