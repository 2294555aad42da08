"""A fit with a penalty: its columns and curves as candidates for selection, and each one debiased."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from qsocp.estimators.design import CurveLayout
from qsocp.inference.candidates import Candidates
from qsocp.inference.components import Components
from qsocp.inference.curves import debiased_curve
from qsocp.inference.debiased import DoubleSelection
from qsocp.inference.regression import Estimate, covariance
from qsocp.inference.study import Findings, Study
from qsocp.model.checks import Ints
from qsocp.selection.parallel import progress_bar

_MOST_COMPONENTS, _ROWS_FOR_A_COMPONENT = 40, 5
_FEWEST_ROWS = 20
_MOST_UNASKED = 2000  # columns; their covariance is a dense matrix


def after_a_penalty(study: Study, columns: Any, count: int | None, progress: bool | None) -> Findings:
    rows = study.rows
    if len(rows.y) < _FEWEST_ROWS:
        raise ValueError(f"method='debiased' needs at least {_FEWEST_ROWS} rows, got {len(rows.y)}")
    places, wanted = _chosen(study, columns)
    if isinstance(layout := study.fitted.layout, CurveLayout):
        components = _components(study, count)
        candidates = Candidates.of_curves(study.design.covariates, study.names, components)
    else:
        components, candidates = {}, Candidates(study.matrix, ~layout.is_penalized, study.names)
    spans = dict(zip(components, candidates.runs, strict=True))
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


def _components(study: Study, count: int | None) -> dict[Hashable, Components]:
    layout, rows = study.fitted.layout, study.rows
    assert isinstance(layout, CurveLayout)
    most = min(max(_MOST_COMPONENTS, count or 0), len(rows.y) // _ROWS_FOR_A_COMPONENT)
    if (count or 0) > most:
        raise ValueError(f"components={count} is too many for {len(rows.y)} rows; the most is {most}")
    grids = {name: basis.grid if basis.has_grid else None for name, basis in layout.bases.items()}
    return {
        name: Components.of(values, grids[name], rows.weights, most) for name, values in study.curves.items()
    }


def _chosen(study: Study, columns: Any) -> tuple[Ints, list[Hashable]]:
    """The places of the columns to report, and the names of the curves."""
    if columns is None:
        if len(study.names) > _MOST_UNASKED:
            raise ValueError(
                f"each of {len(study.names)} columns needs fits of its own: choose some, with columns="
            )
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
