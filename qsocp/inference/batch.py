"""Many plain quantile regressions on one design, solved together.

One small fit spends its time in Python, so a bootstrap takes its interior point steps for a batch of samples
at once. Each answer is then checked by its duality gap, and any that fails goes to `Problem.solve`.
"""

from typing import NamedTuple

import numpy as np

from qsocp.errors import SolverError
from qsocp.inference.coordinates import Coordinates
from qsocp.model import outliers
from qsocp.model.atoms import check_loss
from qsocp.model.checks import Bools, Floats, Matrix
from qsocp.model.expression import Variable
from qsocp.problem import Problem
from qsocp.solvers.solution import Solution

_BATCH_ENTRIES = 16_000  # so that a step's arrays stay in the cache
_MOST_STEPS, _TO_BOUNDARY = 60, 0.9995
_FARTHEST = 1e3  # typical sizes: a response beyond is pulled in, which moves no fit that stays short of it
_ROUNDING = 1e-13  # of the loss at zero
_CERTIFIED = 1e-6


class Fits(NamedTuple):
    """A row for each fit: its coefficients, and the slope of each row's weighted loss at the optimum."""

    coefficients: Floats
    duals: Floats


def solve_batch(X: Coordinates, y: Floats, levels: Floats, weights: Floats, tol: float) -> Fits:
    """Minimize `sum_i w_i rho_i(y_i - x_i'b)` for each row of `levels` and `weights`, which broadcast to it.

    The weights must be positive.
    """
    unit = outliers.typical_size(y) or 1.0
    pulled_in = np.clip(y / unit, -_FARTHEST, _FARTHEST)
    upper, lower = (np.atleast_2d(weights * side) * np.ones(len(y)) for side in (levels, 1 - levels))
    found = np.empty((len(upper), X.matrix.shape[1]))
    duals = np.empty_like(upper)
    step = batch_size(len(y))
    for start in range(0, len(upper), step):
        part = slice(start, start + step)
        with np.errstate(all="ignore"):  # a breakdown fails the check
            found[part], duals[part] = fits = _follow_path(X, pulled_in, upper[part], lower[part], tol)
            is_good = _is_optimal(X, pulled_in, upper[part], lower[part], fits)
        for number in start + np.flatnonzero(~is_good):
            found[number], duals[number] = _solve_alone(X.matrix, y / unit, upper[number], lower[number])
    return Fits(unit * found @ X.transform.T, duals)


def batch_size(n_rows: int) -> int:
    return _BATCH_ENTRIES // n_rows + 1


def _follow_path(X: Coordinates, y: Floats, upper: Floats, lower: Floats, tol: float) -> Fits:
    """Mehrotra's steps on y - X b = p - m and X'u = 0, with p (upper - u) = m (lower + u) = mu."""
    b: Floats = np.zeros((len(upper), X.matrix.shape[1]))
    u = np.zeros_like(upper)
    margin = np.mean(upper + lower, axis=1, keepdims=True) / (upper + lower)
    p, m = np.maximum(y, 0) + margin, np.maximum(-y, 0) + margin
    floor, answers = _ROUNDING * np.vecdot(upper + lower, np.abs(y) + 1), Fits(b.copy(), u.copy())
    s, t, going = upper.copy(), lower.copy(), np.arange(len(b))
    for _ in range(_MOST_STEPS):
        gap = np.vecdot(p, s) + np.vecdot(m, t)
        if not (is_open := gap > tol * (u @ y) + floor).all():
            answers.coefficients[going], answers.duals[going] = b, u
            b, u, p, m, s, t, gap, floor = (part[is_open] for part in (b, u, p, m, s, t, gap, floor))
            going = going[is_open]
            if not going.size:
                break
        p_rate, m_rate = p / s, m / t
        q = 1 / (p_rate + m_rate)
        solve = X.solver(q)
        dp, dm = -p, -m
        for is_predictor in (True, False):
            shift = q * (dm - dp)
            try:
                db = solve(X.adjoint(shift + u))
            except np.linalg.LinAlgError:
                answers.coefficients[going], answers.duals[going] = b, u
                return answers
            du = shift - q * X.times(db)
            dp, dm = dp + p_rate * du, dm - m_rate * du
            primal, dual = _longest(-dp / p, -dm / m), _longest(du / s, -du / t)
            if is_predictor:
                left = np.vecdot(p + primal * dp, s - dual * du) + np.vecdot(m + primal * dm, t + dual * du)
                mu = ((left / gap) ** 3 * gap / (2 * len(y)))[:, None]
                dp, dm = (mu + dp * du) / s - p, (mu - dm * du) / t - m
        du *= dual
        b, p, m, u, s, t = b + primal * db, p + primal * dp, m + primal * dm, u + du, s - du, t + du
    return answers


def _longest(*rates: Floats) -> Floats:
    """The longest step, up to 1, after which nothing that falls at those rates has quite reached zero."""
    fastest = np.maximum(*(rate.max(axis=1, keepdims=True) for rate in rates))
    return _TO_BOUNDARY / np.maximum(fastest, _TO_BOUNDARY)


def _is_optimal(X: Coordinates, y: Floats, upper: Floats, lower: Floats, fits: Fits) -> Bools:
    """Whether the duals are feasible and close the gap, and the fit stays short of every row pulled in."""
    fitted, u, sizes = X.times(fits.coefficients), fits.duals, upper + lower
    loss = np.maximum(upper * (y - fitted), lower * (fitted - y)).sum(axis=1)
    is_inside = (np.maximum(u - upper, -lower - u) <= _CERTIFIED * sizes).all(axis=1)
    is_stationary = np.linalg.norm(X.adjoint(u), axis=1) <= _CERTIFIED * np.linalg.norm(sizes, axis=1)
    is_short = (np.abs(fitted[:, np.abs(y) == _FARTHEST]) < _FARTHEST / 2).all(axis=1)
    allowed = _CERTIFIED * loss + 10 * _ROUNDING * np.vecdot(sizes, np.abs(y) + 1)
    return is_inside & is_stationary & is_short & (np.abs(loss - u @ y) <= allowed)


def _solve_alone(X: Matrix, y: Floats, upper: Floats, lower: Floats) -> tuple[Floats, Floats]:
    b = Variable(X.shape[1])
    loss = check_loss(y - X @ b, upper / (upper + lower), weights=upper + lower)
    solution = solved_or_refused(Problem(loss), _CERTIFIED)
    return solution[b], solution.dual(loss)


def solved_or_refused(problem: Problem, tol: float) -> Solution:
    if (solution := problem.solve(tol=tol)).status != "optimal":
        raise SolverError(f"a fit that the standard errors need ended as {solution.status!r}")
    return solution
