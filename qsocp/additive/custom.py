"""A term of the user's own: the protocol, and how its penalty gets a strength."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import scipy.sparse as sp

from qsocp.additive.base import Coordinates, Rows, Term, apart_from_free
from qsocp.additive.quantities import Quantity
from qsocp.model.checks import Floats, Matrix, as_matrix
from qsocp.model.constraints import Constraint
from qsocp.model.expression import Expression, Variable
from qsocp.model.linear import dense
from qsocp.model.objective import Atom, Objective, as_objective
from qsocp.prior.pilot import FREE
from qsocp.prior.tall import gram_of

_FLAT = 1e-11  # of the penalty's largest curvature
_N_DRAWS = 20


@runtime_checkable
class AdditiveTerm(Protocol):
    """What `AdditiveQuantileRegressor(terms=...)` takes: any object with these two methods.

    It may have three more. The estimator works on a copy, which it keeps in `terms_`.

    - `fit(table)` is called first, with the training rows, to learn levels or knots.
    - `constraints(coef)` returns a list of constraints on the coefficients.
    - `grid()` returns the rows at which `qs.plots.terms` draws the effect, against their first column.

    Examples:
        >>> import numpy as np
        >>> import qsocp as qs
        >>> class Steps:
        ...     def columns(self, table):
        ...         return np.eye(24)[table["hour"]]
        ...     def penalty(self, coef):
        ...         return qs.l1(qs.diff(coef))
        >>> isinstance(Steps(), qs.AdditiveTerm)
        True
    """

    def columns(self, table: pd.DataFrame) -> Any:
        """A dense or sparse matrix, with a row for each of the table's and a column for each coefficient."""

    def penalty(self, coef: Expression) -> Any:
        """An atom of that vector, or a sum of atoms. Its one multiplier is learned."""


@dataclass(frozen=True)
class Custom(Term):
    """The learner sees a ridge on the arguments of the user's atoms. The solve has the atoms themselves."""

    label: str
    term: Any

    @classmethod
    def of(cls, label: str, term: Any, table: pd.DataFrame) -> "Custom":
        if isinstance(term, type) or not isinstance(term, AdditiveTerm):
            raise TypeError(
                f"terms[{label!r}] must be an object with the methods columns and penalty, got {term!r:.80}"
            )
        term = deepcopy(term)
        if hasattr(term, "fit"):
            term.fit(table)
        return cls(label, term)

    @property
    def quantities(self) -> list[Quantity]:
        return []

    def columns(self, rows: Rows) -> Matrix:
        given = self.term.columns(rows.table)
        matrix = as_matrix(
            given if sp.issparse(given) else np.asarray(given, float), f"the columns of {self.label}"
        )
        if matrix.shape[0] != len(rows):
            raise ValueError(
                f"the columns of {self.label} have {matrix.shape[0]} rows, but the table has {len(rows)}"
            )
        return sp.csr_array(matrix) if sp.issparse(matrix) else matrix

    def penalty(self, coef: Expression) -> Objective:
        penalty = self.term.penalty(coef)
        if not hasattr(penalty, "summands"):
            raise TypeError(
                f"the penalty of {self.label} must be an atom or a sum of atoms, got {penalty!r:.80}"
            )
        return as_objective(penalty)

    def constraints(self, coef: Expression) -> list[Constraint]:
        given = self.term.constraints(coef) if hasattr(self.term, "constraints") else []
        return [given] if isinstance(given, Constraint) else list(given)

    def coordinates(self, rows: Rows, columns: Matrix, weights: Floats) -> Coordinates:
        coef = Variable(columns.shape[1])
        curvature = np.zeros((coef.size, coef.size))
        for multiplier, atom in self.penalty(coef).weighted_atoms:
            if set(atom.variables) != {coef}:
                raise ValueError(f"the penalty of {self.label} may have no variable but its coefficients")
            curvature += _curvature(multiplier, atom, coef)
        spectrum, vectors = np.linalg.eigh(curvature)
        is_free = spectrum <= _FLAT * spectrum[-1]
        directions = vectors / np.sqrt(np.where(is_free, 1, spectrum))
        gram = gram_of(columns, weights)
        if is_free.any():  # led by the free function nearest to a constant, so that the others are centred
            free = directions[:, is_free]
            nearest = np.linalg.lstsq(free.T @ gram @ free, weights @ columns @ free)[0]
            directions[:, is_free] = free @ np.linalg.qr(nearest[:, None], mode="complete").Q
        return apart_from_free(gram, directions, np.where(is_free, FREE, 1))

    def multiplier(self, roots: Floats) -> float:
        """The m at which the prior exp(-m g) gives g the mean that it has under N(0, roots roots').

        For g of degree k, on r directions, that mean is r / (k m).
        """
        coef, rank = Variable(len(roots)), roots.shape[1]
        draws = np.linalg.qr(np.random.default_rng(0).normal(size=(rank, min(rank, _N_DRAWS)))).Q.T
        draws = np.sqrt(rank) * np.vstack([draws, -draws]) @ roots.T
        total = sum(
            multiplier * (atom.degree or 1) * (atom.value(atom.linear_part({coef.key: draw})))
            for multiplier, atom in self.penalty(coef).weighted_atoms
            for draw in draws
        )
        return rank * len(draws) / total if total > 0 else 0.0


def _curvature(multiplier: float, atom: Atom, coef: Variable) -> Floats:
    """The matrix of the squares that stand in for the atom. Weights on sizes are squared with them."""
    matrix = atom.argument.maps[coef].explicit()
    if (root := atom.square_root()) is not None:
        return multiplier * dense((root @ matrix).T @ (root @ matrix))
    weights = atom.row_weights()
    weights = multiplier * (np.ones(matrix.shape[0]) if weights is None else weights)
    return gram_of(matrix, weights ** (2 / (atom.degree or 1)))
