"""From a configuration and a model to a fit: tuning, and the two stages of an adaptive penalty."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qsocp.estimators.batching import as_regression, can_batch, detached
from qsocp.estimators.config import Config, SearchConfig
from qsocp.estimators.fitted import Fitted, chosen
from qsocp.estimators.learned import LearnedModel
from qsocp.estimators.matrices import Rows
from qsocp.estimators.model import Fit, Model
from qsocp.estimators.penalty import ADAPTIVE, Lambdas, Weights
from qsocp.estimators.priors import learn_priors
from qsocp.estimators.unpacking import CalibratedUnpacker
from qsocp.model.checks import Floats, Ints, as_groups
from qsocp.model.parameter import Parameter
from qsocp.selection.criteria import Size
from qsocp.selection.folds import Fold
from qsocp.selection.parallel import run_tasks
from qsocp.selection.result import Tuning
from qsocp.selection.scores import paper_rate
from qsocp.selection.search import Build
from qsocp.selection.tuning import Tunable, as_grid, as_plan, tune_together
from qsocp.solvers.solution import Solution


@dataclass(frozen=True)
class Split:
    """The rows to fit, and those that tuning holds out. Every stage and quantile uses the same."""

    train: Rows
    validation: Ints | None
    folds: list[Fold]
    groups: np.ndarray | None


class Job(NamedTuple):
    """A fit whose data have been read and checked."""

    model: Model
    config: Config
    split: Split


@dataclass(frozen=True)
class Stage:
    """One fit to the training rows, with a pair of lambdas for each penalty, and how they were chosen."""

    model: Model
    lambdas: Sequence[Lambdas]
    solution: Solution
    tuning: Tuning | None = None
    pilot_tuning: Tuning | None = None


def fit_model(model: Model, config: Config, split: Split) -> Fitted:
    """Fit at the given lambdas, or tune them."""
    if model.config.penalty == "learned":
        return _fit_learned(model, config, split)
    searched = model.alone(model.config.quantiles.flat[0]) if model.config.own_penalties else model
    if can_batch(searched, config, split.train, len(split.folds)):
        model = detached(model)
    if config.search is None or not model.config.own_penalties:
        return _record(_last_stage(model, config, split), split.train)

    # Each quantile is tuned alone, and one joint fit then takes their lambdas and their adaptive weights.
    alone = [_last_stage(model.alone(quantile), config, split) for quantile in model.config.quantiles]
    weighted = model.with_weights([split.train], [[stage.model.weights(split.train)[0] for stage in alone]])
    joint = _solved(weighted, [stage.lambdas[0] for stage in alone], split.train, config.solve_options)
    return replace(_record(joint, split.train), alone=tuple(_record(stage, split.train) for stage in alone))


def can_share_a_batch(job: Job) -> bool:
    """Whether the fit is one batched search without folds, on a design that is not learned."""
    model, config, split = job
    is_one_search = model.config.reweight is None and not model.config.own_penalties
    has_one_design = model.structure.relearn is None
    return is_one_search and has_one_design and not split.folds and can_batch(model, config, split.train, 0)


def fit_in_one_batch(jobs: Sequence[Job]) -> list[Fitted]:
    """Tune fits that differ only in their rows' weights. Their arrays are not copied."""
    search = jobs[0].config.search
    assert search is not None
    tunables = [_tunable(job, search, search.rule or "best", job.model.build) for job in jobs]
    tunings = tune_together(tunables, _settings(search), search.progress)
    return [
        _record(Stage(model, [chosen(tuning, model.config.penalty)], tuning.solution, tuning), split.train)
        for (model, _, split), tuning in zip(jobs, tunings, strict=True)
    ]


def _fit_learned(model: Model, config: Config, split: Split) -> Fitted:
    """Learn the priors of all the rows and of each fold, and check multiples of their penalty around 1."""
    sets = [split.train, *(train for train, _ in split.folds)]
    clusters = None if split.groups is None else as_groups(split.groups, len(split.groups))[0]
    learned = LearnedModel(model, learn_priors(model, sets, clusters, config))
    fit = learned.fit(split.train)
    if (search := config.search) is None:
        ((_, multiple),) = lambdas = config.lambdas or ()
        solution = fit.problem(Parameter(multiple, name="lambda")).solve(**config.solve_options)
        return _record(Stage(model, lambdas, solution), split.train, fit.unpacker([solution]))
    split = split if split.folds else replace(split, groups=None)
    search = search if search.lambdas is not None else search.around_one()
    tuning = _tuned(model, config, search, split, search.rule or "near_one", learned.build, fit.size)
    stage = Stage(model, [chosen(tuning, "learned")], tuning.solution, tuning)
    return _record(stage, split.train, fit.unpacker(tuning.solutions))


