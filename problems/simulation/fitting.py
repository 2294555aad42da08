"""One unit of work: fit and tune a method, and score it as the paper does."""

import time
from typing import Any

import numpy as np

import qsocp as qs
from problems.simulation.design import PAPER_PENALTIES, Settings, Unit, draw_samples
from qsocp.datasets import Simulation

# "gic" takes its loss on the training sample and "gic_validation" on the tuning sample.
# Both count non-zero coefficients, as the paper does; with the suffix, the rows that the fit passes through.
CRITERIA = ("validation", "gic", "gic_validation")
TUNINGS = (*CRITERIA, "gic_interpolated", "gic_validation_interpolated")
# A slope counts as found in `ga_cut` if its L2 norm is above this; the true ones have norm 1.
NORM_CUT = 0.1


def run_unit(settings: Settings, unit: Unit) -> dict[str, Any]:
    """The unit's scores under each way of tuning, with the seconds that it took, data included."""
    wall, cpu = time.perf_counter(), time.thread_time()
    train, tuning, *test = draw_samples(settings, unit)
    fit = make_estimator(settings, unit.method)
    fit.fit(as_data(train), train.y, validation=(as_data(tuning), tuning.y))
    is_plain = unit.method in PAPER_PENALTIES
    choices = {name: fit.chosen_by(name) for name in TUNINGS} if is_plain else {"validation": fit}
    record = unit._asdict() | {"scores": {name: score(choice, test) for name, choice in choices.items()}}
    if unit.repetition == 0:
        record["slopes"] = _slopes(fit)[:4].round(4).tolist()
    return record | {"wall_seconds": time.perf_counter() - wall, "cpu_seconds": time.thread_time() - cpu}


def make_estimator(settings: Settings, method: str) -> Any:
    count = settings.quantiles
    quantile = 0.5 if count == 1 else [k / (count + 1) for k in range(1, count + 1)]
    if method not in PAPER_PENALTIES:
        return qs.FunctionalQuantileRegressor(quantile, tuning="validation", n_jobs=1, progress=False)
    return qs.FunctionalQuantileRegressor(
        quantile,
        preset="paper",
        penalty=PAPER_PENALTIES[method],
        tuning=list(CRITERIA),
        size=["nonzero", "interpolated"],
        level=settings.level,
        n_lambdas=settings.n_lambdas,
        n_jobs=1,
        progress=False,
    )


def as_data(sample: Simulation) -> Any:
    return qs.FunctionalData(sample.curves, sample.scalars)


def score(fit: Any, test: list[Simulation]) -> dict[str, Any]:
    """The paper's criteria, on the scale of its tables.

    There MISE is the sum of the 12 ISEs, and the response is sqrt(N) times that of unit-norm slopes.
    GA and VA count exact zeros; VA compares with the true slopes in the fit's own basis.
    """
    slopes, truth = _slopes(fit), test[0].slopes
    n_points = truth.shape[1]
    ise = np.mean((slopes - truth) ** 2, axis=1)
    norms = np.sqrt(np.mean(slopes**2, axis=1))
    active = truth.any(axis=1)
    true_support = np.abs(fit.bases_[0].transform(truth)).ravel() > 1e-8
    errors = np.concatenate([sample.y - _predict_median(fit, slopes, sample) for sample in test])
    return {
        "mise": float(ise.sum()),
        "ga": float(np.mean((norms > 0) == active)),
        "ga_cut": float(np.mean((norms > NORM_CUT) == active)),
        "va": float(np.mean((fit.coef_ != 0) == true_support)),
        "mape": float(np.sqrt(n_points) * np.abs(errors).mean()),
        **{f"ise{number}": float(value) for number, value in enumerate(ise[:4], 1)},
        "norms": norms.tolist(),
        "status": fit.solution_.status,
    }


def _slopes(fit: Any) -> np.ndarray:
    return np.array(list(fit.slopes_.values()))


def _predict_median(fit: Any, slopes: np.ndarray, sample: Simulation) -> np.ndarray:
    """`fit.predict` at the middle quantile, from the slopes, which spares transforming 10 n curves."""
    intercepts = np.atleast_1d(fit.intercept_)
    integrals = sample.curves.reshape(len(sample.y), -1) @ slopes.ravel() / slopes.shape[1]
    return intercepts[len(intercepts) // 2] + sample.scalars @ np.asarray(fit.scalar_coef_) + integrals
