"""The search for lambda: sweep the whole range in long steps, then halve those beside the best."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from qsocp.model.checks import Floats, Ints
from qsocp.model.parameter import Parameter
from qsocp.numerics import NUMERICS
from qsocp.problem import Problem
from qsocp.selection.criteria import Predict, Scorer, Scores, Size, is_on_training_rows
from qsocp.selection.cross_validation import FoldLoss, fold_loss, pooled
from qsocp.selection.folds import Fold
from qsocp.selection.grid import Grid, promising
from qsocp.selection.parallel import run_tasks
from qsocp.selection.path import solve_along
from qsocp.selection.ranking import Ranking
from qsocp.selection.rounds import Rounds
from qsocp.selection.rules import choose, deciding_rows
from qsocp.selection.scores import CONVERGED, Response
from qsocp.selection.settling import to_certify, unsettled
from qsocp.selection.sweep import Subject, Sweep
from qsocp.solvers.threads import one_blas_thread

Build = Callable[[Ints, Parameter], tuple[Problem, Predict]]

_MOST_ON_FIT, _LEAST_LEFT = 0.9, 0.05  # of the rows and of the loss, for a nearly unpenalized fit
_FOLD_SLACK = 1000.0  # the most by which a fold's tolerance is looser than `tol`


@dataclass(frozen=True)
class Plan:
    """What the searches of all the settings share.

    Attributes:
        asked: The user's criteria. The first decides.
        criteria: The columns of the table whose best values are sought: those, under each size.
        has_rough_folds: Whether the folds may be solved less exactly than `tol`: the search skips lambdas
            anyway, or its rule forgives a standard error.
    """

    response: Response
    train: Ints
    held_out: Ints | None
    folds: Sequence[Fold]
    grid: Grid
    asked: tuple[str, ...]
    criteria: tuple[str, ...]
    rule: str
    sizes: tuple[Size, ...]
    phi: float | None
    solve_options: Mapping[str, Any]
    n_jobs: int | None
    has_rough_folds: bool


class Search:
    """One model, fitted and scored at some positions of the grid.

    Args:
        ranking: The same model in a batch, if that may rank the lambdas.

    Attributes:
        ranked: The table of scores that the search ended on, with a row for each position tried, in order.
        is_complete: Whether no smaller lambda gives another fit.
    """

    def __init__(self, build: Build, ranking: Ranking | None, plan: Plan, bar: tqdm):
        self._build = build
        self._plan = plan
        self._bar = bar
        self.sweep = Sweep(partial(_subject, build, plan), ranking, plan.grid, plan.solve_options, bar)
        self._cross_validated: dict[int, Scores] = {}

    def certified_table(self) -> pd.DataFrame:
        """The table once every fit is certified. A score that would now change a choice stays as it was."""
        table, rule = self._table(), self._plan.rule
        for criterion in self._plan.criteria:
            decided = deciding_rows(self.ranked, criterion, rule)
            for row in np.argsort(table[criterion].to_numpy()):
                if deciding_rows(table, criterion, rule) == decided:
                    break
                table.loc[row, criterion] = self.ranked.loc[row, criterion]
        return table

    def run(self) -> Rounds[None]:
        sweep, criteria, rule = self.sweep, self._plan.criteria, self._plan.rule
        yield from sweep.start()
        while not self._is_swept() and (yield from sweep.step_down()):
            pass
        while new := sorted(sweep.fits.keys() - self._cross_validated.keys()):
            self._cross_validate(new)
            table = self._table()
            gaps = unsettled(sweep, table, criteria, rule)
            between = dict.fromkeys(self._near_the_best(table), NUMERICS.ranking.rough_gap)
            doubtful = [] if gaps or between else to_certify(sweep, table, criteria, rule)
            # New lambdas may show that an old one is far from the best, so they do not wait for it.
            yield from sweep.rank(between or gaps, along=gaps)
            sweep.fit(gaps | between)
            for position in doubtful:
                sweep.certified(position)
            for position in [*gaps, *doubtful]:
                del self._cross_validated[position]
            if not gaps and not sweep.is_complete and any(self._may_gain_below(table, c) for c in criteria):
                yield from sweep.step_down()
        self.ranked = table
        self.is_complete = sweep.is_complete
        sweep.ranking = None

    def _is_swept(self) -> bool:
        """Whether the last fit is nearly that of lambda = 0, or no criterion is finite from here on."""
        grid, sweep, last = self._plan.grid, self.sweep, self.sweep.last
        if max(sweep.fits) + 1 < grid.least_length:
            return False
        if sweep.is_complete or not grid.skips:
            return sweep.is_complete
        is_barred = last.is_saturated and all(map(is_on_training_rows, self._plan.criteria))
        return is_barred or last.share_on_fit > _MOST_ON_FIT or sweep.left < _LEAST_LEFT * last.row_loss

    def _may_gain_below(self, table: pd.DataFrame, criterion: str) -> bool:
        """Whether a smaller lambda could score best.

        If a share g of the training loss is left to gain, the fit has yet to move by about sqrt(g) of the
        noise. That is taken to lower a held-out loss by at most half as much.
        """
        last, loss = table[criterion].iloc[-1], self.sweep.last.row_loss
        excess = last - table[criterion].min()
        if criterion in ("cv", "validation") and last:  # the others are logarithms, and so relative already
            excess, loss = excess / last, last
        return bool(np.isfinite(last) and (2 * excess) ** 2 * loss < self.sweep.left)

    def _near_the_best(self, table: pd.DataFrame) -> list[int]:
        """The positions halfway from each criterion's promising dips, and its choice, to their neighbours."""
        places = set()
        for criterion in self._plan.criteria:
            places |= {*promising(table[criterion].to_numpy()), choose(table, criterion, self._plan.rule)}
        return [
            (above + below) // 2
            for place, (above, below) in enumerate(pairwise(self.sweep.positions))
            if places & {place, place + 1} and below - above > 1 and self.sweep.differ(above, below)
        ]

    def _cross_validate(self, positions: list[int]) -> None:
        plan, sweep = self._plan, self.sweep
        if not plan.folds:
            self._cross_validated |= {position: {} for position in positions}
            return
        for position in positions:
            if sweep.ranking is not None and sweep.is_ranked(position):
                predictions = sweep.ranking.held_out_predictions(sweep.lambdas[position])
                outliers = sweep.fits[position].outliers
                self._cross_validated[position] = pooled(
                    [
                        fold_loss(plan.response, held_out, predicted, outliers, is_converged=True)
                        for (_, held_out), predicted in zip(plan.folds, predictions, strict=True)
                    ]
                )
        if unranked := [position for position in positions if not sweep.is_ranked(position)]:
            self._solve_folds(unranked)

    def _solve_folds(self, positions: list[int]) -> None:
        plan, options = self._plan, dict(self._plan.solve_options)
        if plan.has_rough_folds:
            tol = options.get("tol", 1e-6)
            options["tol"] = float(np.clip(1 / len(plan.train), tol, max(min(_FOLD_SLACK * tol, 1e-3), tol)))
        outliers = [self.sweep.fits[position].outliers for position in positions]
        by_fold = run_tasks(
            _fit_fold,
            [
                (self._build, plan.response, fold, self.sweep.lambdas[positions], outliers, options)
                for fold in plan.folds
            ],
            n_jobs=plan.n_jobs,
            progress=False,
            on_result=lambda losses: self._bar.update(len(losses)),
        )
        self._cross_validated |= dict(zip(positions, map(pooled, zip(*by_fold, strict=True)), strict=True))

    def _table(self) -> pd.DataFrame:
        rows, is_barred = [], False
        for position, fit in sorted(self.sweep.fits.items()):
            folds = self._cross_validated[position]
            row = fit.scores | folds
            row["converged"] = fit.scores["converged"] and folds.get("converged", True)
            # The logarithm of the training loss falls without bound as the fit comes to interpolate.
            is_barred = bool(position) and (is_barred or fit.is_saturated)
            rows.append(row | {name: np.inf for name in row if is_barred and is_on_training_rows(name)})
        return pd.DataFrame(rows)


