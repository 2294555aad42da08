"""Long models: chains, trends, splines and panels, with constraints on differences, far from zero."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from problems.catalogue.data import bsplines
from problems.soundness.model import Block, Case, Floats, Model, Term, bound_term, plain_term

_GRID = 2.0**-20  # data are drawn on it at level 0, so that moving them to their level rounds nothing
_LOSSES = ["check_loss"] * 4 + ["ridge", "expectile_loss", "smoothed_check_loss"]


def draw_series(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    family = str(rng.choice(["chain", "trend", "spline", "panel"]))
    units = int(rng.integers(2, 13)) if family == "panel" else 1
    length = max(int(20 * 150 ** rng.random() ** 1.5) // units, 8)
    size = units * length
    covariates = int(rng.integers(1, 4)) if family in ("trend", "panel") and rng.random() < 0.5 else 0
    t = np.tile(np.linspace(0, 1, length), units)
    picks = sp.eye_array(size, size + covariates, format="csr")

    def differences(order: int) -> sp.csr_array:
        rows = sp.eye_array(length, format="csr")
        for _ in range(order):
            rows = rows[1:] - rows[:-1]
        return sp.csr_array(sp.kron(sp.eye_array(units), rows, format="csr") @ picks)

    design = picks[np.flatnonzero(rng.random(size) < 0.85)] if family == "trend" else picks
    if family == "spline":
        design = bsplines(rng.random(2 * size), size)
        entries = design.data.reshape(-1, 4)
        entries[:] = _on_grid(entries)
        entries[:, 1] += 1 - entries.sum(axis=1)
    signal = design[:, :size] @ (rng.uniform(1, 5) * np.sin(rng.uniform(2, 10) * t))
    y = _on_grid(signal + rng.choice([0, 0.01, 0.1, 1]) * rng.standard_t(3, signal.size))
    design = sp.hstack([design[:, :size], rng.normal(size=(y.size, covariates))], format="csr")
    loss = plain_term(str(rng.choice(_LOSSES)), -sp.csr_array(design), y)
    atoms = [replace(loss, levels=(float(rng.choice([0.5, 0.1, 0.75])),), width=0.5, is_residual=True)]
    if family != "chain":
        order = int(rng.integers(1, 4))
        kind = str(rng.choice(["l1", "l1", "ridge", "quad_form", "l2"]))
        penalty = plain_term(kind, differences(order))
        if kind == "quad_form":
            penalty = replace(plain_term(kind, picks), root=differences(order)[:, :size])
        atoms.append(replace(penalty, multiplier=10 ** (order * rng.uniform(-0.5, 2.5))))

    # Each difference of this curve keeps one sign.
    anchor = np.r_[rng.choice([-1, 1]) * np.exp(rng.choice([-1, 1]) * t), np.zeros(covariates)]
    constraints = []
    for order in rng.permutation([1, 2, 3])[: rng.choice([0, 1, 1, 1, 2]) or family == "chain"]:
        constraints += _restraints(rng, differences(order), anchor)
    if rng.random() < 0.2:
        constraints.append(plain_term("==", picks[::length], -anchor[0]))
    level = float(np.round(10 ** rng.uniform(0, 9)))
    blocks = [Block("g", slice(0, size), (size,), True, level=level)]
    blocks += [Block("b", slice(size, None), (covariates,), False)] * bool(covariates)
    model = Model(tuple(blocks), tuple(atoms), tuple(constraints), anchor, np.ones(anchor.size))
    tags = (family, f"level_from_1e{3 * int(np.log10(level) // 3)}")
    solver = str(rng.choice(["auto", "auto", "ipm", "clarabel"]))
    moved = model.mapped(lambda term: replace(term, offset=term.offset - term.matrix @ model.levels))
    return Case(seed, moved, "solvable", tags, solver, at_level_zero=model)


def _on_grid(values: Floats) -> Floats:
    return np.round(values / _GRID) * _GRID


def _restraints(rng: np.random.Generator, differences: sp.csr_array, anchor: Floats) -> list[Term]:
    """A sign, a limit on each size, or one on their sum. Each holds at the anchor, with slack."""
    steps = differences @ anchor
    limit = np.abs(steps).max() * 10 ** rng.uniform(0.2, 2)
    form = rng.choice(["sign", "sign", "sign", "each", "sum"])
    if form == "sign":
        return [plain_term(">=" if steps[0] > 0 else "<=", differences)]
    if form == "each":
        return [plain_term("<=", differences, -limit), plain_term(">=", differences, limit)]
    return [bound_term([plain_term("l1", differences)], np.zeros((1, anchor.size)), limit * steps.size)]
