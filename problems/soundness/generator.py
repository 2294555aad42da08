"""From a seed to a case."""

from dataclasses import replace

import numpy as np

from problems.soundness import bounds, constraints, objectives, unsolvable
from problems.soundness.data import IN_DATA, draw_data
from problems.soundness.draft import Draft
from problems.soundness.kinds import ATOMS
from problems.soundness.model import TRUTHS, Case, Jump, Model, Term, Truth, plain_term
from problems.soundness.series import draw_series
from problems.soundness.units import MATCHED, in_other_units, orders

_IN_TERMS = ("scale_of_weights", "scale_of_multipliers", "scale_of_bounds", "zero_multiplier")
# A tag that starts with "units_of" is an exact change of units. One with "scale_of" is matched by nothing.
HARDSHIPS = (*MATCHED, *IN_DATA, *_IN_TERMS, "parameter_jump")
_FREQUENCIES = np.array([3.0 if tag == "parameter_jump" else 1.0 for tag in HARDSHIPS])
_PENALTIES_OF_IPM = ("l1", "group_l2", "ridge")


def draw_case(seed: int) -> Case:
    """One seed in ten gives a long model. Two more may nest atoms, and multiply by Parameters."""
    if seed % 10 == 1:
        return draw_series(seed)
    rng = np.random.default_rng(seed)
    truth = TRUTHS[rng.choice(3, p=[0.88, 0.07, 0.05])]
    count = rng.choice(4, p=[0.2, 0.45, 0.25, 0.1])
    tags = set(rng.choice(HARDSHIPS, count, replace=False, p=_FREQUENCIES / _FREQUENCIES.sum()).tolist())
    tags |= {"nested"} if seed % 5 == 3 else set()
    is_regression = truth == "solvable" and not tags & {"scale_of_bounds", "nested"} and rng.random() < 0.3

    model = _regression(rng, tags) if is_regression else _composition(rng, tags, truth)
    # Rounding would let the parallel rows of an infeasible model meet, far away.
    model = in_other_units(model, tags, rng, exactly=truth == "infeasible")
    if "parameter_jump" in tags:
        model = _with_parameters(model, rng, "nested" in tags)

    solvers = ["clarabel", "scs", "admm", "ipm-penalty", *["ipm"] * (3 if is_regression else 2)]
    solver, warm_starts = str(rng.choice(solvers)), bool(rng.random() < 0.5)
    cut_short = str(rng.choice(["auto", solver, solver])), int(rng.choice([1, 2, 3, 5, 10, 30]))
    named = tuple(sorted(tags)) or ("plain",)
    return Case(seed, model, truth, named, solver, warm_starts, cut_short if rng.random() < 0.2 else None)


def _regression(rng: np.random.Generator, tags: set[str]) -> Model:
    """Check losses with penalties on the slopes themselves, and no constraint."""
    draft = _start(rng, tags, "free")
    _add_losses(draft, {"check_loss": 3, "composite_check_loss": 1})
    for kind in _PENALTIES_OF_IPM:
        if rng.random() < (0.1 if "exact_fit" in tags else 0.5):
            objectives.add_penalty(draft, kind, draft.entries(), is_centred=True, may_hold=True)
    return draft.model()


