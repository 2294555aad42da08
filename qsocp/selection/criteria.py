"""One fit's size, losses and information criteria."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qsocp.model import outliers
from qsocp.model.atoms import L1
from qsocp.model.checks import Bools, Floats, Ints
from qsocp.model.expression import Variable
from qsocp.problem import Problem
from qsocp.selection.scores import CONVERGED, CRITERIA, Response, paper_rate, typical_size
from qsocp.solvers.solution import Solution

Predict = Callable[[Solution, Ints], Floats]
Size = Callable[[Solution], float] | str
Scores = dict[str, float]

SIZES = ("nonzero", "interpolated")
TRAINING_CRITERIA = ("gic", "aic", "bic")
SIZED_CRITERIA = (*TRAINING_CRITERIA, "gic_validation")
SCORES = (*CRITERIA, *(f"{criterion}_{size}" for size in SIZES for criterion in SIZED_CRITERIA))

SATURATED = 0.5  # of the rows
_RESOLUTION = 1e-6  # of the response's spread: a smaller residual is zero
_FARTHEST = 20.0  # typical residuals: a row further from the fit is an outlier


@dataclass(frozen=True)
class Residuals:
    """A fit's residuals on some rows, with a column for each quantile.

    Attributes:
        on_fit: Which of them are zero, as far as the solver's gap lets one tell.
        limit: The size beyond which one is an outlier.
    """

    values: Floats
    on_fit: Bools
    limit: float

    @classmethod
    def of(cls, values: Floats, weights: Floats, spread: float, gap: float) -> "Residuals":
        """`spread` is that of the response."""
        sizes = np.abs(values)
        by_row = sizes.mean(axis=1)
        is_plausible = by_row <= _FARTHEST * spread  # more than a tenth may be missing-value codes
        typical = typical_size(by_row[is_plausible], weights[is_plausible])
        # Narrow enough that hardly a row lies in it by chance, and wide enough for an inexact solve.
        band = max(min(1e-3, 0.1 / len(by_row)), min(10 * gap, 1e-2))
        on_fit = sizes <= max(band * typical, _RESOLUTION * spread)
        is_off = is_plausible & ~on_fit.all(axis=1)
        return cls(values, on_fit, _FARTHEST * typical_size(by_row[is_off], weights[is_off]))

    @property
    def capped(self) -> Floats:
        return np.clip(self.values, -self.limit, self.limit)


@dataclass(frozen=True)
class ScoredFit:
    """A fit on all the training rows.

    Attributes:
        scores: Its row of the table.
        row_loss: The loss of a typical row, which no outlier inflates.
        outliers: The rows that it misses by far.
        share_on_fit: The share of the rows that it passes through, at every quantile.
        share_on_any: The weighted share of those that it passes through at some quantile.
        share_of_freedom: Their number, over that of the variables.
        is_saturated: Whether it is large, and passes through half of them.
    """

    solution: Solution
    scores: Scores
    row_loss: float
    outliers: Ints
    share_on_fit: float
    share_on_any: float
    share_of_freedom: float
    is_saturated: bool


class Scorer:
    """Scores the solutions of one problem. Of several sizes, all but the first add columns with a suffix."""

    def __init__(
        self,
        problem: Problem,
        predict: Predict,
        response: Response,
        rows: tuple[Ints, Ints | None],
        sizes: tuple[Size, ...],
        phi: float | None,
    ):
        self._problem, self._predict, self._response = problem, predict, response
        self._train, self._held_out = rows
        self.n_rows = len(self._train)
        self._sizes = sizes or ("nonzero" if _is_lasso(problem) else "interpolated",)
        y = response.y[self._train]
        self._spread = outliers.typical_size(y - outliers.middle(y)) or abs(y[0]) or 1.0
        coefficients = getattr(problem, "coef", None)
        self._coefficients = problem.variables if coefficients is None else [coefficients]
        n, p = response.count(self._train), sum(variable.size for variable in self._coefficients)
        self._prices = {"gic": phi or 5 * paper_rate(n, p), "aic": 1 / n, "bic": np.log(n) / (2 * n)}
        self._prices["gic_validation"] = self._prices["gic"]

    def price(self, criterion: str) -> float:
        """What a unit of size adds to that criterion."""
        return self._prices[criterion.partition("_")[0]]

    def score(self, solution: Solution, value: float, on_fit: Bools | None = None) -> ScoredFit:
        """`on_fit` comes with a rough fit, whose residuals do not show which rows it passes through."""
        response, train, is_rough = self._response, self._train, on_fit is not None
        rows = train if self._held_out is None else np.concatenate([train, self._held_out])
        fitted, predicted = np.split(response.as_columns(self._predict(solution, rows), rows), [len(train)])
        has_own_slopes = np.ptp(np.diff(fitted), axis=0).max(initial=0) > _RESOLUTION * self._spread
        if on_fit is not None:
            fitted = np.where(on_fit, response.y[train, None], fitted)
        residuals = self._residuals(fitted, train, 0.0 if is_rough else solution.gap)
        counts = self._counts(solution, residuals, response.quantiles.size if has_own_slopes else 1)
        capped = response.losses(residuals.capped, train)
        losses = {"train": response.mean(response.losses(residuals.values, train))}
        log_losses = dict.fromkeys(TRAINING_CRITERIA, self._log_loss(capped))
        if self._held_out is not None:
            unseen = self._residuals(predicted, self._held_out, solution.gap)
            losses["validation"] = response.mean(response.losses(unseen.values, self._held_out))
            log_losses["gic_validation"] = self._log_loss(response.losses(unseen.capped, self._held_out))

        scores = {"lambda": value}
        for place, name in enumerate(self._sizes):
            size, suffix = counts[name] if isinstance(name, str) else name(solution), f"_{name}" * (place > 0)
            scores |= {f"size{suffix}": size, **losses}
            scores |= {key + suffix: log + self._prices[key] * size for key, log in log_losses.items()}
        # Ties in y also put rows on the fit, so the model must be large as well.
        share_on_any = np.average(residuals.on_fit.any(axis=1), weights=response.weights[train])
        return ScoredFit(
            solution=solution,
            scores=scores | {"gap": solution.gap, "converged": is_rough or solution.status in CONVERGED},
            row_loss=response.mean(capped),
            outliers=train[(~residuals.on_fit & (np.abs(residuals.values) > residuals.limit)).any(axis=1)],
            share_on_fit=float(residuals.on_fit.all(axis=1).mean()),
            share_on_any=float(share_on_any),
            share_of_freedom=residuals.on_fit.any(axis=1).sum()
            / sum(v.size for v in self._problem.variables),
            is_saturated=bool(share_on_any > SATURATED and counts["interpolated"] > len(train) / 4),
        )

    def _residuals(self, fitted: Floats, rows: Ints, gap: float) -> Residuals:
        values, weights = self._response.y[rows, None] - fitted, self._response.weights[rows]
        return Residuals.of(values, weights, self._spread, gap)

    def _counts(self, solution: Solution, residuals: Residuals, n_slopes: int) -> dict[str, float]:
        """The sizes for each slope, since the criteria average the loss over the quantiles.

        A fit passes through a row for each degree of freedom, the K intercepts among them. Any more rows
        than it has non-zero values are ties.
        """

        def nonzeros(variables: list[Variable]) -> int:
            return sum(int(np.count_nonzero(solution.values[variable.key])) for variable in variables)

        passed = min(int(residuals.on_fit.sum()), nonzeros(self._problem.variables))
        return {
            "nonzero": nonzeros(self._coefficients) / n_slopes,
            "interpolated": max((passed - self._response.quantiles.size) / n_slopes + 1, 0.0),
        }

    def _log_loss(self, losses: Floats) -> float:
        return self._response.mean(np.log(np.maximum(losses, _RESOLUTION * self._spread)))


def is_on_training_rows(column: str) -> bool:
    return column.startswith(TRAINING_CRITERIA) and "validation" not in column


def _is_lasso(problem: Problem) -> bool:
    """Whether each penalty is the l1 norm of a variable, whose non-zeros are the degrees of freedom."""
    penalties = [atom for _, atom in problem.objective.summands if not atom.is_check_loss]
    return all(isinstance(atom, L1) and isinstance(atom.argument, Variable) for atom in penalties)
