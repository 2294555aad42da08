"""Families of generated models on a matrix of unknowns, in the words that only nested seeds use."""

import numpy as np
from numpy.random import Generator

from problems.generated import blocks
from problems.generated.blocks import GROUP, Parts, Structure, between, count, pick
from problems.generated.languages import Language


def by_rows(rng: Generator, work: float) -> Structure:
    """Groups of slopes, with a function of each group's l1 norm. The design is a Parameter if it is dense."""
    name, X = blocks.design(rng, work)
    truth = blocks.slopes(rng, X).reshape(-1, GROUP)
    intercept = blocks.level(rng)
    kind = pick(rng, ["exclusive", "largest group", "each group bounded"])
    lam = between(rng, 0.1, 1) * np.sqrt(X.shape[0])
    norms = truth.sum(axis=1)

    def write(w: Language) -> Parts:
        B = w.variable("B", truth)
        design = w.parameter(X) if isinstance(X, np.ndarray) else X
        fit = w.variable("a", intercept) + design @ w.reshape(B, (truth.size,))
        if kind == "each group bounded":
            return Parts(fit, [], [w.row_l1s(B) <= norms + 0.1 * norms.max()])
        return Parts(fit, [lam * (w.ridge if kind == "exclusive" else w.largest)(w.row_l1s(B))], [])

    return Structure([name, kind], write)


def stack(rng: Generator, work: float) -> Structure:
    """A stack of small designs, each with weights for several responses that are not negative."""
    rows, p, q = int(rng.integers(15, 60)), int(rng.integers(3, 8)), int(rng.integers(2, 6))
    m = count(20_000 * work / (rows * q * (p + 3)), 2)
    F = rng.normal(size=(m, rows, p)) + blocks.level(rng) * rng.random((m, rows, 1))
    truth = rng.dirichlet(np.ones(p), (m, q)).swapaxes(1, 2).reshape(m * p, q)

    def write(w: Language) -> Parts:
        return Parts(w.stacked_product(F, w.variable("W", truth, nonneg=True)), [], [])

    return Structure([f"stack of {m} designs of {rows}x{p}", f"{q} responses", "nonnegative"], write)


def low_rank(rng: Generator, work: float) -> Structure:
    """A matrix of rank 2 that is seen in part, or that holds the slopes of several responses."""
    shape = tuple(count(between(rng, 10, 18) * work**0.17, 3) for _ in range(2))
    truth = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1]))
    X = blocks.dense(rng, 4 * shape[0], shape[0]) if rng.random() < 0.5 else None
    seen = np.nonzero(rng.random(shape) < 0.7)
    intercept = blocks.level(rng)
    lam = between(rng, 0.15, 0.5) * np.sqrt(max(shape) if X is None else len(X) * shape[0])

    def write(w: Language) -> Parts:
        L = w.variable("L", truth)
        return Parts(w.variable("a", intercept) + (L[seen] if X is None else X @ L), [lam * w.nuclear(L)], [])

    return Structure([f"{'completion' if X is None else 'reduced rank'} {shape[0]}x{shape[1]}"], write)
