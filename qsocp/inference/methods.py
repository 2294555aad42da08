"""`infer`: choose a method that holds for the fit, and run it."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from qsocp.data.labels import warn
from qsocp.estimators.base import QuantileEstimator
from qsocp.estimators.wrapped import last_step
from qsocp.inference.densities import CLASSICAL
from qsocp.inference.penalized import after_a_penalty
from qsocp.inference.result import Inference
from qsocp.inference.study import Findings, Study
from qsocp.inference.unpenalized import without_a_penalty
from qsocp.model.checks import as_count
from qsocp.selection.scores import check_choice
from qsocp.solvers.threads import one_blas_thread

METHODS = (*CLASSICAL, "bootstrap", "debiased")
_N_BOOTSTRAP = 1000
_ENOUGH_IN_TAIL = 50  # rows beyond the quantile for each coefficient, from which on "nid" is chosen
_FEW_CLUSTERS, _FEW_IN_TAIL = 20, 5


def infer(
    fit: Any,
    X: Any,
    y: Any,
    *,
    method: str = "auto",
    sample_weight: Any = None,
    clusters: Any = None,
    columns: Any = None,
    components: int | None = None,
    n_bootstrap: int | None = None,
    random_state: Any = None,
    progress: bool | None = None,
) -> Inference:
    """Standard errors, intervals and tests for a fitted estimator, and bands for its curves.

    Args:
        fit: Either of qsocp's estimators, or a Pipeline or search that ends in one. For a plain quantile
            regression, fit `PenalizedQuantileRegressor(lambda1=0)`.
        X: The predictors that it was fitted to. Other data are refused.
        y: Its response.
        method: Without a penalty: "iid", "nid" or "kernel", as in R's quantreg, or "bootstrap". After a
            penalty: "debiased". "auto" takes "nid" if at least 50 rows for each coefficient lie beyond the
            quantile, and otherwise, or with clusters, the bootstrap. With fewer, "nid" covers too little.
            So do "iid" and "kernel" in a tail, and "kernel" covers too much at the median.
            "iid" also needs noise of one size, and "debiased" needs few columns to matter.
        sample_weight: Its weights. Whole numbers count as repeated rows, and others as sampling weights.
        clusters: A label for each row, such as the patient. Rows with one label may be dependent.
        columns: For "debiased", the names of the columns, scalars or curves to report. By default all.
        components: For "debiased", the number of components in a curve's band. By default a few more than
            predict y. More leave less bias, in a wider band.
        n_bootstrap: The number of bootstrap samples; 1,000 by default.
        random_state: The bootstrap's seed, or a numpy Generator.
        progress: Whether to show a bar. By default, in a terminal or notebook after two seconds.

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
    fit, X = last_step(getattr(fit, "best_estimator_", fit), X)
    if not isinstance(fit, QuantileEstimator):
        raise TypeError(f"fit must be one of qsocp's two quantile regressors, got {type(fit).__name__}")
    check_is_fitted(fit)
    check_choice(method or "auto", ("auto", *METHODS), "method")
    study = Study.read(fit._fitted, X, y, sample_weight, clusters)
    method, reason = _suited(study, n_bootstrap) if method in ("auto", None) else (method, "")
    _check(study, method, columns=columns, components=components, n_bootstrap=n_bootstrap)
    with one_blas_thread():
        if method == "debiased":
            count = None if components is None else as_count(components, "components", least=1)
            findings = after_a_penalty(study, columns, count, progress)
        else:
            count = as_count(_N_BOOTSTRAP if n_bootstrap is None else n_bootstrap, "n_bootstrap", least=2)
            findings = without_a_penalty(study, method, count, _generator(random_state), progress)
            reason = f" of {count} samples{reason}" if method == "bootstrap" else reason
    return _labelled(study, findings, method, method + reason)


def _suited(study: Study, n_bootstrap: int | None) -> tuple[str, str]:
    """The method, and why."""
    if study.is_penalized:
        return "debiased", ", since the fit has a penalty"
    if study.rows.clusters is not None:
        return "bootstrap", ", since the rows come in clusters"
    if n_bootstrap is not None:
        return "bootstrap", ", since n_bootstrap was given"
    if study.rows_in_tail < _ENOUGH_IN_TAIL * (study.matrix.shape[1] + 1):
        return "bootstrap", ", since few rows lie beyond the quantile"
    return "nid", ", since there is no penalty and there are enough rows"


def _check(study: Study, method: str, **options: object) -> None:
    if study.is_penalized and method != "debiased":
        raise ValueError(
            f"method={method!r} does not hold after a penalty, which shrinks the coefficients and selects "
            "among them by the same data. Use method='debiased', or fit without a penalty (lambda1=0)"
        )
    if (clusters := study.rows.clusters) is not None:
        if method in CLASSICAL:
            raise ValueError(
                f"method={method!r} needs independent rows; with clusters use method='bootstrap'"
            )
        if (count := clusters.max() + 1) < _FEW_CLUSTERS:
            warn(f"with only {count} clusters, the intervals may cover too little")
    if study.rows_in_tail < _FEW_IN_TAIL:
        warn(f"only about {study.rows_in_tail:.1f} rows lie beyond the quantile, too few for intervals")
    owners = {"columns": "debiased", "components": "debiased", "n_bootstrap": "bootstrap"}
    for name, value in options.items():
        if value is not None and method != owners[name]:
            raise ValueError(f"{name} has no effect on method={method!r}")
    if options["components"] is not None and not study.curves:
        raise ValueError("components has no effect on a fit without curves")


def _generator(random_state: Any) -> np.random.Generator:
    is_legacy = isinstance(random_state, np.random.RandomState)
    return np.random.default_rng(random_state.randint(2**31) if is_legacy else random_state)


def _labelled(study: Study, findings: Findings, method: str, description: str) -> Inference:
    rows, levels, (loss, *_) = study.rows, study.fitted.quantiles, study.losses
    index, terms = study.labels(findings.places, findings.intercept)
    counted = f"{rows.n}, counting weights as repeats" if rows.n != len(rows.y) else str(rows.n)
    facts = {
        "rows": counted + ("" if rows.clusters is None else f", in {rows.clusters.max() + 1} clusters"),
        "quantile": ", ".join(f"{level:g}" for level in levels) + " (composite)" * (loss.levels.size > 1),
        "method": description,
    }
    return Inference(
        params=pd.Series(findings.params, index),
        method=method,
        quantiles=levels,
        nobs=rows.n,
        df_resid=findings.freedom,
        _covariance=findings.covariance,
        _terms=terms,
        _n_intercepts=loss.n_intercepts,
        _facts=facts,
        _curves=findings.curves,
        _has_clusters=rows.clusters is not None,
    )
