"""Choose lambda for any model in the language, by held-out rows or by an information criterion."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from qsocp.data.labels import warn
from qsocp.errors import warn_unconverged
from qsocp.model.checks import Ints, as_positive, as_quantiles, as_vector, as_weights, refuse_where
from qsocp.selection.criteria import SIZED_CRITERIA, SIZES, Size
from qsocp.selection.fits import Fits
from qsocp.selection.folds import as_rows, make_folds
from qsocp.selection.grid import MIN_RATIO, N_VALUES, Grid, read_spacing
from qsocp.selection.parallel import progress_bar
from qsocp.selection.ranking import Regression, Task, rankings
from qsocp.selection.result import Tuning
from qsocp.selection.rounds import run_together
from qsocp.selection.rules import RULES, doubt
from qsocp.selection.scores import CRITERIA, Response, check_choice
from qsocp.selection.search import Plan, Search
from qsocp.solvers.threads import one_blas_thread


class Tunable(NamedTuple):
    """A model to tune.

    Attributes:
        regression: Takes a setting, and gives the same model for the batch. Its arrays and those of `build`
            must never change, since fits are then certified when they are read.
    """

    build: Callable[..., tuple]
    plan: Plan
    regression: Callable[..., Regression] | None = None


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
    size: Size | Sequence[str] | None = None,
    sample_weight: Any = None,
    quantile_weights: Any = None,
    values: Any = None,
    n_values: int = N_VALUES,
    min_ratio: float = MIN_RATIO,
    early_stop: bool = True,
    settings: Sequence[Mapping[str, Any]] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    random_state: Any = None,
    **solve_options: Any,
) -> Tuning:
    """Choose the value of a model's penalty parameter.

    The search sweeps from lambda_max to the unpenalized fit in long steps, and then halves the steps
    around the dips of the score. It warns if the best lies at an end.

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
        criterion: One of the six above, or several: the first decides, and the search finds the best of
            each, for `Tuning.chosen_by`.
        cv: A number of shuffled folds (5 by default), a scikit-learn splitter, or (train, test) pairs.
        groups: A label for each row. Rows with the same label stay in the same fold.
        validation: The row numbers, or a mask, of the validation set. They are never trained on.
        rule: "best"; "one_se" for the largest lambda within one standard error of the best "cv";
            "one_percent" for the largest within 1% of the best loss, and of its gain over the first fit; or
            "near_one" for the nearest to 1 within that standard error, or within 5% if there is none.
        phi: The GIC's price of a coefficient. By default the paper's `5 log(log n) log(log p) / (10 n)`.
        size: A fit's degrees of freedom: "nonzero" for its non-zero coefficients, "interpolated" for the
            rows that it passes through, or a function of its solution. By default the first for a lasso,
            and the second for any other penalty. Given both names, the first decides, and the second adds
            columns such as "gic_interpolated".
        sample_weight: The rows' weights in the scores. `build` puts them in its own loss.
        quantile_weights: The quantiles' weights in the scores.
        values: The lambdas to try, all and only these. By default a geometric grid down from lambda_max.
        n_values: With `min_ratio`, the spacing of that grid: it has this many points down to that ratio.
        min_ratio: A ratio to lambda_max. The grid goes on below it.
        early_stop: If False, no lambda of the grid is skipped, the first `n_values` are always tried, and
            the folds are solved to `tol`.
        settings: Mappings of further keyword arguments for `build`. Each gets a path, and the best wins.
        n_jobs: The number of joblib workers for the folds.
        progress: Whether to show a bar. By default, in a terminal or notebook after two seconds.
        random_state: The seed that shuffles the folds.
        **solve_options: For `Problem.solve`.
    """
    plan = as_plan(
        _as_response(y, sample_weight, quantile, quantile_weights),
        as_grid(values, n_values, min_ratio, early_stop),
        criterion=criterion,
        cv=cv,
        groups=groups,
        validation=validation,
        rule=rule,
        phi=phi,
        size=size,
        early_stop=early_stop,
        n_jobs=n_jobs,
        random_state=random_state,
        solve_options=solve_options,
    )
    settings = [{}] if settings is None else list(settings)
    if not settings or not all(isinstance(setting, Mapping) for setting in settings):
        raise ValueError(
            f"settings must be a sequence of mappings, such as [{{'ratio': 0.5}}], got {settings!r}"
        )
    (tuning,) = tune_together([Tunable(build, plan)], settings, progress, keeps_problems=True)
    return tuning


def as_plan(
    response: Response,
    grid: Grid,
    *,
    criterion: Any,
    cv: Any,
    groups: Any,
    validation: Any,
    rule: str,
    phi: Any,
    size: Any,
    early_stop: bool,
    n_jobs: int | None,
    random_state: Any,
    solve_options: Mapping[str, Any],
) -> Plan:
    """The options of `tune`, checked."""
    criteria = _as_criteria(criterion, validation, cv=cv, groups=groups, rule=rule, phi=phi)
    sizes = _as_sizes(size)
    train, held_out = _split(response, validation)
    folds = make_folds(cv, response.y, response.weights, groups, random_state) if "cv" in criteria else []
    if rule == "one_se" and len(folds) < 2:
        raise ValueError("rule='one_se' needs cross-validation with at least two folds")
    recounted = tuple(f"{name}_{other}" for other in sizes[1:] for name in criteria if name in SIZED_CRITERIA)
    return Plan(
        response=response,
        train=train,
        held_out=held_out,
        folds=folds,
        grid=grid,
        asked=criteria,
        criteria=criteria + recounted,
        rule=rule,
        sizes=sizes,
        phi=phi,
        solve_options=solve_options,
        n_jobs=n_jobs,
        has_rough_folds=grid.skips or (bool(early_stop) and rule == "near_one"),
    )


def tune_together(
    models: Sequence[Tunable],
    settings: Sequence[Mapping[str, Any]],
    progress: bool | None,
    *,
    keeps_problems: bool = False,
) -> list[Tuning]:
    """Tune each. If they have regressions, those must have the same data, and share one batch."""
    with progress_bar("tuning", None, progress) as bar, one_blas_thread():
        by_setting = [_searched(models, setting, bar) for setting in settings]
    tunings = []
    for model, searches in zip(models, zip(*by_setting, strict=True), strict=True):
        tunings.append(_concluded(searches, settings, model.plan, keeps_problems))
    return tunings


def _searched(models: Sequence[Tunable], setting: Mapping[str, Any], bar: tqdm) -> list[Search]:
    tasks = [
        Task(regression(**setting), plan.response, plan.train, plan.folds)
        for _, plan, regression in models
        if regression is not None
    ]
    ranked = rankings(tasks) if tasks else [None] * len(models)
    searches = [
        Search(partial(model.build, **setting), ranking, model.plan, bar)
        for model, ranking in zip(models, ranked, strict=True)
    ]
    run_together([search.run() for search in searches])
    return searches


def _concluded(
    searches: Sequence[Search], settings: Sequence[Mapping[str, Any]], plan: Plan, keeps_problems: bool
) -> Tuning:
    """Certify the choice among the settings' searches, and warn of any doubt about it."""
    names = tuple(dict.fromkeys(name for setting in settings for name in setting))
    problems = tuple(search.sweep.subject[:2] for search in searches) if keeps_problems else ()
    fits = Fits(settings, searches, plan)
    tuning = Tuning._of(fits, plan.asked, plan.rule, names, problems)
    row = tuning.index
    fits.set_aside(row)

    if failed := int((~fits.ranked["converged"]).sum()):
        message = f"fits at {failed} of {len(fits.ranked)} lambdas did not converge"
        warn_unconverged(f"{message}; see the table's column 'converged'", stacklevel=4)
    chosen = searches[fits.ranked["setting"].iloc[row]]
    is_listed = plan.grid.values is not None
    if reason := doubt(
        chosen.ranked, plan.criteria[0], plan.rule, is_listed=is_listed, is_complete=chosen.is_complete
    ):
        warn(reason)
    return tuning


