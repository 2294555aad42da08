"""A term's argument A x + b without cancellation, by error-free products and sums."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from qsocp.model.checks import Floats, Ints
from qsocp.model.compensated import exact_product
from qsocp.model.expression import Expression
from qsocp.model.linear import CHUNK, LinearMap, scatter
from qsocp.model.outliers import middle
from qsocp.model.parameter import Values
from qsocp.model.term import Term

_HARMLESS = 100.0  # terms up to this many times a typical result lose no digit that matters


def exact_argument(term: Term, values: Values) -> Floats:
    """A x + b, rounded at the size of the result however large its terms are."""
    if not any(values[variable.key].any() for variable in term.variables):
        return term.constant_part()
    plain = term.evaluate(values)
    if term.magnitudes(values).max() <= _HARMLESS * middle(np.abs(plain)):
        return plain
    with np.errstate(all="ignore"):  # splitting overflows near the end of floating point's range
        highs, lows = zip(*(_in_two_parts(part, values) for part in term.expressions), strict=True)
        exact = term.copied(highs, -1.0) + term.copied(lows, -1.0)
    return np.where(np.isfinite(exact), exact, plain)


def _in_two_parts(expression: Expression, values: Values) -> tuple[Floats, Floats]:
    """Each row's summands are rounded to one grid, on which they add up exactly; the rest is tiny."""
    constants, size = expression.constant(), expression.size
    maps = [(linear, values[variable.key]) for variable, linear in expression.maps.items()]
    sizes = np.abs(constants) + sum(linear.magnitudes(x) for linear, x in maps)
    grid = np.ldexp(4.0, np.frexp(sizes)[1])
    high = (constants + grid) - grid
    low = constants - high
    for linear, x in maps:
        scaled, lost = exact_product(np.float64(linear.factor), x)
        for rows, columns, entries in _entries(linear, np.flatnonzero(x)):
            products, errors = exact_product(entries, scaled[columns])
            on_grid = (products + grid[rows]) - grid[rows]
            high += scatter(rows, on_grid, size)
            low += scatter(rows, (products - on_grid) + errors + entries * lost[columns], size)
    return high, low


def _entries(linear: LinearMap, columns: Ints) -> Iterator[tuple[Ints, Ints, Floats]]:
    """The rows, columns and entries of its matrix in those columns. An array comes in parts."""
    if linear.is_identity or not columns.size:
        yield columns, columns, np.ones(columns.size)
        return
    matrix = linear.matrix
    height = linear.height if sp.issparse(matrix) else CHUNK // columns.size + 1
    for first in range(0, linear.height, height):
        part = sp.coo_array(matrix[first : first + height][:, columns])
        yield first + part.row, columns[part.col], part.data
