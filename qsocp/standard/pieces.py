"""Each term's matrix over the one vector of unknowns, before scaling."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qsocp.model.atoms import L1, CheckLoss, GroupL2, Penalty, Ridge
from qsocp.model.checks import Bools, Floats
from qsocp.model.expression import Variable
from qsocp.model.parameter import Formula
from qsocp.model.term import Term
from qsocp.standard.design import Operator, Selection, as_design, assemble


@dataclass(eq=False)
class Piece:
    """A user's term without its rows of weight zero. Scaling then rewrites `term` and `operator`."""

    source: Term
    term: Any
    operator: Operator
    kept: Bools | None = None
    is_direct: bool = False
    row_scales: Any = 1.0  # the user's argument is this times ours

    @property
    def has_parameter(self) -> bool:
        """Whether the constant part can change between solves."""
        return any(isinstance(expression.offset, Formula) for expression in self.source.expressions)

    def argument(self, values: Mapping[str, Floats]) -> Floats:
        z = self.source.evaluate(values)
        return z if self.kept is None else z[self.kept]


def split_terms(terms: list[Term], starts: Mapping[Variable, int], size: int) -> tuple[list[Piece], Bools]:
    """The pieces, and the entries of x that an infinite weight holds at zero."""
    pieces = [_piece(term, starts, size) for term in terms]
    held = np.zeros(size, bool)
    for piece in list(pieces):
        if _acts_on_entries(piece):
            held[piece.operator.index[piece.term.held]] = True  # type: ignore[union-attr]
        elif isinstance(piece.term, Penalty):
            pieces += [_piece(implied, starts, size) for implied in piece.term.implied_constraints()]
    grouped = np.zeros(size, np.intp)
    for piece in pieces:
        piece.is_direct = _acts_on_entries(piece)
        _drop_idle_rows(piece, held)
        if piece.is_direct and isinstance(piece.term, GroupL2):  # h takes disjoint groups only
            counts = grouped + np.bincount(piece.operator.index, minlength=size)  # type: ignore[union-attr]
            piece.is_direct = bool(counts.max() <= 1)
            grouped = counts if piece.is_direct else grouped
    return [piece for piece in pieces if piece.term.size], held


def _piece(term: Term, starts: Mapping[Variable, int], size: int) -> Piece:
    operator = assemble(term.argument, starts, size)
    if isinstance(term, CheckLoss):
        shifts = None if term.shifts is None else assemble(term.shifts, starts, size).sparse()
        operator = replace(as_design(operator), shifts=shifts)
    return Piece(term, term, operator)


def _acts_on_entries(piece: Piece) -> bool:
    """A built-in penalty on entries of the variables themselves."""
    return (
        type(piece.term) in (L1, GroupL2, Ridge)
        and isinstance(piece.operator, Selection)
        and bool(piece.operator.factors.all())
        and not piece.has_parameter
        and not np.any(piece.source.argument.offset)
    )


def _drop_idle_rows(piece: Piece, held: Bools) -> None:
    if not isinstance(piece.term, CheckLoss | Penalty):
        return
    operator: Any = piece.operator
    kept = piece.term.dual_room() > 0
    if piece.is_direct:
        kept &= ~held[operator.index]
    if kept.all():
        return
    piece.kept, piece.term = kept, piece.term.restricted(kept)  # type: ignore[union-attr]
    if isinstance(operator, Selection):
        piece.operator = Selection(operator.size, operator.index[kept], operator.factors[kept])
    else:
        by_copy = kept.reshape(operator.copies, operator.rows)
        shifts = None if operator.shifts is None else operator.shifts[by_copy.any(axis=1)]
        piece.operator = replace(operator, matrix=operator.matrix[by_copy.any(axis=0)], shifts=shifts)
