"""Dense factorizations that stand rank deficiency."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf, dpotrs

from qsocp.model.checks import Floats


class Cholesky:
    """The factor of a positive semidefinite matrix, with its diagonal raised by as little as will do."""

    def __init__(self, matrix: Floats, lift: float = 1e-14):
        self._size = len(matrix)
        diagonal = matrix.diagonal().copy()
        diagonal[diagonal <= 0] = 1.0
        while self._size:
            matrix.flat[:: self._size + 1] = diagonal * (1 + lift)
            self._factor, failed = dpotrf(matrix.T, lower=True, clean=False)
            if not failed:
                break
            if (lift := 100 * lift) > 1:
                raise np.linalg.LinAlgError("the matrix is not positive semidefinite")

    def solve(self, right: Floats) -> Floats:
        if right.ndim == 1 and right.size:  # twice as fast as the routine for many columns
            return dtrsv(self._factor, dtrsv(self._factor, right, lower=True), lower=True, trans=1)
        return dpotrs(self._factor, right, lower=True)[0] if right.size else right


def is_well_conditioned(gram: Floats) -> bool:
    """Whether normal equations in these columns keep at least half of the digits."""
    roots = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    spectrum = np.linalg.eigvalsh(gram / np.outer(roots, roots))
    return bool(spectrum.size == 0 or spectrum[0] > 1e-7 * spectrum[-1])


def whitening(matrix: Floats) -> Floats:
    """T such that matrix @ T is an orthonormal basis of the matrix's range."""
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1
    triangle = np.linalg.qr(matrix, mode="r") / norms
    _, singular, rows = scipy.linalg.svd(triangle, full_matrices=False, lapack_driver="gesvd")
    rank = int(np.sum(singular > 1e-12 * singular[0]))
    return rows[:rank].T / singular[:rank] / norms[:, None]


def pseudo_inverse(gram: Floats, matrix: Callable[[], Floats]) -> Callable[[Floats], Floats]:
    """A solver for `gram`, which turns to the matrix itself only if the Gram matrix has lost too much."""
    if is_well_conditioned(gram):
        return Cholesky(gram).solve
    basis = whitening(matrix())
    return lambda right: basis @ (basis.T @ right)
