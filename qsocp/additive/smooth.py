"""The terms `s`, `te` and `ti`: splines of one variable, or products of those of several."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse as sp

from qsocp.additive.base import Coordinates, Rows, Term, apart_from_free
from qsocp.additive.quantities import Quantity, known_codes
from qsocp.additive.splines import CONSTANT, ROUGH, Entries, Splines
from qsocp.model.checks import Floats, Ints, Matrix
from qsocp.prior.pilot import FREE
from qsocp.prior.tall import gram_of

SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}  # order, sign


@dataclass(frozen=True)
class Smooth(Term):
    """A smooth function of one variable or several.

    Attributes:
        by: A factor with a function for each of its `levels`; or without those, a number that multiplies it.
        is_interaction: Whether the effects of single variables are left out.
    """

    label: str
    margins: Sequence[Splines]
    by: Quantity | None
    levels: list[Hashable] | None
    shapes: Sequence[str]
    is_interaction: bool

    @property
    def quantities(self) -> list[Quantity]:
        return [margin.variable for margin in self.margins] + ([] if self.by is None else [self.by])

    @property
    def n_copies(self) -> int:
        return 1 if self.levels is None else len(self.levels)

    @property
    def is_local(self) -> bool:
        """Whether each rough direction is a bend at one place."""
        return len(self.margins) == 1 and not self.margins[0].is_periodic

    def columns(self, rows: Rows) -> Matrix:
        places = [margin.variable.numbers(rows.table) for margin in self.margins]
        if self.by is None:
            return self.at(places)
        if self.levels is None:
            return self.at(places, factors=self.by.numbers(rows.table))
        return self.at(
            places, known_codes(self.by.series(rows.table), self.levels, self.by.label, rows.unseen)
        )

    def at(self, places: Sequence[Floats], copies: Ints | int = 0, factors: Floats | float = 1.0) -> Matrix:
        """The columns at those values of the variables, for the levels of those numbers."""
        shape = len(places[0])
        by = Entries(
            np.broadcast_to(copies, shape)[:, None], np.broadcast_to(factors, shape)[:, None], self.n_copies
        )
        parts = (margin.entries(x) for margin, x in zip(self.margins, places, strict=True))
        return reduce(Entries.times, parts, by).matrix()

    def coordinates(self, rows: Rows, columns: Matrix, weights: Floats) -> Coordinates:
        """Each level has variances of its own, and is centred on its own rows."""
        functions, groups = self._functions(rows.table, weights)
        gram, size = gram_of(columns, weights), len(functions)
        parts = [
            apart_from_free(gram[start : start + size, start : start + size], functions, groups)
            for start in range(0, len(gram), size)
        ]
        numbers = [
            np.where(part.groups == FREE, FREE, part.groups + copy * groups.max())
            for copy, part in enumerate(parts)
        ]
        directions = [part.directions for part in parts]
        joined = (
            sp.block_diag(list(map(sp.csr_array, directions)), format="csr") if self.levels else directions[0]
        )
        # The first level comes last, so it is the baseline where another term has their common line.
        order = np.argsort(-np.repeat(range(len(parts)), list(map(len, numbers))), kind="stable")
        return Coordinates(joined[:, order], np.concatenate(numbers)[order])

    def _functions(self, table: pd.DataFrame, weights: Floats) -> tuple[Floats, Ints]:
        """Products of the margins' functions. Each pattern of constant, line and rough has a variance."""
        functions: Floats = np.ones((1, 1))
        patterns: Ints = np.zeros((1, 0), int)
        for margin in self.margins:
            values, kinds = margin.functions()
            if len(self.margins) > 1:  # so that a product holds no effect of a single variable
                gram = gram_of(margin.entries(margin.variable.numbers(table)).matrix(), weights)
                values, groups = apart_from_free(gram, values, np.where(kinds == ROUGH, 1, FREE))
                kinds = np.where(groups == FREE, kinds[: len(groups)], ROUGH)
            functions = np.kron(functions, values).astype(float)
            patterns = np.column_stack([patterns.repeat(len(kinds), axis=0), np.tile(kinds, len(patterns))])
        groups = np.where((patterns == ROUGH).any(axis=1), patterns @ 3 ** np.arange(len(self.margins)), FREE)
        order = np.argsort(groups, kind="stable")
        if self.is_interaction:
            order = order[(patterns[order] != CONSTANT).all(axis=1) | (order == 0)]
        return functions[:, order], groups[order]

    def shape_rows(self) -> Floats | None:
        """A spline has the shape of its coefficients, so these rows hold it everywhere."""
        if not self.shapes:
            return None
        rows = np.vstack(
            [SHAPES[shape][1] * self.margins[0].differences(SHAPES[shape][0]) for shape in self.shapes]
        )
        return scipy.linalg.block_diag(*[rows / np.abs(rows).max(axis=1, keepdims=True)] * self.n_copies)
