"""Quantile regression on curves, with slopes that are sparse in a wavelet basis."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qsocp.estimators.base import QuantileEstimator
from qsocp.estimators.design import CurveLayout, as_functional
from qsocp.estimators.encoding import Encoding
from qsocp.estimators.options import as_lambdas, is_default
from qsocp.functional import WaveletBasis
from qsocp.functional.shape import shape_constraints
from qsocp.model.checks import Floats, Ints
from qsocp.selection.scores import check_choice

_PRESETS: dict[str, dict[str, Any]] = {
    "adaptive": {"scale": True, "smoothness": 0.25, "reweight": "adaptive_group"},
    "paper": {"scale": False, "smoothness": 0.0, "reweight": None},
}


class FunctionalQuantileRegressor(QuantileEstimator):
    """Regression of a quantile on curves and scalars: `alpha + u'gamma + sum_l integral x_l(t) beta_l(t) dt`.

    Each slope `beta_l` is expanded in wavelets, and its coefficients form one group of the penalty.
    `X` is a `FunctionalData`, or an array of shape (n, m, N) or (n, N). With no lambda given it tunes
    itself. The options not listed here are those of `PenalizedQuantileRegressor`.

    Args:
        quantile: A level, or a sequence of them for composite regression.
        preset: What "auto" means for `scale`, `smoothness` and `reweight`. "adaptive" means True, 0.25
            and "adaptive_group". "paper" means False, 0 and None: the plain estimator of Yu et al.
            Lambdas that are given belong to the plain objective, so with them "auto" follows "paper".
        penalty: "sparse_group_lasso", "lasso", "group_lasso", "ridge" or "elastic_net".
        wavelet: The name of an orthonormal wavelet in PyWavelets.
        level: The depth of the transform. By default as deep as each curve allows.
        shapes: A mapping from a curve's name to a shape of its slope, or to a list of them: "nonnegative",
            "nonpositive", "increasing", "decreasing", or ("zero", start, end) in the units of its grid.
        group_weights: A mapping from a curve's name to its weight in the group term.
        scale: Whether to penalize as if each curve had a total variance of one.
        smoothness: The l1 or ridge weight of a coefficient is `2 ** (smoothness * level)`, so a positive
            value favours smooth slopes.
        reweight: None, "adaptive", "adaptive_group", "scad" or "mcp".

    Attributes:
        slopes_: A dict from each curve's name to its slope on its grid: (N,), or (K, N) with `joint`.
        grids_: A dict from each curve's name to that grid.
        norms_: A dict from each curve's name to the L2 norm of its slope.
        selected_: The names of the curves whose slope is not zero.
        scalar_coef_: The scalar covariates' coefficients: a Series, or a row a quantile with `joint`.
        intercept_: A number, or one for each quantile.
        wavelet_coef_: A dict from each curve's name to the wavelet coefficients of its slope.
        coef_: All of these, curve after curve.
        bases_: A dict from each curve's name to its `WaveletBasis`.
    """

    def __init__(
        self,
        quantile: float | Sequence[float] = 0.5,
        *,
        preset: str = "adaptive",
        penalty: str = "sparse_group_lasso",
        lambda1: float | None = None,
        lambda2: float | None = None,
        ratio: float | Sequence[float] = 0.5,
        wavelet: str = "sym6",
        level: int | None = None,
        shapes: Mapping[Hashable, Any] | None = None,
        group_weights: Any = None,
        scale: bool | str = "auto",
        smoothness: float | str = "auto",
        reweight: str | None = "auto",
        power: float | None = None,
        concavity: float | None = None,
        quantile_weights: Any = None,
        joint: bool = False,
        non_crossing: Any = False,
        sort_predictions: bool = False,
        fit_intercept: bool = True,
        tuning: str | Sequence[str] = "auto",
        cv: Any = None,
        rule: str = "auto",
        phi: float | None = None,
        lambdas: Any = None,
        n_lambdas: int = 30,
        min_ratio: float = 1e-3,
        early_stop: bool = True,
        solver: str = "auto",
        tol: float = 1e-6,
        solve_options: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        random_state: Any = None,
    ):
        self.quantile = quantile
        self.preset = preset
        self.penalty = penalty
        self.lambda1 = lambda1
        self.lambda2 = lambda2
        self.ratio = ratio
        self.wavelet = wavelet
        self.level = level
        self.shapes = shapes
        self.group_weights = group_weights
        self.scale = scale
        self.smoothness = smoothness
        self.reweight = reweight
        self.power = power
        self.concavity = concavity
        self.quantile_weights = quantile_weights
        self.joint = joint
        self.non_crossing = non_crossing
        self.sort_predictions = sort_predictions
        self.fit_intercept = fit_intercept
        self.tuning = tuning
        self.cv = cv
        self.rule = rule
        self.phi = phi
        self.lambdas = lambdas
        self.n_lambdas = n_lambdas
        self.min_ratio = min_ratio
        self.early_stop = early_stop
        self.solver = solver
        self.tol = tol
        self.solve_options = solve_options
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def _option(self, name: str, is_tuned: bool) -> Any:
        check_choice(self.preset, tuple(_PRESETS), "preset")
        value = getattr(self, name)
        return _PRESETS[self.preset if is_tuned else "paper"][name] if is_default(value, "auto") else value

    def _penalty(self) -> str:
        return self.penalty

    def _reweight(self, is_tuned: bool) -> str | None:
        return self._option("reweight", is_tuned)

    def _learn_layout(self, X: Any) -> CurveLayout:
        data, bases = as_functional(X), {}
        for name, values in data.curves.items():
            try:
                bases[name] = WaveletBasis(
                    values.shape[1], wavelet=self.wavelet, level=self.level, grid=data.grids[name]
                )
            except ValueError as error:
                raise ValueError(f"curve {name!r}: {error}") from None
        has_scalars = data.scalars is not None and data.scalars.shape[1] > 0
        return CurveLayout(bases, Encoding.learn(data.scalars, "scalars") if has_scalars else None)

    def _entry_weights(self, layout: CurveLayout, is_tuned: bool) -> Floats:
        (smoothness,) = as_lambdas(self._option("smoothness", is_tuned), "smoothness")
        return 2.0 ** (smoothness * np.concatenate([basis.levels for basis in layout.bases.values()]))

    def _scale_classes(self, layout: CurveLayout, is_tuned: bool) -> Ints | None:
        check_choice(self.scale, ("auto", True, False), "scale")
        return layout.groups if self._option("scale", is_tuned) else None

    def _constraints(self, layout: CurveLayout, n_slopes: int) -> Callable[[Any], list] | None:
        if self.shapes is None:
            return None
        if not isinstance(self.shapes, Mapping):
            raise ValueError(
                f"shapes must map curves to shapes, as in {{{layout.labels[0]!r}: 'increasing'}}"
            )
        if unknown := [name for name in self.shapes if name not in layout.bases]:
            raise ValueError(f"shapes names {unknown[0]!r}, which is not among the curves {layout.labels}")
        return partial(_shape_constraints, self.shapes, layout, n_slopes)

    def _publish_coefficients(self, fitted: Any) -> None:
        layout, fit = fitted.layout, fitted.coefficients
        self.bases_, self.coef_, self.wavelet_coef_ = layout.bases, fit.theta, layout.split(fit.theta)
        self.grids_, self.slopes_, self.norms_ = {}, {}, {}
        for name, basis in layout.bases.items():
            self.grids_[name] = basis.grid
            self.slopes_[name] = basis.slopes(self.wavelet_coef_[name])[..., 0, :]
            self.norms_[name] = float(np.sqrt(np.sum(self.slopes_[name] ** 2 @ basis.weights)))
        if fit.gamma.ndim == 1:
            self.scalar_coef_ = pd.Series(fit.gamma, index=layout.covariate_names)
        else:
            self.scalar_coef_ = pd.DataFrame(
                fit.gamma, index=fitted.quantiles, columns=layout.covariate_names
            )


def _shape_constraints(shapes: Mapping, layout: CurveLayout, n_slopes: int, theta: Any) -> list:
    constraints = []
    for slopes in theta.reshape(n_slopes, -1):
        parts = layout.split(slopes)
        for name, shape in shapes.items():
            constraints += shape_constraints(parts[name], layout.bases[name], shape)
    return constraints
