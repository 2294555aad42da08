"""The methods compared. Each maps training rows to its predictions of the test rows at every quantile.

Those that fit a mean add the quantiles of their held-out residuals, which serves them better than the
residuals of the fit itself.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.cross_decomposition import PLSRegression
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold

import qsocp as qs
from problems import r

QUANTILES = (0.5, 0.9)
_MOST_COMPONENTS = 25
_FPCA_SIZES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20)
_MOST_KNOTS, _MOST_SPLINES = 40, 140  # for one curve, and for all


class Task(NamedTuple):
    train: qs.FunctionalData
    y: np.ndarray
    test: qs.FunctionalData
    seed: int

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """The curves side by side, each centred and scaled to a total variance of one."""
        train, test = [], []
        for name, values in self.train.curves.items():
            mean, spread = values.mean(axis=0), np.sqrt(values.var(axis=0).sum())
            train.append((values - mean) / spread)
            test.append((self.test.curves[name] - mean) / spread)
        return np.hstack(train), np.hstack(test)

    def folds(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return list(KFold(5, shuffle=True, random_state=self.seed).split(self.y))


class Answer(NamedTuple):
    """A column for each quantile; qsocp's slopes at the median; and the time, if another process took it."""

    predictions: np.ndarray
    slopes: np.ndarray | None = None
    seconds: float | None = None


def check_loss(residuals: np.ndarray, quantile: float | np.ndarray) -> np.ndarray:
    return np.mean(residuals * (quantile - (residuals < 0)), axis=0)


def ours(task: Task, **options: object) -> Answer:
    template = qs.FunctionalQuantileRegressor(n_jobs=1, progress=False, random_state=task.seed)
    predictions, slopes = [], []
    for quantile in QUANTILES:
        fit = template.set_params(quantile=quantile, **options).fit(task.train, task.y)
        predictions.append(fit.predict(task.test))
        # In units of the response, so that no curve counts for more because of its own.
        parts = [fit.slopes_[name] * own.std(axis=0).mean() for name, own in task.train.curves.items()]
        slopes.append(np.concatenate(parts))
    return Answer(np.transpose(predictions), slopes[0])


def _shifted(predicted: np.ndarray, held_out_residuals: np.ndarray) -> np.ndarray:
    return predicted[:, None] + np.quantile(held_out_residuals, QUANTILES)


def pls(task: Task) -> Answer:
    (X, new), y = task.matrices(), task.y
    most = min(_MOST_COMPONENTS, len(y) // 2)
    residuals = np.empty((len(y), most))
    for train, test in task.folds():
        fit = PLSRegression(most, scale=False).fit(X[train], y[train])
        by_size = np.cumsum(fit.transform(X[test]) * fit.y_loadings_[0], axis=1) + y[train].mean()
        residuals[test] = y[test, None] - by_size
    best = int(np.argmin(np.abs(residuals).mean(axis=0)))
    predicted = PLSRegression(best + 1, scale=False).fit(X, y).predict(new)
    return Answer(_shifted(predicted, residuals[:, best]))


def ridge(task: Task) -> Answer:
    (X, new), y = task.matrices(), task.y
    alphas = len(y) * np.geomspace(1e-11, 10, 49)
    fit = RidgeCV(alphas, scoring="neg_mean_absolute_error", store_cv_results=True).fit(X, y)
    left_out = fit.cv_results_[:, np.argmin(np.abs(alphas - fit.alpha_))]  # the predictions, given a scoring
    return Answer(_shifted(fit.predict(new), y - left_out))


def fpca(task: Task) -> Answer:
    """Quantile regression on the first principal components, as many as cross-validation likes."""
    (X, new), y = task.matrices(), task.y
    sizes = [size for size in _FPCA_SIZES if size <= len(y) // 2]

    def predictions(train: np.ndarray, response: np.ndarray, test: np.ndarray) -> np.ndarray:
        """Of shape (rows, sizes, quantiles)."""
        components = np.linalg.svd(train - train.mean(axis=0), full_matrices=False)[2].T
        found = []
        for size in sizes:
            own = components[:, :size]
            problem = qs.recipes.joint_regression(train @ own, response, quantile=QUANTILES)
            found.append(problem.predict(problem.solve(), test @ own))
        return np.stack(found, axis=1)

    held_out = np.empty((len(y), len(sizes), len(QUANTILES)))
    for train, test in task.folds():
        held_out[test] = predictions(X[train], y[train], X[test])
    best = check_loss(y[:, None, None] - held_out, np.array(QUANTILES)).argmin(axis=0)
    return Answer(predictions(X, y, new)[:, best, np.arange(len(QUANTILES))])


def mgcv(task: Task) -> Answer:
    """A penalized spline for each slope, smoothed by REML."""
    (X, new), n = task.matrices(), len(task.y)
    ends = np.cumsum([values.shape[1] for values in task.train.curves.values()])
    knots = min(_MOST_KNOTS, min(n - 3, _MOST_SPLINES) // len(ends))
    spans = list(enumerate(zip([0, *ends], ends, strict=False)))
    columns = ", ".join(
        f"x{j} = x[rows, {a + 1}:{b}], t{j} = col(x[rows, {a + 1}:{b}])" for j, (a, b) in spans
    )
    terms = " + ".join(f's(t{j}, by = x{j}, k = {knots}, bs = "ps")' for j, _ in spans)
    call = f"""{{
        part <- function(rows) list(y = y[rows], {columns})
        fit <- gam(y ~ {terms}, data = part(1:{n}), method = "REML")
        c(residuals(fit) / (1 - fit$hat), predict(fit, part(-(1:{n}))))
    }}"""
    seconds, numbers = r.timed("mgcv", call, np.vstack([X, new]), np.pad(task.y, (0, len(new))))
    return Answer(_shifted(numbers[n:], numbers[:n]), seconds=seconds)


PEERS: dict[str, Callable[[Task], Answer]] = {"PLS": pls, "ridge": ridge, "FPCA": fpca, "mgcv": mgcv}
METHODS: dict[str, Callable[[Task], Answer]] = {
    "default": ours,
    **PEERS,
    "adaptive": partial(ours, penalty="sparse_group_lasso"),
    "paper": partial(ours, preset="paper"),
}
