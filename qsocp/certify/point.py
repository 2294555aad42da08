"""A point as an origin and a step from it, whose sum has more digits than one float.

The arguments at the origin are worked out exactly. So rounding is relative to the step, and not to the level
of the data. Any origin is sound: a poor one only costs the certificate.
"""

from functools import cached_property

import numpy as np

from qsocp.certify.rounding import IN_ARGUMENTS, MOST_CANCELLATION, cost_of_rounding, toward_zero
from qsocp.model.bounds import Bound
from qsocp.model.checks import Bools, Floats
from qsocp.model.constraints import Constraint
from qsocp.model.exact import exact_argument
from qsocp.model.formulation import Formulation
from qsocp.model.outliers import OUTLYING, middle, outlier_threshold
from qsocp.model.parameter import Values
from qsocp.model.term import Term

_FEW_ROWS = 100


class Constants:
    """What a term's argument holds that no step changes.

    Attributes:
        at_origin: The argument there.
        data: |b|.
        outlier_threshold: The least size of an outlying residual.
    """

    def __init__(self, term: Term, origin: Values):
        self._constants = term.constant_part()
        self.at_origin = exact_argument(term, origin)
        self.data = np.abs(self._constants)
        self.outlier_threshold = outlier_threshold(term, np.zeros(1)) if self.data.any() else np.inf

    def rounding(self, sizes: Floats) -> Floats:
        """Of sums whose terms have those sizes, or of the data if that is more.

        Huge values that cancel are the solver's doing and not the data's, and earn no more than modest ones.
        """
        return IN_ARGUMENTS * np.maximum(
            self.data, np.minimum(sizes, MOST_CANCELLATION * self.data.max() or np.inf)
        )

    @cached_property
    def is_outlying(self) -> Bools:
        return np.abs(self._constants - middle(self._constants)) > self.outlier_threshold


class Origin:
    """The model, at its Parameters' current values, as it is seen from one point: by default from zero."""

    def __init__(self, model: Formulation, values: Values | None = None, *, has_objective: bool = True):
        self.model = model
        self.values = values or {variable.key: np.zeros(variable.size) for variable in model.unknowns}
        multipliers = model.stated_multipliers()
        self.weighted_atoms = [(multipliers[atom.key], atom) for atom in model.atoms if has_objective]
        self._constants: dict[int, Constants] = {}

    def constants(self, term: Term) -> Constants:
        if id(term) not in self._constants:
            self._constants[id(term)] = Constants(term, self.values)
        return self._constants[id(term)]

    @cached_property
    def objective_size(self) -> float:
        return sum(m * abs(float(a.value(self.constants(a).at_origin))) for m, a in self.weighted_atoms)

    @cached_property
    def floor(self) -> float:
        """What the objective plainly cannot be below: its constants, if no other atom can be negative."""
        signed = [(m, atom) for m, atom in self.weighted_atoms if m and not atom.is_nonnegative]
        ones = {key: np.ones(value.size) for key, value in self.values.items()} if signed else {}
        if any(atom.magnitudes(ones).any() for _, atom in signed):
            return -np.inf
        return sum((m * float(atom.value(atom.constant_part())) for m, atom in signed), 0.0)


class Argument:
    """A term's argument at a point.

    Attributes:
        precise: At the origin plus the step.
        returned: At that sum as it is rounded to floats, which is what the user gets.
    """

    def __init__(self, term: Term, point: "Point"):
        self._term = term
        self._step = point.step
        self._values = point.values
        self.constants = point.origin.constants(term)
        self.precise = self.returned = self.constants.at_origin + term.linear_part(point.step)
        if any(variable.key in point.rounded for variable in term.variables):
            self.returned = self.precise + term.linear_part(point.rounding_errors)

    @cached_property
    def magnitudes(self) -> Floats:
        """|A| |step|."""
        return self._term.magnitudes(self._step)

    @cached_property
    def rounding(self) -> Floats:
        """In each entry of `precise`. A far origin earns no more than none."""
        from_origin = self.constants.rounding(np.abs(self.constants.at_origin) + self.magnitudes)
        return np.minimum(from_origin, self.rounding_of_values)

    @cached_property
    def rounding_of_values(self) -> Floats:
        return self.constants.rounding(self.constants.data + self._term.magnitudes(self._values))

    @cached_property
    def outlier_threshold(self) -> float:
        """The size beyond which residuals are outliers; inf if there are none."""
        sizes = np.abs(self.precise)
        threshold = self.constants.outlier_threshold
        if sizes.max() > threshold:
            threshold = max(threshold, OUTLYING * middle(sizes))
        return threshold if sizes.max() > threshold else np.inf

    def pulled_in(self, z: Floats) -> Floats:
        limit = self.outlier_threshold
        return z if limit == np.inf else np.clip(z, -limit, limit)

    @cached_property
    def judged(self) -> Floats:
        """As it is returned, but for the rows of outlying responses, whose rounding alone is forgiven."""
        if self.returned is self.precise:
            return self.precise
        return np.where(self.constants.is_outlying, self.precise, self.returned)


def least_value(atom: Term, z: Floats, rounding: Floats) -> float:
    """With rounding forgiven once: in each entry, or else in their total."""
    in_total = float(atom.value(z)) - cost_of_rounding(atom, rounding)
    least = min(float(atom.value(toward_zero(z, rounding))), in_total)
    return max(least, 0.0) if atom.is_nonnegative else least  # or one atom's rounding would excuse another


