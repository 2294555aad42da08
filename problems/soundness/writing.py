"""The qsocp Problem of a model."""

from functools import reduce
from operator import add

import numpy as np

import qsocp as qs
from problems.soundness.argument import Argument
from problems.soundness.kinds import ATOMS, CONSTRAINTS
from problems.soundness.model import Floats, Model


class Written:
    """A Problem with its Variables, and its Parameters at the model's values."""

    def __init__(self, model: Model):
        self.model = model
        self.variables = {block.name: qs.Variable(*block.shape, name=block.name) for block in model.blocks}
        atoms = [Argument(term, model.blocks, self.variables) for term in model.atoms]
        constraints = [Argument(term, model.blocks, self.variables) for term in model.constraints]
        summands = []
        for z in atoms:
            atom, multiplier = ATOMS[z.term.kind].qsocp(z.term, z), z.multiplier()
            summands.append(atom if isinstance(multiplier, float) and multiplier == 1 else multiplier * atom)
        rules = [CONSTRAINTS[z.term.kind].qsocp(z.term, z) for z in constraints]
        self.problem = qs.Problem(reduce(add, summands), rules)
        self.settings = [setting for z in atoms + constraints for setting in z.settings]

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
