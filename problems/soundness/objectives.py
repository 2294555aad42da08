"""Recipes for the objective. Each adds something that is bounded below on the feasible set."""

from dataclasses import replace

import numpy as np

from problems.soundness.constraints import add_box, cone
from problems.soundness.draft import Draft
from problems.soundness.kinds import ATOMS
from problems.soundness.model import Floats, Term, plain_term


def add_loss(draft: Draft, kind: str, rows: slice) -> None:
    rng, data = draft.rng, draft.data
    levels = tuple(rng.choice([0.5, 0.5, 0.25, 0.9, 0.01, 0.99, *rng.uniform(0.05, 0.95, 4)], 1).tolist())
    if kind == "composite_check_loss":
        levels = tuple(rng.uniform(0.05, 0.95, rng.integers(2, 4)).tolist())
        intercepts = draft.add_intercept(np.full(len(levels), data.intercept))
        y = data.y[rows]
        matrix = np.r_[draft.padded(-data.X[rows]), intercepts]
        term = plain_term(kind, matrix, np.r_[y, np.zeros(len(levels))])
        term = replace(term, weights=np.r_[_weights(draft, y.size), _weights(draft, len(levels))])
    else:
        count = data.responses if ATOMS[kind].has_levels and rows == slice(None) else 1
        levels += tuple(rng.uniform(0.05, 0.95, count - 1).tolist())
        term = _weighted(draft, plain_term(kind, *_residuals(draft, rows, count)))
    multiplier = rng.choice([1, 1, 1, 1 / term.offset.size]) * _multiplier(draft, zero_share=0.1)
    draft.atoms.append(
        replace(term, multiplier=float(multiplier), levels=levels, width=data.unit / 2, is_residual=True)
    )


def add_penalty(draft: Draft, kind: str, matrix: Floats, *, is_centred: bool, may_hold: bool) -> None:
    rng = draft.rng
    offset = 0.0 if is_centred else rng.normal(size=len(matrix)) * draft.reach(matrix)
    term = _weighted(draft, plain_term(kind, matrix, offset))
    weights, indicator = term.weights, draft.data.indicator
    rows = term.groups if ATOMS[kind].scaling == "group" else np.arange(len(matrix))
    if indicator is not None and ATOMS[kind].can_hold and rng.random() < 0.7:
        weights = np.where(np.isin(rows, rows[matrix[:, indicator].any(axis=1)]), 0, weights)
    if may_hold and ATOMS[kind].can_hold and rng.random() < 0.3:
        is_moved = np.abs(matrix) @ np.abs(draft.anchor[: draft.p]) + np.abs(term.offset) > 0
        weights = np.where(np.isin(rows, rows[is_moved | (rng.random(rows.size) < 0.2)]), weights, np.inf)
    multiplier = 10 ** rng.uniform(-1.5, 1) * _multiplier(draft, zero_share=0.4)
    width = float(np.median(draft.reach(matrix))) / 2
    draft.atoms.append(replace(term, weights=weights, multiplier=multiplier, width=width))


def add_linear_term(draft: Draft) -> None:
    """A linear term in the slopes, with an l1 norm that outweighs it, a ridge or a box."""
    rng, identity = draft.rng, np.eye(draft.p)
    costs, multiplier = rng.uniform(-0.9, 0.9, (1, draft.p)), 10 ** rng.uniform(-1, 1) * _multiplier(draft)
    guard = draft.choose({"l1": 1, "ridge": 1, "box": 1})
    if guard == "box":
        add_box(draft, identity)
    else:
        draft.atoms.append(replace(plain_term(guard, identity), multiplier=multiplier))
        costs = costs * (3 * draft.sizes[: draft.p] if guard == "ridge" else 1)
    draft.atoms.append(plain_term("linear", multiplier * costs))


