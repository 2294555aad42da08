"""Atoms, and objectives: sums of atoms with multipliers that are not negative."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property
from importlib import import_module
from types import ModuleType
from typing import Any, NoReturn, Self, cast

import numpy as np

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.bounds import Bound, checked_conic_form
from qsocp.model.checks import Floats, Ints, Shape
from qsocp.model.constraints import Constraint
from qsocp.model.expression import Expression, Variable, as_expression
from qsocp.model.nesting import compacted, refuse_unless_convex
from qsocp.model.parameter import Formula, Values, as_constant, new_key, notation_of, parameters_of, value_of
from qsocp.model.shaped import Shaped
from qsocp.model.sizes import FAR
from qsocp.model.symbolic import Symbolic
from qsocp.model.term import Jacobian, Slopes, Term, project_multiple

ConicForm = tuple[Expression, list[Constraint]]
_LONG_STEP = 2.0**80


class _PartsOf:
    """`.parts`. Unlike a property, it gives way to an attribute of that name in an atom of the user's."""

    def __get__(self, value: "Convex | None", owner: type | None = None) -> Any:
        return self if value is None else _parts().parts_of(value)


def _parts() -> ModuleType:
    return import_module("qsocp.model.parts")  # which are made of atoms


class Convex(Symbolic):
    """The arithmetic that keeps a function convex; any other is refused."""

    is_convex = True
    parts = _PartsOf()

    @property
    def summands(self) -> list[tuple[Any, "Atom"]]:
        """Each atom with its multiplier, a number or a Formula."""
        raise NotImplementedError

    def __add__(self, other: Any) -> "Objective":
        if isinstance(other, int | float) and other == 0:  # so that sum() works
            return as_objective(self)
        if not isinstance(other, Convex | Constraint) and _parts().lifted(other).size != 1:
            return _parts().broadcast_sum(self, other)
        return Objective.sum_of(as_objective(self), as_objective(other))

    def __radd__(self, other: Any) -> "Objective":
        return self + other

    def __sub__(self, other: Any) -> "Objective":
        return self + (-other if isinstance(other, Convex | int | float) else _negated(other))

    def __rsub__(self, other: Any) -> "Objective":
        return -self + other

    def __neg__(self) -> "Objective":
        return self * -1

    def __mul__(self, other: Any) -> "Objective":
        if isinstance(other, Symbolic) and not isinstance(other, Formula):
            raise ModelError(f"the product of {self} and {other} is not convex")
        factor = as_constant(other, "multiplier")
        if factor.shape:
            raise ModelError(
                f"the multiplier of {self} must be a scalar. Pass a vector as weights=, or multiply .parts "
                "by it. For several multiples of the whole sum, multiply concatenate([the sum])"
            )
        factor = factor if isinstance(factor, Formula) else float(factor)
        if isinstance(self, Objective) and 0 < value_of(factor) < np.inf:
            return Objective.sum_of(self, factor=factor)
        return Objective([(_product(factor, m), atom) for m, atom in self.summands])

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Objective":
        if isinstance(other, Symbolic) and not isinstance(other, Formula):
            raise ModelError(f"the ratio of {self} and {other} is not convex")
        with np.errstate(divide="ignore"):
            return self * (1 / as_constant(other, "divisor"))

    def __le__(self, other: Any) -> Constraint:
        if isinstance(other, Symbolic) and other.is_convex:
            raise ModelError(f"{self} <= {other} is not a convex constraint: the bound must be affine")
        return Bound(as_objective(self), as_expression(other))

    def __ge__(self, other: Any) -> NoReturn:
        raise ModelError(f"a lower bound on {self} is not a convex constraint")

    def __eq__(self, other: Any) -> bool:
        if isinstance(other, int | float | Expression | Formula):
            raise ModelError(f"{self} == {other} is not a convex constraint: write <=")
        return self is other

    def __lt__(self, other: Any) -> NoReturn:
        raise ModelError("a strict inequality has no optimum on its boundary: write <=")

    def __pow__(self, other: Any) -> NoReturn:
        raise ModelError(f"powers are not in the language: write ridge({self}) for its square")

    __gt__, __hash__ = __ge__, object.__hash__


