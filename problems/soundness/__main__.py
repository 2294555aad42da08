"""Check qsocp's claims on seeded models. The exit status is 1 if any claim is wrong."""

import argparse
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from time import perf_counter

from joblib import Parallel, delayed
from tqdm import tqdm

from problems import options
from problems.soundness import report
from problems.soundness.campaign import Solve, run_trial
from problems.soundness.judge import Answer
from problems.tables import write_csv


def main(argv: Sequence[str] | None = None) -> int:
    args = parse_arguments(argv)
    if args.show is not None:
        trial = run_trial(args.show, args.solvers, args.max_iter)
        print(report.description(trial))
        return int(any(record.faults for record in trial.solves))

    began, seeds = perf_counter(), range(args.first_seed, args.first_seed + args.models)
    with options.workers(args.jobs, args.scheduler):
        done = Parallel(return_as="generator")(delayed(_records)(seed, args) for seed in seeds)
        records = list(chain.from_iterable(tqdm(done, total=len(seeds), leave=False, disable=None)))
    print(report.summary(records))
    print(f"\nSeeds {seeds[0]} to {seeds[-1]} took {perf_counter() - began:.0f} s.")
    if args.output:
        print(f"Wrote {write_csv(args.output, map(report.csv_row, records))}")
    return int(any(record.faults for record in records))


def _records(seed: int, args: argparse.Namespace) -> list[Solve]:
    """Without the points and duals, which would fill the memory."""
    solves = run_trial(seed, args.solvers, args.max_iter).solves
    return [solve._replace(answer=Answer(solve.answer.status)) for solve in solves]


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m problems.soundness", description=__doc__)
    parser.add_argument("--models", type=options.positive_int, default=1000, help="(%(default)s)")
    parser.add_argument("--first-seed", type=options.seed, default=0, help="(%(default)s)")
    parser.add_argument("--solvers", nargs="+", help='in place of "auto" and a solver on a twin')
    parser.add_argument("--max-iter", type=options.positive_int, help='a limit on every solve, "auto" too')
    parser.add_argument("--output", type=Path, help="a CSV file, with one row for each solve")
    parser.add_argument("--show", type=options.seed, metavar="SEED", help="print one model and its answers")
    options.add_worker_options(parser)
    return parser.parse_args(argv)


if __name__ == "__main__":
    raise SystemExit(main())
