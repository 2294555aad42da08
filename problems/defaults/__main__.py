"""Measure the functional estimator's default: on real curves beside its peers, and on the paper's simulation.

With no study named it runs both, the first on the folder in QSOCP_DATA and the second by cross-validation.
docs/studies.md lists the files that the folder holds.
"""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

from problems import options, r
from problems.defaults import data, real, simulated
from problems.defaults.methods import METHODS, PEERS
from problems.tables import write_csv

_FIRST_SEED = 6000  # no seed from here on had a part in choosing the default


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m problems.defaults", description=__doc__)
    studies = parser.add_subparsers(dest="study")
    add = studies.add_parser("simulation", help="the paper's simulation at n = 200 and SNR 5").add_argument
    add("--repetitions", type=options.positive_int, default=30, help="(%(default)s)")
    add("--tuning", choices=["validation", "cv"], default="validation", help="(%(default)s)")
    add("--jobs", type=int, default=-1, help="processes; one for each core unless given")
    add = studies.add_parser("spectra", help="the real data sets, on random splits").add_argument
    add("folder", type=Path, help="holds NAME/NAME.npz for each data set")
    add("--data", nargs="+", choices=data.READERS, help="all that the folder holds unless given")
    add("--methods", nargs="+", choices=METHODS, default=["default", *PEERS], help="%(default)s")
    add("--splits", type=options.positive_int, default=20, help="(%(default)s)")
    add("--seed", type=options.seed, default=_FIRST_SEED, help="of the first split (%(default)s)")
    add("--jobs", type=int, default=-1, help="processes; one for each core unless given")
    add("--output", type=Path, default=Path("results/defaults"), help="(%(default)s)")
    return parser


def _on_real_data(args: argparse.Namespace) -> None:
    wanted, methods = args.data or list(data.READERS), list(dict.fromkeys(args.methods))
    names = [name for name in wanted if data.file_of(args.folder, name).is_file()]
    if missing := [str(data.file_of(args.folder, name)) for name in wanted if name not in names]:
        if args.data or not names:
            raise SystemExit(f"{missing[0]} is missing; docs/studies.md says what the folder holds")
        print(f"Skipped, since they are missing: {', '.join(missing)}")
    if "mgcv" in methods and (reason := r.absence("mgcv")):
        if methods == ["mgcv"]:
            raise SystemExit(reason)
        methods.remove("mgcv")
        print(f"Skipped: {reason}")
    results = real.run(args.folder, names, range(args.seed, args.seed + args.splits), methods)
    path = write_csv(args.output / "splits.csv", results.drop(columns="slopes").to_dict("records"))
    print(f"{real.report(results)}\n\nWrote every split in {path}\n", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    if args.study is None:
        if folder := os.environ.get("QSOCP_DATA"):
            main(["spectra", folder])
        else:
            print("Skipped the real data: set QSOCP_DATA to their folder, or run `spectra FOLDER`.\n")
        return main(["simulation", "--tuning", "cv"])
    with options.workers(args.jobs, None):
        if args.study == "spectra":
            _on_real_data(args)
        else:
            print(simulated.report(range(_FIRST_SEED, _FIRST_SEED + args.repetitions), args.tuning))


if __name__ == "__main__":
    main()
