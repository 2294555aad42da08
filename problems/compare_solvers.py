"""Tabulate the solvers on a set of problems: time, gap and support."""

import argparse
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import qsocp as qs
from problems.benchmark.cases import Case, paper_case, sparse_case, tall_case
from problems.tables import format_table, write_csv

SOLVERS = ("ipm", "admm", "admm-paper", "clarabel", "scs")
PROBLEMS: dict[str, Callable[[], Case]] = {
    "sparse_group": lambda: paper_case(100, 32).at(0.03),
    "composite": lambda: paper_case(100, 32).at(0.03, tuple(np.arange(1, 10) / 10)),
    "lasso": lambda: replace(paper_case(100, 32), groups=None).at(0.03, 0.1),
    "nonnegative": lambda: replace(paper_case(100, 32).at(0.03), variant="nonnegative"),
    "fused": lambda: replace(paper_case(100, 32).at(0.03), variant="fused"),
    "tall": lambda: tall_case(2000, 20),
    "sparse": lambda: sparse_case(300, 1000, 0.02).at(0.3),
}
_FORMATS = {"seconds": ".3f", "objective": ".9g"} | dict.fromkeys(["gap", "excess", "violation"], ".1e")


def compare(case: Case, solvers: Sequence[str], **limits: Any) -> Iterator[dict[str, Any]]:
    """A row for each solver, each on a problem of its own so that none reuses another's compilation.

    `excess` is the objective's over the least that is certified, and `differs` counts the slopes that are
    zero in only one of the two. That need not be 0: a quantile fit is often not unique.
    """
    outcomes = {solver: _attempt(case, solver, limits) for solver in solvers}
    certified = [s for s in outcomes.values() if isinstance(s, qs.Solution) and s.status == "optimal"]
    best = min(certified, key=lambda solution: solution.objective, default=None)
    for solver, outcome in outcomes.items():
        if isinstance(outcome, str):
            yield {"solver": solver, "status": "refused", "note": outcome}
            continue
        support = outcome["theta"] != 0
        yield {
            "solver": solver,
            "status": outcome.status,
            "seconds": outcome.time,
            "iterations": outcome.iterations,
            "objective": outcome.objective,
            "gap": outcome.gap,
            "excess": best and outcome.objective / best.objective - 1,
            "violation": outcome.violation,
            "support": int(support.sum()),
            "differs": best and int(np.sum(support != (best["theta"] != 0))),
        }


def _attempt(case: Case, solver: str, limits: dict[str, Any]) -> qs.Solution | str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qs.ConvergenceWarning)  # the status is in the table
        try:
            return case.problem().solve(solver, **limits)
        except qs.SolverError as error:
            return str(error)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m problems.compare_solvers", description=__doc__)
    add = parser.add_argument
    add("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS), help="all unless given")
    add("--solvers", nargs="+", default=SOLVERS, help=f"any that solve() takes (default {' '.join(SOLVERS)})")
    add("--tol", type=float, default=1e-6, help="the relative gap to reach (default 1e-6)")
    add("--time-limit", type=float, default=20.0, metavar="SECONDS", help="for each solve (default 20)")
    add("--output", type=Path, default=Path("results/solvers.csv"), metavar="FILE")
    args = parser.parse_args(argv)

    limits = {"tol": args.tol, "time_limit": args.time_limit}
    try:
        list(compare(tall_case(10, 2), args.solvers, **limits))  # so that no solver's time holds an import
    except qs.ModelError as error:
        parser.error(str(error))
    rows: list[dict[str, Any]] = []
    for name in dict.fromkeys(args.problems):
        case = PROBLEMS[name]()
        own = list(compare(case, args.solvers, **limits))
        rows += [{"problem": name, "size": case.name} | row for row in own]
        write_csv(args.output, rows)
        print(f"{name} ({case.name})")
        print(format_table([row for row in own if "note" not in row], formats=_FORMATS))
        print("".join(f"{row['note']}\n" for row in own if "note" in row), flush=True)
    print(f"Wrote {args.output}")


if __name__ == "__main__":
    main()
