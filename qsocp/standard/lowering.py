"""From a model to its standard form, and from a point of that form back to the user's units."""

from dataclasses import replace

import numpy as np

from qsocp.errors import ModelError
from qsocp.model.checks import Floats
from qsocp.model.exact import exact_argument
from qsocp.model.formulation import Formulation
from qsocp.model.outliers import OUTLYING
from qsocp.model.parameter import Values
from qsocp.model.term import Term
from qsocp.standard.drafts import Drafts
from qsocp.standard.form import Block, Memo, StandardForm
from qsocp.standard.levels import levels
from qsocp.standard.scaling import Scaling

_SQUARABLE = 1e150  # beyond this, or its reciprocal, a square is no longer a float


class Lowering:
    """The part of the standard form that the lambdas do not change, with the map back.

    Args:
        model: The model, at its Parameters' current values.
        guess: A point to take the units from, in place of the data.
    """

    def __init__(self, model: Formulation, guess: Values | None = None):
        self.model = model
        ends = np.cumsum([0, *(variable.size for variable in model.unknowns)])
        self._starts = dict(zip(model.unknowns, ends.tolist(), strict=False))
        self._size = int(ends[-1])
        self._constants = [parameter.value for parameter in model.parameters_in_terms]
        for atom in model.atoms:
            _check_range(atom)
        drafts = Drafts(model, self._starts, self._size)
        level = self._joined(levels(model) if guess is None else {}, {})
        start = None if guess is None else self._joined(guess, {})
        self._scaling = Scaling(drafts, model.multipliers(), self._split, level, start)
        self._drafts = {draft.source.key: draft for draft in drafts.all}
        self._fixings = drafts.fixings
        self.origin = self._split(self._scaling.origin)
        self._offsets = {
            key: draft.kept_rows(exact_argument(draft.source, self.origin)) / draft.row_scales
            for key, draft in self._drafts.items()
        }
        self._memos = {False: Memo(), True: Memo()}  # for forms without and with clipped rows

    @property
    def is_finite(self) -> bool:
        """Whether no unit has overflowed or vanished."""
        scales = [self._scaling.objective_unit, *(draft.row_scales for draft in self._drafts.values())]
        parts = [self._scaling.units, *self._offsets.values(), *scales]
        return all(np.isfinite(part).all() for part in parts) and all(np.all(scale) for scale in scales)

    def is_current(self) -> bool:
        """Whether lowering the model afresh, at the Parameters' current values, would give the same."""
        now = (parameter.value for parameter in self.model.parameters_in_terms)
        multipliers = self.model.multipliers()
        return all(map(np.array_equal, now, self._constants)) and all(
            low <= multipliers[key] <= high for key, (low, high) in self._scaling.suited.items()
        )

    def form(self, *, clip: bool = False) -> StandardForm:
        """The standard form at the current lambdas.

        With `clip`, outlying responses are pulled in. A loss is linear out there, so the fit is the same as
        long as it stays on that side of them: see `StandardForm.clip_holds`.
        """
        multipliers = self.model.multipliers()
        unit = self._scaling.objective_unit
        blocks = []
        for key, draft in self._drafts.items():
            weight = 1.0 if draft.term.is_constraint else multipliers[key] / unit
            offset = self._offsets[key]
            block = Block(
                key, draft.term, draft.operator, offset, weight, draft.is_direct, key in self.model.varying
            )
            limit = OUTLYING * max(1.0, draft.term.linear_beyond)
            if clip and draft in self._scaling.losses and np.abs(offset).max() > limit:
                clipped = np.sign(offset) * (np.abs(offset) > limit)
                block = replace(block, offset=np.clip(offset, -limit, limit), clipped=clipped)
            blocks.append(block)
        return StandardForm(
            self._size,
            blocks,
            self.model.names,
            unit,
            self._scaling.rounding,
            tuple(atom.name for atom in self.model.atoms if atom.key in self.model.costs),
            self._memos[any(block.clipped is not None for block in blocks)],
        )

    def indicated_fits(self) -> dict[str, Floats]:
        """What free indicators of outlying responses add to a loss's argument at the origin, under its key.

        Nothing else holds those entries, so the model with these constants added has the same optimum.
        """
        values = self._split(self._scaling.indicated)
        losses = [draft.source for draft in self._scaling.losses if self._scaling.indicated.any()]
        return {loss.key: loss.linear_part(values)[: loss.argument.size] for loss in losses}

    def values(self, x: Floats) -> dict[str, Floats]:
        return self._split(self._scaling.to_user(x))

    def step(self, x: Floats) -> dict[str, Floats]:
        """From `origin` to `values`, with the digits that their level rounds away."""
        is_zero = self._scaling.to_user(x) == 0
        return self._split(np.where(is_zero, -self._scaling.origin, self._scaling.direction_to_user(x)))

    def direction(self, x: Floats) -> dict[str, Floats]:
        return self._split(self._scaling.direction_to_user(x))

    def duals(self, form: StandardForm, duals: list[Floats]) -> dict[str, Floats]:
        """Every term's dual in the user's units, from those of the coupled blocks and then the parts of h."""
        result = {term.key: np.zeros(term.size) for term in self.model.terms}
        for block, u in zip(form.coupled + form.direct, duals, strict=True):
            draft = self._drafts[block.key]
            result[block.key][... if draft.kept is None else draft.kept] = (
                u * form.objective_unit / draft.row_scales
            )
        if self._fixings:  # an entry that is held at zero takes whatever multiplier balances it
            unbalanced = self._joined(self.model.dual_residual(result), {})
            counts = sum(np.bincount(picks.index, minlength=self._size) for picks in self._fixings.values())
            for key, picks in self._fixings.items():
                result[key] = -(unbalanced / np.maximum(counts, 1))[picks.index] / picks.factors
        return result

    def point(self, form: StandardForm, values: Values, duals: Values) -> tuple[Floats, list[Floats]]:
        """The inverse of `values` and `duals`. What they do not hold starts at zero."""
        scaled = form.zero_duals()
        for block, u in zip(form.coupled, scaled, strict=True):
            if block.key in duals:
                draft = self._drafts[block.key]
                u[:] = draft.kept_rows(np.ravel(duals[block.key])) * draft.row_scales / form.objective_unit
        return self._scaling.from_user(self._joined(values, self.origin)), scaled

    def _split(self, user_x: Floats) -> dict[str, Floats]:
        return {v.key: user_x[start : start + v.size] for v, start in self._starts.items()}

    def _joined(self, values: Values, defaults: Values) -> Floats:
        known = {**defaults, **values}
        return np.concatenate([np.ravel(known.get(v.key, np.zeros(v.size))) for v in self._starts])


def _check_range(atom: Term) -> None:
    """An atom that squares its entries would be 0 or inf everywhere, and any point would seem optimal."""
    constants = atom.constant_part()
    if not (largest := np.abs(constants).max()) or 1 / _SQUARABLE < largest < _SQUARABLE:
        return
    with np.errstate(all="ignore"):
        is_lost = not np.finfo(float).tiny < abs(atom.value(constants)) < np.inf
    if is_lost and atom.value(constants / largest):
        raise ModelError(
            f"{atom} is out of floating point's range on values of about {largest:.0e}: change their units"
        )
