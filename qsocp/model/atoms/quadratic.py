"""Sums of squares: of the entries, or through a positive semidefinite matrix."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.atoms.weighted import Entrywise, Penalty
from qsocp.model.checks import Bools, Floats, Ints, Matrix, as_matrix
from qsocp.model.compensated import CompensatedMatrix
from qsocp.model.cones import Parabolas
from qsocp.model.expression import Expression, Variable
from qsocp.model.linear import scale_rows
from qsocp.model.nesting import nonnegative_rows
from qsocp.model.objective import Atom, ConicForm
from qsocp.model.semidefinite import Semidefinite
from qsocp.model.term import Coefficient, PenaltyWeights, joined_weights

_CANCELLED = 1e-10  # a sum this much smaller than its terms is zero, as far as a computed null space can tell
_EPSILON = np.finfo(float).eps


def squares_form(z: Expression, weights: Floats) -> ConicForm:
    """The conic form of sum_i weights_i z_i^2, for z of order 1.

    a_i z_i^2 <= s_i is the cone ||(2 sqrt(a_i) z_i, s_i - 1)|| <= s_i + 1; s_i costs weights_i / a_i.
    The weights' spread goes half into the cones and half into the costs: either alone stalls Clarabel.
    """
    squares = Variable(z.size, name="squares")
    a = np.sqrt(np.where(weights > 0, weights / (weights.max() or 1), 1))
    return squares @ (weights / a), [Parabolas(z * np.sqrt(a), squares, np.arange(z.size))]


def squares_room(weights: Floats) -> Floats:
    """The dual of a square is unbounded. This is its size where z, or else the square, is about 1."""
    return 2 * np.minimum(weights, np.sqrt(weights))


class Ridge(Penalty, Entrywise):
    """g(z) = sum_i weights_i * z_i^2."""

    name, degree, has_conjugate = "ridge", 2, True
    weights = Coefficient()

    def __init__(self, argument: Any, weights: Any, axis: Any):
        super().__init__(argument)
        self._set_axis(axis)
        self.weights = self._entry_weights(weights)
        self.notation = self._write("||%s||^2_2", r"\|%s\|^2_{2,w}", weights is not None)

    def value(self, z: Floats) -> float:
        return float(self.weights @ (z * z))

    def summand_values(self, z: Floats) -> Floats:
        return self.weights * z * z

    def summands_times(self, factors: Floats) -> Self:
        return self._with(weights=self.weights * factors)

    def summands_in_cvxpy(self, cp: Any, z: Any) -> Any:
        return cp.multiply(self.weights, cp.square(z))

    def conic_form(self, z: Expression) -> ConicForm:
        return squares_form(z, self.weights)

    def prox(self, v: Floats, step: float) -> Floats:
        return v / (1 + 2 * step * self.weights)

    def as_penalty(self) -> PenaltyWeights:
        return PenaltyWeights(ridge=self.weights)

    def project_dual(self, u: Floats) -> Floats:
        return np.where(self.weights > 0, u, 0.0)

    def conjugate(self, u: Floats) -> float:
        """sup_z u'z - g(z) = sum_i u_i^2 / (4 weights_i)."""
        return float(u @ np.divide(u, 4 * self.weights, out=np.zeros_like(u), where=self.weights > 0))

    def dual_norm(self, u: Floats) -> float:
        return 0.0

    def dual_room(self) -> Floats:
        return squares_room(self.weights)

    def rescaled(self, scales: Floats) -> Self:
        return self._with(weights=self.weights * scales**2)

    def restricted(self, kept: Bools) -> Self:
        return self._with(weights=self.weights[kept], size=int(kept.sum()))

    def joined_attributes(self, terms: Sequence[Self], multipliers: Floats) -> dict[str, object]:
        weights = joined_weights([term.weights for term in terms], multipliers)
        return super().joined_attributes(terms, multipliers) | {"weights": weights}


