"""What a search for lambda returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qsocp.model.parameter import Parameter
from qsocp.problem import Problem
from qsocp.selection.criteria import SCORES
from qsocp.selection.fits import Fits
from qsocp.selection.rules import RULES, choose
from qsocp.selection.scores import check_choice
from qsocp.solvers.solution import Solution


@dataclass(frozen=True, eq=False)
class Tuning:
    """Every fit of a search with its scores, and the one chosen.

    An estimator may have ranked the fits roughly, and certified only those that it chose among. The others
    are then certified when `table` or `solutions` is first read, or the search is pickled or saved. Until
    then it keeps a copy of the data.

    Attributes:
        table: One row a fit on all the training rows, largest lambda first: its setting, `lambda`, `size`,
            the mean check loss `train`, each criterion that could be computed, `gap` and `converged`.
            Cross-validation adds `cv_se` and each fold's loss.
        solutions: The `Solution` of each row.
        criteria: The criteria that were asked for. The first chose `index`.
        rule: "best", "one_percent", "one_se" or "near_one".
        setting_names: The columns of `table` that tell one setting from another.
    """

    table: pd.DataFrame
    solutions: tuple[Solution, ...] = field(repr=False)
    criteria: tuple[str, ...]
    rule: str
    setting_names: tuple[str, ...]
    _problems: tuple[tuple[Problem, Parameter], ...] = field(default=(), repr=False)

    _fits = None  # if set, it holds `table` and `solutions`

    @classmethod
    def _of(
        cls,
        fits: Fits,
        criteria: tuple[str, ...],
        rule: str,
        setting_names: tuple[str, ...],
        problems: tuple[tuple[Problem, Parameter], ...],
    ) -> "Tuning":
        tuning = cls.__new__(cls)
        vars(tuning).update(
            _fits=fits, criteria=criteria, rule=rule, setting_names=setting_names, _problems=problems
        )
        return tuning

    if not TYPE_CHECKING:  # or any name would pass for an attribute

        def __getattr__(self, name: str) -> Any:
            if self._fits is None or name not in ("table", "solutions"):
                return object.__getattribute__(self, name)
            table, solutions = self._fits.finished()
            return table if name == "table" else solutions

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_fits"}
        return state | {"table": self.table, "solutions": self.solutions}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of the first release holds the problems inside other objects."""
        stored = tuple((walker.problem, walker.parameter) for walker in state.pop("_walkers", ()))
        vars(self).update({"_problems": stored} | state)

    @property
    def _ranked(self) -> pd.DataFrame:
        """The table, as far as the choice needs it. Reading this solves nothing."""
        return self.table if self._fits is None else self._fits.ranked

    @property
    def index(self) -> int:
        """The chosen row of `table`."""
        criterion, settings = self.criteria[0], self._ranked["setting"].to_numpy()
        rows = np.flatnonzero(settings == settings[np.argmin(self._ranked[criterion])])
        return int(rows[choose(self._ranked.iloc[rows], criterion, self.rule)])

    @property
    def value(self) -> float:
        """The chosen lambda."""
        return float(self._ranked["lambda"].iloc[self.index])

    @property
    def setting(self) -> dict[str, Any]:
        """The chosen one of `settings`."""
        return {name: self._ranked[name].tolist()[self.index] for name in self.setting_names}

    @property
    def solution(self) -> Solution:
        """The fit on all the training rows at the chosen lambda."""
        return self.solutions[self.index] if self._fits is None else self._fits.solution(self.index)

    @cached_property
    def problem(self) -> Problem:
        """The problem that `solution` solves: a copy, with a Parameter of its own that is set to `value`."""
        if not self._problems:
            raise AttributeError("an estimator keeps the solutions but not the problem, which holds the data")
        problem, parameter = self._problems[self._ranked["setting"].iloc[self.index]]
        return problem._at(parameter, self.value)

    def chosen_by(self, criterion: str, *, rule: str | None = None) -> "Tuning":
        """The same search, decided another way. No lambda is added.

        Args:
            criterion: Any criterion in `table`; or a rule, to apply to the present criterion.
            rule: The rule to apply to that criterion. By default the present one.
        """
        scores = tuple(name for name in self._ranked if name in SCORES)
        check_choice(criterion, scores + RULES * (rule is None), "the argument of chosen_by")
        if criterion in RULES:
            criterion, rule = self.criteria[0], criterion
        if rule is not None:
            check_choice(rule, RULES, "rule")
        if rule == "one_se" and (criterion != "cv" or self._ranked["cv_se"].isna().all()):
            raise ValueError("rule='one_se' needs the criterion 'cv', with at least two folds")
        criteria = tuple(dict.fromkeys((criterion, *self.criteria)))
        fits, rule = self._fits, rule or self.rule
        if fits is not None and (criterion == "cv" or (criterion in fits.criteria and rule == fits.rule)):
            return self._of(fits, criteria, rule, self.setting_names, self._problems)
        return replace(self, criteria=criteria, rule=rule)

    def without_problems(self) -> "Tuning":
        """A copy that holds no data, and so has no `problem`."""
        return replace(self, _problems=())

    def __repr__(self) -> str:
        setting = "".join(f", {name} = {value}" for name, value in self.setting.items())
        how = f"chosen by {self.criteria[0]} from {len(self._ranked)} fits"
        return f"<Tuning: lambda = {self.value:.4g}{setting}, {how}>"
