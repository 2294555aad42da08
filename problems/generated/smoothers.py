"""Families of generated models on series, graphs and bases. `work` is about proportional to cvxpy's time."""

from functools import reduce

import numpy as np
from numpy.random import Generator

from problems.catalogue.data import bsplines, row_products
from problems.generated import blocks
from problems.generated.blocks import Parts, Structure, between, count, penalty, pick, scaled
from problems.generated.languages import Language

_SHAPES = ["", "", "", "increasing", "convex"]


def trend(rng: Generator, work: float) -> Structure:
    """A series with a penalty on differences, and perhaps gaps, a season, covariates or several quantiles."""
    extra = pick(rng, ["", "gaps", "season", "covariates", "noncrossing"])
    K = pick(rng, [3, 5]) if extra == "noncrossing" else 1
    n = count(2000 * work / (K**1.3 if K > 1 else 2 if extra in ("season", "covariates") else 1), 40)
    order = int(rng.integers(1, 4))
    kind = pick(rng, ["l1", "l1", "l1", "ridge", "l2"])
    shape = pick(rng, _SHAPES)
    truth = blocks.level(rng) + blocks.curve(rng, np.linspace(0, 1, n), shape)
    if not shape:
        truth += np.cumsum(rng.normal(0, 0.03, n))
    lam = between(rng, 2, 20) ** order
    seen = np.flatnonzero(rng.random(n) < 0.8)
    period = min(pick(rng, [7, 12, 24, 48]), n // 4)
    season = np.resize(rng.normal(size=period), n)
    X = blocks.dense(rng, n, int(rng.integers(2, 10)))
    taus, offsets = blocks.quantiles(K)

    def write(w: Language) -> Parts:
        g = w.variable("g", truth[:, None] + offsets if K > 1 else truth)
        fit = g[seen] if extra == "gaps" else g
        terms = scaled(lam, penalty(w, kind, w.diff(g, order, axis=0)))
        rules = blocks.shape_rules(w, g, shape)
        if extra == "season":
            s = w.variable("s", season - season[:period].mean())
            fit = fit + s
            terms.append(2 * w.l1(s[period:] - s[:-period]))
            rules.append(w.sum(s[:period]) == 0)
        elif extra == "covariates":
            fit = fit + X @ w.variable("b", np.ones(X.shape[1]))
        elif extra == "noncrossing":
            rules.append(w.diff(g, 1, axis=1) >= 0)
        return Parts(fit, terms, rules)

    detail = {"season": f"season of {period}", "noncrossing": f"{K} noncrossing quantiles"}.get(extra, extra)
    words = [f"trend of {n}", f"{kind} of differences {order}", shape, detail]
    return Structure(words, write, taus if K > 1 else None)


def track(rng: Generator, work: float) -> Structure:
    """A path in two or three dimensions, with a cone on each step or on each change of step."""
    d = pick(rng, [2, 3])
    n = count(1200 * work / d, 15)
    steps = np.column_stack([np.sin(np.arange(n) / between(rng, 10, 100) + k) for k in range(d)])
    truth = blocks.level(rng) + np.cumsum(steps, axis=0)
    order = pick(rng, [1, 2])
    limit = 1.05 * np.linalg.norm(np.diff(truth, order, axis=0), axis=1).max()
    kind = pick(rng, ["group l2", "ridge", "l1"])
    lam = between(rng, 1, 30)

    def write(w: Language) -> Parts:
        P = w.variable("P", truth)
        terms = scaled(lam, penalty(w, kind, w.diff(P, 2, axis=0)))
        return Parts(P, terms, [w.row_cones(w.diff(P, order, axis=0), limit)])

    return Structure([f"track {n}x{d}", f"{kind} of differences 2", f"cones on differences {order}"], write)


def on_a_graph(rng: Generator, work: float) -> Structure:
    """A value, or a few slopes, at each node, fused along the edges."""
    p = pick(rng, [1, 1, 2, 4])
    name, places, (i, j) = blocks.graph(rng, count(1200 * work**0.85 / p**1.4, 12))
    m = len(places)
    node = np.arange(m) if rng.random() < 0.5 else rng.integers(m, size=2 * m)
    X = np.c_[np.ones(node.size), rng.normal(size=(node.size, p - 1))]
    truth = np.floor(3 * places[:, :1] + 2 * places[:, 1:] ** 2) * rng.normal(size=p)
    truth[:, 0] += blocks.level(rng)
    kind = pick(rng, ["l1", "l1", "ridge"] if p == 1 else ["group l2", "group l2", "l1", "ridge"])
    is_ordered = p == 1 and rng.random() < 0.25
    signs = np.where(truth[i, 0] >= truth[j, 0], 1.0, -1.0)
    lam = between(rng, 0.2, 2)

    def write(w: Language) -> Parts:
        B = w.variable("B", truth[:, 0] if p == 1 else truth)
        fit = B[node] if p == 1 else w.sum(w.times(X, B[node]), 1)
        jumps = B[i] - B[j]
        rules = [w.times(signs, jumps) >= 0] if is_ordered else []
        return Parts(fit, scaled(lam, penalty(w, kind, jumps)), rules)

    words = [f"{name} of {m}x{p}", f"{node.size} rows", f"{kind} on edges", "ordered" * is_ordered]
    return Structure(words, write)


def additive(rng: Generator, work: float) -> Structure:
    """A sum of P-splines, of which the first may have a shape. Unless centred, they are dependent."""
    terms = int(rng.integers(1, 9))
    n = count(7000 * work / (1 + 1.5 * terms), 50)
    k = count(min(between(rng, 10, 100), n / (5 * terms)), 6)
    bases = [bsplines(rng.beta(rng.uniform(1, 3), rng.uniform(1, 3), n), k) for _ in range(terms)]
    shape = pick(rng, _SHAPES)
    truths = [blocks.curve(rng, np.linspace(0, 1, k), shape if t == 0 else "") for t in range(terms)]
    intercept = blocks.level(rng)
    kind = pick(rng, ["ridge", "ridge", "l1", "l2"])
    order = pick(rng, [1, 2, 2, 3])
    is_centred = rng.random() < 0.5
    lam = between(rng, 0.5, 50)

    def write(w: Language) -> Parts:
        cs = [w.variable(f"c{t}", truth - truth.mean()) for t, truth in enumerate(truths)]
        fit = w.variable("a", intercept) + sum(basis @ c for basis, c in zip(bases, cs, strict=True))
        roughness = [term for c in cs for term in penalty(w, kind, w.diff(c, order))]
        rules = blocks.shape_rules(w, cs[0], shape) + [w.sum(c) == 0 for c in cs if is_centred]
        return Parts(fit, scaled(lam, roughness), rules)

    words = [f"{terms} splines of {k}", f"{n} rows", f"{kind} of differences {order}", shape]
    return Structure([*words, "centred" * is_centred], write)


def tensor(rng: Generator, work: float) -> Structure:
    """A P-spline surface. The points may leave corners of it empty."""
    n = count(1200 * work**0.85, 60)
    sizes = [count(between(rng, 9, 20) * work**0.2, 5) for _ in range(2)]
    x = rng.random((2, n))
    x[1] += pick(rng, [0, 1]) * x[0]
    X = reduce(row_products, map(bsplines, x, sizes))
    shape = pick(rng, _SHAPES)
    down = blocks.curve(rng, np.linspace(0, 1, sizes[0]), shape)
    truth = blocks.level(rng) + np.outer(down, 1 + 0.2 * blocks.curve(rng, np.linspace(0, 1, sizes[1]), ""))
    kind = pick(rng, ["ridge", "ridge", "l1"])
    order = pick(rng, [1, 2, 2])
    lam = between(rng, 0.1, 10)

    def write(w: Language) -> Parts:
        C = w.variable("C", truth)
        roughness = [term for axis in (0, 1) for term in penalty(w, kind, w.diff(C, order, axis=axis))]
        return Parts(X @ w.reshape(C, (truth.size,)), scaled(lam, roughness), blocks.shape_rules(w, C, shape))

    words = [f"tensor spline {sizes[0]}x{sizes[1]}", f"{n} rows", f"{kind} of differences {order}", shape]
    return Structure(words, write)


def frontier(rng: Generator, work: float) -> Structure:
    """A concave function: each point has a hyperplane, which lies above the fit at its neighbours."""
    d = int(rng.integers(2, 5))
    neighbours = int(rng.integers(8, 30))
    n = count(4500 * work**0.5 / (neighbours * d**0.7), neighbours + 2)
    X = rng.uniform(1, 10, (n, d))
    i, j = blocks.nearest(X, neighbours)
    heights = blocks.level(rng) + 3 * np.sqrt(X).sum(axis=1)
    kind = pick(rng, ["", "ridge"])
    is_increasing = rng.random() < 0.6

    def write(w: Language) -> Parts:
        g = w.variable("g", heights)
        B = w.variable("B", 1.5 / np.sqrt(X))
        rules = [g[j] <= g[i] + w.sum(w.times(X[j] - X[i], B[i]), 1)] + ([B >= 0] if is_increasing else [])
        return Parts(g, scaled(0.05, penalty(w, kind, B)), rules)

    words = [f"concave frontier {n}x{d}", f"{neighbours} neighbours", kind, "increasing" * is_increasing]
    return Structure(words, write)
