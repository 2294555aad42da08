"""`first_release_tuning.pickle` is what `tuned` gave in the first release."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import qsocp as qs

X, NOISE = np.split(np.random.default_rng(0).normal(size=(30, 4)), [3], axis=1)
Y = X[:, 0] + NOISE[:, 0]


def predict(solution, rows):
    return solution["a"] + X[rows] @ solution["t"]


def build(rows, lam):
    a, t = qs.Variable(name="a"), qs.Variable(3, name="t")
    return qs.Problem(qs.check_loss(Y[rows] - a - X[rows] @ t) + lam * qs.l1(t)), predict


def tuned():
    return qs.tune(build, Y, values=[3.0, 1.0, 0.3], criterion="validation", validation=range(20, 30))


def test_a_tuning_of_the_first_release_opens_with_its_problem():
    stored, fresh = (
        pickle.loads(Path(__file__).with_name("first_release_tuning.pickle").read_bytes()),
        tuned(),
    )
    assert stored.value == fresh.value
    np.testing.assert_allclose(stored.solution["t"], fresh.solution["t"], atol=1e-5)
    assert stored.problem.solve().objective == pytest.approx(fresh.solution.objective, rel=1e-6)
