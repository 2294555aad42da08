"""The fits on all the training rows, and how far they are from the end of the range of lambda."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
from tqdm import tqdm

from qsocp.errors import UnboundedError, quietly
from qsocp.model.parameter import Parameter
from qsocp.problem import Problem
from qsocp.selection.criteria import ScoredFit, Scorer
from qsocp.selection.grid import Grid
from qsocp.selection.lambda_max import largest_useful_value
from qsocp.selection.path import solve_along

_NEGLIGIBLE = 0.01  # of one row's loss, which is about what a useless coefficient gains
_PROBE_RATIO, _PROBE_ITERATIONS = 1e-10, 50  # of a look far below a fit that is slowing down
_PROBE_LIFE = 1e-4  # once lambda has fallen by this much more, that look was not far enough


class Sweep:
    """One problem, fitted at the top of the grid and then wherever it is asked to be.

    Attributes:
        lambdas: The grid's values, by position.
        fits: The fits so far, by position.
    """

    def __init__(
        self,
        problem: Problem,
        parameter: Parameter,
        scorer: Scorer,
        grid: Grid,
        solve_options: Mapping[str, Any],
        bar: tqdm,
    ):
        self.problem, self.parameter = problem, parameter
        self._scorer, self._grid, self._solve_options, self._bar = scorer, grid, solve_options, bar
        convex = getattr(problem, "convex", problem)
        self.lambdas = grid.lambdas(largest_useful_value(convex, parameter) if grid.values is None else 0.0)
        self.fits: dict[int, ScoredFit] = {}
        self._least_loss, self._probed_from = 0.0, np.inf
        self.fit(0)

    @property
    def last(self) -> ScoredFit:
        return self.fits[max(self.fits)]

    @property
    def left(self) -> float:
        """How much further the training loss can fall."""
        return max(self.last.scores["train"] - self._least_loss, 0.0)

    @property
    def is_complete(self) -> bool:
        """Whether the last fit is as good as the unpenalized one."""
        last = self.last
        return last.share_on_fit == 1 or not last.scores["lambda"] or self._is_negligible(self.left, last)

    def differ(self, above: int, below: int) -> bool:
        return not self._is_negligible(_gain(self.fits[above], self.fits[below]), self.fits[above])

    def fit(self, position: int) -> ScoredFit:
        options, value = dict(self._solve_options), self.lambdas[position]
        if above := [own for own in self.fits if own < position]:
            options["warm_start"] = self.fits[max(above)].solution
        (solution,) = solve_along(self.problem, self.parameter, [value], **options)
        self.fits[position] = self._scorer.score(solution, value)
        self._bar.update()
        return self.fits[position]

    def step_down(self) -> bool:
        """Take a step of the sweep. Past its nominal length, the grid ends where fits are not certified."""
        grid, above = self._grid, self.last
        if (position := max(self.fits) + grid.stride) >= len(self.lambdas):
            return False
        is_optional = grid.values is None and position >= grid.n_values
        with quietly() if is_optional else nullcontext():
            fit = self.fit(position)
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
                self._least_loss, self._probed_from = self._probe(fit), value
        return True

    def _probe(self, fit: ScoredFit) -> float:
        """The training loss far below that fit's lambda; or 0, if a short solve there shows nothing."""
        limits = {key: value for key, value in self._solve_options.items() if key.endswith("_limit")}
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
        share = max(_NEGLIGIBLE / self._scorer.n_rows, self._solve_options.get("tol", 1e-6))
        return change <= share * fit.row_loss


def _gain(above: ScoredFit, below: ScoredFit) -> float:
    return abs(above.scores["train"] - below.scores["train"])
