"""From measurements to a row of the report: the figures, their ratio, and whether that is only a bound."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from problems.benchmark.cases import Case, Work
from problems.benchmark.measure import Measurement

Row = dict[str, Any]


def against_peer(case: Work, own: Measurement, peer: Measurement) -> Row:
    """How many times faster qsocp is, and by what share its objective is above the peer's."""
    ours, theirs = (case.objective(m.answer.point) if m.answer else np.nan for m in (own, peer))
    size = abs(theirs) or np.nan
    objectives = {"objective": ours, "peer objective": theirs, "difference": (ours - theirs) / size}
    row = _times("qsocp", own) | {"gap": _gap(own)} | _times("peer", peer) | objectives
    return row | _ratio(peer.seconds, own.seconds, {"peer": peer, "qsocp": own})


def against_base(own: Measurement, base: Measurement) -> Row:
    """How many times longer qsocp takes on the larger job."""
    row = _times("qsocp", own) | {"gap": _gap(own)} | _times("base", base)
    return row | _ratio(own.seconds, base.seconds, {"qsocp": own, "base": base})


def memory(case: Case, own: Measurement) -> Row:
    """Peak memory as a multiple of the design, held dense."""
    row = {"qsocp MB": own.peak_bytes / 1e6, "dense design MB": case.dense_bytes / 1e6}
    return row | _ratio(own.peak_bytes, case.dense_bytes, {"qsocp": own, "design": None})


def memory_against_base(own: Measurement, base: Measurement) -> Row:
    """Peak memory as a multiple of that of another job, or of another tool."""
    row = {"qsocp MB": own.peak_bytes / 1e6, "base MB": base.peak_bytes / 1e6}
    return row | _ratio(own.peak_bytes, base.peak_bytes, {"qsocp": own, "base": base})


def among_solvers(auto: Measurement, named: Mapping[str, Measurement]) -> Row:
    """The time of "auto" as a multiple of that of the fastest solver that certified its answer."""
    fastest = min(named, key=lambda name: (bool(_fault(named[name])), named[name].seconds))
    row: Row = {f"{name} s": m.seconds for name, m in named.items()}
    row |= {"fastest": fastest, "auto chose": solver(auto), "auto s": auto.seconds}
    row |= _ratio(auto.seconds, named[fastest].seconds, {"auto": auto, fastest: named[fastest]})
    return row | {"note": _note({"auto": auto, **named})}


def solver(own: Measurement) -> str | None:
    return own.answer.solution.solver if own.answer and own.answer.solution else None


def ending(ours: Measurement) -> Row:
    solution = ours.answer.solution if ours.answer else None
    return {"solver": solver(ours), "status": solution.status if solution else None}


def shown(ratio: float, bound: str) -> str:
    if np.isnan(ratio):
        return ""
    return f"{bound} {ratio:{'.0f' if ratio >= 100 else '.3g'}}".strip()


class Mean(NamedTuple):
    ratio: float
    bound: str
    cases: int
    left_out: list[str]


def geometric_mean(rows: Sequence[Row]) -> Mean:
    """Lower bounds make it one too; upper bounds cannot be mixed with them."""
    counted = {row["problem"]: row for row in rows if row["ratio"] > 0 and row["bound"] != "<"}
    ratio = np.exp(np.mean([np.log(row["ratio"]) for row in counted.values()])) if counted else np.nan
    bound = ">" if any(row["bound"] for row in counted.values()) else ""
    left_out = [row["problem"] for row in rows if row["problem"] not in counted]
    return Mean(float(ratio), bound, len(counted), left_out)


def _times(side: str, m: Measurement) -> Row:
    return {f"{side} s": m.seconds, f"{side} runs": m.runs, f"{side} spread": m.spread}


def _ratio(numerator: float, denominator: float, sides: Mapping[str, Measurement | None]) -> Row:
    """A side that was stopped, or not certified, would have needed more: then the ratio is a bound."""
    is_above_short, is_below_short = (bool(m and _fault(m)) for m in sides.values())
    ratio = numerator / denominator if denominator > 0 and not (is_above_short and is_below_short) else np.nan
    bound = "" if np.isnan(ratio) else ">" if is_above_short else "<" if is_below_short else ""
    return {"ratio": ratio, "bound": bound, "note": _note(sides)}


def _note(sides: Mapping[str, Measurement | None]) -> str:
    remarks = {name: _fault(m) or (m.answer and m.answer.remark) for name, m in sides.items() if m}
    return "; ".join(f"{name} {remark}" for name, remark in remarks.items() if remark)


def _gap(own: Measurement) -> float:
    return own.answer.solution.gap if own.answer and own.answer.solution else np.nan


def _fault(measurement: Measurement) -> str:
    if measurement.answer is None:
        return measurement.note or f"stopped at {measurement.seconds:.3g} s"
    solution = measurement.answer.solution
    return f"ended as {solution.status}" if solution and solution.status != "optimal" else ""
