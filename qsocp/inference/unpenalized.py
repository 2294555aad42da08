"""A fit without a penalty: the checks that the theory holds for it, and its errors."""

import numpy as np

from qsocp.estimators.design import CurveLayout
from qsocp.inference.collinearity import refuse_collinear
from qsocp.inference.curves import CurveResult
from qsocp.inference.findings import Findings
from qsocp.inference.hypotheses import wald
from qsocp.inference.plain_errors import Fit, Plan, plain_errors
from qsocp.inference.prediction import PlainModel
from qsocp.inference.regression import Regression
from qsocp.inference.study import Study
from qsocp.linalg.memory import require_memory
from qsocp.model.checks import Floats
from qsocp.model.linear import dense
from qsocp.selection.scores import check_losses

_SLACK = 10  # times the fit's own gap
_COPIES = 4  # of the dense design, at the peak
_EFFECTS = (
    "each cluster has a level of its own, so no residual shows the noise in those levels: coefficients that "
    "depend on them have no standard errors"
)


def without_a_penalty(study: Study, plan: Plan) -> Findings:
    fits, layout, rows = _plain_fits(study), study.fitted.layout, study.rows
    estimates, method, description = plain_errors(fits, plan)
    count = study.losses[0].n_intercepts + len(study.names)
    curves = {}
    if isinstance(layout, CurveLayout):
        for name, places in layout.split(np.arange(count, len(fits[0].params))).items():
            part = estimates.take(places)
            size = len(part.params)
            test = wald(np.eye(size), np.zeros(size), part.params, part.covariance, part.reference)
            functions = layout.bases[name].slopes(np.eye(len(places)))[:, 0]
            curves[name] = CurveResult.of(part, test.pvalue, functions)
    n_absorbed = len(estimates.reference.supports[0].hidden)
    is_panel = rows.clusters is not None and n_absorbed > rows.clusters.max()
    shown = estimates.take(np.arange(count))
    return Findings(
        method=method,
        description=description,
        estimates=shown,
        places=np.arange(len(study.names)),
        curves=curves,
        model=PlainModel(estimates),
        is_explained=is_panel & (shown.reference.of_coefficients[:count] == 0),
        notes=[_EFFECTS] * bool(is_panel),
        doubts=[],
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
    require_memory(8 * _COPIES * len(study.fitted.quantiles) * len(rows.y) * size)
    refuse_collinear(columns := dense(matrix), names, losses[0].has_intercept)
    intercepts = np.reshape(fit.intercept, (len(losses), -1))
    fits: list[Fit] = []
    for loss, intercept, slope in zip(losses, intercepts, np.atleast_2d(slopes), strict=True):
        regression = fits[0].regression.at(loss.levels[0]) if fits else Regression(columns, rows, loss)
        params = np.append(intercept[: loss.n_intercepts], slope)
        tol = _SLACK * len(losses) * max(study.fitted.solution.gap, 1e-6)
        fits.append(Fit(regression, params, _optimal_residuals(regression, params, tol)))
    return fits


def _optimal_residuals(regression: Regression, params: Floats, tol: float) -> Floats:
    """Exactly zero on the fit. Coefficients whose loss is further than `tol` from the least are refused."""
    loss, weights, best = regression.loss, regression.rows.weights, regression.solve(params).residuals
    if not best.any():
        raise ValueError("the fit passes through every row, which leaves no noise to measure")
    least, found = (
        check_losses(r.T, loss.levels) @ loss.shares for r in (best, regression.residuals(params))
    )
    if weights @ (found - least) > tol * weights @ least:
        raise ValueError(
            "a constraint holds the fit away from the plain quantile regression, and standard errors do "
            "not hold on such a boundary: fit without it"
        )
    return best
