"""Constraints: an affine argument that must lie in a cone."""

from collections.abc import Sequence
from copy import copy
from typing import Any, NoReturn, Self

import numpy as np
import scipy.sparse as sp

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.checks import Bools, Floats, Ints
from qsocp.model.expression import Expression, as_expression, concatenate
from qsocp.model.grouping import as_grouping
from qsocp.model.term import Jacobian, Slopes, Term, joined_groups, unit_columns


def group_norms(z: Floats, groups: Ints, count: int = 0) -> Floats:
    return np.sqrt(np.bincount(groups, z * z, count))


class Constraint(Term):
    """Made by `<=`, `>=`, `==` and `soc`. Its proximal map is the projection onto its cone."""

    is_constraint = is_nonnegative = True

    def __init__(self, argument: Any, notation: nt.Notation):
        super().__init__(argument)
        self.notation = notation

    def value(self, z: Floats) -> float:
        return 0.0

    def stand_ins(self) -> "list[Constraint]":
        """What solvers get in its place."""
        return [self]

    def violations(self, z: Floats) -> Floats:
        """By how much z breaks each of the constraints that this one lists."""
        return np.abs(z - self.prox(z, 1.0))

    def term_sizes(self, magnitudes: Floats) -> Floats:
        """What each violation is measured against, given |A||x| + |b| for each entry of z."""
        return magnitudes

    def violation(self, z: Floats) -> float:
        """The largest amount by which z breaks the constraint."""
        return float(self.violations(z).max())

    def scale_classes(self) -> Ints:
        return np.arange(self.size)

    def rescaled(self, scales: Floats) -> Self:
        return self

    def restricted(self, kept: Bools) -> Self:
        twin = copy(self)
        twin.size = int(kept.sum())
        return twin

    def dual_sizes(self, u: Floats) -> Floats:
        """Each constraint has units of its own, so its multiplier is compared with no other."""
        classes = self.scale_classes()
        return group_norms(u, classes)[classes]

    def __bool__(self) -> NoReturn:
        raise ModelError(
            f"the constraint {self} is neither true nor false. "
            "Write a <= x <= b as two constraints, and list them in Problem(..., constraints=[...])"
        )

    def __add__(self, other: Any) -> NoReturn:
        raise ModelError(f"{self} is a constraint: list it in Problem(..., constraints=[...])")

    __radd__ = __mul__ = __rmul__ = __add__


class Equality(Constraint):
    """z = 0."""

    name = "equality"

    def prox(self, v: Floats, step: float) -> Floats:
        return np.zeros_like(v)

    def as_slopes(self) -> Slopes:
        return Slopes(np.full(self.size, np.inf), np.full(self.size, np.inf))

    def joined_attributes(self, terms: Sequence[Self], multipliers: Floats) -> dict[str, object]:
        return {}

    def dual_norm(self, u: Floats) -> float:
        return 0.0


class Inequality(Constraint):
    """z <= 0, so that its multiplier is not negative."""

    name = "inequality"

    def prox(self, v: Floats, step: float) -> Floats:
        return np.minimum(v, 0.0)

    def as_slopes(self) -> Slopes:
        return Slopes(np.full(self.size, np.inf), np.zeros(self.size))

    def joined_attributes(self, terms: Sequence[Self], multipliers: Floats) -> dict[str, object]:
        return {}


class NormCones(Constraint):
    """z = (heads, tail), where a norm of the tail's group l is at most heads[l], for each l."""

    def __init__(self, tail: Expression, heads: Expression, groups: Ints, notation: nt.Notation):
        super().__init__(concatenate([heads, tail], axis=None), notation)
        self.groups, self.count = groups, heads.size

    def tail_norms(self, z: Floats) -> Floats:
        raise NotImplementedError

    def violations(self, z: Floats) -> Floats:
        return np.maximum(self.tail_norms(z) - z[: self.count], 0.0)

    def term_sizes(self, magnitudes: Floats) -> Floats:
        return self.tail_norms(magnitudes) + magnitudes[: self.count]

    def scale_classes(self) -> Ints:
        return np.concatenate([np.arange(self.count), self.groups])

    def joined_attributes(self, terms: Sequence[Self], multipliers: Floats) -> dict[str, object]:
        counts = [term.count for term in terms]
        return {"groups": joined_groups([term.groups for term in terms], counts), "count": sum(counts)}

    def joined(self, terms: Sequence[Self], multipliers: Floats) -> tuple[Self, list[Ints], Floats]:
        """All the heads come first."""
        merged, rows, factors = super().joined(terms, multipliers)
        is_tail = np.concatenate([np.arange(term.size) >= term.count for term in terms])
        places = np.where(is_tail, merged.count + np.cumsum(is_tail), np.cumsum(~is_tail)) - 1
        return merged, [places[own] for own in rows], factors


