"""The priors of the learned penalty, for the training rows and for each fold: learned, and kept small."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from joblib import effective_n_jobs

from qsocp.errors import SolverError
from qsocp.estimators.config import Config
from qsocp.estimators.design import CurveLayout
from qsocp.estimators.matrices import Design, Rows, compact, rows_key
from qsocp.estimators.model import Model
from qsocp.functional.bases import roughness_levels
from qsocp.linalg.memory import require_memory
from qsocp.model.checks import Floats, Ints, as_positive
from qsocp.prior.clusters import DistinctRows
from qsocp.prior.grams import equivalent_columns
from qsocp.prior.learning import Predictors, Prior, learn_centre, learn_departure
from qsocp.prior.smoothness import Bands
from qsocp.prior.steps import listening
from qsocp.selection.parallel import progress_bar, run_tasks
from qsocp.solvers.threads import one_blas_thread

_SQUARES = 10  # square matrices that learning holds at once, beside one for each frequency


@dataclass(frozen=True)
class Ridge:
    """What a fit needs of one prior.

    Attributes:
        variances: Of the coefficients, in units of the noise's.
        scale: Of the noise: its standard deviation at the centre, and its sparsity at a quantile.
        working: The working model, for held-out residuals and degrees of freedom.
    """

    variances: Floats
    scale: float
    working: Prior

    @classmethod
    def of(cls, prior: Prior, scale: float) -> "Ridge":
        return cls(prior.variances, scale, prior.condensed())


@dataclass(frozen=True)
class Priors:
    """What one set of rows says of the slopes.

    Attributes:
        departures: Keyed by the place of a quantile. Their variances cover the scalars too.
        design: If it is set, it stands in for the model's, and the variances are those of its columns.
    """

    rows: DistinctRows
    centre: Ridge
    departures: Mapping[int, Ridge]
    design: Design | None = None

    def optimism(self, ridge: Ridge, multiple: float) -> Floats:
        """How much larger each row's residual would be if it were held out."""
        return ridge.working.optimism(multiple, self.rows.clusters)[self.rows.places]


def learn_priors(
    model: Model, sets: Sequence[Rows], clusters: Ints | None, config: Config
) -> dict[Hashable, Priors]:
    """The priors of each set of rows, under its key. All but the first are folds."""
    _check_memory(model, len(sets), config)
    tasks = [(model, rows, clusters, number > 0) for number, rows in enumerate(sets)]
    priors: list[Priors] = []
    with progress_bar("learning the penalty", None, config.progress, unit=" steps") as bar:

        def count_set(learned: Priors) -> None:
            priors.append(learned)
            bar.set_postfix_str(f"{len(priors)} of {len(sets)} sets of rows", refresh=False)
            bar.update()

        with listening(bar.update):  # other processes are heard from only as each set ends
            run_tasks(_learn, tasks, n_jobs=config.n_jobs, progress=False, on_result=count_set)
    return dict(zip(map(rows_key, sets), priors, strict=True))


def all_columns(design: Design) -> Floats:
    """The curves' columns, and then the scalars."""
    return np.hstack([design.penalized, design.covariates]) if design.covariates.size else design.penalized


def _check_memory(model: Model, n_sets: int, config: Config) -> None:
    """Refuse at once what would run out of memory after minutes."""
    n_rows, n_columns = model.design.penalized.shape
    n_scalars = model.design.covariates.shape[1]
    side = min(n_rows, n_columns)  # of the square matrices
    n_frequencies = len(np.unique(_bands(model).frequencies))
    at_work = 3 * n_rows * (n_columns + n_scalars) + (n_frequencies + _SQUARES) * side**2
    kept = 2 * n_rows * (side + n_scalars) + side**2
    n_workers = min(effective_n_jobs(config.n_jobs), n_sets)
    limit = config.solve_options.get("memory_limit")
    limit = None if limit is None else as_positive(limit, "memory_limit")
    try:
        require_memory(8 * (n_workers * at_work + n_sets * kept), limit)
    except MemoryError as refusal:
        raise SolverError(
            f"learning the penalty of {n_rows} rows, {n_columns} points and {n_scalars} scalars {refusal}. "
            "Use fewer points, a smaller basis or another penalty; or pass a larger memory_limit in "
            "solve_options (in bytes, or float('inf')) to try anyway"
        ) from None


def _bands(model: Model) -> Bands:
    layout = model.structure.layout
    assert isinstance(layout, CurveLayout)
    return Bands(layout.groups, np.concatenate([roughness_levels(basis) for basis in layout.bases.values()]))


def _learn(model: Model, rows: Rows, clusters: Ints | None, is_fold: bool) -> Priors:
    model = model.on(rows)
    with one_blas_thread():
        priors = _priors_of(model, compact(rows), clusters)
        # Quantiles that are kept in order at points of the user's would need those in the stand-in too.
        if is_fold and not isinstance(model.non_crossing, Design):
            return _on_few_columns(priors, model.design, np.arange(len(model.y))[rows])
    return priors


def _priors_of(model: Model, rows: Rows, clusters: Ints | None) -> Priors:
    design = model.design[rows].with_dense_covariates()
    y = model.y[rows]
    clusters = None if clusters is None else clusters[rows]
    distinct = DistinctRows.of(all_columns(design), y, model.row_weights[rows], clusters)
    design = design[distinct.firsts]
    y = y[distinct.firsts]

    ones = np.ones((len(design), 1))
    free = np.hstack([ones, design.covariates])
    data = Predictors(design.penalized, _bands(model), free, distinct.weights, distinct.clusters)
    centre = learn_centre(data, y)
    ridge = Ridge.of(centre.prior, centre.scale)
    if model.config.is_composite:
        return Priors(distinct, ridge, {})

    if n_scalars := design.covariates.shape[1]:
        # A scalar's departure is shrunk like a curve's: the centre already has it free.
        centre = replace(centre, prior=ridge.working)  # lets go of a copy of the curves
        data = replace(data, X=all_columns(design), bands=data.bands.plus(n_scalars), free=ones)
    departures = {}
    for place, quantile in enumerate(model.response.quantiles):
        if departure := learn_departure(data, centre, quantile):
            departures[place] = Ridge.of(departure.prior, departure.sparsity)
    return Priors(distinct, ridge, departures)


def _on_few_columns(priors: Priors, design: Design, rows: Ints) -> Priors:
    """The same fit on a design as wide as its rows are many, since only a fold's predictions are read.

    Every fold's problem is alive during the search, and each would otherwise hold a copy of the curves.
    """
    ridges = [priors.centre, *priors.departures.values()]
    n_columns = design.penalized.shape[1]
    if 2 * len(ridges) * len(rows) > n_columns:
        return priors

    # Each ridge gets a block of columns, and has a variance of zero in the others' blocks.
    blocks = []
    moved = []
    for number, ridge in enumerate(ridges):
        block, block_variances = equivalent_columns(design.penalized, ridge.variances[:n_columns], rows)
        variances = np.zeros((len(ridges), len(rows)))
        variances[number] = block_variances
        blocks.append(block)
        moved.append(replace(ridge, variances=np.append(variances, ridge.variances[n_columns:])))
    departures = dict(zip(priors.departures, moved[1:], strict=True))
    return Priors(priors.rows, moved[0], departures, Design(np.hstack(blocks), design.covariates))
