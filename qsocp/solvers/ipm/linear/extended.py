"""The program's rows, extended so that the cones' curvature is diagonal.

A curved cone's R is a diagonal plus terms c v v'. Each such term is one more row, v'A, of weight c.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.matrices import as_slice
from qsocp.linalg.operators import MatrixOperator, Operator, Selection
from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.model.linear import dense, scatter
from qsocp.numerics import NUMERICS
from qsocp.solvers.ipm.program import Program
from qsocp.solvers.ipm.rows_of_terms import SecondOrderConstraints, equalities


@dataclass(frozen=True, eq=False)
class Design:
    """Rows of a dense or repeated matrix, which are treated all alike."""

    operator: Operator
    place: slice
    is_equality: bool


class Combination:
    """The rows v'A of one term of rank one: one for each class, and changing with v."""

    def __init__(self, cone: int, rank: int, matrix: Matrix, classes: Ints, place: slice):
        self.cone, self.rank, self.classes, self.place = cone, rank, classes, place
        self.count, self._matrix = place.stop - place.start, matrix
        if self.is_dense:
            self._summing = sp.csc_array((np.ones(classes.size), classes, np.arange(classes.size + 1)))
            return
        self._rows = np.repeat(np.arange(classes.size), np.diff(matrix.indptr))
        cells, self._slots = np.unique(
            classes[self._rows] * matrix.shape[1] + matrix.indices, return_inverse=True
        )
        self.rows, self.columns = np.divmod(cells, matrix.shape[1])

    @property
    def is_dense(self) -> bool:
        return isinstance(self._matrix, np.ndarray)

    def values(self, vector: Floats) -> Floats:
        """The rows, if they are dense; otherwise their entries, in the order of `rows` and `columns`."""
        if not self.is_dense:
            return scatter(self._slots, vector[self._rows] * self._matrix.data, self.rows.size)
        self._summing.data = vector
        return self._summing @ self._matrix


