"""The certificate forgives each row its rounding, and forgives it once."""

import numpy as np
import pytest

import qsocp as qs
from qsocp.certify.duality import DualPoint
from qsocp.certify.optimality import certify
from qsocp.certify.point import Point

ALLOWED = 8 * np.finfo(float).eps  # in t - 1, near t = 1


def certificate(problem, t, share):
    model = problem._formulation
    values = {variable.key: np.zeros(variable.size) for variable in model.unknowns}
    values[t.key] = np.full(3, 1 + share * ALLOWED)
    return certify(
        Point.at(model, values),
        DualPoint(model, {term.key: np.zeros(term.size) for term in model.terms}),
        1e-6,
    )


@pytest.mark.parametrize(("share", "is_forgiven"), [(0.75, True), (1.5, False)])
def test_in_a_bound(share, is_forgiven):
    t = qs.Variable(3)
    problem = qs.Problem(qs.ridge(t), [1e15 * qs.l1(t - 1) <= 0])
    assert (certificate(problem, t, share).relative_violation == 0) == is_forgiven


@pytest.mark.parametrize(("share", "is_forgiven"), [(0.75, True), (1.5, False)])
def test_in_an_exact_fit(share, is_forgiven):
    t = qs.Variable(3)
    assert (certificate(qs.Problem(qs.l1(t - 1)), t, share).gap == 0) == is_forgiven
