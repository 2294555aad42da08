"""The search for lambda: sweep the whole range in long steps, then halve those beside the best."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from qsocp.errors import UnboundedError, quietly
from qsocp.model.checks import Floats, Ints
from qsocp.model.parameter import Parameter
from qsocp.problem import Problem
from qsocp.selection.criteria import TRAINING_CRITERIA, Predict, ScoredFit, Scorer, Scores, Size
from qsocp.selection.cross_validation import FoldLoss, fold_loss, pooled
from qsocp.selection.grid import Grid, promising
from qsocp.selection.lambda_max import largest_useful_value
from qsocp.selection.parallel import run_tasks
from qsocp.selection.path import solve_along
from qsocp.selection.rules import choose
from qsocp.selection.scores import Response
from qsocp.solvers.threads import one_blas_thread

Build = Callable[[Ints, Parameter], tuple[Problem, Predict]]
Fold = tuple[Ints, Ints]

_NEGLIGIBLE = 0.01  # of one row's loss, which is about what a useless coefficient gains
_NEARLY = (
    0.05  # a fit is nearly unpenalized with this share of its loss left to gain, or twice it of the rows
)
_PROBE_RATIO, _PROBE_ITERATIONS = 1e-10, 50  # of a look far below a fit that is slowing down
_PROBE_LIFE = 1e-4  # once lambda has fallen by this much more, that look was not far enough
_FOLD_SLACK = 1000.0  # the most by which a fold's tolerance is looser than `tol`


@dataclass(frozen=True)
class Plan:
    """What the searches of all the settings share.

    Attributes:
        criteria: The columns of the table whose best values are sought. The first decides.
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


