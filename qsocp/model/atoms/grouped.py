"""Sums over groups of a norm of each group: the Euclidean norm, or the largest magnitude."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.atoms.ranked import ranked_faces
from qsocp.model.atoms.weighted import Penalty
from qsocp.model.checks import Bools, Floats, Ints, Matrix, as_entry_weights, as_weights_by_label
from qsocp.model.constraints import SecondOrderCones, group_norms
from qsocp.model.expression import Expression, Variable
from qsocp.model.grouping import as_grouping, members_by_size
from qsocp.model.objective import Atom, ConicForm
from qsocp.model.term import PenaltyWeights, joined_groups, joined_weights


class Grouped(Penalty):
    """g(z) = sum_l weights_l * ||z's group l||, where `groups` holds each entry's l."""

    degree = 1
    norm: nt.Notation  # its subscript

    def __init__(self, argument: Any, groups: Any, axis: Any, weights: Any):
        super().__init__(argument)
        self.groups, labels, shape = as_grouping(self.argument, groups, axis)
        if groups is not None:
            given = as_weights_by_label(weights, labels, "weights")
        elif isinstance(weights, Mapping):
            raise ModelError(f"without labels, weights must be an array of the norms' shape, {shape}")
        else:
            given = as_entry_weights(weights, shape, "weights", allow_inf=True)
        self.held = np.isinf(given)[self.groups]
        self.weights = np.where(np.isinf(given), 0.0, given)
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

    def scale_classes(self) -> Ints:
        return self.groups

    def rescaled(self, scales: Floats) -> Self:
        by_group = np.empty(self.weights.size)
        by_group[self.groups] = scales
        return self._with(weights=self.weights * by_group)

    def restricted(self, kept: Bools | Ints) -> Self:
        used, groups = np.unique(self.groups[kept], return_inverse=True)
        return self._with(groups=groups, weights=self.weights[used], size=groups.size)

    def joined_attributes(self, terms: Sequence[Self], multipliers: Floats) -> dict[str, object]:
        weights = [term.weights for term in terms]
        return super().joined_attributes(terms, multipliers) | {
            "groups": joined_groups([term.groups for term in terms], [own.size for own in weights]),
            "weights": joined_weights(weights, multipliers),
        }


class GroupL2(Grouped):
    """Its dual set is a Euclidean ball for each group."""

    name, norm = "group_l2", nt.Notation("2", "2")

    def value(self, z: Floats) -> float:
        return float(self.weights @ group_norms(z, self.groups))

    def conic_form(self, z: Expression) -> ConicForm:
        heads = Variable(self.weights.size, name="z")
        return heads @ self.weights, [SecondOrderCones(z, heads, self.groups)]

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

    @cached_property
    def _members(self) -> list[tuple[Ints, Ints]]:
        return members_by_size(self.groups)

    def restricted(self, kept: Bools | Ints) -> Self:
        smaller = super().restricted(kept)
        vars(smaller).pop("_members", None)
        return smaller

    def joined_attributes(self, terms: Sequence[Self], multipliers: Floats) -> dict[str, object]:
        attributes = super().joined_attributes(terms, multipliers)
        return attributes | {"_members": members_by_size(np.asarray(attributes["groups"]))}

    def _largest(self, z: Floats) -> Floats:
        largest = np.zeros(self.weights.size)
        np.maximum.at(largest, self.groups, np.abs(z))
        return largest

    def value(self, z: Floats) -> float:
        return float(self.weights @ self._largest(z))

    def conic_form(self, z: Expression) -> ConicForm:
        caps = Variable(self.weights.size, name="caps")
        return caps @ self.weights, [z <= caps[self.groups], -z <= caps[self.groups]]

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


def l2(expression: Any) -> Atom:
    """The Euclidean norm `sqrt(sum_j z_j^2)`; of a matrix, the Frobenius norm.

    Args:
        expression: An affine expression.
    """
    return GroupL2(expression, None, None, None)


def linf(expression: Any, groups: Any = None, *, axis: int | None = None, weights: Any = None) -> Atom:
    """The largest magnitude `max_j |z_j|`. With groups or an axis, `sum_l w_l * max_{j in l} |z_j|`.

    Args:
        expression: An affine expression.
        groups: One label for each entry, as for `group_l2`.
        axis: In place of labels, the largest along this axis: 1 makes each row a group.
        weights: As for `group_l2`.
    """
    return GroupMax(expression, groups, axis, weights)