class Atom(Convex, Term, ABC):
    """A convex function of an affine expression. Subclass it to add your own.

    Give it `value`, and `conic_form` for the interior point and conic solvers, or `prox` for ADMM, or both.
    They describe the function alone: they get its argument as the vector z, flattened by rows, and the
    library applies the expression and the multiplier. `check_atom` tests that they agree.

    Args:
        argument: The affine expression that the function is applied to.

    Attributes:
        name: How the atom prints; the class's name unless set.
        degree: The k with g(c z) = c^k g(z) for all c > 0, if there is one: 1 for any norm. It makes
            solves independent of units, and with `prox` a degree of 1 earns a rigorous duality gap.
    """

    grows_from = np.inf  # g does not fall as an entry of z rises from here, whatever the others are
    parts_axis: Any = None

    def __init_subclass__(cls, **options: Any):
        super().__init_subclass__(**options)
        cls.is_built_in = cls.__module__.startswith("qsocp.")
        if "name" not in vars(cls):
            cls.name = cls.__name__

    def __init__(self, argument: Any):
        if type(self).conic_form is Atom.conic_form and not self.has_prox:
            raise TypeError(
                f"{type(self).__name__} needs conic_form or prox beside value, or no solver can use it"
            )
        is_affine = isinstance(argument, Expression)
        super().__init__(argument if is_affine else compacted(_parts().lifted(argument)))
        refuse_unless_convex(self)
        self.notation = nt.fill("%s(%s)", r"%s\left(%s\right)", nt.symbol(self.name), self.argument.notation)

    @abstractmethod
    def value(self, z: Floats) -> float:
        """g(z), for a vector of numbers."""

    def conic_form(self, z: Expression) -> ConicForm:
        """An affine cost and constraints, in z and new Variables, whose least cost is g(z)."""
        raise NotImplementedError

    @cached_property
    def has_conic_form(self) -> bool:  # type: ignore[override]
        """A method that only raises NotImplementedError counts as none."""
        try:
            return self.is_built_in or self.conic_form(Variable(self.size)) is not NotImplemented
        except NotImplementedError:
            return False
        except TypeError:  # whoever uses the form explains this
            return True

    @property
    def summands(self) -> list[tuple[Any, "Atom"]]:
        return [(1.0, self)]

    @cached_property
    def is_nonnegative(self) -> bool:  # type: ignore[override]
        """A function is least where its proximal map stands still."""
        zero = np.zeros(self.size)
        return self.has_prox and not np.any(self.prox(zero, 1.0)) and self.value(zero) >= 0

    @cached_property
    def has_conjugate(self) -> bool:  # type: ignore[override]
        return self.degree == 1

    def project_dual(self, u: Floats) -> Floats:
        """The limit of u - prox(t u, t) / t, which for a degree of 1 is the same at every t."""
        step = 1.0 if self.degree == 1 else _LONG_STEP
        return u - np.asarray(self.prox(step * u, step), float) / step

    def dual_norm(self, u: Floats) -> float | None:
        """For degree 1, by Moreau's identity, it is the least step at which prox(u, step) = 0."""
        size = np.abs(u).max()

        def vanishes(step: float) -> bool:
            return bool(np.abs(self.prox(u, step)).max() <= 1e-14 * size)

        if size == 0:
            return 0.0
        low, high = size * 1e-30, size * 1e30
        if not vanishes(high):
            return None
        while high > low * (1 + 1e-13):
            middle = np.sqrt(low * high)
            low, high = (low, middle) if vanishes(middle) else (middle, high)
        return float(high)

    def slope_at_infinity(self, direction: Floats) -> float:
        """The limit of (g(t * direction) - g(0)) / t as t grows."""
        size = float(np.abs(direction).max())
        if self.degree == 1 or size == 0:
            return float(self.value(direction))
        if self.degree is not None:
            return np.inf if self.value(direction) > 0 else 0.0
        return float(self.value(FAR / size * direction) - self.value(0 * direction)) * size / FAR

    def rescaled(self, scales: Floats) -> "Atom":
        return Rescaled(self, float(scales[0]))

    # g as a sum. By default it has one summand.

    def summand_numbers(self) -> Ints:
        """For each entry of z, the summand that it is in."""
        return np.zeros(self.size, np.intp)

    def summand_values(self, z: Floats) -> Floats:
        """The summands, which add up to g(z)."""
        return np.array([self.value(z)], float)

    def summand_forms(self, z: Expression) -> ConicForm:
        """The conic form, with a cost for each summand."""
        return checked_conic_form(self, z)

    def summands_in_cvxpy(self, cp: Any, z: Any) -> Any:
        """The summands in cvxpy's atoms, for a flat z. Each `Coefficient` may be cvxpy's too."""
        raise NotImplementedError

    def summands_times(self, factors: Floats) -> Self:
        """The atom with each of its several summands times a factor that is not negative."""
        raise NotImplementedError

    def part_numbers(self) -> tuple[Ints, Shape]:
        """For each summand, the flat place of the part that it is added to; and the shape of `.parts`."""
        return np.zeros(1, np.intp), ()

    def selected(self, factors: Floats) -> Self:
        """A new atom: `summands_times`, without the summands whose factor is 0."""
        kept = (factors > 0)[self.summand_numbers()]
        chosen = self._chosen(factors)._with(key=new_key(self.name))
        if not kept.all():
            chosen = chosen._with(
                argument=compacted(self.whole_argument()[kept]), shifts=None, parts_axis=None
            )
        for name in self.formulas:
            operands = (self, name, factors, *self.formulas.values())
            setattr(
                chosen,
                name,
                Formula(_chosen_coefficient, operands, np.shape(getattr(chosen, name)), self.notation),
            )
        return chosen

    def _chosen(self, factors: Floats) -> Self:
        kept = (factors > 0)[self.summand_numbers()]
        weighted = self.summands_times(factors)
        return weighted if kept.all() else cast(Self, weighted.restricted(kept))

    def at_parameters(self, values: Values) -> Self:
        """With its coefficients fixed, at the values of the Parameters that those hold."""
        fixed = {name: formula.value_at(values) for name, formula in self.formulas.items()}
        return self._with(**fixed) if fixed else self

    def _with(self, **changes: Any) -> Self:
        changed = copy(self)
        vars(changed).update(changes)
        return changed


