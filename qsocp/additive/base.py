"""What every term has: columns for any rows, and coordinates in which its penalty is a plain ridge."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qsocp.additive.quantities import Quantity
from qsocp.data.frames import as_frame
from qsocp.data.labels import is_numbering
from qsocp.data.tables import read_table
from qsocp.functional.data import FunctionalData
from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.model.linear import dense
from qsocp.prior.pilot import FREE

_DEPENDENT = 1e-11  # of a column's sum of squares


@dataclass(frozen=True)
class Rows:
    """The user's predictors: a table whose columns are named by text, and any curves.

    Attributes:
        unseen: "raise" or "baseline", for a level that the fit never met.
    """

    table: pd.DataFrame
    curves: FunctionalData | None = None
    unseen: str = "raise"

    @classmethod
    def read(cls, X: Any, name: str) -> "Rows":
        if isinstance(X, FunctionalData):
            table = pd.DataFrame(index=range(len(X))) if X.scalars is None else X.scalars
        else:
            table = read_table(X, name)
            table = table if isinstance(table, pd.DataFrame) else as_frame(table, name)
        labels = table.columns.tolist()
        names = [f"x{label}" for label in labels] if is_numbering(labels) else list(map(str, labels))
        return cls(table.set_axis(names, axis=1), X if isinstance(X, FunctionalData) else None)

    def __len__(self) -> int:
        return len(self.table)

    def where(self, is_kept: Bools) -> "Rows":
        if is_kept.all():
            return self
        return replace(self, table=self.table[is_kept], curves=self.curves and self.curves[is_kept])


class Coordinates(NamedTuple):
    """A term's coefficients, as `directions @ theta`.

    Attributes:
        groups: For each entry of theta: FREE, or the number from 1 of the variance that it shares.
    """

    directions: Matrix
    groups: Ints

    def where(self, is_kept: Bools) -> "Coordinates":
        return Coordinates(self.directions[:, np.flatnonzero(is_kept)], self.groups[is_kept])


class Term(ABC):
    """A term, with all that it learned from the training rows. It holds no row of them."""

    label: str

    @property
    @abstractmethod
    def quantities(self) -> list[Quantity]:
        """The expressions that its columns are made from."""

    @abstractmethod
    def columns(self, rows: Rows) -> Matrix:
        """A row for each of those, and a column for each coefficient."""

    @abstractmethod
    def coordinates(self, rows: Rows, columns: Matrix, weights: Floats) -> Coordinates:
        """Given the training rows, with their columns."""

    def shape_rows(self) -> Floats | None:
        """A matrix whose product with the coefficients may not be negative."""
        return None


def apart_from_free(gram: Floats, directions: Floats, groups: Ints) -> Coordinates:
    """The same model, with each direction orthogonal on the data to the free ones before it.

    The free directions come first. With the constant as the first of them, this centres the term.
    What then vanishes at every row is dropped.
    """
    directions = directions.copy()
    before = (directions * (gram @ directions)).sum(axis=0)
    for place in np.flatnonzero(groups == FREE):
        pull = gram @ directions[:, place]
        if (size := pull @ directions[:, place]) > _DEPENDENT * before[place]:
            later = directions[:, place + 1 :]
            later -= np.outer(directions[:, place], pull @ later / size)
    after = (directions * (gram @ directions)).sum(axis=0)
    return Coordinates(directions, groups).where(after > _DEPENDENT * before)


def independent(gram: Matrix) -> tuple[Bools, Floats]:
    """Which columns add a direction to those before them; and the Cholesky factor of those."""
    gram = dense(gram)
    factor = np.zeros_like(gram)
    for place in range(len(gram)):
        rest = gram[place:, place] - factor[place:, :place] @ factor[place, :place]
        if rest[0] > _DEPENDENT * gram[place, place]:
            factor[place:, place] = rest / np.sqrt(rest[0])
    is_new = factor.diagonal() > 0
    return is_new, factor[is_new][:, is_new]
