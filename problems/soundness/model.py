"""A model as plain data, from which the qsocp Problem, the reference and the pricing are each made."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]  # or longdouble, in pricing
Ints = NDArray[np.intp]
Truth = Literal["solvable", "infeasible", "unbounded"]


class Block(NamedTuple):
    """The unknowns that a user would declare as one Variable."""

    name: str
    columns: slice
    shape: tuple[int, ...]
    in_response_units: bool
    is_epigraph: bool = False


class Jump(NamedTuple):
    """A part of a term that is a Parameter, and its value in an earlier solve as a multiple of this one."""

    part: Literal["multiplier", "offset"]
    factor: float


@dataclass(frozen=True, eq=False)
class Term:
    """An atom or a constraint on `z = matrix @ x + offset`. Each kind ignores the fields it has no use for.

    Attributes:
        weights: One for each row, and equal within a group where the kind weights groups.
        groups: One for each row, numbered in order of first appearance.
        levels: The quantiles of a loss. Unless it is composite, the rows take them in turn.
        root: The R of a quadratic form z'R'Rz. Its entries are whole, so that R'R is exactly semidefinite.
        parts: The atoms of a bound, whose sum may not exceed z.
        width: A length in the units of z, such as that of a dead band.
        is_residual: Whether z is in the units of the response.
    """

    kind: str
    matrix: Floats
    offset: Floats
    weights: Floats
    groups: Ints
    multiplier: float = 1.0
    levels: tuple[float, ...] = (0.5,)
    width: float = 0.0
    is_residual: bool = False
    is_sparse: bool = False
    jump: Jump | None = None
    root: Floats | None = None
    parts: tuple["Term", ...] = ()

    @property
    def group_count(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def group_weights(self) -> Floats:
        return self.weights[np.unique(self.groups, return_index=True)[1]]


@dataclass(frozen=True, eq=False)
class Model:
    """Minimize the sum of the atoms subject to the constraints.

    Attributes:
        anchor: The point that the model was built around. Unless the model is infeasible, it meets the
            equalities, and has slack in each inequality whose unknowns are not held.
        sizes: A plausible size for each unknown.
    """

    blocks: tuple[Block, ...]
    atoms: tuple[Term, ...]
    constraints: tuple[Term, ...]
    anchor: Floats
    sizes: Floats

    @property
    def all_atoms(self) -> list[Term]:
        """Those of the objective, and those in bounds."""
        return [*self.atoms, *(part for term in self.constraints for part in term.parts)]


@dataclass(frozen=True, eq=False)
class Case:
    """A model, what is true of it by construction, and how it is to be solved.

    Attributes:
        tags: Its hardships, or "plain".
        solver: The named solver that is tried besides "auto".
        warm_starts: Whether the solve at the Parameters' earlier values is passed on as `warm_start`.
        cut_short: The solver and `max_iter` of one more solve, if there is one.
    """

    seed: int
    model: Model
    truth: Truth
    tags: tuple[str, ...]
    solver: str
    warm_starts: bool = False
    cut_short: tuple[str, int] | None = None


def plain_term(kind: str, matrix: Floats, offset: Floats | float = 0.0) -> Term:
    """A term with unit weights and one group."""
    rows = len(matrix)
    return Term(kind, matrix, np.zeros(rows) + offset, np.ones(rows), np.zeros(rows, np.intp))


def bound_term(parts: Sequence[Term], matrix: Floats, offset: float) -> Term:
    """The sum of the parts is at most `matrix @ x + offset`."""
    return replace(plain_term("bound", matrix, offset), parts=tuple(parts))


def difference_matrix(shape: tuple[int, ...], order: int, axis: int) -> Floats:
    """The matrix of `np.diff` on an array of that shape, flattened by rows."""
    size = int(np.prod(shape))
    return np.diff(np.eye(size).reshape(*shape, size), order, axis).reshape(-1, size)