def _chosen_coefficient(atom: Atom, name: str, factors: Floats, *coefficients: Floats) -> Floats:
    """A coefficient of `atom.selected(factors)`, from the values of the atom's formulas."""
    return getattr(atom._with(**dict(zip(atom.formulas, coefficients, strict=True)))._chosen(factors), name)


class Rescaled(Atom):
    """z -> g(scale * z), for an atom that has no weights to take the scale."""

    def __init__(self, atom: Atom, scale: float):
        self.atom, self.scale = atom, scale
        self.name, self.size, self.degree, self.notation = atom.name, atom.size, atom.degree, atom.notation
        self.is_nonnegative, self.has_conjugate = atom.is_nonnegative, atom.has_conjugate
        self.is_built_in, self.has_conic_form = atom.is_built_in, atom.has_conic_form
        self.linear_beyond = atom.linear_beyond / scale

    def value(self, z: Floats) -> float:
        return float(self.atom.value(self.scale * z))

    def conic_form(self, z: Expression) -> ConicForm:
        if self.degree is None:
            return self.atom.conic_form(self.scale * z)
        cost, constraints = self.atom.conic_form(z)
        return self.scale**self.degree * cost, constraints

    def prox(self, v: Floats, step: float) -> Floats:
        return np.asarray(self.atom.prox(self.scale * v, step * self.scale**2), float) / self.scale

    @property
    def has_prox(self) -> bool:
        return self.atom.has_prox

    def project_dual(self, u: Floats) -> Floats:
        return project_multiple(self.atom, u, self.scale)

    def conjugate(self, u: Floats) -> float:
        return self.atom.conjugate(u / self.scale)

    def dual_jacobian(self, u: Floats) -> Jacobian:
        return self.atom.dual_jacobian(u / self.scale)

    def dual_norm(self, u: Floats) -> float | None:
        return self.atom.dual_norm(u / self.scale)

    def dual_room(self) -> Floats:
        return self.scale ** (self.degree or 1) * self.atom.dual_room()


class Linear(Atom):
    """An affine scalar in the objective: g(z) = slope * z."""

    degree, slope, is_nonnegative = 1, 1.0, False
    grows_from = -np.inf

    def __init__(self, argument: Expression):
        if argument.size != 1:
            raise ModelError(
                f"an objective is a scalar, but {argument} has {argument.size} entries: write .sum()"
            )
        super().__init__(argument)
        self.notation = argument.notation

    def value(self, z: Floats) -> float:
        return self.slope * float(z[0])

    def conic_form(self, z: Expression) -> ConicForm:
        return self.slope * z.sum(), []

    def prox(self, v: Floats, step: float) -> Floats:
        return v - step * self.slope

    def summands_in_cvxpy(self, cp: Any, z: Any) -> Any:
        return self.slope * z

    def as_slopes(self) -> Slopes:
        return Slopes(np.full(1, self.slope), np.full(1, -self.slope))

    def project_dual(self, u: Floats) -> Floats:
        return np.full(1, self.slope)

    def dual_norm(self, u: Floats) -> None:
        return None

    def rescaled(self, scales: Floats) -> Self:
        return self._with(slope=self.slope * float(scales[0]))

    def dual_room(self) -> Floats:
        return np.zeros(1)

    def joined_attributes(self, terms: Sequence[Self], multipliers: Floats) -> dict[str, object]:
        return {"slope": 1.0}

    def joined(self, terms: Sequence[Self], multipliers: Floats) -> tuple[Self, list[Ints], Floats]:
        """They add up in one row."""
        slopes = multipliers * [term.slope for term in terms]
        merged = self._with(**self.joined_attributes(terms, multipliers))
        return merged, [np.zeros(1, np.intp)] * len(terms), slopes


