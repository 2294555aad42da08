"""The rules that choose a row from a table of scores, and the doubt about a best value at an end."""

import numpy as np
import pandas as pd

RULES = ("best", "one_percent", "one_se", "near_one")


def choose(table: pd.DataFrame, criterion: str, rule: str) -> int:
    """The row of the largest lambda, or the nearest to 1, whose score is within an allowance of the best."""
    scores = table[criterion].to_numpy()
    best, allowance = int(np.argmin(scores)), 0.0
    loss = scores[best] if criterion in ("cv", "validation") else 1.0  # the others are logarithms
    error = table["cv_se"].iloc[best] if criterion == "cv" and rule in ("one_se", "near_one") else np.nan
    if rule == "near_one":
        near = np.flatnonzero(scores <= scores[best] + np.nan_to_num(error, nan=0.05 * loss))
        with np.errstate(divide="ignore"):
            return int(near[np.argmin(np.abs(np.log(table["lambda"].to_numpy()[near])))])
    if rule == "one_percent":
        allowance = 0.01 * min(loss, scores[0] - scores[best])  # an outlier inflates the loss, not the gain
    elif rule == "one_se":
        allowance = np.nan_to_num(error)
    return int(np.argmax(scores <= scores[best] + allowance))


def deciding_rows(table: pd.DataFrame, criterion: str, rule: str) -> tuple[int, int]:
    """The row of the best score, and the rule's choice."""
    return int(np.argmin(table[criterion].to_numpy())), choose(table, criterion, rule)


def doubt(
    table: pd.DataFrame, criterion: str, rule: str, *, is_listed: bool, is_complete: bool
) -> str | None:
    """Why the best score may mislead, if it lies at an end of the lambdas that could be chosen.

    Args:
        is_listed: Whether the lambdas are the user's.
        is_complete: Whether no smaller lambda gives another fit.
    """
    scores, best = table[criterion].to_numpy(), int(np.argmin(table[criterion]))
    if rule == "near_one" and choose(table, criterion, rule) != best:
        return None
    if len(scores) < (3 if is_listed else 2):  # of two listed values, an end must win
        return None
    lowest = f"{criterion} is lowest at lambda = {table['lambda'].iloc[best]:.4g}"
    if best == len(scores) - 1:
        is_flat = np.isclose(
            scores[-1], scores[-2], rtol=1e-9, atol=0
        )  # then rounding chose among equal fits
        return (
            None if is_complete or is_flat else f"{lowest}, the smallest tried: a smaller one may be better"
        )
    if np.isinf(scores[best + 1]):
        return (
            f"{lowest}, the last before the fits pass through half of the rows. There it falls because they "
            "overfit: tune by cross-validation"
        )
    if best == 0 and is_listed:
        return f"{lowest}, the largest tried: the best may lie outside the lambdas given"
    return (
        f"{lowest}, the largest tried: no penalized term improves on the empty model" if best == 0 else None
    )
