"""What a search for lambda returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qsocp.model.parameter import Parameter
from qsocp.problem import Problem
from qsocp.selection.criteria import SCORES
from qsocp.selection.rules import RULES, choose
from qsocp.selection.scores import check_choice
from qsocp.solvers.solution import Solution


@dataclass(frozen=True, eq=False)
class Tuning:
    """Every fit of a search with its scores, and the one chosen.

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of the first release holds the problems inside other objects."""
        stored = tuple((walker.problem, walker.parameter) for walker in state.pop("_walkers", ()))
        vars(self).update({"_problems": stored} | state)

    @property
    def index(self) -> int:
        """The chosen row of `table`."""
        criterion, settings = self.criteria[0], self.table["setting"].to_numpy()
        rows = np.flatnonzero(settings == settings[np.argmin(self.table[criterion])])
        return int(rows[choose(self.table.iloc[rows], criterion, self.rule)])

    @property
    def value(self) -> float:
        """The chosen lambda."""
        return float(self.table["lambda"].iloc[self.index])

    @property
    def setting(self) -> dict[str, Any]:
        """The chosen one of `settings`."""
        return {name: self.table[name].tolist()[self.index] for name in self.setting_names}

    @property
    def solution(self) -> Solution:
        """The fit on all the training rows at the chosen lambda."""
        return self.solutions[self.index]

    @cached_property
    def problem(self) -> Problem:
        """The problem that `solution` solves: a copy, with a Parameter of its own that is set to `value`."""
        if not self._problems:
            raise AttributeError("an estimator keeps the solutions but not the problem, which holds the data")
        problem, parameter = self._problems[self.table["setting"].iloc[self.index]]
        return problem._at(parameter, self.value)

    def chosen_by(self, criterion: str, *, rule: str | None = None) -> "Tuning":
        """The same search, decided another way. Nothing is solved.

        Args:
            criterion: Any criterion in `table`; or a rule, to apply to the present criterion.
            rule: The rule to apply to that criterion. By default the present one.
        """
        scores = tuple(name for name in self.table if name in SCORES)
        check_choice(criterion, scores + RULES * (rule is None), "the argument of chosen_by")
        if criterion in RULES:
            criterion, rule = self.criteria[0], criterion
        if rule is not None:
            check_choice(rule, RULES, "rule")
        if rule == "one_se" and (criterion != "cv" or self.table["cv_se"].isna().all()):
            raise ValueError("rule='one_se' needs the criterion 'cv', with at least two folds")
        criteria = tuple(dict.fromkeys((criterion, *self.criteria)))
        return replace(self, criteria=criteria, rule=rule or self.rule)

    def without_problems(self) -> "Tuning":
        """A copy that holds no data, and so has no `problem`."""
        return replace(self, _problems=())

    def __repr__(self) -> str:
        setting = "".join(f", {name} = {value}" for name, value in self.setting.items())
        how = f"chosen by {self.criteria[0]} from {len(self.table)} fits"
        return f"<Tuning: lambda = {self.value:.4g}{setting}, {how}>"
