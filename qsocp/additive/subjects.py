"""The term `re`: an effect for each subject, and slopes too, drawn toward zero."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from qsocp.additive.base import Coordinates, Rows, Term
from qsocp.additive.quantities import Quantity, codes_of
from qsocp.additive.splines import Entries
from qsocp.data.labels import warn
from qsocp.model.checks import Floats, Ints, Matrix


@dataclass(frozen=True)
class Subjects(Term):
    """Each level's coefficients stand together: its intercept, and then its slopes."""

    label: str
    subject: Quantity
    levels: list[Hashable]
    slopes: Sequence[Quantity]

    @property
    def quantities(self) -> list[Quantity]:
        return [self.subject, *self.slopes]

    def codes(self, table: pd.DataFrame) -> Ints:
        """Each row's place among the levels, or -1 for a new subject."""
        column = self.subject.series(table)
        codes = codes_of(column, self.levels)
        if (codes < 0).any() and (twins := set(map(str, column[codes < 0])) & set(map(str, self.levels))):
            warn(
                f"{self.subject.label} {min(twins)} has another type than at fit time, "
                "so it counts as a new subject"
            )
        return codes

    def values(self, table: pd.DataFrame) -> Floats:
        """What each row multiplies its subject's coefficients by."""
        return np.column_stack([np.ones(len(table)), *(slope.numbers(table) for slope in self.slopes)])

    def columns(self, rows: Rows) -> Matrix:
        codes, values = self.codes(rows.table)[:, None], self.values(rows.table)
        subjects = Entries(np.maximum(codes, 0), (codes >= 0).astype(float), len(self.levels))
        return subjects.times(Entries(np.indices(values.shape)[1], values, values.shape[1])).matrix()

    def coordinates(self, rows: Rows, columns: Matrix, weights: Floats) -> Coordinates:
        """At first, a subject's slopes are independent of its effect at their variables' means."""
        block = np.eye(1 + len(self.slopes))
        block[0, 1:] = -np.average(self.values(rows.table)[:, 1:], axis=0, weights=weights)
        return self._repeated(block)

    def correlated(self, coordinates: Coordinates, moments: Floats) -> Coordinates:
        """Those in which a subject's effects are independent, given their second moments in these."""
        sizes = np.sqrt(moments.diagonal())
        if not sizes.all():
            return coordinates
        vectors = np.linalg.eigh(moments / np.outer(sizes, sizes)).eigenvectors
        return self._repeated(self.block(coordinates) @ (sizes[:, None] * vectors))

    def block(self, coordinates: Coordinates) -> Floats:
        """One subject's directions."""
        width = 1 + len(self.slopes)
        return coordinates.directions[:width, :width].toarray()

    def _repeated(self, block: Floats) -> Coordinates:
        directions = sp.kron(sp.eye_array(len(self.levels)), block, format="csr")
        return Coordinates(directions, np.tile(np.arange(1, len(block) + 1), len(self.levels)))
