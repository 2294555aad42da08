"""From a solution to the coefficients that predict. These hold no data, and are saved with a fit."""

from dataclasses import dataclass

import numpy as np

from qsocp.estimators.matrices import Coefficients
from qsocp.model.checks import Floats
from qsocp.solvers.solution import Solution


@dataclass(frozen=True)
class Unpacker:
    """Reads a solution in scaled columns back into the units of the design."""

    scales: Floats
    quantile_shape: tuple[int, ...]
    joint: bool
    has_intercept: bool
    has_covariates: bool

    @property
    def is_scaled(self) -> bool:
        return bool((self.scales != 1).any())

    def __call__(self, solution: Solution) -> Coefficients:
        shape = self.quantile_shape if self.joint else ()
        intercept = np.array(solution["alpha"]) if self.has_intercept else np.zeros(self.quantile_shape)
        gamma = np.empty((*shape, 0))
        if self.has_covariates:
            gamma = np.array(solution["gamma"]).reshape(*shape, -1)
        theta = np.reshape(solution["theta"], (*shape, -1)) / self.scales
        return Coefficients(intercept.reshape(self.quantile_shape), theta, gamma)


@dataclass(frozen=True)
class CalibratedUnpacker:
    """For the learned penalty: the centre's slopes plus each quantile's departure, with its own intercept.

    Attributes:
        departures: The places of the quantiles that have one.
        intercepts: A row for each of `multiples`, the values of lambda that were solved.
    """

    quantile_shape: tuple[int, ...]
    joint: bool
    has_covariates: bool
    departures: list[int]
    multiples: Floats
    intercepts: Floats

    is_scaled = False
    has_intercept = True

    def __call__(self, solution: Solution) -> Coefficients:
        centre = np.append(solution["theta"], solution["gamma"] if self.has_covariates else [])
        n_slopes = self.intercepts.shape[1] if self.joint else 1
        slopes = np.tile(centre, (n_slopes, 1))
        for place in self.departures:
            slopes[place] += solution[f"delta_{place}"]
        intercept = self.intercepts[np.argmin(np.abs(self.multiples - multiple_of(solution)))]
        theta, gamma = np.split(slopes if self.joint else slopes[0], [len(solution["theta"])], axis=-1)
        return Coefficients(intercept.reshape(self.quantile_shape).copy(), theta, gamma)


def multiple_of(solution: Solution) -> float:
    """The value of its one Parameter."""
    (value,) = solution.parameters.values()
    return float(value)
