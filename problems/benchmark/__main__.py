"""Time qsocp against its peers on the same objectives. A full run takes about 35 minutes."""

import argparse
import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from time import perf_counter
from zipfile import BadZipFile

from problems.benchmark import report
from problems.benchmark.cases import sugar_case
from problems.benchmark.parts import PARTS, Plan
from problems.benchmark.rows import Row
from problems.options import positive_int

_PROGRAM = "python -m problems.benchmark"


def _between_zero_and(limit: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not 0 < float(text) < limit:
            raise argparse.ArgumentTypeError(f"{text} is not between 0 and {limit:g}")
        return float(text)

    return number


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=_PROGRAM, description=__doc__)
    add, share = parser.add_argument, _between_zero_and(1)
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS), help="all unless given")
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
        default=30.0,
        metavar="SECONDS",
        help="stop a peer after this long (default 30), or up to three times it where a target needs that",
    )
    add("--minutes", type=_between_zero_and(1e5), help="start no row after this long; no limit unless given")
    add("--repeats", type=positive_int, default=5, help="the most runs that a median is of (default 5)")
    add("--output", type=Path, default=Path("results/benchmark"), metavar="FOLDER")
    return parser


def _until(deadline: float, rows: Iterator[Row]) -> Iterator[Row]:
    while perf_counter() < deadline:
        if (row := next(rows, None)) is None:
            return
        yield row
    yield {"problem": "any others", "result": "not measured", "note": "--minutes ran out"}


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
        cap=args.cap,
        repeats=args.repeats,
        quick=args.quick,
    )
    command = shlex.join(Path(word).name if Path(word) == args.sugar else word for word in argv)
    preamble = f"`{f'{_PROGRAM} {command}'.strip()}`\n\n{report.machine()}"
    if args.quick:
        preamble += "\n\nA quick run: the targets are meant for far larger problems than these."
    print(preamble, flush=True)
    results: dict[str, list[Row]] = {}
    deadline = perf_counter() + 60 * (args.minutes or float("inf"))
    try:
        for part in dict.fromkeys(args.parts):
            print(f"\n{PARTS[part].__doc__}", flush=True)
            for row in _until(deadline, PARTS[part](plan)):
                results.setdefault(part, []).append(row)
                report.save(args.output, results, preamble)
                print(f"  {row['problem']}: {report.shown_ratio(row)} {row['result']}", file=sys.stderr)
            print(report.table(results[part]), flush=True)
    except KeyboardInterrupt:
        raise SystemExit(f"\nStopped. The finished rows are in {args.output}") from None
    print(f"\n{report.tally(results)}\nWrote benchmark.csv and benchmark.md in {args.output}")


if __name__ == "__main__":
    main()
