"""Measure the additive estimator: held-out loss and time beside R's, and the coverage of its bands."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

from problems import options, r
from problems.additive import losses, simulated, times
from problems.additive.tables import TABLES

STUDIES = ("losses", "coverage", "times")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m problems.additive", description=__doc__)
    add = parser.add_argument
    add("study", nargs="?", choices=STUDIES, help="all unless given")
    add("--tables", nargs="*", choices=TABLES, default=list(TABLES), help="all unless given")
    add(
        "--peers",
        nargs="*",
        choices=losses.PEERS,
        default=list(losses.PEERS),
        help="for the losses; all unless given",
    )
    add("--divisions", type=options.positive_int, default=1, help="into three folds (%(default)s)")
    add("--repetitions", type=options.positive_int, default=200, help="of each simulation (%(default)s)")
    add(
        "--rows",
        nargs="*",
        type=options.positive_int,
        default=[10_000, 100_000],
        help="to time (%(default)s)",
    )
    add("--output", type=Path, default=Path("results/additive"), help="keeps R's predictions (%(default)s)")
    return parser


def _is_installed(package: str) -> bool:
    if reason := r.absence(package):
        print(f"Skipped: {reason}")
    return reason is None


def main(argv: Sequence[str] | None = None) -> None:
    args = _parser().parse_args(argv)
    studies = [args.study] if args.study else STUDIES
    with threadpool_limits(1):
        if "losses" in studies:
            peers = [peer for peer in args.peers if _is_installed(losses.PEERS[peer])]
            print(
                losses.report(losses.run(args.tables, range(args.divisions), peers, args.output)), flush=True
            )
        if "coverage" in studies:
            print(
                simulated.report(range(simulated.FIRST_SEED, simulated.FIRST_SEED + args.repetitions)),
                flush=True,
            )
        if "times" in studies:
            print(times.report(args.tables, args.rows, has_mgcv=_is_installed("mgcv")))


if __name__ == "__main__":
    main()
