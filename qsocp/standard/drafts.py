"""Drafts of the standard form's blocks: each term's matrix over all the unknowns, before scaling."""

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
class Draft:
    """A model's term without its rows of weight zero. Scaling then rewrites `term` and `operator`."""

    source: Term
    term: Term
    operator: Operator
    kept: Bools | None = None
    is_direct: bool = False
    row_scales: Floats | float = 1.0  # the user's argument is this times ours

    def argument(self, values: Values) -> Floats:
        return self.kept_rows(self.source.evaluate(values))

    def kept_rows(self, vector: Floats) -> Floats:
        return vector if self.kept is None else vector[self.kept]


class Drafts:
    """The model's terms as drafts.

    Attributes:
        fixings: The equalities that only fix entries of x at zero, under their keys. They get no draft.
        is_fixed: Those entries.
        is_auxiliary: The entries of x that only conic forms have.
    """

    def __init__(self, model: Formulation, starts: Mapping[Variable, int], size: int):
        implied = {constraint.key for constraint in model.implied}
        self.fixings: dict[str, Selection] = {}
        self.is_fixed = np.zeros(size, bool)
        self._grouped = np.zeros(size, np.intp)
        drafts = []
        for draft in (_draft(term, starts, size) for term in model.terms):
            if draft.source.key in implied and (picks := _plain_entries(draft)):
                self.fixings[draft.source.key] = picks
                self.is_fixed[picks.index] = True
            else:
                drafts.append(draft)
        for draft in drafts:
            self._trim(draft)
        self.all = [draft for draft in drafts if draft.term.size]
        self.is_auxiliary = np.arange(size) >= sum(variable.size for variable in model.variables)
        self._model = model
        self._starts = starts

    def bounded_losses(self) -> list[Draft]:
        """The atoms in bounds that hold a response. They give sizes, but are not solved."""
        atoms = (bounded.atom for atoms in self._model.bounded.values() for bounded in atoms)
        drafts = [_draft(atom, self._starts, self.is_fixed.size) for atom in atoms if has_response(atom)]
        for draft in drafts:
            self._trim(draft)
        return [draft for draft in drafts if draft.term.size]

    def _trim(self, draft: Draft) -> None:
        """Drop the idle rows, and decide whether the draft is a part of h."""
        picks = _plain_entries(draft) if draft.term.as_penalty() else None
        idle = _vacuous_rows(draft) if draft.term.is_constraint else draft.term.idle_rows()
        if idle is not None and picks is not None:
            idle = idle | self.is_fixed[picks.index]
        if idle is not None and idle.any():
            draft.kept = ~idle
            draft.term = draft.term.restricted(~idle)
            draft.operator = draft.operator.restricted(~idle)
        weights = draft.term.as_penalty()
        kept_picks = draft.operator.picks
        draft.is_direct = picks is not None
        if (
            draft.is_direct and kept_picks and weights and weights.groups is not None
        ):  # h takes disjoint groups only
            counts = self._grouped + np.bincount(kept_picks.index, minlength=kept_picks.size)
            draft.is_direct = bool(counts.max() <= 1)
            self._grouped = counts if draft.is_direct else self._grouped


def has_response(term: Term) -> bool:
    return not term.is_constraint and term.size > 1 and bool(np.any(term.constant_part()))


def _draft(term: Term, starts: Mapping[Variable, int], size: int) -> Draft:
    operator = assemble(term.argument, starts, size)
    if term.shifts is not None:
        operator = replace(as_matrix_operator(operator), shifts=assemble(term.shifts, starts, size).sparse())
    return Draft(term, term, operator)


def _vacuous_rows(draft: Draft) -> Bools | None:
    """Rows such as 0 <= 0, which leave no interior and whose multipliers would grow without end."""
    if draft.term.as_slopes() is None:
        return None
    constants = draft.source.constant_part()
    is_empty = draft.operator.row_norms(np.ones(draft.operator.size)) == 0
    is_vacuous = is_empty & (draft.term.prox(constants, 1.0) == constants)
    return None if is_vacuous.all() else is_vacuous


def _plain_entries(draft: Draft) -> Selection | None:
    """The operator, if the argument is entries of the variables with no constant, now or later."""
    picks = draft.operator.picks
    offset = draft.source.argument.offset
    is_plain = picks and picks.factors.all() and not isinstance(offset, Formula) and not np.any(offset)
    return picks if is_plain else None
