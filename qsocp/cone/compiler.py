"""Write each block's conic form into one program: minimize c'x subject to b - A x in the cones.

Atoms state their conic forms in the language itself, on a placeholder z. The compiler puts the
block's own A x + b in z's place, and keeps z's coefficients to map offsets in and duals out.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from qsocp.errors import ModelError
from qsocp.model.atoms import L1, GroupL2
from qsocp.model.checks import Floats, Ints, Matrix
from qsocp.model.constraints import Constraint, Equality, Inequality, SecondOrderCones
from qsocp.model.expression import Expression, Variable, as_expression, concatenate
from qsocp.standard.design import Design
from qsocp.standard.form import Block, StandardForm


@dataclass(frozen=True)
class Cones:
    """The rows of b - A x, in order: `zero` equalities, `nonnegative` inequalities, second-order cones."""

    zero: int
    nonnegative: int
    second_order: tuple[int, ...]  # each cone's dimension, head first


@dataclass(frozen=True, eq=False)
class BlockLayout:
    cost: Floats  # over the program's columns, for a weight of 1
    constant_cost: float
    argument_cost: Floats  # z's coefficients in the cost
    argument_rows: Matrix  # z's coefficients in A


@dataclass(frozen=True, eq=False)
class Layout:
    """What the parameters do not change."""

    A: Matrix
    b: Floats  # where every block's offset is zero
    cones: Cones
    columns: dict[str, slice]
    blocks: dict[str, BlockLayout]


def compile_layout(form: StandardForm) -> Layout:
    if "layout" not in form.cache:
        form.cache["layout"] = _Compiler(form).layout()
    return form.cache["layout"]


class _Compiler:
    def __init__(self, form: StandardForm):
        self.x = Variable(form.size)
        self.names = form.names
        self.rows: list[tuple[Constraint, Expression]] = []  # a cone, and what must lie in it
        self.costs: dict[str, Expression] = {}
        self.placeholders: dict[str, Variable] = {}
        self.arguments: dict[Variable, Expression] = {}  # each placeholder's A x
        self.parts: tuple[Expression, Expression] | None = None  # theta+ and theta-, over all of x
        self.is_split = np.zeros(form.size, bool)
        for block in sorted(form.blocks, key=lambda b: not (b.is_direct and isinstance(b.term, L1))):
            self._add(block)

    def _add(self, block: Block) -> None:
        z = self.placeholders[block.key] = Variable(block.offset.size)
        self.arguments[z] = self._argument(block)
        if block.is_constraint:
            self.costs[block.key] = as_expression(0)
            self.rows.append((block.term, z))
            return
        if block.is_direct and isinstance(block.term, GroupL2):
            cost, constraints = self._paper_cones(block, z)
        else:
            cost, constraints = _checked_conic_form(block, z)
        if block.is_direct and isinstance(block.term, L1):
            self._remember_parts(block, *cost.maps)
        self.costs[block.key] = cost
        self.rows += [(constraint, constraint.argument) for constraint in constraints]

    def _argument(self, block: Block) -> Expression:
        """A x. An atom's design enters once, through the fit f, however often the atom uses its argument."""
        design = block.operator
        if block.is_constraint or not isinstance(design, Design):
            return design.sparse() @ self.x
        fit = Variable(design.rows, name="f")
        defined = fit + replace(design, shifts=None).sparse() @ self.x == 0
        self.rows.append((defined, defined.argument))
        copy, row = np.divmod(np.arange(design.copies * design.rows), design.rows)
        return -fit[row] if design.shifts is None else -fit[row] - design.shifts[copy] @ self.x

    def _remember_parts(self, block: Block, plus: Variable, minus: Variable) -> None:
        picks: Any = block.operator
        entries, rows = np.unique(picks.index, return_index=True)
        rows, entries = rows[~self.is_split[entries]], entries[~self.is_split[entries]]
        self.is_split[entries] = True
        place = sp.csr_array(
            (1 / np.abs(picks.factors[rows]), (entries, rows)), shape=(self.x.size, plus.size)
        )
        before = self.parts or (0, 0)
        self.parts = (before[0] + place @ plus, before[1] + place @ minus)

    def _paper_cones(self, block: Block, z: Variable) -> tuple[Expression, list[Constraint]]:
        """Where l1 has split an entry, the group's cone holds theta+ and theta- in its place."""
        picks: Any = block.operator
        split, whole = np.flatnonzero(self.is_split[picks.index]), np.flatnonzero(~self.is_split[picks.index])
        if self.parts is None:
            return block.term.conic_form(z)
        tails = [picks.factors[split] * part[picks.index[split]] for part in self.parts]
        on_both_parts = block.term.restricted(np.concatenate([split, split, whole]))
        return on_both_parts.conic_form(concatenate([*tails, z[whole]]))

    def layout(self) -> Layout:
        expressions = [*self.costs.values(), *self.arguments.values(), *(e for _, e in self.rows)]
        found = dict.fromkeys([self.x, *(variable for e in expressions for variable in e.maps)])
        unknowns = [variable for variable in found if variable not in self.arguments]
        order, cones = _order_rows([cone for cone, _ in self.rows])
        # Equalities and inequalities have the slack -argument; cones have the argument itself.
        signed = [-e if isinstance(cone, SecondOrderCones) else e for cone, e in self.rows]
        rows = concatenate(signed, axis=None)[order] if signed else as_expression(np.zeros(0))
        blocks = {}
        for key, z in self.placeholders.items():
            cost = self.costs[key]
            own_cost = _matrix(cost, [z]).toarray().ravel()
            in_unknowns = self._substituted(cost, unknowns).toarray().ravel()
            blocks[key] = BlockLayout(in_unknowns, float(cost.constant()[0]), own_cost, _matrix(rows, [z]))
        sizes = [*self.names, *((variable.name, variable.size) for variable in unknowns[1:])]
        return Layout(
            self._substituted(rows, unknowns).tocsc(), -rows.constant(), cones, _slices(sizes), blocks
        )

    def _substituted(self, expression: Expression, unknowns: list[Variable]) -> Matrix:
        matrix = _matrix(expression, unknowns)
        for z, argument in self.arguments.items():
            if z in expression.maps:
                matrix = matrix + _matrix(expression, [z]) @ _matrix(argument, unknowns)
        matrix.eliminate_zeros()
        return matrix


