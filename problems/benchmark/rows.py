"""From measurements to a row of the report: the ratio, the errors, and whether the target is met."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from problems.benchmark.cases import Case
from problems.benchmark.measure import Measurement

Row = dict[str, Any]


def against_peer(case: Case, own: Measurement, peer: Measurement, at_least: float | None) -> Row:
    """How many times faster qsocp is. Errors are relative to the lesser of the two objectives."""
    objectives = [case.objective(m.answer.coefficients) if m.answer else np.nan for m in (own, peer)]
    best = np.fmin(objectives[0], objectives[1])
    return {
        "qsocp s": own.seconds,
        "gap": _gap(own),
        "error": objectives[0] / best - 1,
        "peer s": peer.seconds,
        "peer error": objectives[1] / best - 1,
    } | _verdict(peer.seconds / own.seconds, peer, own, at_least, is_floor=True)


def against_base(own: Measurement, base: Measurement, at_most: float) -> Row:
    """How many times longer qsocp takes on the larger job."""
    row = {"qsocp s": own.seconds, "gap": _gap(own), "base s": base.seconds}
    return row | _verdict(own.seconds / base.seconds, own, base, at_most, is_floor=False)


def memory(case: Case, own: Measurement, at_most: float) -> Row:
    """Peak memory as a multiple of the design, held dense."""
    row = {"peak MB": own.peak_bytes / 1e6, "dense design MB": case.dense_bytes / 1e6}
    return row | _verdict(own.peak_bytes / case.dense_bytes, own, own, at_most, is_floor=False)


def among_solvers(auto: Measurement, named: Mapping[str, Measurement], at_most: float) -> Row:
    """The time of "auto" as a multiple of that of the fastest solver that certified its answer."""
    fastest = min(named, key=lambda name: (bool(_fault(named[name])), named[name].seconds))
    row: Row = {f"{name} s": m.seconds for name, m in named.items()}
    row |= {
        "fastest": fastest,
        "auto chose": auto.answer and auto.answer.solution and auto.answer.solution.solver,
    }
    row |= {"auto s": auto.seconds}
    row |= _verdict(auto.seconds / named[fastest].seconds, auto, named[fastest], at_most, is_floor=False)
    faults = [f"{name} {_fault(m)}" for name, m in named.items() if _fault(m)]
    return row | {"note": "; ".join(filter(None, [row["note"], *faults]))}


def _verdict(
    ratio: float, above: Measurement, below: Measurement, target: float | None, *, is_floor: bool
) -> Row:
    """`above` and `below` are the ratio's two sides. If `above` was stopped, the ratio is a lower bound."""
    faults = list(dict.fromkeys(filter(None, map(_fault, (above, below)))))
    if target is None:
        result = "reported"
    elif is_floor and above.was_stopped and below.was_stopped:
        result = "undecided"
    elif is_floor and _fault(below):
        result = "missed"
    elif is_floor and above.was_stopped:
        result = "met" if ratio >= target else "undecided"
    elif not is_floor and faults:
        result = "missed"
    elif np.isnan(ratio):
        result = "not measured"
    else:
        result = "met" if (ratio >= target if is_floor else ratio <= target) else "missed"
    return {
        "target": None if target is None else f"{'at least' if is_floor else 'at most'} {target:g}",
        "ratio": np.nan if below.was_stopped else ratio,
        "is lower bound": above.was_stopped and not below.was_stopped,
        "result": result,
        "note": "; ".join(faults),
    }


def _gap(own: Measurement) -> float:
    return own.answer.solution.gap if own.answer and own.answer.solution else np.nan


def _fault(measurement: Measurement) -> str:
    if measurement.answer is None:
        return measurement.note or f"stopped at {measurement.seconds:.3g} s"
    solution = measurement.answer.solution
    return f"ended as {solution.status}" if solution and solution.status != "optimal" else ""
