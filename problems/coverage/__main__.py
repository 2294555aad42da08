"""Measure how often the intervals and bands of qs.infer cover, and how often its tests reject."""

import argparse
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from zlib import crc32

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from problems import options
from problems.coverage.designs import FAMILIES
from problems.coverage.measures import Outcome, figures, measure
from problems.tables import format_table, write_csv

_LEGEND = (
    "The shares of fits that warned or were refused. Of the others: the share of 95% intervals and bands "
    "that cover, their median width, and the share of tests at 5% that reject a true null."
)


def repetition(family: str, seed: int, number: int) -> Outcome:
    rng = np.random.default_rng([seed, crc32(family.encode()), number])
    return {"family": family} | measure(FAMILIES[family](rng), rng)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m problems.coverage", description=__doc__)
    parser.add_argument(
        "--families", nargs="+", choices=FAMILIES, default=list(FAMILIES), help="all unless given"
    )
    parser.add_argument("--repetitions", type=options.positive_int, default=200, help="(%(default)s)")
    parser.add_argument("--seed", type=options.seed, default=0, help="(%(default)s)")
    parser.add_argument("--output", type=Path, default=Path("results/coverage"), help="(%(default)s)")
    options.add_worker_options(parser)
    args = parser.parse_args(argv)

    tasks = list(product(dict.fromkeys(args.families), [args.seed], range(args.repetitions)))
    with options.workers(args.jobs, args.scheduler):
        results = Parallel(return_as="generator")(delayed(repetition)(*task) for task in tasks)
        outcomes = pd.DataFrame(tqdm(results, total=len(tasks), disable=None))
    table = figures(outcomes).round(3).reset_index().to_dict("records")
    path = write_csv(args.output / "coverage.csv", table)
    print(f"{_LEGEND}\n\n{format_table(table)}\n\nWrote {path}")


if __name__ == "__main__":
    main()
