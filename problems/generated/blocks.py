"""What the families of generated models share: designs, bases, graphs, penalties and constraints."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from scipy.signal import lfilter
from scipy.spatial import KDTree

from problems.generated.languages import Language, Term

T = TypeVar("T")
GROUP = 5  # columns


class Parts(NamedTuple):
    """A model without its loss. The truth meets the constraints, and no penalty is negative."""

    fit: Term
    penalties: list[Term]
    constraints: list[Term]


class Structure(NamedTuple):
    """With `quantiles`, the fit has a column for each, and they share one response."""

    words: list[str]
    write: Callable[[Language], Parts]
    quantiles: np.ndarray | None = None


def pick(rng: Generator, options: Sequence[T]) -> T:
    return options[int(rng.integers(len(options)))]


def between(rng: Generator, low: float, high: float) -> float:
    """Uniform in the logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def count(value: float, least: int) -> int:
    return max(round(value), least)


def level(rng: Generator) -> float:
    """Of the response, whose noise has a scale of 1."""
    return pick(rng, [0.0, 0.0, 10.0, 300.0])


def quantiles(K: int) -> tuple[np.ndarray, np.ndarray]:
    """K even levels, and a row of increasing offsets for them."""
    taus = np.arange(1, K + 1) / (K + 1)
    return taus, 0.7 * np.log(taus / (1 - taus))[None]


def dense(rng: Generator, n: int, p: int) -> np.ndarray:
    """Autoregressive columns of unit variance."""
    rho = pick(rng, [0.0, 0.5, 0.9])
    return np.sqrt(1 - rho**2) * lfilter([1], [1, -rho], rng.normal(size=(n, p)), axis=1)


def labels(rng: Generator, n: int, levels: int) -> np.ndarray:
    """Groups of uneven sizes."""
    shares = rng.lognormal(size=levels)
    return rng.choice(levels, n, p=shares / shares.sum())


def design(rng: Generator, work: float) -> tuple[str, Any]:
    """A matrix whose columns come in whole groups."""
    kind = pick(rng, ["tall", "raw", "square", "wide", "sparse", "dummy"])
    if kind in ("sparse", "dummy"):
        n = count(2500 * work**0.7, 60)
        p = GROUP * count(between(rng, 30, 80) * work**0.4, 4)
        per_row = int(rng.integers(3, 9))
        if kind == "dummy":  # every level of every factor, so the columns are dependent
            factors = np.array_split(np.arange(p), per_row)
            columns = np.column_stack([factor[labels(rng, n, factor.size)] for factor in factors]).ravel()
            values = np.ones(columns.size)
        else:
            columns = labels(rng, n * per_row, p)
            values = rng.normal(size=columns.size)
        X = sp.csr_array((values, (np.arange(n).repeat(per_row), columns)), shape=(n, p))
        return f"{kind} {n}x{p}", X
    aspect = between(rng, *{"square": (1.5, 6), "wide": (0.1, 0.7)}.get(kind, (20, 400)))
    entries = (20_000 if kind in ("square", "wide") else 35_000) * work**0.8
    n = count(np.sqrt(entries * aspect), 25)
    p = GROUP * count(np.sqrt(entries / aspect) / GROUP, 2)
    X = dense(rng, n, p)
    if kind == "raw":  # neither centred nor scaled
        X = (X + rng.uniform(0, 5, p)) * 10 ** rng.uniform(-1, 2, p)
    return f"{kind} {n}x{p}", X


def slopes(rng: Generator, X: Any) -> np.ndarray:
    """Positive, on up to four groups of columns, each in its column's unit."""
    sizes = abs(X).max(axis=0)
    sizes = sizes.toarray().ravel() if sp.issparse(sizes) else sizes
    groups = X.shape[1] // GROUP
    is_active = rng.permutation(groups) < min(4, groups // 2)
    return is_active.repeat(GROUP) * rng.uniform(1, 4, X.shape[1]) / np.where(sizes > 0, sizes, 1)


def curve(rng: Generator, x: np.ndarray, shape: str) -> np.ndarray:
    """A smooth function on [0, 1] that has the shape."""
    if shape in ("increasing", "convex"):
        return rng.uniform(3, 10) * (x + 0.2) ** rng.uniform(1.5, 3)
    return rng.uniform(1, 4) * np.sin(rng.uniform(4, 25) * x + rng.uniform(0, 6))


def shape_rules(w: Language, z: Term, shape: str) -> list[Term]:
    """Along the first axis."""
    return [w.diff(z, 1 if shape == "increasing" else 2, axis=0) >= 0] if shape else []


def nearest(points: np.ndarray, neighbours: int) -> np.ndarray:
    """Each point with each of its nearest others, as two rows of indices."""
    near = KDTree(points).query(points, neighbours + 1)[1][:, 1:]
    return np.array([np.arange(len(points)).repeat(neighbours), near.ravel()])


def graph(rng: Generator, size: int) -> tuple[str, np.ndarray, np.ndarray]:
    """Its kind, its nodes' places in the unit square, and its edges as two rows of indices."""
    kind = pick(rng, ["grid", "neighbour graph", "tree"])
    if kind == "grid":
        side = count(np.sqrt(size), 3)
        node = np.arange(side**2).reshape(side, side)
        edges = np.c_[[node[1:].ravel(), node[:-1].ravel()], [node[:, 1:].ravel(), node[:, :-1].ravel()]]
        return kind, np.indices(node.shape).reshape(2, -1).T / side, edges
    places = rng.random((size, 2))
    if kind == "tree":
        children = np.arange(1, size)
        return kind, np.sort(places, axis=0), np.array([children, (children - 1) // rng.integers(2, 6)])
    return kind, places, np.unique(np.sort(nearest(places, int(rng.integers(3, 7))), axis=0), axis=1)


def penalty(w: Language, kind: str, z: Term) -> list[Term]:
    """A group is a row of a matrix, or a run of a vector's entries."""

    def rows() -> Term:
        return z if z.ndim == 2 else w.reshape(z, (z.size // GROUP, GROUP))

    terms: dict[str, Callable[[], list[Term]]] = {
        "": lambda: [],
        "l1": lambda: [w.l1(z)],
        "l2": lambda: [w.l2(z)],
        "ridge": lambda: [w.ridge(z)],
        "elastic net": lambda: [w.l1(z), 0.5 * w.ridge(z)],
        "fused": lambda: [0.5 * w.l1(z), w.l1(w.diff(z, 1, axis=0))],
        "group l2": lambda: [2 * w.row_l2(rows())],
        "sparse group": lambda: [0.5 * w.l1(z), w.row_l2(rows())],
        "group max": lambda: [3 * w.row_linf(rows())],
    }
    return terms[kind]()


def scaled(lam: float, terms: list[Term]) -> list[Term]:
    return [lam * term for term in terms]
