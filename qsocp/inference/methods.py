"""`infer`: choose a method that holds for the fit, and run it."""

from collections.abc import Hashable
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from qsocp.additive.estimator import AdditiveQuantileRegressor
from qsocp.data.labels import warn
from qsocp.estimators.base import QuantileEstimator
from qsocp.estimators.wrapped import last_step
from qsocp.inference import doubts
from qsocp.inference.densities import CLASSICAL
from qsocp.inference.findings import Findings
from qsocp.inference.penalized import after_a_penalty
from qsocp.inference.plain_errors import Plan, as_generator
from qsocp.inference.prediction import Predictor
from qsocp.inference.result import Inference
from qsocp.inference.short_panels import doubts_of_short_panels
from qsocp.inference.study import Study
from qsocp.inference.unpenalized import without_a_penalty
from qsocp.model.checks import as_count
from qsocp.selection.scores import check_choice
from qsocp.solvers.threads import one_blas_thread

METHODS = (*CLASSICAL, "bootstrap", "debiased")


def infer(
    fit: Any,
    X: Any,
    y: Any = None,
    *,
    method: str = "auto",
    sample_weight: Any = None,
    weight_kind: str | None = None,
    clusters: Any = None,
    columns: Any = None,
    components: int | None = None,
    n_bootstrap: int | None = None,
    random_state: Any = None,
    progress: bool | None = None,
) -> Inference:
    """Standard errors, intervals and tests for a fitted estimator, and bands for its curves.

    Args:
        fit: Any of qsocp's three estimators, or a Pipeline or search that ends in one. For a plain quantile
            regression, fit `PenalizedQuantileRegressor(lambda1=0)`.
        X: The predictors that it was fitted to. Other data are refused.
        y: Its response, unless a formula names it.
        method: Without a penalty: "iid", "nid" or "kernel", as in R's quantreg, or "bootstrap". After a
            penalty: "debiased". "auto" takes "nid" if every coefficient rests on at least 100 independent
            rows, and otherwise the bootstrap. With fewer, the first three cover too little.
            "iid" also needs noise of one size, and "debiased" needs few columns to matter.
        sample_weight: Its weights.
        weight_kind: "frequency" if a weight counts repeated rows, or "sampling" for survey weights and any
            others. By default whole numbers are frequencies, with a warning where that matters.
        clusters: A label for each row, such as the patient. Rows with one label may be dependent. By default
            the `groups` that `fit` was given; False takes the rows as independent all the same. For a
            formula it may be a column's name, and by default it is the subjects of an `re` term.
        columns: For "debiased", the names of the columns, scalars or curves to report. By default all.
        components: For "debiased", the number of components in a curve's band. By default a few more than
            predict y. More leave less bias, in a wider band.
        n_bootstrap: The number of bootstrap samples. By default 1,000, and down to 200 for a large design.
        random_state: The bootstrap's seed, or a numpy Generator.
        progress: Whether to show a bar. By default, in a terminal or notebook after two seconds.

    Warns:
        UserWarning: An interval may not cover. It names the coefficient, the cause and what to do.

    Examples:
        >>> import numpy as np
        >>> import qsocp as qs
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(400, 2))
        >>> y = 1 + 2 * X[:, 0] + rng.normal(size=400)
        >>> result = qs.infer(qs.PenalizedQuantileRegressor(lambda1=0).fit(X, y), X, y)
        >>> print(result.method, (result.pvalues < 0.001).tolist())
        nid [True, True, False]
    """
    whole = getattr(fit, "best_estimator_", fit)
    fit, X = last_step(whole, X)
    if not isinstance(fit, QuantileEstimator | AdditiveQuantileRegressor):
        raise TypeError(f"fit must be one of qsocp's three quantile regressors, got {type(fit).__name__}")
    check_is_fitted(fit)
    check_choice(method := method or "auto", ("auto", *METHODS), "method")
    check_choice(weight_kind, (None, "frequency", "sampling"), "weight_kind")
    if weight_kind is not None and sample_weight is None:
        raise ValueError("weight_kind has no effect without sample_weight")
    if isinstance(fit, AdditiveQuantileRegressor):
        from qsocp.additive.inference import infer_additive  # which is built on this package

        options = {"method": method, "columns": columns, "components": components, "n_bootstrap": n_bootstrap}
        options |= {"random_state": random_state, "progress": progress}
        return infer_additive(fit, X, y, sample_weight, weight_kind, clusters, options, _steps(whole))
    if method in CLASSICAL and clusters is None and fit._fitted.clusters is not None:
        clusters = False
        warn(
            f"method={method!r} takes the rows as independent, though the fit was given groups, so its "
            "errors may be far too small. Use method='auto'; or if they are independent, pass clusters=False"
        )
    study = Study.read(fit._fitted, X, y, sample_weight, weight_kind, clusters)
    _check(study, method, columns=columns, components=components, n_bootstrap=n_bootstrap)
    n_bootstrap = None if n_bootstrap is None else as_count(n_bootstrap, "n_bootstrap", least=2)
    plan = Plan(method, n_bootstrap, as_generator(random_state), progress)
    with one_blas_thread():
        if study.is_penalized or method == "debiased":
            count = None if components is None else as_count(components, "components", least=1)
            findings = after_a_penalty(study, columns, count, plan)
        else:
            findings = without_a_penalty(study, plan)
        predictor = Predictor(_steps(whole), fit._fitted.layout, fit._unseen(), study.losses, findings.model)
        return _labelled(study, findings, predictor)


