"""The standard form: minimize h(x) + sum_j weight_j * g_j(A_j x + b_j), at given parameter values."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from qsocp.model.atoms import L1, CheckLoss, GroupL2, PiecewiseLinear, Ridge
from qsocp.model.checks import Bools, Floats
from qsocp.model.constraints import Constraint
from qsocp.standard.design import Operator
from qsocp.standard.penalty import SparseGroupPenalty


@dataclass(frozen=True, eq=False)
class Block:
    """One atom or constraint of the model, rescaled."""

    key: str  # of the user's term
    term: Any  # an Atom or a Constraint; only its function is used, not its argument
    operator: Operator
    offset: Floats
    weight: float = 1.0
    is_direct: bool = False  # part of h
    has_parameter: bool = False  # in its weight
    excess: Floats | None = None  # what was clipped from the offsets of outlying rows

    @property
    def is_constraint(self) -> bool:
        return isinstance(self.term, Constraint)

    def argument(self, x: Floats) -> Floats:
        return self.operator.apply(x) + self.offset

    def value(self, z: Floats) -> float:
        return 0.0 if self.is_constraint else self.weight * self.term.value(z)

    def prox(self, v: Floats, step: float) -> Floats:
        return self.term.prox(v, step * self.weight)


@dataclass(frozen=True, eq=False)
class StandardForm:
    """A model as solvers see it. Responses, columns and duals are all of order 1."""

    size: int
    blocks: list[Block]
    names: list[tuple[str, int]]  # each variable's name and size, in the order of x
    objective_unit: float  # the user's objective is this times ours
    cache: dict[Any, Any] = field(default_factory=dict)  # outlives changes of the parameters

    @cached_property
    def coupled(self) -> list[Block]:
        """The blocks outside h that are in force. A solver returns one dual for each."""
        return [block for block in self.blocks if not block.is_direct and block.weight > 0]

    @cached_property
    def penalty(self) -> SparseGroupPenalty:
        l1, ridge, metric = np.zeros(self.size), np.zeros(self.size), np.ones(self.size)
        groups, weights = np.zeros(self.size, np.intp), np.zeros(1)
        for block in self.blocks:
            if block.is_direct and block.weight > 0:
                picks: Any = block.operator
                factors = np.abs(picks.factors)
                if isinstance(block.term, L1):
                    l1 += np.bincount(picks.index, block.weight * block.term.upper * factors, self.size)
                elif isinstance(block.term, Ridge):
                    ridge += np.bincount(
                        picks.index, block.weight * block.term.weights * factors**2, self.size
                    )
                else:
                    groups[picks.index], metric[picks.index] = weights.size + block.term.groups, factors
                    weights = np.concatenate([weights, block.weight * block.term.weights])
        return SparseGroupPenalty(l1, ridge, groups, weights, metric)

    @cached_property
    def used(self) -> Bools:
        """The entries of x that some coupled block depends on. The rest are zero at an optimum."""
        return np.any([np.zeros(self.size, bool), *(block.operator.used for block in self.coupled)], axis=0)

    @property
    def unpenalized(self) -> Bools:
        """The entries that are in use and that h leaves free, such as intercepts. A new array each time."""
        return self.penalty.free & self.used

    @property
    def losses(self) -> list[Block]:
        return [block for block in self.coupled if isinstance(block.term, CheckLoss)]

    @property
    def is_regression(self) -> bool:
        """Check losses and h, and nothing else."""
        return 0 < len(self.losses) == len(self.coupled)

    @property
    def is_constrained(self) -> bool:
        return any(block.is_constraint for block in self.coupled)

    @property
    def is_nonnegative(self) -> bool:
        """Whether the objective is known never to fall below zero."""
        known = PiecewiseLinear | GroupL2 | Ridge | Constraint
        return all(isinstance(block.term, known) for block in self.coupled)

    @cached_property
    def reference(self) -> float:
        """The size of the objective at x = 0, against which an objective counts as zero."""
        return sum(abs(block.value(block.offset)) for block in self.coupled) or 1.0

    def arguments(self, x: Floats) -> list[Floats]:
        return [block.argument(x) for block in self.coupled]

    def objective(self, x: Floats, arguments: list[Floats]) -> float:
        return self.penalty.value(x) + sum(b.value(z) for b, z in zip(self.coupled, arguments, strict=True))

    def pull(self, duals: list[Floats]) -> Floats:
        """-sum_j A_j' u_j, which at an optimum is a subgradient of h."""
        pull = np.zeros(self.size)
        for block, u in zip(self.coupled, duals, strict=True):
            pull -= block.operator.adjoint(u)
        return pull

    def zero_duals(self) -> list[Floats]:
        return [np.zeros(block.offset.size) for block in self.coupled]
