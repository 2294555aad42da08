"""The part of the benchmark that times `problems.catalogue`."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Self

import numpy as np

from problems import r
from problems.benchmark import rows
from problems.benchmark.cases import Point
from problems.benchmark.contenders import Answer, Contender
from problems.benchmark.measure import Measurement
from problems.benchmark.plan import Plan
from problems.benchmark.refits import ROLLING, refits
from problems.benchmark.rows import Row
from problems.catalogue import APPLIED, CASES
from problems.catalogue.smoothing import SPLINE_QUANTILE, spline_inputs
from problems.catalogue.twins import Twins, price

SPEED, GROWTH, SPLINE = "Against cvxpy with Clarabel", "Growth", "Against R's rqss"
APPLIED_SPEED = "Applied models, against cvxpy with Clarabel"
NAMES = (*CASES, ROLLING)
_SMALLER = {f"trend{order}_100k": f"trend{order}_10k" for order in range(3)} | {"bondell_19": "bondell_9"}
_RQSS_CASE, _RQSS_DATA = "spline_20k_rounded", {"n": 20_000, "decimals": 3}


class Entry:
    """A case of the catalogue, with its data."""

    def __init__(self, name: str, small: bool):
        self.name = name
        self.small = small
        self.twins = self.make_twins()

    def make_twins(self) -> Twins:
        return CASES[self.name](self.small)

    def __reduce__(self) -> tuple[type, tuple[str, bool]]:
        return type(self), (self.name, self.small)  # builders do not pickle, so the data are made again

    def miniature(self) -> Self:
        return type(self)(self.name, small=True)

    def objective(self, point: Point) -> float:
        return price(self.twins.build_cvxpy(), point).objective


def _fit_qsocp(entry: Entry) -> Answer:
    problem = entry.twins.build_qsocp()
    solution = problem.solve()
    return Answer({variable.name: solution[variable] for variable in problem.variables}, solution)


def _fit_cvxpy(entry: Entry) -> Answer:
    problem = entry.twins.build_cvxpy()
    problem.solve(solver="CLARABEL")
    if any(variable.value is None for variable in problem.variables()):
        raise RuntimeError(f"Clarabel ended as {problem.status}")
    point = {variable.name(): np.asarray(variable.value) for variable in problem.variables()}
    return Answer(point, remark="" if problem.status == "optimal" else f"ended as {problem.status}")


def _fit_rqss(entry: Entry) -> Answer:
    """rqss charges half of its lambda, and fits an intercept and each later knot's rise from the first."""
    x, y, lam = spline_inputs(entry.small, **_RQSS_DATA)
    call = f"rqss(y ~ qss(x, lambda = {2 * lam}), tau = {SPLINE_QUANTILE}, data = data.frame(x, y))$coef"
    seconds, fitted = r.timed("quantreg", call, x, y)
    return Answer({"g": fitted[0] + np.r_[0, fitted[1:]]}, seconds=seconds)


QSOCP = Contender("qsocp", _fit_qsocp)
CVXPY = Contender("plain cvxpy, Clarabel", _fit_cvxpy)
RQSS = Contender("quantreg rqss", _fit_rqss, partial(r.absence, "quantreg"))


def against_cvxpy(plan: Plan, entry: Entry) -> tuple[Row, Measurement, Measurement]:
    """The figures of both sides, with qsocp's measurement and cvxpy's."""
    ours = plan.time(entry, QSOCP)
    peer = plan.time_peer(entry, CVXPY, ours)
    memory = {"qsocp MB": ours.peak_bytes / 1e6, "peer MB": peer.peak_bytes / 1e6}
    return rows.ending(ours) | rows.against_peer(entry, ours, peer) | memory, ours, peer


def catalogue(plan: Plan) -> Iterator[Row]:
    """Published models: how many times faster than each peer, and the multiples by which costs grow."""
    ours: dict[str, Measurement] = {}
    for name in plan.cases:
        if name == ROLLING:
            yield refits(plan)
            continue
        entry = Entry(name, plan.quick)
        figures, ours[name], peer = against_cvxpy(plan, entry)
        topic = APPLIED_SPEED if name in APPLIED else SPEED
        label = {"topic": topic, "problem": name}
        yield label | figures
        if name in _SMALLER:
            yield from _growth(name, ours, peer)
        if name == _RQSS_CASE:
            yield from plan.race({"topic": SPLINE, "problem": name}, entry, ours[name], [RQSS])


def _growth(name: str, ours: Mapping[str, Measurement], peer: Measurement) -> Iterator[Row]:
    """The smaller case comes earlier in the catalogue, so it has been timed if it was picked."""
    label, own, smaller = {"topic": GROWTH, "problem": name}, ours[name], _SMALLER[name]
    if base := ours.get(smaller):
        yield label | {"measure": f"time over {smaller}"} | rows.against_base(own, base)
        yield label | {"measure": f"memory over {smaller}"} | rows.memory_against_base(own, base)
    yield label | {"measure": "memory over cvxpy's"} | rows.memory_against_base(own, peer)
