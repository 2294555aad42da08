"""List the catalogue's models, or solve some in qsocp and in cvxpy with Clarabel, and compare.

Times are CPU seconds of one run. `python -m problems.benchmark --parts catalogue` measures them with care.
"""

import argparse
import warnings
from collections.abc import Sequence
from time import process_time

import cvxpy as cp

import qsocp as qs
from problems.catalogue import CASES, description
from problems.catalogue.twins import Twins, price
from problems.tables import format_table

_Row = dict[str, object]
_FORMATS = {"seconds": ".3g", "objective": ".10g", "violation": ".0e", "gap": ".0e"}


def _solve_qsocp(twins: Twins, solver: str, time_limit: float) -> _Row:
    start = process_time()
    solution = twins.build_qsocp().solve(solver, time_limit=time_limit)
    seconds = process_time() - start
    solvers = ", ".join(attempt.solver for attempt in solution.attempts)
    row = {"solver": solvers, "status": solution.status, "iterations": solution.iterations}
    return row | {"seconds": seconds, **price(twins.build_cvxpy(), solution)._asdict(), "gap": solution.gap}


def _solve_cvxpy(twins: Twins, time_limit: float) -> _Row:
    start = process_time()
    problem = twins.build_cvxpy()
    problem.solve(solver="CLARABEL", time_limit=time_limit)
    seconds = process_time() - start
    row = {"solver": "clarabel", "status": problem.status, "iterations": problem.solver_stats.num_iters}
    return row | {"seconds": seconds, **price(problem, _point(problem))._asdict()}


def _point(problem: cp.Problem) -> dict:
    if problem.status not in cp.settings.SOLUTION_PRESENT:
        raise cp.SolverError(f"Clarabel ended as {problem.status}")
    return {variable.name(): variable.value for variable in problem.variables()}


def _row(side: str, twins: Twins, solver: str, time_limit: float) -> _Row:
    with warnings.catch_warnings(action="ignore"):  # the status is shown instead
        try:
            if side == "qsocp":
                return _solve_qsocp(twins, solver, time_limit)
            return _solve_cvxpy(twins, time_limit)
        except (qs.SolverError, cp.SolverError) as error:
            return {"status": "failed", "note": str(error)}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m problems.catalogue", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="the cases to solve; without any, they are listed")
    add("--small", action="store_true", help="at the size that the tests use")
    add("--side", choices=["qsocp", "cvxpy"], help="both unless given")
    add("--solver", default="auto", help="qsocp's solver")
    add("--time-limit", type=float, default=60.0, metavar="SECONDS", help="for each side (default 60)")
    args = parser.parse_args(argv)
    if unknown := [name for name in args.names if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; run without names for the list")
    if not 0 < args.time_limit < float("inf"):
        parser.error("--time-limit must be a positive number")
    if not args.names:
        print(format_table({"name": name, "model": description(name)} for name in CASES))
    sides = [args.side] if args.side else ["qsocp", "cvxpy"]
    for name in args.names:
        miniature, twins, rows = CASES[name](True), CASES[name](args.small), []
        for side in sides:
            _row(side, miniature, args.solver, args.time_limit)  # so that imports are not timed
            rows.append({"side": side} | _row(side, twins, args.solver, args.time_limit))
        print(f"{name}: {description(name)}\n{format_table(rows, formats=_FORMATS)}\n", flush=True)


if __name__ == "__main__":
    main()
