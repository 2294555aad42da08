"""Which rough scores could still change a search's choice."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qsocp.model.checks import Floats
from qsocp.numerics import NUMERICS
from qsocp.selection.criteria import SATURATED, is_on_training_rows
from qsocp.selection.rules import deciding_rows
from qsocp.selection.sweep import Sweep


def unsettled(sweep: Sweep, table: pd.DataFrame, criteria: Sequence[str], rule: str) -> dict[int, float]:
    """The positions that the batch should take further, with the gaps that would settle them."""
    if sweep.ranking is None:
        return {}
    gaps = np.min([_safe_gaps(sweep, table, criterion, rule) for criterion in criteria], axis=0)
    return {
        position: gap
        for position, gap in zip(sweep.positions, np.minimum(gaps, NUMERICS.ranking.rough_gap), strict=True)
        if sweep.is_ranked(position)
        and ("cv" in criteria or position in sweep.rough)
        and not sweep.ranking.has_reached(sweep.lambdas[position], gap)
    }


def to_certify(sweep: Sweep, table: pd.DataFrame, criteria: Sequence[str], rule: str) -> list[int]:
    """The rough fits that decide a criterion by their own scores, or still might. Folds decide "cv"."""
    if not sweep.rough:
        return []
    is_doubtful = np.zeros(len(table), bool)
    for criterion in set(criteria) - {"cv"}:
        safe_gaps = _safe_gaps(sweep, table, criterion, rule, NUMERICS.ranking.noise)
        is_doubtful |= table["gap"].to_numpy() > safe_gaps
        is_doubtful[list(deciding_rows(table, criterion, rule))] = True
    return [
        position for position in np.compress(is_doubtful, sweep.positions).tolist() if position in sweep.rough
    ]


def _safe_gaps(sweep: Sweep, table: pd.DataFrame, criterion: str, rule: str, slack: float = 0.0) -> Floats:
    """For each row, the gap at which its score is taken not to pass a deciding one by the share `slack`."""
    scores = table[criterion].to_numpy().copy()
    best, chosen = scores[list(deciding_rows(table, criterion, rule))]
    barred = np.flatnonzero(np.isinf(scores))[:1]  # the first such row may turn out not to be
    barred_fits = [sweep.fits[sweep.positions[row]] for row in barred]
    scores[barred] = [max(fit.scores[criterion], best) for fit in barred_fits]
    distances = np.minimum(np.abs(scores - best), np.abs(scores - chosen))
    # A gap is a share of the objective, of which the loss may be a small part.
    objectives = np.array([sweep.objective(position) for position in sweep.positions])
    loss_errors = NUMERICS.ranking.loss_error * np.where(objectives > 0, objectives, np.inf)
    if criterion in ("cv", "validation"):
        return (distances + slack * best) / loss_errors

    # The others are the logarithm of a loss, plus the price of a size.
    losses = table["train" if is_on_training_rows(criterion) else "validation"].to_numpy()
    problem, _, scorer = sweep.subject
    most = min(scorer.n_rows, sum(variable.size for variable in problem.variables))
    size_error = NUMERICS.ranking.size_error * most * scorer.price(criterion)
    gaps = np.full(len(table), np.inf)
    is_finite = np.isfinite(distances)
    # At any gap, a size may be off by one.
    allowed = np.maximum(distances[is_finite] + slack - scorer.price(criterion), 0.0)
    gaps[is_finite] = np.minimum(allowed * (losses / loss_errors)[is_finite], (allowed / size_error) ** 2)
    margins = np.array([fit.share_on_any - SATURATED for fit in barred_fits])
    # A rough fit miscounts whole rows however small its gap, so only a certified one decides a narrow margin.
    by_margin = (margins / NUMERICS.ranking.size_error) ** 2
    assert sweep.ranking is not None
    gaps[barred] = np.maximum(gaps[barred], by_margin * (by_margin > sweep.ranking.fine_gap))
    return gaps
