"""Each term's matrix over the one vector of unknowns, before scaling."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from qsocp.linalg.operators import Operator, Selection, as_matrix_operator
from qsocp.model.checks import Bools, Floats
from qsocp.model.expression import Variable
from qsocp.model.formulation import Formulation
from qsocp.model.parameter import Formula, Values
from qsocp.model.term import Term
from qsocp.standard.assembly import assemble


@dataclass(eq=False)
class Piece:
    """A model's term without its rows of weight zero. Scaling then rewrites `term` and `operator`."""

    source: Term
    term: Term
    operator: Operator
    kept: Bools | None = None
    is_direct: bool = False
    row_scales: Floats | float = 1.0  # the user's argument is this times ours

    def argument(self, values: Values) -> Floats:
        return self.own_rows(self.source.evaluate(values))

    def own_rows(self, vector: Floats) -> Floats:
        return vector if self.kept is None else vector[self.kept]


class Pieces:
    """The model's terms as pieces.

    Attributes:
        holds: The equalities that only hold entries of x at zero, under their keys. They get no piece.
        held: Those entries.
        is_auxiliary: The entries of x that only conic forms have.
    """

    def __init__(self, model: Formulation, starts: Mapping[Variable, int], size: int):
        implied = {constraint.key for constraint in model.implied}
        self.holds: dict[str, Selection] = {}
        self.held, self._grouped = np.zeros(size, bool), np.zeros(size, np.intp)
        pieces = []
        for piece in (_piece(term, starts, size) for term in model.terms):
            if piece.source.key in implied and (picks := _plain_entries(piece)):
                self.holds[piece.source.key], self.held[picks.index] = picks, True
            else:
                pieces.append(piece)
        for piece in pieces:
            self._trim(piece)
        self.all = [piece for piece in pieces if piece.term.size]
        self.is_auxiliary = np.arange(size) >= sum(variable.size for variable in model.variables)
        self._model, self._starts = model, starts

    def bounded_losses(self) -> list[Piece]:
        """The atoms in bounds that hold a response. They give sizes, but are not solved."""
        atoms = (bounded.atom for atoms in self._model.bounded.values() for bounded in atoms)
        pieces = [_piece(atom, self._starts, self.held.size) for atom in atoms if has_response(atom)]
        for piece in pieces:
            self._trim(piece)
        return [piece for piece in pieces if piece.term.size]

    def _trim(self, piece: Piece) -> None:
        """Drop the idle rows, and decide whether the piece is a part of h."""
        picks = _plain_entries(piece) if piece.term.as_penalty() else None
        idle = _vacuous_rows(piece) if piece.term.is_constraint else piece.term.idle_rows()
        if idle is not None and picks is not None:
            idle = idle | self.held[picks.index]
        if idle is not None and idle.any():
            piece.kept = ~idle
            piece.term, piece.operator = piece.term.restricted(~idle), piece.operator.restricted(~idle)
        weights, own = piece.term.as_penalty(), piece.operator.picks
        piece.is_direct = picks is not None
        if piece.is_direct and own and weights and weights.groups is not None:  # h takes disjoint groups only
            counts = self._grouped + np.bincount(own.index, minlength=own.size)
            piece.is_direct = bool(counts.max() <= 1)
            self._grouped = counts if piece.is_direct else self._grouped


def has_response(term: Term) -> bool:
    return not term.is_constraint and term.size > 1 and bool(np.any(term.constant_part()))


def _piece(term: Term, starts: Mapping[Variable, int], size: int) -> Piece:
    operator = assemble(term.argument, starts, size)
    if term.shifts is not None:
        operator = replace(as_matrix_operator(operator), shifts=assemble(term.shifts, starts, size).sparse())
    return Piece(term, term, operator)


def _vacuous_rows(piece: Piece) -> Bools | None:
    """Rows such as 0 <= 0, which leave no interior and whose multipliers would grow without end."""
    if piece.term.as_slopes() is None:
        return None
    constants = piece.source.constant_part()
    is_empty = piece.operator.row_norms(np.ones(piece.operator.size)) == 0
    is_vacuous = is_empty & (piece.term.prox(constants, 1.0) == constants)
    return None if is_vacuous.all() else is_vacuous


def _plain_entries(piece: Piece) -> Selection | None:
    """The operator, if the argument is entries of the variables with no constant, now or later."""
    picks, offset = piece.operator.picks, piece.source.argument.offset
    is_plain = picks and picks.factors.all() and not isinstance(offset, Formula) and not np.any(offset)
    return picks if is_plain else None
