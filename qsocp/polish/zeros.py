"""Points near a solver's, with the zeros that its duals point to made exact."""

from collections.abc import Iterator

import numpy as np

from qsocp.linalg.matrices import stack_rows
from qsocp.linalg.system import least_squares
from qsocp.model.checks import Bools, Floats, Ints
from qsocp.numerics import NUMERICS
from qsocp.polish.correction import corrected
from qsocp.standard.form import Block, StandardForm


def candidates(
    form: StandardForm, x: Floats, duals: list[Floats], *, thorough: bool
) -> Iterator[tuple[int, Floats]]:
    """Points with their ranks: zeros by the usual rule; if thorough, by a stricter one, and ever fewer."""
    x = np.where(form.used, x, 0.0)
    rules = NUMERICS.zeros
    arguments = form.arguments(x)
    correlations = form.correlations(duals)
    fits_exactly = abs(form.objective(x, arguments)) < rules.exact_fit * form.size_at_origin
    for rank, step in enumerate(rules.steps if thorough else rules.steps[:1]):
        prox_points = [
            _prox_point(b, z, u, step) for b, z, u in zip(form.coupled, arguments, duals, strict=True)
        ]
        pinned, snapped = _exact_entries(form, x, correlations, prox_points, step)
        movable = np.flatnonzero(~pinned)
        kinks = [
            _kink_rows(block, prox_point) for block, prox_point in zip(form.coupled, prox_points, strict=True)
        ]
        if fits_exactly:  # the duals are all near zero, and say nothing of which rows to fit
            small = rules.exact_fit**0.5 * step / rules.steps[0]
            near_zero = [rows | (np.abs(z) < small) for rows, z in zip(kinks, arguments, strict=True)]
            is_zero = ~form.penalty.free & (np.abs(x) < small)  # under a ridge too, nothing else costs 0
            others = np.flatnonzero(~(pinned | is_zero))
            yield rank, corrected(form, np.where(is_zero, 0.0, snapped), others, near_zero, duals)
        yield from ((rank, point) for point in _with_correction(form, snapped, movable, kinks, duals))
    if thorough and form.is_constrained:  # zeros may be what keeps a constraint from holding
        constrained = np.any([block.operator.used for block in form.coupled if block.is_constraint], axis=0)
        unsnapped = np.where(constrained, x, snapped)
        yield rank + 1, corrected(form, unsnapped, np.flatnonzero(constrained), None, duals)
    if thorough:
        yield rank + 2, x


def _with_correction(
    form: StandardForm, snapped: Floats, movable: Ints, kinks: list[Bools], duals: list[Floats]
) -> Iterator[Floats]:
    """The point with its constraints alone mended, and the vertex. A costly vertex is the last resort."""
    short, long = sorted([sum(int(rows.sum()) for rows in kinks), movable.size])
    is_cheap = short**2 * long < NUMERICS.zeros.cheap
    if is_cheap and not form.is_constrained:
        both = [corrected(form, snapped, movable, kinks, duals), snapped] if short else [snapped]
        yield from sorted(both, key=lambda point: form.objective(point, form.arguments(point)))
        return
    for rows in (kinks, None) if is_cheap else (None, kinks):
        yield corrected(form, snapped, movable, rows, duals)


def _exact_entries(
    form: StandardForm, x: Floats, correlations: Floats, prox_points: list[Floats], step: float
) -> tuple[Bools, Floats]:
    """The entries that are at zero or at a simple bound, and x with them exactly there.

    At an optimum x = prox(x + t * correlations) for every t > 0. So an entry is zero if one such step lands
    on zero: if it is smaller than the share of its penalty that the dual leaves unused. All of this is in
    the standard form's units, so the user's units do not matter.
    """
    penalty = form.penalty
    snapped = x.copy()
    steps = step / np.maximum(penalty.slopes_at_zero, NUMERICS.zeros.least_slope)
    pinned = (penalty.slopes_at_zero > 0) & ~penalty.activated(x / steps + correlations, 1 + 1e-10)
    pinned |= ~form.used
    snapped[pinned] = 0.0
    for block, prox_point in sorted(
        zip(form.coupled, prox_points, strict=True), key=lambda p: p[0].is_constraint
    ):
        if (picks := block.operator.picks) and not block.term.is_check_loss:
            at_kink = (prox_point == 0) & (picks.factors != 0)
            pinned[picks.index[at_kink]] = True
            snapped[picks.index[at_kink]] = 0.0 - block.offset[at_kink] / picks.factors[at_kink]
    return pinned, snapped


