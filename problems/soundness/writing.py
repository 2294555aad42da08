"""The qsocp Problem of a model."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np

import qsocp as qs
from problems.soundness.argument import Argument, Setting
from problems.soundness.kinds import ATOMS, CONSTRAINTS
from problems.soundness.model import Floats, Model, Term


class Written:
    """A Problem with its Variables, and its Parameters at the model's values."""

    def __init__(self, model: Model):
        self.model = model
        self.variables = {block.name: qs.Variable(block.shape, name=block.name) for block in model.blocks}
        self.settings: list[Setting] = []
        self.problem = qs.Problem(self._sum(model.atoms), [self._rule(term) for term in model.constraints])

    def _argument(self, term: Term) -> Argument:
        return Argument(term, self.model.blocks, self.variables, self.settings)

    def _sum(self, atoms: Sequence[Term]) -> Any:
        summands = []
        for z in map(self._argument, atoms):
            atom, multiplier = ATOMS[z.term.kind].qsocp(z.term, z), z.multiplier()
            summands.append(atom if isinstance(multiplier, float) and multiplier == 1 else multiplier * atom)
        return reduce(add, summands)

    def _rule(self, term: Term) -> Any:
        written = CONSTRAINTS[term.kind].qsocp(term, self._argument(term))
        return self._sum(term.parts) <= written if term.parts else written

    def set_parameters(self, *, earlier: bool) -> None:
        for setting in self.settings:
            setting.parameter.value = setting.earlier if earlier else setting.value

    def point(self, solution: qs.Solution) -> Floats:
        """The solution as one vector of unknowns."""
        x, used = np.zeros(self.model.anchor.size), {id(variable) for variable in self.problem.variables}
        for block in self.model.blocks:
            if id(variable := self.variables[block.name]) in used:
                x[block.columns] = np.ravel(solution[variable])
        return x
