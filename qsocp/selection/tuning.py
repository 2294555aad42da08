"""Choose lambda for any model in the language, by held-out rows or by an information criterion."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qsocp.errors import warn_unconverged
from qsocp.model.checks import as_count, as_positive, as_quantiles, as_vector, as_weights, refuse_where
from qsocp.selection.folds import as_rows, make_folds
from qsocp.selection.parallel import progress_bar, run_tasks
from qsocp.selection.result import Tuning
from qsocp.selection.scored_path import Grid, PathFitter, ScoredPath, Scores, Search, advance_fold
from qsocp.selection.scores import CRITERIA, Response, check_choice

_INTERNAL_COLUMNS = ["residual", "exact"]


def tune(
    build: Callable[..., tuple],
    y: Any,
    *,
    quantile: Any = 0.5,
    criterion: str | Sequence[str] = "cv",
    cv: Any = None,
    groups: Any = None,
    validation: Any = None,
    rule: str = "best",
    phi: float | None = None,
    size: Callable[[Any], float] | str | None = None,
    sample_weight: Any = None,
    quantile_weights: Any = None,
    values: Any = None,
    n_values: int = 30,
    min_ratio: float = 1e-3,
    early_stop: bool = True,
    settings: Sequence[Mapping[str, Any]] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    random_state: Any = None,
    **solve_options: Any,
) -> Tuning:
    """Choose the value of a model's penalty parameter.

    With `L_k` the mean check loss at quantile k, "cv" and "validation" are the mean of `L_k` on held-out
    rows. The information criteria are `mean_k log(L_k) + c * size` on the training rows, with `c = phi`
    for "gic", `1/n` for "aic" and `log(n)/(2n)` for "bic"; they are infinite once a fit passes through
    half of the rows. "gic_validation" is the GIC with `L_k` from the validation rows.

    Args:
        build: `build(rows, lam)` returns `(problem, predict)`: the model on the row numbers `rows`, with the
            `Parameter` `lam` in its penalty, and a function `predict(solution, rows)` that gives an array
            of shape (len(rows),) or (len(rows), K). Whatever it learns, it should learn from `rows` alone.
        y: The response of all rows.
        quantile: The level or levels that `predict` predicts.
        criterion: One of the six above, or several: the first decides, and the path goes on until each
            has passed its best, for `Tuning.chosen_by`.
        cv: A number of shuffled folds (5 by default), a scikit-learn splitter, or (train, test) pairs.
        groups: A label for each row. Rows with the same label stay in the same fold.
        validation: The row numbers, or a mask, of the validation set. They are never trained on.
        rule: "best"; "one_se" for the largest lambda within one standard error of the best "cv"; or
            "one_percent" for the largest within 1% of the best loss, and of its gain over the first fit.
        phi: The GIC's price of a coefficient. By default the paper's `5 log(log n) log(log p) / (10 n)`.
        size: A fit's degrees of freedom: a function of its solution, or "interpolated" for the number of
            rows that it passes through, which suits any penalty. By default its non-zero coefficients.
        sample_weight: The rows' weights in the scores. `build` puts them in its own loss.
        quantile_weights: The quantiles' weights in the scores.
        values: The lambdas to try, all and only these. By default a geometric grid down from lambda_max,
            which grows while the best value is near its edge.
        n_values: The number of points in the default grid, before it grows.
        min_ratio: The ratio of that grid's last lambda to its first.
        early_stop: Whether to leave the default grid once the fits are plainly overfitting.
        settings: Mappings of further keyword arguments for `build`. Each gets a path, and the best wins.
        n_jobs: The number of joblib workers for the folds.
        progress: Whether to show a bar. By default, in a terminal or notebook after two seconds.
        random_state: The seed that shuffles the folds.
        **solve_options: For `Problem.solve`.
    """
    response = _as_response(y, sample_weight, quantile, quantile_weights)
    criteria = _as_criteria(criterion, validation, cv=cv, groups=groups, rule=rule, phi=phi)
    if not (size is None or callable(size) or size == "interpolated"):
        raise ValueError(f"size must be a function of a solution, or 'interpolated', got {size!r}")
    settings = [{}] if settings is None else list(settings)
    if not settings or not all(isinstance(setting, Mapping) for setting in settings):
        raise ValueError(
            f"settings must be a sequence of mappings, such as [{{'ratio': 0.5}}], got {settings!r}"
        )
    grid = _as_grid(values, n_values, min_ratio, early_stop)
    whole = _whole_path(response, validation)
    folds = []
    if "cv" in criteria:
        weights = response.weights
        for train, test in make_folds(cv, response.y, weights, groups, random_state):
            folds.append(ScoredPath(train, test, share=weights[train].sum() / weights.sum()))
    if rule == "one_se" and len(folds) < 2:
        raise ValueError("rule='one_se' needs cross-validation with at least two folds")

    rows, solutions, fitters = [], [], []
    with progress_bar("tuning", None, progress) as bar:
        for number, setting in enumerate(settings):
            search = Search(partial(build, **setting), response, grid, size, phi, solve_options)
            fitter = PathFitter(search, whole, keep_solutions=True)
            points = _follow(fitter, folds, criteria, n_jobs, bar)
            if clash := set(setting) & {"setting", *points[0]}:
                raise ValueError(
                    f"settings may not use the name {clash.pop()!r}, a column of the table of scores"
                )
            rows += [{"setting": number, **setting, **point} for point in points]
            solutions += fitter.solutions
            fitters.append(fitter)

    table = pd.DataFrame(rows).drop(columns=_INTERNAL_COLUMNS)
    if not table["converged"].all():
        message = f"fits at {(~table['converged']).sum()} of {len(table)} lambdas did not converge"
        warn_unconverged(f"{message}; see the table's column 'converged'", stacklevel=2)
    names = tuple(dict.fromkeys(name for setting in settings for name in setting))
    return Tuning(table, tuple(solutions), criteria, rule, names, tuple(fitters))


def _follow(
    fitter: PathFitter, folds: list[ScoredPath], criteria: tuple[str, ...], n_jobs: int | None, bar: Any
) -> list[Scores]:
    """Lengthen the stretch of the grid that all paths cover, until it holds each criterion's best value."""
    search, grid = fitter.search, fitter.search.grid
    own_criteria = [name for name in criteria if name != "cv"]
    length, stride = 1, max(2, grid.n_values // 10)
    while True:
        whole = fitter.advance(length, own_criteria, bar.update)
        length = len(whole.points)
        if folds:
            folds = _advance_folds(search, folds, length, n_jobs, bar)
            length = min(len(fold.points) for fold in folds)
            fitter.advance(length, [], bar.update)
        points = [_pooled(search.response, whole, folds, position) for position in range(length)]
        if grid.is_enough(points, criteria):
            return points
        length += sum(grid.has(length + step) for step in range(stride))


def _advance_folds(
    search: Search, folds: list[ScoredPath], length: int, n_jobs: int | None, bar: Any
) -> list[ScoredPath]:
    behind = {number: fold for number, fold in enumerate(folds) if len(fold.points) < length}
    counts = iter([len(fold.points) for fold in behind.values()])
    advanced = run_tasks(
        advance_fold,
        [(search, fold, length) for fold in behind.values()],
        n_jobs=n_jobs,
        progress=False,
        on_result=lambda fold: bar.update(len(fold.points) - next(counts)),
    )
    return list((dict(enumerate(folds)) | dict(zip(behind, advanced, strict=True))).values())


def _pooled(response: Response, whole: ScoredPath, folds: list[ScoredPath], position: int) -> Scores:
    """The scores at one position: those of the fit on all rows, and those pooled over the folds."""
    point = dict(whole.points[position])
    if not folds:
        return point
    parts = [fold.points[position] for fold in folds]
    losses = np.array([part["validation"] for part in parts])
    weights = [response.weights[fold.held_out].sum() for fold in folds]
    point["cv"] = float(np.average(losses, weights=weights))
    variance = np.average((losses - point["cv"]) ** 2, weights=weights)
    point["cv_se"] = float(np.sqrt(variance / (len(folds) - 1))) if len(folds) > 1 else np.nan
    for flag in ("converged", "exact"):
        point[flag] = all(part[flag] for part in [point, *parts])
    return point | {f"fold_{number}": loss for number, loss in enumerate(losses)}


def _as_response(y: Any, sample_weight: Any, quantile: Any, quantile_weights: Any) -> Response:
    y, quantiles = np.atleast_1d(as_vector(y, "y")), np.atleast_1d(as_quantiles(quantile, "quantile"))
    weights = as_weights(sample_weight, y.size, "sample_weight")
    return Response(y, weights, quantiles, as_weights(quantile_weights, quantiles.size, "quantile_weights"))


def _as_criteria(
    criterion: Any, validation: Any, *, cv: Any, groups: Any, rule: str, phi: Any
) -> tuple[str, ...]:
    """The criteria, once every option given is known to be one that they use."""
    criteria = tuple(criterion) if isinstance(criterion, list | tuple) and criterion else (criterion,)
    for name in criteria:
        check_choice(name, CRITERIA, "the tuning criterion")
    check_choice(rule, ("best", "one_percent", "one_se"), "rule")
    uses_validation = "validation" in criteria or "gic_validation" in criteria
    if uses_validation and validation is None:
        raise ValueError(f"tuning by {criterion!r} needs a validation set: pass validation=")
    if uses_validation and "cv" in criteria:
        raise ValueError("tuning takes either cross-validation or a validation set, not both")
    for name, value, is_used in [
        ("validation", validation, uses_validation),
        ("cv", cv, "cv" in criteria),
        ("groups", groups, "cv" in criteria),
        ("phi", phi, "gic" in criteria or "gic_validation" in criteria),
    ]:
        if value is not None and not is_used:
            raise ValueError(f"{name} has no effect on tuning by {criterion!r}")
    if phi is not None:
        as_positive(phi, "phi")
    return criteria


def _as_grid(values: Any, n_values: int, min_ratio: float, early_stop: bool) -> Grid:
    if not as_positive(min_ratio, "min_ratio") < 1:
        raise ValueError(f"min_ratio must be below 1, got {min_ratio}")
    if values is not None:
        if (n_values, min_ratio) != (30, 1e-3):
            raise ValueError(
                "the size and min_ratio of the default grid have no effect when the lambdas are given"
            )
        values = np.atleast_1d(as_vector(values, "lambdas"))
        refuse_where(values < 0, values, "lambdas", "must not be negative")
        if not values.size:
            raise ValueError("the list of lambdas is empty")
        values = np.unique(values)[::-1]
    return Grid(values, as_count(n_values, "the number of lambdas", least=2), min_ratio, early_stop)


def _whole_path(response: Response, validation: Any) -> ScoredPath:
    rows, held_out = np.flatnonzero(response.weights), None
    if validation is not None:
        held_out = np.intersect1d(as_rows(validation, len(response.y), "validation"), rows)
        rows = np.setdiff1d(rows, held_out)
        if not held_out.size:
            raise ValueError("validation holds no row of positive weight")
    if not rows.size:
        raise ValueError("there is no training row of positive weight")
    return ScoredPath(rows, held_out)
