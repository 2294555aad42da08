"""The benchmark's rows as a CSV file and as Markdown tables, with the machine that they came from."""

import os
import platform
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_info

import qsocp as qs
from problems.benchmark.contenders import quantreg_version
from problems.benchmark.parts import PARTS
from problems.benchmark.rows import Row
from problems.tables import format_table, write_csv, write_text

_PACKAGES = ("numpy", "scipy", "cvxpy", "clarabel", "scs", "scikit-learn", "asgl")
_FORMATS = dict.fromkeys(["gap", "error", "peer error"], ".0e") | {
    f"{name} s": ".3g" for name in ("qsocp", "peer", "base", "auto", "ipm", "ipm-penalty", "admm", "clarabel")
}
_METHOD = (
    "Each time runs from the arrays to the coefficients, in a fresh process whose imports are done, and is "
    "the median of the runs that start within 3 s. qsocp stops at a certified gap of 1e-6, and peers at "
    "their default tolerances. An error is the excess of an objective over the lesser of the row's two, both "
    "recomputed by one function. `>` marks a run that was stopped, whose ratio is a lower bound. "
    "Peak memory counts the data, and not the interpreter."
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
    if quantreg_version():
        versions.append(f"quantreg {quantreg_version()}")
    threads = max(
        (pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"), default=1
    )
    return (
        f"{processor}, {os.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB, "
        f"{platform.system()}, BLAS set to {threads} thread(s). {', '.join(versions)}."
    )


def shown_ratio(row: Row) -> str:
    ratio = row.get("ratio", np.nan)
    if np.isnan(ratio):
        return ""
    return "> " * row["is lower bound"] + (f"{ratio:.0f}" if ratio >= 100 else f"{ratio:.3g}")


def table(rows: Sequence[Row]) -> str:
    """Columns that are blank throughout are left out, and the verdict comes last."""
    shown = [row | {"ratio": shown_ratio(row), "is lower bound": None} for row in rows]
    filled = dict.fromkeys(key for row in shown for key in row)
    last = ["target", "ratio", "result", "note"]
    columns = [key for key in filled if key not in last] + last
    columns = [key for key in columns if any(row.get(key) not in (None, "") for row in shown)]
    return format_table([{key: row.get(key) for key in columns} for row in shown], formats=_FORMATS)


def tally(results: Mapping[str, Sequence[Row]]) -> str:
    counts = Counter(row["result"] for rows in results.values() for row in rows)
    return "Rows: " + ", ".join(f"{count} {result}" for result, count in counts.most_common()) + "."


def save(folder: Path, results: Mapping[str, Sequence[Row]], preamble: str) -> None:
    write_csv(folder / "benchmark.csv", [{"part": part} | row for part in results for row in results[part]])
    sections = [f"## {part}\n\n{PARTS[part].__doc__}\n\n{table(rows)}" for part, rows in results.items()]
    write_text(
        folder / "benchmark.md",
        "\n\n".join(["# Benchmark", preamble, _METHOD, tally(results), *sections]) + "\n",
    )