class SecondOrderCones(NormCones):
    """The norm is the Euclidean one."""

    name = "soc"

    def __init__(self, tail: Expression, heads: Expression, groups: Ints):
        each, index = (" by group", ",l") if heads.size > 1 else ("", "")
        notation = nt.fill(
            f"||%s||_2 <= %s{each}", rf"\|%s\|_{{2{index}}} \le %s", tail.notation, heads.notation
        )
        if tail.size == 0:
            raise ModelError(f"soc has no rows: {tail} is empty")
        super().__init__(tail, heads, groups, notation)

    def tail_norms(self, z: Floats) -> Floats:
        return group_norms(z[self.count :], self.groups, self.count)

    def prox(self, v: Floats, step: float) -> Floats:
        """Keep (t, x) if ||x|| <= t; else take max(t + ||x||, 0)/2 * (1, x/||x||)."""
        heads, norms = v[: self.count], self.tail_norms(v)
        radii = np.minimum(np.maximum(heads + norms, 0) / 2, norms)
        shrink = radii / np.where(norms > 0, norms, 1)
        return np.concatenate([np.maximum(heads, radii), v[self.count :] * shrink[self.groups]])

    def project_dual(self, u: Floats) -> Floats:
        return -self.prox(-u, 1.0)

    def dual_jacobian(self, u: Floats) -> Jacobian:
        """I inside the polar cone and 0 inside the cone. Between them it is 1 along the projection p,
        0 along u - p, and ||p|| / (||p|| + ||u - p||) across both.
        """
        classes, projection = self.scale_classes(), self.project_dual(u)
        is_curved = np.abs(u[: self.count]) < self.tail_norms(u)
        along, normal = (np.where(is_curved[classes], part, 0.0) for part in (projection, u - projection))
        lengths = [np.bincount(classes, np.abs(part), self.count) for part in (along, normal)]
        across = np.divide(lengths[0], sum(lengths), out=1.0 * (u[: self.count] <= 0), where=is_curved)
        vectors = sp.hstack([unit_columns(along, classes), unit_columns(normal, classes)], format="csc")
        return Jacobian(across[classes], vectors, np.r_[1 - across[lengths[0] > 0], -across[lengths[1] > 0]])


def compare(left: Expression, relation: str, right: Expression) -> Constraint:
    latex = {"<=": r"\le", ">=": r"\ge", "==": "="}[relation]
    notation = nt.fill(f"%s {relation} %s", f"%s {latex} %s", left.notation, right.notation)
    kind = Equality if relation == "==" else Inequality
    return kind(right - left if relation == ">=" else left - right, notation)


def soc(expression: Any, bound: Any, *, groups: Any = None, axis: int | None = None) -> Constraint:
    """The second-order cone constraint `||expression||_2 <= bound`.

    Args:
        expression: An affine expression. A matrix has the norm of all its entries.
        bound: A number, a Parameter or an affine scalar.
        groups: One label for each entry, to bound each group's norm. `bound` may then have one
            entry for each group, in the order in which the labels first appear.
        axis: In place of labels, a norm along this axis, as in `numpy.linalg.norm`: 1 bounds each row.
    """
    tail, heads = as_expression(expression), as_expression(bound)
    numbers, labels, shape = as_grouping(tail, groups, axis)
    count = max(len(labels), 1)
    if heads.size != 1 and [n for n in heads.shape if n != 1] != [n for n in shape if n != 1]:
        raise ModelError(
            f"soc needs {count} bound(s), but bound ({heads}) has {heads.size} entries: "
            f"the norms have shape {shape}, and the bound {heads.shape}"
        )
    each = heads if heads.size == count else heads._picked(np.zeros(count, np.intp), heads.notation)
    return SecondOrderCones(tail, each, numbers)
