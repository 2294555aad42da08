"""Forward selection of the columns that predict another one, or that confound it."""

from functools import lru_cache

import numpy as np

from qsocp.inference.candidates import Candidates
from qsocp.inference.collinearity import spanning_basis
from qsocp.inference.regression import Observations
from qsocp.model.checks import Bools, Floats, Ints

_DEPENDENT = 1e-12  # of a column's squared spread
_FEWEST_CANDIDATES = 10  # fewer are priced like that many
_PRODUCT = 0.8  # times log p: about the largest of p products of two scores of pure noise


class ForwardSelection:
    """By weighted least squares, beside the free columns.

    Args:
        noise: What the columns that predict y leave of it, without outliers.
    """

    def __init__(
        self, candidates: Candidates, rows: Observations, weights: Floats, noise: Floats, has_intercept: bool
    ):
        self.candidates = candidates
        self.rows = rows
        self._noise = noise
        self._has_intercept = has_intercept
        self._roots = np.sqrt(weights / weights.mean())
        self.spreads = candidates.norms(self._roots**2, is_centred=has_intercept) ** 2
        self._start_from = lru_cache(maxsize=2)(self._start)

    def predictors(self, target: int, excluded: Ints, most: int) -> Ints:
        """In the order in which they enter. The k-th of p has the price 2 log(p / k), in squared scores.

        That is about the k-th largest of p scores of pure noise. So an unrelated target gets few columns or
        none, while many weak ones get in together where one threshold would miss each. y has no say, so a
        needless column costs width and no coverage.
        """
        search = self._search(target, excluded)
        chosen: list[int] = []
        profits = [0.0]
        # It goes on through a loss as large as the first price, since later columns may make up for it.
        while len(chosen) < most and profits[-1] > max(profits) - 2 * np.log(search.n_candidates):
            if (best := search.best(search.products[0] ** 2)) is None:
                break
            chosen.append(best)
            profits.append(profits[-1] + search.add(best)[0] - 2 * np.log(search.n_candidates / len(chosen)))
        return np.array(chosen[: np.argmax(profits)], int)

    def confounders(self, target: int, excluded: Ints, included: Ints, most: int) -> Ints:
        """Those too weak to be chosen for the target or for y, but whose two scores have a large product.

        The bias from leaving one out is that product over sqrt(n), in standard errors.
        """
        search = self._search(target, excluded)
        for place in included:
            if search.is_new[place]:
                search.add(place)
        chosen: list[int] = []
        while len(chosen) < most:
            search.partial_out_target()
            if (best := search.best(np.abs(search.products.prod(axis=0)))) is None:
                break
            if np.sqrt(search.add(best).prod()) < _PRODUCT * np.log(search.n_candidates):
                break
            chosen.append(best)
        return np.array(chosen, int)

    def column(self, place: int) -> Floats:
        return self._roots * self.candidates.take(np.array([place]))[:, 0]

    def products(self, vectors: Floats) -> Floats:
        """With every candidate."""
        return (vectors * self._roots) @ self.candidates.matrix

    def _search(self, target: int, excluded: Ints) -> "_Search":
        basis, norms = self._start_from(*np.setdiff1d(np.flatnonzero(self.candidates.is_free), excluded))
        is_open = self.candidates.is_open.copy()
        is_open[excluded] = False
        responses = np.array([self.column(target), self._roots * self._noise])
        return _Search(self, basis, norms, is_open, responses)

    def _start(self, *free: int) -> tuple[Floats, Floats]:
        columns = self.candidates.take(np.array(free, int))
        basis = spanning_basis(columns, self._roots, self._has_intercept)
        explained = self.products(basis[:, int(self._has_intercept) :].T)
        return basis, self.spreads - np.sum(explained**2, axis=0)


class _Search:
    """The target and the noise, less their fit on an orthonormal basis that grows.

    Attributes:
        products: Of those two residuals with every candidate.
    """

    def __init__(
        self, selection: ForwardSelection, basis: Floats, norms: Floats, is_open: Bools, responses: Floats
    ):
        self._selection = selection
        self._basis = basis
        self._norms = norms  # the squares that the basis leaves of each candidate
        self._is_open = is_open
        self._residuals = self._beyond(responses)
        self._least = _DEPENDENT * self._residuals[0] @ self._residuals[0]
        self.products = selection.products(self._residuals)
        self.n_candidates = max(int(is_open.sum()), _FEWEST_CANDIDATES)

    @property
    def is_new(self) -> Bools:
        return self._is_open & (self._norms > _DEPENDENT * self._selection.spreads)

    def best(self, merits: Floats) -> int | None:
        """The candidate with the most merit for its squared norm; None if none, or no target, is left."""
        is_new = self.is_new
        if not is_new.any() or self._residuals[0] @ self._residuals[0] <= self._least:
            return None
        return int(np.argmax(np.where(is_new, merits / np.where(is_new, self._norms, 1.0), -1.0)))

    def add(self, place: int) -> Floats:
        """Its two squared scores, by the larger of the plain variance and the sandwich's."""
        direction = self._beyond(self._selection.column(place))
        direction /= np.linalg.norm(direction)
        steps = self._residuals @ direction
        along = self._selection.products(direction)
        self._residuals = self._residuals - np.outer(steps, direction)
        self.products = self.products - np.outer(steps, along)
        self._norms = self._norms - along**2
        self._basis = np.column_stack([self._basis, direction])
        self._is_open[place] = False
        rows = self._selection.rows
        plain = np.sum(self._residuals**2, axis=1) / max(rows.n - self._basis.shape[1], 1)
        parts = (self._residuals * direction).T
        robust = (
            1 / rows.counts @ parts**2 if rows.clusters is None else np.sum(rows.by_unit(parts) ** 2, axis=0)
        )
        return steps**2 / (np.maximum(plain, robust) + _DEPENDENT * steps**2 + np.finfo(float).tiny)

    def partial_out_target(self) -> None:
        target, noise = self._residuals
        if (square := target @ target) > self._least:
            slope = noise @ target / square
            self._residuals[1] -= slope * target
            self.products[1] -= slope * self.products[0]

    def _beyond(self, vectors: Floats) -> Floats:
        for _ in range(2):  # once leaves rounding errors along the basis
            vectors = vectors - vectors @ self._basis @ self._basis.T
        return vectors
