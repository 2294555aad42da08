"""The paper's model on its simulated curves: fitted, verified, and its slopes plotted against the truth."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import qsocp as qs
from qsocp.datasets import Simulation, make_simulation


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

    path = qs.path(problem, lam)
    residuals = tuning.y - alpha - tuning.scalars @ gamma - basis.design(tuning.curves) @ theta
    best = int(np.abs(path[residuals]).mean(axis=1).argmin())
    lam.value = path.values[best]
    return problem, path[best]


def draw(truth: Simulation, slopes: np.ndarray) -> Figure:
    figure = Figure(figsize=(11, 7), layout="constrained")
    panels = figure.subplots(3, 4, sharex=True, sharey=True)
    for number, (panel, true, fitted) in enumerate(zip(panels.flat, truth.slopes, slopes, strict=True), 1):
        panel.plot(truth.grid, true, color="0.6", linewidth=2, label="true")
        panel.plot(truth.grid, fitted, color="C0", linewidth=1.2, label="fitted")
        panel.set_title(f"curve {number}" + ("" if fitted.any() else " (dropped)"), fontsize="medium")
    panels[-1, -1].legend(frameon=False)
    figure.supxlabel("t")
    figure.supylabel("slope")
    figure.suptitle(f"Sparse group lasso at the median, n = {truth.y.size}")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m problems.quickstart", description=__doc__)
    parser.add_argument(
        "--points", type=int, choices=[16, 32, 64, 128, 256], default=256, help="on each curve (default 256)"
    )
    parser.add_argument("--output", type=Path, default=Path("results/quickstart"), metavar="FOLDER")
    args = parser.parse_args(argv)
    args.output.mkdir(parents=True, exist_ok=True)

    train, tuning = (make_simulation(200, n_points=args.points, random_state=seed) for seed in (0, 1))
    basis = qs.WaveletBasis(args.points)
    problem, solution = fit(train, tuning, basis)
    print(f"The model, with lambda chosen on a second sample:\n{problem}\n\n{solution}\n")
    print(f"As a second-order cone program:\n{problem.compile()}\n")

    slopes = basis.slopes(solution["theta"])
    error, null_error = (np.mean((train.slopes - guess) ** 2, axis=1).sum() for guess in (slopes, 0))
    for name, shown in (("true", train.slopes), ("fitted", slopes)):
        print(
            f"L2 norms of the {name:<6} slopes:", *(f"{norm:.2f}" for norm in np.sqrt(np.mean(shown**2, 1)))
        )
    print(f"Summed squared error of the slopes: {error:.2f}, against {null_error:.2f} for slopes of zero.")
    draw(train, slopes).savefig(args.output / "slopes.png", dpi=120)
    print(f"Wrote {args.output / 'slopes.png'}\n")

    print("Solving again with four solvers, of which Clarabel and SCS take the time ...", flush=True)
    verification = qs.verify(problem)
    print(verification)
    if not verification.ok:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
