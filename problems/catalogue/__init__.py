"""Models from the literature, each written in qsocp and in plain cvxpy: `python -m problems.catalogue`.

`CASES[name](small)` makes the data and returns the two builders. A small case solves in an instant.
"""

from collections.abc import Callable
from functools import partial

from problems.catalogue import (
    curves,
    decisions,
    forecasts,
    images,
    losses,
    panels,
    penalties,
    quantiles,
    responses,
    signals,
    smoothing,
    surfaces,
)
from problems.catalogue.twins import Twins

_CORE: dict[str, Callable[[bool], Twins]] = {
    "spline_2k": partial(smoothing.spline, n=2000),
    "spline_20k": partial(smoothing.spline, n=20_000),
    "spline_2k_rounded": partial(smoothing.spline, n=2000, decimals=2),
    "spline_20k_rounded": partial(smoothing.spline, n=20_000, decimals=3),
    "additive": smoothing.additive,
    "trend1_1k": partial(smoothing.trend, n=1000, order=1),
    "trend0_10k": partial(smoothing.trend, n=10_000, order=0),
    "trend1_10k": partial(smoothing.trend, n=10_000, order=1),
    "trend2_10k": partial(smoothing.trend, n=10_000, order=2),
    "trend0_100k": partial(smoothing.trend, n=100_000, order=0),
    "trend1_100k": partial(smoothing.trend, n=100_000, order=1),
    "trend2_100k": partial(smoothing.trend, n=100_000, order=2),
    "detrendr": smoothing.detrendr,
    "panel": quantiles.panel,
    "bondell_9": partial(quantiles.bondell, K=9),
    "bondell_19": partial(quantiles.bondell, K=19),
    "noncrossing_recipe": quantiles.noncrossing_recipe,
    "interquantile": quantiles.interquantile,
    "superquantile": quantiles.superquantile,
    "kernel": surfaces.kernel,
    "kernel_features": surfaces.kernel_features,
    "concave": surfaces.concave,
    "row_groups": responses.row_groups,
    "nuclear": partial(responses.low_rank, n=200, p=30, q=10),
    "nuclear_small": partial(responses.low_rank, n=100, p=10, q=5),
    "spatial": responses.spatial,
    "denoise": images.denoise,
    "scalar_on_image": images.scalar_on_image,
    "paper_plain": curves.paper_plain,
    "monotone": curves.monotone,
    "zero_interval": curves.zero_interval,
    "ball": curves.ball,
    "least_squares": curves.least_squares,
    "wavelet_tree": curves.wavelet_tree,
    "expectile": losses.expectile,
    "smoothed": losses.smoothed,
    "cvar": losses.cvar,
    "root_lasso": losses.root_lasso,
    "slope": penalties.slope,
    "group_max": penalties.group_max,
    "wasserstein": penalties.wasserstein,
    "dantzig": penalties.dantzig,
    "debias": penalties.debias,
}
# Models from applied work, most of them on real data. The benchmark reports them apart.
APPLIED: dict[str, Callable[[bool], Twins]] = {
    case.__name__: case
    for case in (
        panels.two_way,
        panels.gravity,
        forecasts.averaging,
        forecasts.reconciliation,
        signals.seasonal,
        signals.soiling,
        surfaces.tensor_spline,
        surfaces.network_lasso,
        penalties.exclusive,
        decisions.fairness,
        decisions.portfolio,
        responses.completion,
        losses.m_quantile,
    )
}
CASES = _CORE | APPLIED

WITHOUT_CONES = frozenset({"nuclear", "nuclear_small", "completion"})  # which only ADMM solves


def description(name: str) -> str:
    case = CASES[name]
    return str((case.func if isinstance(case, partial) else case).__doc__)
