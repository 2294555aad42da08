"""The linear terms of a formula, with their factors and interactions, as formulaic codes them."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse as sp
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor

from qsocp.additive.base import Coordinates, Rows, Term, independent
from qsocp.additive.quantities import Quantity, finite, known_codes, levels_of
from qsocp.data.suspects import check_levels
from qsocp.model.checks import Floats, Matrix
from qsocp.prior.pilot import FREE
from qsocp.prior.tall import gram_of

INTERCEPT = "intercept"
_MOST_DENSE_LEVELS = 50
_ROUNDING = 1e-13  # of a column's size


@dataclass(frozen=True)
class Linear(Term):
    """All the terms that have no penalty.

    Attributes:
        products: Each term's factors, by their labels. The intercept has none.
        levels: Those of each categorical factor.
    """

    factors: dict[str, Quantity]
    products: list[list[str]]
    levels: dict[str, list[Hashable]]

    label = "linear"

    @classmethod
    def of(cls, products: list[list[Quantity]], table: pd.DataFrame) -> "Linear":
        factors = {factor.label: factor for product in products for factor in product}
        levels = {}
        for label, factor in factors.items():
            values = factor.values(table)
            if isinstance(values, FactorValues):
                if values.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL:
                    levels[label] = levels_of(factor.series(table))
            elif isinstance(values, pd.Series | np.ndarray) and values.dtype.kind not in "biuf":
                column = factor.series(table)
                levels[label] = levels_of(column)
                check_levels(levels[label], column, f"column {label!r}")
        return cls(factors, [[factor.label for factor in product] for product in products], levels)

    @property
    def quantities(self) -> list[Quantity]:
        return list(self.factors.values())

    @property
    def has_intercept(self) -> bool:
        return [] in self.products

    def columns(self, rows: Rows) -> Matrix:
        return self.named_columns(rows)[0]

    def named_columns(self, rows: Rows) -> tuple[Matrix, list[str], list[str]]:
        """The columns, with the name of each and that of its term."""
        if not self.factors:
            names = [INTERCEPT] * self.has_intercept
            return np.ones((len(rows), len(names))), names, names
        # formulaic only looks values up here, under names that are plain text to it.
        terms = [
            formulaic.parser.types.Term(
                [Factor(label, eval_method="lookup") for label in product]
                or [Factor("1", eval_method="literal")]
            )
            for product in self.products
        ]
        is_sparse = sum(map(len, self.levels.values())) > _MOST_DENSE_LEVELS
        spec = formulaic.ModelSpec(
            formula=formulaic.SimpleFormula(terms, _ordering="none"),
            output="sparse" if is_sparse else "numpy",
            na_action="ignore",
            encoder_state={
                label: (Factor.Kind.CATEGORICAL, {"categories": levels})
                for label, levels in self.levels.items()
            },
        )
        values = {label: self._values(label, rows) for label in self.factors}
        matrix = spec.get_model_matrix(pd.DataFrame(index=range(len(rows))), context=values)
        names, owners = [], []
        for product, coded in zip(self.products, matrix.model_spec.structure, strict=True):
            names += coded.columns if product else [INTERCEPT]
            owners += [":".join(product) or INTERCEPT] * len(coded.columns)
        plain = matrix.__wrapped__
        return sp.csr_array(plain, dtype=float) if is_sparse else np.asarray(plain, float), names, owners

    def _values(self, label: str, rows: Rows) -> Any:
        factor, table = self.factors[label], rows.table
        values = factor.values(table)
        if label in self.levels:
            codes = known_codes(factor.series(table), self.levels[label], label, rows.unseen)
            column = pd.Series(
                pd.Categorical.from_codes(codes, pd.Index(self.levels[label], tupleize_cols=False))
            )
            return (
                FactorValues(column, metadata=values.__formulaic_metadata__)
                if isinstance(values, FactorValues)
                else column
            )
        plain = getattr(values, "__wrapped__", values)
        if isinstance(plain, dict):
            finite(
                np.column_stack([part for key, part in plain.items() if not str(key).startswith("__")]),
                label,
                table,
            )
        elif np.ndim(plain) == 2:
            finite(np.asarray(plain, float), label, table)
        else:
            return factor.numbers(table)
        return values

    def coordinates(self, rows: Rows, columns: Matrix, weights: Floats) -> Coordinates:
        """Orthonormal on the data, unless the columns are sparse. Dependent columns get no direction."""
        size, shares = columns.shape[1], weights / weights.sum()
        if sp.issparse(columns):
            gram = gram_of(columns, shares)
            kept = np.flatnonzero(independent(gram)[0])
            directions = sp.eye_array(size, format="csr")[:, kept] @ sp.diags_array(
                gram.diagonal()[kept] ** -0.5
            )
            return Coordinates(sp.csr_array(directions), np.full(len(kept), FREE))
        directions = np.eye(size)
        if self.has_intercept:  # centred first, since a level would cost the products their digits
            means = np.append(0, shares @ columns[:, 1:])
            directions[0] -= means
            columns = columns - means
            columns[:, np.abs(columns).max(axis=0) <= _ROUNDING * np.abs(means)] = 0
        is_new, factor = independent(gram_of(columns, shares))
        directions = scipy.linalg.solve_triangular(factor, directions[:, is_new].T, lower=True).T
        return Coordinates(directions, np.full(len(factor), FREE))
