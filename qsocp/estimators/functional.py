"""Quantile regression on curves and images, with slopes in a wavelet basis."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Tags

from qsocp.data.columns import weights_by_group
from qsocp.data.encoding import Encoding
from qsocp.data.sample import Sample
from qsocp.data.suspects import check_points
from qsocp.data.tables import read_table
from qsocp.estimators.base import QuantileEstimator
from qsocp.estimators.bases import Choice, make_basis, read_bases
from qsocp.estimators.config import Config, is_tuned
from qsocp.estimators.design import CurveLayout
from qsocp.estimators.fitted import Fitted
from qsocp.estimators.matrices import Rows, compact
from qsocp.estimators.model import Constrain, Structure
from qsocp.estimators.options import DEFAULT_RATIO, Options, as_default_ratio, as_lambdas
from qsocp.estimators.penalty import PENALTIES, Weights
from qsocp.functional import FunctionalData
from qsocp.functional.bases import Wavelets
from qsocp.functional.shape import shape_constraints
from qsocp.model.constraints import Constraint
from qsocp.model.expression import Expression

_PRESETS: dict[str, dict[str, object]] = {
    "adaptive": {"scale": True, "smoothness": 0.25, "reweight": "adaptive_group"},
    "paper": {"scale": False, "smoothness": 0.0, "reweight": None},
}
# Options that shape a penalty by hand, and that the learned one has no place for.
_BY_HAND = (
    "ratio",
    "shapes",
    "group_weights",
    "scale",
    "smoothness",
    "reweight",
    "power",
    "pilot_lambdas",
    "concavity",
    "lambda_per_quantile",
    "fit_intercept",
    "size",
)
_GIVEN_LAMBDAS = ("lambda1", "lambda2", "lambdas", "pilot_lambdas")


class FunctionalQuantileRegressor(QuantileEstimator):
    """Regression of a quantile on curves and scalars: `alpha + u'gamma + sum_l integral x_l(t) beta_l(t) dt`.

    Each slope `beta_l` is expanded in wavelets, and its coefficients form one group of the penalty.
    `X` is a `FunctionalData`, or anything that it takes as curves, such as an array of shape (n, m, N) or
    (n, N). With no lambda given it tunes itself. An option that would have no effect is refused.

    Args:
        quantile: A level, or a sequence of them for composite regression.
        preset: What "auto" means. "paper" is the plain estimator of Yu et al.: a sparse group lasso on
            periodic wavelets. "adaptive" has wavelets on the interval and the learned penalty; under another
            penalty it has `scale=True`, `smoothness=0.25` and `reweight="adaptive_group"`. Lambdas that
            are given belong to the plain objective, so with them "auto" follows "paper".
        penalty: "learned", "sparse_group_lasso", "lasso", "group_lasso", "ridge" or "elastic_net". The first
            is a ridge whose weights are learned from the data, with `lambda2=1` as its own strength.
            "auto" is that, unless an option shapes the penalty by hand or `tuning` is an information
            criterion: then it is the sparse group lasso.
        lambda1: The multiplier of the l1 norm. With `joint`, it may have a value for each quantile.
        lambda2: The multiplier of the group norms, or of the sum of squares; likewise.
        ratio: lambda1/lambda2 when tuning, or when only one of them is given. Several values tune over both.
            It is 0.5 unless you give it. Any that you give, 0.5 too, shapes the penalty by hand.
        basis: "interval" or "periodic" wavelets, "fpca" for principal components, a `Basis` of your own, or
            a mapping from curves to those. "auto" is periodic if `wavelet`, `level` or any lambda is given.
        wavelet: The periodic wavelet: an orthonormal one from PyWavelets. "auto" is "sym6".
        level: The depth of its transform. By default as deep as each curve allows.
        shapes: A mapping from a curve's name to a shape of its slope, or to a list of them: "nonnegative",
            "nonpositive", "increasing", "decreasing", or ("zero", start, end) in the units of its grid.
        group_weights: A mapping from a curve's name to its weight in the group term.
        scale: Whether to penalize as if each curve had a total variance of one.
        smoothness: The l1 or ridge weight of a coefficient is `2 ** (smoothness * level)`, so a positive
            value favours smooth slopes.
        reweight: "adaptive" fits twice, the second time with each entry and group weighted by
            `(mean size / its size)^power` from the first. "adaptive_group" gives both terms the group's
            weight, and none below 1. "scad" and "mcp" bend each term into that penalty, for a local solution.
        power: That power: by default 1 for "adaptive" and 3 for "adaptive_group".
        pilot_lambdas: (lambda1, lambda2) of that first fit. By default it is tuned, or given, as the second.
        concavity: SCAD's `a` (3.7 by default) or MCP's `gamma` (3).
        quantile_weights: A weight for each quantile's loss.
        joint: Whether each quantile has slopes of its own. A group enters for all of them or none,
            unless they have their own lambdas: then each has its own group norms too.
        lambda_per_quantile: With `joint`, whether each quantile is tuned alone before the joint fit.
        non_crossing: With `joint`, True keeps the quantiles in order at the training rows. Predictors in
            the form of `X` keep them in order at those points.
        sort_predictions: With `joint`, whether `predict` sorts quantiles that cross.
        fit_intercept: Whether to fit an intercept, which is never penalized. Without one, a category has
            a dummy for every level.
        unseen_levels: What a category that the fit never met leads to: "raise" for an error, or "baseline" to
            treat it as the column's first level.
        tuning: "cv", "validation", "gic", "gic_validation", "aic" or "bic", as in `tune`. "auto" uses the
            validation set if `fit` gets one, and cross-validation if not. Of several, the first decides,
            and `chosen_by` gives the others' fits.
        cv: A number of shuffled folds (5 by default), a fold id for each row, a scikit-learn splitter, or
            (train, test) pairs.
        rule: "best", "one_se", "one_percent" or "near_one", as in `tune`. "auto" is "near_one" for the
            learned penalty, "one_percent" for the second fit of "adaptive_group", and otherwise "best".
        phi: The GIC's price of a coefficient. By default the paper's for the penalty.
        size: What the criteria count: "nonzero" coefficients, "interpolated" rows (those that a fit passes
            through), or a list of both, of which the first decides. "auto" is "nonzero" for the lasso, and
            "interpolated" for any other penalty; with `preset="paper"`, "nonzero" for all but ridge.
        lambdas: The values to try in place of the default grid: of lambda1 for the lasso, else of lambda2.
        n_lambdas: With `min_ratio`, the spacing of the default grid: it has this many points down to there.
        min_ratio: A ratio to lambda_max. The grid goes on below it.
        early_stop: Whether the search may skip lambdas that cannot be the best, and rank by rough fits.
        solver: As in `Problem.solve`.
        tol: The relative duality gap of each fit.
        solve_options: Other arguments of `Problem.solve`, such as `{"time_limit": 10}`.
        n_jobs: The number of joblib workers for folds that are not solved in one batch.
        progress: Whether to show a bar. By default, in a terminal or notebook after two seconds.
        random_state: The seed that shuffles the folds.

    Attributes:
        slopes_: A dict from each curve's name to its slope on its grid: (N,), or (K, N) with `joint`.
            An image's has its shape in place of N.
        grids_: A dict from each curve's name to that grid.
        norms_: A dict from each curve's name to the L2 norm of its slope.
        selected_: The names of the curves whose slope is not zero.
        scalar_coef_: The scalar covariates' coefficients: a Series, or a row a quantile with `joint`.
        intercept_: A number, or one for each quantile. The learned penalty sets it by held-out residuals.
        wavelet_coef_: A dict from each curve's name to the wavelet coefficients of its slope.
        coef_: All of these, curve after curve.
        bases_: A dict from each curve's name to its `WaveletBasis`, or a like object for other bases.
        lambda1_: The lambda1 of the fit: a number, or an array if each quantile has its own.
        lambda2_: The lambda2 of the fit, likewise.
        solution_: The `Solution`, with its gap. Its "theta" is in scaled units if `scale` is set.
        tuning_: The `Tuning`, with the table of scores; None if the lambdas were given.
            With `lambda_per_quantile`, a tuple with one for each quantile.
        pilot_tuning_: That of an adaptive penalty's first fit.
        is_local_: Whether the fit is a local solution of a problem that is not convex.

    Examples:
        >>> import numpy as np
        >>> import qsocp as qs
        >>> rng = np.random.default_rng(0)
        >>> spectrum, noise = rng.normal(size=(2, 100, 32))
        >>> y = spectrum[:, :8].sum(axis=1) + 0.1 * rng.normal(size=100)
        >>> data = qs.FunctionalData({"spectrum": spectrum, "noise": noise})
        >>> model = qs.FunctionalQuantileRegressor(penalty="group_lasso", lambda2=1).fit(data, y)
        >>> print(model.selected_, model.slopes_["spectrum"].shape)
        ['spectrum'] (32,)
    """

    def __init__(
        self,
        quantile: float | Sequence[float] = 0.5,
        *,
        preset: str = "adaptive",
        penalty: str = "auto",
        lambda1: float | Sequence[float] | None = None,
        lambda2: float | Sequence[float] | None = None,
        ratio: float | Sequence[float] = DEFAULT_RATIO,
        basis: Any = "auto",
        wavelet: str = "auto",
        level: int | None = None,
        shapes: Mapping[Hashable, Any] | None = None,
        group_weights: Any = None,
        scale: bool | str = "auto",
        smoothness: float | str = "auto",
        reweight: str | None = "auto",
        power: float | None = None,
        pilot_lambdas: Sequence[float] | None = None,
        concavity: float | None = None,
        quantile_weights: Any = None,
        joint: bool = False,
        lambda_per_quantile: bool = False,
        non_crossing: Any = False,
        sort_predictions: bool = False,
        fit_intercept: bool = True,
        unseen_levels: str = "raise",
        tuning: str | Sequence[str] = "auto",
        cv: Any = None,
        rule: str = "auto",
        phi: float | None = None,
        size: str | Sequence[str] = "auto",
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
        self.basis = basis
        self.wavelet = wavelet
        self.level = level
        self.shapes = shapes
        self.group_weights = group_weights
        self.scale = scale
        self.smoothness = smoothness
        self.reweight = reweight
        self.power = power
        self.pilot_lambdas = pilot_lambdas
        self.concavity = concavity
        self.quantile_weights = quantile_weights
        self.joint = joint
        self.lambda_per_quantile = lambda_per_quantile
        self.non_crossing = non_crossing
        self.sort_predictions = sort_predictions
        self.fit_intercept = fit_intercept
        self.unseen_levels = unseen_levels
        self.tuning = tuning
        self.cv = cv
        self.rule = rule
        self.phi = phi
        self.size = size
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

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_marks_default_ratio": True}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. In one from before `DEFAULT_RATIO`, a plain 0.5 stands for it."""
        is_marked = state.pop("_marks_default_ratio", False)
        super().__setstate__(state)
        if not is_marked:
            self.ratio = as_default_ratio(self.ratio)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def _settle_auto(self, options: Options) -> None:
        preset = options.choice("preset", _PRESETS)
        has_lambdas = any(map(options.is_set, _GIVEN_LAMBDAS))
        is_by_hand = options.is_given("ratio") or any(map(options.is_set, _BY_HAND))
        may_learn = not has_lambdas and not is_by_hand and _scores_held_out(options)
        options.auto["penalty"] = "learned" if preset == "adaptive" and may_learn else "sparse_group_lasso"
        is_learned = options.choice("penalty", PENALTIES) == "learned"
        if is_learned:
            options.refuse_unused(_BY_HAND, "on the learned penalty")
            if np.iterable(options["lambda2"]):
                raise ValueError("the learned penalty takes one lambda2 for all quantiles")

        # Lambdas that are given belong to the paper's objective, and so to its weights and its basis.
        options.auto |= _PRESETS[preset if is_tuned(options) and not is_learned else "paper"]
        names_a_wavelet = options.is_set("wavelet") or options.is_set("level")
        is_periodic = preset == "paper" or names_a_wavelet or (has_lambdas and not is_learned)
        options.auto |= {"basis": "periodic" if is_periodic else "interval", "wavelet": "sym6"}
        if preset == "paper":
            options.auto["size"] = "interpolated" if options["penalty"] == "ridge" else "nonzero"

    def _read(self, X: Any, name: str) -> FunctionalData:
        return X if isinstance(X, FunctionalData) else FunctionalData(X)

    def _structure(self, sample: Sample, options: Options, config: Config) -> Structure:
        data = sample.X
        choices = read_bases(options, data.names)
        rows = compact(np.flatnonzero(sample.weights))
        bases = {name: make_basis(choice, data, name, rows) for name, choice in choices.items()}
        for name, points in data._point_names.items():
            check_points(points, f"curve {name!r}")
        encoding = None
        if data.scalars is not None and data.scalars.shape[1]:
            encoding = Encoding.learn(read_table(data.scalars, "scalars"), "scalars", sample.weights)
            if not config.model.fit_intercept:
                encoding = encoding.without_intercept(data.scalars)
        layout = CurveLayout(bases, encoding, dict(data._point_names))
        structure = _structure_of(layout, options)
        # Any basis but wavelets may learn from the curves, so each fold needs its own.
        if learned := {name: choice for name, choice in choices.items() if not isinstance(choice, Wavelets)}:
            return replace(structure, relearn=partial(_relearned, layout, learned, data, options))
        return structure

    def _publish_coefficients(self, fitted: Fitted) -> None:
        layout = fitted.layout
        fit = fitted.coefficients
        assert isinstance(layout, CurveLayout)
        self.bases_ = layout.bases
        self.coef_ = fit.theta
        self.wavelet_coef_ = layout.split(fit.theta)
        self.grids_ = {name: basis.grid for name, basis in layout.bases.items()}
        self.slopes_ = layout.slopes(fit)
        if fit.gamma.ndim == 1:
            self.scalar_coef_ = pd.Series(fit.gamma, index=layout.covariate_names)
        else:
            self.scalar_coef_ = pd.DataFrame(
                fit.gamma, index=fitted.quantiles, columns=layout.covariate_names
            )


