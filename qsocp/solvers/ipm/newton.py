"""The Newton system of a step, A'du = r and du = R (A dx + e), and what follows when it fails.

A step fails if its factor does, or if its error is too large to refine away. It is then taken again:

| the factor was | the next one is |
| --- | --- |
| in single precision | in double precision, as it also is once refining costs too much |
| quick, by the normal equations | careful: a band or a small system keeps its rows, and pivots |
| careful | regularized a hundred times more; after the second time the run ends |
"""

from functools import partial

import numpy as np

from qsocp.linalg.matrices import EPSILON
from qsocp.linalg.memory import Reserve, require_memory
from qsocp.linalg.system import System
from qsocp.model.checks import Floats
from qsocp.numerics import NUMERICS
from qsocp.solvers.ipm.program import Program


class NewtonSystem:
    """R is what the program's cones now say.

    Attributes:
        is_inexact: Whether even a careful factor left the last step more error than it should have.
    """

    def __init__(self, program: Program, reserve: Reserve = require_memory):
        self._cones = program.cones
        self._build = partial(
            System, program.blocks, program.size, rounding=program.rounding, reserve=reserve
        )
        self._system = self._build(pivoting=None)
        self._is_single = self._system.dense_work > NUMERICS.ipm.single_from
        self._is_careful = False
        self._regularization_factor = 1.0
        self._corrections = 0
        self.is_inexact = False

    @property
    def spare_solves(self) -> int:
        """How many more solves a step is worth, given the price of a factor."""
        return int(np.log2(1 + self._system.cost / 4))

    def factor(self, x: Floats, u: Floats, gap: float, mu: float) -> None:
        """At that point, regularized by mu / (1 + |x|)^2 and mu / (1 + |u|)^2.

        That is the curvature of a bound that is as far away as the origin: a free column is no looser than
        the others, and an equality no stiffer.
        """
        self._gap = gap
        self._scales = 1 + np.abs(x), 1 + np.abs(u)
        self._is_single &= self._corrections <= self.spare_solves
        least, most = NUMERICS.ipm.regularization
        primal, dual = (
            self._regularization_factor * min(max(mu, least), most) / scale**2 for scale in self._scales
        )
        self._system.factor(
            np.concatenate([np.zeros(0), *(cone.curvature for cone in self._cones)]),
            [term for cone in self._cones for term in cone.rank_ones()],
            regularization=(primal, dual),
            precision=np.float32 if self._is_single else float,
        )

    def solve(self, r: Floats, e: Floats, *, refine: bool) -> tuple[Floats, Floats]:
        """dx and du. Their residuals, times x and u, are what they may add to the gap."""
        if not refine and not self._corrections:  # a predictor needs it only if the last step did
            return self._system.solve(r, e)
        harmless = self._gap / np.sqrt(r.size + e.size + 1)  # no vector of this length sums to the gap
        tolerance = NUMERICS.ipm.step_error * harmless
        dx, du, error, self._corrections = self._system.refined(r, e, self._scales, tolerance)
        self.is_inexact = self._is_careful and not error <= tolerance
        if not error <= (self._gap if self._is_careful else harmless):
            raise np.linalg.LinAlgError("the step is lost in rounding")
        return dx, du

    def correction(self, r: Floats, e: Floats) -> tuple[Floats, Floats]:
        """dx and du for residuals that are small already, refined down to the rounding of x and u."""
        dx, du, error, _ = self._system.refined(r, e, self._scales, EPSILON)
        return (dx, du) if error <= self._gap else (0 * r, 0 * e)

    def recover(self) -> bool:
        """Prepare to take a failed step again. False if nothing is left to try."""
        if self._is_single:
            self._is_single = False
        elif not self._is_careful:
            self._is_careful = True
            self._system = self._build(pivoting="small")
        else:
            self._regularization_factor *= 100
        return self._regularization_factor <= 100**2
