"""The matrix X V X' of columns with variances V, formed a few columns at a time so that X is not copied."""

from collections.abc import Iterator

import numpy as np

from qsocp.model.checks import Floats, Ints

_CHUNK = 2**19  # entries


def in_chunks(columns: Ints, n_rows: int) -> Iterator[Ints]:
    """Runs of the columns. Each is at least as wide as it is tall, which keeps the products quick."""
    width = max(n_rows, _CHUNK // max(n_rows, 1))
    return (columns[start : start + width] for start in range(0, len(columns), width))


def gram_of(X: Floats, variances: Floats, columns: Ints) -> Floats:
    """X V X', over those columns."""
    gram = np.zeros((len(X), len(X)))
    for chunk in in_chunks(columns, len(X)):
        scaled = X.take(chunk, axis=1)
        scaled *= np.sqrt(variances[chunk])
        gram += scaled @ scaled.T
    return gram


def equivalent_columns(X: Floats, variances: Floats, rows: Ints) -> tuple[Floats, Floats]:
    """As many columns as `rows`, and their variances, that stand in for X in a ridge fit to those rows.

    With an intercept, such a fit sees X only through K = X V X' of the centred columns. If K is U S U' on the
    fitted rows, the columns K U S^(-1/2) with variances of 1 give the same predictions at every row of X.
    """
    products = np.zeros((len(X), len(rows)))
    for chunk in in_chunks(np.flatnonzero(variances), len(X)):
        scaled = X.take(chunk, axis=1)
        scaled -= scaled[rows].mean(axis=0)
        scaled *= np.sqrt(variances[chunk])
        products += scaled @ scaled[rows].T
    spectrum, vectors = np.linalg.eigh(products[rows])
    is_resolved = spectrum > len(rows) * np.finfo(float).eps * spectrum[-1]
    inverse_roots = 1 / np.sqrt(np.where(is_resolved, spectrum, np.inf))
    return products @ (vectors * inverse_roots), is_resolved.astype(float)
