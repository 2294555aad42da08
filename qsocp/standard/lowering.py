"""From a model to its standard form, and from a point of that form back to the user's units."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qsocp.model.atoms import L1, CheckLoss, Ridge
from qsocp.model.checks import Floats
from qsocp.model.constraints import Constraint
from qsocp.model.expression import Variable
from qsocp.model.objective import Objective
from qsocp.model.parameter import Formula
from qsocp.model.term import Term
from qsocp.standard.form import Block, StandardForm
from qsocp.standard.pieces import Piece, split_terms
from qsocp.standard.scaling import DRIFT, Scaling, typical_size


def distinct_terms(objective: Objective, constraints: list[Constraint]) -> list[Term]:
    terms: list[Term] = [*(atom for _, atom in objective.summands), *constraints]
    return list({term.key: term for term in terms}.values())


class Lowering:
    """The part of the standard form that the parameters do not change, built once for a problem."""

    def __init__(self, objective: Objective, constraints: list[Constraint], variables: list[Variable]):
        self._objective, self._variables = objective, variables
        ends = np.cumsum([variable.size for variable in variables])
        self._starts = {v: int(end) - v.size for v, end in zip(variables, ends, strict=True)}
        self._size = int(ends[-1])
        self._terms = distinct_terms(objective, constraints)
        self._varying = {
            atom.key for multiplier, atom in objective.summands if isinstance(multiplier, Formula)
        }
        pieces, held = split_terms(self._terms, self._starts, self._size)
        self._scaling = Scaling(pieces, held, self.multipliers(), self._split)
        self._pieces = {piece.source.key: piece for piece in pieces}
        self._offsets = {key: self._offset(piece) for key, piece in self._pieces.items()}
        self._cache: dict[Any, Any] = {}

    def multipliers(self) -> dict[str, float]:
        """Each atom's multiplier, under its key; an atom that is used twice has their sum."""
        totals: dict[str, float] = {}
        for value, (_, atom) in zip(self._objective.multipliers(), self._objective.summands, strict=True):
            totals[atom.key] = totals.get(atom.key, 0.0) + value
        return totals

    def is_stale(self) -> bool:
        """Whether the parameters have moved so far that the units no longer suit."""
        multipliers = self.multipliers()
        if any(not low <= multipliers[key] <= high for key, (low, high) in self._scaling.suited.items()):
            return True
        sizes = [typical_size(self._offset(loss)) or 1 for loss in self._scaling.losses if loss.has_parameter]
        return any(not 1 / DRIFT < size < DRIFT for size in sizes)

    def form(self, *, clip: float = np.inf) -> StandardForm:
        """The standard form at the current parameters, with check losses' offsets clipped at +-clip."""
        multipliers, unit, blocks = self.multipliers(), self._scaling.objective_unit, []
        for key, piece in self._pieces.items():
            offset = self._offset(piece) if piece.has_parameter else self._offsets[key]
            weight = multipliers[key] / unit if key in multipliers else 1.0
            block = Block(
                key, piece.term, piece.operator, offset, weight, piece.is_direct, key in self._varying
            )
            if isinstance(piece.term, CheckLoss) and np.abs(offset).max() > clip:
                clipped = np.clip(offset, -clip, clip)
                block = replace(block, offset=clipped, excess=offset - clipped)
            blocks.append(block)
        names = [(variable.name, variable.size) for variable in self._variables]
        return StandardForm(self._size, blocks, names, unit, self._cache)

    def values(self, x: Floats) -> dict[str, Floats]:
        return self._split(self._scaling.to_user(x))

    def duals(self, form: StandardForm, x: Floats, duals: list[Floats], pull: Floats) -> dict[str, Floats]:
        """Each term's dual in the user's units: a subgradient of it, with its multiplier, at its argument."""
        by_key = {block.key: u for block, u in zip(form.coupled, duals, strict=True)}
        result = {term.key: np.zeros(term.size) for term in self._terms}
        for key, u in (by_key | _penalty_duals(form, x, pull)).items():
            if key in result:
                piece = self._pieces[key]
                rows = slice(None) if piece.kept is None else piece.kept
                result[key][rows] = u * form.objective_unit / piece.row_scales
        return result

    def point(
        self, form: StandardForm, values: Mapping[str, Any], duals: Mapping[str, Any]
    ) -> tuple[Floats, list[Floats]]:
        """The inverse of `values` and `duals`. What they do not hold starts at zero."""
        origin = self._split(self._scaling.origin)
        x = self._scaling.from_user(
            np.concatenate([np.ravel(values.get(key, origin[key])) for key in origin])
        )
        scaled = form.zero_duals()
        for block, u in zip(form.coupled, scaled, strict=True):
            if block.key in duals:
                piece, given = self._pieces[block.key], np.ravel(duals[block.key])
                u[:] = (
                    (given if piece.kept is None else given[piece.kept])
                    * piece.row_scales
                    / form.objective_unit
                )
        return x, scaled

    def _split(self, user_x: Floats) -> dict[str, Floats]:
        return {v.key: user_x[start : start + v.size] for v, start in self._starts.items()}

    def _offset(self, piece: Piece) -> Floats:
        return piece.argument(self._split(self._scaling.origin)) / piece.row_scales


def _penalty_duals(form: StandardForm, x: Floats, pull: Floats) -> dict[str, Floats]:
    """Share the pull out among the parts of h: ridge takes its gradient, l1 what it can, groups the rest."""
    penalty = form.penalty
    beyond_ridge = pull - 2 * penalty.ridge * x
    on_l1 = np.clip(beyond_ridge, -penalty.l1, penalty.l1)
    duals = {}
    for block in form.blocks:
        if block.is_direct and block.weight > 0:
            picks: Any = block.operator
            if isinstance(block.term, Ridge):
                duals[block.key] = 2 * block.weight * block.term.weights * picks.apply(x)
            elif isinstance(block.term, L1):
                used = on_l1[picks.index] / penalty.l1[picks.index]
                duals[block.key] = block.weight * block.term.upper * used * np.sign(picks.factors)
            else:
                duals[block.key] = (beyond_ridge - on_l1)[picks.index] / picks.factors
    return duals
