"""Move a solver's dual, as little as will do, until it is stationary in chosen entries of x."""

from collections.abc import Callable

import numpy as np

from qsocp.model.checks import Bools, Floats
from qsocp.model.constraints import Inequality, SecondOrderCones
from qsocp.model.linear import dense, scale_rows
from qsocp.solvers.algebra import pseudo_inverse
from qsocp.solvers.least_squares import LeastSquares
from qsocp.standard.form import Block, StandardForm

_MOST_COLUMNS = 1200  # for a dense factor of the normal equations
Correction = Callable[[Floats], list[Floats]]


def stationary_duals(
    form: StandardForm, duals: list[Floats], pull: Floats, entries: Bools, target: Floats
) -> tuple[list[Floats], Floats] | None:
    """Nearby duals, and their pull, which equals `target` on `entries` to rounding. None if there are none.

    Each pass adds the least-squares correction W A (A'W A)^+ (pull - target), with W the room that each
    dual has. An atom's dual that this pushes out of its set is scaled back later, by the caller.
    """
    rounding = 1e-13 * max(1.0, *(float(np.linalg.norm(u)) for u in duals))
    miss = np.where(entries, pull - target, 0.0)
    for _ in range(4):
        if np.abs(miss).max() <= rounding:
            break
        changes = _correction(form, entries)(miss)
        duals = [_lifted(b, u + change) for b, u, change in zip(form.coupled, duals, changes, strict=True)]
        pull, before = form.pull(duals), np.abs(miss).max()
        miss = np.where(entries, pull - target, 0.0)
        if np.abs(miss).max() > before / 2:
            break
    return (duals, pull) if np.abs(miss).max() <= 100 * rounding else None


def _correction(form: StandardForm, entries: Bools) -> Correction:
    """Any positive weights give a valid correction, so the factor outlives changes of the lambdas."""
    key = (entries.tobytes(), tuple(block.key for block in form.coupled))
    kept = form.cache.setdefault("corrections", {})
    if key not in kept:
        if len(kept) >= 3:
            kept.popitem()
        kept[key] = (_dense_correction if entries.sum() <= _MOST_COLUMNS else _large_correction)(
            form, entries
        )
    return kept[key]


def _dense_correction(form: StandardForm, entries: Bools) -> Correction:
    columns, size = np.flatnonzero(entries), form.size
    parts = [(block.operator, _room(block) ** 2) for block in form.coupled]
    gram = np.sum([operator.gram(room, columns) for operator, room in parts], axis=0)
    solve = pseudo_inverse(
        gram, lambda: np.vstack([dense(scale_rows(op.pick(columns), np.sqrt(room))) for op, room in parts])
    )

    def correct(miss: Floats) -> list[Floats]:
        step = np.zeros(size)
        step[columns] = solve(miss[columns])
        return [room * operator.apply(step) for operator, room in parts]

    return correct


def _large_correction(form: StandardForm, entries: Bools) -> Correction:
    """The same through a regularized factor, which the caller's passes refine."""
    blocks, weights = form.coupled, [float(np.mean(_room(block) ** 2)) for block in form.coupled]
    diagonal = np.where(entries, 1e-7, 1e12) * (min(filter(None, weights), default=1.0))
    system = LeastSquares(blocks, [weight or 1e-30 for weight in weights], diagonal)

    def correct(miss: Floats) -> list[Floats]:
        _, images = system.solve([np.zeros(block.offset.size) for block in blocks], miss / diagonal, 1.0)
        return [w * image * (_room(b) > 0) for b, w, image in zip(blocks, weights, images, strict=True)]

    return correct


def _room(block: Block) -> Floats:
    """No scaling brings a dual back into a cone. So an inequality's stays, and a cone's head is lifted."""
    room = block.weight * block.term.dual_room()
    if isinstance(block.term, Inequality):
        return np.zeros_like(room)
    if isinstance(block.term, SecondOrderCones):
        has_variable_bound = block.operator.sparse()[: block.term.count].count_nonzero()
        room[: None if has_variable_bound else block.term.count] = 0
    return room


def _lifted(block: Block, u: Floats) -> Floats:
    if isinstance(block.term, SecondOrderCones):
        u[: block.term.count] = np.minimum(u[: block.term.count], -block.term.tail_norms(u))
    return u
