"""A whole model: the terms that the user stated, and the terms that stand for them before a solver."""

from collections.abc import Iterable
from copy import copy
from functools import cached_property

import numpy as np

from qsocp.model.bounds import Bound, BoundedAtom, checked_conic_form
from qsocp.model.checks import Floats
from qsocp.model.constraints import Constraint
from qsocp.model.expression import Variable
from qsocp.model.merging import Merger
from qsocp.model.objective import Atom, Linear, Objective
from qsocp.model.parameter import Formula, Parameter, Values, parameters_of
from qsocp.model.term import Term


class Formulation:
    """Most terms stand for themselves. A bound, or an atom without a proximal map, gives way to conic forms.

    Terms and variables that come in great numbers are merged first, and the attributes hold the merged ones.
    `merger` maps values and duals to the user's and back.

    Attributes:
        atoms: The objective's atoms, each once.
        stated: The user's constraints, each once.
        constraints: Those, and then `implied`.
        implied: The equalities that infinite weights demand.
        terms: What is solved, and has duals.
        costs: For each atom that gave way, under its key, the linear cost of its conic form.
        bounded: For each bound, under its key, its atoms that are in force.
        is_merged: Whether any of these differs from what the user wrote.
        written: The user's own atoms and constraints, each once.
    """

    def __init__(self, objective: Objective, constraints: Iterable[Constraint], guess: Values | None = None):
        given = list({constraint.key: constraint for constraint in constraints}.values())
        self.written_objective, self.written_constraints = objective, given
        self.written = [*_atoms_of(objective), *given]
        self.merger = Merger()
        bounded = [atom for bound in given if isinstance(bound, Bound) for atom in _atoms_of(bound.objective)]
        self.merger.pool(self.variables, [*self.written, *bounded])
        self.objective = self.merger.objective(objective)
        self.atoms = _atoms_of(self.objective)
        self.stated = [self._with_merged_atoms(c) for c in self.merger.terms(given, [True] * len(given))]
        self.is_merged = self.merger.has_merged
        self.implied = [c for term in [*self.atoms, *self.stated] for c in term.implied_constraints()]
        self.constraints = self.stated + self.implied
        self.bounds = [constraint for constraint in self.stated if isinstance(constraint, Bound)]
        self.bounded: dict[str, list[BoundedAtom]] = {}
        self.costs: dict[str, Linear] = {}
        self.terms: list[Term] = [term for atom in self.atoms for term in self._solved(atom)]
        for constraint in self.constraints:
            stand_ins = [constraint]
            if isinstance(constraint, Bound):
                stand_ins, self.bounded[constraint.key] = constraint.written_out(guess)
            self.terms += stand_ins
        if self.bounds or self.costs:
            self._merge_conic_forms()

    def refreshed(self, guess: Values | None = None) -> "Formulation":
        """With its bounds written out again: at the Parameters' current values, or to suit a guess."""
        is_curved = any(
            atom.degree not in (None, 1) for bound in self.bounds for _, atom in bound.weighted_atoms
        )
        is_stale = is_curved or (guess is None and any(bound.parameters for bound in self.bounds))
        return Formulation(self.written_objective, self.written_constraints, guess) if is_stale else self

    def _with_merged_atoms(self, constraint: Constraint) -> Constraint:
        if not isinstance(constraint, Bound):
            return constraint
        twin = copy(constraint)
        twin.objective = self.merger.objective(constraint.objective, has_duals=False)
        return twin

    def _merge_conic_forms(self) -> None:
        """Rows that hold a dual of the user's merge apart from the rest, whose keys are new each time."""
        stated: list[Term] = [*self.atoms, *self.constraints]
        known, keys, final = set(_variables_of(stated)), {term.key for term in stated}, set(map(id, stated))
        self.merger.pool([v for v in _variables_of(self.terms) if v not in known], self.terms)
        labels = [t.key in keys if t.is_constraint and id(t) not in final else None for t in self.terms]
        self.terms = self.merger.terms(self.terms, labels)
        linear = {term.key: term for term in self.terms if isinstance(term, Linear)}
        self.costs = {key: linear[cost.key] for key, cost in self.costs.items()}

    def _solved(self, atom: Atom) -> list[Term]:
        if atom.has_prox:
            return [atom]
        z = Variable(atom.size)
        cost, constraints = checked_conic_form(atom, z)
        self.costs[atom.key] = Linear(cost)
        link = atom.whole_argument() == z
        link.key = atom.key  # its multiplier is the atom's subgradient
        return [self.costs[atom.key], link, *constraints]

    @cached_property
    def variables(self) -> list[Variable]:
        """The user's, in order of first appearance."""
        return _variables_of(self.written)

    @cached_property
    def unknowns(self) -> list[Variable]:
        """The user's variables or their pool, and then those of conic forms."""
        return _variables_of([*self.atoms, *self.constraints, *self.terms])

    @cached_property
    def names(self) -> list[tuple[str, int]]:
        """The name and size of each variable as it was written, in the order of `unknowns`."""
        return [(v.name, v.size) for own in self.unknowns for v in self.merger.pools.get(own, [own])]

    @cached_property
    def parameters(self) -> list[Parameter]:
        in_multipliers = [p for multiplier, _ in self.objective.summands for p in parameters_of(multiplier)]
        return list(dict.fromkeys(in_multipliers + self.parameters_in_terms))

    @cached_property
    def parameters_in_terms(self) -> list[Parameter]:
        """Those that do more than multiply an atom."""
        terms = [*self.atoms, *self.constraints, *self.terms]
        return list(dict.fromkeys(p for term in terms for p in term.parameters))

    @cached_property
    def varying(self) -> set[str]:
        """The keys of the terms whose multiplier holds a Parameter."""
        atoms = [atom for multiplier, atom in self.objective.summands if isinstance(multiplier, Formula)]
        return {self.costs.get(atom.key, atom).key for atom in atoms}

    @property
    def is_nonnegative(self) -> bool:
        """Whether the objective is known never to fall below zero."""
        return all(atom.is_nonnegative for atom in self.atoms)

    @property
    def rests_on_conic_forms(self) -> bool:
        """Whether a user's atom has a conic form that no conjugate checks."""
        return bool(self.costs) or not all(a.has_conjugate for atoms in self.bounded.values() for a in atoms)

    def stated_multipliers(self) -> dict[str, float]:
        """Each atom's multiplier, under its key; an atom that is used twice has their sum."""
        totals: dict[str, float] = {}
        for value, atom in self.objective.weighted_atoms:
            totals[atom.key] = totals.get(atom.key, 0.0) + value
        return totals

    def multipliers(self) -> dict[str, float]:
        """The multiplier of each of `terms`, under its key; 1 for a constraint."""
        stated = self.stated_multipliers()
        own = {self.costs.get(atom.key, atom).key: stated[atom.key] for atom in self.atoms}
        return {term.key: own.get(term.key, 1.0) for term in self.terms}

    def dual_residual(self, duals: Values) -> dict[str, Floats]:
        """sum_j A_j'u_j, by variable: zero for duals that are stationary."""
        totals = {variable.key: np.zeros(variable.size) for variable in self.unknowns}
        for term in self.terms:
            for variable, linear, vector in term.adjoint_parts(duals[term.key]):
                totals[variable.key] += linear.adjoint(vector)
        return totals


def _atoms_of(objective: Objective) -> list[Atom]:
    return list({atom.key: atom for _, atom in objective.summands}.values())


def _variables_of(terms: list[Term]) -> list[Variable]:
    return list(dict.fromkeys(variable for term in terms for variable in term.variables))
