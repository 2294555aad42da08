"""Recipes for constraints. Each holds at the anchor, with slack if it is an inequality."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from problems.soundness.draft import Draft
from problems.soundness.model import Floats, Ints, Term, plain_term
from problems.soundness.pricing import explicit


def cone(bound_matrix: Floats, bounds: Floats, matrix: Floats, groups: Ints) -> Term:
    """For each group, `||matrix @ x|| <= bound_matrix @ x + bounds`."""
    term = plain_term("soc", np.r_[bound_matrix, matrix], np.r_[bounds, np.zeros(len(matrix))])
    return replace(term, groups=np.r_[np.arange(bounds.size), groups])


def add_inequality(draft: Draft, matrix: Floats, kind: str) -> None:
    sign = 1 if kind == "<=" else -1
    bounds = sign * draft.at_anchor(matrix) + _slack(draft, draft.reach(matrix))
    if draft.rng.random() < 0.3:
        bounds[:] = bounds.max() + 1e-4 * abs(bounds.max())
    draft.constraints.append(plain_term(kind, matrix, -sign * bounds))


def add_box(draft: Draft, matrix: Floats) -> None:
    add_inequality(draft, matrix, ">=")
    add_inequality(draft, matrix, "<=")


def add_equality(draft: Draft, matrix: Floats, values: Floats | None = None) -> None:
    """Left out unless independent of those before it, since rounding could make them inconsistent."""
    rows = [term.matrix for term in explicit(draft.model()).constraints if term.kind == "=="]
    stacked = np.vstack([*rows, draft.padded(matrix)])
    rank_before = np.linalg.matrix_rank(stacked[: -len(matrix)]) if rows else 0
    if np.linalg.matrix_rank(stacked) == rank_before + len(matrix):
        offset = -(draft.at_anchor(matrix) if values is None else values)
        draft.constraints.append(plain_term("==", matrix, offset))


def add_cone(draft: Draft) -> None:
    rng, matrix = draft.rng, draft.linear_map()
    groups = draft.groups(len(matrix)) * (rng.random() < 0.4)
    reach = np.sqrt(np.bincount(groups, draft.reach(matrix) ** 2))
    centre = rng.normal(size=len(matrix)) * draft.reach(matrix) * (rng.random() < 0.3)
    tilt = 0.2 * rng.normal(size=(reach.size, draft.p)) * (rng.random() < 0.35)
    norms = np.sqrt(np.bincount(groups, (draft.at_anchor(matrix) - centre) ** 2))
    bounds = norms - draft.at_anchor(tilt) + _slack(draft, reach / 3 + draft.reach(tilt))
    if rng.random() < 0.4:
        bounds[:] = bounds.max()
    draft.constraints.append(replace(cone(tilt, bounds, matrix, groups), offset=np.r_[bounds, -centre]))


def _add_bound_on_fit(draft: Draft) -> None:
    """An inequality on some fitted values, which ties the intercept to the slopes."""
    fits = [-term.matrix[:3] for term in draft.atoms if term.is_residual]
    if fits and fits[0].any(axis=1).all():
        add_inequality(draft, fits[0], draft.choose({"<=": 1, ">=": 1}))
        draft.constraints[-1] = replace(draft.constraints[-1], is_residual=True)


def _slack(draft: Draft, reach: Floats) -> Floats:
    looseness = np.maximum(draft.scale("scale_of_bounds", reach.size), 1) if draft.rng.random() < 0.4 else 1
    return draft.rng.uniform(0.05, 1, reach.size) * reach * looseness


RECIPES: tuple[Callable[[Draft], None], ...] = (
    lambda draft: add_inequality(draft, draft.linear_map(), "<="),
    lambda draft: add_inequality(draft, draft.linear_map(), ">="),
    lambda draft: add_box(draft, draft.entries()),
    lambda draft: add_equality(draft, draft.linear_map()[:2]),
    lambda draft: add_equality(draft, np.ones((1, draft.p))),
    _add_bound_on_fit,
    add_cone,
    add_cone,
)
