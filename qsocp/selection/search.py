"""The search for lambda: sweep the whole range in long steps, then halve those beside the best."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from qsocp.model.checks import Floats, Ints
from qsocp.model.parameter import Parameter
from qsocp.problem import Problem
from qsocp.selection.criteria import TRAINING_CRITERIA, Predict, Scorer, Scores, Size
from qsocp.selection.cross_validation import FoldLoss, fold_loss, pooled
from qsocp.selection.folds import Fold
from qsocp.selection.grid import Grid, promising
from qsocp.selection.parallel import run_tasks
from qsocp.selection.path import solve_along
from qsocp.selection.rules import choose
from qsocp.selection.scores import Response
from qsocp.selection.sweep import Sweep
from qsocp.solvers.threads import one_blas_thread

Build = Callable[[Ints, Parameter], tuple[Problem, Predict]]

_MOST_ON_FIT, _LEAST_LEFT = 0.9, 0.05  # of the rows and of the loss, for a nearly unpenalized fit
_FOLD_SLACK = 1000.0  # the most by which a fold's tolerance is looser than `tol`


@dataclass(frozen=True)
class Plan:
    """What the searches of all the settings share.

    Attributes:
        criteria: The columns of the table whose best values are sought. The first decides.
        has_rough_folds: Whether the folds may be solved less exactly than `tol`: the search skips lambdas
            anyway, or its rule forgives a standard error.
    """

    response: Response
    train: Ints
    held_out: Ints | None
    folds: Sequence[Fold]
    grid: Grid
    criteria: tuple[str, ...]
    rule: str
    sizes: tuple[Size, ...]
    phi: float | None
    solve_options: Mapping[str, Any]
    n_jobs: int | None
    has_rough_folds: bool


class Search:
    """One model, fitted and scored at some positions of the grid."""

    def __init__(self, build: Build, plan: Plan, bar: tqdm):
        self._build, self._plan, self._bar = build, plan, bar
        problem, parameter, predict = _built(build, plan.train)
        scorer = Scorer(problem, predict, plan.response, (plan.train, plan.held_out), plan.sizes, plan.phi)
        self.sweep = Sweep(problem, parameter, scorer, plan.grid, plan.solve_options, bar)
        self._cross_validated: dict[int, Scores] = {}

    def run(self) -> pd.DataFrame:
        """The table of scores, with a row for each position tried, in order."""
        sweep = self.sweep
        while not self._is_swept() and sweep.step_down():
            pass
        while new := sorted(sweep.fits.keys() - self._cross_validated.keys()):
            self._cross_validate(new)
            table = self._table()
            for position in self._near_the_best(table):
                sweep.fit(position)
            if not sweep.is_complete and any(self._may_gain_below(table, c) for c in self._plan.criteria):
                sweep.step_down()
        return table

    def _is_swept(self) -> bool:
        """Whether the last fit is nearly that of lambda = 0, or no criterion is finite from here on."""
        grid, sweep, last = self._plan.grid, self.sweep, self.sweep.last
        if max(sweep.fits) + 1 < grid.least_length:
            return False
        if sweep.is_complete or not grid.skips:
            return sweep.is_complete
        is_barred = last.is_saturated and all(map(_is_on_training_rows, self._plan.criteria))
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
            for place, (above, below) in enumerate(pairwise(sorted(self.sweep.fits)))
            if places & {place, place + 1} and below - above > 1 and self.sweep.differ(above, below)
        ]

    def _cross_validate(self, positions: list[int]) -> None:
        plan, options = self._plan, dict(self._plan.solve_options)
        if not plan.folds:
            self._cross_validated |= {position: {} for position in positions}
            return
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
            rows.append(row | {name: np.inf for name in row if is_barred and _is_on_training_rows(name)})
        return pd.DataFrame(rows)


def _is_on_training_rows(column: str) -> bool:
    return column.startswith(TRAINING_CRITERIA) and "validation" not in column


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
            fold_loss(response, held_out, predict(solution, held_out), own, solution.status)
            for solution, own in zip(solutions, outliers, strict=True)
        ]
