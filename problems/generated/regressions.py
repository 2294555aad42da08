"""Families of generated models on a design matrix. `work` is about proportional to cvxpy's time."""

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from problems.generated import blocks
from problems.generated.blocks import Parts, Structure, between, count, penalty, pick, scaled
from problems.generated.languages import Language

_PENALTIES = ["l1", "l1", "ridge", "elastic net", "group l2", "sparse group", "fused", "group max"]


def regression(rng: Generator, work: float) -> Structure:
    """One vector of slopes."""
    name, X = blocks.design(rng, work)
    n, p = X.shape
    truth = blocks.slopes(rng, X)
    intercept = blocks.level(rng)
    rule = pick(rng, ["", "", "", "nonnegative", "box", "fixed sum", "simplex", "ball", "inequalities"])
    kind = pick(rng, ["", "ridge"] if rule == "simplex" else _PENALTIES + [""] * 2 * (n > 2 * p))
    lam = between(rng, 0.1, 1) * np.sqrt(X.nnz / p if sp.issparse(X) else n)
    C = rng.normal(size=(count(np.sqrt(p), 2), p))
    if rule == "simplex":
        truth /= truth.sum()

    def write(w: Language) -> Parts:
        a = w.variable("a", intercept)
        b = w.variable("b", truth)
        rules = {
            "": lambda: [],
            "nonnegative": lambda: [b >= 0],
            "box": lambda: [b >= -0.1 * truth.max(), b <= truth.max()],
            "fixed sum": lambda: [w.sum(b) == truth.sum()],
            "simplex": lambda: [b >= 0, w.sum(b) == 1],
            "ball": lambda: [w.l2(b) <= np.linalg.norm(truth)],
            "inequalities": lambda: [C @ b <= C @ truth + 0.01],
        }
        return Parts(a + X @ b, scaled(lam, penalty(w, kind, b)), rules[rule]())

    return Structure([name, kind, rule], write)


def many_quantiles(rng: Generator, work: float) -> Structure:
    """K quantiles of one response."""
    K = pick(rng, [3, 5, 9, 19])
    taus, offsets = blocks.quantiles(K)
    offsets = offsets + blocks.level(rng)
    name, X = blocks.design(rng, work / K**1.5)
    n, p = X.shape
    truth = blocks.slopes(rng, X)[:, None]
    tie = pick(
        rng, ["shared slopes", "noncrossing", "noncrossing", "fused over quantiles", "separate slopes"]
    )
    kind = pick(rng, ["l1", "ridge", "group l2"] + [""] * (n > 2 * p))
    lam = between(rng, 0.1, 1) * np.sqrt(X.nnz / p if sp.issparse(X) else n)

    def write(w: Language) -> Parts:
        a = w.variable("a", offsets)
        if tie == "shared slopes":
            b = w.variable("b", truth[:, 0])
            return Parts(a + w.reshape(X @ b, (n, 1)), scaled(K * lam, penalty(w, kind, b)), [])
        B = w.variable("B", truth.repeat(K, axis=1))
        fit = a + X @ B
        terms = penalty(w, kind, B) + ([w.l1(w.diff(B, 1, axis=1))] if tie == "fused over quantiles" else [])
        return Parts(fit, scaled(lam, terms), [w.diff(fit, 1, axis=1) >= 0] if tie == "noncrossing" else [])

    return Structure([f"{K} quantiles", name, tie, kind], write, taus)


def responses(rng: Generator, work: float) -> Structure:
    """A matrix of slopes for several responses."""
    q = int(rng.integers(2, 9))
    name, X = blocks.design(rng, work / q**1.5)
    truth = np.outer(blocks.slopes(rng, X), rng.uniform(0.3, 1, q))
    intercepts = blocks.level(rng) + rng.normal(size=(1, q))
    rule = pick(rng, ["", "adding up", "cone for each row"])
    kind = "" if rule == "cone for each row" else pick(rng, ["l1", "group l2", "sparse group", "group max"])
    lam = between(rng, 0.1, 1) * np.sqrt(X.nnz / X.shape[1] if sp.issparse(X) else len(X))

    def write(w: Language) -> Parts:
        B = w.variable("B", truth)
        fit = w.variable("a", intercepts) + X @ B
        if rule == "cone for each row":  # a group lasso whose norms are fused
            t = w.variable("t", np.linalg.norm(truth, axis=1))
            return Parts(fit, [lam * w.sum(t), lam * w.l1(w.diff(t, 1))], [w.row_cones(B, t)])
        return Parts(fit, scaled(lam, penalty(w, kind, B)), [w.sum(B, 1) == truth.sum(1)] if rule else [])

    return Structure([f"{q} responses", name, kind, rule], write)


