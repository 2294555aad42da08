"""The values of an atom inside another expression, and the rules that keep the whole convex.

An array of convex values is an expression in `AtomValues`, none of which has a negative coefficient.
"""

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.checks import Bools, Floats, Ints, Shape
from qsocp.model.derived import Derived, Product
from qsocp.model.expression import Expression, Variable
from qsocp.model.linear import LinearMap, Picks, scatter
from qsocp.model.parameter import CURRENT, Parameter, Values

if TYPE_CHECKING:
    from qsocp.model.objective import Atom


class AtomValues(Derived):
    """An atom's summands, added up into parts.

    Attributes:
        numbers: For each summand, the flat place of its part.
    """

    is_convex = True

    def __init__(self, atom: "Atom", numbers: Ints, shape: Shape, notation: nt.Notation):
        super().__init__(shape, notation)
        self.atom = atom
        self.numbers = numbers

    @property
    def inputs(self) -> list[Variable]:
        return self.atom.variables

    @property
    def parameters(self) -> list[Parameter]:
        return self.atom.parameters

    def computed(self, values: Values) -> Floats:
        summands = self.atom.at_parameters(values).summand_values(self.atom.evaluate(values))
        return scatter(self.numbers, summands, self.size)


def convex_rows(expression: Expression) -> Bools:
    """The entries that hold the value of an atom."""
    held = (linear.magnitudes(np.ones(v.size)) for v, linear in expression.maps.items() if v.is_convex)
    return sum(held, np.zeros(expression.size)) > 0


def nonnegative_rows(expression: Expression) -> Bools:
    """The entries that are sums of what cannot be negative, with Parameters at their current values."""
    rows = expression.constant() >= 0
    for variable, linear in expression.maps.items():
        is_signed = ~_nonnegative_entries(variable)
        rows &= linear.magnitudes(is_signed.astype(float)) == 0
        if rows.any() and not is_signed.all():
            entries = sp.coo_array(linear.explicit())
            rows[entries.row[entries.data < 0]] = False
    return rows


def _nonnegative_entries(variable: Variable) -> Bools:
    if isinstance(variable, AtomValues):
        return np.full(variable.size, variable.atom.is_nonnegative)
    if isinstance(variable, Product):
        has_sign = np.all(variable.factor_at(CURRENT) >= 0) and nonnegative_rows(variable.operand).all()
        return np.full(variable.size, has_sign)
    return np.full(variable.size, variable.nonneg)


def refuse_unless_convex(atom: "Atom") -> None:
    """An atom of convex values is convex if it grows with each of them, wherever they may lie."""
    z = atom.argument
    if not z.is_convex or atom.grows_from == -np.inf:
        return
    if atom.grows_from == np.inf:
        raise ModelError(
            f"{atom.name} of {z} need not be convex: {z} is not affine, "
            f"and {atom.name} is not known to grow with its argument"
        )
    if np.any(convex_rows(z) & ~nonnegative_rows(z)):
        raise ModelError(
            f"a norm or a loss of {z} need not be convex: that is not affine, and may be negative, "
            f"where they fall as it grows. For the part above zero, write pos({z}).parts"
        )


def compacted(expression: Expression) -> Expression:
    """The same function, with as few values of atoms as will do. Each costs a cone."""
    maps: dict[Variable, LinearMap] = {}
    for variable, linear in expression.maps.items():
        if isinstance(variable, AtomValues) and variable.size > 1 and not linear.is_identity:
            variable, linear = _compacted(variable, linear)
        maps[variable] = linear
    return Expression(maps, expression.offset, expression.shape, expression.notation)


def _compacted(values: AtomValues, linear: LinearMap) -> tuple[AtomValues, LinearMap]:
    """Without the parts that are not used. If each is used once, those that are added up become one."""
    matrix = sp.csc_array(linear.explicit(), copy=True)
    matrix.eliminate_zeros()
    uses = np.diff(matrix.indptr)
    used = np.flatnonzero(uses)
    factors = 1.0 * (uses > 0)
    places = np.zeros(values.size, np.intp)
    if uses.max() == 1:
        factors[used] = matrix.data
        rows, places[used] = np.unique(matrix.indices, return_inverse=True)
        count = rows.size
        outer = LinearMap(linear.height, None) if count == linear.height else _placing(rows, linear.height)
    elif 0 < used.size < values.size:
        places[used] = np.arange(used.size)
        count = used.size
        outer = LinearMap(count, sp.csr_array(matrix[:, used]))
    else:
        return values, linear
    by_summand = factors[values.numbers]
    numbers = places[values.numbers[by_summand > 0]]
    return AtomValues(values.atom.selected(by_summand), numbers, (count,), values.notation), outer


def _placing(rows: Ints, height: int) -> LinearMap:
    """The map that puts its entries into those rows, and zeros into the others."""
    return LinearMap(rows.size, sp.csr_array(Picks(height, rows).matrix.T))