def _checked_conic_form(block: Block, z: Variable) -> tuple[Expression, list[Constraint]]:
    try:
        cost, constraints = block.term.conic_form(z)
        is_valid = isinstance(cost, Expression) and all(isinstance(c, Constraint) for c in constraints)
    except TypeError as error:
        raise ModelError(f"{block.term.name}.conic_form must return (cost, constraints): {error}") from error
    if not is_valid or cost.size != 1:
        raise ModelError(
            f"{block.term.name}.conic_form must return an affine scalar and a list of constraints"
        )
    return cost, constraints


def _matrix(expression: Expression, variables: list[Variable]) -> Matrix:
    maps = expression.maps
    blocks = [maps[v].sparse() if v in maps else sp.csr_array((expression.size, v.size)) for v in variables]
    return sp.hstack(blocks, format="csr")


def _order_rows(constraints: list[Constraint]) -> tuple[Ints, Cones]:
    """Equalities, then inequalities, then the cones by dimension, each with its rows together."""
    dimensions: list[int] = []
    ranks, members = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)]
    for constraint in constraints:
        if isinstance(constraint, SecondOrderCones):
            cone = constraint.scale_classes()
            sizes = np.bincount(cone)
            ranks.append(sizes[cone])
            members.append(len(dimensions) + cone)
            dimensions += sizes.tolist()
        else:
            ranks.append(np.full(constraint.size, -2 if isinstance(constraint, Equality) else -1))
            members.append(np.zeros(constraint.size, np.intp))
    zero, nonnegative = (
        sum(c.size for c in constraints if isinstance(c, kind)) for kind in (Equality, Inequality)
    )
    order = np.lexsort((np.concatenate(members), np.concatenate(ranks)))
    return order, Cones(zero, nonnegative, tuple(sorted(dimensions)))


def _slices(sizes: list[tuple[str, int]]) -> dict[str, slice]:
    """Consecutive slices by name; a name that comes again gets _2, _3 and so on."""
    slices: dict[str, slice] = {}
    start = 0
    for name, size in sizes:
        unique, copy = name, 1
        while unique in slices:
            copy += 1
            unique = f"{name}_{copy}"
        slices[unique] = slice(start, start + size)
        start += size
    return slices
