"""One set of training rows, fitted and scored down a grid of lambdas until the scores have turned."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qsocp.model.checks import Floats, Ints
from qsocp.model.parameter import Parameter
from qsocp.selection.lambda_max import largest_useful_value
from qsocp.selection.scores import CONVERGED, Response, paper_rate, typical_size
from qsocp.solvers.threads import one_blas_thread

Scores = dict[str, float]

_SMALLEST_RATIO = 1e-9  # of lambda to its first value; the grid grows no further
_OVERFITTING = 0.7  # training residuals this much smaller with no better score: the fit is chasing noise


@dataclass(frozen=True)
class Grid:
    """Lambdas by position: the user's values, or an endless geometric sequence from a path's start."""

    values: Floats | None
    n_values: int
    min_ratio: float
    early_stop: bool

    def ratio(self, position: int) -> float:
        return float(self.min_ratio ** (position / (self.n_values - 1)))

    def has(self, position: int) -> bool:
        if self.values is not None:
            return position < len(self.values)
        return self.ratio(position) >= min(_SMALLEST_RATIO, self.min_ratio)

    def is_enough(self, points: Sequence[Scores], criteria: Sequence[str]) -> bool:
        """Whether every criterion's best value is surely behind the last of these points."""
        if not self.has(len(points)):
            return True
        if self.values is not None or (len(points) < self.n_values and not self.early_stop):
            return False
        return bool(points[-1]["exact"]) or all(self._has_turned(points, name) for name in criteria)

    def _has_turned(self, points: Sequence[Scores], criterion: str) -> bool:
        scores = np.array([point[criterion] for point in points])
        if np.isinf(scores[-1]):
            return True
        # A flat score is no turn by itself: on collinear curves it often falls again further down.
        best = _first_near_best(scores)
        past = len(points) - 1 - best
        overfits = points[-1]["residual"] < _OVERFITTING * points[best]["residual"]
        if overfits and past >= max(2, self.n_values // 10):
            return True
        return len(points) >= self.n_values and past >= max(2, self.n_values // 3)


def _first_near_best(scores: Floats) -> int:
    """The first point whose score is the best but for a negligible part of the scores' range."""
    return int(np.argmax(scores <= scores.min() + 1e-4 * np.ptp(scores[np.isfinite(scores)])))


@dataclass(frozen=True)
class Search:
    """What all the paths of one search share."""

    build: Callable[..., tuple]
    response: Response
    grid: Grid
    size: Callable[[Any], float] | str | None
    phi: float | None
    solve_options: dict[str, Any]


@dataclass
class ScoredPath:
    """The points fitted so far on one set of training rows, by position on the grid.

    Each path starts from its own lambda_max, so that held-out rows have no part in any fit. Values
    that the user gives are multiplied by the rows' `share` of the weight, since the loss is a sum.
    """

    train: Ints
    held_out: Ints | None
    share: float = 1.0
    start: float = 0.0  # the first lambda, once it is known
    points: list[Scores] = field(default_factory=list)


class PathFitter:
    """A path with its model built. It holds the design and the solutions, so it stays in one process."""

    def __init__(self, search: Search, path: ScoredPath, *, keep_solutions: bool):
        self.search, self.path = search, replace(path, points=list(path.points))
        self.parameter = Parameter(1.0, name="lambda")
        built = search.build(path.train, self.parameter)
        if not isinstance(built, tuple) or len(built) != 2:
            raise TypeError(f"build must return (problem, predict), got {type(built).__name__}")
        self.problem, self.predict = built
        self._keep_solutions = keep_solutions
        self.solutions: list[Any] = []
        self._latest = None
        self._resolution = 1e-6 * search.response.spread(path.train)  # a smaller residual counts as zero
        coefficients = getattr(self.problem, "coef", None)
        self._counted = list(self.problem.variables) if coefficients is None else [coefficients]
        if not path.start and search.grid.values is None:
            self.path.start = largest_useful_value(
                getattr(self.problem, "convex", self.problem), self.parameter
            )

    def advance(
        self, length: int, criteria: Sequence[str], on_fit: Callable[[], Any] = lambda: None
    ) -> ScoredPath:
        """Fit until there are `length` points, and on until each of `criteria` has turned."""
        points, grid = self.path.points, self.search.grid
        with one_blas_thread():
            while len(points) < length or (criteria and not grid.is_enough(points, criteria)):
                self._step()
                on_fit()
        return self.path

    def _step(self) -> None:
        path, grid, position = self.path, self.search.grid, len(self.path.points)
        value = (
            path.start * grid.ratio(position) if grid.values is None else path.share * grid.values[position]
        )
        above = path.points[-1] if path.points else None
        if above and above["exact"] and not self._keep_solutions:  # no smaller lambda changes the fit
            path.points.append({**above, "lambda": value})
            return
        self.parameter.value = value
        solution = self._latest = self.problem.solve(warm_start=self._latest, **self.search.solve_options)
        if self._keep_solutions:
            self.solutions.append(solution)
        path.points.append({"lambda": value, **self._score(solution, above)})

    def _score(self, solution: Any, above: Scores | None) -> Scores:
        response, train, held_out = self.search.response, self.path.train, self.path.held_out
        residuals = response.residuals(self.predict(solution, train), train)
        weights = response.weights[train]
        typical = typical_size(np.abs(residuals).mean(axis=1), weights)
        on_fit = np.abs(residuals) <= max(1e-3 * typical, self._resolution)
        size = self._size(solution, float(on_fit.sum(axis=0).mean()))
        # The logarithm of the training loss falls without bound as the fit comes to interpolate.
        # Ties in y also put rows on the fit, so the model must be large as well.
        saturated = np.average(on_fit.any(axis=1), weights=weights) > 0.5 and size > len(train) / 4
        barred = np.inf if above and (saturated or np.isinf(above["gic"])) else 0.0

        n = response.count(train)
        phi = self.search.phi or 5 * paper_rate(n, sum(variable.size for variable in self._counted))
        losses = response.losses(residuals, train)
        log_loss = self._log_loss(losses) + barred
        scores = {
            "size": size,
            "train": response.mean(losses),
            "gic": log_loss + phi * size,
            "aic": log_loss + size / n,
            "bic": log_loss + size * np.log(n) / (2 * n),
        }
        if held_out is not None:
            losses = response.losses(response.residuals(self.predict(solution, held_out), held_out), held_out)
            scores["validation"] = response.mean(losses)
            scores["gic_validation"] = self._log_loss(losses) + phi * size
        exact = np.abs(residuals).max() <= self._resolution
        converged = solution.status in CONVERGED
        return {**scores, "gap": solution.gap, "converged": converged, "residual": typical, "exact": exact}

    def _log_loss(self, losses: Floats) -> float:
        return self.search.response.mean(np.log(np.maximum(losses, self._resolution)))

    def _size(self, solution: Any, n_interpolated: float) -> float:
        size = self.search.size
        if size is None:
            return sum(int(np.count_nonzero(solution[variable])) for variable in self._counted)
        return n_interpolated if isinstance(size, str) else size(solution)


def advance_fold(search: Search, path: ScoredPath, length: int) -> ScoredPath:
    """One fold's task. It starts afresh each time, so that the result does not depend on the worker."""
    return PathFitter(search, path, keep_solutions=False).advance(length, ["validation"])
