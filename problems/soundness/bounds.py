"""Recipes for `objective <= limit`. Each holds at the anchor, with slack."""

from dataclasses import replace

import numpy as np

from problems.soundness import objectives
from problems.soundness.draft import Draft
from problems.soundness.kinds import ATOMS
from problems.soundness.model import Term, bound_term, plain_term
from problems.soundness.pricing import ROUNDING, price_of


def add_bound(draft: Draft) -> None:
    """A loss or some penalties, below a constant, a function of the slopes, or a variable with a cost."""
    rng, parts = draft.rng, _draw_parts(draft)
    at_anchor = price_of([draft.finished(part) for part in parts], draft.anchor)
    rise = sum(_rise(draft, part) for part in parts) + 1e-4 * at_anchor.rounding / ROUNDING or 1.0
    limit = at_anchor.objective + rng.uniform(0.05, 0.5) * (at_anchor.size + rise)
    form = draft.choose({"constant": 3, "affine": 0.5, "variable": 1.5})
    if form == "variable":
        cap = draft.add_variable("r", limit, limit, like_y=False)
        draft.constraints.append(bound_term(parts, cap, 0.0))
        draft.atoms.append(replace(plain_term("linear", cap), multiplier=10 ** rng.uniform(-1, 1)))
        return
    tilt = rng.normal(size=(1, draft.p))
    tilt *= (form == "affine") * 0.2 * limit / draft.reach(tilt)
    draft.constraints.append(bound_term(parts, tilt, limit - float(draft.at_anchor(tilt)[0])))


def _draw_parts(draft: Draft) -> list[Term]:
    """Atoms as the objective's recipes draw them, taken back out of the objective."""
    rng, count = draft.rng, len(draft.atoms)
    if rng.random() < 0.2:
        objectives.add_loss(
            draft, draft.choose({name: kind.as_loss for name, kind in draft.kinds.items()}), slice(None)
        )
    else:
        for _ in range(rng.choice([1, 1, 2])):
            penalty = draft.choose({name: kind.as_penalty for name, kind in draft.kinds.items()})
            objectives.add_penalty(
                draft, penalty, draft.linear_map(), is_centred=rng.random() < 0.8, may_hold=False
            )
    parts, draft.atoms = draft.atoms[count:], draft.atoms[:count]
    return parts


def _rise(draft: Draft, part: Term) -> float:
    """What the atom costs where its rows are of a plausible size."""
    kind = ATOMS[part.kind]
    return part.multiplier * float(np.mean(kind.row_weights(part) * draft.reach(part.matrix) ** kind.degree))
