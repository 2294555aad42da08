"""The nuclear norm, which makes a matrix of low rank."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.checks import Floats
from qsocp.model.objective import Atom

_SQUARABLE = 100.0  # up to so many thresholds in an entry, V'V keeps enough digits to spare an SVD


class Nuclear(Atom):
    """g(Z) = weight * the sum of Z's singular values. Its dual set is where none is above the weight."""

    name, degree, is_nonnegative, has_conic_form = "nuclear", 1, True, False
    weight = 1.0

    def __init__(self, argument: Any):
        super().__init__(argument)
        z = self.argument
        if z.ndim != 2:
            raise ModelError(
                f"nuclear takes a matrix, but {z} has shape {z.shape}: write .reshape(rows, columns)"
            )
        self.notation = nt.fill("||%s||_*", r"\|%s\|_*", z.notation)

    def _singular_values(self, z: Floats) -> Floats:
        if not np.isfinite(z).all():  # from a solver that broke down; LAPACK would raise
            return np.full(1, np.nan)
        return np.asarray(np.linalg.svd(z.reshape(self.argument.shape), compute_uv=False), float)

    def value(self, z: Floats) -> float:
        return self.weight * float(self._singular_values(z).sum())

    def summands_in_cvxpy(self, cp: Any, z: Any) -> Any:
        return self.weight * cp.normNuc(cp.reshape(z, self.argument.shape, order="C"))

    def prox(self, v: Floats, step: float) -> Floats:
        """Each singular value s, less the threshold: V times a function of V'V, on its smaller side."""
        if not np.isfinite(v).all():
            return v
        matrix, threshold = v.reshape(self.argument.shape), step * self.weight
        is_wide = matrix.shape[0] < matrix.shape[1]
        tall = matrix.T if is_wide else matrix
        if np.abs(v).max() < _SQUARABLE * threshold:
            scaled = tall / threshold
            squares, right = np.linalg.eigh(scaled.T @ scaled)
            sizes = threshold * np.sqrt(np.maximum(squares, 0))
        else:
            _, sizes, turned = np.linalg.svd(tall, full_matrices=False)
            right = turned.T
        kept = right[:, sizes > threshold]
        shrunk = (tall @ kept * (1 - threshold / sizes[sizes > threshold])) @ kept.T
        return np.ravel(shrunk.T if is_wide else shrunk)

    def shrinking(self, v: Floats) -> tuple[Callable[[float], Floats], Callable[[float], float]]:
        left, sizes, right = np.linalg.svd(v.reshape(self.argument.shape), full_matrices=False)

        def shrunk(step: float) -> Floats:
            return np.maximum(sizes - step * self.weight, 0)

        return lambda step: np.ravel(
            left * shrunk(step) @ right
        ), lambda step: self.weight * shrunk(step).sum()

    def dual_norm(self, u: Floats) -> float:
        return float(self._singular_values(u)[0]) / self.weight

    def dual_room(self) -> Floats:
        """That of an entry of a matrix whose singular values are all at the limit."""
        return np.full(self.size, 2 * self.weight / np.sqrt(max(self.argument.shape)))

    def rescaled(self, scales: Floats) -> Self:
        return self._with(weight=self.weight * float(scales[0]))


def nuclear(matrix: Any) -> Atom:
    """The nuclear norm: the sum of the singular values. As a penalty, it makes the rank low.

    It has no second-order cone form, so of the solvers only ADMM takes it.

    Args:
        matrix: An affine expression with two axes.
    """
    return Nuclear(matrix)
