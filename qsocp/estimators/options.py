"""What the estimators' penalty options mean together, and which combinations are refused."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qsocp.model.checks import as_vector, refuse_where
from qsocp.selection.scores import check_choice

# Each penalty: whether it has an l1 term (lambda1), and its second term (lambda2).
PENALTIES = {
    "lasso": (True, None),
    "group_lasso": (False, "group"),
    "sparse_group_lasso": (True, "group"),
    "ridge": (False, "ridge"),
    "elastic_net": (True, "ridge"),
}
ADAPTIVE = ("adaptive", "adaptive_group")
REWEIGHTINGS = (None, *ADAPTIVE, "scad", "mcp")
TUNING_DEFAULTS = {
    "tuning": "auto",
    "cv": None,
    "rule": "auto",
    "phi": None,
    "lambdas": None,
    "n_lambdas": 30,
    "min_ratio": 1e-3,
    "early_stop": True,
}


@dataclass(frozen=True)
class Strength:
    """A point on a path: the leading lambda, and the ratio lambda1/lambda2 where there are two terms."""

    value: Any
    ratio: float | None = None

    def lambdas(self, penalty: str) -> tuple[Any, Any]:
        """(lambda1, lambda2). The leading one is lambda2, unless the penalty has no such term."""
        has_l1, second = PENALTIES[penalty]
        if second is None:
            return self.value, 0.0
        return (self.ratio * self.value if has_l1 else 0.0), self.value


def is_default(value: Any, default: Any) -> bool:
    return value is default or (isinstance(value, str | int | float) and value == default)


def refuse_unused(estimator: Any, defaults: dict[str, Any], why: str) -> None:
    for name, default in defaults.items():
        if not is_default(getattr(estimator, name), default):
            raise ValueError(f"{name} has no effect {why}")


def as_lambdas(value: Any, name: str) -> list[float]:
    values = np.atleast_1d(as_vector(value, name))
    refuse_where(values < 0, values if np.ndim(value) else values[0], name, "must not be negative")
    if not values.size:
        raise ValueError(f"{name} is empty")
    return values.tolist()


def ratios(estimator: Any, penalty: str) -> list[Any]:
    """The values of lambda1/lambda2 to try; [None] for a penalty with one term."""
    if all(PENALTIES[penalty]):
        return as_lambdas(estimator.ratio, "ratio")
    refuse_unused(estimator, {"ratio": 0.5}, f"with penalty={penalty!r}, which has one term")
    return [None]


def given_lambdas(estimator: Any, penalty: str) -> tuple[float, float] | None:
    """The user's (lambda1, lambda2), where one left out follows from `ratio`; None if they are tuned."""
    check_choice(penalty, tuple(PENALTIES), "penalty")
    given = {}
    for name, has_term in zip(("lambda1", "lambda2"), PENALTIES[penalty], strict=True):
        if (value := getattr(estimator, name)) is None:
            continue
        if np.ndim(value):
            raise ValueError(f"{name} must be one number; to choose among several, pass them as lambdas=")
        (value,) = as_lambdas(value, name)
        if has_term:
            given[name] = value
        elif value:
            advice = "; pass groups=, or choose another penalty" if estimator.penalty == "auto" else ""
            raise ValueError(f"{name}={value} has no effect on the {penalty!r} penalty{advice}")
    if not given:
        return None

    refuse_unused(estimator, TUNING_DEFAULTS, "when lambda1 or lambda2 is given, since nothing is tuned")
    ratio, *others = ratios(estimator, penalty)
    if len(given) == 2:
        refuse_unused(estimator, {"ratio": 0.5}, "when both lambda1 and lambda2 are given")
    elif ratio is not None:
        ((name, value),) = given.items()
        if others or not ratio or not value:
            raise ValueError(
                f"with {name}={value} and ratio={estimator.ratio} the other lambda is unclear: "
                "give both, or choose a penalty with one term"
            )
        given = {"lambda1": ratio * value, "lambda2": value / ratio} | given
    return given.get("lambda1", 0.0), given.get("lambda2", 0.0)
