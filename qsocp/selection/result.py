"""What a search for lambda returns, and the rules that choose from it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qsocp.selection.scored_path import PathFitter
from qsocp.selection.scores import check_choice


@dataclass(frozen=True, eq=False)
class Tuning:
    """Every fit of a search with its scores, and the one chosen.

    Attributes:
        table: One row a fit on all the training rows: its setting, `lambda`, `size`, the mean check loss
            `train`, each criterion that could be computed, `gap` and `converged`. Cross-validation adds
            `cv_se` and each fold's loss.
        solutions: The `Solution` of each row.
        criteria: The criteria that the search followed to their best. The first chose `index`.
        rule: "best", "one_percent" or "one_se".
        setting_names: The columns of `table` that tell one setting from another.
    """

    table: pd.DataFrame
    solutions: tuple[Any, ...] = field(repr=False)
    criteria: tuple[str, ...]
    rule: str
    setting_names: tuple[str, ...]
    _fitters: tuple[PathFitter, ...] = field(default=(), repr=False)

    def __setstate__(self, state: dict[str, object]) -> None:
        """Earlier pickles hold the fitters under another name."""
        vars(self).update({"_fitters" if name == "_walkers" else name: own for name, own in state.items()})

    @property
    def index(self) -> int:
        """The chosen row of `table`."""
        scores = self.table[self.criteria[0]].to_numpy()
        best = int(np.argmin(scores))
        near = scores <= scores[best] + self._allowance(scores, best)
        return int(np.argmax(near & (self.table["setting"] == self.table["setting"].iloc[best])))

    def _allowance(self, scores: np.ndarray, best: int) -> float:
        """How far above the best score the rule goes for a larger lambda."""
        criterion = self.criteria[0]
        if self.rule == "one_percent":
            loss = scores[best] if criterion in ("cv", "validation") else 1.0  # the others are logarithms
            return 0.01 * min(
                loss, scores[0] - scores[best]
            )  # an outlier inflates the loss, but not the gain
        return self.table["cv_se"].iloc[best] if (self.rule, criterion) == ("one_se", "cv") else 0.0

    @property
    def value(self) -> float:
        """The chosen lambda."""
        return float(self.table["lambda"].iloc[self.index])

    @property
    def setting(self) -> dict[str, Any]:
        """The chosen one of `settings`."""
        return {name: self.table[name].tolist()[self.index] for name in self.setting_names}

    @property
    def solution(self) -> Any:
        """The fit on all the training rows at the chosen lambda."""
        return self.solutions[self.index]

    @cached_property
    def problem(self) -> Any:
        """The problem that `solution` solves: a copy, with a Parameter of its own that is set to `value`."""
        if not self._fitters:
            raise AttributeError("an estimator keeps the solutions but not the problem, which holds the data")
        fitter = self._fitters[self.table["setting"].iloc[self.index]]
        return fitter.problem._at(fitter.parameter, self.value)

    def chosen_by(self, criterion: str) -> "Tuning":
        """The same search, decided by another of its `criteria`."""
        check_choice(criterion, self.criteria, "criterion, which the search must have followed,")
        return replace(self, criteria=tuple(dict.fromkeys((criterion, *self.criteria))))

    def __repr__(self) -> str:
        setting = "".join(f", {name} = {value}" for name, value in self.setting.items())
        how = f"chosen by {self.criteria[0]} from {len(self.table)} fits"
        return f"<Tuning: lambda = {self.value:.4g}{setting}, {how}>"
