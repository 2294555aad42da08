"""Many small terms or variables, as a Python loop writes them, made into the few of the vector form."""

from collections.abc import Hashable, Iterable, Sequence
from copy import copy
from itertools import accumulate
from typing import NamedTuple, TypeVar

import numpy as np

from qsocp.model import notation as nt
from qsocp.model.blocks import BlockMap, parts_of, stacked_at
from qsocp.model.checks import Floats, Ints
from qsocp.model.expression import Expression, Variable
from qsocp.model.linear import LinearMap, Picks
from qsocp.model.objective import Atom, Objective
from qsocp.model.parameter import Formula, Values, factored, joined
from qsocp.model.term import Term

MANY = 20  # up to this many terms of a kind, or variables, stay as they were written
_LARGE = 4096  # entries of a design that is worth more as it is than as rows of a sparse matrix

AnyTerm = TypeVar("AnyTerm", bound=Term)


class _Share(NamedTuple):
    """A term's dual is `factor` times those rows of the merged term's."""

    key: str
    rows: Ints
    factor: float


class Merger:
    """Rewrites terms, and maps values and duals between those that were written and those that result.

    A merged term or a pool of variables takes its key from its first member, so merging again gives the same.
    """

    def __init__(self) -> None:
        self.pools: dict[Variable, list[Variable]] = {}
        self._places: dict[Variable, tuple[Variable, int]] = {}  # the pool, and the first entry in it
        self._shares: dict[str, tuple[int, list[_Share]]] = {}  # with the merged term's size
        self.has_merged = False

    def pool(self, variables: Iterable[Variable], terms: Iterable[Term]) -> None:
        """Make one variable of these, if they are many. One under a large design of the terms stays apart."""
        members = list(variables)
        if len(members) > MANY:
            apart = {v for term in terms for v, linear in _maps(term) if _is_large(linear)}
            members = [variable for variable in members if variable not in apart]
        if len(members) > MANY:
            *starts, size = accumulate((variable.size for variable in members), initial=0)
            pool = Variable(size, name=f"[{members[0].name}; ...; {members[-1].name}]")
            pool.key = members[0].key + "+"
            self.pools[pool] = members
            self.has_merged = True
            self._places |= {v: (pool, start) for v, start in zip(members, starts, strict=True)}

    def objective(self, objective: Objective, *, has_duals: bool = True) -> Objective:
        """Atoms of one kind merge if their multipliers are constant multiples of one another.

        Those under a bound have no duals, though the same atoms may have some in the objective.
        """
        uses: dict[str, list[tuple[float | Formula, Atom]]] = {}
        for summand in objective.summands:
            uses.setdefault(summand[1].key, []).append(summand)
        if len(uses) <= MANY and not self.pools:
            return objective
        atoms, constants, labels = [own[0][1] for own in uses.values()], {}, []
        for key, summands in uses.items():
            constants[key], label = _factored_sum([multiplier for multiplier, _ in summands])
            labels.append(label)
        summands = []
        for family in self._families(atoms, labels):
            first = uses[family[0].key]
            if len(family) == 1:
                atom = self.rewritten(family[0])
                summands += [(multiplier, atom) for multiplier, _ in first]
            else:
                common = first[0][0] / (abs(factored(first[0][0])[0]) or 1.0)
                weights = [constants[atom.key] for atom in family]
                summands.append((common, self._joined(family, weights, has_duals)))
        return Objective(summands)

    def terms(self, terms: Sequence[AnyTerm], labels: Sequence[Hashable]) -> list[AnyTerm]:
        """Terms without multipliers. Only those with one label merge, and none with the label None."""
        return [
            self.rewritten(family[0]) if len(family) == 1 else self._joined(family, [1.0] * len(family))
            for family in self._families(terms, labels)
        ]

    def rewritten(self, term: AnyTerm) -> AnyTerm:
        """The term on the pools, under its own key."""
        if not any(variable in self._places for variable, _ in _maps(term)):
            return term
        twin = copy(term)
        twin.argument = self._on_pools(term.argument)
        twin.shifts = None if term.shifts is None else self._on_pools(term.shifts)
        return twin

    def split_values(self, values: Values) -> dict[str, Floats]:
        result = dict(values)
        for variable, (pool, start) in self._places.items():
            if pool.key in values:
                result[variable.key] = values[pool.key][start : start + variable.size]
        return result

    def merged_values(self, values: Values) -> dict[str, Floats]:
        """Flat. A member of a pool that has no value is zero."""
        result = {key: np.ravel(value) for key, value in values.items()}
        for pool, members in self.pools.items():
            if any(variable.key in values for variable in members):
                result[pool.key] = joined(*(result.pop(v.key, np.zeros(v.size)) for v in members))
        return result

    def split_duals(self, duals: Values) -> dict[str, Floats]:
        result = dict(duals)
        for key, (_, shares) in self._shares.items():
            if key in duals:
                result |= {share.key: share.factor * duals[key][share.rows] for share in shares}
        return result

    def merged_duals(self, duals: Values) -> dict[str, Floats]:
        """A member that has no dual gets zeros."""
        result = dict(duals)
        for key, (size, shares) in self._shares.items():
            result[key] = np.zeros(size)
            for share in shares:
                if share.key in duals:
                    result[key][share.rows] = np.ravel(result.pop(share.key)) / share.factor
        return result

    def _families(self, terms: Sequence[AnyTerm], labels: Sequence[Hashable]) -> list[list[AnyTerm]]:
        """The terms that merge, together; and each other term alone. In order of first appearance."""
        if len(terms) <= MANY:
            return [[term] for term in terms]
        alike: dict[Hashable, list[int]] = {}
        for place, (term, label) in enumerate(zip(terms, labels, strict=True)):
            kind = None if label is None else self._kind(term)
            alike.setdefault(place if kind is None else (kind, label), []).append(place)
        families = [own for own in alike.values() if len(own) > MANY]
        families += [[place] for own in alike.values() if len(own) <= MANY for place in own]
        return [[terms[place] for place in family] for family in sorted(families)]

    def _kind(self, term: Term) -> Hashable:
        """What the terms of one loop share, or None for a term that cannot merge.

        Solvers treat plain entries, dense rows and sparse rows differently, so these are not mixed.
        """
        if term.shifts is not None or not term.can_join:
            return None
        maps, unknowns, is_entries = term.argument.maps, set(), False
        for variable, linear in maps.items():
            is_entries = isinstance(linear, Picks) or linear.is_identity
            has_design = not is_entries and _design_size(linear) > 0
            if has_design and _is_large(linear):
                return None
            unknowns.add((self.place(variable)[0].key, has_design))
        is_entries = is_entries and len(maps) == 1
        offset = term.argument.offset
        is_plain = is_entries and not (
            term.is_constraint or isinstance(offset, Formula) or np.count_nonzero(offset)
        )
        return type(term).__qualname__, term.name, is_entries, is_plain, frozenset(unknowns)

    def _joined(self, family: list[AnyTerm], multipliers: list[float], has_duals: bool = True) -> AnyTerm:
        first = family[0]
        self.has_merged = True
        merged, rows, factors = first.joined(family, np.array(multipliers))
        merged.key = first.key + "+"
        merged.notation = nt.fill("%s, ..., %s", r"%s, \dots, %s", first.notation, family[-1].notation)
        merged.argument = self._stacked([term.argument for term in family], rows, factors, merged.size)
        if has_duals:
            self._shares[merged.key] = merged.size, list(map(_Share, (t.key for t in family), rows, factors))
        return merged

    def _stacked(self, parts: list[Expression], rows: list[Ints], factors: Floats, height: int) -> Expression:
        """Each part, times its factor, added to its rows."""
        placed: dict[Variable, list[tuple[Ints, int, LinearMap]]] = {}
        for part, own, factor in zip(parts, rows, factors, strict=True):
            for variable, linear in part.maps.items():
                unknown, start = self.place(variable)
                scaled = linear if factor == 1 else linear.scaled(factor)
                placed.setdefault(unknown, []).append((own, start, scaled))
        maps = {unknown: stacked_at(own, height, unknown.size) for unknown, own in placed.items()}
        sizes, notation = [part.size for part in parts], parts[0].notation
        operands = (np.concatenate(rows), factors.repeat(sizes), sizes, *(part.offset for part in parts))
        offset = Formula(_added_up, operands, (height,), notation)
        return Expression(maps, offset if offset.parameters else offset.value, (height,), notation)

    def _on_pools(self, expression: Expression) -> Expression:
        maps, rows = dict(expression.maps), np.arange(expression.size)
        for pool in self.pools:
            members = [variable for variable in maps if self.place(variable)[0] is pool is not variable]
            if placed := [(rows, self.place(variable)[1], maps.pop(variable)) for variable in members]:
                maps[pool] = stacked_at(placed, rows.size, pool.size)
        return Expression(maps, expression.offset, expression.shape, expression.notation)

    def place(self, variable: Variable) -> tuple[Variable, int]:
        """The unknown that holds the variable, and its first entry there."""
        return self._places.get(variable, (variable, 0))


