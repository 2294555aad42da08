"""Recipes that leave a model with no optimum, by a margin as large as its own terms."""

import numpy as np

from problems.soundness.constraints import add_equality, add_inequality, cone
from problems.soundness.draft import Draft
from problems.soundness.kinds import ATOMS
from problems.soundness.model import bound_term, plain_term


def make_infeasible(draft: Draft) -> None:
    rng, identity = draft.rng, np.eye(draft.p)
    row = draft.linear_map()[:1]
    value = draft.at_anchor(row)
    margin = rng.uniform(0.5, 2) * (np.abs(value) + draft.reach(row))
    form = draft.choose({"slab": 1, "equalities": 1, "budget": 1, "ball": 1, "bound": 1, "cycle": 0.5})
    if form == "slab":
        terms = [plain_term("<=", row, -value), plain_term(">=", row, -value - margin)]
    elif form == "equalities":
        terms = [plain_term("==", np.r_[row, 2 * row], -np.r_[value, 2 * (value + margin)])]
    elif form == "budget":
        floors = np.abs(draft.anchor[: draft.p]) + draft.sizes[: draft.p]
        budget = plain_term(draft.choose({"<=": 1, "==": 1}), np.ones((1, draft.p)), -floors.sum() / 2)
        terms = [plain_term(">=", identity, -floors), budget]
    elif form == "ball":
        radius = margin / np.linalg.norm(row)
        ball = cone(np.zeros((1, draft.p)), radius, identity, np.zeros(draft.p, np.intp))
        terms = [ball, plain_term(">=", row, -2 * margin)]
    elif form == "bound":  # each of these keeps the slopes inside that ball
        kind = draft.choose({"l1": 1, "l2": 1, "ridge": 1})
        limit = float(margin[0] / np.linalg.norm(row)) ** ATOMS[kind].degree
        ball = bound_term([plain_term(kind, identity)], np.zeros((1, draft.p)), limit)
        terms = [ball, plain_term(">=", row, -2 * margin)]
    else:  # each slope is above the one before it, and the first is above the last
        rises = np.roll(identity, 1, axis=1) - identity
        terms = [plain_term(">=", rises, -np.abs(draft.at_anchor(rises)) - draft.reach(rises))]
    draft.constraints += terms


def make_unbounded(draft: Draft) -> None:
    """Add constraints that leave a ray open, and a linear term that falls along it faster than atoms rise.

    The atoms must be of degree 1 with finite weights, and there must be no constraint yet.
    """
    rng, identity = draft.rng, np.eye(draft.p)
    ray = draft.sizes[: draft.p] * rng.uniform(0.5, 2, draft.p) * (rng.random(draft.p) < 0.5)
    ray[0] = draft.sizes[0]
    if rng.random() < 0.4:
        add_inequality(draft, identity, ">=")
    if rng.random() < 0.4:
        add_inequality(draft, draft.dense(3) * (ray == 0) - np.abs(draft.dense(3)) * (ray > 0), "<=")
    if rng.random() < 0.3 and (ray == 0).any():
        add_equality(draft, np.ones((1, draft.p)) * (ray == 0))
    if rng.random() < 0.25:
        radius = float(np.linalg.norm(draft.anchor[: draft.p]) + np.linalg.norm(ray))
        cap = draft.add_variable("r", radius, radius, like_y=False)
        draft.constraints.append(cone(cap, np.zeros(1), draft.padded(identity), np.zeros(draft.p, np.intp)))
    rise = sum(
        term.multiplier * ATOMS[term.kind].row_weights(term) @ np.abs(term.matrix[:, : draft.p]) @ ray
        for term in draft.atoms
    )
    costs = np.divide(-rng.uniform(2, 4) * (rise or 1.0), ray, out=np.zeros(draft.p), where=ray > 0)
    draft.atoms.append(plain_term("linear", costs[None] / np.count_nonzero(ray)))
