"""A model written by hand, with other weights on the rows of its losses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsocp.model.atoms.piecewise import L1, Pos
from qsocp.model.atoms.quadratic import Ridge
from qsocp.model.atoms.weighted import TwoSided
from qsocp.model.checks import Floats
from qsocp.model.objective import Atom, Linear, Objective
from qsocp.problem import Problem


@dataclass(frozen=True)
class Reweighting:
    problem: Problem
    losses: Sequence[Atom]

    @classmethod
    def of(cls, problem: Problem, given: Any) -> "Reweighting":
        """`given` names the losses, or is None for every atom that can only be one."""
        atoms = {atom.key: atom for _, atom in problem.objective.summands}
        if given is None:
            if any(_is_loss(atom) for bound in problem._formulation.bounds for atom in bound.atoms):
                raise ValueError(
                    "a loss stands in a constraint or inside an atom, where its rows cannot be resampled"
                )
            if not (losses := [atom for atom in atoms.values() if _is_loss(atom)]):
                raise ValueError(
                    "the objective has no check or expectile loss: name its data's atom with loss="
                )
            return cls(problem, losses)
        losses = []
        for part in given if isinstance(given, list | tuple) else [given]:
            if not isinstance(part, Atom | Objective) or any(
                atom.key not in atoms for _, atom in part.summands
            ):
                raise ValueError(
                    f"loss must be an atom of the problem's objective, the same object; got {part!r}"
                )
            losses += [atom for _, atom in part.summands]
        for atom in losses:
            if not isinstance(atom, TwoSided | Ridge):
                raise ValueError(f"{atom} is no sum over rows. For least squares, write ridge(residual)")
        if not losses:
            raise ValueError("loss is empty")
        return cls(problem, losses)

    @property
    def n_rows(self) -> list[int]:
        return [(*atom.argument.shape, 1)[0] for atom in self.losses]

    @property
    def has_penalty(self) -> bool:
        keys = {atom.key for atom in self.losses}
        others = (pair for pair in self.problem.objective.weighted_atoms if pair[1].key not in keys)
        return any(multiplier and not isinstance(atom, Linear) for multiplier, atom in others)

    @property
    def has_kinks(self) -> bool:
        return any(atom.as_slopes() is not None for atom in self.losses)

    def with_weights(self, weights: Sequence[Floats]) -> Problem:
        """With each loss's rows multiplied by its weights."""
        changed = {atom.key: _weighted(atom, part) for atom, part in zip(self.losses, weights, strict=True)}
        summands = [
            (multiplier, changed.get(atom.key, atom)) for multiplier, atom in self.problem.objective.summands
        ]
        return Problem(Objective(summands), self.problem.constraints)


def _is_loss(atom: Atom) -> bool:
    return isinstance(atom, TwoSided) and not isinstance(atom, L1 | Pos)


def _weighted(atom: Atom, by_row: Floats) -> Atom:
    n_copies = atom.size // atom.argument.size
    by_entry = np.tile(by_row.repeat(atom.argument.size // len(by_row)), n_copies)
    if isinstance(atom, TwoSided):
        return atom._with(upper=atom.upper * by_entry, lower=atom.lower * by_entry)
    return atom.rescaled(np.sqrt(by_entry))
