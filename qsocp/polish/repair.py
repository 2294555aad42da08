"""Move a solver's duals, as little as will do, until they are stationary and inside their sets.

Both repairs return a dual for each coupled block and then for each part of h. Neither claims success:
the certificate decides.
"""

import numpy as np

from qsocp.model.checks import Bools, Floats
from qsocp.numerics import NUMERICS
from qsocp.polish.projection import DualProjection
from qsocp.standard.form import Block, StandardForm


def shrunk_duals(form: StandardForm, x: Floats, duals: list[Floats]) -> list[Floats]:
    """The quick repair: make the free columns stationary, then shrink all duals into their sets.

    Shrinking does nothing for a cone, so those duals are confined all along.
    """
    blocks = form.coupled
    duals = _inside(blocks, duals)
    confined = [
        b.term.is_built_in and b.term.dual_norm(u) is None for b, u in zip(blocks, duals, strict=True)
    ]
    if (free := np.flatnonzero(form.unpenalized)).size:
        inputs = (free.tobytes(), *((b.key, b.weight) for b in blocks), *confined)
        projection = form.memo.get(
            DualProjection, inputs, lambda: DualProjection(form, blocks, confined, free)
        )
        duals = projection.nearest(duals, x, persist=False)
        raised = [block.term.with_head_raised(u) for block, u in zip(blocks, duals, strict=True)]
        if any(new is not old for new, old in zip(raised, duals, strict=True)):
            duals = projection.nearest(raised, x, persist=False)
    correlations = form.correlations(duals)
    norms = [
        block.term.dual_norm(u / block.weight) or 0.0
        for block, is_confined, u in zip(blocks, confined, duals, strict=True)
        if block.term.has_conjugate and not is_confined
    ]
    factor = max([form.penalty.dual_norm(correlations), *norms])
    return [u / factor if factor != 1 else u for u in duals] + form.direct_duals(correlations / factor)


def projected_duals(form: StandardForm, x: Floats, duals: list[Floats], *, persist: bool) -> list[Floats]:
    """The thorough repair: every dual stays in its set, so none has to shrink.

    A linear term needs it, since its dual is a fixed number; and so do weights so small that rounding
    rivals them. The parts of h take part in the columns whose correlations are near their limits.
    """
    blocks = form.coupled + form.direct
    columns = form.unpenalized
    confined = [block.term.is_built_in for block in blocks]
    correlations = form.correlations(duals)
    for _ in range(NUMERICS.repair.restarts):
        columns = columns | _near_limit(form, correlations, NUMERICS.repair.near_limit)
        start = _inside(blocks, duals + form.direct_duals(correlations))
        projection = DualProjection(form, blocks, confined, np.flatnonzero(columns))
        duals = projection.nearest(start, x, persist=persist)[: len(duals)]
        correlations = form.correlations(duals)
        if not np.any(_near_limit(form, correlations, 1.0) & ~columns):
            break
    return duals + form.direct_duals(correlations)


def _near_limit(form: StandardForm, correlations: Floats, share: float) -> Bools:
    beyond = np.abs(correlations) > share * form.penalty.l1
    return np.where(form.penalty.grouped, form.penalty.activated(correlations, share), beyond) & form.used


def _inside(blocks: list[Block], duals: list[Floats]) -> list[Floats]:
    return [b.project_dual(u) if b.term.has_conjugate else u for b, u in zip(blocks, duals, strict=True)]