def panel(rng: Generator, work: float) -> Structure:
    """Covariates with one to three sets of effects. Free effects are dependent."""
    n = count(2000 * work**0.8, 60)
    X = blocks.dense(rng, n, int(rng.integers(2, 12)))
    sizes = [n / between(rng, 4, 30), between(rng, 0.3, 3) * np.sqrt(n), between(rng, 5, 30)]
    effects = [rng.normal(size=count(size, 3)) for size in sizes[: pick(rng, [1, 2, 2, 3])]]
    members = [blocks.labels(rng, n, effect.size) for effect in effects]
    effects = [effect - effect.mean() for effect in effects]
    truth = rng.normal(size=X.shape[1])
    intercept = blocks.level(rng)
    kind = pick(rng, ["free", "free", "summing to zero", "l1", "ridge"])
    unit_slopes = rng.normal(0, 0.3, effects[0].size) if rng.random() < 0.25 else None
    lam = between(rng, 0.3, 3)

    def write(w: Language) -> Parts:
        us = [w.variable(f"u{k}", effect) for k, effect in enumerate(effects)]
        fit = w.variable("a", intercept) + X @ w.variable("b", truth)
        fit = fit + sum(u[member] for u, member in zip(us, members, strict=True))
        terms = [term for u in us for term in penalty(w, kind, u)] if kind in ("l1", "ridge") else []
        if unit_slopes is not None:
            v = w.variable("v", unit_slopes)
            fit = fit + w.times(X[:, 0], v[members[0]])
            terms.append(w.ridge(v))
        return Parts(fit, scaled(lam, terms), [w.sum(u) == 0 for u in us if kind == "summing to zero"])

    name = f"panel {n}x{X.shape[1]}, effects {'+'.join(str(effect.size) for effect in effects)} {kind}"
    return Structure([name, "" if unit_slopes is None else "unit slopes"], write)


def independent_blocks(rng: Generator, work: float) -> Structure:
    """Many small regressions, each with its own rows, which at most a common centre or total ties."""
    rows = count(between(rng, 15, 100), 1)
    p = int(rng.integers(3, min(rows // 2, 12)))
    m = count(25_000 * work / (rows * (p + 3)), 3)
    X = blocks.dense(rng, m * rows, p) + pick(rng, [0, 3]) * rng.normal(size=(m * rows, 1))
    block = np.arange(m).repeat(rows)
    truth = rng.dirichlet(np.ones(p), m)
    intercepts = blocks.level(rng) + rng.normal(size=m)
    rule = pick(rng, ["", "simplex", "simplex", "nonnegative", "balls", "common totals"])
    kind = pick(rng, ["", "ridge"] if rule == "simplex" else ["", "l1", "ridge", "group l2"])
    has_centre = bool(kind) and rng.random() < 0.4
    lam = between(rng, 0.1, 1) * np.sqrt(rows)

    def write(w: Language) -> Parts:
        B = w.variable("B", truth)
        fit = w.variable("a", intercepts)[block] + w.sum(w.times(X, B[block]), 1)
        departures = B - w.variable("centre", truth.mean(axis=0)[None]) if has_centre else B
        rules = {
            "": lambda: [],
            "simplex": lambda: [B >= 0, w.sum(B, 1) == 1],
            "nonnegative": lambda: [B >= 0],
            "balls": lambda: [w.row_cones(B, np.linalg.norm(truth, axis=1))],
            "common totals": lambda: [w.sum(B, 0) == truth.sum(axis=0)],
        }
        return Parts(fit, scaled(lam, penalty(w, kind, departures)), rules[rule]())

    return Structure([f"{m} blocks of {rows}x{p}", kind + " about a centre" * has_centre, rule], write)


def kernel(rng: Generator, work: float) -> Structure:
    """A Gaussian kernel on a subset of the points, with its norm as the penalty."""
    m = count(between(rng, 50, 110) * work**0.35, 6)
    n = count(20_000 * work**0.8 / m, 2 * m)
    x = rng.normal(size=(n, int(rng.integers(3, 8))))
    gram = np.exp(-((x[:, None] - x[:m]) ** 2).mean(axis=2) * between(rng, 1, 4))
    truth = rng.normal(size=m)
    intercept = blocks.level(rng)
    lam = between(rng, 0.03, 1)

    def write(w: Language) -> Parts:
        c = w.variable("c", truth)
        return Parts(w.variable("a", intercept) + gram @ c, [lam * w.quad_form(c, gram[:m])], [])

    return Structure([f"kernel {n}x{m}"], write)
