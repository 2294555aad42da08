"""The reasons to doubt an interval, in words: whose it is, the cause, and what to do."""

from collections.abc import Hashable, Sequence

import numpy as np

from qsocp.inference.regression import Regression
from qsocp.inference.support import FEWEST, Reference, Support
from qsocp.model.checks import Bools, Floats

_FEWEST_FOR_A_DENSITY = 15.0  # the count that the classical methods need
_COARSEST = 1.5  # the step of y, in standard errors
_MOST_NAMES = 4


def listed(names: Sequence[Hashable], is_named: Bools | None = None, noun: str = "column") -> str:
    """A name that is a number follows the noun."""
    places = range(len(names)) if is_named is None else np.flatnonzero(is_named).tolist()
    first = [names[place] for place in places[:_MOST_NAMES]]
    shown = ", ".join(f"{noun} {name}" if isinstance(name, int) else repr(name) for name in first)
    return shown + (f" and {len(places) - _MOST_NAMES} more" if len(places) > _MOST_NAMES else "")


def of_hidden_noise(subject: str, reference: Reference) -> str:
    unit = "row" if reference.clusters is None else "cluster"
    outcome = "its standard error is too small" if reference.is_classical else "it has no standard error"
    return (
        f"{subject} rests on one {unit} that the fit gives a level of its own, so no residual shows its "
        f"noise and {outcome}. Merge that level with others, or take it as a control only"
    )


def of_few(subject: str, counts: Floats, reference: Reference) -> str:
    count = f"only about {counts[0]:.2g}" if len(counts) == 1 else f"as few as {counts.min():.2g}"
    if reference.is_classical:
        return (
            f"{subject} rests on {count} rows, too few to estimate a density from, so the "
            "interval may be too narrow. Use method='auto'"
        )
    if reference.clusters is not None:
        unit, cause = "clusters", "few clusters differ in it, or a few large ones outweigh the rest"
        advice = "More such clusters would help, or weights that even out their sizes"
    else:
        unit, cause = "rows", "a level is rare, or a few values or weights are extreme"
        advice = "Merge rare levels, transform a skewed column, or trim the weights"
    if min(support.tails.min() for support in reference.supports) < 0.5:
        cause += ", or few rows lie beyond the quantile"
        advice += "; or take a quantile nearer the median"
    return f"{subject} rests on {count} {unit}, so the interval and the p-value are rough: {cause}. {advice}"


def is_few(counts: Floats, reference: Reference) -> Bools:
    return (counts > 0) & (counts < (_FEWEST_FOR_A_DENSITY if reference.is_classical else FEWEST))


def of_counts(
    names: Sequence[Hashable], counts: Floats, reference: Reference, *, are_rows: bool = False
) -> list[str]:
    """Of coefficients, or of the predictions at rows. A count of NaN is of an estimate that needs no word."""

    def subject(is_named: Bools) -> str:
        return f"the prediction at {each(names, is_named, 'row')}" if are_rows else each(names, is_named)

    doubts = []
    if (counts == 0).any():
        doubts.append(of_hidden_noise(subject(counts == 0), reference))
    if (is_low := is_few(counts, reference)).any():
        doubts.append(of_few(subject(is_low), counts[is_low], reference))
    return doubts


def of_ties(subject: str) -> str:
    return (
        f"because y has ties, so many rows lie exactly on the fit that {subject} moves in steps "
        "larger than its standard error, which may be far too small. Spread y over its steps, as by "
        "y + step * rng.uniform(-0.5, 0.5, len(y)), and fit again"
    )


def moves_in_steps(regression: Regression, support: Support, residuals: Floats) -> Bools:
    """Whether ties in y make each coefficient coarser than its standard error.

    A share m of the rows on the fit is a step of m / f in the estimate, whose standard error is
    about k / (2 f sqrt(count)), with the tail's factor k. The density f cancels.
    """
    rows, size = regression.rows, regression.design.shape[1]
    is_on_fit = residuals == 0
    n_on_fit = np.sum(is_on_fit @ rows.counts)
    if n_on_fit <= size:
        return np.zeros(support.tails.size, bool)
    reference = Reference.of([support], rows, size)
    shares = reference.shares(np.eye(support.tails.size), is_on_fit.mean(axis=0)) * (1 - size / n_on_fit)
    return 2 * shares * np.sqrt(reference.of_coefficients) > _COARSEST * support.tails


def each(names: Sequence[Hashable], is_named: Bools, noun: str = "column") -> str:
    return "each of " * bool(is_named.sum() > 1) + listed(names, is_named, noun)
