"""A fit with a penalty: its columns and curves as candidates for selection, and each one debiased."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from qsocp.estimators.design import CurveLayout
from qsocp.inference.candidates import Candidates
from qsocp.inference.collinearity import CollinearError, refuse_collinear
from qsocp.inference.components import Components
from qsocp.inference.curves import debiased_curve, n_fitted
from qsocp.inference.debiased import Debiased, DoubleSelection, together
from qsocp.inference.doubts import listed
from qsocp.inference.findings import Findings
from qsocp.inference.levels import Levels
from qsocp.inference.plain_errors import Plan
from qsocp.inference.prediction import FullModel
from qsocp.inference.study import Study
from qsocp.model.checks import Bools, Ints
from qsocp.selection.parallel import progress_bar

_MOST_COMPONENTS, _ROWS_FOR_A_COMPONENT = 40, 5
_FEWEST_ROWS = 20
_MOST_UNASKED = 2000  # columns; their covariance is a dense matrix

_INTERCEPT = "the intercept is not debiased, so it has no standard error"
_EFFECTS = (
    "these levels are effects of single clusters, or repeat other columns, so they have no estimates: {}"
)
_UNCLUSTERED = (
    "no estimate for {}: it is constant within each level of {}, so it rests on those levels and not on the "
    "rows. Pass them as clusters="
)


def after_a_penalty(study: Study, columns: Any, count: int | None, plan: Plan) -> Findings:
    rows, losses = study.rows, study.losses
    if len(rows.y) < _FEWEST_ROWS:
        raise ValueError(f"method='debiased' needs at least {_FEWEST_ROWS} rows, got {len(rows.y)}")
    places, wanted = _chosen(study, columns)
    components = _components(study, count)
    if isinstance(layout := study.fitted.layout, CurveLayout):
        scores = {name: found.scores(study.curves[name]) for name, found in components.items()}
        candidates = Candidates.of_curves(study.design.covariates, study.names, scores)
    else:
        candidates = Candidates(study.matrix, ~layout.is_penalized, layout.is_penalized, study.names)
    free = np.flatnonzero(candidates.is_free)
    refuse_collinear(
        candidates.take(free), [candidates.names[place] for place in free.tolist()], losses[0].has_intercept
    )
    debiasing = _Debiasing(study, candidates, is_strict=columns is not None)
    selections = debiasing.within
    runs = dict(zip(components, candidates.runs, strict=True))
    sizes = {name: n_fitted(selections, run, count) for name, run in runs.items()}
    batches = debiasing.batches(places)
    parts = [[selection.intercepts() for selection in selections]]
    curves = {}
    with progress_bar("debiasing", len(places) + len(wanted), plan.progress, "column") as bar:
        for batch in batches:
            parts.append(debiasing.of(batch, places))
            bar.update(len(parts[-1][0].is_coarse))
        for name in wanted:
            curves[name] = debiased_curve(selections, rows, runs[name], components[name], count)
            bar.update()
    n_intercepts = losses[0].n_intercepts
    done = [place for batch in batches for place in batch[np.isin(batch, places)].tolist()]
    order = n_intercepts + np.argsort(done)[np.argsort(np.argsort(places))]
    estimates = together([Debiased.joined(column) for column in zip(*parts, strict=True)], rows)
    estimates = estimates.take(np.append(np.arange(n_intercepts), order))
    in_model = np.concatenate([np.arange(len(study.names)), *(runs[name][: sizes[name]] for name in runs)])
    model = FullModel(
        candidates.matrix[:, in_model] if FullModel.fits_in(len(rows.y), len(in_model)) else None,
        rows,
        losses,
        replace(plan, method="auto", rng=np.random.default_rng(plan.rng.integers(2**63))),
        {name: (components[name], sizes[name]) for name in runs} or None,
    )
    counts = estimates.reference.of_coefficients.reshape(len(losses), -1)
    lacks_errors = (counts[:, :n_intercepts] == 0).any(axis=0)
    if lacks_errors.any():
        for selection, params in zip(selections, estimates.params.reshape(len(losses), -1), strict=True):
            params[:n_intercepts] += selection.intercept_shift(places, params[n_intercepts:])
    return Findings(
        method="debiased",
        description="debiased" + ", since the fit has a penalty" * (plan.method == "auto"),
        estimates=estimates,
        places=places,
        curves=curves,
        model=model,
        is_explained=np.append(lacks_errors, np.isin(places, debiasing.withheld)),
        notes=[_INTERCEPT] * bool(lacks_errors.any()) + debiasing.notes,
        doubts=debiasing.doubts(),
        intercept="intercept at the mean curves" if study.curves else "intercept",
    )


class _Debiasing:
    """Sends each column to a selection that suits it.

    The penalized levels of a large category, such as a panel's subjects, are all weak, so selection must not
    choose among them. A column that varies within the levels is fitted with them all. One that does not is
    fitted with none: their effects are then noise that the rows of a cluster share.
    """

    def __init__(self, study: Study, candidates: Candidates, *, is_strict: bool):
        self._study = study
        self._candidates = candidates
        self._is_strict = is_strict
        self._levels = Levels.find(candidates.matrix)
        self._is_level = np.isin(np.arange(len(candidates.names)), self._levels.places)
        self._is_shrunk = bool(candidates.is_open[self._is_level].any())
        self._is_between = candidates.between(self._levels, study.losses[0].has_intercept)
        clusters = study.rows.clusters
        self._is_nested = clusters is not None and self._levels.lie_within(clusters)
        self._collinear: dict[Hashable, str] = {}
        self._unclustered: list[Hashable] = []
        self.withheld: list[int] = []
        self.notes: list[str] = []

    @cached_property
    def within(self) -> list[DoubleSelection]:
        candidates = self._candidates
        is_free = (candidates.is_free | self._is_level) & ~self._is_between
        return self._selections(is_free, candidates.is_open & ~self._is_level & ~self._is_between)

    @cached_property
    def _between(self) -> list[DoubleSelection]:
        candidates = self._candidates
        return self._selections(candidates.is_free & ~self._is_level, candidates.is_open & ~self._is_level)

    def batches(self, places: Ints) -> list[Ints]:
        """The columns that are fitted together: the levels, and each other one by itself."""
        batches = [np.array([place]) for place in places[~self._is_level[places]]]
        return batches + [self._levels.places] * bool(self._is_level[places].any())

    def of(self, batch: Ints, shown: Ints) -> list[Debiased]:
        """Those of the batch that are shown, for each set of slopes."""
        first, is_shown = batch[0], np.isin(batch, shown)
        names = self._candidates.names
        is_between = self._is_between[first] and self._is_shrunk
        if self._is_level[first] and (self._is_nested or self._is_between.any()):
            self.notes.append(_EFFECTS.format(listed([names[place] for place in batch[is_shown]])))
        elif is_between and not self._is_nested:
            self._unclustered.append(names[first])
        else:
            try:
                selections = self._between if is_between else self.within
                return [
                    selection.coefficients(batch).take(np.flatnonzero(is_shown)) for selection in selections
                ]
            except CollinearError as error:
                if self._is_strict:
                    raise
                self._collinear |= dict.fromkeys((names[place] for place in batch), str(error))
        self.withheld += batch.tolist()
        params = np.full(is_shown.sum(), np.nan)
        return [Debiased.withheld(params, loss, self._study.rows) for loss in self._study.losses]

    def doubts(self) -> list[str]:
        doubts = []
        if self._unclustered:
            levels = listed(self._candidates.names, self._is_level)
            doubts.append(_UNCLUSTERED.format(listed(self._unclustered), levels))
        if self._collinear:
            first = next(iter(self._collinear.values()))
            doubts.append(f"no estimate for {listed(list(self._collinear))}: {first}")
        return doubts

    def _selections(self, is_free: Bools, is_open: Bools) -> list[DoubleSelection]:
        candidates = replace(self._candidates, is_free=is_free, is_open=is_open)
        if (count := np.count_nonzero(is_free)) >= len(self._study.rows.y) - 1:
            raise ValueError(f"{count} columns are free or are levels of one category: too many for the rows")
        return [DoubleSelection(candidates, self._study.rows, loss) for loss in self._study.losses]


def _components(study: Study, count: int | None) -> dict[Hashable, Components]:
    layout, rows = study.fitted.layout, study.rows
    if not isinstance(layout, CurveLayout):
        return {}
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