def _scores_held_out(options: Options) -> bool:
    """Whether tuning is by a held-out loss. The information criteria are made for sparse fits."""
    return np.ravel(options["tuning"])[:1].tolist() in (["auto"], ["cv"], ["validation"])


def _structure_of(layout: CurveLayout, options: Options) -> Structure:
    smoothness, *others = as_lambdas(options["smoothness"], "smoothness")
    if others:
        raise ValueError(f"smoothness must be one number, got {options['smoothness']!r}")
    levels = np.concatenate([basis.levels for basis in layout.bases.values()])
    by_curve = weights_by_group(options["group_weights"], layout.labels, "group_weights")
    return Structure(
        layout=layout,
        weights=Weights(2.0 ** (smoothness * levels), np.array(list(by_curve.values())), layout.groups),
        scale_classes=layout.groups if options.choice("scale", ("auto", True, False)) else None,
        constrain=_read_shapes(options["shapes"], layout),
    )


def _relearned(
    layout: CurveLayout,
    choices: Mapping[Hashable, Choice],
    data: FunctionalData,
    options: Options,
    rows: Rows,
) -> Structure:
    """The structure whose bases are learned from those rows alone."""
    bases = {name: make_basis(choice, data, name, rows) for name, choice in choices.items()}
    return _structure_of(replace(layout, bases=layout.bases | bases), options)


def _read_shapes(shapes: Any, layout: CurveLayout) -> Constrain | None:
    if shapes is None:
        return None
    if not isinstance(shapes, Mapping):
        raise ValueError(f"shapes must map curves to shapes, as in {{{layout.labels[0]!r}: 'increasing'}}")
    if unknown := [name for name in shapes if name not in layout.bases]:
        raise ValueError(f"shapes names {unknown[0]!r}, which is not among the curves {layout.labels}")
    return partial(_shape_constraints, shapes, layout)


def _shape_constraints(
    shapes: Mapping, layout: CurveLayout, theta: Expression, gamma: Expression | None
) -> list[Constraint]:
    constraints = []
    for slopes in theta:
        parts = layout.split(slopes)
        for name, shape in shapes.items():
            constraints += shape_constraints(parts[name], layout.bases[name], shape)
    return constraints
