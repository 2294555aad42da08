"""The standard form: minimize h(x) + sum_j weight_j * g_j(A_j x + b_j), at given parameter values."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from qsocp.linalg.operators import Operator
from qsocp.model.checks import Bools, Floats
from qsocp.model.term import Term, project_multiple
from qsocp.standard.penalty import SparseGroupPenalty

Kept = TypeVar("Kept")


class Memo:
    """Work that outlives a change of the lambdas. Each kind keeps one result, with all that it depends on."""

    def __init__(self) -> None:
        self._kept: dict[Callable[..., object], tuple[Hashable, object]] = {}

    def get(self, kind: Callable[..., Kept], inputs: Hashable, make: Callable[[], Kept]) -> Kept:
        """What `make` gave for this kind and these inputs, which is of the type that `kind` returns."""
        if kind not in self._kept or self._kept[kind][0] != inputs:
            self._kept[kind] = (inputs, make())
        return cast(Kept, self._kept[kind][1])


@dataclass(frozen=True, eq=False)
class Block:
    """One atom or constraint of the model, rescaled."""

    key: str  # of the model's term
    term: Term  # only its function is used, not its argument
    operator: Operator
    offset: Floats
    weight: float = 1.0
    is_direct: bool = False  # part of h
    has_parameter: bool = False  # in its weight
    clipped: Floats | None = None  # the sign of each offset that was pulled in, and 0 for the others

    @property
    def is_constraint(self) -> bool:
        return self.term.is_constraint

    def argument(self, x: Floats) -> Floats:
        return self.operator.apply(x) + self.offset

    def value(self, z: Floats) -> float:
        return self.weight * float(self.term.value(z))

    def prox(self, v: Floats, step: float) -> Floats:
        return self.term.prox(v, step * self.weight)

    def project_dual(self, u: Floats) -> Floats:
        return project_multiple(self.term, u, self.weight)


@dataclass(frozen=True, eq=False)
class StandardForm:
    """A model as solvers see it. Responses, columns and duals are all of order 1.

    Attributes:
        names: Each variable's name and size, in the order of x.
        objective_unit: The user's objective is this times ours.
        rounding: For each column, its rounding error relative to its size, in epsilons.
        without_prox: The names of the atoms that are here as their conic forms.
    """

    size: int
    blocks: list[Block]
    names: list[tuple[str, int]]
    objective_unit: float
    rounding: Floats
    without_prox: tuple[str, ...] = ()
    memo: Memo = field(default_factory=Memo)

    @cached_property
    def coupled(self) -> list[Block]:
        """The blocks outside h that are in force. A solver returns one dual for each."""
        return [block for block in self.blocks if not block.is_direct and block.weight > 0]

    @cached_property
    def direct(self) -> list[Block]:
        """The parts of h that are in force."""
        return [block for block in self.blocks if block.is_direct and block.weight > 0]

    @cached_property
    def penalty(self) -> SparseGroupPenalty:
        l1 = np.zeros(self.size)
        ridge = np.zeros(self.size)
        metric = np.ones(self.size)
        groups = np.zeros(self.size, np.intp)
        by_group = np.zeros(1)
        for block in self.direct:
            picks = block.operator.picks
            weights = block.term.as_penalty()
            assert picks and weights
            factors = np.abs(picks.factors)
            if weights.l1 is not None:
                l1 += np.bincount(picks.index, block.weight * weights.l1 * factors, self.size)
            if weights.ridge is not None:
                ridge += np.bincount(picks.index, block.weight * weights.ridge * factors**2, self.size)
            if weights.groups is not None and weights.by_group is not None:
                groups[picks.index] = by_group.size + weights.groups
                metric[picks.index] = factors
                by_group = np.concatenate([by_group, block.weight * weights.by_group])
        return SparseGroupPenalty(l1, ridge, groups, by_group, metric)

    def direct_duals(self, correlations: Floats) -> list[Floats]:
        """A dual for each part of h, which together balance the correlations."""
        on_l1, on_groups, on_ridge = self.penalty.split(correlations)
        duals = []
        for block in self.direct:
            picks = block.operator.picks
            weights = block.term.as_penalty()
            assert picks and weights
            if weights.l1 is not None:
                shares = on_l1[picks.index] / self.penalty.l1[picks.index]
                duals.append(block.weight * weights.l1 * shares * np.sign(picks.factors))
            elif weights.ridge is not None:
                shares = on_ridge[picks.index] / self.penalty.ridge[picks.index]
                duals.append(block.weight * weights.ridge * shares * picks.factors)
            else:
                duals.append(on_groups[picks.index] / picks.factors)
        return duals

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
        return [block for block in self.coupled if block.term.is_check_loss]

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
        return all(block.term.is_nonnegative for block in self.coupled)

    @cached_property
    def size_at_origin(self) -> float:
        return sum(abs(block.value(block.offset)) for block in self.coupled) or 1.0

    def clip_holds(self, x: Floats) -> bool:
        """Whether every clipped row lies clearly on the side that it was clipped from."""
        sides = [(b.argument(x) * b.clipped)[b.clipped != 0] for b in self.coupled if b.clipped is not None]
        return all(side.min() > 1e-2 for side in sides)

    def arguments(self, x: Floats) -> list[Floats]:
        return [block.argument(x) for block in self.coupled]

    def objective(self, x: Floats, arguments: list[Floats]) -> float:
        return self.penalty.value(x) + sum(b.value(z) for b, z in zip(self.coupled, arguments, strict=True))

    def correlations(self, duals: list[Floats]) -> Floats:
        """-sum_j A_j' u_j: each column against the duals. At an optimum it is a subgradient of h."""
        total = np.zeros(self.size)
        for block, u in zip(self.coupled, duals, strict=True):
            total -= block.operator.adjoint(u)
        return total

    def zero_duals(self) -> list[Floats]:
        return [np.zeros(block.offset.size) for block in self.coupled]
