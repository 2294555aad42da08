"""Small seeded data sets, and the check loss written out, for the estimators' tests."""

import numpy as np
import pandas as pd

import qsocp as qs

GROUPS = np.repeat(["a", "b", "c", "d"], 3)


def check_loss(residuals, quantile):
    return np.maximum(quantile * residuals, (quantile - 1) * residuals)


def linear(n=80, p=12, seed=0, noise=0.5):
    """Only the first three columns, group "a", matter."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    return X, 1 + X[:, :3] @ [2.0, -1.5, 1.0] + noise * rng.normal(size=n)


GRID = np.linspace(400, 700, 21)
SLOPE = np.sin(np.pi * (GRID - 400) / 150) / 30


def curves(n=80, seed=0, noise=0.2):
    """The curve "signal" has SLOPE on GRID; the other, larger and of another length, has none."""
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(n, 21)).cumsum(axis=1) / 3
    scalars = pd.DataFrame({"age": rng.normal(size=n), "sex": rng.choice(["f", "m"], n)})
    y = np.trapezoid(signal * SLOPE, GRID) + 0.5 * scalars["age"] + 2 * (scalars["sex"] == "m")
    data = qs.FunctionalData(
        {"signal": signal, "idle": 9 * rng.normal(size=(n, 12))}, scalars, grids={"signal": GRID}
    )
    return data, y.to_numpy() + noise * rng.normal(size=n)


def builder(X, y, penalty=qs.l1):
    def build(rows, lam, **setting):
        alpha, theta = qs.Variable(), qs.Variable(X.shape[1], name="theta")
        problem = qs.Problem(
            qs.check_loss(y[rows] - alpha - X[rows] @ theta, 0.5) + lam * penalty(theta, **setting)
        )
        return problem, lambda solution, rows: solution[alpha] + X[rows] @ solution[theta]

    return build
