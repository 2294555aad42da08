"""What the path follower asks of a cone."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from qsocp.linalg.rank_ones import RankOne
from qsocp.model.checks import Bools, Floats, Ints

Step = tuple[Floats, ...]  # a change of each of a cone's own arrays


class Aim(NamedTuple):
    """The linearized optimality conditions say du = R (dz + offset) + shift."""

    offset: Floats
    shift: Floats | None = None


class Cone(ABC):
    """The rows of one kind of term, at a point inside.

    Attributes:
        size: The number of rows.
        degree: On the central path, the complementarity is this times mu.
        is_quadratic: Whether it ties x to the duals, so that both must take steps of one length.
        classes: For a curved cone, each row's class. R is a diagonal plus `ranks` terms of rank one a class.
        dual: u, at the current point.
        residual: z less what the slacks say it is.
        curvature: R's diagonal.
    """

    size: int
    degree: float = 0
    is_quadratic = False
    classes: Ints | None = None
    ranks = 0
    dual: Floats
    residual: Floats
    curvature: Floats

    @abstractmethod
    def start_cold(self, z: Floats, mu: float) -> None:
        """Well inside, with products of about mu."""

    def start_near(self, z: Floats, u: Floats, mu: float) -> None:
        """Near (z, u), with products of about mu."""
        self.start_cold(z, mu)

    def size_at(self, z: Floats) -> Floats:
        """For each row that has a cost, about what it is at z."""
        return np.zeros(0)

    @abstractmethod
    def linearize(self, z: Floats) -> None:
        """Set `dual`, `residual` and `curvature`, and whatever the step needs."""

    def rank_ones(self) -> list[RankOne]:
        return []

    def cost(self) -> float:
        return 0.0

    def complementarity(self, step: Step | None = None, primal: float = 0, dual: float = 0) -> float:
        """Here, or after a step of those lengths."""
        return 0.0

    @abstractmethod
    def aim(self, mu: float, predictor: Step | None, trust: float) -> Aim:
        """Aim at the central path at mu, less that share of the predictor's second-order term."""

    def recentred(self, aim: Aim, mu: float, step: Step, primal: float, dual: float) -> Aim:
        """The aim, moved so that a step of those lengths would leave no product far from mu."""
        return aim

    @abstractmethod
    def step(self, dz: Floats | None, du: Floats) -> Step:
        """The step that goes with du; and with dz, which only a curved cone gets."""

    def closeness(self, step: Step) -> tuple[float, float]:
        """The reciprocals of the primal and dual step lengths that reach the boundary."""
        return 0.0, 0.0

    @abstractmethod
    def move(self, step: Step, primal: float, dual: float) -> None: ...


class HeadsAndTails:
    """Where the heads and the tails of some cones stand among their rows."""

    def __init__(self, is_head: Bools):
        self.heads = np.flatnonzero(is_head)
        self.tails = np.flatnonzero(~is_head)

    def joined(self, heads: Floats | float, tails: Floats) -> Floats:
        rows = np.empty(self.heads.size + self.tails.size)
        rows[self.heads] = heads
        rows[self.tails] = tails
        return rows


def centred_pair(difference: Floats, mu: Floats | float) -> tuple[Floats, Floats]:
    """The positive (a, b) with a - b = difference and a b = mu, without cancellation."""
    larger = (np.abs(difference) + np.sqrt(difference**2 + 4 * mu)) / 2
    return np.where(difference > 0, larger, mu / larger), np.where(difference > 0, mu / larger, larger)
