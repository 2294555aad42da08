"""Which penalized columns the interior point method works on. The dual says which."""

import os

import numpy as np

from qsocp.model.checks import Bools, Floats, Ints
from qsocp.standard.form import StandardForm

MARGIN = float(os.environ.get("MARGIN", 0.8))
FIRST = float(os.environ.get("FIRST", 0.5))


class WorkingSet:
    """Columns enter when the dual pulls on them nearly as hard as the penalty holds them."""

    def __init__(self, form: StandardForm, *, everything: bool):
        self._penalty = penalty = form.penalty
        self._eligible = form.used & ~penalty.free
        rows = sum(block.operator.rows for block in form.coupled)  # type: ignore[union-attr]
        self._batch = max(int(FIRST * min(rows, 400)), 50)
        self._always = self._eligible & (
            everything or self._eligible.sum() <= self._batch or penalty.kink == 0
        )
        self.members: Bools = self._always.copy()
        self._revisions = 0

    @property
    def columns(self) -> Ints:
        return np.flatnonzero(self.members)

    @property
    def is_complete(self) -> bool:
        return bool(self.members.sum() == self._eligible.sum())

    def is_violated(self, pull: Floats, allowance: float) -> bool:
        """Whether a column outside the set is pulled harder than 1 + allowance times its penalty."""
        return bool(np.any(self._penalty.survivors(pull, 1 + allowance) & self._eligible & ~self.members))

    def revise(self, pull: Floats, keep: Bools | None = None) -> float:
        """Take in the columns that are pulled hardest, and return how far the hardest overshoots."""
        scores = self._scores(pull)
        if keep is not None:
            self.members |= keep & self._eligible
        elif self._revisions < 4:  # later the set only grows, so the search must end
            self.members &= (scores > MARGIN * 0.75) | self._always
        self._revisions += 1
        outside = np.flatnonzero(self._eligible & ~self.members & (scores > MARGIN))
        most = max(self._batch, int(self.members.sum()))
        cutoff = np.partition(scores[outside], -most)[-most] if outside.size > most else 0.0
        self.members[outside[scores[outside] >= cutoff]] = True
        return float(scores.max(initial=0)) - 1

    def _scores(self, pull: Floats) -> Floats:
        """The multiple of the penalty at which each entry would leave zero."""
        penalty = self._penalty
        alone = np.divide(np.abs(pull), penalty.l1, out=np.full(pull.size, np.inf), where=penalty.l1 > 0)
        return np.minimum(alone, penalty.gauges(pull, 0.5 * MARGIN, 1e-2)) * self._eligible
