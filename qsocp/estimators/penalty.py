"""The estimators' penalties: their terms, their weights, and how a first fit changes those."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qsocp.model.atoms import group_l2, l1, ridge
from qsocp.model.checks import Floats, Ints
from qsocp.model.constraints import group_norms
from qsocp.model.expression import Expression
from qsocp.model.objective import Objective
from qsocp.model.parameter import Formula
from qsocp.selection.reweighting import AdaptiveRule


class Terms(NamedTuple):
    """Which terms a penalty has."""

    has_l1: bool  # which lambda1 multiplies
    second: str | None  # which lambda2 multiplies


PENALTIES = {
    "lasso": Terms(True, None),
    "group_lasso": Terms(False, "group"),
    "sparse_group_lasso": Terms(True, "group"),
    "ridge": Terms(False, "ridge"),
    "elastic_net": Terms(True, "ridge"),
    "learned": Terms(False, "ridge"),  # for curves alone
}
ADAPTIVE = ("adaptive", "adaptive_group")
CONCAVE = ("scad", "mcp")

Lambdas = tuple[float, float]
Multipliers = tuple[float | Formula, float | Formula]


def along_path(penalty: str, value: float | Formula, ratio: float | None) -> Multipliers:
    """(lambda1, lambda2) at a point of a path. Its value is lambda2, unless the penalty has no such term."""
    if PENALTIES[penalty].second is None:
        return value, 0.0
    return (0.0 if ratio is None else ratio * value), value


@dataclass(frozen=True)
class Weights:
    """A penalty's weight for each entry and for each group, and the group of each entry."""

    by_entry: Floats
    by_group: Floats
    groups: Ints

    def tiled(self, n_slopes: int) -> "Weights":
        """For several quantiles' slopes, which share their groups."""
        return Weights(np.tile(self.by_entry, n_slopes), self.by_group, np.tile(self.groups, n_slopes))

    def adapted(self, theta: Floats, reweight: str | None, power: float | None) -> "Weights":
        """The weights of a second fit, which are heavy where the first fit's `theta` is small."""
        norms = group_norms(theta, self.groups)
        if reweight == "adaptive":
            rule = AdaptiveRule(power or 1, is_relative=True)
            by_entry = rule.weights(self.by_entry, np.abs(theta))
        else:
            # Weights below one would let the strongest groups overfit while lambda holds the weak ones down.
            rule = AdaptiveRule(power or 3, is_relative=True, least=1)
            by_entry = rule.weights(self.by_entry, norms, self.groups)
        return Weights(by_entry, rule.weights(self.by_group, norms), self.groups)

    def terms(self, penalty: str, lambdas: Multipliers, theta: Expression) -> list[Objective]:
        """The penalty's atoms on theta, each times its lambda."""
        has_l1, second = PENALTIES[penalty]
        terms = [lambdas[0] * l1(theta, weights=self.by_entry)] if has_l1 else []
        if second == "group":
            terms.append(lambdas[1] * group_l2(theta, self.groups, weights=dict(enumerate(self.by_group))))
        elif second == "ridge":
            terms.append(lambdas[1] * ridge(theta, weights=self.by_entry))
        return terms