class Objective(Convex):
    """A sum of atoms, each with a multiplier."""

    _operands: tuple["Objective", ...] = ()
    _factor: float | Formula = 1.0  # of the operands
    _written: nt.Notation | None = None  # how it prints, if not as its summands do

    def __init__(self, summands: list[tuple[Any, Atom]], notation: nt.Notation | None = None):
        self._written = notation
        self._summands = [
            (1.0, Linear(multiplier * atom.argument))
            if _is_affine(atom) and not isinstance(multiplier, Formula) and multiplier < 0
            else (multiplier, atom)
            for multiplier, atom in summands
        ]
        self.multipliers()

    @classmethod
    def sum_of(cls, *operands: "Objective", factor: float | Formula = 1.0) -> "Objective":
        """Their atoms are listed only when asked for, so that adding up n of them takes n steps."""
        total = object.__new__(cls)
        total._summands, total._operands, total._factor = [], operands, factor
        return total

    @cached_property
    def summands(self) -> list[tuple[Any, Atom]]:  # type: ignore[override]
        return [(_product(factor, m), atom) for factor, leaf in self._leaves() for m, atom in leaf._summands]

    def _leaves(self) -> Iterator[tuple[float | Formula, "Objective"]]:
        """The objectives that it was added up from, each with its factor."""
        waiting: list[tuple[float | Formula, Objective]] = [(1.0, self)]
        while waiting:
            factor, objective = waiting.pop()
            yield factor, objective
            factor = _product(factor, objective._factor)
            waiting += [(factor, operand) for operand in reversed(objective._operands)]

    def __getstate__(self) -> dict[str, object]:
        """A long chain of operands would exhaust the stack."""
        is_plain = not any(leaf._written for _, leaf in self._leaves())
        return {"_summands": self.summands, "_written": None if is_plain else self.notation}

    def multipliers(self) -> list[float]:
        """At the parameters' current values; a negative one is refused."""
        values = [float(value_of(multiplier)) for multiplier, _ in self.summands]
        for value, (multiplier, atom) in zip(values, self.summands, strict=True):
            if not 0 <= value < np.inf:
                where = "".join(f", at {p.name} = {p.value}" for p in parameters_of(multiplier))
                why = "negative, so the model is not convex" if value < 0 else "not finite"
                raise ModelError(f"the multiplier of {atom} is {value:g}{where}: it is {why}")
        return values

    @property
    def weighted_atoms(self) -> list[tuple[float, Atom]]:
        return list(zip(self.multipliers(), (atom for _, atom in self.summands), strict=True))

    @property
    def notation(self) -> nt.Notation:  # type: ignore[override]
        terms: list[tuple[float | Formula, nt.Notation]] = []
        for factor, leaf in self._leaves():
            listed = [(1.0, leaf._written)] if leaf._written else [(m, a.notation) for m, a in leaf._summands]
            terms += [(_product(factor, multiplier), term) for multiplier, term in listed]
        parts = [term if _is_one(m) else nt.times(notation_of(m), term) for m, term in terms]
        if len(parts) == 1:
            return parts[0]
        return nt.Notation(" + ".join(p.text for p in parts), " + ".join(p.latex for p in parts), nt.SUM)


def as_objective(value: Any) -> Objective:
    if isinstance(value, Constraint):
        raise ModelError(f"{value} is a constraint: list it in Problem(..., constraints=[...])")
    if isinstance(value, Objective):
        return value
    if (
        isinstance(value, Shaped)
        and value.is_convex
        and value.size == 1
        and not isinstance(value, Expression)
    ):
        return as_objective(value.sum())
    return Objective((value if isinstance(value, Convex) else Linear(_parts().lifted(value))).summands)


def _negated(value: Any) -> Any:
    return -(value if isinstance(value, Shaped) else as_expression(value))  # type: ignore[operator]


def _is_affine(atom: Atom) -> bool:
    return isinstance(atom, Linear) and not atom.argument.is_convex


def _product(left: float | Formula, right: float | Formula) -> float | Formula:
    return left if _is_one(right) else right if _is_one(left) else left * right


def _is_one(multiplier: Any) -> bool:
    return not isinstance(multiplier, Formula) and multiplier == 1
