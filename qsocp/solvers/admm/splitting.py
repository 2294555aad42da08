"""The splitting z_0 = x, z_j = A_j x + b_j, and one ADMM iteration on it."""

from dataclasses import dataclass

import numpy as np

from qsocp.model.checks import Floats
from qsocp.solvers.base import Point
from qsocp.solvers.least_squares import LeastSquares, is_main
from qsocp.standard.form import StandardForm

_STEP_RANGE = 1e7  # how far a step size may move from its first value


@dataclass(frozen=True, eq=False)
class Iterate:
    """All of z, and all of the duals, each in one vector: the part for h first, then the blocks'."""

    z: Floats
    u: Floats


class Splitting:
    """ADMM as a map of the one vector w = z + u / rho (its Douglas-Rachford form):

        z = prox(w),   x = argmin ||A x + b - (2 z - w)||_rho,   w <- w + (A x + b - z).

    Each part has its own step size rho, with `shape` spreading that of h over the entries.
    """

    def __init__(self, form: StandardForm):
        self.form = form
        sizes = np.array([form.size, *(block.offset.size for block in form.coupled)])
        self.parts = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
        self.offset = np.concatenate([np.zeros(form.size), *(block.offset for block in form.coupled)])
        self.is_main = np.array([False, *map(is_main, form.coupled)])
        self.shape = np.ones(sizes.sum())
        self.shape[: form.size] = _penalty_shape(form)
        self._sizes = sizes
        self._factored: Floats | None = None
        self._first = self._first_steps()
        self._set_steps(self._first)

    def adapt(self, before: Iterate, after: Iterate) -> None:
        """Move each step size halfway, in logarithm, to the ratio of its dual's travel to its primal's."""
        roots = np.sqrt(self.shape)
        primal, dual = (
            self._part_norms((after.z - before.z) * roots),
            self._part_norms((after.u - before.u) / roots),
        )
        # A slack constraint's dual stands still, as does an equality's primal: those move by a fixed factor.
        primal_moved, dual_moved = primal > 1e-14, dual > 1e-14 * self.steps
        ratios = np.where(primal_moved, 0.1, np.where(dual_moved, 10.0, 1.0))
        np.divide(dual, primal * self.steps, out=ratios, where=primal_moved & dual_moved)
        wanted = self.steps * np.sqrt(np.clip(ratios, 1e-2, 1e2))
        self._set_steps(np.clip(wanted, self._first / _STEP_RANGE, self._first * _STEP_RANGE))

    def _first_steps(self) -> Floats:
        """Primal values are of order 1, so a part's step size is the size of its duals."""
        penalty = self.form.penalty
        rooms = [np.mean(b.weight * b.term.dual_room()) or 1.0 for b in self.form.coupled]
        strength = (penalty.slopes_at_zero + 2 * penalty.ridge)[~penalty.free] / self.shape[: self.form.size][
            ~penalty.free
        ]
        return np.array([np.exp(np.mean(np.log(strength))) if strength.size else 1e-2, *rooms])

    def _set_steps(self, wanted: Floats) -> None:
        """Main parts together, and the others together, move for free. Other changes need a new factor."""
        if self._factored is not None:
            change = np.log(wanted / self._factored)
            common = [
                change[family].mean() if family.any() else 0.0 for family in (self.is_main, ~self.is_main)
            ]
            free_change = np.where(self.is_main, *common)
        if self._factored is None or np.abs(change - free_change).max() > np.log(4):
            self._factored, free_change, common = wanted.copy(), np.zeros_like(wanted), [0.0, 0.0]
            diagonal = wanted[0] * self.shape[self.parts[0]]
            self._system = LeastSquares(self.form.coupled, list(wanted[1:]), diagonal)
        self.steps, self._ratio = self._factored * np.exp(free_change), float(np.exp(common[0] - common[1]))
        self.rho = np.repeat(self.steps, self._sizes) * self.shape
        self._penalty_steps = 1 / self.rho[self.parts[0]]

    def prox(self, w: Floats) -> Floats:
        z = np.empty_like(w)
        z[self.parts[0]] = self.form.penalty.prox(w[self.parts[0]], self._penalty_steps)
        for block, part, step in zip(self.form.coupled, self.parts[1:], self.steps[1:], strict=True):
            z[part] = block.prox(w[part], 1 / step)
        return z

    def residual(self, w: Floats) -> Floats:
        """A x + b - z, which one iteration adds to w."""
        z = self.prox(w)
        target = 2 * z - w - self.offset
        x, images = self._system.solve(
            [target[part] for part in self.parts[1:]], target[self.parts[0]], self._ratio
        )
        return np.concatenate([x, *images]) + self.offset - z

    def iterate(self, w: Floats) -> Iterate:
        z = self.prox(w)
        return Iterate(z, self.rho * (w - z))

    def from_point(self, x: Floats, duals: list[Floats]) -> Iterate:
        z = np.concatenate([x, *self.form.arguments(x)])
        return Iterate(z, np.concatenate([self.form.correlations(duals), *duals]))

    def to_point(self, iterate: Iterate) -> Point:
        return iterate.z[self.parts[0]], [iterate.u[part] for part in self.parts[1:]]

    def progress(self, iterate: Iterate) -> tuple[float, float]:
        """The objective, and about how far it is from optimal.

        Each u_j is a subgradient at z_j. So the gap is what the blocks charge for A x + b beyond their
        tangents there, and what the dual residual could be worth near x.
        """
        form, (x, duals) = self.form, self.to_point(iterate)
        arguments = form.arguments(x)
        residual = np.abs(iterate.u[self.parts[0]] - form.correlations(duals))
        distance = residual @ np.abs(x) + residual.max() * max(1.0, np.abs(x).max())
        for block, part, z, u in zip(form.coupled, self.parts[1:], arguments, duals, strict=True):
            own = iterate.z[part]
            if block.is_constraint:
                distance += np.abs(u) @ np.abs(z - own) + np.abs(z - own).max()
            else:
                distance += abs(block.value(z) - block.value(own) - u @ (z - own))
        return form.objective(x, arguments), float(distance)

    def _part_norms(self, vector: Floats) -> Floats:
        return np.sqrt(np.add.reduceat(vector * vector, [part.start for part in self.parts]))


def _penalty_shape(form: StandardForm) -> Floats:
    """Step sizes in proportion to the squared weights, so that all of h's duals have the same room.

    A free entry gets a tiny one, so that the least-squares step all but solves for it.
    """
    penalty = form.penalty
    if penalty.free.all():
        return np.full(form.size, 1e-4)
    strength = penalty.slopes_at_zero**2 + 2 * penalty.ridge
    typical = np.exp(np.mean(np.log(strength[~penalty.free])))
    shape = np.clip(strength / typical, 1e-8, 1e8)
    return np.where(penalty.free, min(1e-4, 1e-2 * shape[~penalty.free].min()), shape)
