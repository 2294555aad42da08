"""Write each block's conic form into one program: minimize c'x subject to b - A x in the cones.

Atoms state their conic forms in the language itself, on a placeholder z. The compiler puts the
block's own A x + b in z's place, and keeps z's coefficients to map offsets in and duals out.
"""

from dataclasses import dataclass
from itertools import accumulate
from math import log

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.operators import Selection
from qsocp.model.blocks import written_out
from qsocp.model.bounds import checked_conic_form
from qsocp.model.checks import Floats, Ints, Matrix
from qsocp.model.constraints import Constraint, Equality, Inequality, SecondOrderCones
from qsocp.model.expression import Expression, Variable, as_expression, concatenate
from qsocp.model.objective import ConicForm
from qsocp.numerics import NUMERICS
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
    levels = {block.key: _level(block) for block in form.blocks if not _is_the_papers(block, form)}
    return form.memo.get(Layout, tuple(levels.values()), lambda: _Compiler(form, levels).layout())


def _is_the_papers(block: Block, form: StandardForm) -> bool:
    """Whether it is a part of h, or the loss of a model that has nothing else."""
    return block.is_direct or (form.is_regression and block.term.is_check_loss)


def _level(block: Block) -> float:
    """A block's weight; for a Parameter, rounded so that one layout serves a stretch of a path."""
    if block.term.degree != 1 or block.weight == 0:
        return 0.0
    base = NUMERICS.conic.weight_rounding
    return base ** round(log(block.weight, base)) if block.has_parameter else block.weight


class _Compiler:
    """`levels` has a weight for each block that need not keep the paper's form."""

    def __init__(self, form: StandardForm, levels: dict[str, float]):
        self.x, self.levels = Variable(form.size), levels
        self.names = form.names
        self.rows: list[tuple[Constraint, Expression]] = []  # a cone, and what must lie in it
        self.costs: dict[str, Expression] = {}
        self.placeholders: dict[str, Variable] = {}
        self.arguments: dict[Variable, Expression] = {}  # each placeholder's A x
        self.parts: tuple[Expression, Expression] | None = None  # theta+ and theta-, over all of x
        self.is_split = np.zeros(form.size, bool)
        for block in sorted(form.blocks, key=lambda block: _penalized_entries(block, "l1") is None):
            self._add(block)

    def _add(self, block: Block) -> None:
        z = self.placeholders[block.key] = Variable(block.offset.size)
        self.arguments[z] = self._argument(block)
        if isinstance(block.term, Equality | Inequality | SecondOrderCones):
            self.costs[block.key] = as_expression(0)
            self.rows.append((block.term, z))
            return
        if picks := _penalized_entries(block, "groups"):
            cost, constraints = self._paper_cones(block, picks, z)
        elif self.levels.get(block.key):
            cost, constraints = _with_weights_in_rows(block, self.levels[block.key], z)
        else:
            cost, constraints = checked_conic_form(block.term, z)
        if picks := _penalized_entries(block, "l1"):
            self._remember_parts(picks, *cost.maps)
        self.costs[block.key] = cost
        self.rows += [(constraint, constraint.argument) for constraint in constraints]

    def _argument(self, block: Block) -> Expression:
        """A x. A design enters once, through the fit f. A sparse one has an f only in the paper's model."""
        design = block.operator
        is_cheap = design.copies == 1 and design.rows > 1 and not design.is_design
        if block.is_constraint or design.picks or (is_cheap and block.key in self.levels):
            return design.sparse() @ self.x
        fit = Variable(design.rows, name="f")
        defined = fit + sp.csr_array(design.base(np.arange(design.size))) @ self.x == 0
        self.rows.append((defined, defined.argument))
        copy, row = np.divmod(np.arange(design.copies * design.rows), design.rows)
        return -fit[row] if design.shifts is None else -fit[row] - design.shifts[copy] @ self.x

    def _remember_parts(self, picks: Selection, plus: Variable, minus: Variable) -> None:
        entries, rows = np.unique(picks.index, return_index=True)
        rows, entries = rows[~self.is_split[entries]], entries[~self.is_split[entries]]
        self.is_split[entries] = True
        place = sp.csr_array(
            (1 / np.abs(picks.factors[rows]), (entries, rows)), shape=(self.x.size, plus.size)
        )
        before = self.parts or (0, 0)
        self.parts = (before[0] + place @ plus, before[1] + place @ minus)

    def _paper_cones(self, block: Block, picks: Selection, z: Variable) -> ConicForm:
        """Where l1 has split an entry, the group's cone holds theta+ and theta- in its place."""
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
        if used := [z for z in self.arguments if z in expression.maps]:
            arguments = sp.vstack([_matrix(self.arguments[z], unknowns) for z in used], format="csr")
            matrix = matrix + _matrix(expression, used) @ arguments
        matrix.eliminate_zeros()
        return matrix


def _with_weights_in_rows(block: Block, level: float, z: Variable) -> ConicForm:
    """For an atom of degree 1, g(z) = g(s z) / s. With s the size of a row's dual, no cost is far above 1.

    A back end lets each row miss by about 1e-8, and a large cost would turn that into a large error.
    """
    scales = np.maximum(level * block.term.dual_room() / 2, 1.0)
    return checked_conic_form(block.term.rescaled(1 / scales), z * scales)


def _penalized_entries(block: Block, part: str) -> Selection | None:
    """The entries under a block, if it is that part of h."""
    is_part = block.is_direct and getattr(block.term.as_penalty(), part) is not None
    return block.operator.picks if is_part else None


def _matrix(expression: Expression, variables: list[Variable]) -> Matrix:
    maps, rows = expression.maps, np.arange(expression.size)
    *starts, size = accumulate((variable.size for variable in variables), initial=0)
    placed = [(rows, start, maps[v]) for v, start in zip(variables, starts, strict=True) if v in maps]
    return written_out(placed, rows.size, size) if placed else sp.csr_array((rows.size, size))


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
    start, copies = 0, dict.fromkeys((name for name, _ in sizes), 1)
    for name, size in sizes:
        unique = name
        while unique in slices:
            copies[name] += 1
            unique = f"{name}_{copies[name]}"
        slices[unique] = slice(start, start + size)
        start += size
    return slices
