"""The lambdas that a search may try, by position, and which of them it does try."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qsocp.model.checks import Floats, as_count, as_share

N_VALUES, MIN_RATIO = 30, 1e-3  # the default spacing
SWEEP_STEP = 0.4  # of lambda, roughly
LAST_RATIO = 1e-24  # to lambda_max: room for ridge on columns whose units differ by 1e10


def read_spacing(n_values: Any, min_ratio: Any) -> tuple[int, float]:
    return as_count(n_values, "the number of lambdas", least=2), as_share(min_ratio, "min_ratio")


@dataclass(frozen=True)
class Grid:
    """The user's values, largest first; or else a geometric sequence from lambda_max.

    Attributes:
        skips: Whether the search may leave out lambdas that cannot be the best.
    """

    values: Floats | None
    n_values: int
    min_ratio: float
    skips: bool

    @property
    def spacing(self) -> float:
        return float(self.min_ratio ** (1 / (self.n_values - 1)))

    def lambdas(self, top: float) -> Floats:
        if self.values is not None:
            return self.values
        count = max(self.n_values, int(np.log(LAST_RATIO) / np.log(self.spacing)) + 1)
        return top * self.spacing ** np.arange(count)

    @property
    def stride(self) -> int:
        """How many positions a step of the sweep covers."""
        return max(1, round(np.log(SWEEP_STEP) / np.log(self.spacing))) if self.skips else 1

    @property
    def least_length(self) -> int:
        """How many positions the sweep covers, whatever the fits do."""
        return 1 if self.skips else self.n_values if self.values is None else len(self.values)


def promising(scores: Floats) -> list[int]:
    """The dips of a score that may hide its lowest value: those nearer the best than their higher neighbour.

    A convex score falls no further below a point, within a step of it, than it rises on the other side.
    """
    padded = np.pad(scores, 1, mode="edge")
    before, after = padded[:-2], padded[2:]
    with np.errstate(invalid="ignore"):
        is_near = scores - scores.min() <= np.maximum(before, after) - scores
    return np.flatnonzero((scores <= np.minimum(before, after)) & is_near).tolist()
