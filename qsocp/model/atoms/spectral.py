"""The nuclear norm, which makes a matrix of low rank."""

from typing import Any, Self

import numpy as np

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.checks import Floats
from qsocp.model.objective import Atom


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
        if not np.isfinite(v).all():
            return v
        left, sizes, right = np.linalg.svd(v.reshape(self.argument.shape), full_matrices=False)
        kept = sizes > step * self.weight
        return ((left[:, kept] * (sizes[kept] - step * self.weight)) @ right[kept]).ravel()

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
