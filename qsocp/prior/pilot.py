"""The prior of an additive model: a location and a scale that all quantiles share, and each one's departure.

    Q_tau(x) = z(x)'(b + q_tau c + delta_tau)

`b` and `c` are posterior means of Gaussian working models. `delta_tau` is left to the exact loss, under a
ridge whose weights are learned here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from qsocp.model.checks import Bools, Floats, Ints
from qsocp.prior import noise
from qsocp.prior.mackay import settle
from qsocp.prior.tall import Columns, TallModel, TallPosterior

FREE = 0  # the group of the coefficients that have no prior
_ROUNDS = 3
N_STAGES = 2 * _ROUNDS
_STEPS = 30
_FIRST_LOUDNESS = 1000.0  # a group's variance over the noise's, from which the steps start
_LEAST_LOUDNESS = 0.03  # of a departure, so that every term can yield to a constraint
_REACH = 0.15  # of a run: the deviation of the kernel that picks a coefficient's neighbours
_HELD_BACK = 0.3  # the degrees of freedom that a run's middle variance counts for
_FEWEST_BEYOND = 5  # rows, from which a density can be read
_WIDEST = np.log(100.0)  # the most by which a row's log scale differs from the middle one
_EVENING = (
    0.5  # of the mean scale, added to each before it weighs its row: quiet rows must not drown the rest
)
_LOOSER = 30.0  # the scale's prior variances over its logarithm's, since exp is rougher than its argument


@dataclass(frozen=True)
class Structure:
    """The columns, and what is known of their coefficients.

    Attributes:
        groups: The coefficients of a group share a variance, in the location and in the scale.
        departure_groups: The same for a quantile's departure from those.
        is_shared: Whether a coefficient is drawn toward the pilot, and not toward zero.
        shapes: A matrix whose product with the main coefficients may not be negative.
        runs: Places of coefficients that lie side by side along a variable, and may differ in variance.
    """

    columns: Columns
    groups: Ints
    departure_groups: Ints
    is_shared: Bools
    shapes: Floats
    runs: Sequence[Ints]


class Learner:
    """Regresses one response after another, each from the variances that the last one ended at."""

    def __init__(self, groups: Ints):
        self._groups = groups
        self._profile = np.ones(len(groups))
        self._loudness = _FIRST_LOUDNESS + np.bincount(groups)

    def __call__(self, model: TallModel, y: Floats, *, is_out: Bools | bool = False) -> TallPosterior:
        model = model.freeing(self._groups == FREE).with_response(y)
        units = self.units(model)
        start = np.where(
            self._loudness > 0, self._loudness, np.sqrt(np.bincount(self._groups))
        )  # after fading
        variances = settle(model, self._groups, np.where(is_out, 0.0, start[self._groups] * units), _STEPS)
        self._loudness = np.bincount(self._groups, variances * model.squares).astype(float)
        return model.at(variances)

    def units(self, model: TallModel) -> Floats:
        """The variances at which each group is as loud as the noise."""
        totals = np.bincount(self._groups, self._profile * model.squares)
        return self._profile / np.where(totals > 0, totals, np.inf)[self._groups]

    def adapt(self, posterior: TallPosterior, runs: Sequence[Ints]) -> TallPosterior:
        """Let the variance change slowly along each run, so that a smooth may be rough in one place only.

        It is MacKay's step on each coefficient with its neighbours, held toward the run's middle variance.
        """
        for _ in range(3):
            variances, freedom, surprise = posterior.variances.copy(), posterior.freedom, posterior.surprise
            for run in runs:
                if variances[run].all():
                    places = np.linspace(0, 1, len(run))
                    kernel = np.exp(-((np.subtract.outer(places, places) / _REACH) ** 2) / 2)
                    middle = np.exp(np.log(variances[run]).mean())
                    squares = kernel @ (surprise * variances)[run] + _HELD_BACK * middle
                    variances[run] = squares / (kernel @ freedom[run] + _HELD_BACK)
                    self._profile[run] = variances[run] / middle
            posterior = posterior.model.at(posterior.model.bounded(variances))
        return posterior


@dataclass(frozen=True)
class Departure:
    """One quantile's prior.

    Attributes:
        multiple: Its q.
        mean: The pilot's coefficients, b + q c, in shape.
        sparsity: One over the density at the quantile, for noise of scale 1.
        posterior: That of one Newton step on the check loss from there.
    """

    quantile: float
    multiple: float
    mean: Floats
    sparsity: float
    posterior: TallPosterior

    @property
    def deviation(self) -> float:
        """Of a row's Newton step, for noise of scale 1. It holds also where no row lies beyond."""
        return float(self.sparsity * np.sqrt(self.quantile * (1 - self.quantile)))

    @property
    def precisions(self) -> Floats:
        """The weights of the ridge, beside a check loss whose rows are divided by their scales."""
        variances = self.posterior.variances
        return np.divide(0.5 / self.sparsity, variances, out=np.zeros(len(variances)), where=variances > 0)


