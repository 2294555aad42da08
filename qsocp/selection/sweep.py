"""The fits on all the training rows, and how far they are from the end of the range of lambda."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from qsocp.errors import UnboundedError, quietly
from qsocp.model.parameter import Parameter
from qsocp.numerics import NUMERICS
from qsocp.problem import Problem
from qsocp.selection.criteria import SATURATED, ScoredFit, Scorer
from qsocp.selection.grid import Grid
from qsocp.selection.lambda_max import largest_useful_value
from qsocp.selection.path import solve_along
from qsocp.selection.ranking import Ranking, RoughFit
from qsocp.selection.rounds import Rounds

_NEGLIGIBLE = 0.01  # of one row's loss, which is about what a useless coefficient gains
_PROBE_RATIO, _PROBE_ITERATIONS = 1e-10, 50  # of a look far below a fit that is slowing down
_PROBE_LIFE = 1e-4  # once lambda has fallen by this much more, that look was not far enough


class Subject(NamedTuple):
    """The model on all the training rows."""

    problem: Problem
    parameter: Parameter
    scorer: Scorer


class Sweep:
    """One problem, fitted at the top of the grid and then wherever it is asked to be.

    Attributes:
        lambdas: The grid's values, by position.
        fits: The fits so far, by position.
        rough: Those of them that have yet to be certified.
        ranking: Where rough fits come from. What it cannot be trusted with is solved to the tolerance.
    """

    def __init__(
        self,
        make_subject: Callable[[], Subject],
        ranking: Ranking | None,
        grid: Grid,
        solve_options: Mapping[str, Any],
        bar: tqdm,
    ):
        self._make_subject, self.ranking = make_subject, ranking
        self._grid, self._solve_options, self._bar = grid, solve_options, bar
        problem, parameter, _ = self.subject
        convex = getattr(problem, "convex", problem)
        self.lambdas = grid.lambdas(largest_useful_value(convex, parameter) if grid.values is None else 0.0)
        self.fits: dict[int, ScoredFit] = {}
        self.rough: dict[int, RoughFit] = {}
        self._least_loss = 0.0
        self._probed_from = np.inf

    @cached_property
    def subject(self) -> Subject:
        """It holds copies of the design, so it may be deleted until a fit is to be certified."""
        return self._make_subject()

    @property
    def positions(self) -> list[int]:
        return sorted(self.fits)

    @property
    def last(self) -> ScoredFit:
        return self.fits[max(self.fits)]

    @property
    def left(self) -> float:
        """How much further the training loss can fall. A rough one is unsure, by less than its penalty."""
        loss, rough = self.last.scores["train"], self.rough.get(max(self.fits))
        return min(max(loss - self._least_loss, 0.0) + (rough.penalty if rough else 0.0), loss)

    @property
    def is_complete(self) -> bool:
        """Whether the last fit is as good as the unpenalized one."""
        last = self.last
        is_near = self._is_negligible(self.left, last)
        if self.ranking is not None and max(self.fits) in self.rough:
            is_near |= self.left <= min(self.ranking.fine_gap, NUMERICS.ranking.noise) * last.row_loss
        return last.share_on_fit == 1 or not last.scores["lambda"] or is_near

    def differ(self, above: int, below: int) -> bool:
        """Whether their losses do, beyond a rough fit's noise."""
        gap = sum(self.rough[position].gap for position in (above, below) if position in self.rough)
        noise = min(gap, NUMERICS.ranking.noise) * self.fits[above].row_loss
        gain = _gain(self.fits[above], self.fits[below])
        return gain > noise and not self._is_negligible(gain, self.fits[above])

    def is_ranked(self, position: int) -> bool:
        """Whether the batch holds that position's fits."""
        return self.ranking is not None and self.lambdas[position] in self.ranking

    def start(self) -> Rounds[None]:
        yield from self._rank_from(0)
        self.fit([0])

    def rank(self, gaps: Mapping[int, float], along: Mapping[int, float]) -> Rounds[None]:
        """Have the batch take each position to its gap, if it can. Those `along` advance meanwhile."""
        if self.ranking is not None:
            targets, others = ({self.lambdas[k]: gap for k, gap in part.items()} for part in (gaps, along))
            yield from self.ranking.reach(targets, others)

    def fit(self, positions: Collection[int]) -> None:
        """Score the batch's fit at each position, or else solve it."""
        self._bar.update(len(set(positions) - self.fits.keys()))
        for position in positions:
            value = self.lambdas[position]
            if position in self.fits and position not in self.rough:
                continue
            if self.ranking is not None and value in self.ranking:
                self.rough[position] = self.ranking.fit(value)
                self.fits[position] = self._score_roughly(self.rough[position], value)
            else:
                self._solve(position)

    def objective(self, position: int) -> float:
        """The objective of a rough fit, as a mean over the rows and without outliers; else its loss."""
        return self.fits[position].row_loss + (self.rough[position].penalty if position in self.rough else 0)

    def certified(self, position: int) -> ScoredFit:
        if position in self.rough:
            self._solve(position)
        return self.fits[position]

    def _score_roughly(self, rough: RoughFit, value: float) -> ScoredFit:
        problem, _, scorer = self.subject
        return scorer.score(rough.as_solution(problem), value, rough.estimate.on_fit.T)

    def _solve(self, position: int) -> None:
        """From its own rough fit, or else from the nearest fit above."""
        problem, parameter, scorer = self.subject
        options, value = dict(self._solve_options), self.lambdas[position]
        # At lambda_max a whole segment of fits is optimal, and a rough one may lie at its far end.
        if position in self.rough and position > 0:
            options["warm_start"] = self.rough[position].as_solution(problem)
        elif above := [other for other in self.fits if other < position]:
            options["warm_start"] = self.fits[max(above)].solution
        (solution,) = solve_along(problem, parameter, [value], **options)
        self.fits[position] = scorer.score(solution, value)
        self.rough.pop(position, None)

    def _rank_from(self, position: int) -> Rounds[None]:
        """The batch begins several steps at a time, but not when the fits are about to interpolate."""
        stride = self._grid.stride
        is_ending = bool(self.fits) and self.last.share_on_fit > SATURATED
        steps = 1 if self.ranking is None or is_ending else self.ranking.width
        end = min(position + stride * steps, len(self.lambdas))
        ahead: Sequence[int] = range(position + stride, end, stride)
        if self.is_ranked(position):
            ahead = [other for other in ahead if self.is_ranked(other)]
        gap = NUMERICS.ranking.rough_gap
        yield from self.rank({position: gap}, dict.fromkeys(ahead, gap))

    def step_down(self) -> Rounds[bool]:
        """Take a step of the sweep. Past its nominal length, the grid ends where fits are not certified."""
        grid, above = self._grid, self.last
        if (position := max(self.fits) + grid.stride) >= len(self.lambdas):
            return False
        is_optional = grid.values is None and position >= grid.n_values
        yield from self._rank_from(position)
        with quietly() if is_optional else nullcontext():
            self.fit([position])
        fit = self.fits[position]
        if is_optional and not fit.scores["converged"]:
            del self.fits[position]
            self.lambdas = self.lambdas[:position]
            return False
        # A fit that stands still may yet move: a column in small units enters much later than the others.
        has_slowed = fit.share_of_freedom > 0.5 or self._is_negligible(_NEGLIGIBLE * _gain(above, fit), fit)
        value = fit.scores["lambda"]
        if value < _PROBE_LIFE * self._probed_from and grid.values is None:
            self._least_loss = 0.0
            if has_slowed and not self.is_complete:
                self._least_loss = yield from self._probe(fit)
                self._probed_from = value
        return True

    def _probe(self, fit: ScoredFit) -> Rounds[float]:
        """The training loss far below that fit's lambda; or 0, if a short solve there shows nothing."""
        limits = {key: value for key, value in self._solve_options.items() if key.endswith("_limit")}
        value = _PROBE_RATIO * fit.scores["lambda"]
        if self.ranking is not None and self.ranking.can_interpolate:
            return 0.0
        if self.ranking is not None and max(self.fits) in self.rough:
            rough = yield from self.ranking.alone(value)
            if rough is not None:
                return self._score_roughly(rough, value).scores["train"]
        problem, parameter, scorer = self.subject
        try:
            with quietly():
                (far,) = solve_along(problem, parameter, [value], max_iter=_PROBE_ITERATIONS, **limits)
        except UnboundedError:
            return 0.0
        scores = scorer.score(far, value).scores
        return scores["train"] if scores["converged"] or scores["train"] < fit.scores["train"] else 0.0

    def _is_negligible(self, change: float, fit: ScoredFit) -> bool:
        """Whether a change in the mean training loss is far less than one row's loss, or than the gap."""
        share = max(_NEGLIGIBLE / self.subject.scorer.n_rows, self._solve_options.get("tol", 1e-6))
        return change <= share * fit.row_loss


def _gain(above: ScoredFit, below: ScoredFit) -> float:
    return abs(above.scores["train"] - below.scores["train"])
