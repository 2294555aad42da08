"""The splitting z_0 = x, z_j = A_j x + b_j, and one ADMM iteration on it."""

from dataclasses import dataclass

import numpy as np

from qsocp.model.checks import Floats
from qsocp.numerics import NUMERICS
from qsocp.solvers.admm.least_squares import LeastSquares
from qsocp.solvers.base import Point, Settings
from qsocp.standard.form import StandardForm


@dataclass(frozen=True, eq=False)
class Iterate:
    """All of z, and all of the duals, each in one vector: the part for h first, then the blocks'."""

    z: Floats
    u: Floats


class Splitting:
    """ADMM as a map of the one vector w = z + u / rho (its Douglas-Rachford form):

        z = prox(w),   x = argmin ||A x + b - (2 z - w)||_rho,   w <- w + (A x + b - z).

    Each part has its own step size rho, with `shape` spreading that of h over the entries. A linear term's
    dual is known, so it is not split: its gradient enters the least-squares step.
    """

    def __init__(self, form: StandardForm, settings: Settings):
        self.form = form
        self._known = {
            j: block.project_dual(np.zeros(block.offset.size))
            for j, block in enumerate(form.coupled)
            if not block.term.dual_room().any()
        }
        self.blocks = [block for j, block in enumerate(form.coupled) if j not in self._known]
        self._gradient = -form.correlations(self._with_known([0 * block.offset for block in self.blocks]))
        self._sizes = sizes = np.array([form.size, *(block.offset.size for block in self.blocks)])
        self.parts = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
        self.offset = np.concatenate([np.zeros(form.size), *(block.offset for block in self.blocks)])
        self.shape = np.ones(sizes.sum())
        self.shape[: form.size] = _penalty_shape(form)
        self._first = self._first_steps()
        self._system = LeastSquares(
            self.blocks, self.shape[: form.size], form.penalty.free, self._first, settings
        )
        self._take_steps()

    def adapt(self, before: Iterate, after: Iterate) -> None:
        """Move each step size halfway, in logarithm, to the ratio of its dual's travel to its primal's."""
        roots = np.sqrt(self.shape)
        numerics = NUMERICS.admm_steps
        primal = self._part_norms((after.z - before.z) * roots)
        dual = self._part_norms((after.u - before.u) / roots) / self.steps
        # A slack constraint's dual stands still, as does an equality's primal: those move by a fixed factor.
        primal_moved = primal > NUMERICS.admm_stopping.rounding
        dual_moved = dual > NUMERICS.admm_stopping.rounding
        changes = numerics.most_change ** ((1.0 * dual_moved - primal_moved) / 2)
        both = primal_moved & dual_moved
        changes[both] = np.sqrt(dual[both] / primal[both])
        wanted = self.steps * np.clip(changes, 1 / numerics.most_change, numerics.most_change)
        self._system.approach(np.clip(wanted, self._first / numerics.range, self._first * numerics.range))
        self._take_steps()

    def _first_steps(self) -> Floats:
        """Primal values are of order 1, so a part's step size is the size of its duals."""
        penalty = self.form.penalty
        for_blocks = [np.mean(b.weight * b.term.dual_room()) for b in self.blocks]
        by_entry = (penalty.slopes_at_zero + 2 * penalty.ridge) / self.shape[: self.form.size]
        strength = by_entry[~penalty.free]
        for_penalty = (
            np.exp(np.mean(np.log(strength))) if strength.size else NUMERICS.admm_steps.without_penalty
        )
        return np.array([for_penalty, *for_blocks])

    def _take_steps(self) -> None:
        self.steps = self._system.weights
        self.rho = np.repeat(self.steps, self._sizes) * self.shape
        self._penalty_steps = 1 / self.rho[self.parts[0]]
        self._shift = self.offset.copy()
        self._shift[self.parts[0]] = self._gradient * self._penalty_steps

    def prox(self, w: Floats) -> Floats:
        z = np.empty_like(w)
        z[self.parts[0]] = self.form.penalty.prox(w[self.parts[0]], self._penalty_steps)
        for block, part, step in zip(self.blocks, self.parts[1:], self.steps[1:], strict=True):
            z[part] = block.prox(w[part], 1 / step)
        return z

    def residual(self, w: Floats) -> Floats:
        """A x + b - z, which one iteration adds to w."""
        z = self.prox(w)
        target = 2 * z - w - self._shift
        x, images = self._system.solve([target[part] for part in self.parts[1:]], target[self.parts[0]])
        return np.concatenate([x, *images]) + self.offset - z

    def iterate(self, w: Floats) -> Iterate:
        z = self.prox(w)
        return Iterate(z, self.rho * (w - z))

    def from_point(self, x: Floats, duals: list[Floats]) -> Iterate:
        z = np.concatenate([x, *(block.argument(x) for block in self.blocks)])
        split_duals = [u for j, u in enumerate(duals) if j not in self._known]
        return Iterate(z, np.concatenate([self.form.correlations(duals), *split_duals]))

    def to_point(self, iterate: Iterate) -> Point:
        return iterate.z[self.parts[0]], self._with_known([iterate.u[part] for part in self.parts[1:]])

    def _with_known(self, duals: list[Floats]) -> list[Floats]:
        for j, u in self._known.items():
            duals.insert(j, u)
        return duals

    def progress(self, iterate: Iterate) -> tuple[float, float]:
        """The objective, and about how far it is from optimal.

        Each u_j is a subgradient at z_j. So the gap is what the blocks charge for A x + b beyond their
        tangents there, and what the dual residual could be worth near x.
        """
        form = self.form
        x, duals = self.to_point(iterate)
        arguments = form.arguments(x)
        residual = np.abs(iterate.u[self.parts[0]] - form.correlations(duals))
        distance = residual @ np.abs(x) + residual.max() * max(1.0, np.abs(x).max())
        split = (z for j, z in enumerate(arguments) if j not in self._known)
        for block, part, z in zip(self.blocks, self.parts[1:], split, strict=True):
            split_z = iterate.z[part]
            u = iterate.u[part]
            if block.is_constraint:
                distance += np.abs(u) @ np.abs(z - split_z) + np.abs(z - split_z).max()
            else:
                distance += abs(block.value(z) - block.value(split_z) - u @ (z - split_z))
        return form.objective(x, arguments), float(distance)

    def _part_norms(self, vector: Floats) -> Floats:
        return np.sqrt(np.add.reduceat(vector * vector, [part.start for part in self.parts]))


def _penalty_shape(form: StandardForm) -> Floats:
    """Step sizes in proportion to the squared weights, so that all of h's duals have ranges of one width.

    A free entry gets a tiny one, so that the least-squares step all but solves for it.
    """
    penalty = form.penalty
    numerics = NUMERICS.admm_steps
    if penalty.free.all():
        return np.full(form.size, numerics.free_share)
    strength = penalty.slopes_at_zero**2 + 2 * penalty.ridge
    typical = np.exp(np.mean(np.log(strength[~penalty.free])))
    shape = np.clip(strength / typical, 1 / numerics.spread, numerics.spread)
    free = min(numerics.free_share, numerics.below_lightest * shape[~penalty.free].min())
    return np.where(penalty.free, free, shape)
