"""From a study to estimates with their covariance: without a penalty, and after one."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from qsocp.data.labels import warn
from qsocp.estimators.design import CurveLayout
from qsocp.inference.collinearity import refuse_collinear
from qsocp.inference.components import Components
from qsocp.inference.curves import CurveResult, debiased_curve
from qsocp.inference.debiased import Candidates, DoubleSelection
from qsocp.inference.hypotheses import wald
from qsocp.inference.regression import Estimate, Regression, covariance
from qsocp.inference.study import Study
from qsocp.inference.unpenalized import Fit, bootstrap, sandwich
from qsocp.model.checks import Floats, Ints
from qsocp.model.linear import dense
from qsocp.selection.parallel import progress_bar
from qsocp.selection.scores import check_losses

_MOST_COMPONENTS, _ROWS_FOR_A_COMPONENT = 40, 5
_FEWEST_ROWS = 20
_MOST_TIED, _COPIES = 0.05, 5  # a share of the rows, beyond that many for each coefficient


class Findings(NamedTuple):
    """For each set of slopes in turn, its intercepts and then the columns at `places`."""

    params: Floats
    covariance: Floats
    places: Ints
    freedom: int
    curves: dict[Hashable, CurveResult]
    intercept: str = "intercept"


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
    """Each set of slopes, once it is known to be the unique kind of optimum that the theory is about."""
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
        best = regression.solve(params).residuals
        if not best.any():
            raise ValueError("the fit passes through every row, which leaves no noise to measure")
        least, own = (
            check_losses(r.T, loss.levels) @ loss.shares for r in (best, regression.residuals(params))
        )
        if (
            rows.weights @ (own - least)
            > 10 * len(losses) * max(study.fitted.solution.gap, 1e-6) * rows.weights @ least
        ):
            raise ValueError(
                "a constraint holds the fit away from the plain quantile regression, and standard errors do "
                "not hold on such a boundary: fit without it"
            )
        if (share := np.mean(best == 0, axis=1).max()) > _MOST_TIED + _COPIES * size / len(rows.y):
            warn(
                f"{share:.0%} of the rows lie exactly on the fit. Standard errors need a continuous y, and "
                "with so many ties they may be far too small: add a little noise to y, and fit again"
            )
        fits.append((regression, params))
    _warn_of_lone_rows(fits[0][0], names)
    return fits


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


def after_a_penalty(study: Study, columns: Any, count: int | None, progress: bool | None) -> Findings:
    rows, layout = study.rows, study.fitted.layout
    if len(rows.y) < _FEWEST_ROWS:
        raise ValueError(f"method='debiased' needs at least {_FEWEST_ROWS} rows, got {len(rows.y)}")
    places, wanted = _chosen(study, columns)
    components, spans = {}, {}
    if isinstance(layout, CurveLayout):
        most = min(max(_MOST_COMPONENTS, count or 0), len(rows.y) // _ROWS_FOR_A_COMPONENT)
        if (count or 0) > most:
            raise ValueError(f"components={count} is too many for {len(rows.y)} rows; the most is {most}")
        names = list(study.names)
        for name, values in study.curves.items():
            basis = layout.bases[name]
            own = components[name] = Components.of(
                values, basis.grid if basis.has_grid else None, rows.weights, most
            )
            spans[name] = len(names) + np.arange(len(own.functions))
            names += [f"component {j + 1} of curve {name}" for j in range(len(own.functions))]
        matrix = np.hstack([study.design.covariates, *(own.scores for own in components.values())])
        candidates = Candidates(matrix, np.arange(len(names)) < len(study.names), names, list(spans.values()))
    else:
        candidates = Candidates(study.matrix, ~layout.is_penalized, study.names)
    selections = [DoubleSelection(candidates, rows, loss) for loss in study.losses]
    estimates, curves = [[own.intercepts()] for own in selections], {}
    with progress_bar("debiasing", len(places) + len(wanted), progress, "column") as bar:
        for place in places:
            for found, selection in zip(estimates, selections, strict=True):
                found.append(selection.coefficients(np.array([place])))
            bar.update()
        for name in wanted:
            curves[name] = debiased_curve(selections, rows, spans[name], components[name].functions, count)
            bar.update()
    joined = [Estimate.joined(own) for own in estimates]
    freedom = rows.freedom(max(len(own.predictors) for own in selections) + 2)
    intercept = "intercept at the mean curves" if study.curves else "intercept"
    params = np.concatenate([own.params for own in joined])
    return Findings(params, covariance(joined, rows), places, freedom, curves, intercept)


def _chosen(study: Study, columns: Any) -> tuple[Ints, list[Hashable]]:
    """The places of the columns to report, and the names of the curves."""
    if columns is None:
        return np.arange(len(study.names)), list(study.curves)
    names, terms = [columns] if np.isscalar(columns) else list(columns), study.terms
    places = []
    for name in (name for name in names if name not in study.curves):
        if name in terms:
            places += terms[name]
        elif isinstance(name, int | np.integer) and not study.curves and 0 <= name < len(study.names):
            places.append(int(name))
        else:
            known = [*study.names, *study.curves]
            raise ValueError(f"columns names {name!r}, which is not among {known!r:.200}")
    return np.array(list(dict.fromkeys(places)), int), [name for name in study.curves if name in names]
