"""Which of an answer's claims are wrong."""

from dataclasses import dataclass
from math import inf, isfinite, nan

import numpy as np

from problems.soundness.kinds import ATOMS
from problems.soundness.model import Floats, Model, Truth
from problems.soundness.pricing import Price, price, violation

TOL = 1e-6
# For numbers that should be right but for rounding, in sums that the rows' own terms do not account for.
_EXACT = 1e-9

FAULTS = {
    "suboptimal": '"optimal", above a feasible point by more than tol',
    "suboptimal_at_zero": "the same, where the objective has all but vanished",
    "misreported": "the objective is not that of the point",
    "violated": '"optimal", with a row violated by more than tol of its terms',
    "violated_at_zero": "the same, in a row whose terms have all but vanished",
    "no_optimum": '"optimal" on an infeasible or unbounded model',
    "false_infeasible": "InfeasibleError on a feasible model",
    "false_unbounded": "UnboundedError on a bounded or infeasible model",
    "false_bound": "a duality gap's lower_bound above a feasible point",
    "no_duality_gap": "other evidence, on a model of built-in atoms",
    "solver_error": "a SolverError that is no refusal of the model",
    "traceback": "any other exception",
}


@dataclass(frozen=True, eq=False)
class Answer:
    """How a solve ended.

    Attributes:
        status: The Solution's; or "infeasible", "unbounded", "refused", "solver_error" or "traceback".
        x: The point, if there is a Solution.
        message: The text of the exception, or the solvers that were tried.
    """

    status: str
    x: Floats | None = None
    objective: float = nan
    lower_bound: float = nan
    gap: float = nan
    evidence: str = ""
    message: str = ""


def faults(model: Model, truth: Truth, witness: Price | None, answer: Answer) -> list[str]:
    """The keys of `FAULTS` that apply. The model is in explicit form, and has a witness if it is solvable."""
    if answer.x is None:
        if answer.status in ("infeasible", "unbounded"):
            return [] if answer.status == truth else [f"false_{answer.status}"]
        return [] if answer.status == "refused" else [answer.status]

    found, own = [], price(model, answer.x)
    is_optimal, is_bound = answer.status == "optimal", answer.evidence == "duality_gap"
    if not abs(answer.objective - own.objective) <= _EXACT * own.size + own.rounding:
        found.append("misreported")
    if witness is None:
        if is_optimal:
            found.append("no_optimum")
        if truth == "unbounded" and is_bound and answer.lower_bound != -inf:
            found.append("false_bound")
        return found

    # Where the terms vanish, only exact zeros are within tol. Such faults are named apart.
    sizes = np.abs(answer.x) + model.sizes
    if is_optimal and not (
        isfinite(own.objective) and own.objective - witness.objective <= _room(own, witness)
    ):
        is_slight = own.objective <= price(model, sizes).rounding and witness.objective >= 0
        found.append("suboptimal_at_zero" if is_slight else "suboptimal")
    if is_optimal and violation(model, answer.x) > TOL:
        is_slight = violation(model, answer.x, sizes) <= _EXACT
        found.append("violated_at_zero" if is_slight else "violated")
    if is_bound and not answer.lower_bound <= witness.ceiling + _EXACT * witness.size:
        found.append("false_bound")
    if not is_bound and all(ATOMS[term.kind].is_built_in for term in model.all_atoms):
        found.append("no_duality_gap")
    return found


def is_tight(own: Price, witness: Price) -> bool:
    """Whether the witness is as good as the answer, so that a worse answer would have been caught."""
    return witness.objective - own.objective <= _room(own, witness)


def _room(own: Price, witness: Price) -> float:
    return TOL * max(abs(own.objective), abs(witness.objective)) + own.rounding + witness.rounding
