"""Time qsocp against its peers on the same objectives. A full run takes about an hour."""

import argparse
import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from time import perf_counter
from zipfile import BadZipFile

from problems.benchmark import report
from problems.benchmark.cases import sugar_case
from problems.benchmark.catalogue import NAMES
from problems.benchmark.parts import PARTS
from problems.benchmark.plan import Plan
from problems.benchmark.rows import Row
from problems.options import positive_int, seed

_PROGRAM = "python -m problems.benchmark"
_CAP, _REPEATS = 30.0, 25
_SHORTER_CAPS = {"catalogue": 20.0, "generated": 10.0}  # they keep each of these parts to about ten minutes


def _between_zero_and(limit: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not 0 < float(text) < limit:
            raise argparse.ArgumentTypeError(f"{text} is not between 0 and {limit:g}")
        return float(text)

    return number


def _cases(pattern: str) -> list[str]:
    if names := [name for name in NAMES if fnmatchcase(name, pattern)]:
        return names
    raise argparse.ArgumentTypeError(f"no case matches {pattern!r}; python -m problems.catalogue lists them")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=_PROGRAM, description=__doc__)
    add, share = parser.add_argument, _between_zero_and(1)
    add("--parts", nargs="+", choices=PARTS, help="all unless given; with --cases, the catalogue")
    add("--cases", nargs="+", type=_cases, metavar="NAME", help="of the catalogue; 'trend*' picks several")
    add("--first-seed", type=seed, default=0, help="of the generated models (default 0)")
    add("--models", type=positive_int, help="how many to generate (default 150; 3 with --quick)")
    add("--quick", action="store_true", help="tiny problems: a check that it runs, not a measurement")
    add("--fractions", nargs="+", type=share, help="of lambda_max; 0.3 0.03 0.003 unless given")
    add("--quantiles", nargs="+", type=share, help="0.1 0.5 unless given")
    add(
        "--sugar",
        type=Path,
        metavar="FILE",
        help="the sugar spectra, as `python -m problems.sugar` reads them",
    )
    add(
        "--cap",
        type=_between_zero_and(1e5),
        metavar="SECONDS",
        help=f"stop a peer after this CPU time (default {_CAP:g}, and less against cvxpy on many models); "
        "qsocp gets three times it, and so may a peer where qsocp is slow",
    )
    add("--gigabytes", type=_between_zero_and(1e5), default=6.0, help="that a side may take (default 6)")
    add("--minutes", type=_between_zero_and(1e5), help="start no row after this long; no limit unless given")
    add(
        "--repeats",
        type=positive_int,
        help=f"the most runs in one process (default {_REPEATS}; 1 on generated models and with --quick)",
    )
    add("--output", type=Path, default=Path("results/benchmark"), metavar="FOLDER")
    return parser


def _until(deadline: float, rows: Iterator[Row]) -> Iterator[Row]:
    while perf_counter() < deadline:
        if (row := next(rows, None)) is None:
            return
        yield row
    yield {"problem": "any others", "note": "skipped: --minutes ran out"}


def main(argv: Sequence[str] | None = None) -> None:
    argv = sys.argv[1:] if argv is None else argv
    args = _parser().parse_args(argv)
    if args.sugar is not None:
        try:
            sugar_case(args.sugar)
        except (OSError, EOFError, KeyError, TypeError, ValueError, BadZipFile) as error:
            raise SystemExit(f"cannot read the sugar spectra from {args.sugar}: {error}") from None
    plan = Plan(
        fractions=args.fractions or ([0.03] if args.quick else [0.3, 0.03, 0.003]),
        quantiles=args.quantiles or ([0.1] if args.quick else [0.1, 0.5]),
        sugar=args.sugar,
        cases=[name for name in NAMES if not args.cases or any(name in names for names in args.cases)],
        seeds=range(args.first_seed, args.first_seed + (args.models or (3 if args.quick else 150))),
        cap=_CAP,
        gigabytes=args.gigabytes,
        repeats=_REPEATS,
        quick=args.quick,
    )
    command = shlex.join(Path(word).name if Path(word) == args.sugar else word for word in argv)
    preamble = f"`{f'{_PROGRAM} {command}'.strip()}`\n\n{report.machine()}"
    if args.quick:
        preamble += "\n\nA quick run: these problems are too small for their figures to mean anything."
    print(preamble, flush=True)
    results: dict[str, list[Row]] = {}
    deadline = perf_counter() + 60 * (args.minutes or float("inf"))
    try:
        for part in dict.fromkeys(args.parts or (["catalogue"] if args.cases else PARTS)):
            cap = args.cap or _SHORTER_CAPS.get(part, plan.cap)
            repeats = args.repeats or (1 if args.quick or part == "generated" else plan.repeats)
            print(f"\n{PARTS[part].__doc__}", flush=True)
            for row in _until(deadline, PARTS[part](replace(plan, cap=cap, repeats=repeats))):
                results.setdefault(part, []).append(row)
                report.save(args.output, results, preamble)
                print(f"  {report.progress(row)}", file=sys.stderr)
            print(report.section(results[part]), flush=True)
    except KeyboardInterrupt:
        raise SystemExit(f"\nStopped. The finished rows are in {args.output}") from None
    finally:
        report.save_plot(args.output, results)
    print(f"\nWrote the report in {args.output}")


if __name__ == "__main__":
    main()
