"""From a solver's last point to the one that is reported: exact zeros, then a verdict."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from qsocp.model.atoms import PiecewiseLinear
from qsocp.model.checks import Bools, Floats, Ints
from qsocp.model.constraints import Equality, Inequality
from qsocp.model.linear import dense
from qsocp.solvers.algebra import Cholesky
from qsocp.solvers.certificate import Bound, Verdict, judge, lower_bound
from qsocp.standard.design import Selection, stack_rows
from qsocp.standard.form import Block, StandardForm

_CHEAP = 2e6  # multiplications: a correction this small is always tried
_LARGEST_CORRECTION = 4000


def finish(
    form: StandardForm, x: Floats, duals: list[Floats], tol: float, estimate: float | None = None
) -> Verdict:
    """The sparsest candidate that meets the tolerance; or, if none does, the best."""
    tried = []
    for verdict in candidates(form, x, lower_bound(form, x, duals, estimate), tol):
        if verdict.error <= tol:
            return verdict
        tried.append(verdict)
    return min(tried, key=lambda verdict: (verdict.error, verdict.objective))


def candidates(form: StandardForm, x: Floats, bound: Bound, tol: float) -> Iterator[Verdict]:
    """Zeros by the usual rule, by a stricter one, away from constraints only, and not at all."""
    x = np.where(form.used, x, 0.0)
    for reach in (1.0, 1e-3):
        yield sparse_verdict(form, x, bound, tol, reach)
    if form.is_constrained:
        constrained = np.any([block.operator.used for block in form.coupled if block.is_constraint], axis=0)
        yield judge(form, np.where(constrained, x, _exact_entries(form, x, bound, 1.0)[1]), bound)
    yield judge(form, x, bound)
    if form.is_nonnegative and bound.value == 0:
        yield judge(form, np.zeros(form.size), bound)


def sparse_verdict(form: StandardForm, x: Floats, bound: Bound, tol: float, reach: float = 1.0) -> Verdict:
    """Set the zeros, and let the other entries take up what that disturbed, if this helps."""
    pinned, snapped = _exact_entries(form, x, bound, reach)
    verdict = judge(form, snapped, bound)
    movable = np.flatnonzero(~pinned)
    kinks = [
        _kink_rows(b, z, u, reach)
        for b, z, u in zip(form.coupled, form.arguments(x), bound.duals, strict=True)
    ]
    short, long = sorted([sum(rows.size for rows in kinks), movable.size])
    if 0 < short <= _LARGEST_CORRECTION and (
        short**2 * long < _CHEAP or max(verdict.error, 1e3 * verdict.violation) > tol
    ):
        corrected = judge(form, _back_on_kinks(form, snapped, movable, kinks), bound)
        return corrected if corrected.error <= verdict.error else verdict
    return verdict


def _exact_entries(form: StandardForm, x: Floats, bound: Bound, reach: float) -> tuple[Bools, Floats]:
    """The entries that are at zero or at a simple bound, and x with them exactly there.

    At an optimum x = prox(x + t * pull) for every t > 0. So an entry is zero if one such step lands
    on zero: if it is smaller than the share of its penalty that the dual leaves unused. All of this
    is in the standard form's units, so the user's units do not matter.
    """
    penalty, snapped = form.penalty, x.copy()
    steps = 0.1 * reach / np.maximum(penalty.kink, 1e-3)
    pinned = (penalty.kink > 0) & ~penalty.survivors(x / steps + bound.pull, 1 + 1e-10)
    pinned |= ~form.used
    snapped[pinned] = 0.0
    for block, u in zip(form.coupled, bound.duals, strict=True):
        picks = block.operator
        if isinstance(picks, Selection):
            z = block.argument(x)
            at_zero = _landing(block, z, u, reach) == 0 if block.term.has_prox else np.abs(z) < 1e-6 * reach
            at_kink = at_zero & (picks.factors != 0)
            pinned[picks.index[at_kink]] = True
            snapped[picks.index[at_kink]] = 0.0 - block.offset[at_kink] / picks.factors[at_kink]
    return pinned, snapped


def _kink_rows(block: Block, z: Floats, u: Floats, reach: float) -> Ints:
    """The rows that are fitted exactly, and the linear constraints that bind."""
    if not isinstance(block.term, PiecewiseLinear | Equality | Inequality):
        return np.zeros(0, np.intp)
    return np.flatnonzero(np.abs(_landing(block, z, u, reach)) <= 1e-9)


def _landing(block: Block, z: Floats, u: Floats, reach: float) -> Floats:
    """Where one proximal step along the dual takes z. At an optimum it stays put."""
    step = 0.1 * reach / max(np.abs(u).max(), 1e-3)
    return block.prox(z + step * u, step)


def _back_on_kinks(form: StandardForm, x: Floats, movable: Ints, kinks: list[Ints]) -> Floats:
    """The least change in the movable entries that makes those rows zero: in a linear program, a vertex."""
    parts = [(block, rows) for block, rows in zip(form.coupled, kinks, strict=True) if rows.size]
    matrix = stack_rows([block.operator.pick(movable, rows) for block, rows in parts])
    if sp.issparse(matrix) and np.prod(matrix.shape) < _CHEAP / 100:
        matrix = matrix.toarray()
    is_wide = matrix.shape[0] <= matrix.shape[1]
    factor = Cholesky(dense(matrix @ matrix.T if is_wide else matrix.T @ matrix), 1e-12)
    miss = np.concatenate([block.argument(x)[rows] for block, rows in parts])
    change = np.zeros(movable.size)
    for _ in range(2):  # the second pass refines the first
        left = miss - matrix @ change
        change += matrix.T @ factor.solve(left) if is_wide else factor.solve(matrix.T @ left)
    corrected = x.copy()
    corrected[movable] -= change
    return corrected
