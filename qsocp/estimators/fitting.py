"""From an estimator's options and a model to a fit: tuning, and the two stages of an adaptive penalty."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qsocp.estimators.design import Coefficients, CurveLayout, TableLayout
from qsocp.estimators.model import Fit, Model, Pilot, Unpacker
from qsocp.estimators.options import ADAPTIVE, Strength, ratios
from qsocp.model.checks import Floats, Ints
from qsocp.selection.folds import make_folds
from qsocp.selection.result import Tuning
from qsocp.selection.scores import paper_rate
from qsocp.selection.tuning import tune


@dataclass(frozen=True)
class Fitted:
    """All that a fitted estimator knows. This is what `save` writes."""

    layout: TableLayout | CurveLayout
    quantiles: Floats
    quantile_weights: Floats
    penalty: str
    reweight: str | None
    n_rows: int
    unpack: Unpacker
    lambdas: tuple[float, float]
    solution: Any
    tuning: Tuning | None
    pilot_tuning: Tuning | None

    @property
    def coefficients(self) -> Coefficients:
        return self.unpack(self.solution)

    def chosen_by(self, criterion: str) -> "Fitted":
        if self.tuning is None:
            raise ValueError("the lambdas were given, so there is no path to choose from")
        tuning = self.tuning.chosen_by(criterion)
        return replace(self, tuning=tuning, solution=tuning.solution, lambdas=_lambdas(tuning, self.penalty))


Stage = tuple[tuple[float, float], Any, Tuning | None]  # the lambdas, the solution, and how they were chosen


def fit_model(
    estimator: Any,
    model: Model,
    layout: TableLayout | CurveLayout,
    lambdas: tuple[float, float] | None,
    row_groups: Any,
    validation: Ints | None,
) -> Fitted:
    """Fit at the given lambdas, or tune them."""
    response = model.response
    rows = np.setdiff1d(np.flatnonzero(response.weights), np.arange(0) if validation is None else validation)
    options = {} if lambdas else _tuning_options(estimator, model, rows, row_groups, validation)

    def run(model: Model) -> Stage:
        if lambdas:
            return lambdas, Fit(model, rows).problem(lambdas).solve(**model.solve_options), None
        # With the weak groups weighed down, the score has a long flat valley whose far end overfits.
        is_refit = model.pilot is not None and model.reweight == "adaptive_group"
        rule = ("one_percent" if is_refit else "best") if estimator.rule == "auto" else estimator.rule
        tuning = tune(model.build, response.y, rule=rule, **options).without_problems()
        return _lambdas(tuning, model.penalty), tuning.solution, tuning

    chosen, solution, tuning = run(model)
    pilot_tuning = None
    # An empty first fit, or a single group, leaves a second fit nothing to weigh.
    is_one_group = model.reweight == "adaptive_group" and len(model.weights.groups) == 1
    if model.reweight in ADAPTIVE and np.any(solution["theta"]) and not is_one_group:
        pilot_tuning = tuning
        chosen, solution, tuning = run(replace(model, pilot=Pilot(chosen, rows, solution["theta"])))
    return Fitted(
        layout=layout,
        quantiles=response.quantiles,
        quantile_weights=response.quantile_weights,
        penalty=model.penalty,
        reweight=model.reweight,
        n_rows=len(rows),
        unpack=model.unpacker(rows),
        lambdas=chosen,
        solution=solution,
        tuning=tuning,
        pilot_tuning=pilot_tuning,
    )


def _lambdas(tuning: Tuning, penalty: str) -> tuple[float, float]:
    return Strength(tuning.value, tuning.setting.get("ratio")).lambdas(penalty)


def _tuning_options(
    estimator: Any, model: Model, rows: Ints, row_groups: Any, validation: Ints | None
) -> dict:
    response, criteria = model.response, estimator.tuning
    if isinstance(criteria, str) and criteria == "auto":
        criteria = "cv" if validation is None else "validation"
    listed = list(criteria) if isinstance(criteria, list | tuple) else [criteria]
    if len(listed) > 1 and model.reweight in ADAPTIVE:
        raise ValueError(
            f"tuning={criteria!r} needs one path for all its criteria, but the second path of "
            f"reweight={model.reweight!r} depends on the choice on the first: give one criterion"
        )
    cv, phi = estimator.cv, estimator.phi
    if "cv" in listed:  # drawn once, so that both stages use the same folds
        cv = make_folds(cv, response.y, response.weights, row_groups, estimator.random_state)
    if phi is None and {"gic", "gic_validation"} & set(listed):
        factor = 1 if model.penalty == "group_lasso" else 5
        phi = factor * paper_rate(response.count(rows), model.design.penalized.shape[1])
    return {
        "quantile": response.quantiles,
        "criterion": criteria,
        "cv": cv,
        "groups": row_groups,
        "validation": validation,
        "phi": phi,
        "size": "interpolated" if model.penalty == "ridge" else model.size,
        "sample_weight": response.weights,
        "quantile_weights": response.quantile_weights,
        "values": estimator.lambdas,
        "n_values": estimator.n_lambdas,
        "min_ratio": estimator.min_ratio,
        "early_stop": estimator.early_stop,
        "settings": [{} if ratio is None else {"ratio": ratio} for ratio in ratios(estimator, model.penalty)],
        "n_jobs": estimator.n_jobs,
        "progress": estimator.progress,
        **model.solve_options,
    }
