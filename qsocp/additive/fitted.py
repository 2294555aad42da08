"""All that a fitted additive estimator knows."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qsocp.additive.base import Rows, Term
from qsocp.additive.linear import Linear
from qsocp.additive.quantities import Quantity, columns_in
from qsocp.model.checks import Floats, Matrix
from qsocp.solvers.solution import Solution


@dataclass(frozen=True)
class AdditiveFit:
    """A new field needs a default, and a line in the saved schema.

    Attributes:
        columns: The names of the training table's.
        terms: The linear terms first, as one.
        coefficients: Each term's, with a column for each quantile in the order given.
        names: Of the linear coefficients, with None for one that depends on those before it.
        owners: The term of the formula that each of those belongs to.
        freedom: Each term's degrees of freedom in the location, the scale and the departures.
        model: The problem that was solved, as it prints.
        digest: A fingerprint of the training rows.
    """

    formula: str
    columns: list[str]
    response: Quantity | None
    terms: Sequence[Term]
    quantiles: Floats
    coefficients: dict[str, Floats]
    names: list[str | None]
    owners: list[str]
    freedom: dict[str, Floats]
    is_ordered: bool
    drops_missing: bool
    n_rows: int
    model: str
    solution: Solution
    digest: str

    @property
    def linear(self) -> Linear:
        assert isinstance(self.terms[0], Linear)
        return self.terms[0]

    @property
    def is_plain(self) -> bool:
        return len(self.terms) == 1

    @property
    def linear_places(self) -> list[int]:
        """Those of the linear coefficients that were estimated."""
        return [place for place, name in enumerate(self.names) if name is not None]

    @staticmethod
    def predictors(terms: Sequence[Term]) -> list[str]:
        """The columns that those terms name."""
        return columns_in(quantity for term in terms for quantity in term.quantities)

    def by_quantile(self, names: Sequence[Hashable]) -> pd.Index:
        """The names; or if the quantiles were given as a sequence, (quantile, name) for each."""
        index = pd.Index(names, dtype=object, tupleize_cols=False)
        return (
            pd.MultiIndex.from_product([self.quantiles, index], names=["quantile", None])
            if self.quantiles.ndim
            else index
        )

    def without(self, exclude: str | Collection[str]) -> list[Term]:
        """The terms but for those labels."""
        labels = [term.label for term in self.terms[1:]]
        excluded = [exclude] if isinstance(exclude, str) else list(exclude)
        if unknown := [label for label in excluded if label not in labels]:
            raise ValueError(f"exclude names {unknown[0]!r}, which is not among the terms {labels}")
        return [term for term in self.terms if term.label not in excluded]

    def columns_of(self, term: Term, rows: Rows) -> Matrix:
        columns, size = term.columns(rows), len(self.coefficients[term.label])
        if columns.shape[1] != size:
            raise ValueError(
                f"{term.label} has {columns.shape[1]} columns for these rows, but had {size} at fit time"
            )
        return columns

    def predict(self, rows: Rows, terms: Sequence[Term]) -> Floats:
        """With a column for each quantile."""
        total = np.zeros((len(rows), self.quantiles.size))
        for term in terms:
            total += self.columns_of(term, rows) @ self.coefficients[term.label]
        if self.is_ordered:
            total[:, np.argsort(np.ravel(self.quantiles))] = np.sort(total, axis=1)
        return total