def _last_stage(model: Model, config: Config, split: Split) -> Stage:
    """The one fit of a plain penalty, or the second of an adaptive one."""

    def run(model: Model, default_rule: str) -> Stage:
        if config.search is None:
            return _solved(model, config.lambdas or (), split.train, config.solve_options)
        tuning = _tuned(model, config, config.search, split, config.search.rule or default_rule, model.build)
        return Stage(model, [chosen(tuning, model.config.penalty)], tuning.solution, tuning)

    is_by_group = model.config.reweight == "adaptive_group"
    if model.config.reweight not in ADAPTIVE or (is_by_group and len(model.structure.layout.labels) == 1):
        if config.pilot_lambdas:
            raise ValueError("pilot_lambdas has no effect on a single group, which nothing can outweigh")
        return run(model, "best")
    if config.pilot_lambdas:
        lambdas = [config.pilot_lambdas] * model.config.n_penalties
        pilot = _solved(model, lambdas, split.train, config.solve_options)
    else:
        pilot = run(model, "best")
    if not np.any(pilot.solution["theta"]):
        if config.pilot_lambdas:
            raise ValueError(f"at pilot_lambdas={config.pilot_lambdas} every coefficient is zero; lower them")
        return pilot
    # With the weak groups weighed down, the score has a long flat valley whose far end overfits.
    stage = run(_adapted(pilot, config, split), "one_percent" if is_by_group else "best")
    return replace(stage, pilot_tuning=pilot.tuning)


def _solved(model: Model, lambdas: Sequence[Lambdas], rows: Rows, options: Mapping[str, Any]) -> Stage:
    return Stage(model, lambdas, Fit(model, rows).problem(lambdas).solve(**options))


def _adapted(pilot: Stage, config: Config, split: Split) -> Model:
    """The model with weights from the pilot. Each fold fits a pilot of its own, once."""
    model = pilot.model
    trains = [train for train, _ in split.folds]
    tasks = [(model, pilot.lambdas, train, config.solve_options) for train in trains]
    thetas = [pilot.solution["theta"], *run_tasks(_fold_pilot, tasks, n_jobs=config.n_jobs, progress=False)]

    def adapted(rows: Rows, theta: Floats) -> list[Weights]:
        pairs = zip(model.weights(rows), np.split(theta, model.config.n_penalties), strict=True)
        return [weights.adapted(part, model.config.reweight, model.config.power) for weights, part in pairs]

    sets = [split.train, *trains]
    return model.with_weights(sets, list(map(adapted, sets, thetas)))


def _fold_pilot(model: Model, lambdas: Sequence[Lambdas], rows: Ints, options: Mapping[str, Any]) -> Floats:
    share = model.row_weights[rows].sum() / model.row_weights.sum()  # the loss is a sum over the rows
    lowered = [(share * lambda1, share * lambda2) for lambda1, lambda2 in lambdas]
    return _solved(model, lowered, rows, options).solution["theta"]


def _tuned(
    model: Model,
    config: Config,
    search: SearchConfig,
    split: Split,
    rule: str,
    build: Build,
    size: Size | None = None,
) -> Tuning:
    tunable = _tunable(Job(model, config, split), search, rule, build, size)
    (tuning,) = tune_together([tunable], _settings(search), search.progress)
    return tuning


def _tunable(job: Job, search: SearchConfig, rule: str, build: Build, size: Size | None = None) -> Tunable:
    model, config, split = job
    criteria = search.criteria or (("cv",) if split.validation is None else ("validation",))
    plan = as_plan(
        model.response,
        as_grid(search.lambdas, search.n_lambdas, search.min_ratio, search.early_stop),
        criterion=list(criteria) if len(criteria) > 1 else criteria[0],
        cv=split.folds or search.cv,
        groups=split.groups,
        validation=split.validation,
        rule=rule,
        phi=search.phi,
        size=size or search.sizes,
        early_stop=search.early_stop,
        n_jobs=config.n_jobs,
        random_state=None,
        solve_options=config.solve_options,
    )
    rate = paper_rate(model.response.count(plan.train), model.design.penalized.shape[1])
    plan = replace(plan, phi=plan.phi or (1 if model.config.penalty == "group_lasso" else 5) * rate)
    is_batched = can_batch(model, config, split.train, len(split.folds))
    return Tunable(build, plan, partial(as_regression, model) if is_batched else None)


def _settings(search: SearchConfig) -> list[dict[str, float]]:
    return [{} if ratio is None else {"ratio": ratio} for ratio in search.ratios]


def _record(stage: Stage, rows: Rows, unpack: CalibratedUnpacker | None = None) -> Fitted:
    """What is kept of a stage, which is none of its data."""
    model = stage.model
    config = model.config
    design = model.design[rows]
    first, second = np.transpose(stage.lambdas)
    return Fitted(
        layout=model.structure.layout,
        quantiles=np.atleast_1d(config.quantiles),
        quantile_weights=config.quantile_weights,
        penalty=config.penalty,
        reweight=config.reweight,
        n_rows=len(design),
        unpack=unpack or model.unpacker(design, model.row_weights[rows]),
        lambdas=(first, second) if config.own_penalties else stage.lambdas[0],
        solution=stage.solution,
        tuning=stage.tuning,
        pilot_tuning=stage.pilot_tuning,
    )
