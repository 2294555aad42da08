"""A whole model: the terms that the user stated, and the terms that stand for them before a solver."""

from collections.abc import Iterable
from copy import copy
from functools import cached_property
from typing import TypeVar

import numpy as np

from qsocp.model.bounds import AtomBound, Bound, BoundedAtom, Nesting, checked_conic_form, definitions
from qsocp.model.checks import Floats, Ints
from qsocp.model.constraints import Constraint
from qsocp.model.derived import Derived, Products, with_inputs
from qsocp.model.exact import exact_argument
from qsocp.model.expression import Variable
from qsocp.model.merging import AnyTerm, Merger
from qsocp.model.nesting import AtomValues, refuse_unless_convex
from qsocp.model.objective import Atom, Linear, Objective
from qsocp.model.parameter import CURRENT, Formula, Parameter, Values, parameters_of
from qsocp.model.term import Term

AnyConstraint = TypeVar("AnyConstraint", bound=Constraint)


class Formulation:
    """Most terms stand for themselves. A bound, or an atom without a proximal map, gives way to conic forms.

    Terms and variables that come in great numbers are merged first, and the attributes hold the merged ones.
    `merger` maps values and duals to the user's and back. Parameters that multiply a variable, or that an
    atom's weights follow, stand at the values that they had when this was made.

    Attributes:
        atoms: The objective's atoms, each once.
        stated: The user's constraints, each once, and those of variables with a sign.
        nestings: What ties each nested value to its atom, from the innermost out.
        constraints: `stated`, `nestings` and `implied`.
        bounds: Those among them that hold atoms.
        implied: The equalities that infinite weights demand.
        terms: What is solved, and has duals.
        costs: For each atom that gave way, under its key, the linear cost of its conic form.
        bounded: For each bound, under its key, its atoms that are in force.
        is_merged: Whether any of these differs from what the user wrote.
        written: The user's own atoms and constraints, each once.
        written_nestings: `nestings`, on the atoms as the user wrote them.
    """

    def __init__(self, objective: Objective, constraints: Iterable[Constraint], guess: Values | None = None):
        self._given = list(constraints)
        self._gather(objective, self._given)
        self._rewrite()
        self.implied = [
            c for term in [*self.atoms, *self.stated, *self.nestings] for c in term.implied_constraints()
        ]
        self.constraints = [*self.stated, *self.nestings, *self.implied]
        self.bounds = [constraint for constraint in self.constraints if isinstance(constraint, AtomBound)]
        self.bounded: dict[str, list[BoundedAtom]] = {}
        self.costs: dict[str, Linear] = {}
        self.terms: list[Term] = [term for atom in self.atoms for term in self._solved(atom)]
        for constraint in self.constraints:
            stand_ins = [constraint]
            if isinstance(constraint, AtomBound):
                stand_ins, self.bounded[constraint.key] = constraint.written_out(guess)
            self.terms += stand_ins
        if self.bounds or self.costs:
            self._merge_conic_forms()
        fixed = self.parameters_in_terms if self.bounds or self._has_fixed_parameters else []
        self._made_at = [(parameter, parameter.value) for parameter in fixed]

    def _gather(self, objective: Objective, constraints: list[Constraint]) -> None:
        """The terms as written, with the constraints that their variables bring."""
        atoms = _atoms_of(objective)
        variables = _variables_of([*atoms, *constraints])
        tied = {constraint.key for constraint in constraints if isinstance(constraint, Nesting)}
        given = {c.key: c for c in [*constraints, *definitions(variables, tied)]}.values()
        self._reached = list(with_inputs(variables, tied))
        self.written_objective = objective
        self.written_constraints = [c for c in given if not isinstance(c, Nesting)]
        self.written_nestings = [c for c in given if isinstance(c, Nesting)]
        self.written = [*atoms, *self.written_constraints]

    def _rewrite(self) -> None:
        """Fix the Parameters in products and coefficients, and then merge."""
        objective, stated, nestings = self.written_objective, self.written_constraints, self.written_nestings
        atoms = _every_atom(objective, [*stated, *nestings])
        products = Products(self._reached)
        self._has_fixed_parameters = bool(products) or any(atom.formulas for atom in atoms)
        if self._has_fixed_parameters:
            objective = _fixed_objective(objective, products)
            stated = [_fixed(constraint, products) for constraint in stated]
            nestings = [_fixed(nesting, products) for nesting in nestings]
        self.merger = Merger()
        terms = [*_every_atom(objective, [*stated, *nestings]), *stated]
        self.merger.pool(self.variables, terms)
        self.merger.pool([v for v in self._reached if isinstance(v, AtomValues)], terms)
        self.objective = self.merger.objective(objective)
        self.atoms = _atoms_of(self.objective)
        self.stated = [self._with_merged_atoms(c) for c in self.merger.terms(stated, [True] * len(stated))]
        self.nestings = [self._with_merged_atoms(self.merger.rewritten(nesting)) for nesting in nestings]
        self.is_merged = self.merger.has_merged or bool(products)

    def refreshed(self, guess: Values | None = None) -> "Formulation":
        """Written out again if need be: at the Parameters' current values, or to suit a guess."""
        is_curved = any(
            atom.degree not in (None, 1) or atom.as_huber() for b in self.bounds for atom in b.atoms
        )
        is_stale = not all(np.array_equal(parameter.value, value) for parameter, value in self._made_at)
        if is_stale or (is_curved and guess is not None):
            return Formulation(self.written_objective, self._given, guess)
        return self

    def check_convexity(self) -> None:
        """A Parameter may have changed a sign since the model was written."""
        self.written_objective.multipliers()
        if self.nestings:
            for atom in _every_atom(
                self.written_objective, [*self.written_constraints, *self.written_nestings]
            ):
                refuse_unless_convex(atom)

    def _with_merged_atoms(self, constraint: AnyConstraint) -> AnyConstraint:
        twin = copy(constraint)
        if isinstance(twin, Bound):
            twin.objective = self.merger.objective(twin.objective, has_duals=False)
        elif isinstance(twin, Nesting):
            twin.atom = self.merger.rewritten(twin.atom)
        else:
            return constraint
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
        return [variable for variable in self._reached if not isinstance(variable, Derived)]

    @cached_property
    def unknowns(self) -> list[Variable]:
        """The user's variables or their pool, and then nested values and the variables of conic forms."""
        users = {self.merger.place(variable)[0] for variable in self.variables}
        every = _variables_of([*self.atoms, *self.constraints, *self.terms])
        return sorted(every, key=lambda variable: variable not in users)

    @cached_property
    def nested_places(self) -> list[tuple[Nesting, str, Ints]]:
        """Each of `nestings`, with the key of the unknown that holds its values and their entries there."""
        return [(nesting, *nesting.place()) for nesting in self.nestings]

    @cached_property
    def restrictions(self) -> list[Constraint]:
        """`constraints`, without the nestings that only the objective needs: those rule out no point."""
        needed, unneeded = set(_variables_of([*self.stated, *self.implied])), set()
        for nesting in reversed(self.nestings):
            if needed.isdisjoint(nesting.argument.maps):
                unneeded.add(nesting.key)
            else:
                needed.update(nesting.atom.variables)
        return [constraint for constraint in self.constraints if constraint.key not in unneeded]

    def merged_values(self, values: Values) -> dict[str, Floats]:
        """From values of the user's variables, those of the unknowns that stand for them and for atoms."""
        return self.with_nested_values(self.merger.merged_values(values))

    def with_nested_values(self, values: Values) -> dict[str, Floats]:
        """With each nested value worked out from the unknowns that it follows from, without cancellation."""
        if not self.nestings:
            return dict(values)
        result = {v.key: np.zeros(v.size) for v in _variables_of(self.nestings)}
        result |= {key: entries.copy() for key, entries in values.items()}
        for nesting, key, entries in self.nested_places:
            result[key][entries] = nesting.part_values(nesting.atom, exact_argument(nesting.atom, result))
        return result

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
        derived = [variable for variable in self._reached if isinstance(variable, Derived)]
        sources: list[Term | Derived] = [*self.written, *derived, *self.terms]
        return list(dict.fromkeys(p for source in sources for p in source.parameters))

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


def _every_atom(objective: Objective, constraints: list[Constraint]) -> list[Atom]:
    return _atoms_of(objective) + [atom for c in constraints if isinstance(c, AtomBound) for atom in c.atoms]


def _fixed(term: AnyTerm, products: Products) -> AnyTerm:
    """The term under its own key, with its coefficients and products at the Parameters' current values."""
    twin = copy(term.at_parameters(CURRENT) if isinstance(term, Atom) else term)
    twin.argument = products.substituted(term.argument)
    twin.shifts = None if term.shifts is None else products.substituted(term.shifts)
    if isinstance(twin, Bound):
        twin.objective = _fixed_objective(twin.objective, products)
    if isinstance(twin, Nesting):
        twin.atom = _fixed(twin.atom, products)
    return twin


def _fixed_objective(objective: Objective, products: Products) -> Objective:
    atoms = {atom.key: _fixed(atom, products) for atom in _atoms_of(objective)}
    return Objective([(multiplier, atoms[atom.key]) for multiplier, atom in objective.summands])


def _variables_of(terms: Iterable[Term]) -> list[Variable]:
    return list(dict.fromkeys(variable for term in terms for variable in term.variables))
