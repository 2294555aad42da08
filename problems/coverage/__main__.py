"""Measure how often the intervals and bands of qs.infer cover, and how often its tests reject."""

import argparse
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from problems import options
from problems.coverage.models import NOISES, Cell
from problems.coverage.parts import PARTS
from problems.tables import format_table, write_csv

_CELLS = [Cell(noise, quantile) for quantile in (0.5, 0.9) for noise in NOISES]
_LEGEND = (
    "The share of 95% intervals that cover a non-zero and a zero coefficient, and their mean width; the "
    "share of tests at 5% that reject a true null (size) and a false one (power)."
)


def repetition(part: str, seed: int, number: int) -> list[dict[str, object]]:
    rows: list[dict[str, object]] = []
    for place, cell in enumerate(_CELLS):
        rng = np.random.default_rng([seed, list(PARTS).index(part), place, number])
        for method, figures in PARTS[part](rng, cell):
            label = {"part": part, "method": method, "tau": cell.quantile, "noise": cell.noise}
            rows.append(label | {name: float(value) for name, value in figures.items()})
    return rows


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m problems.coverage", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS), help="all unless given")
    parser.add_argument("--repetitions", type=options.positive_int, default=500, help="(%(default)s)")
    parser.add_argument("--seed", type=options.seed, default=0, help="(%(default)s)")
    parser.add_argument("--output", type=Path, default=Path("results/coverage"), help="(%(default)s)")
    options.add_worker_options(parser)
    args = parser.parse_args(argv)

    tasks = list(product(dict.fromkeys(args.parts), [args.seed], range(args.repetitions)))
    with options.workers(args.jobs, args.scheduler):
        results = Parallel(return_as="generator")(delayed(repetition)(*task) for task in tasks)
        rows = [row for own in tqdm(results, total=len(tasks), disable=None) for row in own]
    keys = ["part", "method", "tau", "noise"]
    means = pd.DataFrame(rows).groupby(keys, sort=False).mean().reset_index()
    means = means.iloc[np.argsort(means.groupby(keys[:2], sort=False).ngroup(), kind="stable")]
    table = means.round(3).to_dict("records")
    path = write_csv(args.output / "coverage.csv", table)
    print(f"{args.repetitions} repetitions. {_LEGEND}\n\n{format_table(table)}\n\nWrote {path}")


if __name__ == "__main__":
    main()
