"""The options that need no data, read once into types. Combinations that make no sense are refused here."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qsocp.data.columns import by_quantile
from qsocp.estimators.options import Options, as_lambdas
from qsocp.estimators.penalty import ADAPTIVE, CONCAVE, PENALTIES, Lambdas
from qsocp.model.checks import Floats, as_positive, as_quantiles, as_weights
from qsocp.selection.criteria import SIZES
from qsocp.selection.grid import MIN_RATIO, N_VALUES, read_spacing
from qsocp.selection.rules import RULES
from qsocp.selection.scores import CRITERIA, check_choice

_LAMBDAS = ("lambda1", "lambda2")
_SPARSE_SIDE = 15  # of `n_lambdas`, for each multiple that is tried on either side of 1
_GRID_OPTIONS = ("lambdas", "n_lambdas", "min_ratio", "early_stop")
SEARCH_OPTIONS = ("tuning", "cv", "rule", "phi", "size", "lambda_per_quantile", *_GRID_OPTIONS)


@dataclass(frozen=True)
class ModelConfig:
    """What is fitted.

    Attributes:
        quantiles: Of shape () or (K,), as they were given.
        own_penalties: Whether each quantile's slopes have a penalty of their own, with its own lambdas.
    """

    quantiles: Floats
    quantile_weights: Floats
    penalty: str
    reweight: str | None
    power: float | None
    concavity: float | None
    fit_intercept: bool
    joint: bool
    own_penalties: bool

    @property
    def n_slopes(self) -> int:
        """How many slopes each column has."""
        return self.quantiles.size if self.joint else 1

    @property
    def is_composite(self) -> bool:
        """Whether several quantiles share one slope."""
        return self.quantiles.size > 1 and not self.joint

    @property
    def n_penalties(self) -> int:
        """How many pairs of lambdas there are."""
        return self.n_slopes if self.own_penalties else 1


@dataclass(frozen=True)
class SearchConfig:
    """How the lambdas are chosen. None leaves a choice to the data or to the stage of the fit."""

    criteria: tuple[str, ...] | None
    rule: str | None
    sizes: tuple[str, ...]
    phi: float | None
    ratios: tuple[float | None, ...]
    lambdas: Floats | None
    n_lambdas: int
    min_ratio: float
    early_stop: bool
    cv: Any  # read with the rows, by `make_folds`
    random_state: int | np.random.RandomState | np.random.Generator | None
    progress: bool | None

    def around_one(self) -> "SearchConfig":
        """With a list of lambdas that spans `min_ratio` and has 1 in its middle."""
        count, min_ratio = read_spacing(self.n_lambdas, self.min_ratio)
        side = math.ceil(count / (_SPARSE_SIDE if self.early_stop else 2))
        lambdas = min_ratio ** (np.arange(-side, side + 1) / (2 * side))
        return replace(self, lambdas=lambdas, n_lambdas=N_VALUES, min_ratio=MIN_RATIO)


@dataclass(frozen=True)
class Config:
    """Either `lambdas`, with a pair for each penalty, or `search` is set."""

    model: ModelConfig
    lambdas: tuple[Lambdas, ...] | None
    search: SearchConfig | None
    pilot_lambdas: Lambdas | None
    solve_options: Mapping[str, Any]
    n_jobs: int | None
    progress: bool | None

    @property
    def uses_groups(self) -> bool:
        """Whether labels of the rows change the fit."""
        return self.cross_validates or self.model.penalty == "learned"

    @property
    def cross_validates(self) -> bool:
        """Whether it makes folds, when it has no validation set."""
        return self.search is not None and "cv" in (self.search.criteria or ("cv",))


def is_tuned(options: Options) -> bool:
    """Whether no term of the penalty was given a lambda."""
    terms = PENALTIES[options.choice("penalty", PENALTIES)]
    return all(options[name] is None for name, has_term in zip(_LAMBDAS, terms, strict=True) if has_term)


def read_config(options: Options) -> Config:
    """All the options that need no data, checked."""
    model = _read_model(options)
    lambdas = _read_lambdas(options, model)
    return Config(
        model=model,
        lambdas=lambdas,
        search=None if lambdas else _read_search(options, model),
        pilot_lambdas=_read_pilot_lambdas(options, model),
        solve_options={
            "solver": options["solver"],
            "tol": options["tol"],
            **(options["solve_options"] or {}),
        },
        n_jobs=options["n_jobs"],
        progress=options["progress"],
    )


def _read_model(options: Options) -> ModelConfig:
    quantiles = as_quantiles(options["quantile"], "quantile")
    penalty = options.choice("penalty", PENALTIES)
    reweight = options.choice("reweight", (None, *ADAPTIVE, *CONCAVE))
    joint = options.flag("joint")
    options.flag("sort_predictions")  # only checked here: `predict` reads it
    if quantiles.size == 1:
        options.refuse_unused(["quantile_weights", "joint"], "with one quantile")
    if not joint:
        why = "without joint=True: quantiles that share one slope"
        options.refuse_unused(["non_crossing", "sort_predictions"], f"{why} never cross")
        options.refuse_unused(["lambda_per_quantile"], f"{why} share its penalty")
    if is_per_quantile := options.flag("lambda_per_quantile"):
        options.refuse_unused(["quantile_weights"], "on quantiles that are each tuned alone")
    if PENALTIES[penalty].second != "group":
        options.refuse_unused(["group_weights"], f"on the penalty {penalty!r}, which has no group term")
    if reweight not in ADAPTIVE:
        options.refuse_unused(["power", "pilot_lambdas"], "unless reweight is 'adaptive' or 'adaptive_group'")
    if reweight not in CONCAVE:
        options.refuse_unused(["concavity"], "unless reweight is 'scad' or 'mcp'")
    elif PENALTIES[penalty].second == "ridge":
        raise ValueError(f"reweight={reweight!r} bends the l1 and group norms, not the penalty {penalty!r}")
    weights = by_quantile(options["quantile_weights"], quantiles, "quantile_weights")
    return ModelConfig(
        quantiles=quantiles,
        quantile_weights=as_weights(weights, quantiles.size, "quantile_weights"),
        penalty=penalty,
        reweight=reweight,
        power=None if options["power"] is None else as_positive(options["power"], "power"),
        concavity=options["concavity"],
        fit_intercept=options.flag("fit_intercept"),
        joint=joint,
        own_penalties=is_per_quantile or any(np.iterable(options[name]) for name in _LAMBDAS),
    )


def _read_lambdas(options: Options, model: ModelConfig) -> tuple[Lambdas, ...] | None:
    """The user's lambdas, where one left out follows from `ratio`; None if they are tuned."""
    given = {}
    for name, has_term in zip(_LAMBDAS, PENALTIES[model.penalty], strict=True):
        if (value := options[name]) is None:
            continue
        values = as_lambdas(by_quantile(value, model.quantiles, name), name)
        if np.iterable(value) and not (model.joint and values.size == model.n_slopes):
            raise ValueError(
                f"{name} must be one number, or with joint=True one for each quantile; "
                "to choose among several, pass them as lambdas="
            )
        if has_term:
            given[name] = np.broadcast_to(values, model.n_penalties)
        elif values.any():
            advice = "; pass groups=, or choose another penalty" if options.is_auto("penalty") else ""
            raise ValueError(f"{name}={value} has no effect on the {model.penalty!r} penalty{advice}")
    if not given:
        return None

    options.refuse_unused(SEARCH_OPTIONS, "when lambda1 or lambda2 is given, since nothing is tuned")
    ratio, *others = _read_ratios(options, model.penalty)
    if len(given) == 2:
        options.refuse_unused(["ratio"], "when both lambda1 and lambda2 are given")
    elif ratio is not None:
        ((name, values),) = given.items()
        if others or (name == "lambda1" and not ratio):
            raise ValueError(
                f"with {name}={options[name]} and ratio={options['ratio']} the other lambda is unclear: "
                "give both, or choose a penalty with one term"
            )
        given |= {"lambda2": values / ratio} if name == "lambda1" else {"lambda1": ratio * values}
    first, second = (given.get(name, np.zeros(model.n_penalties)).tolist() for name in _LAMBDAS)
    return tuple(zip(first, second, strict=True))


