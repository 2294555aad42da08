"""A fitted estimator in words."""

from typing import Any

import numpy as np
import pandas as pd

from qsocp.estimators.design import CurveLayout
from qsocp.estimators.options import PENALTIES

_MOST_ROWS = 30
_REWEIGHTINGS = {
    None: "",
    "adaptive": ", adaptive by entry and by group",
    "adaptive_group": ", adaptive by group",
    "scad": ", as SCAD",
    "mcp": ", as MCP",
}


class Summary(str):
    """Text that shows as itself at a prompt or in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def summarize(estimator: Any) -> Summary:
    fitted = estimator._fitted
    facts = _facts(fitted, estimator.is_local_)
    head = [type(estimator).__name__, *(f"  {name:<10} {fact}" for name, fact in facts.items())]
    return Summary("\n\n".join(["\n".join(head), _selection(estimator), _coefficients(estimator)]))


def _facts(fitted: Any, is_local: bool) -> dict[str, str]:
    levels = ", ".join(f"{level:g}" for level in fitted.quantiles)
    kind = "" if fitted.quantiles.size == 1 else " (own slopes)" if fitted.unpack.joint else " (composite)"
    terms = zip(("lambda1", "lambda2"), fitted.lambdas, PENALTIES[fitted.penalty], strict=True)
    lambdas = ", ".join(f"{name} = {value:.4g}" for name, value, has_term in terms if has_term)
    tuning, solution = fitted.tuning, fitted.solution
    if tuning is None:
        lambdas += " (given)"
    else:
        criterion = tuning.criteria[0]
        rule = "" if tuning.rule == "best" else f", rule {tuning.rule}"
        score = tuning.table[criterion].iloc[tuning.index]
        lambdas += f" (of {len(tuning.table)} tried; {criterion} = {score:.4g}{rule})"
    scaled = "" if (fitted.unpack.scales == 1).all() else ", on scaled predictors"
    outcome = f"{solution.status}, gap {solution.gap:.1e}, by {solution.solver}"
    return {
        "rows": str(fitted.n_rows),
        "quantile": levels + kind,
        "penalty": fitted.penalty.replace("_", " ") + _REWEIGHTINGS[fitted.reweight] + scaled,
        "lambdas": lambdas,
        "solution": outcome + (" (the penalty is not convex: there may be a better fit)" if is_local else ""),
    }


def _selection(estimator: Any) -> str:
    layout, theta = estimator._fitted.layout, np.atleast_2d(estimator._fitted.coefficients.theta)
    sizes = np.bincount(layout.groups)
    noun = "curves" if isinstance(layout, CurveLayout) else "groups" if sizes.max() > 1 else "columns"
    title = f"Selected {len(estimator.selected_)} of {len(sizes)} {noun}"
    if noun == "columns" or not estimator.selected_:
        return title
    table = pd.DataFrame(
        {
            "norm": list(estimator.norms_.values()),
            "non-zero": np.bincount(layout.groups, theta.any(axis=0)).astype(int),
            "of": sizes,
        },
        index=[str(label) for label in layout.labels],
    )
    return f"{title}\n{_text(table[table['norm'] > 0].sort_values('norm', ascending=False))}"


def _coefficients(estimator: Any) -> str:
    fitted = estimator._fitted
    fit, n_quantiles = fitted.coefficients, fitted.quantiles.size
    if isinstance(fitted.layout, CurveLayout):
        names, values = fitted.layout.covariate_names, fit.gamma
    else:
        shown = np.atleast_2d(estimator.coef_).any(axis=0) | ~fitted.layout.is_penalized
        names, values = [estimator.coef_names_[j] for j in np.flatnonzero(shown)], estimator.coef_[..., shown]
    table = pd.DataFrame(
        np.vstack([np.atleast_1d(fit.intercept), np.broadcast_to(values, (n_quantiles, len(names))).T]),
        index=["intercept", *map(str, names)],
        columns=[f"tau={level:g}" for level in fitted.quantiles],
    )
    return f"Coefficients\n{_text(table)}"


def _text(table: pd.DataFrame) -> str:
    lines = table.iloc[:_MOST_ROWS].to_string(float_format="{:.5g}".format).splitlines()
    if len(table) > _MOST_ROWS:
        lines.append(f"and {len(table) - _MOST_ROWS} more")
    return "\n".join(f"  {line}" for line in lines)
