"""The largest of some values, and the mean of the largest, which is the conditional value at risk."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.atoms.grouped import GroupSum
from qsocp.model.atoms.weighted import option_label
from qsocp.model.broadcasting import unfold
from qsocp.model.checks import Bools, Floats, Ints, as_entry_weights, as_share
from qsocp.model.derived import parameters_behind
from qsocp.model.expression import Expression, Variable, concatenate
from qsocp.model.grouping import as_grouping, by_groups
from qsocp.model.linear import scatter, selection
from qsocp.model.nesting import nonnegative_rows
from qsocp.model.objective import Atom, ConicForm
from qsocp.model.parameter import varying
from qsocp.model.parts import convex, lifted
from qsocp.model.term import Coefficient, Jacobian, unit_columns


class CVaR(GroupSum):
    """g(z) = sum_l weights_l * max {p'z_l : 0 <= p <= caps, sum p = 1}, over the groups z_l of z.

    The dual set is those p, times the weights. With caps of 1, g is the largest entry.
    """

    name, grows_from = "cvar", -np.inf
    caps = Coefficient()

    def __init__(self, argument: Any, level: Any, axis: Any, probabilities: Any):
        super().__init__(argument)
        z = self.argument
        self.groups, _, self.groups_shape = as_grouping(z, None, axis)
        self.weights = np.ones(self.groups.max() + 1)
        options = [] if axis is None else [f"axis={axis}"]
        if level is None:
            self.name = "maximum"
            self.caps = np.ones(self.size)
        else:
            self.caps = varying(_caps, level, probabilities, z.shape, self.groups, shape=(self.size,))
            options.insert(0, option_label(level, "level").text)
        self.notation = nt.called(self.name, z.notation, *options)
        has_fixed_sign = not (self.parameters or parameters_behind(z.maps))
        self.is_nonnegative = has_fixed_sign and self.value(np.where(nonnegative_rows(z), 0.0, -1.0)) == 0

    def summand_values(self, z: Floats) -> Floats:
        means = np.empty(self.weights.size)
        for groups, members in self._members:
            ranked, shares = self._worst_case(z, members)
            means[groups] = (shares * z[ranked]).sum(axis=1)
        return self.weights * means

    def _worst_case(self, z: Floats, members: Ints) -> tuple[Ints, Floats]:
        """Each group's entries from the largest down, and the p that fills their caps in that order."""
        ranked = np.take_along_axis(members, np.argsort(-z[members], axis=1), axis=1)
        caps = self.caps[ranked]
        return ranked, np.clip(1 - (np.cumsum(caps, axis=1) - caps), 0, caps)

    def summand_forms(self, z: Expression) -> ConicForm:
        """Rockafellar and Uryasev's: the least over t of t + caps'(z - t)_+. A cap of 1 needs no excess."""
        cuts = Variable(self.weights.size, name="cuts")
        if np.all(self.caps >= 1):
            return cuts * self.weights, [z <= cuts[self.groups]]
        excess = Variable(z.size, name="excess")
        tails = sp.csr_array((self.caps, (self.groups, np.arange(z.size)))) @ excess
        return (cuts + tails) * self.weights, [z <= cuts[self.groups] + excess, excess >= 0]

    def summands_in_cvxpy(self, cp: Any, z: Any) -> Any:
        """cvxpy's cvar has no probabilities, axis or varying level, so its least t is a variable here."""
        if self.name == "maximum":
            return cp.multiply(self.weights, by_groups(cp, z, self.groups, lambda rows: cp.max(rows, axis=1)))
        cuts = cp.Variable(self.groups.max() + 1)
        tails = selection(self.groups, cuts.size).T @ cp.multiply(self.caps, cp.pos(z - cuts[self.groups]))
        return cp.multiply(self.weights, cuts + tails)

    def prox(self, v: Floats, step: float) -> Floats:
        return v - self._projected(v, step * self.weights)

    def project_dual(self, u: Floats) -> Floats:
        is_inside = (u >= 0) & (u <= self.dual_room())
        misses = np.abs(scatter(self.groups, u, self.weights.size) - self.weights)
        if is_inside.all() and np.all(misses <= 4 * np.finfo(float).eps * self.weights):
            return u
        return self._projected(u, self.weights)

    def _projected(self, v: Floats, totals: Floats) -> Floats:
        """clip(v - t, 0, total * caps), for the t at which that adds up to the total in each group.

        That sum is piecewise linear in t, with a bend where an entry meets either of its limits. It is
        measured from the entry at which the caps are filled, so that huge entries swamp no digits.
        """
        dual = np.empty(v.size)
        for groups, members in self._members:
            ranked, shares = self._worst_case(v, members)
            rows = np.arange(groups.size)
            last = members.shape[1] - 1 - np.argmax(shares[:, ::-1] > 0, axis=1)
            middle = v[ranked[rows, last]]
            total = totals[groups, None]
            caps = total * self.caps[ranked]
            near = np.clip(v[ranked] - middle[:, None], -2 * total, 2 * total)
            dual[ranked] = np.clip(near - _level_of_total(near, caps, total), 0, caps)
        return dual

    def dual_jacobian(self, u: Floats) -> Jacobian:
        """The entries between their limits move freely, but for their sum in each group."""
        projected = self.project_dual(u)
        is_free = ((projected > 0) & (projected < self.dual_room())).astype(float)
        sums = unit_columns(is_free, self.groups)
        return Jacobian(is_free, sums, -np.ones(sums.shape[1]))

    def dual_norm(self, u: Floats) -> None:
        return None

    def dual_room(self) -> Floats:
        return self.weights[self.groups] * self.caps

    def idle_rows(self) -> Bools:
        return self.dual_room() == 0

    def restricted(self, kept: Bools | Ints) -> Self:
        return super().restricted(kept)._with(caps=self.caps[kept])

    def joined_attributes(self, terms: Sequence[Self], multipliers: Floats) -> dict[str, object]:
        return super().joined_attributes(terms, multipliers) | {
            "caps": np.concatenate([term.caps for term in terms]),
            "is_nonnegative": all(term.is_nonnegative for term in terms),
        }


def _level_of_total(v: Floats, caps: Floats, totals: Floats) -> Floats:
    """For each row, a t with sum clip(v - t, 0, caps) = total, as a column."""
    bends = np.concatenate([v, v - caps], axis=1)
    order = np.argsort(-bends, axis=1, kind="stable")
    bends = np.take_along_axis(bends, order, axis=1)
    slopes = np.cumsum(np.where(order < v.shape[1], 1, -1), axis=1)[:, :-1]  # below each bend
    sums = np.cumsum(slopes * -np.diff(bends, axis=1), axis=1)  # at the next
    piece = np.minimum((sums < totals).sum(axis=1, keepdims=True), slopes.shape[1] - 1)
    level = np.take_along_axis(bends, piece, axis=1)
    slope = np.maximum(np.take_along_axis(slopes, piece, axis=1), 1)
    return level - (totals - np.clip(v - level, 0, caps).sum(axis=1, keepdims=True)) / slope


def _caps(level: Any, probabilities: Any, shape: tuple[int, ...], groups: Ints) -> Floats:
    masses = as_entry_weights(probabilities, shape, "weights")
    totals = np.bincount(groups, masses)
    if not totals.all():
        raise ModelError("weights are all zero, which leaves no values to take the mean of")
    return np.minimum(masses / totals[groups] / (1 - as_share(level, "level", may_be_zero=True)), 1.0)


def cvar(values: Any, level: Any, *, axis: int | None = None, weights: Any = None) -> Atom:
    """The conditional value at risk: the mean of the largest `1 - level` of the values, with their signs.

    That is the least over t of `t + mean((z - t)_+) / (1 - level)`, so an entry on the edge counts in part.

    Args:
        values: An affine expression, such as the losses `-R @ w` of a portfolio; or convex values.
        level: From 0, which gives the mean, up to but not including 1.
        axis: Takes it along this axis, and adds the results up. `.parts` has each.
        weights: The values' probabilities, up to a factor. They broadcast to their shape.
    """
    if level is None:
        raise ModelError("level must be a number from 0 up to 1, got None")
    return CVaR(values, level, axis, weights)


def maximum(*values: Any, axis: int | None = None) -> Any:
    """The largest entry of one array, as `numpy.max`; or of several, entry by entry, as `numpy.maximum`.

    Args:
        *values: Numbers, affine expressions, atoms, objectives or parts. Several of them broadcast.
        axis: For one array, takes the largest along this axis.

    Returns:
        An atom if the result is a scalar, and otherwise an array of convex values.
    """
    if not values:
        raise ModelError("maximum needs at least one value")
    if len(values) == 1:
        return CVaR(values[0], None, axis, None).parts
    if axis is not None:
        raise ModelError("maximum takes axis with one array, and compares several entry by entry")
    arrays = [lifted(value) for value in values]
    if any(array.ndim > 1 for array in arrays):
        arrays = [unfold(array) for array in arrays]
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError:
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise ModelError(
            f"maximum compares entry by entry, but the shapes {shapes} do not broadcast"
        ) from None
    stack = concatenate([array._stretched(shape) for array in arrays], axis=None).reshape(len(arrays), *shape)
    slots = ", ".join(["%s"] * len(arrays))
    notation = nt.fill(
        f"maximum({slots})", rf"\max\left({slots}\right)", *(array.notation for array in arrays)
    )
    largest = CVaR(stack, None, 0, None)._with(notation=notation)
    return convex(lifted(largest.parts)._reshaped(shape, notation)) if shape else largest