def _read_pilot_lambdas(options: Options, model: ModelConfig) -> Lambdas | None:
    if (given := options["pilot_lambdas"]) is None:
        return None
    values = as_lambdas(given, "pilot_lambdas").tolist()
    terms = PENALTIES[model.penalty]
    if len(values) != 2 or any(value and not has_term for value, has_term in zip(values, terms, strict=True)):
        raise ValueError(
            f"pilot_lambdas must be (lambda1, lambda2), with 0 for a term that the penalty "
            f"{model.penalty!r} lacks, got {given!r}"
        )
    return values[0], values[1]


def _read_ratios(options: Options, penalty: str) -> tuple[float | None, ...]:
    """The values of lambda1/lambda2 to try; (None,) for a penalty with one term."""
    if all(PENALTIES[penalty]):
        return tuple(as_lambdas(options["ratio"], "ratio").tolist())
    options.refuse_unused(["ratio"], f"with penalty={penalty!r}, which has one term")
    return (None,)


def _read_search(options: Options, model: ModelConfig) -> SearchConfig:
    criteria = None if options.is_auto("tuning") else _listed(options, "tuning", CRITERIA)
    if len(criteria or ()) > 1 and model.reweight in ADAPTIVE and options["pilot_lambdas"] is None:
        raise ValueError(
            f"tuning={options['tuning']!r} needs one path for all its criteria, but the second path of "
            f"reweight={model.reweight!r} depends on the choice on the first: give one criterion, "
            "or pilot_lambdas"
        )
    options.auto.setdefault("size", "nonzero" if model.penalty == "lasso" else "interpolated")
    ratios = _read_ratios(options, model.penalty)
    if model.penalty == "learned":
        ratios = (0.0,)  # it has no l1 term, but programs read `tuning_.setting["ratio"]` of a default fit
    return SearchConfig(
        criteria=criteria,
        rule=None if options.is_auto("rule") else options.choice("rule", RULES),
        sizes=_listed(options, "size", SIZES),
        phi=options["phi"],
        ratios=ratios,
        lambdas=None if options["lambdas"] is None else as_lambdas(options["lambdas"], "lambdas"),
        n_lambdas=options["n_lambdas"],
        min_ratio=options["min_ratio"],
        early_stop=options.flag("early_stop"),
        cv=options["cv"],
        random_state=options["random_state"],
        progress=options["progress"],
    )


def _listed(options: Options, name: str, choices: tuple[str, ...]) -> tuple[str, ...]:
    """An option that takes one choice or several. "auto" may only stand alone."""
    given = options[name]
    values = list(given) if isinstance(given, list | tuple | np.ndarray) and len(given) else [given]
    for value in values:
        check_choice(value, ("auto", *choices) if len(values) == 1 and value is given else choices, name)
    return tuple(map(str, values))
