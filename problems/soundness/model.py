"""A model as plain data, from which the qsocp Problem, the reference and the pricing are each made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]  # or longdouble, in pricing
Ints = NDArray[np.intp]
Matrix = Any  # an array, or in a long model a sparse one
Truth = Literal["solvable", "infeasible", "unbounded"]
TRUTHS: tuple[Truth, ...] = ("solvable", "infeasible", "unbounded")


class Block(NamedTuple):
    """The unknowns that a user would declare as one Variable. Those of a long model lie near `level`."""

    name: str
    columns: slice
    shape: tuple[int, ...]
    in_response_units: bool
    is_epigraph: bool = False
    level: float = 0.0


class Jump(NamedTuple):
    """A part of a term that is a Parameter, and its value in an earlier solve as a multiple of this one."""

    part: Literal["multiplier", "offset", "matrix", "level"]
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
        is_sign: Whether it keeps the slopes from being negative, and is written as their `nonneg`.
    """

    kind: str
    matrix: Matrix
    offset: Floats
    weights: Floats
    groups: Ints
    multiplier: float = 1.0
    levels: tuple[float, ...] = (0.5,)
    width: float = 0.0
    is_residual: bool = False
    is_sparse: bool = False
    is_sign: bool = False
    jump: Jump | None = None
    root: Matrix = None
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
    def terms(self) -> list[Term]:
        return [*self.atoms, *self.constraints]

    @property
    def all_atoms(self) -> list[Term]:
        """Those of the objective, and those in bounds."""
        return [*self.atoms, *(part for term in self.constraints for part in term.parts)]

    @property
    def levels(self) -> Floats:
        return np.concatenate(
            [np.full(self.anchor[block.columns].size, block.level) for block in self.blocks]
        )

    def mapped(self, change: Callable[[Term], Term]) -> "Model":
        """With each term changed, also within bounds."""

        def changed(terms: tuple[Term, ...]) -> tuple[Term, ...]:
            return tuple(replace(change(term), parts=changed(term.parts)) for term in terms)

        return replace(self, atoms=changed(self.atoms), constraints=changed(self.constraints))


@dataclass(frozen=True, eq=False)
class Case:
    """A model, what is true of it by construction, and how it is to be solved.

    Attributes:
        tags: Its hardships, or "plain".
        solver: The one that is tried on a twin, after "auto" on the model itself.
        warm_starts: Whether the solve at the Parameters' earlier values is passed on as `warm_start`.
        cut_short: The solver and `max_iter` of one more solve, if there is one.
        at_level_zero: A long model before it was moved to its level.
    """

    seed: int
    model: Model
    truth: Truth
    tags: tuple[str, ...]
    solver: str
    warm_starts: bool = False
    cut_short: tuple[str, int] | None = None
    at_level_zero: Model | None = None


def plain_term(kind: str, matrix: Matrix, offset: Floats | float = 0.0) -> Term:
    """A term with unit weights and one group."""
    rows = matrix.shape[0]
    return Term(kind, matrix, np.zeros(rows) + offset, np.ones(rows), np.zeros(rows, np.intp))


def bound_term(parts: Sequence[Term], matrix: Floats, offset: float) -> Term:
    """The sum of the parts is at most `matrix @ x + offset`."""
    return replace(plain_term("bound", matrix, offset), parts=tuple(parts))


def difference_matrix(shape: tuple[int, ...], order: int, axis: int) -> Floats:
    """The matrix of `np.diff` on an array of that shape, flattened by rows."""
    size = int(np.prod(shape))
    return np.diff(np.eye(size).reshape(*shape, size), order, axis).reshape(-1, size)