class Point:
    """origin + step, with each term's argument there.

    Attributes:
        values: The sum, rounded to floats.
        rounded: The keys of the variables that this changed.
        objective: At `values`.
    """

    def __init__(self, origin: Origin, step: Values):
        self.origin = origin
        self.model = origin.model
        self.step = step
        starts = {key: start for key, start in origin.values.items() if key in step}
        self.values = {key: start + step[key] for key, start in starts.items()}
        self.rounding_errors = {key: (self.values[key] - start) - step[key] for key, start in starts.items()}
        self.rounded = {key for key, errors in self.rounding_errors.items() if errors.any()}
        self._arguments: dict[int, Argument] = {}
        if self.model.nestings:
            self._settle_nested_values()
        self.atoms = [(m, atom, self.argument(atom)) for m, atom in origin.weighted_atoms]
        self.objective = sum((m * float(atom.value(z.returned)) for m, atom, z in self.atoms), 0.0)

    def _settle_nested_values(self) -> None:
        """Set each nested value to what its atom is here, from the innermost out.

        Under a constraint, a solver's value stands where it is below that by rounding alone.
        """
        self.step = dict(self.step)
        bounded = {constraint.key for constraint in self.model.restrictions}
        for key in {key for _, key, _ in self.model.nested_places}:
            self.step[key] = self.step[key].copy()
        for nesting, key, entries in self.model.nested_places:
            atom = nesting.atom
            z = self.argument(nesting.atom)
            moved = (z.precise, toward_zero(z.precise, z.rounding), z.precise - z.rounding)
            estimates = [nesting.part_values(atom, argument) for argument in moved]
            least = np.min(estimates, axis=0)
            settled = np.clip(
                self.values[key][entries], least if nesting.key in bounded else estimates[0], estimates[0]
            )
            if atom.is_nonnegative:
                settled[least <= 0] = 0.0  # an exact fit
            self.values[key][entries] = settled
            self.step[key][entries] = settled - self.origin.values[key][entries]
            self.rounding_errors[key][entries] = 0.0

    @classmethod
    def at(cls, model: Formulation, values: Values) -> "Point":
        return cls(Origin(model), values)

    def argument(self, term: Term) -> Argument:
        if id(term) not in self._arguments:
            self._arguments[id(term)] = Argument(term, self)
        return self._arguments[id(term)]

    @cached_property
    def is_exact_fit(self) -> bool:
        """Whether the atoms that cannot be negative are 0 but for rounding: precisely, and as returned."""
        atoms = [(m, atom, z) for m, atom, z in self.atoms if m and atom.is_nonnegative]
        if not sum(m * least_value(atom, z.precise, z.rounding) for m, atom, z in atoms) <= 0:
            return False
        returned = ((m, a, exact_argument(a, self.values), z.rounding_of_values) for m, a, z in atoms)
        return sum(m * least_value(atom, z, rounding) for m, atom, z, rounding in returned) <= 0

    @cached_property
    def relative_violation(self) -> float:
        """The largest at the precise point, relative to the sizes of the terms in its own row."""
        misses = (self._misses(constraint) for constraint in self.model.constraints)
        shares = (np.max(np.minimum(a / np.where(sizes > 0, sizes, a + (a == 0)), 1)) for a, sizes in misses)
        return float(np.max([0.0, *shares]))

    def _misses(self, constraint: Constraint) -> tuple[Floats, Floats]:
        """The violations, and the sizes that they are measured against.

        Along a chain, many small misses add up to a large move. So in a long constraint the step's rounding
        is forgiven only from an origin that is near, as the objective tells distances.
        """
        argument = self.argument(constraint)
        if isinstance(constraint, Bound):
            return self._excess(constraint)
        amounts = constraint.violations(argument.precise)
        if not amounts.any():
            return amounts, amounts
        sizes = argument.constants.data
        if amounts.size <= _FEW_ROWS or self.origin.objective_size <= MOST_CANCELLATION * abs(self.objective):
            sizes = np.maximum(sizes, np.abs(argument.constants.at_origin)) + argument.magnitudes
        # Without a limit, a huge step would hide the constants.
        most = MOST_CANCELLATION**2 * argument.constants.data.max() or np.inf
        return amounts, np.minimum(constraint.term_sizes(sizes), most)

    def _excess(self, bound: Bound) -> tuple[Floats, Floats]:
        """By how much the atoms exceed their bound, beyond rounding; and the sizes of their values and of it.

        What outliers cost is taken off both sizes, or it would widen the tolerance for all the other rows.
        """
        limit = self.argument(bound)
        atoms = [(multiplier, atom, self.argument(atom)) for multiplier, atom in bound.weighted_atoms]
        total = sum(multiplier * float(atom.value(z.precise)) for multiplier, atom, z in atoms)
        if total <= limit.precise[0] + IN_ARGUMENTS * abs(total):
            return np.zeros(1), np.zeros(1)
        excess = -limit.precise
        size = limit.magnitudes
        outlying = 0.0
        for multiplier, atom, argument in atoms:
            z = argument.precise
            kept = multiplier * float(atom.value(argument.pulled_in(z)))
            excess = excess + multiplier * least_value(atom, z, argument.rounding)
            size = size + abs(kept)
            outlying += multiplier * float(atom.value(z)) - kept
        excess = np.maximum(excess - IN_ARGUMENTS * abs(outlying), 0.0)
        return excess, size + np.abs(limit.constants.at_origin - outlying)