class ExtendedRows:
    """All the rows, sorted by how they are stored.

    Attributes:
        picks: The rows that read one entry, with `pick_places` for where they stand.
        designs: The dense and repeated matrices, and `dense_combinations` of them.
        entries: The rows, columns and values of all the others. Those of `sparse_combinations` come last.
        is_equality: Rows whose weight only stands in for infinity.
        is_idle: Rows whose weight is always 0.
    """

    def __init__(self, program: Program, *, all_sparse: bool = False):
        self.program, self.size = program, program.size
        self.designs: list[Design] = []
        self.combinations: list[Combination] = []
        self.count = program.offset.size
        picks, sparse, places = [], [], np.arange(self.count)
        stored = [_as_stored(rows.operator, all_sparse) for rows in program.parts]
        for rows, operator, place in zip(program.parts, stored, program.slices, strict=True):
            if operator.picks:
                picks.append((operator.picks.index, operator.picks.factors, places[place]))
            elif operator.is_design or operator.shifts is not None:
                self.designs.append(Design(operator, place, rows.kind is equalities))
            else:
                entries = sp.coo_array(operator.sparse())
                sparse.append((place.start + entries.row, entries.col, entries.data))
        self._add_combinations(stored)
        sparse += [
            (c.place.start + c.rows, c.columns, np.ones(c.rows.size)) for c in self.sparse_combinations
        ]
        index, factors, places = _joined(picks, (np.intp, float, np.intp))
        self.pick_places = as_slice(places)
        self.picks, self.entries = (
            Selection(self.size, index, factors),
            _joined(sparse, (np.intp, np.intp, float)),
        )
        self.is_equality, self.is_idle = np.zeros(self.count, bool), np.zeros(self.count, bool)
        for rows, place in zip(program.parts, program.slices, strict=True):
            self.is_equality[place] = rows.kind is equalities
            self.is_idle[place] = rows.data[0] if rows.kind is SecondOrderConstraints else False

    def _add_combinations(self, stored: list[Operator]) -> None:
        program, everything = self.program, np.arange(self.size)
        for number, cone in enumerate(program.cones):
            if cone.classes is None:
                continue
            operators = [stored[part] for part in program.members[number]]
            matrix = dense(operators[0].pick(everything)) if operators[0].is_design else _as_csr(operators)
            for rank in range(cone.ranks):
                place = slice(self.count, self.count + cone.classes.max() + 1)
                self.combinations.append(Combination(number, rank, matrix, cone.classes, place))
                self.count = place.stop

    @cached_property
    def sparse_combinations(self) -> list[Combination]:
        return [combination for combination in self.combinations if not combination.is_dense]

    @cached_property
    def dense_combinations(self) -> list[Combination]:
        return [combination for combination in self.combinations if combination.is_dense]

    @cached_property
    def has_curvature(self) -> Bools:
        """The columns that some row holds by itself."""
        return self.picks.adjoint_magnitudes(1.0 * ~self.is_idle[self.pick_places], np.arange(self.size)) > 0

    def update(self) -> None:
        """Take the weights and the combined rows from the cones."""
        cones = self.program.cones
        terms = [cone.rank_ones() for cone in cones]
        own = [terms[c.cone][c.rank] for c in self.combinations]
        weights = [*(cone.curvature for cone in cones), *(term.coefficients for term in own)]
        self.weights = weights[0] if len(weights) == 1 else np.concatenate([np.zeros(0), *weights])
        self._vectors = [term.vector for term in own]
        values = [
            (c.is_dense, c.values(vector)) for c, vector in zip(self.combinations, self._vectors, strict=True)
        ]
        self.dense_values = [rows for is_dense, rows in values if is_dense]
        if changed := [entries for is_dense, entries in values if not is_dense]:
            joined = np.concatenate(changed)
            self.entries[2][self.entries[2].size - joined.size :] = joined

    def extend(self, z: Floats) -> Floats:
        """z, followed by v'z for each combination."""
        parts = zip(self.combinations, self._vectors, strict=True)
        combined = [
            scatter(c.classes, vector * z[self.program.spans[c.cone]], c.count) for c, vector in parts
        ]
        return np.concatenate([z, *combined]) if combined else z

    def contract(self, u: Floats) -> Floats:
        """The adjoint of `extend`."""
        if not self.combinations:
            return u
        total = u[: self.program.offset.size].copy()
        for combination, vector in zip(self.combinations, self._vectors, strict=True):
            total[self.program.spans[combination.cone]] += vector * u[combination.place][combination.classes]
        return total


def _as_stored(operator: Operator, all_sparse: bool) -> Operator:
    """Small matrices as arrays; and as sparse ones, those that gain nothing from being a design."""
    rows, everything = operator.copies * operator.rows, np.arange(operator.size)
    if operator.picks:
        return operator
    if all_sparse or operator.is_mostly_sparse:
        return MatrixOperator(operator.size, operator.sparse(), everything)
    is_small = (
        rows * operator.size < NUMERICS.algebra.dense_entries and operator.size <= NUMERICS.ipm.always_dense
    )
    return (
        MatrixOperator(operator.size, dense(operator.pick(everything)), everything) if is_small else operator
    )


def _as_csr(operators: list[Operator]) -> Matrix:
    picks = [operator.picks for operator in operators if operator.picks]
    if len(picks) < len(operators):
        return operators[0].sparse()  # only rows that pick entries share a curved cone
    index, factors = (
        np.concatenate([own.index for own in picks]),
        np.concatenate([own.factors for own in picks]),
    )
    return sp.csr_array((factors, index, np.arange(index.size + 1)), shape=(index.size, picks[0].size))


def _joined(triples: Sequence[tuple[np.ndarray, ...]], types: tuple[type, ...]) -> tuple[np.ndarray, ...]:
    return tuple(
        np.concatenate([np.zeros(0, kind), *(t[k] for t in triples)]) for k, kind in enumerate(types)
    )
