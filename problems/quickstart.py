"""The paper's model on its simulated curves: fitted, verified, and drawn beside the default and the truth."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import qsocp as qs
from qsocp.datasets import Simulation, make_simulation

# The paper's cell of n = 400, SNR 10 and normal noise. Its tables have a quarter of the noise of its text.
_ROWS, _SNR = 400, 4 * 10
_COARSEST = 8  # coefficients, as in the study


def fit(train: Simulation, tuning: Simulation, basis: qs.WaveletBasis) -> tuple[qs.Problem, qs.Solution]:
    """The sparse group lasso at the median, at the lambda that predicts the tuning sample best."""
    V, groups = basis.design(train.curves), basis.groups(train.curves.shape[1])
    alpha = qs.Variable(name="alpha")
    gamma = qs.Variable(train.scalars.shape[1], name="gamma")
    theta = qs.Variable(V.shape[1], name="theta")
    lam = qs.Parameter(1.0, name="lambda")
    problem = qs.Problem(
        qs.check_loss(train.y - alpha - train.scalars @ gamma - V @ theta, 0.5)
        + 0.5 * lam * qs.l1(theta)
        + lam * qs.group_l2(theta, groups)
    )

    path = qs.path(problem, lam, n_values=25, min_ratio=1e-4)
    residuals = tuning.y - alpha - tuning.scalars @ gamma - basis.design(tuning.curves) @ theta
    best = int(np.abs(path[residuals]).mean(axis=1).argmin())
    lam.value = path.values[best]
    return problem, path[best]


def fit_default(train: Simulation, tuning: Simulation) -> np.ndarray:
    data, held_out = (qs.FunctionalData(sample.curves, sample.scalars) for sample in (train, tuning))
    estimator = qs.FunctionalQuantileRegressor().fit(data, train.y, validation=(held_out, tuning.y))
    return np.array(list(estimator.slopes_.values()))


def draw(truth: Simulation, fits: Mapping[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(11, 7), layout="constrained")
    panels = figure.subplots(3, 4, sharex=True, sharey=True)
    for curve, panel in enumerate(panels.flat):
        panel.plot(truth.grid, truth.slopes[curve], color="0.75", linewidth=3.5, label="truth")
        for (name, slopes), colour in zip(fits.items(), ("C1", "C0"), strict=True):
            panel.plot(truth.grid, slopes[curve], color=colour, linewidth=1.2, label=name)
        keepers = [name for name, slopes in fits.items() if slopes[curve].any()]
        chosen = "both" if len(keepers) == len(fits) else keepers[0] if keepers else "neither"
        panel.set_title(f"curve {curve + 1}: chosen by {chosen}", fontsize="small")
    panels[-1, -1].legend(frameon=False)
    figure.supxlabel("t")
    figure.supylabel("slope")
    figure.suptitle(f"Median regression on 12 curves, of which the first 4 matter; n = {truth.y.size}")
    return figure


def describe(name: str, slopes: np.ndarray, truth: Simulation) -> str:
    chosen = " ".join(map(str, np.flatnonzero(slopes.any(axis=1)) + 1)) or "none"
    return f"  {name:<22} {np.mean((truth.slopes - slopes) ** 2, axis=1).sum():>5.2f}   {chosen}"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m problems.quickstart", description=__doc__)
    parser.add_argument(
        "--points", type=int, choices=[16, 32, 64, 128, 256], default=64, help="on each curve (default 64)"
    )
    parser.add_argument("--output", type=Path, default=Path("results/quickstart"), metavar="FOLDER")
    args = parser.parse_args(argv)
    args.output.mkdir(parents=True, exist_ok=True)

    level = (args.points // _COARSEST).bit_length() - 1
    train, tuning = (
        make_simulation(
            _ROWS, snr=_SNR, curve_range="sample", n_points=args.points, level=level, random_state=seed
        )
        for seed in (0, 1)
    )
    basis = qs.WaveletBasis(args.points, level=level)
    problem, solution = fit(train, tuning, basis)
    print(f"The model, with lambda chosen on a second sample:\n{problem}\n\n{solution}\n")
    print(f"As a second-order cone program:\n{problem.compile()}\n")

    fits = {
        "the paper's estimator": basis.slopes(solution["theta"]),
        "the default": fit_default(train, tuning),
    }
    print("The slopes' summed squared error, and the curves chosen:")
    for name, slopes in {"no slopes": 0 * train.slopes, **fits, "the truth": train.slopes}.items():
        print(describe(name, slopes, train))
    draw(train, fits).savefig(args.output / "slopes.png", dpi=120)
    print(f"Wrote {args.output / 'slopes.png'}\n")

    print("Solving the paper's model again, with four solvers ...", flush=True)
    verification = qs.verify(problem)
    print(verification)
    if not verification.ok:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
