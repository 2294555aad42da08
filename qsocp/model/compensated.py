"""Products with a square matrix in twice the working precision, for sums whose terms cancel.

Both factors are cut into slices of so few bits that their products add up without rounding, in any order.
"""

from collections.abc import Iterator
from math import fsum

import numpy as np
import scipy.sparse as sp

from qsocp.model.checks import Floats, Matrix
from qsocp.model.linear import scale_rows

_SLICES = 3  # of some 20 bits each; what they leave is multiplied in working precision


class CompensatedMatrix:
    """A semidefinite Q, balanced by powers of two, which is exact, and cut into slices."""

    def __init__(self, matrix: Matrix):
        self._matrix = matrix
        self._units = np.ldexp(1.0, np.frexp(np.abs(matrix.diagonal()))[1] // 2)
        balanced = scale_rows(scale_rows(matrix.T, 1 / self._units).T, 1 / self._units)
        if sp.issparse(balanced):
            rows = sp.csr_array(balanced)
            self._bits = _bits_for(np.diff(rows.indptr).max(initial=1))
            parts = _sliced(rows.data, self._bits)
            self._slices = [sp.csr_array((part, rows.indices, rows.indptr), rows.shape) for part in parts]
        else:
            self._bits = _bits_for(matrix.shape[0])
            self._slices = list(_sliced(balanced, self._bits))

    def __reduce__(self) -> tuple[object, ...]:
        return CompensatedMatrix, (self._matrix,)

    def times(self, columns: Floats) -> Floats:
        """Q @ columns, rounded once."""
        high, low = self._product(self._units[:, None] * columns)
        return self._units[:, None] * (high + low)

    def form(self, z: Floats) -> float:
        """z'Qz."""
        balanced = self._units * z
        high, low = (part[:, 0] for part in self._product(balanced[:, None]))
        if not np.isfinite(np.abs(balanced * high).sum()):
            return np.inf
        terms, errors = exact_product(balanced, high)
        return fsum([*terms.tolist(), errors.sum(), balanced @ low])

    def _product(self, columns: Floats) -> tuple[Floats, Floats]:
        """The rounded product and its error, by Knuth's exact sum."""
        parts = list(_sliced(columns, self._bits))
        side_by_side, high, low = np.hstack(parts), np.zeros_like(columns), np.zeros_like(columns)
        for matrix in self._slices:
            for term in np.hsplit(matrix @ side_by_side, len(parts)):
                total = high + term
                taken = total - high
                low += (high - (total - taken)) + (term - taken)
                high = total
        return high, low


def exact_product(a: Floats | np.float64, b: Floats) -> tuple[Floats, Floats]:
    """a b as it is rounded, and what the rounding lost, by Dekker's splitting."""
    a_high, a_low = _halves(a)
    b_high, b_low = _halves(b)
    rounded = a * b
    return rounded, a_high * b_high - rounded + a_high * b_low + a_low * b_high + a_low * b_low


def _bits_for(terms: int) -> int:
    """With so many bits in each factor, a sum of that many products fits in 53."""
    return (53 - int(terms).bit_length()) // 2


def _sliced(array: Floats, bits: int) -> Iterator[Floats]:
    """Arrays that add up to this one. All but the last hold small integers times one power of two."""
    for _ in range(_SLICES):
        exponent = np.frexp(np.abs(array).max(initial=0))[1] - bits
        leading = np.ldexp(np.rint(np.ldexp(array, -exponent)), exponent)
        yield leading
        array = array - leading
        if not array.any():
            return
    yield array


def _halves(vector: Floats | np.float64) -> tuple[Floats, Floats]:
    """The leading 26 bits of each entry, and the rest."""
    fractions, exponents = np.frexp(vector)
    leading = np.ldexp(np.rint(np.ldexp(fractions, 26)), exponents - 26)
    return leading, vector - leading