class Pilot:
    """The location and the scale, learned in turn.

    Attributes:
        noise_sizes: The size of each row's noise, over the middle one.
        scales: Those, evened out. Rows are weighted by these.
        location: The posterior of b, with outliers pulled in.
        share_inside: The share of the rows that were not pulled in.
        log_scale: The posterior of the scale's logarithm, on the same columns.
        spread: c, whose fit is near that scale.
        response: y, with each residual as large as that of a new row would be.
    """

    def __init__(
        self, structure: Structure, y: Floats, weights: Floats, tick: Callable[[], object] = lambda: None
    ):
        """`tick` is called after each of `N_STAGES`."""
        self.structure = structure
        self.weights = weights
        self.scales = self.noise_sizes = np.ones(len(y))
        columns, is_free = structure.columns, structure.groups == FREE
        model = unweighted = TallModel(columns, weights, self.scales, is_free)
        learn_location = Learner(structure.groups)
        learn_scale = Learner(structure.groups)
        winsorized = noise.without_wild_values(y, weights)
        for turn in range(_ROUNDS):
            if turn:
                self.scales = self._evened_scales()
                model = TallModel(columns, weights, self.scales, is_free)
            location = learn_location(model, winsorized)
            if turn:  # without weights, more noise in one place would pass for roughness there
                location = learn_location.adapt(location, structure.runs)
            self.location, winsorized = noise.pull_in(
                location, y, winsorized, self.scales, weights, steps=2 if turn else 3
            )
            residuals = y - columns.times(self._in_shape(self.location.coef))
            tick()
            for _ in range(1 if turn else 2):
                self._step_scale(learn_scale, unweighted, residuals / np.sqrt(self.location.slack))
            tick()
        is_inside = np.abs(y - winsorized) <= 1e-6 * np.abs(residuals) + 1e-12 * np.abs(y)
        self.share_inside = float(np.average(is_inside, weights=weights))
        looser = model.bounded(_LOOSER * self.log_scale.variances)
        self.spread = model.with_response(self.noise_sizes).at(looser).coef
        optimism = self._optimism()
        self.response = y + optimism
        self._standardized = (residuals + optimism) / self.noise_sizes

    @property
    def widening(self) -> float:
        """The share of a typical residual of `response` that is due to its enlargement."""
        return 1 - float(np.average(2 - self.location.slack, weights=self.weights)) ** -0.5

    def _evened_scales(self) -> Floats:
        """Without the subjects' own parts: a subject would weigh less for not fitting, which hides errors."""
        columns = self.structure.columns
        logs = columns.main @ columns.split(self.log_scale.coef)[0]
        scales = np.exp(np.clip(logs - noise.quantiles_of(logs, 0.5, self.weights), -_WIDEST, _WIDEST))
        scales += _EVENING * np.average(scales, weights=self.weights)
        return scales / noise.quantiles_of(scales, 0.5, self.weights)

    def _step_scale(self, learn: Learner, model: TallModel, residuals: Floats) -> None:
        """One Newton step on the logarithm of the noise's size."""
        logs = np.log(self.noise_sizes)
        logs -= np.average(logs, weights=self.weights)
        self.log_scale = learn(model, logs + noise.scale_steps(residuals / self.noise_sizes, self.weights))
        logs = model.columns.times(self.log_scale.coef)
        logs -= noise.quantiles_of(logs, 0.5, self.weights)
        self.noise_sizes = np.exp(np.clip(logs, -_WIDEST, _WIDEST))

    def _optimism(self) -> Floats:
        """How much larger each residual would be in a new row.

        The location took a share h of its variance, and would add as much to a new row's. The scale, too,
        leans toward a row's own residual.
        """
        leverages = 1 - self.location.slack
        leaning = np.minimum(1 - self.log_scale.slack, 0.5) * self.log_scale.residuals
        return (np.sqrt((1 + leverages) / (1 - leverages)) * np.exp(leaning) - 1) * self.location.residuals

    def departure(self, quantile: float) -> Departure:
        structure, weights = self.structure, self.weights
        multiple = float(noise.quantiles_of(self._standardized, quantile, weights))
        mean = self._in_shape(self._in_shape(self.location.coef) + multiple * self.spread)
        residuals = (self.response - structure.columns.times(mean)) / self.scales
        steps, sparsity = noise.quantile_steps(residuals, quantile, weights, weights.sum())
        sparsity = _far_sparsity(residuals, quantile, weights) or sparsity
        if (steps < 0).all():  # beyond the data's reach: the last row counts as partly above
            last = np.argmax(residuals)
            steps[last] -= weights @ steps / weights[last]
        if not sparsity:  # ties: the pilot passes through many rows, and is to stay there
            sparsity = 1e-6 * (noise.typical_size(residuals, weights) or 1.0)
        learn = Learner(structure.departure_groups)
        unshared = structure.columns.times(mean * ~structure.is_shared)
        learned = learn(self.location.model, self.scales * steps + unshared)
        variances = np.maximum(learned.variances, _LEAST_LOUDNESS * learn.units(learned.model))
        return Departure(
            quantile, multiple, mean * structure.is_shared, sparsity, learned.model.at(variances)
        )

    def _in_shape(self, coef: Floats) -> Floats:
        """The nearest coefficients that have the shapes, measured by the location's posterior covariance."""
        shapes, location = self.structure.shapes, self.location
        values = shapes @ coef[: shapes.shape[1]]
        if (values >= 0).all():
            return coef
        root = location.root
        rows = shapes @ root
        sizes = np.linalg.norm(rows, axis=1)
        is_kept = sizes > 1e-12 * sizes.max()
        rows, values = rows[is_kept] / sizes[is_kept, None], values[is_kept] / sizes[is_kept]
        if (unit := -values.min(initial=0)) == 0:
            return coef
        # Lawson and Hanson (1974), chapter 23, with room for rounding where the shapes leave one point.
        system = np.vstack([rows.T, -values / unit - 1e-9])
        target = np.eye(len(system))[-1]
        misses = system @ nnls(system, target, maxiter=50 * len(rows))[0] - target
        change = root @ (-misses[:-1] / misses[-1]) * unit
        return coef + np.append(change, -location.eliminated @ change)


def _far_sparsity(residuals: Floats, quantile: float, weights: Floats) -> float | None:
    """That of an exponential tail through the last few rows; None if more rows lie beyond the quantile."""
    tail, share = min(quantile, 1 - quantile), _FEWEST_BEYOND / weights.sum()
    if not tail < share < 0.5:
        return None
    outward = residuals if quantile > 0.5 else -residuals
    excesses = outward - noise.quantiles_of(outward, 1 - share, weights)
    return noise.typical_size(excesses.clip(0), weights) / np.log(2) / tail