def _subject(build: Build, plan: Plan) -> Subject:
    problem, parameter, predict = _built(build, plan.train)
    scorer = Scorer(problem, predict, plan.response, (plan.train, plan.held_out), plan.sizes, plan.phi)
    return Subject(problem, parameter, scorer)


def _built(build: Build, rows: Ints) -> tuple[Problem, Parameter, Predict]:
    parameter = Parameter(1.0, name="lambda")
    built = build(rows, parameter)
    if not isinstance(built, tuple) or len(built) != 2:
        raise TypeError(f"build must return (problem, predict), got {type(built).__name__}")
    return built[0], parameter, built[1]


def _fit_fold(
    build: Build,
    response: Response,
    fold: Fold,
    lambdas: Floats,
    outliers: list[Ints],
    options: dict[str, Any],
) -> list[FoldLoss]:
    """One fold's task. It starts afresh, so that the result does not depend on the worker."""
    train, held_out = fold
    share = response.weights[train].sum() / response.weights.sum()  # the loss is a sum over the rows
    with one_blas_thread():
        problem, parameter, predict = _built(build, train)
        solutions = solve_along(problem, parameter, share * lambdas, **options)
        return [
            fold_loss(response, held_out, predict(solution, held_out), rows, solution.status in CONVERGED)
            for solution, rows in zip(solutions, outliers, strict=True)
        ]
