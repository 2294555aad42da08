"""Each kind of atom and constraint, stated twice over: in numpy and in qsocp.

An atom with an entry in `ATOMS` is drawn as a loss and as a penalty at the frequencies given there; one in
`ONLY_IF_NESTED`, only by the seeds with the tag "nested".
A constraint also needs a recipe in `constraints.py`, which makes it hold at the anchor.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

import qsocp as qs
from problems.soundness import user_atoms
from problems.soundness.argument import Argument, Constant
from problems.soundness.model import Floats, Term
from problems.soundness.nested import NESTED, Nested

# Which rows may have a weight, and hence a unit, of their own.
Scaling = Literal["row", "group", "whole"]


@dataclass(frozen=True)
class AtomKind:
    """
    Attributes:
        degree: The value goes as this power of z, when the term's width is scaled with z.
        row_weights: A bound on the cost of `|z_i| ** degree`, for each row.
        can_hold: Whether a weight may be inf.
        has_levels: Whether each column of a matrix of residuals may have a quantile of its own.
        shows_dual: Whether it is one atom of z, whose dual a Solution has.
    """

    value: Callable[[Term, Floats], np.floating]
    qsocp: Callable[[Term, Argument], qs.Atom | qs.Expression]
    scaling: Scaling = "row"
    degree: int = 1
    row_weights: Callable[[Term], Floats] = lambda term: term.weights
    can_hold: bool = False
    has_levels: bool = False
    shows_dual: bool = True
    as_loss: float = 0.0
    as_penalty: float = 0.0


@dataclass(frozen=True)
class ConstraintKind:
    """
    Attributes:
        excess: Convex in z, with one entry for each condition, which holds where it is at most 0.
        own_terms: The size of each condition's terms, given `|A||x| + |b|` for each row.
        sign: The dual that qsocp reports, times this, multiplies z in the Lagrangian.
        qsocp: The constraint; or for a bound, its limit. A bound's z has its atoms taken off.
    """

    excess: Callable[[Term, Floats], Floats]
    qsocp: Callable[[Term, Argument], qs.Constraint | qs.Expression | Constant]
    scaling: Scaling = "row"
    sign: int = 1
    own_terms: Callable[[Term, Floats], Floats] = lambda term, sizes: sizes


def _given(weights: Floats) -> Floats | None:
    return None if (weights == 1).all() else weights


def _by_group(groups: np.ndarray, z: Floats) -> Floats:
    """One row for each group, with zeros for the entries of the others."""
    return (groups == np.arange(groups.max() + 1)[:, None]) * z


def _norms(groups: np.ndarray, z: Floats) -> Floats:
    return np.sqrt(_by_group(groups, z * z).sum(axis=1))


def _levels(term: Term) -> Floats:
    return np.resize(term.levels, term.offset.size)


def _loss(function: Callable[..., qs.Atom], term: Term, z: Argument, *more: float) -> qs.Atom:
    count = len(term.levels)
    levels = term.levels if count > 1 else z.level()
    weights = term.weights.reshape(-1, count) if count > 1 else term.weights
    return function(z.table(), levels, *more, weights=_given(weights))


def _check(z: Floats, level: float | Floats) -> Floats:
    return np.where(z < 0, (level - np.longdouble(1)) * z, level * z)


# A composite loss has its K intercepts as the last rows, and their weights are those of the quantiles.
def _composite_value(term: Term, z: Floats) -> np.floating:
    n = z.size - len(term.levels)
    losses = [term.weights[:n] @ _check(z[:n] - z[n + k], level) for k, level in enumerate(term.levels)]
    return (term.weights[n:] * losses).sum()


def _composite_qsocp(term: Term, z: Argument) -> qs.Atom:
    n = term.offset.size - len(term.levels)
    return qs.composite_check_loss(
        z.affine(slice(n)),
        term.levels,
        z.affine(slice(n, None)),
        weights=_given(term.weights[:n]),
        quantile_weights=_given(term.weights[n:]),
    )


def _composite_row_weights(term: Term) -> Floats:
    by_row, by_level = np.split(term.weights, [-len(term.levels)])
    return np.r_[by_row * by_level.sum(), by_level * by_row.sum()]


def _smoothed_value(term: Term, z: Floats) -> np.floating:
    inside = np.maximum(term.width - np.abs(z), 0)
    return (term.weights * (_check(z, _levels(term)) + inside**2 / (4 * term.width))).sum()


def _huber_value(term: Term, z: Floats) -> np.floating:
    """Over twice the width, which makes it of degree 1."""
    squares = np.where(
        np.abs(z) <= term.width, z * z, 2 * term.width * np.abs(z) - np.longdouble(term.width) ** 2
    )
    return (term.weights * np.abs(_levels(term) - np.longdouble(1) * (z < 0)) * squares).sum() / (
        2 * term.width
    )


def _huber_qsocp(term: Term, z: Argument) -> qs.Atom:
    return _loss(qs.huber_loss, replace(term, weights=term.weights / (2 * term.width)), z, term.width)


def _nested(kind: Nested) -> AtomKind:
    return AtomKind(
        kind.value,
        lambda term, z: kind.qsocp(term, z.affine().ravel()),
        "whole",
        kind.degree,
        lambda term: term.weights * kind.steepness(term.offset.size),
        shows_dual=False,
        as_loss=kind.as_loss,
        as_penalty=kind.as_penalty,
    )


def _grouped(function: Callable[..., qs.Atom], term: Term, z: Argument) -> qs.Atom:
    weights = None if _given(term.weights) is None else dict(enumerate(term.group_weights))
    return function(z.affine(), term.groups, weights=weights)


# A cone has one bound for each group as its first rows.
def _soc_excess(term: Term, z: Floats) -> Floats:
    count = term.group_count
    return _norms(term.groups[count:], z[count:]) - z[:count]


def _soc_own_terms(term: Term, sizes: Floats) -> Floats:
    count = term.group_count
    return _norms(term.groups[count:], sizes[count:]) + sizes[:count]


def _soc_qsocp(term: Term, z: Argument) -> qs.Constraint:
    count = term.group_count
    groups = term.groups[count:] if count > 1 else None
    bound = z.affine(slice(count)) if term.matrix[:count].any() else z.constant(slice(count))
    return qs.soc(z.affine(slice(count, None)), bound, groups=groups)


def _group_max(atom: Callable[..., qs.Atom], as_penalty: float) -> AtomKind:
    def value(term: Term, z: Floats) -> np.floating:
        return _by_group(term.groups, np.abs(z)).max(axis=1).sum()

    return AtomKind(value, lambda term, z: atom(z.affine(), term.groups), "whole", as_penalty=as_penalty)


def _deadband(atom: Callable[..., qs.Atom], **frequencies: Any) -> AtomKind:
    def value(term: Term, z: Floats) -> np.floating:
        return np.maximum(np.abs(z) - term.width, 0).sum()

    return AtomKind(value, lambda term, z: atom(z.affine(), term.width), "whole", **frequencies)


ATOMS: dict[str, AtomKind] = {
    "check_loss": AtomKind(
        lambda term, z: (term.weights * _check(z, _levels(term))).sum(),
        partial(_loss, qs.check_loss),
        has_levels=True,
        as_loss=1.0,
        as_penalty=0.05,
    ),
    "composite_check_loss": AtomKind(
        _composite_value, _composite_qsocp, scaling="whole", row_weights=_composite_row_weights, as_loss=0.25
    ),
    "l1": AtomKind(
        lambda term, z: (term.weights * np.abs(z)).sum(),
        lambda term, z: qs.l1(z.affine(), weights=_given(term.weights)),
        can_hold=True,
        as_loss=0.08,
        as_penalty=1.0,
    ),
    "group_l2": AtomKind(
        lambda term, z: (term.group_weights * _norms(term.groups, z)).sum(),
        partial(_grouped, qs.group_l2),
        scaling="group",
        can_hold=True,
        as_loss=0.08,
        as_penalty=0.7,
    ),
    "ridge": AtomKind(
        lambda term, z: (term.weights * z * z).sum(),
        lambda term, z: qs.ridge(z.affine(), weights=_given(term.weights)),
        degree=2,
        can_hold=True,
        as_loss=0.1,
        as_penalty=0.6,
    ),
    "expectile_loss": AtomKind(
        lambda term, z: (term.weights * np.abs(z) * _check(z, _levels(term))).sum(),
        partial(_loss, qs.expectile_loss),
        degree=2,
        has_levels=True,
        as_loss=0.2,
    ),
    "smoothed_check_loss": AtomKind(
        _smoothed_value,
        lambda term, z: _loss(qs.smoothed_check_loss, term, z, term.width),
        scaling="whole",
        has_levels=True,
        as_loss=0.2,
    ),
    "l2": AtomKind(
        lambda term, z: np.sqrt((z * z).sum()),
        lambda term, z: qs.l2(z.affine()),
        scaling="whole",
        as_loss=0.08,
        as_penalty=0.25,
    ),
    "linf": AtomKind(
        lambda term, z: (term.group_weights * _by_group(term.groups, np.abs(z)).max(axis=1)).sum(),
        partial(_grouped, qs.linf),
        scaling="group",
        can_hold=True,
        as_loss=0.06,
        as_penalty=0.3,
    ),
    "pos": AtomKind(
        lambda term, z: (term.weights * np.maximum(z, 0)).sum(),
        lambda term, z: qs.pos(z.affine(), weights=_given(term.weights)),
        as_loss=0.04,
        as_penalty=0.3,
    ),
    "sorted_l1": AtomKind(
        lambda term, z: (term.weights * np.sort(np.abs(z))[::-1]).sum(),
        lambda term, z: qs.sorted_l1(z.affine(), term.weights),
        scaling="whole",
        row_weights=lambda term: np.full(term.weights.size, term.weights[0]),
        as_loss=0.04,
        as_penalty=0.3,
    ),
    "quad_form": AtomKind(
        lambda term, z: ((term.root @ z) ** 2).sum(),
        lambda term, z: qs.quad_form(z.affine(), term.root.T @ term.root),
        scaling="whole",
        degree=2,
        row_weights=lambda term: abs(term.root.T @ term.root).sum(axis=1),
        as_loss=0.02,
        as_penalty=0.3,
    ),
    "linear": AtomKind(
        lambda term, z: z.sum(),
        lambda term, z: z.linear().sum() if z.linear().shape else z.linear(),
        scaling="whole",
    ),
}
ONLY_IF_NESTED = {name: _nested(kind) for name, kind in NESTED.items()} | {
    "huber_loss": AtomKind(_huber_value, _huber_qsocp, "whole", has_levels=True, as_loss=0.5, as_penalty=0.1)
}
ATOMS |= ONLY_IF_NESTED
BUILT_IN = frozenset(ATOMS)
ATOMS |= {
    "group_max": _group_max(user_atoms.GroupMax, as_penalty=0.1),
    "group_max_without_prox": _group_max(user_atoms.GroupMaxWithoutProx, as_penalty=0.1),
    "group_max_by_prox": _group_max(user_atoms.GroupMaxByProx, as_penalty=0.06),
    "deadband": _deadband(user_atoms.Deadband, as_loss=0.03, as_penalty=0.07),
    "deadband_by_prox": _deadband(user_atoms.DeadbandByProx, as_loss=0.015, as_penalty=0.04),
    "deadband_without_prox": _deadband(user_atoms.DeadbandWithoutProx, as_loss=0.03, as_penalty=0.07),
}

CONSTRAINTS: dict[str, ConstraintKind] = {
    "<=": ConstraintKind(lambda term, z: z, lambda term, z: z.linear() <= z.constant(sign=-1)),
    ">=": ConstraintKind(lambda term, z: -z, lambda term, z: z.linear() >= z.constant(sign=-1), sign=-1),
    "==": ConstraintKind(lambda term, z: np.abs(z), lambda term, z: z.linear() == z.constant(sign=-1)),
    "bound": ConstraintKind(
        lambda term, z: -z, lambda term, z: z.affine() if term.matrix.any() else z.constant(), sign=-1
    ),
    "soc": ConstraintKind(_soc_excess, _soc_qsocp, scaling="group", own_terms=_soc_own_terms),
}


def shows_dual(term: Term) -> bool:
    return ATOMS[term.kind].shows_dual if term.kind in ATOMS else not term.is_sign
