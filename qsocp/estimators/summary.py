"""A fitted estimator in words."""

from itertools import compress

import numpy as np
import pandas as pd

from qsocp.estimators.design import CurveLayout
from qsocp.estimators.fitted import Fitted
from qsocp.estimators.penalty import PENALTIES
from qsocp.selection.result import Tuning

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


def summarize(title: str, fitted: Fitted) -> Summary:
    """The facts of the fit, what it selected, and its coefficients."""
    head = [title, *(f"  {name:<10} {fact}" for name, fact in _facts(fitted).items())]
    return Summary("\n\n".join(["\n".join(head), _selection(fitted), _coefficients(fitted)]))


def _facts(fitted: Fitted) -> dict[str, str]:
    levels = ", ".join(f"{level:g}" for level in fitted.quantiles)
    kind = "" if fitted.quantiles.size == 1 else " (own slopes)" if fitted.unpack.joint else " (composite)"
    solution = fitted.solution
    scaled = ", on scaled predictors" if fitted.unpack.is_scaled else ""
    outcome = f"{solution.status}, gap {solution.gap:.1e}, by {solution.solver}"
    if fitted.is_local:
        outcome += " (the penalty is not convex: there may be a better fit)"
    return {
        "rows": str(fitted.n_rows),
        "quantile": levels + kind,
        "penalty": fitted.penalty.replace("_", " ") + _REWEIGHTINGS[fitted.reweight] + scaled,
        "lambdas": ("\n" + 13 * " ").join(_lambdas(fitted)),
        "solution": outcome,
    }


def _lambdas(fitted: Fitted) -> list[str]:
    """One line, or one for each quantile that has lambdas of its own."""
    if np.ndim(fitted.lambdas[0]) == 0:
        return [_choice(fitted.penalty, np.array(fitted.lambdas), fitted.tuning)]
    tunings = [alone.tuning for alone in fitted.alone] or [None] * fitted.quantiles.size
    lines = zip(fitted.quantiles, np.transpose(fitted.lambdas), tunings, strict=True)
    return [f"tau={level:g}: {_choice(fitted.penalty, pair, tuning)}" for level, pair, tuning in lines]


def _choice(penalty: str, pair: np.ndarray, tuning: Tuning | None) -> str:
    terms = zip(("lambda1", "lambda2"), pair, PENALTIES[penalty], strict=True)
    lambdas = ", ".join(f"{name} = {value:.4g}" for name, value, has_term in terms if has_term)
    if tuning is None:
        return f"{lambdas} (given)"
    criterion = tuning.criteria[0]
    rule = "" if tuning.rule == "best" else f", rule {tuning.rule}"
    score = tuning._ranked[criterion].iloc[tuning.index]
    return f"{lambdas} (of {len(tuning._ranked)} tried; {criterion} = {score:.4g}{rule})"


def _selection(fitted: Fitted) -> str:
    layout = fitted.layout
    theta = np.atleast_2d(fitted.coefficients.theta)
    norms = layout.norms(fitted.coefficients)
    sizes = np.bincount(layout.groups)
    noun = "curves" if isinstance(layout, CurveLayout) else "groups" if sizes.max() > 1 else "columns"
    title = f"Selected {np.count_nonzero(norms)} of {len(sizes)} {noun}"
    if noun == "columns" or not norms.any():
        return title
    table = pd.DataFrame(
        {
            "norm": norms,
            "non-zero": np.bincount(layout.groups, theta.any(axis=0)).astype(int),
            "of": sizes,
        },
        index=[str(label) for label in layout.labels],
    )
    return f"{title}\n{_text(table[table['norm'] > 0].sort_values('norm', ascending=False))}"


def _coefficients(fitted: Fitted) -> str:
    fit = fitted.coefficients
    n_quantiles = fitted.quantiles.size
    if isinstance(fitted.layout, CurveLayout):
        names = fitted.layout.covariate_names
        values = fit.gamma
    else:
        coef = fitted.layout.coef(fit)
        shown = np.atleast_2d(coef).any(axis=0) | ~fitted.layout.is_penalized
        names = list(compress(fitted.layout.encoding.names, shown))
        values = coef[..., shown]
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
