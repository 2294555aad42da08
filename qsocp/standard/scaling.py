"""The change of variables that makes a solve independent of the user's units."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from qsocp.model.atoms import CheckLoss, Ridge
from qsocp.model.checks import Bools, Floats, Matrix
from qsocp.model.linear import dense, scale_rows
from qsocp.model.objective import Atom
from qsocp.standard.design import Design, Operator, Selection, as_design, column_norms
from qsocp.standard.pieces import Piece

DRIFT = 100  # how far a Parameter may move the scale of the problem before the units are chosen again
_HEAVIEST = 100  # the largest scaled penalty weight, for each row of the losses


def typical_size(values: Floats) -> float:
    """The median size of the entries that are not zero, which no outlier moves; 0 if there are none."""
    sizes = np.abs(values[values != 0])
    middle = (sizes.size - 1) // 2
    return float(np.partition(sizes, middle)[middle]) if sizes.size else 0.0


class Scaling:
    """user's x = origin + units * x - sum over losses of level * (means' (units * x)).

    A loss's `level` is the direction of its free intercept. Moving along it centres the response
    (the origin) and the columns (the means). `units` then gives each column a root mean square of 1
    against a response of typical size 1. The constructor rewrites the pieces into these units.
    """

    def __init__(
        self,
        pieces: list[Piece],
        held: Bools,
        multipliers: Mapping[str, float],
        split: Callable[[Floats], Mapping[str, Floats]],
    ):
        self.origin = np.zeros(held.size)
        self.units = np.where(held, 0.0, np.nan)  # NaN until some term gives an entry its unit
        self._centrings: list[tuple[Floats, Floats]] = []
        self.losses = _losses(pieces)
        self.suited: dict[str, tuple[float, float]] = {}  # the range of each multiplier that the units suit
        penalized = held | _used_by([piece for piece in pieces if piece.is_direct], held.size)
        for loss in self.losses:
            shared = _used_by([p for p in pieces if p is not loss and not p.is_direct], held.size)
            self._scale_loss(loss, loss.argument(split(self.origin)), ~penalized, shared)
        others = sorted((p for p in pieces if p not in self.losses), key=lambda piece: piece.is_direct)
        origin = split(self.origin)
        offsets = [np.zeros(1) if piece.is_direct else piece.argument(origin) for piece in others]
        for piece, offset in zip(others, offsets, strict=True):
            self._give_units(piece, offset)
        self.units[np.isnan(self.units)] = 1.0
        if self.losses:
            self.objective_unit = _objective_unit(self.losses, multipliers)
            self._shrink_under_heavy_penalties([piece for piece in others if piece.is_direct], multipliers)
        for piece, offset in zip(others, offsets, strict=True):
            piece.row_scales = _row_scales(piece, self.units, offset, 1.0)
        if not self.losses:
            self.objective_unit = _objective_unit(others, multipliers)
        for piece in pieces:
            piece.term = piece.term.rescaled(np.broadcast_to(piece.row_scales, piece.term.size))
            piece.operator = _scaled(piece.operator, piece.row_scales, self.units)

    def to_user(self, x: Floats) -> Floats:
        moved = self.units * x
        return self.origin + (moved - sum(level * (means @ moved) for level, means in self._centrings))

    def from_user(self, user_x: Floats) -> Floats:
        moved = user_x - self.origin
        moved = moved + sum(level * (means @ moved) for level, means in self._centrings)
        return np.divide(moved, self.units, out=np.zeros_like(moved), where=self.units > 0)

    def _scale_loss(self, loss: Piece, response: Floats, free: Bools, shared: Bools) -> None:
        loss.operator = design = as_design(loss.operator)
        level, is_one_column = _level(design, free)
        if level is not None:
            middle = np.median(response)
            self.origin -= middle * level
            response = response - middle
            if is_one_column and not sp.issparse(design.matrix) and not np.any(level[shared]):
                self._centre_columns(design, level)
        loss.row_scales = typical_size(response) or 1.0
        sizes = np.zeros(design.size) if design.shifts is None else column_norms(design.shifts)
        sizes[design.columns] += column_norms(design.matrix) / np.sqrt(design.rows)
        new = np.isnan(self.units) & (sizes > 0)
        self.units[new] = loss.row_scales / sizes[new]

    def _centre_columns(self, design: Design, level: Floats) -> None:
        matrix, own = design.matrix, level[design.columns] != 0
        first = np.where(own, 0.0, matrix[0])  # taken off first, so that a constant column becomes exactly 0
        matrix -= first
        rest = np.where(own, 0.0, np.full(design.rows, 1 / design.rows) @ matrix)
        matrix -= rest
        means = np.zeros(design.size)
        means[design.columns] = first + rest
        self._centrings.append((level, means))

    def _give_units(self, piece: Piece, offset: Floats) -> None:
        """Entries that are in no loss take their unit from the first term that they are in."""
        new = np.flatnonzero(np.isnan(self.units) & piece.operator.used)
        if new.size:
            scales = _row_scales(piece, np.nan_to_num(self.units), offset, typical_size(offset) or 1.0)
            self.units[new] = 1 / column_norms(scale_rows(piece.operator.pick(new), 1 / scales))

    def _shrink_under_heavy_penalties(self, penalties: list[Piece], multipliers: Mapping[str, float]) -> None:
        """A tiny column has a huge unit, and so a huge weight, which would swamp the conic solvers' costs."""
        limit = _HEAVIEST * sum(loss.term.size for loss in self.losses) * self.objective_unit
        for piece in penalties:
            term, multiplier = piece.term, multipliers[piece.source.key]
            picks: Any = piece.operator
            weights = term.weights if isinstance(term, Ridge) else term.dual_room() / 2
            heaviness = (
                weights * np.abs(picks.apply(self.units)) ** term.degree / limit
            )  # for a multiplier of 1
            excess = np.maximum(multiplier * heaviness, 1)
            self.units[picks.index] /= excess ** (1 / term.degree)
            lowest = multiplier / DRIFT if excess.max() > 1 else 0.0
            self.suited[piece.source.key] = (lowest, DRIFT / (heaviness / excess).max())