def _check(study: Study, method: str, **options: object) -> None:
    if study.is_penalized and method not in ("auto", "debiased"):
        raise ValueError(
            f"method={method!r} does not hold after a penalty, which shrinks the coefficients and selects "
            "among them by the same data. Use method='debiased', or fit without a penalty (lambda1=0)"
        )
    if study.rows.clusters is not None and method in CLASSICAL:
        raise ValueError(f"method={method!r} needs independent rows; with clusters use method='bootstrap'")
    taken = method if method != "auto" else "debiased" if study.is_penalized else "bootstrap"
    owners = {"columns": "debiased", "components": "debiased", "n_bootstrap": "bootstrap"}
    for name, value in options.items():
        if value is not None and taken != owners[name]:
            raise ValueError(f"{name} has no effect on method={method!r} here: it is for {owners[name]!r}")
    if options["components"] is not None and not study.curves:
        raise ValueError("components has no effect on a fit without curves")


def _steps(fit: BaseEstimator) -> list[Pipeline]:
    """Copies of the transformers of any Pipelines, which a later fit would change in place."""
    steps = []
    while isinstance(fit, Pipeline):
        steps += [deepcopy(fit[:-1])] if len(fit) > 1 else []
        fit = fit[-1]
    return steps


def _labelled(study: Study, findings: Findings, predictor: Predictor) -> Inference:
    rows, levels, (loss, *_) = study.rows, study.fitted.quantiles, study.losses
    estimates = findings.estimates
    index, terms = study.labels(findings.places, findings.intercept)
    counted = f"{rows.n}, counting weights as repeats" if rows.n != len(rows.y) else str(rows.n)
    facts = {
        "rows": counted + ("" if rows.clusters is None else f", in {rows.clusters.max() + 1} clusters"),
        "quantile": ", ".join(f"{level:g}" for level in levels) + " (composite)" * (loss.levels.size > 1),
        "method": findings.description,
    }
    found = _doubts(findings, index.tolist()) + doubts_of_short_panels(study, findings.places)
    for doubt in found:
        warn(doubt)
    return Inference(
        params=pd.Series(estimates.params, index),
        method=findings.method,
        quantiles=levels,
        nobs=rows.n,
        df_resid=estimates.reference.df_resid,
        _covariance=estimates.covariance,
        _terms=terms,
        _n_intercepts=loss.n_intercepts,
        _facts=facts,
        _curves=findings.curves,
        _reference=estimates.reference,
        _predictor=predictor,
        _notes=(*findings.notes, *found),
        _columns=(*study.names, *study.curves),
    )


def _doubts(findings: Findings, names: list[Hashable]) -> list[str]:
    reference, is_coarse = findings.estimates.reference, findings.estimates.is_coarse
    counts = np.where(np.resize(findings.is_explained, len(names)), np.nan, reference.of_coefficients)
    counts = np.append(counts, [curve.count for curve in findings.curves.values()])
    found = findings.doubts + doubts.of_counts([*names, *findings.curves], counts, reference)
    return found + ([doubts.of_ties(doubts.each(names, is_coarse))] if is_coarse.any() else [])