def _as_sizes(size: Any) -> tuple[Size, ...]:
    if size is None or callable(size):
        return () if size is None else (size,)
    sizes = tuple(size) if isinstance(size, list | tuple) and size else (size,)
    if not all(isinstance(name, str) and name in SIZES for name in sizes):
        raise ValueError(
            f"size must be 'nonzero', 'interpolated', a list of both or a function of a fit, got {size!r}"
        )
    return tuple(dict.fromkeys(sizes))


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
    check_choice(rule, RULES, "rule")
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


def as_grid(values: Any, n_values: int, min_ratio: float, early_stop: bool) -> Grid:
    n_values, min_ratio = read_spacing(n_values, min_ratio)
    if values is not None:
        if (n_values, min_ratio) != (N_VALUES, MIN_RATIO):
            raise ValueError(
                "the size and min_ratio of the default grid have no effect when the lambdas are given"
            )
        values = np.atleast_1d(as_vector(values, "lambdas"))
        refuse_where(values < 0, values, "lambdas", "must not be negative")
        if not values.size:
            raise ValueError("the list of lambdas is empty")
        values = np.unique(values)[::-1]
    skips = bool(early_stop) and values is None
    return Grid(values, n_values, min_ratio, skips)


def _split(response: Response, validation: Any) -> tuple[Ints, Ints | None]:
    """The training rows and the validation rows, of positive weight."""
    rows, held_out = np.flatnonzero(response.weights), None
    if validation is not None:
        held_out = np.intersect1d(as_rows(validation, len(response.y), "validation"), rows)
        rows = np.setdiff1d(rows, held_out)
        if not held_out.size:
            raise ValueError("validation holds no row of positive weight")
    if not rows.size:
        raise ValueError("there is no training row of positive weight")
    return rows, held_out
