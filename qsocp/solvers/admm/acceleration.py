"""Two ways to choose ADMM's next point from its earlier ones. Each starts afresh at a restart."""

import numpy as np
from scipy.linalg.lapack import dposv

from qsocp.model.checks import Floats
from qsocp.numerics import NUMERICS


class Halpern:
    """Full relaxation, averaged with an anchor: w <- (k (w + 2 residual) + anchor) / (k + 1).

    Plain ADMM spirals in on the optimum of a nearly linear program, and the average cuts across the spiral.
    """

    def __init__(self, start: Floats, rho: Floats):
        self._anchor = start
        self._rho = rho
        self._sizes: list[float] = []  # of the residuals

    def following(self, w: Floats, residual: Floats, iteration: int) -> Floats | None:
        """The next w. None restarts: after enough progress, when that has ended, or after a long run."""
        numerics = NUMERICS.admm_steps
        sizes = self._sizes
        sizes.append(float(np.sqrt(residual @ (self._rho * residual))))
        if len(sizes) > numerics.shortest_run:
            has_turned = sizes[-2] < sizes[-1] < numerics.necessary_decay * sizes[0]
            has_decayed = sizes[-1] < numerics.sufficient_decay * sizes[0]
            if has_decayed or has_turned or _is_long(len(sizes), iteration):
                return None
        reflected = w + 2 * residual
        return reflected + (self._anchor - reflected) / (len(sizes) + 1)


class Anderson:
    """The combination of the last few steps whose residuals come nearest to cancelling (Anderson, 1965).

    Where an atom is curved, as the nuclear norm is, ADMM ends as a linear map, which this solves as a Krylov
    method would. A point whose residual has grown is dropped for the plain step.
    """

    def __init__(self, start: Floats, rho: Floats):
        memory = NUMERICS.admm_steps.memory
        self._roots = np.sqrt(rho)
        self._moves = np.empty((memory, start.size))  # of the plain steps' ends
        self._changes = np.empty((memory, start.size))  # of their residuals
        self._gram = np.empty((memory, memory))
        self._steps = 0
        self._stored = 0
        self._last: tuple[Floats, Floats] | None = None  # a plain step's end, and its residual

    def following(self, w: Floats, residual: Floats, iteration: int) -> Floats | None:
        """The next w. None restarts, after a long run."""
        numerics = NUMERICS.admm_steps
        self._steps += 1
        end = w + numerics.relaxation * residual
        miss = self._roots * residual
        last = self._last
        if last and self._stored and not miss @ miss <= last[1] @ last[1]:
            self._stored = 0
            self._last = None
            return last[0]
        if _is_long(self._steps, iteration):
            return None
        self._last = end, miss
        return end if last is None else end - self._correction(end - last[0], miss - last[1], miss)

    def _correction(self, move: Floats, change: Floats, miss: Floats) -> Floats | float:
        """Store one more step, in place of the oldest. Returns the moves, weighted to fit the residual."""
        slot = self._stored % len(self._gram)
        self._stored += 1
        count = min(self._stored, len(self._gram))
        self._moves[slot] = move
        self._changes[slot] = change
        changes = self._changes[:count]
        gram = self._gram[:count, :count]
        gram[slot] = gram[:, slot] = changes @ change
        ridge = NUMERICS.admm_steps.ridge * (gram.trace() + miss @ miss)
        _, weights, has_failed = dposv(gram + ridge * np.eye(count), changes @ miss)
        return 0.0 if has_failed else weights @ self._moves[:count]


def _is_long(run: int, iteration: int) -> bool:
    return run > max(NUMERICS.admm_steps.shortest_run, NUMERICS.admm_steps.longest_run * iteration)
