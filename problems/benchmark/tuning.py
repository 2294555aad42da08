"""The part of the benchmark that times a whole cross-validated fit, beside R's conquer."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Self

import numpy as np
from scipy.signal import lfilter

import qsocp as qs
from problems import r
from problems.benchmark import rows
from problems.benchmark.cases import Point, coefficients
from problems.benchmark.contenders import Answer, Contender
from problems.benchmark.plan import Plan
from problems.benchmark.rows import Row

CROSS_VALIDATION = "Against conquer"
_SHAPES = ((200, 1000), (500, 2000), (2000, 500), (1000, 5000))
_GROUP_SIZE, _N_TRUE, _CORRELATION = 10, 20, 0.5
_SETTINGS = ((0.5, _CORRELATION), (0.9, _CORRELATION), (0.5, 0.0))  # the quantile, and the correlation


@dataclass(frozen=True, eq=False)
class Sample:
    """Autoregressive or independent columns, of which the first twenty matter, and t3 noise."""

    X: np.ndarray
    y: np.ndarray
    slopes: np.ndarray
    is_grouped: bool
    quantile: float

    @classmethod
    def draw(
        cls, n: int, p: int, is_grouped: bool, quantile: float = 0.5, correlation: float = _CORRELATION
    ) -> Self:
        rng = np.random.default_rng(0)
        shocks = rng.normal(size=(n, p))
        shocks[:, 1:] *= np.sqrt(1 - correlation**2)
        X, slopes = lfilter([1], [1, -correlation], shocks), np.zeros(p)
        if correlation:
            slopes[:_N_TRUE] = rng.uniform(0.5, 1.5, _N_TRUE) * rng.choice([-1, 1], _N_TRUE)
        else:
            slopes[:_N_TRUE] = np.linspace(2, 0.5, _N_TRUE)
        return cls(X, 1 + X @ slopes + rng.standard_t(3, n), slopes, is_grouped, quantile)

    def miniature(self) -> Self:
        return self.draw(60, _N_TRUE, self.is_grouped, self.quantile)

    def objective(self, point: Point) -> float:
        """The two tools tune different losses, so they are compared by the error of their slopes."""
        return float(np.linalg.norm(point["theta"] - self.slopes))


def _fit_qsocp(sample: Sample) -> Answer:
    groups = np.arange(sample.slopes.size) // _GROUP_SIZE if sample.is_grouped else None
    fit = qs.PenalizedQuantileRegressor(sample.quantile, groups=groups, random_state=0).fit(
        sample.X, sample.y
    )
    return Answer(coefficients(fit.intercept_, fit.coef_), fit.solution_)


def _fit_conquer(sample: Sample) -> Answer:
    penalty = f'"sparse-group", group = (seq_len(ncol(x)) - 1) %/% {_GROUP_SIZE} + 1'
    penalty = penalty if sample.is_grouped else '"lasso"'
    options = f"tau = {sample.quantile}, kfolds = 5, numLambda = 30, penalty = {penalty}"
    call = f"conquer.cv.reg(x, y, {options})$coeff.min"
    seconds, fitted = r.timed("conquer", call, sample.X, sample.y)
    return Answer(coefficients(fitted[0], fitted[1:]), seconds=seconds)


QSOCP = Contender("qsocp", _fit_qsocp)
CONQUER = Contender("conquer", _fit_conquer, partial(r.absence, "conquer"))


def tuning(plan: Plan) -> Iterator[Row]:
    """A quantile regression tuned by 5-fold cross-validation: how many times faster than R's conquer."""
    settings, shapes = (_SETTINGS[:1], [(60, 30)]) if plan.quick else (_SETTINGS, _SHAPES)
    for (n, p), (quantile, correlation), is_grouped in product(shapes, settings, (False, True)):
        sample = Sample.draw(n, p, is_grouped, quantile, correlation)
        own = plan.time(sample, QSOCP)
        row = rows.against_peer(sample, own, plan.time_peer(sample, CONQUER, own))
        errors = {"error": row.pop("objective"), "peer error": row.pop("peer objective")}
        del row["difference"]
        name = f"{'sparse group lasso' if is_grouped else 'lasso'}, n={n}, p={p}"
        name += "" if correlation else ", independent"
        yield ({"topic": CROSS_VALIDATION, "problem": name, "tau": quantile} | row | errors)
