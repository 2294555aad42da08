"""Measure the estimation and prediction errors against N/n, the rate of the paper's two theorems.

The design is well conditioned: curves are bounded white noise, scaled so that their integrals against
unit-norm wavelets have the identity as their covariance at every N. Slopes are smooth and periodic,
errors are normal, and lambda grows as sqrt(n).
"""

import argparse
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from scipy import stats

import qsocp as qs
from problems import options
from problems.tables import format_table, write_csv

POINTS = (16, 32, 64)
SIZES = (1000, 2000, 4000, 8000, 16000)
ERRORS = {
    "estimation": "summed squared L2 error of the slopes",
    "prediction": "mean squared error of the median",
}

_N_CURVES = 3
_N_TEST = 2000
_PENALTY = 0.1  # lambda2 / sqrt(n), for a design with unit variances


def true_slopes(n_points: int) -> np.ndarray:
    angle = 2 * np.pi * np.arange(n_points) / n_points
    return np.array([np.sqrt(2) * np.sin(angle), np.exp(np.cos(2 * angle)) - 1, np.zeros(n_points)])


def measure(n_points: int, n: int, repetition: int, seed: int) -> dict[str, float]:
    """Fit the sparse group lasso at the median to one sample, and return its two squared errors."""
    rng = np.random.default_rng([seed, n_points, n, repetition])
    slopes = true_slopes(n_points)
    curves = np.sqrt(3 * n_points) * rng.uniform(-1, 1, size=(n + _N_TEST, _N_CURVES, n_points))
    median = np.einsum("ilt,lt->i", curves, slopes) / n_points
    y = median[:n] + rng.standard_normal(n)

    # The paper's v = DWT(x)/N has variance 1/N here, and lambda takes the same scale.
    lambda2 = _PENALTY * np.sqrt(n / n_points)
    fit = qs.FunctionalQuantileRegressor(preset="paper", lambda1=lambda2 / 2, lambda2=lambda2).fit(
        curves[:n], y
    )
    estimate = np.array(list(fit.slopes_.values()))
    return {
        "N": n_points,
        "n": n,
        "estimation": float(np.sum((estimate - slopes) ** 2) / n_points),
        "prediction": float(np.mean((fit.predict(curves[n:]) - median[n:]) ** 2)),
    }


def run(points: Sequence[int], sizes: Sequence[int], repetitions: int, seed: int) -> pd.DataFrame:
    """Mean errors and their standard errors, a row for each N and n."""
    tasks = product(points, sizes, range(repetitions))
    cells = pd.DataFrame(Parallel()(delayed(measure)(*task, seed) for task in tasks)).groupby(["N", "n"])
    table = cells.mean().join(cells.sem().add_suffix("_se")).reset_index()
    table.insert(2, "N/n", table["N"] / table["n"])
    return table


def fitted_slope(table: pd.DataFrame, error: str) -> tuple[float, float]:
    """The least-squares slope of log error on log N/n, and its standard error. The theorems give 1."""
    line = stats.linregress(np.log(table["N/n"]), np.log(table[error]))
    return line.slope, line.stderr


def draw(table: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    ends = np.array([table["N/n"].min(), table["N/n"].max()])
    for ax, (error, label) in zip(figure.subplots(1, 2), ERRORS.items(), strict=True):
        for (n_points, part), marker in zip(table.groupby("N"), "os^", strict=False):
            ax.errorbar(
                part["N/n"], part[error], 2 * part[f"{error}_se"], fmt=marker, label=f"N = {n_points}"
            )
        # The unpenalized median's asymptotic risk: tau (1 - tau) / f(0)^2 = pi/2 for each coefficient.
        ax.plot(
            ends, np.pi / 2 * _N_CURVES * ends, color="0.5", label=r"no penalty, in the limit: $3\pi N/2n$"
        )
        title = f"{error.capitalize()}: fitted slope {fitted_slope(table, error)[0]:.2f}"
        ax.set(xscale="log", yscale="log", xlabel="N/n", ylabel=label, title=title)
        ax.legend(frameon=False)
    figure.savefig(path, dpi=100)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m problems.rates", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/rates"), help="(%(default)s)")
    parser.add_argument("--repetitions", type=options.positive_int, default=10, help="(%(default)s)")
    parser.add_argument("--seed", type=options.seed, default=0, help="(%(default)s)")
    options.add_worker_options(parser)
    args = parser.parse_args(argv)

    with options.workers(args.jobs, args.scheduler):
        table = run(POINTS, SIZES, args.repetitions, args.seed)
    write_csv(args.output / "rates.csv", table.to_dict("records"))
    draw(table, args.output / "rates.png")
    print(format_table(table.to_dict("records")))
    for error in ERRORS:
        slope, standard_error = fitted_slope(table, error)
        print(f"Slope of log {error} error on log N/n: {slope:.3f} (standard error {standard_error:.3f})")
    print(f"Wrote rates.csv and rates.png in {args.output}")


if __name__ == "__main__":
    main()
