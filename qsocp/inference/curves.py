"""For each curve: the test that it adds nothing, and its slope with a standard error at every point."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from qsocp.inference.candidates import leading
from qsocp.inference.debiased import DoubleSelection
from qsocp.inference.hypotheses import quadratic_form
from qsocp.inference.regression import Observations, covariance
from qsocp.model.checks import Floats, Ints

_TESTED = (2, 4, 8)  # components: few find a smooth slope best, and more a rough one


@dataclass(frozen=True)
class CurveResult:
    """Attributes:
    functions: The k functions that the band's slope is a sum of.
    params: Their coefficients, with a row for each set of slopes; and `covariances`, a matrix for each.
    """

    pvalue: float
    functions: Floats
    params: Floats
    covariances: Floats

    @property
    def slope(self) -> Floats:
        return np.tensordot(self.params, self.functions, 1)

    @property
    def errors(self) -> Floats:
        """The standard error of `slope`."""
        variances = np.sum(np.tensordot(self.covariances, self.functions, 1) * self.functions, axis=1)
        return np.sqrt(np.maximum(variances, 0))


def debiased_curve(
    selections: Sequence[DoubleSelection],
    rows: Observations,
    columns: Ints,
    functions: Floats,
    count: int | None,
) -> CurveResult:
    """From the columns of the curve's components. `count` of them make the band, or what y calls for."""
    if not columns.size:  # a curve that is the same in every row
        return CurveResult(1.0, functions, np.empty((len(selections), 0)), np.empty((len(selections), 0, 0)))
    count = count or len(leading(columns, np.concatenate([own.predictors for own in selections])))
    estimates = [own.coefficients(columns[:count], kin=columns) for own in selections]
    return CurveResult(
        _score_test(selections, rows, columns),
        functions[:count],
        np.array([own.params for own in estimates]),
        np.array([covariance([own], rows) for own in estimates]),
    )


def _score_test(selections: Sequence[DoubleSelection], rows: Observations, columns: Ints) -> float:
    """Rank score tests of the first few components, whose numbers y has no say in, joined by Bonferroni."""
    counts, pvalues = sorted({min(count, len(columns)) for count in _TESTED}), []
    for count in counts:
        steps = [own.coefficients(columns[:count], kin=columns, at_zero=True) for own in selections]
        values = np.concatenate([own.params for own in steps])
        pvalues.append(stats.chi2.sf(*quadratic_form(values, covariance(steps, rows))))
    return float(min(1.0, len(counts) * min(pvalues)))
