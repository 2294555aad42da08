"""A fit without a penalty: the checks that the theory holds for it, and its errors."""

from collections.abc import Hashable

import numpy as np

from qsocp.data.labels import warn
from qsocp.estimators.design import CurveLayout
from qsocp.inference.collinearity import refuse_collinear
from qsocp.inference.curves import CurveResult
from qsocp.inference.hypotheses import wald
from qsocp.inference.plain_errors import Fit, bootstrap, sandwich
from qsocp.inference.regression import Regression
from qsocp.inference.study import Findings, Study
from qsocp.model.checks import Floats
from qsocp.model.linear import dense
from qsocp.selection.scores import check_losses

_SLACK = 10  # times the fit's own gap
_MOST_TIED, _COPIES = 0.05, 5  # a share of the rows, beyond that many for each coefficient


def without_a_penalty(
    study: Study, method: str, n_bootstrap: int, rng: np.random.Generator, progress: bool | None
) -> Findings:
    fits, layout = _plain_fits(study), study.fitted.layout
    spread = bootstrap(fits, n_bootstrap, rng, progress) if method == "bootstrap" else sandwich(fits, method)
    params = np.array([own for _, own in fits])
    entries, freedom = np.arange(params.size).reshape(params.shape), study.rows.freedom(params.shape[1])
    count, curves = study.losses[0].n_intercepts + len(study.names), {}
    if isinstance(layout, CurveLayout):
        for name, own in layout.split(entries[:, count:]).items():
            picked = np.eye(params.size)[own.ravel()]
            test = wald(picked, np.zeros(own.size), params.ravel(), spread, freedom)
            functions = layout.bases[name].slopes(np.eye(own.shape[1]))[:, 0]
            blocks = spread[own[:, :, None], own[:, None, :]]
            curves[name] = CurveResult(test.pvalue, functions, params.ravel()[own], blocks)
    shown = entries[:, :count].ravel()
    return Findings(
        params.ravel()[shown], spread[np.ix_(shown, shown)], np.arange(len(study.names)), freedom, curves
    )


def _plain_fits(study: Study) -> list[Fit]:
    """Each set of slopes, once it is known to be a plain quantile regression of full rank."""
    matrix, rows, layout, fit = study.matrix, study.rows, study.fitted.layout, study.fitted.coefficients
    losses, names = study.losses, list(study.names)
    if (size := matrix.shape[1] + losses[0].n_intercepts) >= len(rows.y):
        raise ValueError(f"{size} coefficients need more than {len(rows.y)} rows; use method='debiased'")
    if isinstance(layout, CurveLayout):
        slopes = np.concatenate([fit.gamma, fit.theta], axis=-1)
        names += [f"{name}[{j}]" for name, basis in layout.bases.items() for j in range(basis.levels.size)]
    else:
        slopes = layout.coef(fit)
    refuse_collinear(columns := dense(matrix), names, losses[0].has_intercept)
    intercepts, fits = np.reshape(fit.intercept, (len(losses), -1)), []
    for loss, intercept, slope in zip(losses, intercepts, np.atleast_2d(slopes), strict=True):
        regression, params = Regression(columns, rows, loss), np.append(intercept[: loss.n_intercepts], slope)
        _check_optimum(regression, params, _SLACK * len(losses) * max(study.fitted.solution.gap, 1e-6))
        fits.append((regression, params))
    _warn_of_lone_rows(fits[0][0], names)
    return fits


def _check_optimum(regression: Regression, params: Floats, tol: float) -> None:
    loss, weights, best = regression.loss, regression.rows.weights, regression.solve(params).residuals
    if not best.any():
        raise ValueError("the fit passes through every row, which leaves no noise to measure")
    least, own = (check_losses(r.T, loss.levels) @ loss.shares for r in (best, regression.residuals(params)))
    if weights @ (own - least) > tol * weights @ least:
        raise ValueError(
            "a constraint holds the fit away from the plain quantile regression, and standard errors do "
            "not hold on such a boundary: fit without it"
        )
    if (share := np.mean(best == 0, axis=1).max()) > _MOST_TIED + _COPIES * len(params) / len(weights):
        warn(
            f"{share:.0%} of the rows lie exactly on the fit. Standard errors need a continuous y, and "
            "with so many ties they may be far too small: add a little noise to y, and fit again"
        )


def _warn_of_lone_rows(regression: Regression, names: list[Hashable]) -> None:
    """Warn of a dummy for one row or cluster, whose noise no method can see."""
    rows = regression.rows
    units = np.arange(len(rows.y)) if rows.clusters is None else rows.clusters
    for name, column in zip(names, regression.columns.T, strict=True):
        members = np.flatnonzero(column)
        if np.ptp(units[members]) == 0 and (rows.clusters is not None or rows.counts[members[0]] == 1):
            what = "row" if rows.clusters is None else "cluster"
            warn(f"column {name!r} rests on one {what}, so its standard error is too small")
            return
