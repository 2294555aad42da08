"""The benchmark's rows as a CSV file and as Markdown tables, with the machine that they came from."""

import os
import platform
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np
import psutil

import qsocp as qs
from problems import r
from problems.benchmark import generated
from problems.benchmark.catalogue import APPLIED_SPEED, SPEED
from problems.benchmark.parts import PARTS
from problems.benchmark.plot import plot_ratios
from problems.benchmark.rows import Row, geometric_mean, shown
from problems.benchmark.tuning import CROSS_VALIDATION
from problems.tables import format_table, write_csv, write_text

_PACKAGES = ("numpy", "scipy", "cvxpy", "clarabel", "scs", "scikit-learn", "asgl")
_PLOT = "catalogue.png"
_FORMATS = (
    dict.fromkeys(["gap", "difference"], ".0e")
    | {f"{name} s": ".3g" for name in ("qsocp", "peer", "base", "auto", "ipm", "admm", "clarabel")}
    | {f"{name} MB": ".0f" for name in ("qsocp", "peer", "base")}
)
_ONLY_IN_CSV = {"topic", "bound", "status", "objective", "peer objective"} | {
    f"{side} {figure}" for side in ("qsocp", "peer", "base") for figure in ("runs", "spread")
}
_METHOD = (
    "Times are CPU seconds of all threads, from the arrays to the answer, in a fresh process whose imports "
    "are done and whose BLAS and Rayon have one thread. Each is the median of up to three processes, "
    "in each of which a short solve is repeated for 0.4 s and the lower quartile taken. The CSV file has the "
    "number of runs, and the spread: the range of the processes over their median. "
    "qsocp stops at a certified gap of 1e-6, and peers at their default tolerances. "
    "The difference is qsocp's objective less the peer's, relative to the "
    "peer's, both recomputed by one function. `>` and `<` mark a ratio that is only a bound, because one "
    "side was stopped or qsocp's answer was not certified. Peak memory counts the data, and not the "
    "interpreter."
)


def machine() -> str:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    versions = [f"Python {platform.python_version()}", f"qsocp {qs.__version__}"]
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            versions.append(f"{package} {version(package)}")
    versions += [f"{package} {found}" for package in ("quantreg", "conquer") if (found := r.version(package))]
    return (
        f"{processor}, {os.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB, "
        f"{platform.system()}. {', '.join(versions)}."
    )


def progress(row: Row) -> str:
    words = [row.get("measure") or row.get("peer"), _shown_ratio(row), row.get("note")]
    return f"{row['problem']}: {', '.join(filter(None, words))}"


def section(rows: Sequence[Row]) -> str:
    """A table for each topic. Those of many speeds are followed by their summary."""
    pieces = []
    for topic in dict.fromkeys(row.get("topic") for row in rows):
        table = [row for row in rows if row.get("topic") == topic]
        summary = _SUMMARIES[topic](table) if topic in _SUMMARIES else ""
        pieces += [f"### {topic}" if topic else "", _table(table), summary]
    return "\n\n".join(filter(None, pieces))


def save(folder: Path, results: Mapping[str, Sequence[Row]], preamble: str) -> None:
    write_csv(folder / "benchmark.csv", [{"part": part} | row for part in results for row in results[part]])
    pieces = ["# Benchmark", preamble, _METHOD]
    for part, rows in results.items():
        picture = [f"![How many times faster qsocp is on each case]({_PLOT})"] if _speeds(rows) else []
        pieces += [f"## {part}", str(PARTS[part].__doc__), *picture, section(rows)]
    write_text(folder / "benchmark.md", "\n\n".join(pieces) + "\n")


def save_plot(folder: Path, results: Mapping[str, Sequence[Row]]) -> None:
    if rows := _speeds(results.get("catalogue", [])):
        plot_ratios(rows).savefig(folder / _PLOT, dpi=130)


def _speeds(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if row.get("topic") == SPEED]


def _shown_ratio(row: Row) -> str:
    return shown(row.get("ratio", np.nan), row.get("bound", ""))


def _table(rows: Sequence[Row]) -> str:
    """Columns that are blank throughout are left out, and the ratio and the note come last."""
    rows = [row | {"ratio": _shown_ratio(row)} for row in rows]
    last = ["ratio", "note"]
    columns = [key for key in dict.fromkeys(key for row in rows for key in row) if key not in last] + last
    columns = [key for key in columns if any(row.get(key) not in (None, "") for row in rows)]
    kept = [key for key in columns if key not in _ONLY_IN_CSV]
    return format_table([{key: row.get(key) for key in kept} for row in rows], formats=_FORMATS)


def _summary(rows: Sequence[Row]) -> str:
    mean, sentences = geometric_mean(rows), []
    if mean.cases:
        figure = shown(mean.ratio, mean.bound)
        sentences.append(f"Geometric mean over {mean.cases} cases: {figure}.")
    if mean.left_out:
        names = ", ".join(mean.left_out)
        sentences.append(f"Left out, since qsocp gave no certified answer or the peer failed: {names}.")
    return " ".join(sentences)


_SUMMARIES = {
    SPEED: _summary,
    APPLIED_SPEED: _summary,
    CROSS_VALIDATION: _summary,
    generated.GENERATED: generated.summary,
}
