"""`infer` for an additive fit: errors of its linear terms, a test of each term, and bands."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from qsocp.additive.covariance import covariance
from qsocp.additive.design import Design
from qsocp.additive.doubts import of_soaking, of_tails, of_ties, soaking_terms
from qsocp.additive.estimator import AdditiveQuantileRegressor
from qsocp.additive.fitted import AdditiveFit
from qsocp.additive.result import AdditiveInference, Uncertainty, linear_frame
from qsocp.additive.sample import Cases, as_evidence
from qsocp.additive.significance import (
    Tests,
    index_of,
    places_of,
    test_of_effect,
    test_of_variances,
    tests_of_terms,
)
from qsocp.additive.subjects import Subjects
from qsocp.data.labels import warn
from qsocp.data.sample import read_labels
from qsocp.estimators.penalized import PenalizedQuantileRegressor
from qsocp.inference import doubts
from qsocp.inference.methods import infer
from qsocp.inference.result import Inference
from qsocp.inference.support import LEAST_FREEDOM, Reference, Support, tail_factors
from qsocp.model.checks import Floats, Ints, as_groups
from qsocp.model.linear import dense, scale_rows
from qsocp.prior.pilot import N_STAGES, Departure, Pilot
from qsocp.prior.tall import block_diagonal, gram_of
from qsocp.selection.parallel import progress_bar
from qsocp.selection.scores import CONVERGED, row_counts
from qsocp.solvers.threads import one_blas_thread


def infer_additive(
    fit: AdditiveQuantileRegressor,
    X: Any,
    y: Any,
    sample_weight: Any,
    weight_kind: str | None,
    clusters: Any,
    options: dict[str, Any],
    steps: Sequence[Pipeline],
) -> AdditiveInference:
    """The arguments are those of `infer`, and the transformers of any Pipeline around the fit."""
    fitted, cases = fit._fitted, fit._cases(X, y, sample_weight)
    if fitted.solution.status not in CONVERGED:
        raise ValueError(f"the fit ended as {fitted.solution.status!r}, so it is not the estimate it seeks")
    if cases.digest(fitted.predictors(fitted.terms)) != fitted.digest:
        raise ValueError(
            "these are not the data of the fit: pass the table, y and sample_weight that it was "
            "fitted to, in the same order"
        )
    if isinstance(clusters, str):
        clusters = cases.column(clusters)
    elif clusters is not None and clusters is not False:
        clusters = read_labels(clusters, len(cases.is_kept), "clusters")[cases.is_kept]
    tests: Tests = {}
    uncertainty = None
    if fitted.is_plain:
        result = _plain(
            fit, cases, None if sample_weight is None else cases.weights, weight_kind, clusters, options
        )
    else:
        for name in ("method", "columns", "components", "n_bootstrap"):
            if options[name] not in (None, "auto"):
                raise ValueError(f"{name} has no effect on a formula with penalized terms")
        with one_blas_thread(), progress_bar("infer", N_STAGES + 1, options["progress"], "stage") as bar:
            result, tests, uncertainty = _penalized(fitted, cases, weight_kind, clusters, bar.update)
            bar.update()
    terms, table = tests_of_terms(fitted, result, tests)
    parts: dict[str, Any] = vars(result) | {"_terms": terms | dict(result._terms)}
    return AdditiveInference(
        **parts, _estimator=copy(fit), _term_tests=table, _uncertainty=uncertainty, _cases=cases, _steps=steps
    )


def _plain(
    fit: AdditiveQuantileRegressor,
    cases: Cases,
    weights: Floats | None,
    weight_kind: str | None,
    clusters: Any,
    options: dict[str, Any],
) -> Inference:
    """The errors of the same regression, as the estimator for tables fits it."""
    fitted, frame = fit._fitted, linear_frame(fit._fitted, cases.rows)
    levels = np.ravel(fitted.quantiles)
    twin = PenalizedQuantileRegressor(
        levels.tolist() if levels.size > 1 else levels[0],
        lambda1=0,
        joint=levels.size > 1,
        non_crossing=fitted.is_ordered and levels.size > 1,
        fit_intercept=fitted.linear.has_intercept and len(fitted.linear_places) > 1,
    ).fit(frame, cases.y, weights)
    result = infer(
        twin, frame, cases.y, sample_weight=weights, weight_kind=weight_kind, clusters=clusters, **options
    )
    if result.method == "debiased":
        return result
    # Where several fits are optimal, the two may have found different ones.
    values = fitted.coefficients[fitted.linear.label][fitted.linear_places].T.ravel()
    return replace(result, params=pd.Series(values, result.params.index))


def _penalized(
    fitted: AdditiveFit, cases: Cases, weight_kind: str | None, clusters: Any, tick: Callable[[], object]
) -> tuple[Inference, Tests, Uncertainty]:
    """The pilot is learned again, which costs less than to store it."""
    repeats = np.ones(len(cases.y)) if weight_kind == "sampling" else row_counts(cases.weights)
    if weight_kind == "frequency" and repeats is not cases.weights:
        raise ValueError("weight_kind='frequency' needs whole numbers as sample_weight")
    design = Design(
        fitted.terms, cases.rows, cases.y, as_evidence(cases.weights, are_counts=repeats is cases.weights)
    )
    pilot, levels = design.learn(tick), np.ravel(fitted.quantiles)
    departures = [pilot.departure(level) for level in levels]
    numbers = _clusters(design, clusters)
    whole = covariance(pilot, departures, repeats, numbers)
    size, n_rows = len(whole) // levels.size, round(repeats.sum())
    whole = whole.reshape(levels.size, size, levels.size, size)
    spent = sum(values[0] for values in fitted.freedom.values())
    df_resid = max(round(n_rows - spent), 1) if numbers is None else int(numbers.max())
    tails = tail_factors(levels)
    freedom = np.minimum(np.maximum(n_rows * tails - 1, LEAST_FREEDOM), df_resid)
    uncertainty = _uncertainty(design, pilot, departures, np.einsum("kikj->kij", whole), freedom)

    places, span = fitted.linear_places, design.spans[0]
    linear = dense(design.blocks[0].coordinates.directions)[places]
    spread = np.einsum("ai,kilj,bj->kalb", linear, whole[:, span, :, span], linear, optimize=True)
    index = index_of(fitted, [fitted.names[place] for place in places])
    support = _support(pilot, linear, span, repeats)
    reference = Reference(
        [replace(support, tails=tail * support.tails) for tail in tails], repeats, numbers, df_resid
    )
    soaking = soaking_terms(fitted, design, pilot, numbers)
    found = (
        of_tails(levels, n_rows) + of_ties(levels, cases.y, cases.weights) + list(map(of_soaking, soaking))
    )
    found += doubts.of_counts(index.tolist(), reference.of_coefficients, reference)
    for doubt in found:
        warn(doubt)
    facts = {
        "rows": str(n_rows) + ("" if numbers is None else f", in {numbers.max() + 1} clusters"),
        "quantile": ", ".join(f"{level:g}" for level in levels),
        "method": "sandwich, with the bias of smoothing",
    }
    result = Inference(
        params=pd.Series(fitted.coefficients[fitted.linear.label][places].T.ravel(), index),
        method="sandwich",
        quantiles=levels,
        nobs=n_rows,
        df_resid=df_resid,
        _covariance=spread.reshape(len(index), len(index)),
        _terms=places_of(fitted, fitted.names) | ({label: [place] for place, label in enumerate(index)}),
        _n_intercepts=int(fitted.linear.has_intercept),
        _facts=facts,
        _curves={},
        _reference=reference,
        _notes=found,
    )
    tests = {}
    for block, span in list(zip(design.blocks, design.spans, strict=True))[1:]:
        label = block.term.label
        if isinstance(block.term, Subjects):
            tests[label] = [(fitted.freedom[label][0], test_of_variances(pilot, span))] * levels.size
        elif label in soaking:
            tests[label] = [(fitted.freedom[label][0], np.nan)] * levels.size
        else:
            gram = gram_of(block.columns, pilot.location.model.weights)
            tests[label] = [
                test_of_effect(fitted, uncertainty, label, gram, place) for place in range(levels.size)
            ]
    return result, tests, uncertainty


def _clusters(design: Design, given: Any) -> Ints | None:
    """By default the subjects of the `re` term that has most."""
    subjects = None if design.panel is None else design.panel.codes(design.rows.table)
    if given is None or given is False:
        return subjects if given is None else None
    numbers = as_groups(given, len(design.y), "clusters")[0]
    if not numbers.any():
        raise ValueError("clusters must hold at least two different labels")
    if (
        design.panel
        and subjects is not None
        and np.unique([subjects, numbers], axis=1).shape[1] > subjects.max() + 1
    ):
        raise ValueError(f"clusters must keep each subject of {design.panel.label} together")
    return numbers


def _uncertainty(
    design: Design, pilot: Pilot, departures: Sequence[Departure], covariances: Floats, freedom: Floats
) -> Uncertainty:
    location, scale = pilot.location, pilot.log_scale
    row_variances, within = [], []
    for departure in departures:
        parts = [(location, 1 / pilot.share_inside), (scale, departure.multiple), (departure.posterior, 1.0)]
        blocks = np.sum([factor**2 * fit.noise * fit.within for fit, factor in parts], axis=0)
        within.append(block_diagonal(blocks))
        row_variances.append(departure.deviation**2)
    labels = [block.term.label for block in design.blocks]
    return Uncertainty(
        directions={block.term.label: block.coordinates.directions for block in design.blocks},
        spans=dict(zip(labels, design.spans, strict=True)),
        covariances=covariances,
        panel=design.panel.label if design.panel else None,
        eliminated=location.eliminated,
        within=within,
        row_variances=np.array(row_variances),
        freedom=freedom,
    )


def _support(pilot: Pilot, linear: Floats, span: slice, repeats: Floats) -> Support:
    """Each row's weight in the location's linear coefficients, by which rows or clusters are counted."""
    location, columns = pilot.location, pilot.structure.columns
    main = location.covariance[:, span] @ linear.T
    pulls = columns.main @ main - columns.effects @ (location.eliminated @ main)
    count = len(linear)
    return Support(
        scale_rows(pulls, location.model.weights / repeats),
        np.eye(count),
        np.empty((0, count)),
        np.ones(count),
    )
