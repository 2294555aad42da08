"""The sorted l1 norm, whose weights go by rank: SLOPE, the sum of the k largest, CVaR."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.checks import Bools, Floats, Ints, Matrix, as_vector, refuse_where
from qsocp.model.constraints import Constraint
from qsocp.model.expression import Expression, Variable
from qsocp.model.objective import Atom, ConicForm

_TIED = 1e-12  # magnitudes in a normal that differ by this share are one, but for rounding


class SortedL1(Atom):
    """g(z) = sum_i weights_i |z|_(i), where |z|_(1) is the largest magnitude.

    Its dual set is where the k largest magnitudes add up to at most the first k weights, for every k.
    """

    name, degree, is_nonnegative = "sorted_l1", 1, True

    def __init__(self, argument: Any, weights: Any):
        super().__init__(argument)
        self.weights = np.atleast_1d(as_vector(weights, "weights")).copy()
        if self.weights.size != self.size:
            advice = ": pad them with zeros" if self.weights.size < self.size else ""
            raise ModelError(f"weights has {self.weights.size} entries, but {self.size} are needed{advice}")
        refuse_where(self.weights < 0, self.weights, "weights", "must not be negative")
        rises = np.diff(self.weights, prepend=np.inf) > 0
        refuse_where(rises, self.weights, "weights", "must not increase, or the atom is not convex")
        self.notation = nt.fill(
            "sum_i w_i |%s|_(i)", r"\sum_i w_i \left|%s\right|_{(i)}", self.argument.notation
        )

    def value(self, z: Floats) -> float:
        return float(self.weights @ np.sort(np.abs(z))[::-1])

    def conic_form(self, z: Expression) -> ConicForm:
        """The smaller of two linear programs: 2 p rows for each distinct weight, or 3 for each comparator."""
        levels = np.count_nonzero(np.diff(self.weights))
        stages = np.ceil(np.log2(z.size))
        comparators = z.size * (stages**2 - stages + 4) / 4
        return self._by_sorting(z) if 3 * comparators < 2 * z.size * levels else self._by_levels(z)

    def _by_levels(self, z: Expression) -> ConicForm:
        """g = sum_k (w_k - w_(k+1)) S_k, where the k largest add up to S_k = min_t k t + sum (|z| - t)_+."""
        sizes = Variable(z.size, name="magnitudes")
        cost, constraints = self.weights[-1] * sizes.sum(), [z <= sizes, -z <= sizes]
        drops = -np.diff(self.weights)
        if (ranks := np.flatnonzero(drops)).size:
            cuts, excess = Variable(ranks.size, name="cuts"), Variable((z.size, ranks.size), name="excess")
            cost = cost + ((ranks + 1) * cuts + excess.sum(axis=0)) @ drops[ranks]
            constraints += [sizes[:, None] - cuts <= excess, excess >= 0]
        return cost, constraints

    def _by_sorting(self, z: Expression) -> ConicForm:
        """A sorting network whose comparators keep the sum, and put out at least the larger input first.

        Since the weights decrease, it costs least to put out just that, which sorts the magnitudes.
        """
        first, second, last = _sorting_network(z.size)
        wires = Variable(z.size + 2 * first.size, name="wires")
        sizes, high, low = wires[: z.size], wires[z.size :: 2], wires[z.size + 1 :: 2]
        a, b = wires[first], wires[second]
        constraints: list[Constraint] = [z <= sizes, -z <= sizes, a <= high, b <= high, high + low == a + b]
        return wires[last] @ self.weights, constraints

    def prox(self, v: Floats, step: float) -> Floats:
        order, z = np.argsort(-np.abs(v)), np.empty(v.size)
        z[order] = _shrunk(np.abs(v[order]), step * self.weights)
        return np.sign(v) * z

    def project_dual(self, u: Floats) -> Floats:
        order = np.argsort(-np.abs(u))
        sizes, projection = np.abs(u[order]), np.empty(u.size)
        if np.all(np.cumsum(sizes) <= np.cumsum(self.weights)):
            return u
        # No cluster spans a gap above the first weight. Narrowed, it does not swamp the weights in rounding.
        gaps = np.minimum(-np.diff(sizes, append=0), 2 * self.weights[0])
        near = np.cumsum(gaps[::-1])[::-1]
        normal = _shrunk(near, self.weights)
        projection[order] = np.where(normal > 0, near - normal, sizes)
        return np.sign(u) * projection

    def dual_faces(self, normal: Floats) -> Matrix:
        return ranked_faces(normal, np.arange(self.size)[None, :], self.weights[None, :])

    def dual_norm(self, u: Floats) -> float:
        return float((np.cumsum(np.sort(np.abs(u))[::-1]) / np.cumsum(self.weights)).max())

    def dual_room(self) -> Floats:
        return np.full(self.size, 2 * self.weights[:1].sum())

    def rescaled(self, scales: Floats) -> Self:
        return self._with(weights=self.weights * scales[0])

    def idle_rows(self) -> Bools:
        return self.dual_room() == 0

    def restricted(self, kept: Bools) -> Self:
        return self._with(weights=self.weights[: kept.sum()], size=int(kept.sum()))


def _shrunk(sizes: Floats, weights: Floats) -> Floats:
    """The proximal map on sorted magnitudes: the nearest sequence to `sizes - weights` that falls to 0."""
    from scipy.optimize import isotonic_regression  # slow to import, and few models need it

    return np.maximum(isotonic_regression(sizes - weights, increasing=False).x, 0)


def ranked_faces(normal: Floats, members: Ints, weights: Floats) -> Matrix:
    """The faces that a normal is beyond, for a sorted l1 norm on each row of `members`, with those weights.

    A cluster of equal magnitudes fixes the signed sum of its duals, unless the magnitude is zero. If its
    ranks have one weight it fixes each dual, and so it does at zero if that weight is zero.
    """
    members = np.take_along_axis(members, np.argsort(-np.abs(normal[members]), axis=1), axis=1)
    sizes = np.abs(normal[members])
    above, below = sizes[:, :-1], sizes[:, 1:]
    falls = (above - below > _TIED * (above + weights[:, :1])) | ((above > 0) & (below == 0))
    is_first = np.insert(falls, 0, True, axis=1).ravel()
    members, sizes, weights = members.ravel(), sizes.ravel(), weights.ravel()
    cluster, starts = np.cumsum(is_first) - 1, np.flatnonzero(is_first)
    top, bottom = weights[starts][cluster], np.minimum.reduceat(weights, starts)[cluster]
    is_fixed = (sizes > 0) | (top == 0)
    rows, columns = members[is_fixed], np.cumsum((is_first | (top == bottom))[is_fixed]) - 1
    counts = np.bincount(columns)
    entries = np.where(normal[rows] < 0, -1.0, 1.0) / np.sqrt(counts[columns])
    return sp.csc_array((entries, (rows, columns)), shape=(normal.size, counts.size))


def _sorting_network(size: int) -> tuple[Ints, Ints, Ints]:
    """Batcher's merge exchange: each comparator's two input wires, and the wires that end up sorted.

    The inputs are the first `size` wires. Comparator c puts out the wires size + 2 c and size + 2 c + 1.
    """
    wires, places, count = np.arange(size), np.arange(size), size
    first, second = [], []
    powers = [2**k for k in reversed(range((size - 1).bit_length()))]
    for p in powers:
        for distance, bit in [(p, 0), *((q - p, p) for q in powers if q > p)]:
            upper = places[((places & p) == bit) & (places + distance < size)]
            first.append(wires[upper])
            second.append(wires[upper + distance])
            wires[upper] = count + 2 * np.arange(upper.size)
            wires[upper + distance] = wires[upper] + 1
            count += 2 * upper.size
    return np.concatenate(first), np.concatenate(second), wires


def sorted_l1(expression: Any, weights: Any) -> Atom:
    """The sum `sum_i w_i * |z|_(i)` over the magnitudes, sorted from the largest down.

    Falling weights give SLOPE. k ones and then zeros give the sum of the k largest magnitudes, and that
    over k is their CVaR.

    Args:
        expression: An affine expression. A matrix's entries are sorted all together.
        weights: One for each entry. They must not be negative, and must not increase.
    """
    return SortedL1(expression, weights)
