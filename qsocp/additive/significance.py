"""A test for each term of an additive fit, that it is zero."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from qsocp.additive.fitted import AdditiveFit
from qsocp.additive.linear import INTERCEPT
from qsocp.additive.result import Uncertainty
from qsocp.inference.result import Inference
from qsocp.model.checks import Floats, Ints
from qsocp.prior.pilot import Learner, Pilot

Tests = dict[
    str, list[tuple[float, float]]
]  # for each term and quantile: degrees of freedom, and the p-value


def test_of_effect(
    fitted: AdditiveFit, uncertainty: Uncertainty, label: str, gram: Floats, place: int
) -> tuple[float, float]:
    """Wald's test of the term's fitted values, in as many directions as it has freedom (Wood, 2013)."""
    spectrum, vectors = np.linalg.eigh(gram)
    root = (vectors * np.sqrt(spectrum.clip(0))).T
    if not (factors := uncertainty.factors(label, root, place)).any():
        return 0.0, np.nan
    _, errors, directions = np.linalg.svd(factors, full_matrices=False)
    freedom = float(fitted.freedom[label].max())
    rank = int(np.clip(np.ceil(freedom - 0.05), 1, np.count_nonzero(errors > 1e-6 * errors[0])))
    scores = directions[:rank] @ root @ fitted.coefficients[label][:, place] / errors[:rank]
    return freedom, float(stats.f.sf(scores @ scores / rank, rank, uncertainty.freedom[place]))


def test_of_variances(pilot: Pilot, span: slice) -> float:
    """The location's evidence with the term and without it. By chance, a variance is 0 half of the time."""
    location, groups = pilot.location, pilot.structure.groups
    count = len(set(groups[span]))
    is_out = np.isin(groups, groups[span])
    without = Learner(groups)(location.model, location.model.y, is_out=is_out)
    if (statistic := 2 * (location.log_evidence - without.log_evidence)) <= 0:
        return 1.0
    counts = np.arange(1, count + 1)
    return float(stats.binom.pmf(counts, count, 0.5) @ stats.chi2.sf(statistic, counts))


def index_of(fitted: AdditiveFit, names: Sequence[Hashable]) -> pd.Index:
    return fitted.by_quantile(names) if fitted.quantiles.size > 1 else pd.Index(names, dtype=object)


def places_of(fitted: AdditiveFit, names: Sequence[Hashable]) -> dict[Hashable, list[int]]:
    """Given a name for each linear column, the places among the params that each name stands for."""
    kept = [names[place] for place in fitted.linear_places] * fitted.quantiles.size
    places: dict[Hashable, list[int]] = {}
    for place, name in enumerate(kept):
        places.setdefault(name, []).append(place)
    return places


def tests_of_terms(
    fitted: AdditiveFit, result: Inference, penalized: Tests
) -> tuple[dict[Hashable, list[int]], pd.DataFrame]:
    """The params of each linear term, and a table with the test of every term."""
    places, count = places_of(fitted, fitted.owners), fitted.quantiles.size
    tests: Tests = {}
    for label, entries in places.items():
        if label != INTERCEPT:
            tests[str(label)] = [
                (len(own), _linear_pvalue(result, own)) for own in np.reshape(entries, (count, -1))
            ]
    tests |= penalized
    values = np.reshape(list(tests.values()), (len(tests), count, 2)).swapaxes(0, 1).reshape(-1, 2)
    return places, pd.DataFrame(values, index_of(fitted, list(tests)), ["df", "p-value"])


def _linear_pvalue(result: Inference, places: Ints) -> float:
    if len(places) == 1:
        return float(result.pvalues.iloc[places[0]])
    if len(places) >= result.df_resid or result.bse.iloc[places].isna().any():
        return np.nan
    try:
        return result.wald_test(np.eye(len(result.params))[places]).pvalue
    except ValueError:  # more coefficients than clusters or bootstrap samples
        return np.nan
