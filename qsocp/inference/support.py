"""How many rows or clusters an estimate rests on, and the t and F distributions that follow from that.

By least squares, an estimate's error would be `sum_i a_i e_i`. Let `g` be each row's or cluster's part of its
variance, if the rows of a cluster had a correlation of 1/2. Satterthwaite's count is `(sum g)^2 / sum g^2`:
C of the clusters, and R of the rows. Away from the median only some of the rows inform it, so

    1 / count = 1 / C + (1 / k - 1) / R,    with k = (4 tau (1 - tau))^(5/4).

Without clusters that is `k R`. A power of 1 follows from the kurtosis of the scores; the rest is for the
density, which is less sure in a tail too, and was set by simulation. The count does not depend on y.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from qsocp.inference.levels import indicators
from qsocp.inference.regression import Observations, Regression
from qsocp.model.checks import Floats, Ints, Matrix
from qsocp.model.linear import dense, scale_rows

FEWEST = 5.0  # the count below which no method here is known to cover
LEAST_FREEDOM = 2.0  # below it, t intervals grow far faster than the errors do
_EXACT = 1e-8  # a leverage this near 1 is 1, and a share of the variance this small is none
_AT_ONCE = 2_000_000  # entries
_MOST_PRODUCTS = 1e8  # of rows and contrasts; beyond, the rows of little leverage are sampled


def tail_factors(levels: Floats) -> Floats:
    """The `k` of each quantile."""
    return (4 * levels * (1 - levels)) ** 1.25


@dataclass(frozen=True)
class Support:
    """The rows behind the coefficients of one set of slopes.

    Attributes:
        matrix: With `factor`: their product has the `a` of each coefficient as a column.
        hidden: The sum of `a` over each unit that the fit gives a level of its own, so that no residual
            shows its noise.
        tails: The `k` of each coefficient.
    """

    matrix: Matrix
    factor: Floats
    hidden: Floats
    tails: Floats

    @classmethod
    def of(cls, regression: Regression) -> "Support":
        rows, loss, coordinates = regression.rows, regression.loss, regression.coordinates
        inverse = coordinates.inverse_gram(regression.weights)
        copies = np.tile(np.arange(len(rows.y)), loss.levels.size)
        weighted = scale_rows(coordinates.matrix, regression.weights)
        if loss.levels.size > 1:
            weighted = indicators(copies) @ weighted
        totals = rows.by_unit(weighted)
        leverages = np.asarray((totals * (totals @ inverse)).sum(axis=1)) / rows.by_unit(rows.weights)
        is_absorbed = leverages > (1 - _EXACT) * loss.shares.sum()
        factor = inverse @ coordinates.transform.T
        tails = tail_factors(loss.levels)
        tails = np.append(tails[: loss.n_intercepts], np.full(regression.columns.shape[1], tails.max()))
        hidden = totals[np.flatnonzero(is_absorbed)] @ factor
        return cls(scale_rows(weighted, 1 / rows.counts), factor, hidden, tails)

    @classmethod
    def withheld(cls, n_rows: int, count: int) -> "Support":
        """Of coefficients that are to have no intervals."""
        return cls(np.zeros((n_rows, count)), np.eye(count), np.eye(count), np.ones(count))

    def take(self, places: Ints) -> "Support":
        """It keeps the design only where that is the smaller."""
        taken = Support(self.matrix, self.factor[:, places], self.hidden[:, places], self.tails[places])
        if self.matrix.size < self.matrix.shape[0] * len(places):
            return taken
        return replace(taken, matrix=self.matrix @ taken.factor, factor=np.eye(len(places)))

    @staticmethod
    def joined(parts: Sequence["Support"]) -> "Support":
        """Of coefficients from different regressions."""
        matrix = np.hstack([part.matrix @ part.factor for part in parts])
        hidden = sp.block_diag([sp.csr_array(part.hidden) for part in parts], format="csr")
        tails = np.concatenate([part.tails for part in parts])
        return Support(matrix, np.eye(len(tails)), dense(hidden), tails)


class Joint(NamedTuple):
    """`scale * Wald's statistic / restrictions` has about the F distribution, with `freedom` below."""

    effective_n: float
    scale: float
    freedom: float
    spare: float  # the degrees of freedom of the covariance that the restrictions leave


@dataclass(frozen=True)
class Reference:
    """What an estimate over its standard error is compared with.

    Attributes:
        supports: One for each set of slopes. A contrast has their coefficients end to end.
        repeats: How many rows each stands for.
        df_resid: The rows less the coefficients, or the clusters less one.
        n_draws: The bootstrap's samples; inf for any other method.
        is_classical: Whether everything has `df_resid` and an interval, as in R.
    """

    supports: Sequence[Support]
    repeats: Floats
    clusters: Ints | None
    df_resid: int
    n_draws: float = np.inf
    is_classical: bool = False

    @classmethod
    def of(cls, supports: Sequence[Support], rows: Observations, n_coefficients: int) -> "Reference":
        return cls(supports, rows.counts, rows.clusters, rows.freedom(n_coefficients))

    @classmethod
    def unknown(cls, size: int, df_resid: int) -> "Reference":
        """For coefficients whose rows were not kept: each is taken to rest on all of them."""
        support = Support(np.eye(size), np.eye(size), np.empty((0, size)), np.ones(size))
        return cls([support], np.full(size, df_resid + 1.0), None, df_resid, is_classical=True)

    @cached_property
    def of_coefficients(self) -> Floats:
        """The count of each."""
        sizes = [support.tails.size for support in self.supports]
        return np.concatenate([self.of_set(number).counts(np.eye(size)) for number, size in enumerate(sizes)])

    def of_set(self, number: int) -> "Reference":
        return replace(self, supports=[self.supports[number]])

    def counts(self, contrasts: Floats) -> Floats:
        """Of each row of `contrasts`. It is 0 for one that rests on noise which no residual shows."""
        counts = np.empty(len(contrasts))
        reference = self._thinned(len(contrasts))
        step = _AT_ONCE // len(reference.repeats) + 1
        for start in range(0, len(contrasts), step):
            some = contrasts[start : start + step]
            by_row, by_cluster = reference._variances(some)
            found = reference._count(by_row, by_cluster, self._tails(some))
            is_hidden = self._hidden(some) > _EXACT * (reference.repeats @ by_row)
            counts[start : start + step] = np.where(is_hidden, 0.0, found)
        return counts

    def freedom(self, counts: Floats) -> Floats:
        """The degrees of freedom of the t distribution; NaN where there is to be no interval."""
        if self.is_classical:
            return np.full(np.shape(counts), float(self.df_resid))
        freedom = np.minimum(np.maximum(counts - 1, LEAST_FREEDOM), self.df_resid)
        return np.where(counts > 0, 1 / (1 / freedom + 1 / (self.n_draws - 1)), np.nan)

    def joint(self, contrasts: Floats) -> Joint:
        """For independent restrictions at once. Each unit's `g` is the trace of its whitened covariance.

        A covariance that is measured on v degrees of freedom, from clusters, bootstrap samples or the few
        rows of a tail, makes Wald's statistic Hotelling's: on q restrictions, too large by v / (v - q + 1).
        """
        covariance = np.zeros((len(contrasts), len(contrasts)))
        for pulls in self._pulls(contrasts):
            weighted = self.repeats[:, None] * pulls
            covariance += weighted.T @ pulls
            if self.clusters is not None:
                totals = self._members @ weighted
                covariance += totals.T @ totals
        sizes = np.sqrt(covariance.diagonal())
        spectrum, vectors = scipy.linalg.eigh(covariance / np.outer(sizes, sizes))
        is_kept = spectrum > 1e-12 * spectrum[-1]
        whitened = (vectors[:, is_kept] / np.sqrt(spectrum[is_kept])).T @ (contrasts / sizes[:, None])
        by_row, by_cluster = (part.sum(axis=1, keepdims=True) for part in self._variances(whitened))
        tail = self._tails(contrasts).min(keepdims=True)
        count = float(self._count(by_row, by_cluster, tail)[0])
        freedom = float(self.freedom(np.array(count)))
        noise = 1 / (self.n_draws - 1)  # 1 / v
        if self.clusters is not None:
            noise += 1 / max(count - 1, LEAST_FREEDOM)
        else:
            noise += (1 - tail[0]) / count
        if self.is_classical or not noise:
            return Joint(count, 1.0, freedom, np.inf)
        spare = 1 / noise - len(contrasts) + 1
        scale = min(max(spare, LEAST_FREEDOM) * noise, 1.0)
        return Joint(count, scale, scale * freedom, spare)

    def shares(self, contrasts: Floats, marks: Floats) -> Floats:
        """The mean of those marks over the rows, each weighted by its part in a contrast's variance."""
        by_row, _ = self._variances(contrasts)
        return (self.repeats * marks) @ by_row / (self.repeats @ by_row)

    def _parts(self, contrasts: Floats) -> Iterator[tuple[Support, Floats]]:
        ends = np.cumsum([support.tails.size for support in self.supports])
        pairs = zip(self.supports, np.split(contrasts, ends[:-1], axis=1), strict=True)
        return ((support, part) for support, part in pairs if part.any())

    def _pulls(self, contrasts: Floats) -> Iterator[Floats]:
        """The `a` of each set of slopes. Those are taken as independent, which changes no count much."""
        return (support.matrix @ (support.factor @ part.T) for support, part in self._parts(contrasts))

    def _variances(self, contrasts: Floats) -> tuple[Floats, Floats]:
        """The `g` of each row's one copy, and of each cluster."""
        by_row = np.zeros((len(self.repeats), len(contrasts)))
        by_cluster = np.zeros((0 if self.clusters is None else self._members.shape[0], len(contrasts)))
        for pulls in self._pulls(contrasts):
            by_row += pulls**2
            if self.clusters is not None:
                weighted = self.repeats[:, None] * pulls
                by_cluster += self._members @ (weighted * pulls) + (self._members @ weighted) ** 2
        return by_row, by_cluster

    def _count(self, by_row: Floats, by_cluster: Floats, tails: Floats) -> Floats:
        n_rows = satterthwaite(by_row, self.repeats)
        n_units = n_rows if self.clusters is None else satterthwaite(by_cluster, np.ones(len(by_cluster)))
        with np.errstate(divide="ignore"):  # a contrast of zeros rests on everything
            return 1 / (1 / n_units + (1 / tails - 1) / n_rows)

    def _tails(self, contrasts: Floats) -> Floats:
        tails = np.concatenate([support.tails for support in self.supports])
        return np.where(contrasts != 0, tails, 1.0).min(axis=1)

    def _hidden(self, contrasts: Floats) -> Floats:
        squares = (np.sum((support.hidden @ part.T) ** 2, axis=0) for support, part in self._parts(contrasts))
        return sum(squares, np.zeros(len(contrasts)))

    def _thinned(self, n_contrasts: int) -> "Reference":
        """On fewer rows, if the contrasts are too many. A row is kept in proportion to its leverage."""
        matrix = self.supports[0].matrix
        n_kept = max(_MOST_PRODUCTS / max(n_contrasts, 1), 20 * matrix.shape[1])
        if len(self.repeats) <= n_kept or self.clusters is not None:  # clusters' totals need every row
            return self
        leverages = np.asarray((matrix**2).sum(axis=1))
        chances = np.minimum(n_kept * leverages / leverages.sum(), 1.0)
        kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chances)), prepend=0))
        supports = [replace(support, matrix=support.matrix[kept]) for support in self.supports]
        return replace(self, supports=supports, repeats=self.repeats[kept] / chances[kept])

    @cached_property
    def _members(self) -> sp.csr_array:
        assert self.clusters is not None
        return indicators(self.clusters)


def satterthwaite(parts: Floats, repeats: Floats) -> Floats:
    """(sum g)^2 / sum g^2 of each column; inf where nothing varies."""
    totals = repeats @ parts
    squares = repeats @ (parts / np.where(totals > 0, totals, 1.0)) ** 2
    return np.divide(1, squares, out=np.full(len(totals), np.inf), where=totals > 0)
