"""The paper's stability analysis for its three methods, as the ADHD and sugar studies run it."""

import argparse
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import qsocp as qs
from problems import options
from problems.simulation.design import METHODS, PAPER_PENALTIES
from problems.tables import write_csv


def add_stability_options(parser: argparse.ArgumentParser, output: str) -> None:
    parser.add_argument("--output", type=Path, default=Path(output), help="(%(default)s)")
    parser.add_argument("--bootstrap", type=options.positive_int, default=100, help="samples (%(default)s)")
    parser.add_argument(
        "--method", choices=METHODS, nargs="+", default=list(PAPER_PENALTIES), help="%(default)s"
    )
    parser.add_argument(
        "--size",
        choices=("nonzero", "interpolated"),
        help="what the GIC counts: non-zero coefficients, as in the paper and by default for its methods; "
        "or the rows that a fit passes through",
    )
    parser.add_argument("--seed", type=options.seed, default=0, help="(%(default)s)")
    options.add_worker_options(parser)


def select_stably(data: Any, y: np.ndarray, args: argparse.Namespace, *, n_lambdas: int) -> dict[str, Any]:
    """Each method's `qs.stability_selection` result: the median, tuned by GIC, on the same samples."""
    results = {}
    with options.workers(args.jobs, args.scheduler):
        for method in dict.fromkeys(args.method):
            start = time.perf_counter()
            estimator = qs.FunctionalQuantileRegressor(
                tuning="gic", size=args.size or "auto", n_lambdas=n_lambdas
            )
            if method in PAPER_PENALTIES:
                estimator.set_params(preset="paper", penalty=PAPER_PENALTIES[method])
            elif args.size is None:
                estimator = qs.FunctionalQuantileRegressor()
            results[method] = qs.stability_selection(
                estimator, data, y, n_bootstrap=args.bootstrap, random_state=args.seed
            )
            print(
                f"{method}: {args.bootstrap} bootstrap samples in {time.perf_counter() - start:.0f} s",
                flush=True,
            )
    return results


def write_selection(results: Mapping[str, Any], path: Path, **constants: str) -> None:
    """A CSV row for each method and curve: median norm, selection frequency, and whether selected."""
    rows = [
        {**constants, "method": method, "curve": curve, **row}
        for method, result in results.items()
        for curve, row in result.table.to_dict("index").items()
    ]
    write_csv(path, rows)


def draw_norms(results: Mapping[str, Any], path: Path, title: str) -> None:
    """Box plots of the slopes' L2 norms over the bootstrap samples, a panel for each method."""
    n_curves = len(next(iter(results.values())).table)
    figure = Figure(figsize=(max(7, 0.2 * n_curves), 1.5 + 2.2 * len(results)), layout="constrained")
    axes = figure.subplots(len(results), squeeze=False)[:, 0]
    for ax, (method, result) in zip(axes, results.items(), strict=True):
        qs.plots.norms(result, ax=ax)
        ax.set(title=method, ylabel="L2 norm")
        ax.label_outer()
    figure.suptitle(title)
    figure.savefig(path, dpi=100)
