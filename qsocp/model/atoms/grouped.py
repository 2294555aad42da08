"""Sums over groups of a norm of each group: the Euclidean norm, or the largest magnitude."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.atoms.ranked import ranked_faces
from qsocp.model.atoms.weighted import Penalty, penalty_weights
from qsocp.model.checks import Bools, Floats, Ints, Matrix, Shape, as_weights_by_label
from qsocp.model.constraints import SecondOrderCones, group_norms
from qsocp.model.expression import Expression, Variable
from qsocp.model.grouping import as_grouping, by_groups, members_by_size, norms_in_cvxpy
from qsocp.model.objective import Atom, ConicForm
from qsocp.model.term import Coefficient, PenaltyWeights, joined_groups, joined_weights


class GroupSum(Atom):
    """g(z) = sum_l weights_l * f(z's group l), for an f of degree 1. `groups` holds each entry's l."""

    degree = 1
    groups: Ints
    groups_shape: Shape | None = None  # of the parts; None for a vector of them, or a scalar for one
    weights = Coefficient()

    @cached_property
    def _members(self) -> list[tuple[Ints, Ints]]:
        return members_by_size(self.groups)

    def value(self, z: Floats) -> float:
        return float(self.summand_values(z).sum())

    def conic_form(self, z: Expression) -> ConicForm:
        costs, constraints = self.summand_forms(z)
        return costs.sum(), constraints

    def summand_numbers(self) -> Ints:
        return self.groups

    def summands_times(self, factors: Floats) -> Self:
        return self._with(weights=self.weights * factors)

    def part_numbers(self) -> tuple[Ints, Shape]:
        count = self.weights.size
        return np.arange(count), (count,) * (count > 1) if self.groups_shape is None else self.groups_shape

    def scale_classes(self) -> Ints:
        return self.groups

    def rescaled(self, scales: Floats) -> Self:
        by_group = np.empty(self.weights.size)
        by_group[self.groups] = scales
        return self.summands_times(by_group)

    def restricted(self, kept: Bools | Ints) -> Self:
        used, groups = np.unique(self.groups[kept], return_inverse=True)
        smaller = self._with(groups=groups, groups_shape=None, weights=self.weights[used], size=groups.size)
        vars(smaller).pop("_members", None)
        return smaller

    def joined_attributes(self, terms: Sequence[Self], multipliers: Floats) -> dict[str, object]:
        weights = [term.weights for term in terms]
        groups = joined_groups([term.groups for term in terms], [by_group.size for by_group in weights])
        return {
            "groups": groups,
            "weights": joined_weights(weights, multipliers),
            "_members": members_by_size(groups),
        }


class Grouped(GroupSum, Penalty):
    """The f of each group is a norm."""

    norm: nt.Notation  # its subscript

    def __init__(self, argument: Any, groups: Any, axis: Any, weights: Any):
        super().__init__(argument)
        self.groups, labels, shape = as_grouping(self.argument, groups, axis)
        self.groups_shape = shape
        if groups is None and isinstance(weights, Mapping):
            raise ModelError(f"without labels, weights must be an array of the norms' shape, {shape}")
        given = weights if groups is None else as_weights_by_label(weights, labels, "weights")
        self.weights, is_infinite = penalty_weights(given, shape)
        self.held = is_infinite[self.groups]
        self.notation = self._write_sum(shape, axis, weights is not None)

    def _write_sum(self, shape: tuple[int, ...], axis: Any, is_weighted: bool) -> nt.Notation:
        z = self.argument
        if not shape:
            w = "w " * is_weighted
            return nt.fill(f"{w}||%s||_%s", rf"{w}\|%s\|_%s", z.notation, self.norm)
        w, text, latex = "w_l " * is_weighted, "_l", "_l"
        if z.ndim == 2 and axis in (0, -2):
            text, latex = "[:, l]", r"_{\cdot l}"
        latex = rf"\sum_{{l=1}}^{{{self.weights.size}}} {w}\|{{%s}}{latex}\|_%s"
        return nt.fill(f"sum_l {w}||%s{text}||_%s", latex, z.notation.bound(nt.ATOM), self.norm)

    def dual_room(self) -> Floats:
        return 2 * self.weights[self.groups]

    def row_weights(self) -> Floats:
        return self.weights[self.groups]

    def joined_attributes(self, terms: Sequence[Self], multipliers: Floats) -> dict[str, object]:
        held = Penalty.joined_attributes(self, terms, multipliers)
        return super().joined_attributes(terms, multipliers) | held


class GroupL2(Grouped):
    """Its dual set is a Euclidean ball for each group."""

    name, norm = "group_l2", nt.Notation("2", "2")

    def summand_values(self, z: Floats) -> Floats:
        return self.weights * group_norms(z, self.groups)

    def summand_forms(self, z: Expression) -> ConicForm:
        heads = Variable(self.weights.size, name="z")
        return heads * self.weights, [SecondOrderCones(z, heads, self.groups)]

    def summands_in_cvxpy(self, cp: Any, z: Any) -> Any:
        return cp.multiply(self.weights, norms_in_cvxpy(cp, z, self.groups))

    def prox(self, v: Floats, step: float) -> Floats:
        norms = group_norms(v, self.groups)
        return v * (np.maximum(norms - step * self.weights, 0) / np.where(norms > 0, norms, 1))[self.groups]

    def as_penalty(self) -> PenaltyWeights:
        return PenaltyWeights(groups=self.groups, by_group=self.weights)

    def project_dual(self, u: Floats) -> Floats:
        norms = group_norms(u, self.groups)
        return (
            u
            * np.divide(self.weights, norms, out=np.ones_like(norms), where=norms > self.weights)[self.groups]
        )

    def dual_norm(self, u: Floats) -> float:
        return float((group_norms(u, self.groups) / self.weights).max())


class GroupMax(Grouped):
    """Its dual set is an l1 ball for each group."""

    name, norm = "linf", nt.Notation("inf", r"\infty")

    def _largest(self, z: Floats) -> Floats:
        largest = np.zeros(self.weights.size)
        np.maximum.at(largest, self.groups, np.abs(z))
        return largest

    def summand_values(self, z: Floats) -> Floats:
        return self.weights * self._largest(z)

    def summand_forms(self, z: Expression) -> ConicForm:
        caps = Variable(self.weights.size, name="caps")
        return caps * self.weights, [z <= caps[self.groups], -z <= caps[self.groups]]

    def summands_in_cvxpy(self, cp: Any, z: Any) -> Any:
        return cp.multiply(
            self.weights, by_groups(cp, cp.abs(z), self.groups, lambda rows: cp.max(rows, axis=1))
        )

    def _depths(self, v: Floats, radii: Floats) -> Floats:
        """For each group, how far below its largest magnitude to cut, so that `radii` is cut off in all.

        Measured from the top, a small radius is not lost beside huge entries.
        """
        depths = np.empty(radii.size)
        for groups, members in self._members:
            sizes = -np.sort(-np.abs(v[members]), axis=1)
            totals = radii[groups, None] + np.cumsum(sizes[:, :1] - sizes, axis=1)
            depths[groups] = (totals / np.arange(1, members.shape[1] + 1)).min(axis=1)
        return depths

    def prox(self, v: Floats, step: float) -> Floats:
        caps = np.maximum(self._largest(v) - self._depths(v, step * self.weights), 0)[self.groups]
        return np.clip(v, -caps, caps)

    def project_dual(self, u: Floats) -> Floats:
        sizes = np.abs(u)
        cut = self._depths(u, self.weights)[self.groups] - (self._largest(u)[self.groups] - sizes)
        is_inside = (np.bincount(self.groups, sizes) <= self.weights)[self.groups]
        return np.where(is_inside, u, np.sign(u) * np.maximum(cut, 0))

    def dual_faces(self, normal: Floats) -> Matrix:
        """A group is a sorted l1 norm whose weights after the first are zero."""
        faces = [
            ranked_faces(normal, members, self.weights[groups, None] * (np.arange(members.shape[1]) == 0))
            for groups, members in self._members
        ]
        return sp.hstack(faces, format="csc")

    def dual_norm(self, u: Floats) -> float:
        return float((np.bincount(self.groups, np.abs(u)) / self.weights).max())


def group_l2(expression: Any, groups: Any = None, *, axis: int | None = None, weights: Any = None) -> Atom:
    """The group norm `sum_l w_l * ||z_l||_2`, with no factor for a group's size.

    Args:
        expression: An affine expression.
        groups: One label for each entry, of any type and in any order. Against a matrix they broadcast.
        axis: In place of labels, a norm along this axis, as in `numpy.linalg.norm`: 1 makes each row a group.
        weights: Keyed by label, and 1 where left out; with `axis`, an array with one for each norm.
            0 leaves a group free, and inf holds it at zero.
    """
    if groups is None and axis is None:
        raise ModelError(
            "group_l2 needs groups, with one label for each entry, or axis. For one norm, write l2"
        )
    return GroupL2(expression, groups, axis, weights)


def l2(expression: Any, *, axis: int | None = None) -> Atom:
    """The Euclidean norm `sqrt(sum_j z_j^2)`; of a matrix, the Frobenius norm.

    Args:
        expression: An affine expression.
        axis: The sum of the norms along this axis, as for `group_l2`.
    """
    return GroupL2(expression, None, axis, None)


def linf(expression: Any, groups: Any = None, *, axis: int | None = None, weights: Any = None) -> Atom:
    """The largest magnitude `max_j |z_j|`. With groups or an axis, `sum_l w_l * max_{j in l} |z_j|`.

    Args:
        expression: An affine expression.
        groups: One label for each entry, as for `group_l2`.
        axis: In place of labels, the largest along this axis: 1 makes each row a group.
        weights: As for `group_l2`.
    """
    return GroupMax(expression, groups, axis, weights)