def add_epigraph_penalty(draft: Draft) -> None:
    """A norm by hand: `soc(z, r)` or `-r <= z <= r`, with a cost on r."""
    rng, matrix = draft.rng, draft.linear_map()
    z, reach = draft.at_anchor(matrix), draft.reach(matrix)
    if rng.random() < 0.6:
        groups = draft.groups(z.size) * (rng.random() < 0.4)
        radii = np.sqrt(np.bincount(groups, z**2 + reach**2)) * 1.2
        caps = draft.add_variable("r", radii if radii.size > 1 else radii[0], radii.max(), like_y=False)
        draft.constraints.append(cone(caps, np.zeros(radii.size), draft.padded(matrix), groups))
    else:
        caps = draft.add_variable("r", 1.2 * np.abs(z) + reach, reach.max(), like_y=False)
        matrix = draft.padded(matrix)
        draft.constraints += [plain_term("<=", matrix - caps), plain_term(">=", matrix + caps)]
    multiplier = 10 ** rng.uniform(-1.5, 1) * _multiplier(draft, zero_share=0.2)
    draft.atoms.append(replace(plain_term("linear", caps.sum(axis=0, keepdims=True)), multiplier=multiplier))


def add_epigraph_loss(draft: Draft) -> None:
    """A loss by hand: the residuals' Euclidean norm, their largest size, or the CVaR of their sizes."""
    rng, unit = draft.rng, draft.data.unit
    matrix, y = _residuals(draft, slice(None))
    sizes = 1.2 * np.abs(draft.at_anchor(matrix) + y) + draft.reach(matrix) + 1e-4 * np.abs(y) + unit
    form = draft.choose({"norm": 1, "minimax": 1, "cvar": 2})
    level = {"norm": np.linalg.norm(sizes), "minimax": sizes.max(), "cvar": 0.0}[form]
    caps = costs = draft.add_variable("v", float(level), unit, like_y=True)
    if form == "cvar":
        excesses = draft.add_variable("u", sizes, unit, like_y=True)
        draft.constraints.append(plain_term(">=", excesses))
        costs = draft.padded(caps) + excesses.sum(axis=0) / (rng.uniform(0.1, 0.8) * y.size)
        caps = draft.padded(caps) + excesses
    matrix = draft.padded(matrix)
    if form == "norm":
        terms = [replace(cone(caps, np.zeros(1), matrix, np.zeros(y.size, np.intp)), offset=np.r_[0, y])]
    else:
        terms = [plain_term("<=", matrix - caps, y), plain_term(">=", matrix + caps, y)]
    draft.constraints += [replace(term, is_residual=True) for term in terms]
    draft.atoms.append(replace(plain_term("linear", costs), multiplier=5 * _multiplier(draft)))


def _residuals(draft: Draft, rows: slice, intercepts: int = 1) -> tuple[Floats, Floats]:
    data = draft.data
    if "shift_of_y" not in draft.tags and draft.rng.random() < 0.15:
        return -data.X[rows], data.y[rows] - data.intercept
    picks = draft.add_intercept(data.intercept if intercepts == 1 else np.full(intercepts, data.intercept))
    return draft.padded(-data.X[rows]) - np.tile(picks, (data.y[rows].size // intercepts, 1)), data.y[rows]


def _multiplier(draft: Draft, zero_share: float = 0.0) -> float:
    if "zero_multiplier" in draft.tags and draft.rng.random() < 1.5 * zero_share:
        return 0.0
    return float(draft.scale("scale_of_multipliers")[0])


def _weights(draft: Draft, size: int) -> Floats:
    rng = draft.rng
    weights = np.ones(size)
    if rng.random() < 0.4:
        weights = rng.uniform(0.2, 3, size) if rng.random() < 0.7 else rng.integers(1, 4, size).astype(float)
        weights[1:] *= rng.random(size - 1) < 0.85
    return weights * draft.scale("scale_of_weights", size)


def _weighted(draft: Draft, term: Term) -> Term:
    groups, scaling = draft.groups(term.offset.size), ATOMS[term.kind].scaling
    if term.kind == "sorted_l1":
        ranks = np.arange(groups.size)
        largest = (ranks <= draft.rng.integers(groups.size)).astype(float)
        weights = largest if draft.rng.random() < 0.4 else np.sort(_weights(draft, groups.size))[::-1]
        return replace(term, weights=weights)
    if term.kind == "quad_form":
        root = draft.rng.integers(-3, 4, (draft.rng.integers(1, 2 * groups.size + 1), groups.size))
        root[0, 0] = 1
        return replace(term, root=root.astype(float))
    if scaling == "whole" and not ATOMS[term.kind].has_levels:
        return replace(term, groups=groups)
    weights = _weights(draft, groups.size)
    return replace(term, groups=groups, weights=weights[groups] if scaling == "group" else weights)
