"""Seeded models of real size, drawn from building blocks, and each written in qsocp and in plain cvxpy.

A family gives a fit, penalties and constraints, with true values that meet those. A loss and a form are drawn
beside it. The response and any bound come from the truth, so the model is feasible; no term of the objective
is negative, so it is bounded.

One seed in five is nested, and its description begins with that word. It draws from more families, losses and
forms: atoms inside atoms, `huber_loss`, `cvar`, `nuclear`, stacks, and a Parameter as the design.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from problems.catalogue.twins import Twins
from problems.generated import matrices, regressions, smoothers
from problems.generated.blocks import between, pick
from problems.generated.languages import AtTruth, Cvxpy, Language, Levels, Qsocp, Term

_FAMILIES = (
    *[regressions.regression] * 5,
    *[regressions.many_quantiles, regressions.panel, regressions.independent_blocks] * 2,
    *[smoothers.trend, smoothers.on_a_graph] * 2,
    regressions.responses,
    regressions.kernel,
    smoothers.additive,
    smoothers.tensor,
    smoothers.track,
    smoothers.frontier,
)
_ONLY_IF_NESTED = (*[matrices.by_rows] * 7, *[matrices.stack, matrices.low_rank] * 3)
_LOSSES: dict[str, Callable[[Language, Term, Levels], Term]] = {
    "check": lambda w, r, tau: w.check_loss(r, tau),
    "expectile": lambda w, r, tau: w.expectile_loss(r, tau),
    "smoothed check": lambda w, r, tau: w.smoothed_check_loss(r, tau, 0.5),
    "Huber": lambda w, r, tau: w.huber_loss(r, tau, 1.0),
    "worst tenth's check": lambda w, r, tau: r.size / 3 * w.tail_of_check_losses(r, tau, 0.9),
    "squared": lambda w, r, tau: 0.5 * w.ridge(r),
    "root": lambda w, r, tau: np.sqrt(r.size) * w.l2(r),
}
_WORST = "as a maximum over groups"
_WORK, _SMALL_WORK = (2.0, 30.0), 0.01


class Model(NamedTuple):
    description: str
    twins: Twins
    build_at_truth: Callable[[], Term]  # the cvxpy problem, whose variables hold a feasible point


def draw(seed: int, small: bool = False) -> Model:
    """A small model is of the same family, and solves in an instant."""
    rng = np.random.default_rng(seed)
    is_nested = seed % 5 == 4
    family = pick(rng, _FAMILIES + _ONLY_IF_NESTED * is_nested)
    work = between(rng, *_WORK)
    structure_rng, noise_rng = rng.spawn(2)
    words, write, quantiles = family(structure_rng, _SMALL_WORK if small else work)
    truth = write(AtTruth())
    signal = truth.fit.value if quantiles is None else truth.fit.value.mean(axis=1, keepdims=True)
    y = signal + noise_rng.standard_t(pick(rng, [3, 5, 30]), signal.shape)
    tau = pick(rng, [0.5, 0.5, 0.1, 0.25, 0.75, 0.9]) if quantiles is None else quantiles[None]
    others = ["expectile", "smoothed check"] + ["squared", "root"] * (quantiles is None)
    loss_name = "check" if rng.random() < 0.75 else pick(rng, others)
    twist = (
        pick(rng, ["Huber", "worst tenth's check", _WORST, *[""] * 3 * (family in _ONLY_IF_NESTED)])
        if is_nested
        else ""
    )
    loss_name = twist if twist in _LOSSES else loss_name
    loss = _LOSSES[loss_name]
    true_loss = loss(AtTruth(), y - truth.fit, tau).value
    true_penalty = sum(term.value for term in truth.penalties)
    bounds = ["in a bound", "under a budget"] * bool(true_penalty > 0)
    form = "" if rng.random() < 0.75 else pick(rng, ["of the worst group", *bounds])
    if is_nested and (twist == _WORST or form == "of the worst group"):
        form = _WORST
    groups = np.array_split(noise_rng.permutation(len(y)), rng.integers(2, 9))

    def build(w: Language) -> Term:
        fit, penalties, constraints = write(w)
        residual = y - fit
        if form == "in a bound":
            return w.problem(sum(penalties), [*constraints, loss(w, residual, tau) <= true_loss])
        if form == "under a budget":
            return w.problem(loss(w, residual, tau), [*constraints, sum(penalties) <= true_penalty])
        if form == "of the worst group":
            worst = w.variable("worst", len(y) * true_loss)
            rules = [loss(w, residual[group], tau) / group.size <= worst for group in groups]
            return w.problem(sum(penalties, len(y) * worst), [*constraints, *rules])
        if form == _WORST:
            worst = w.largest([loss(w, residual[group], tau) / group.size for group in groups])
            return w.problem(sum(penalties, len(y) * worst), constraints)
        return w.problem(sum(penalties, loss(w, residual, tau)), constraints)

    description = ", ".join(filter(None, ["nested" * is_nested, *words, f"{loss_name} loss {form}".strip()]))
    twins = Twins(partial(build, Qsocp()), partial(build, Cvxpy()))
    return Model(description, twins, partial(build, AtTruth()))