def _factored_sum(multipliers: list[float | Formula]) -> tuple[float, Hashable]:
    """The size of their constant factor, and the form and sign that they share, if they do."""
    total, labels = 0.0, set()
    for factor, form in map(factored, multipliers):
        total += factor
        labels.add((form, factor > 0, factor < 0))
    return abs(total) or 1.0, labels.pop() if len(labels) == 1 else None  # zeros merge apart, under a 0


def _maps(term: Term) -> list[tuple[Variable, LinearMap]]:
    return [pair for expression in term.expressions for pair in expression.maps.items()]


def _design_size(linear: LinearMap) -> int:
    """The entries that its designs would fill in a sparse matrix."""
    if type(linear) is LinearMap:
        return linear.matrix.size if isinstance(linear.matrix, np.ndarray) else 0
    return sum(
        part.design.size * part.blocks if isinstance(part, BlockMap) else _design_size(part)
        for part in parts_of(linear)
        if not isinstance(part, Picks)
    )


def _is_large(linear: LinearMap) -> bool:
    return _design_size(linear) > _LARGE and linear.height > 1


def _added_up(rows: Ints, factors: Floats, sizes: list[int], *offsets: Floats) -> Floats:
    entries, start = np.empty(rows.size), 0
    for size, offset in zip(sizes, offsets, strict=True):
        entries[start : start + size] = offset
        start += size
    return np.asarray(np.bincount(rows, factors * entries), float)