class QuadForm(Atom):
    """g(z) = (s z)'Q(s z), where s holds the changes of units. Its dual set is the range of s Q s."""

    name, degree, has_conjugate, is_nonnegative = "quad_form", 2, True, True

    def __init__(self, argument: Any, Q: Any):
        self.Q = matrix = as_matrix(Q, "Q")
        super().__init__(argument)
        z = self.argument
        if z.ndim > 1:
            raise ModelError(f"quad_form takes a vector, but {z} has shape {z.shape}: write .ravel()")
        if matrix.shape != (z.size, z.size):
            raise ModelError(
                f"Q has shape {matrix.shape}, but {z} has shape {z.shape} and needs {2 * (z.size,)}"
            )
        self.scales = np.ones(z.size)
        self.factored = Semidefinite(matrix, "Q")
        inside = z.notation.bound(nt.ATOM)
        self.notation = nt.fill("%s' %s %s", r"{%s}^\top %s \, %s", inside, nt.data(matrix, "Q"), inside)

    @property
    def grows_from(self) -> float:  # type: ignore[override]
        return 0.0 if self.Q.min() >= 0 and nonnegative_rows(self.argument).all() else np.inf

    @cached_property
    def _compensated(self) -> CompensatedMatrix:
        return CompensatedMatrix(self.Q)

    @cached_property
    def _root(self) -> Matrix:
        """R with g(z) = ||R z||^2."""
        return scale_rows(self.factored.root.T, self.scales).T

    @cached_property
    def _null(self) -> Matrix:
        return self.factored.null_space(self.scales)

    @cached_property
    def _resolvent(self) -> Callable[[Floats, float], Floats]:
        return self.factored.resolvent(self.scales)

    def __getstate__(self) -> dict[str, Any]:
        """Copies and pickles leave out what depends on the scales."""
        return {
            key: value for key, value in vars(self).items() if key not in ("_root", "_null", "_resolvent")
        }

    def value(self, z: Floats) -> float:
        """From Q and not its factor, which the certificate thereby checks. A level in z cancels exactly."""
        return max(self._compensated.form(self.scales * z), 0.0)

    def conic_form(self, z: Expression) -> ConicForm:
        if self._root.shape[0] == 0:
            return 0 * z.sum(), []
        weights = (self._root**2).sum(axis=1)
        return squares_form(scale_rows(self._root, 1 / np.sqrt(weights)) @ z, weights)

    def summands_in_cvxpy(self, cp: Any, z: Any) -> Any:
        return cp.quad_form(z, cp.psd_wrap((self.Q + self.Q.T) / 2))  # checked when it was written

    def prox(self, v: Floats, step: float) -> Floats:
        return self._resolvent(v, 2 * step)

    def square_root(self) -> Matrix:
        return self._root

    def project_dual(self, u: Floats) -> Floats:
        along = u @ self._null
        is_rounding = np.abs(along) <= 8 * _EPSILON * (np.abs(u) @ abs(self._null))
        return u if is_rounding.all() else u - self._null @ along

    def conjugate(self, u: Floats) -> float:
        """v'Q^+v / 4, for v = u / s. The factor is off by rounding times Q's condition number.

        So with its solution w and r = v - Q w, take v'Q^+v = v'w + r'w + r'Q^+r.
        """
        v = u / self.scales
        solution, form = self.factored.solve(v)
        residual = v - self._compensated.times(solution[:, None])[:, 0]
        return (form + float(residual @ solution) + self.factored.solve(residual)[1]) / 4

    def dual_faces(self, normal: Floats) -> Matrix:
        return self._null

    def dual_norm(self, u: Floats) -> float | None:
        return None if self._null.shape[1] else 0.0

    def dual_room(self) -> Floats:
        return squares_room((self._root**2).sum(axis=0))

    def row_weights(self) -> Floats:
        return self.scales**2 * np.maximum(self.Q.diagonal(), 0)

    def slope_at_infinity(self, direction: Floats) -> float:
        image, terms = np.abs(self._root @ direction), abs(self._root) @ np.abs(direction)
        is_null = self._null.shape[1] and image.max(initial=0) <= _CANCELLED * terms.max(initial=0)
        return 0.0 if is_null or not direction.any() else np.inf

    def scale_classes(self) -> Ints:
        return np.arange(self.size)

    def rescaled(self, scales: Floats) -> Self:
        return self._with(scales=self.scales * scales, _compensated=self._compensated)

    def idle_rows(self) -> Bools:
        return self.Q.diagonal() <= 0

    def restricted(self, kept: Bools) -> Self:
        Q = self.Q[kept][:, kept]
        matrices = {"Q": Q, "factored": Semidefinite(Q, "Q"), "_compensated": CompensatedMatrix(Q)}
        return self._with(**matrices, scales=self.scales[kept], size=int(kept.sum()))


def ridge(expression: Any, *, weights: Any = None, axis: int | None = None) -> Atom:
    """The sum of squares `sum_j w_j * z_j^2`, with no factor 1/2.

    Args:
        expression: An affine expression.
        weights: They broadcast to its shape. 0 leaves an entry free, and inf holds it at zero.
        axis: Makes `.parts` the sums along this axis, and not the single summands. The atom is the same.
    """
    return Ridge(expression, weights, axis)


def quad_form(expression: Any, Q: Any) -> Atom:
    """The quadratic form `z'Qz`.

    Args:
        expression: An affine vector of p entries.
        Q: A symmetric, positive semidefinite matrix of shape (p, p), dense or sparse. It is factored once.
    """
    return QuadForm(expression, Q)
