"""The sorted l1 norm, whose weights go by rank: SLOPE, and the sum of the k largest magnitudes."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.checks import Bools, Floats, Ints, Matrix, Shape, as_vector, refuse_where
from qsocp.model.constraints import Constraint
from qsocp.model.expression import Expression, Variable
from qsocp.model.grouping import as_grouping, members_by_size
from qsocp.model.objective import Atom, ConicForm

_TIED = 1e-12  # magnitudes in a normal that differ by this share are one, but for rounding


class SortedL1(Atom):
    """g(z) = sum_i weights_i |z|_(i), where |z|_(1) is the largest magnitude.

    Its dual set is where the k largest magnitudes add up to at most the first k weights, for every k.
    With `members`, g is the sum of that over each row of them, times the row's factor.
    """

    name, degree, is_nonnegative = "sorted_l1", 1, True
    grows_from = 0.0
    members: Ints | None = None
    factors: Floats = np.ones(1)
    slices_shape: Shape = ()

    def __init__(self, argument: Any, weights: Any, axis: Any):
        super().__init__(argument)
        if axis is not None:
            numbers, _, self.slices_shape = as_grouping(self.argument, None, axis)
            ((_, self.members),) = members_by_size(numbers)
            self.factors = np.ones(len(self.members))
        self.weights = np.atleast_1d(as_vector(weights, "weights")).copy()
        if self.weights.size != (needed := self._slices.shape[1]):
            advice = ": pad them with zeros" if self.weights.size < needed else ""
            raise ModelError(f"weights has {self.weights.size} entries, but {needed} are needed{advice}")
        refuse_where(self.weights < 0, self.weights, "weights", "must not be negative")
        rises = np.diff(self.weights, prepend=np.inf) > 0
        refuse_where(rises, self.weights, "weights", "must not increase, or the atom is not convex")
        index = "i" if axis is None else "l,i"
        text, latex = (
            f"sum_{index} w_i |%s|_({index})",
            rf"\sum_{{{index}}} w_i \left|%s\right|_{{({index})}}",
        )
        self.notation = nt.fill(text, latex, self.argument.notation)

    @property
    def _slices(self) -> Ints:
        """The entries that are sorted together, as rows."""
        return np.arange(self.size)[None, :] if self.members is None else self.members

    @property
    def _by_rank(self) -> Floats:
        return self.factors[:, None] * self.weights

    def _ranked(self, z: Floats) -> Ints:
        """Each slice's entries, from the largest magnitude down."""
        slices = self._slices
        return np.take_along_axis(slices, np.argsort(-np.abs(z[slices]), axis=1), axis=1)

    def value(self, z: Floats) -> float:
        return float(self.summand_values(z).sum())

    def summand_numbers(self) -> Ints:
        numbers = np.empty(self.size, np.intp)
        numbers[self._slices] = np.arange(self.factors.size)[:, None]
        return numbers

    def summand_values(self, z: Floats) -> Floats:
        return self.factors * (np.sort(np.abs(z[self._slices]), axis=1)[:, ::-1] @ self.weights)

    def summands_times(self, factors: Floats) -> Self:
        return self._with(factors=self.factors * factors)

    def part_numbers(self) -> tuple[Ints, Shape]:
        return np.arange(self.factors.size), self.slices_shape

    def summands_in_cvxpy(self, cp: Any, z: Any) -> Any:
        weights = self.weights[: max(np.count_nonzero(self.weights), 1)]
        return cp.multiply(
            self.factors, cp.hstack([cp.dotsort(cp.abs(z[row]), weights) for row in self._slices])
        )

    def conic_form(self, z: Expression) -> ConicForm:
        costs, constraints = self.summand_forms(z)
        return costs.sum(), constraints

    def summand_forms(self, z: Expression) -> ConicForm:
        """The smaller of two linear programs: 2 p rows for each distinct weight, or 3 for each comparator."""
        size, levels = self.weights.size, np.count_nonzero(np.diff(self.weights))
        stages = np.ceil(np.log2(size))
        comparators = size * (stages**2 - stages + 4) / 4
        form = self._by_sorting if 3 * comparators < 2 * size * levels else self._by_levels
        costs, constraints = form(z.ravel()[self._slices])
        return costs * self.factors, constraints

    def _by_levels(self, rows: Expression) -> ConicForm:
        """g = sum_k (w_k - w_(k+1)) S_k, where the k largest add up to S_k = min_t k t + sum (|z| - t)_+."""
        sizes = Variable(rows.shape, name="magnitudes")
        costs, constraints = sizes.sum(axis=1) * self.weights[-1], [rows <= sizes, -rows <= sizes]
        drops = -np.diff(self.weights)
        if (ranks := np.flatnonzero(drops)).size:
            cuts = Variable((rows.shape[0], ranks.size), name="cuts")
            excess = Variable((*rows.shape, ranks.size), name="excess")
            costs = costs + (cuts * (ranks + 1) + excess.sum(axis=1)) @ drops[ranks]
            constraints += [sizes[:, :, None] - cuts[:, None, :] <= excess, excess >= 0]
        return costs, constraints

    def _by_sorting(self, rows: Expression) -> ConicForm:
        """A sorting network whose comparators keep the sum, and put out at least the larger input first.

        Since the weights decrease, it costs least to put out just that, which sorts the magnitudes.
        """
        count, size = rows.shape
        first, second, last = _sorting_network(size)
        wires = Variable((count, size + 2 * first.size), name="wires")
        sizes, high, low = wires[:, :size], wires[:, size::2], wires[:, size + 1 :: 2]
        a, b = wires[:, first], wires[:, second]
        constraints: list[Constraint] = [
            rows <= sizes,
            -rows <= sizes,
            a <= high,
            b <= high,
            high + low == a + b,
        ]
        return wires[:, last] @ self.weights, constraints

    def prox(self, v: Floats, step: float) -> Floats:
        ranked, z = self._ranked(v), np.empty(v.size)
        z[ranked] = _shrunk(np.abs(v[ranked]), step * self._by_rank)
        return np.sign(v) * z

    def project_dual(self, u: Floats) -> Floats:
        ranked, weights = self._ranked(u), self._by_rank
        sizes = np.abs(u[ranked])
        is_outside = np.any(np.cumsum(sizes, axis=1) > np.cumsum(weights, axis=1), axis=1)
        if not is_outside.any():
            return u
        ranked, sizes, weights = ranked[is_outside], sizes[is_outside], weights[is_outside]
        # No cluster spans a gap above the first weight. Narrowed, it does not swamp the weights in rounding.
        gaps = np.minimum(-np.diff(sizes, append=0), 2 * weights[:, :1])
        near = np.cumsum(gaps[:, ::-1], axis=1)[:, ::-1]
        normal = _shrunk(near, weights)
        projection = np.abs(u)
        projection[ranked] = np.where(normal > 0, near - normal, sizes * (weights[:, :1] > 0))
        return np.sign(u) * projection

    def dual_faces(self, normal: Floats) -> Matrix:
        return ranked_faces(normal, self._slices, self._by_rank)

    def dual_norm(self, u: Floats) -> float:
        return float((np.cumsum(np.abs(u[self._ranked(u)]), axis=1) / np.cumsum(self._by_rank, axis=1)).max())

    def dual_room(self) -> Floats:
        return 2 * self.weights[0] * self.factors[self.summand_numbers()]

    def scale_classes(self) -> Ints:
        return self.summand_numbers()

    def rescaled(self, scales: Floats) -> Self:
        return self.summands_times(scales[self._slices[:, 0]])

    def idle_rows(self) -> Bools:
        return self.dual_room() == 0

    def restricted(self, kept: Bools) -> Self:
        """Whole slices are kept or dropped."""
        is_kept = kept[self._slices[:, 0]]
        members = (np.cumsum(kept) - 1)[self._slices[is_kept]]
        return self._with(
            members=members, factors=self.factors[is_kept], slices_shape=members.shape[:1], size=members.size
        )


def _shrunk(sizes: Floats, weights: Floats) -> Floats:
    """The proximal map on rows of sorted magnitudes: the nearest rows to `sizes - weights` that fall to 0."""
    from scipy.optimize import isotonic_regression  # slow to import, and few models need it

    rows = sizes - weights
    for row in np.flatnonzero(np.any(np.diff(np.maximum(rows, 0)) > 0, axis=1)):
        rows[row] = isotonic_regression(rows[row], increasing=False).x
    return np.maximum(rows, 0)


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


def sorted_l1(expression: Any, weights: Any, *, axis: int | None = None) -> Atom:
    """The sum `sum_i w_i * |z|_(i)` over the magnitudes, sorted from the largest down.

    Falling weights give SLOPE. k ones and then zeros give the sum of the k largest magnitudes.

    Args:
        expression: An affine expression. Without an axis, a matrix's entries are sorted all together.
        weights: One for each rank. They must not be negative, and must not increase.
        axis: Sorts along this axis, and adds the results up. `.parts` has each.
    """
    return SortedL1(expression, weights, axis)