def _composition(rng: np.random.Generator, tags: set[str], truth: Truth) -> Model:
    is_open = truth == "unbounded"
    shapes = ["free", "nonnegative", "simplex", "increasing"]
    shape = "free" if is_open else str(rng.choice(shapes, p=[0.7, 0.12, 0.12, 0.06]))
    draft = _start(rng, tags, shape)
    kinds = {name: kind for name, kind in draft.kinds.items() if kind.degree == 1 or not is_open}

    loss = draft.choose({"atom": 0.82, "epigraph": 0 if is_open else 0.1, "none": 0.08})
    if loss == "atom":
        _add_losses(draft, {name: kind.as_loss for name, kind in kinds.items()})
    elif loss == "epigraph":
        objectives.add_epigraph_loss(draft)
    # Most exact fits are left with an optimum of 0.
    is_bare = "exact_fit" in tags and loss != "none" and rng.random() < 0.7
    for _ in range(0 if is_bare else rng.choice([0, 1, 1, 1, 2, 2, 3]) or loss == "none"):
        penalty = draft.choose({name: kind.as_penalty for name, kind in kinds.items()})
        is_centred = rng.random() < (0.4 if loss == "none" else 0.85)
        objectives.add_penalty(
            draft, penalty, draft.linear_map(), is_centred=is_centred, may_hold=not is_open
        )
    if is_open:
        unsolvable.make_unbounded(draft)
        return draft.model()

    if not is_bare and rng.random() < 0.15:
        objectives.add_epigraph_penalty(draft)
    if not is_bare and rng.random() < 0.12:
        objectives.add_linear_term(draft)
    _add_shape(draft, shape)
    for _ in range(
        rng.choice([0, 0, 1, 1, 2, 3] if shape == "free" else [0, 0, 1]) or "scale_of_bounds" in tags
    ):
        constraints.RECIPES[rng.integers(len(constraints.RECIPES))](draft)
    if rng.random() < 0.25:
        bounds.add_bound(draft)
    if truth == "infeasible":
        unsolvable.make_infeasible(draft)
    return draft.model()


def _start(rng: np.random.Generator, tags: set[str], shape: str) -> Draft:
    """Data and an anchor of the given shape. It is away from the best fit, so that constraints bind."""
    data = draw_data(rng, tags)
    p, sizes = data.slopes.size, data.slope_units
    if "scale_of_bounds" in tags:
        sizes = sizes * orders(rng, p)
    slopes = sizes * rng.normal(size=p) * (rng.random(p) < 0.7)
    if "exact_fit" in tags:
        slopes = data.slopes
    elif data.indicator is not None:
        slopes[data.indicator] = data.slopes[data.indicator]
    if shape == "nonnegative":
        slopes = np.abs(slopes) + 0.1 * sizes
    elif shape == "simplex":
        slopes, sizes = rng.dirichlet(np.full(p, 3.0)), np.full(p, 1 / p)
    elif shape == "increasing":
        slopes = np.sort(slopes)
        slopes = slopes + np.cumsum(0.1 * sizes + 1e-4 * np.abs(slopes))
    return Draft(rng, tags, data, slopes, sizes)


def _add_losses(draft: Draft, frequencies: dict[str, float]) -> None:
    """One loss, or two: on the two halves of the rows, or both on all."""
    halves, whole = [slice(0, None, 2), slice(-1, 0, -2)], [slice(None)]
    for rows in [whole, halves, 2 * whole][draft.rng.choice(3, p=[0.86, 0.07, 0.07])]:
        if draft.data.X[rows].any():
            objectives.add_loss(draft, draft.choose(frequencies), rows)


def _add_shape(draft: Draft, shape: str) -> None:
    identity = np.eye(draft.p)
    if shape != "free":
        matrix = np.diff(identity, axis=0) if shape == "increasing" else identity
        is_sign = "nested" in draft.tags and shape != "increasing"
        draft.constraints.append(replace(plain_term(">=", matrix), is_sign=is_sign))
    if shape == "simplex":
        constraints.add_equality(draft, np.ones((1, draft.p)), np.ones(1))


def _with_parameters(model: Model, rng: np.random.Generator, is_nested: bool) -> Model:
    """Make Parameters of one or two multipliers, responses or bounds; or also of matrices and quantiles."""
    jumps: list[tuple[Term, Jump]] = []
    for term in (*model.all_atoms, *model.constraints):
        factor = float(10 ** (rng.choice([-1, 1]) * rng.uniform(1, 10)))
        if term.offset.any():
            jumps.append((term, Jump("offset", factor)))
        if term.kind in ATOMS and (is_nested or term.kind != "linear"):
            jumps.append((term, Jump("multiplier", factor)))
        if is_nested and not term.is_sign:
            jumps.append((term, Jump("matrix", factor)))
        if is_nested and term.kind in ATOMS and ATOMS[term.kind].has_levels and len(term.levels) == 1:
            jumps.append((term, Jump("level", min(factor, 1 / factor))))
    chosen = dict(jumps[place] for place in rng.permutation(len(jumps))[: rng.integers(1, 3)])
    return model.mapped(lambda term: replace(term, jump=chosen.get(term)))
