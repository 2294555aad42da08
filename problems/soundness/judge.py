"""Which of an answer's claims are wrong."""

from collections.abc import Sequence
from math import inf, nan
from typing import NamedTuple

import numpy as np

from problems.soundness.kinds import ATOMS, BUILT_IN, CONSTRAINTS, shows_dual
from problems.soundness.model import Floats, Model, Term, Truth
from problems.soundness.pricing import ROUNDING, Price, argument, price, price_of, row_terms, violation

TOL = 1e-6
# For numbers that should be right but for rounding, in sums that the rows' own terms do not account for.
_EXACT = 1e-9
_MOST_VIOLATION = 16 * ROUNDING  # twice what is promised, since qsocp itself sums the row in float64

FAULTS = {
    "suboptimal": '"optimal", above a feasible point by more than tol',
    "too_low": '"optimal", and below the optimum by more than tol',
    "disagreement": '"optimal", at another objective than the certified one of its twin',
    "misreported": "the objective is not that of the point",
    "violated": '"optimal", with a row violated beyond rounding',
    "dual_sign": '"optimal", with a dual outside its cone, or that is no subgradient at the point',
    "dual_not_stationary": '"optimal", with duals whose forces on an unknown do not cancel',
    "no_optimum": '"optimal" on an infeasible or unbounded model',
    "false_infeasible": "InfeasibleError on a feasible model",
    "false_unbounded": "UnboundedError on a bounded or infeasible model",
    "false_bound": "a duality gap's lower_bound above a feasible point",
    "no_duality_gap": "other evidence, on a model of built-in atoms",
    "solver_error": "a SolverError that is no refusal of the model",
    "traceback": "any other exception",
}


class Answer(NamedTuple):
    """How a solve ended: as its Solution says or, with no `x`, in the exception that `status` names."""

    status: str
    message: str = ""
    x: Floats = np.empty(0)
    duals: Sequence[Floats] = ()
    objective: float = nan
    lower_bound: float = nan
    evidence: str = ""


def faults(
    model: Model, truth: Truth, witness: Price | None, answer: Answer, twins: Sequence[Answer] = ()
) -> list[str]:
    """The keys of `FAULTS` that apply. The model is in explicit form, and has a witness if it is solvable."""
    if answer.status in ("infeasible", "unbounded"):
        return [] if answer.status == truth else [f"false_{answer.status}"]
    if not answer.x.size:
        return [] if answer.status == "refused" else [answer.status]

    priced = price(model, answer.x)
    is_bound = answer.evidence == "duality_gap"
    ceiling = witness.ceiling + _EXACT * witness.size if witness else -inf if truth == "unbounded" else inf
    is_wrong = {
        "misreported": not abs(answer.objective - priced.objective) <= _EXACT * priced.size + priced.rounding,
        "no_optimum": answer.status == "optimal" and witness is None,
        "false_bound": is_bound and not answer.lower_bound <= ceiling,
    }
    if witness and not is_bound:
        is_wrong["no_duality_gap"] = all(term.kind in BUILT_IN for term in model.all_atoms)
    if witness and answer.status == "optimal":
        is_wrong |= _on_an_optimum(model, witness, answer, [t for t in twins if t.status == "optimal"])
    return [fault for fault in FAULTS if is_wrong.get(fault)]


def _on_an_optimum(model: Model, witness: Price, answer: Answer, twins: Sequence[Answer]) -> dict[str, bool]:
    priced = price(model, answer.x)
    missed = violation(model, answer.x)
    is_violated = missed > TOL or violation(model, answer.x, abs(answer.x) + model.sizes) > _MOST_VIOLATION
    lowest = witness.objective if is_violated else min(witness.objective, witness.floor)
    forgiven = max(_worth_of_rounding(model, each.x, each.duals) for each in (answer, *twins))
    others = [price(model, twin.x) for twin in twins]
    apart = [abs(priced.objective - other.objective) - 2 * _room(priced, other) for other in others]
    room = 4 * TOL * priced.size + 4 * priced.rounding + forgiven
    rests_on_duals = answer.evidence == "duality_gap" and priced.size > priced.rounding  # no exact fit
    is_strict = np.any(model.levels) and witness.objective > witness.rounding  # an exact fit has its rounding
    judged = priced._replace(objective=answer.objective, rounding=0.0) if is_strict else priced
    return {
        "suboptimal": not judged.objective - witness.objective <= _room(judged, witness) < inf,
        "too_low": missed > ROUNDING and lowest - priced.objective > _room(priced, witness) + forgiven,
        "violated": is_violated,
        "disagreement": max(apart, default=0) > forgiven,
        "dual_sign": rests_on_duals and not _are_subgradients(model, answer, room),
        "dual_not_stationary": rests_on_duals and not _are_stationary(model, answer),
    }


def _worth_of_rounding(model: Model, x: Floats, duals: Sequence[Floats]) -> float:
    """How far the optimum falls, to first order, if each constraint gives way by its rounding."""
    pairs = zip(model.constraints, duals[len(model.atoms) :], strict=False)
    return sum(float(abs(u) @ (ROUNDING * row_terms(t, x) + price_of(t.parts, x).rounding)) for t, u in pairs)


def _are_subgradients(model: Model, answer: Answer, room: float) -> bool:
    """An atom lies above its tangent at 0 and at 2z. A constraint's -u is in its cone, and u @ z is 0."""
    holds = []
    for term, u in zip(model.terms, answer.duals, strict=False):
        if not shows_dual(term):
            continue
        z = argument(term, answer.x) - price_of(term.parts, answer.x).objective
        if term.kind in ATOMS:
            low, middle, high = (term.multiplier * ATOMS[term.kind].value(term, k * z) for k in (0, 1, 2))
            holds.append(middle - low - room <= u @ z <= high - middle + room)
        elif term.kind != "==":
            outside = CONSTRAINTS[term.kind].excess(term, -u).max()
            holds.append(outside <= _EXACT * np.abs(u).max() and abs(u @ z) <= room)
    return all(holds)


def _are_stationary(model: Model, answer: Answer) -> bool:
    """The sum of A'u is 0. The unknowns of terms that show no dual, such as atoms in bounds, are exempt."""
    pairs = list(zip(model.terms, answer.duals, strict=False))
    force = sum(term.matrix.T @ u for term, u in pairs)
    room = sum(abs(term.matrix).sum(axis=0) * _error_of_a_dual(term, u) for term, u in pairs)
    unseen = [*model.all_atoms[len(model.atoms) :], *model.terms[len(pairs) :]]
    unseen += [term for term in model.terms if not shows_dual(term)]
    is_exempt = sum(abs(term.matrix).sum(axis=0) for term in unseen) > 0
    return bool(np.all((np.abs(force) <= room) | is_exempt))


def _error_of_a_dual(term: Term, u: Floats) -> float:
    """A composite loss's is summed over the quantiles, where entries as large as its weights may cancel."""
    summed = term.multiplier * term.weights.max() if term.kind == "composite_check_loss" else 0.0
    return float(_EXACT * np.abs(u).max() + ROUNDING * summed)


def is_tight(own: Price, witness: Price) -> bool:
    """Whether the witness is as good as the answer, so that a worse answer would have been caught."""
    return witness.objective - own.objective <= _room(own, witness)


def _room(own: Price, witness: Price) -> float:
    return TOL * max(abs(own.objective), abs(witness.objective)) + own.rounding + witness.rounding
