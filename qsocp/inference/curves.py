"""For each curve: the test that it adds nothing, and its slope with a standard error at every point."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from qsocp.inference.bands import band
from qsocp.inference.candidates import leading
from qsocp.inference.components import Components
from qsocp.inference.debiased import DoubleSelection, together
from qsocp.inference.estimates import Estimates
from qsocp.inference.hypotheses import quadratic_form
from qsocp.inference.regression import Observations, covariance
from qsocp.model.checks import Floats, Ints

_TESTED = (2, 4, 8)  # components: few find a smooth slope best, and more a rough one


@dataclass(frozen=True)
class CurveResult:
    """A slope for each set of slopes.

    Attributes:
        functions: The k functions that it is a sum of.
        params: Their coefficients, with a row for each set; and `covariances`, a matrix for each.
        count: The median of the estimates' effective counts; and `freedom`, its degrees of freedom.
        n_components: How many were estimated, if the functions are not those.
    """

    pvalue: float
    functions: Floats
    params: Floats
    covariances: Floats
    count: float = np.inf
    freedom: float = np.inf
    n_components: int | None = None

    @classmethod
    def of(cls, estimates: Estimates, pvalue: float, functions: Floats) -> "CurveResult":
        reference = estimates.reference
        entries = np.arange(len(estimates.params)).reshape(len(reference.supports), -1)
        blocks = estimates.covariance[entries[:, :, None], entries[:, None, :]]
        count = np.median(reference.of_coefficients[entries], axis=1).min()
        freedom = float(reference.freedom(count))
        return cls(pvalue, functions, estimates.params[entries], blocks, float(count), freedom)

    def bands(self, level: float, *, simultaneous: bool) -> Floats:
        """Of shape (2, sets, *the slope's shape)."""
        edges = []
        for params, spread in zip(self.params, self.covariances, strict=True):
            slope = np.tensordot(params, self.functions, 1)
            if not params.size:
                edges.append(np.array([slope - np.inf, slope + np.inf]))
                continue
            errors = np.sqrt(np.maximum(spread.diagonal(), np.finfo(float).eps * spread.max()))
            spectrum, vectors = np.linalg.eigh(spread / np.outer(errors, errors))
            factors = np.tensordot((vectors * np.sqrt(spectrum.clip(0))).T * errors, self.functions, 1)
            edges.append(band(slope, factors, self.freedom, level, simultaneous=simultaneous))
        return np.stack(edges, axis=1)


def n_fitted(selections: Sequence[DoubleSelection], columns: Ints, count: int | None) -> int:
    """The number of a curve's components to fit: `count`, or what y calls for."""
    if count is not None:
        return min(count, len(columns))
    return len(leading(columns, np.concatenate([selection.predictors for selection in selections])))


def debiased_curve(
    selections: Sequence[DoubleSelection],
    rows: Observations,
    columns: Ints,
    components: Components,
    count: int | None,
) -> CurveResult:
    """From the columns of the curve's components. `count` of them make the band, or what y calls for."""
    if not (size := n_fitted(selections, columns, count)):  # a curve that is the same in every row
        n_sets = len(selections)
        functions = np.empty((0, *components.basis.weights.shape))
        return CurveResult(1.0, functions, np.empty((n_sets, 0)), np.empty((n_sets, 0, 0)))
    sets = [selection.coefficients(columns[:size], kin=columns) for selection in selections]
    curve = CurveResult.of(together(sets, rows), _score_test(selections, rows, columns), components.functions)
    means, covariances = zip(*map(components.slope, curve.params, curve.covariances), strict=True)
    return replace(curve, params=np.array(means), covariances=np.array(covariances), n_components=size)


def _score_test(selections: Sequence[DoubleSelection], rows: Observations, columns: Ints) -> float:
    """Rank score tests of the first few components, whose numbers y has no say in, joined by Bonferroni."""
    counts, pvalues = sorted({min(count, len(columns)) for count in _TESTED}), []
    for count in counts:
        steps = [selection.score_step(columns[:count], columns) for selection in selections]
        values = np.concatenate([step.params for step in steps])
        pvalues.append(stats.chi2.sf(*quadratic_form(values, covariance(steps, rows))))
    return float(min(1.0, len(counts) * min(pvalues)))