class Search:
    """One model, fitted and scored at some positions of the grid.

    Attributes:
        fits: The fits on all the training rows, by position.
        is_complete: Whether the last of them is as good as the unpenalized fit.
    """

    def __init__(self, build: Build, plan: Plan, bar: tqdm):
        self._build, self._plan, self._bar = build, plan, bar
        self.problem, self.parameter, predict = _built(build, plan.train)
        rows = plan.train, plan.held_out
        self._scorer = Scorer(self.problem, predict, plan.response, rows, plan.sizes, plan.phi)
        convex = getattr(self.problem, "convex", self.problem)
        top = largest_useful_value(convex, self.parameter) if plan.grid.values is None else 0.0
        self._lambdas = plan.grid.lambdas(top)
        self.fits: dict[int, ScoredFit] = {}
        self._cross_validated: dict[int, Scores] = {}
        self._least_loss, self._probed_from = 0.0, np.inf

    def run(self) -> pd.DataFrame:
        """The table of scores, with a row for each position tried, in order."""
        self._fit(0)
        while not self._is_swept() and self._step_down():
            pass
        while new := sorted(self.fits.keys() - self._cross_validated.keys()):
            self._cross_validate(new)
            table = self._table()
            for position in self._near_the_best(table):
                self._fit(position)
            if self._may_gain_below(table):
                self._step_down()
        return table

    @property
    def _last(self) -> ScoredFit:
        return self.fits[max(self.fits)]

    @property
    def is_complete(self) -> bool:
        last = self._last
        return last.share_on_fit == 1 or not last.scores["lambda"] or self._is_negligible(self._left, last)

    @property
    def _left(self) -> float:
        """How much further the training loss can fall."""
        return max(self._last.scores["train"] - self._least_loss, 0.0)

    def _is_swept(self) -> bool:
        """Whether the last fit is nearly that of lambda = 0, or no criterion is finite from here on."""
        grid, last = self._plan.grid, self._last
        if max(self.fits) + 1 < grid.least_length:
            return False
        if self.is_complete or not grid.skips:
            return self.is_complete
        is_barred = last.is_saturated and all(map(_is_on_training_rows, self._plan.criteria))
        return is_barred or last.share_on_fit > 1 - 2 * _NEARLY or self._left < _NEARLY * last.row_loss

    def _may_gain_below(self, table: pd.DataFrame) -> bool:
        """Whether a smaller lambda could score best.

        If a share g of the training loss is left to gain, the fit has yet to move by about sqrt(g) of the
        noise. That is taken to lower a held-out loss by at most half as much.
        """
        for criterion in () if self.is_complete else self._plan.criteria:
            last, best = table[criterion].iloc[-1], table[criterion].min()
            is_loss = criterion in ("cv", "validation")  # the others are logarithms
            excess, loss = (
                ((last - best) / last, last) if is_loss and last else (last - best, self._last.row_loss)
            )
            if 4 * excess**2 * loss < self._left:
                return True
        return False

    def _step_down(self) -> bool:
        """Take a step of the sweep. Past its nominal length, the grid ends where fits are not certified."""
        grid, above = self._plan.grid, self._last
        if (position := max(self.fits) + grid.stride) >= len(self._lambdas):
            return False
        is_optional = grid.values is None and position >= grid.n_values
        with quietly() if is_optional else nullcontext():
            fit = self._fit(position)
        if is_optional and not fit.scores["converged"]:
            del self.fits[position]
            self._lambdas = self._lambdas[:position]
            return False
        # A fit that stands still may yet move: a column in small units enters much later than the others.
        has_slowed = fit.share_of_freedom > 0.5 or self._is_negligible(_NEGLIGIBLE * _gain(above, fit), fit)
        value = fit.scores["lambda"]
        if value < _PROBE_LIFE * self._probed_from and grid.values is None:
            self._least_loss = 0.0
            if has_slowed and not self.is_complete:
                self._least_loss, self._probed_from = self._probe(fit), value
        return True

    def _probe(self, fit: ScoredFit) -> float:
        """The training loss far below that fit's lambda; or 0, if a short solve there shows nothing."""
        limits = {key: value for key, value in self._plan.solve_options.items() if key.endswith("_limit")}
        value = _PROBE_RATIO * fit.scores["lambda"]
        try:
            with quietly():
                (far,) = solve_along(
                    self.problem, self.parameter, [value], max_iter=_PROBE_ITERATIONS, **limits
                )
        except UnboundedError:
            return 0.0
        scores = self._scorer.score(far, value).scores
        return scores["train"] if scores["converged"] or scores["train"] < fit.scores["train"] else 0.0

    def _is_negligible(self, change: float, fit: ScoredFit) -> bool:
        """Whether a change in the mean training loss is far less than one row's loss, or than the gap."""
        share = max(_NEGLIGIBLE / len(self._plan.train), self._plan.solve_options.get("tol", 1e-6))
        return change <= share * fit.row_loss

    def _near_the_best(self, table: pd.DataFrame) -> list[int]:
        """The positions halfway from each criterion's promising dips, and its choice, to their neighbours."""
        places = set()
        for criterion in self._plan.criteria:
            places |= {*promising(table[criterion].to_numpy()), choose(table, criterion, self._plan.rule)}
        return [
            (above + below) // 2
            for place, (above, below) in enumerate(pairwise(sorted(self.fits)))
            if places & {place, place + 1}
            and below - above > 1
            and not self._is_negligible(_gain(self.fits[above], self.fits[below]), self.fits[above])
        ]

    def _fit(self, position: int) -> ScoredFit:
        options, value = dict(self._plan.solve_options), self._lambdas[position]
        if above := [own for own in self.fits if own < position]:
            options["warm_start"] = self.fits[max(above)].solution
        (solution,) = solve_along(self.problem, self.parameter, [value], **options)
        self.fits[position] = self._scorer.score(solution, value)
        self._bar.update()
        return self.fits[position]

    def _cross_validate(self, positions: list[int]) -> None:
        plan, options = self._plan, dict(self._plan.solve_options)
        if not plan.folds:
            self._cross_validated |= {position: {} for position in positions}
            return
        if plan.grid.skips:
            tol = options.get("tol", 1e-6)
            options["tol"] = float(np.clip(1 / len(plan.train), tol, max(min(_FOLD_SLACK * tol, 1e-3), tol)))
        outliers = [self.fits[position].outliers for position in positions]
        by_fold = run_tasks(
            _fit_fold,
            [
                (self._build, plan.response, fold, self._lambdas[positions], outliers, options)
                for fold in plan.folds
            ],
            n_jobs=plan.n_jobs,
            progress=False,
            on_result=lambda losses: self._bar.update(len(losses)),
        )
        self._cross_validated |= dict(zip(positions, map(pooled, zip(*by_fold, strict=True)), strict=True))

    def _table(self) -> pd.DataFrame:
        rows, is_barred = [], False
        for position, fit in sorted(self.fits.items()):
            folds = self._cross_validated[position]
            row = fit.scores | folds
            row["converged"] = fit.scores["converged"] and folds.get("converged", True)
            # The logarithm of the training loss falls without bound as the fit comes to interpolate.
            is_barred = bool(position) and (is_barred or fit.is_saturated)
            rows.append(row | {name: np.inf for name in row if is_barred and _is_on_training_rows(name)})
        return pd.DataFrame(rows)


def _gain(above: ScoredFit, below: ScoredFit) -> float:
    return abs(above.scores["train"] - below.scores["train"])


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
