"""The covariance of an additive fit's coefficients, from the linear steps that lead to them.

A quantile's coefficients are a sum of four regressions, each on what the earlier ones left: the location, q
times the scale, a change of q, and the departure. Regression a has the error

    e_a = V_a (score_a - P_a theta_a) - V_a sum over earlier b of (J_a' G J_b) e_b,

where V_a is its posterior covariance, G = [Z U]'W[Z U], and J_a carries a change of its coefficients to the
subjects' effects too. The first part is its source. Counting the prior's pull P theta as random makes the
bands allow for the bias of smoothing, on average over a term (Nychka, 1988).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.memory import require_memory
from qsocp.model.checks import Floats, Ints, Matrix
from qsocp.model.linear import dense
from qsocp.prior.pilot import Departure, Pilot
from qsocp.prior.tall import TallModel, TallPosterior, block_diagonal

_PRIOR_CLUSTERS = 10  # what the model's own covariance is worth, beside that of so many clusters


class Regression(NamedTuple):
    """One of the four.

    Attributes:
        main: With `subjects`, the two parts of J.
        precisions: The diagonal of P.
        residuals: Each row's, in the units of y.
        deviation: Of the noise, where its scale is 1.
    """

    main: Floats
    subjects: Matrix
    covariance: Floats
    precisions: Floats
    residuals: Floats
    deviation: float

    @classmethod
    def of(cls, posterior: TallPosterior, residuals: Floats, deviation: float) -> "Regression":
        variances = posterior.model.columns.split(posterior.variances)[0]
        precisions = np.divide(1, variances, out=np.zeros(len(variances)), where=variances > 0)
        return cls(
            np.eye(len(variances)),
            -posterior.eliminated,
            posterior.covariance,
            precisions,
            residuals,
            deviation,
        )

    def along(self, coef: Floats, model: TallModel) -> "Regression":
        """The same response on one column, which is the fit of those coefficients."""
        main, subjects = model.columns.split(coef)
        column = self._replace(main=main[:, None], subjects=subjects.reshape(-1, 1), precisions=np.zeros(1))
        return column._replace(covariance=1 / _cross(model, column, column))


def _cross(model: TallModel, first: Regression, second: Regression) -> Floats:
    """J_first' G J_second."""
    total = model.gram @ second.main + dense(model.cross.T @ second.subjects)
    total = first.main.T @ total + dense(first.subjects.T @ model.cross) @ second.main
    return total + dense(first.subjects.T @ (block_diagonal(model.blocks) @ second.subjects))


def covariance(
    pilot: Pilot, departures: Sequence[Departure], repeats: Floats, clusters: Ints | None
) -> Floats:
    """Of the main coefficients, quantile after quantile. `repeats` is how many rows each row stands for."""
    model, location = pilot.location.model, pilot.location
    size = len(model.gram)
    require_memory(8 * 4 * (size * (len(departures) + 2)) ** 2)
    # The scale's regression without its logarithm, so that all four have the same weights.
    steps = model.with_response(pilot.scales * (1 + pilot.log_scale.residuals))
    scale = steps.at(
        model.bounded(pilot.log_scale.variances * np.average(pilot.scales**2, weights=model.counts))
    )
    # Rows with a smaller scale are fitted more closely, which hides part of any error in it.
    seen = np.average(location.slack, weights=model.counts)
    regressions = [
        Regression.of(
            location, location.residuals / pilot.share_inside, np.sqrt(location.noise) / pilot.share_inside
        ),
        Regression.of(scale, scale.residuals / seen, np.sqrt(scale.noise) / seen),
    ]
    for departure in departures:
        posterior = departure.posterior
        last = Regression.of(posterior, posterior.residuals, departure.deviation)
        regressions += [last.along(pilot.spread, model), last]
    ends = np.cumsum([len(regression.covariance) for regression in regressions])
    sources = np.split(np.eye(ends[-1]), ends[:-1])

    totals, is_shared = [], pilot.structure.is_shared[:size, None]
    for place, departure in enumerate(departures):
        errors: list[tuple[Regression, Floats]] = []
        for number in (0, 1, 2 + 2 * place, 3 + 2 * place):
            regression, error = regressions[number], sources[number]
            if number == 1:  # the scale is that of the residuals, and hardly feels their location
                error = departure.multiple * error
            elif number > 1:
                if number % 2:
                    errors = [
                        (earlier._replace(main=earlier.main * is_shared), own) for earlier, own in errors
                    ]
                left = sum(_cross(model, regression, earlier) @ own for earlier, own in errors)
                error = error - regression.covariance @ left
            errors.append((regression, error))
        totals.append(sum(regression.main @ error for regression, error in errors))
    total = np.vstack(totals)

    spread = _by_the_model(regressions, pilot, repeats)
    if clusters is not None:
        count = clusters.max() + 1
        share = count / (count + _PRIOR_CLUSTERS)
        spread = (1 - share) * spread + share * _by_clusters(regressions, model, clusters)
    # Residuals were widened for new rows, which moves each quantile away from the true one by about this.
    widening = np.concatenate(
        [pilot.widening * departure.multiple * pilot.spread[:size] for departure in departures]
    )
    return total @ spread @ total.T + np.outer(widening, widening)


def _by_the_model(regressions: Sequence[Regression], pilot: Pilot, repeats: Floats) -> Floats:
    """The sources' covariance, if the rows are independent given their subjects' effects."""
    model = pilot.location.model
    # A row's score varies with the square of its weight, and of how far its noise is from what that assumed.
    ratios = (pilot.noise_sizes / pilot.scales) ** 2
    ratios /= np.average(ratios, weights=model.counts)
    squared = TallModel(model.columns, ratios * model.counts**2 / repeats, pilot.scales, model.is_free)
    residuals = np.array([regression.residuals for regression in regressions])
    moments = residuals * model.weights @ residuals.T
    factors = [regression.deviation for regression in regressions] / np.sqrt(
        np.maximum(moments.diagonal(), 1e-300)
    )
    moments *= np.outer(factors, factors)

    def block(row: int, column: int) -> Floats:
        first, second = regressions[row], regressions[column]
        middle = _cross(squared, first, second)
        if row != column:
            return moments[row, column] * first.covariance @ middle @ second.covariance
        excess = first.covariance @ (middle - _cross(model, first, first)) @ first.covariance
        return first.deviation**2 * (first.covariance + excess)

    places = range(len(regressions))
    return np.block([[block(row, column) for column in places] for row in places])


def _by_clusters(regressions: Sequence[Regression], model: TallModel, clusters: Ints) -> Floats:
    """The same from each cluster's total score, whatever the dependence within it."""
    columns, count = model.columns, clusters.max() + 1
    scores = []
    for regression in regressions:
        pulls = model.weights * regression.residuals
        totals = dense(sp.csr_array((pulls, (clusters, np.arange(len(pulls))))) @ columns.main)
        scores.append(totals @ regression.main @ regression.covariance)
    stacked = np.hstack(scores)
    spread, start = stacked.T @ stacked * count / (count - 1), 0
    for regression in regressions:
        span = slice(start, start + len(regression.covariance))
        spread[span, span] += (
            regression.deviation**2 * regression.covariance * regression.precisions @ regression.covariance
        )
        start = span.stop
    return spread