def _prox_point(block: Block, z: Floats, u: Floats, step: float) -> Floats:
    """Where one proximal step along the dual takes z. At an optimum it stays put."""
    step /= max(np.abs(u).max(), NUMERICS.zeros.least_slope)
    return block.prox(z + step * u, step)


def _kink_rows(block: Block, prox_point: Floats) -> Bools:
    """The rows that are fitted exactly, the constraints that bind, and the groups and cones at their tips."""
    return np.abs(prox_point) <= (NUMERICS.zeros.on_kink if block.term.as_slopes() else 0.0)


def with_more_zeros(form: StandardForm, x: Floats, duals: list[Floats]) -> Floats | None:
    """The point with the zeros of a much longer step, if there are more and the objective is no higher.

    Near lambda_max a smooth loss is almost flat, so a solver stops with entries that the usual rule keeps.
    """
    step = NUMERICS.zeros.long_step
    arguments = form.arguments(x)
    prox_points = [_prox_point(b, z, u, step) for b, z, u in zip(form.coupled, arguments, duals, strict=True)]
    _, snapped = _exact_entries(form, x, form.correlations(duals), prox_points, step)
    if np.count_nonzero(snapped) >= np.count_nonzero(x):
        return None
    return (
        snapped if form.objective(snapped, form.arguments(snapped)) <= form.objective(x, arguments) else None
    )


def without_slopes(form: StandardForm, x: Floats, duals: list[Floats]) -> Floats | None:
    """The point with every penalized entry at zero that the same duals suit, if there is one.

    At lambda_max a segment of fits is optimal, and solvers stop anywhere on it. This is its zero end: rows
    whose duals are inside their ranges are fitted exactly, and the others keep their duals' signs.
    """
    penalty = form.penalty
    free = np.flatnonzero(form.unpenalized)
    if not form.is_regression or penalty.has_ridge_alone or not x[~penalty.free].any():
        return None
    if free.size > NUMERICS.null_fit.most_columns:
        return None
    u = _joined(duals)
    exact = _joined([_is_inside(block, dual) for block, dual in zip(form.coupled, duals, strict=True)])
    matrix = stack_rows([block.operator.pick(free) for block in form.coupled])
    offset = _joined([block.offset for block in form.coupled])
    entries = x[free]
    for _ in range(NUMERICS.zeros.rounds):
        if exact.any() and free.size:
            rows = matrix[exact]
            entries = entries - least_squares(rows)(rows @ entries + offset[exact])
        z = matrix @ entries + offset
        if np.abs(z[exact]).max(initial=0) > NUMERICS.zeros.on_kink:
            return None
        wrong_side = np.where(exact, 0.0, -z * np.sign(u))
        if wrong_side.max() <= NUMERICS.zeros.on_kink:
            null = np.zeros(form.size)
            null[free] = entries
            return null
        exact[np.argmax(wrong_side)] = True
    return None


def _is_inside(block: Block, u: Floats) -> Bools:
    """The rows whose duals are clear of both ends of their ranges."""
    slopes = block.term.as_slopes()
    assert slopes
    shares = (u / block.weight + slopes.lower) / (slopes.upper + slopes.lower)
    return (NUMERICS.zeros.inside < shares) & (shares < 1 - NUMERICS.zeros.inside)


def _joined(vectors: list[np.ndarray]) -> np.ndarray:
    return vectors[0] if len(vectors) == 1 else np.concatenate(vectors)
