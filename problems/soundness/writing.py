"""The qsocp Problem of a model, written plainly or as a twin that must have the same optimum."""

import copy
import pickle
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

import qsocp as qs
from problems.soundness.argument import Argument, Setting
from problems.soundness.kinds import ATOMS, CONSTRAINTS, shows_dual
from problems.soundness.model import Block, Floats, Model, Term
from problems.soundness.nested import group_losses

_PIECES = 30  # of a term in a loop: enough for qsocp to merge them


class Written:
    """A Problem with its Parameters at the model's values, and the way back to the model's terms."""

    def __init__(self, model: Model, twin: str = ""):
        self.model = model
        self.twin = twin
        rng = np.random.default_rng(model.anchor.size)
        self.unit = 2.0 ** int(rng.integers(-20, 21)) if twin == "rescaled" else 1.0
        self.variables = {block.name: self._unknowns(block, rng) for block in model.blocks}
        self.settings: list[Setting] = []
        self.signed: list[
            tuple[Term, int, Any]
        ] = []  # each piece in qsocp, with its term and its dual's sign
        order = -1 if twin == "permuted" else 1
        objective = self._sum(model.atoms[::order])
        rules = [rule for term in model.constraints[::order] for rule in self._rules(term)]
        self.problem = qs.Problem(self.unit * objective, rules)

    def _unknowns(self, block: Block, rng: np.random.Generator) -> qs.Expression:
        nonneg = block is self.model.blocks[0] and any(map(_is_sign, self.model.constraints))
        variable = qs.Variable(block.shape, name=block.name, nonneg=nonneg)
        if self.twin == "permuted" and block.shape:
            return variable[rng.permutation(block.shape[0])]
        if self.twin == "rescaled":
            return variable * 2.0 ** rng.integers(-10, 11, block.shape)
        return variable + block.level if self.twin == "shifted" else variable

    def _pieces(self, term: Term, scaling: str) -> Iterator[Argument]:
        rows = term.offset.size
        is_separable = scaling == "row" and len(term.levels) == 1 and abs(term.matrix).sum(axis=1).all()
        is_split = self.twin == "looped" and is_separable and term.weights.all() and not term.parts
        for run in np.array_split(np.arange(rows), min(rows, _PIECES) if is_split else 1):
            rows_of_run = {name: getattr(term, name)[run] for name in ("matrix", "offset", "weights")}
            yield Argument(replace(term, **rows_of_run), self.model.blocks, self.variables, self.settings)

    def _sum(self, atoms: Sequence[Term]) -> Any:
        summands = []
        for term in atoms:
            for z in self._pieces(term, ATOMS[term.kind].scaling):
                atom = ATOMS[term.kind].qsocp(z.term, z)
                self.signed.append((term, 1, atom))
                summands.append(z.multiplier() * atom)
        return sum(summands)

    def _rules(self, term: Term) -> Iterator[Any]:
        kind = CONSTRAINTS[term.kind]
        for z in () if _is_sign(term) else self._pieces(term, kind.scaling):
            rule: Any = kind.qsocp(z.term, z)
            sign = kind.sign
            if self.twin == "named" and term.kind in ("<=", ">="):
                name = qs.Variable(z.affine().shape)
                rule, sign = z.affine() == name, 1
                yield kind.sign * name <= 0
            rule = self._bounded(term.parts) <= rule if term.parts else rule
            self.signed.append((term, sign, rule))
            yield rule

    def _bounded(self, atoms: Sequence[Term]) -> Any:
        """The largest of some parts is bounded as each of them is."""
        if len(atoms) > 1 or atoms[0].kind != "worst_group":
            return self._sum(atoms)
        (z,) = self._pieces(atoms[0], "whole")
        return z.multiplier() * group_losses(z.term, z.affine().ravel())

    def copied(self) -> "Written":
        """With whatever an earlier solve has left in the Problem."""
        if self.twin == "pickled":
            return pickle.loads(pickle.dumps(self))
        return copy.deepcopy(self) if self.twin == "copied" else self

    def set_parameters(self, *, earlier: bool) -> None:
        for parameter, value, value_before in self.settings:
            parameter.value = value_before if earlier else value

    def point(self, solution: qs.Solution) -> Floats:
        """The solution as one vector of unknowns, with zeros for any that no term uses."""
        x = np.zeros(self.model.anchor.size)
        for block in self.model.blocks:
            with suppress(KeyError):
                x[block.columns] = np.ravel(solution[self.variables[block.name]])
        return x

    def duals(self, solution: qs.Solution) -> list[Floats]:
        """For each atom of the objective and then each constraint, the u in the Lagrangian's `u @ z`."""
        duals = []
        for term in self.model.terms:
            if term.kind == "linear":
                duals.append(np.full(term.offset.size, term.multiplier))
                continue
            if not shows_dual(term):
                duals.append(np.zeros(term.offset.size))
                continue
            u = np.hstack([sign * solution.dual(piece) for of, sign, piece in self.signed if of is term])
            if term.kind == "composite_check_loss":
                u = np.r_[u.sum(axis=0), -u.sum(axis=1)]
            duals.append((u.sum(keepdims=True) if term.parts else u.ravel()) / self.unit)
        return duals


def _is_sign(term: Term) -> bool:
    """About another centre, it is an inequality like any other."""
    return term.is_sign and not term.offset.any()