def _losses(pieces: list[Piece]) -> list[Piece]:
    """The terms that hold the response: the check losses, or else the first atom with a constant part."""
    losses = [piece for piece in pieces if isinstance(piece.term, CheckLoss)]
    atoms = [p for p in pieces if isinstance(p.term, Atom) and p.term.size > 1]
    return losses or [piece for piece in atoms if np.any(piece.source.argument.constant())][:1]


def _used_by(pieces: list[Piece], size: int) -> Bools:
    return np.any([np.zeros(size, bool), *(piece.operator.used for piece in pieces)], axis=0)


def _level(design: Design, free: Bools) -> tuple[Floats | None, bool]:
    """A direction of free entries that raises every row by 1, and whether it is a plain intercept."""
    level = np.zeros(design.size)
    if design.shifts is not None:
        own = free & (column_norms(design.shifts) > 0)
        own[design.columns] = False
        if (found := _combination_of_ones(-design.shifts[:, np.flatnonzero(own)])) is not None:
            level[own] = found
            return level, True
        free = free & (column_norms(design.shifts) == 0)
    candidates = np.flatnonzero(free[design.columns])
    ends = dense(design.matrix[[0, design.rows // 2, -1]])[:, candidates]
    for position in candidates[(ends[0] != 0) & (ends == ends[0]).all(axis=0)]:
        column = dense(design.matrix[:, [position]]).ravel()
        if np.all(column == column[0]):
            level[design.columns[position]] = 1 / column[0]
            return level, True
    if not 0 < candidates.size < min(design.rows, 500):
        return None, False
    if (found := _combination_of_ones(design.base(design.columns[candidates]))) is None:
        return None, False
    level[design.columns[candidates]] = found  # a full set of dummies, say
    return level, False


def _combination_of_ones(matrix: Matrix) -> Floats | None:
    norms = column_norms(matrix)
    norms[norms == 0] = 1
    gram = dense(matrix.T @ matrix) / np.outer(norms, norms)
    found = np.linalg.lstsq(gram, matrix.T @ np.ones(matrix.shape[0]) / norms)[0] / norms
    return found if np.abs(matrix @ found - 1).max() < 1e-10 else None


def _row_scales(piece: Piece, units: Floats, offset: Floats, default: float) -> Floats:
    """One scale for each class of rows: the geometric mean of their norms in the new units."""
    operator, classes = piece.operator, piece.term.scale_classes()
    if isinstance(operator, Selection):
        norms = np.abs(operator.apply(units))
    else:
        norms = np.sqrt(operator.matrix**2 @ units[operator.columns] ** 2)
    counts = np.bincount(classes, norms > 0)
    floors = np.zeros(counts.size)  # one row that is all but absent must not drag its class along
    np.maximum.at(floors, classes, 1e-3 * norms)
    logs = np.bincount(classes, np.log(np.where(norms > 0, np.maximum(norms, floors[classes]), 1)))
    scales = np.where(counts > 0, np.exp(logs / np.maximum(counts, 1)), default)
    if offset.any():  # a far bound must not put a huge number into the program
        np.maximum.at(scales, classes, 1e-3 * np.abs(offset))
    return scales[classes]


def _objective_unit(pieces: list[Piece], multipliers: Mapping[str, float]) -> float:
    """What the first atom charges, for each row, for moving all its rows by one unit each way."""
    for piece in pieces:
        if isinstance(piece.term, Atom):
            step = np.ones(piece.term.size) * piece.row_scales
            charge = (abs(piece.term.value(step)) + abs(piece.term.value(-step))) / step.size
            if 0 < (unit := charge * multipliers[piece.source.key]) < np.inf:
                return unit
    return 1.0


def _scaled(operator: Operator, row_scales: Any, units: Floats) -> Operator:
    if isinstance(operator, Selection):
        return replace(operator, factors=operator.apply(units) / row_scales)
    matrix, shifts, by_column = operator.matrix, operator.shifts, units[operator.columns]
    if np.ndim(row_scales):
        matrix = scale_rows(matrix, 1 / row_scales)
    else:
        by_column = by_column / row_scales
        shifts = None if shifts is None else shifts @ sp.diags_array(units / row_scales)
    if sp.issparse(matrix):
        matrix = sp.csc_array(matrix @ sp.diags_array(by_column))
    else:
        matrix *= by_column
    return replace(operator, matrix=matrix, shifts=shifts)
