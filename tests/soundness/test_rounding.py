"""The certificate forgives each row its rounding, and forgives it once."""

import numpy as np
import pytest
import scipy.sparse as sp

import qsocp as qs
from qsocp.certify.duality import DualPoint
from qsocp.certify.optimality import certify
from qsocp.certify.point import Point
from qsocp.model.formulation import Formulation
from qsocp.pipeline.attempts import Job
from qsocp.solvers.base import Settings
from qsocp.solvers.registry import BUILT_IN
from qsocp.standard.lowering import Lowering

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


@pytest.mark.parametrize("stored", [np.asarray, sp.csr_array])
def test_the_conjugate_of_an_ill_conditioned_form_keeps_its_digits(stored):
    third = np.diff(np.eye(300), 3, axis=0)
    atom = qs.quad_form(qs.Variable(300), stored(third.T @ third))
    half = np.round(1e6 * np.sin(np.pi * np.arange(1, 298) / 298) ** 3)  # whole, so that u is exact
    assert atom.conjugate(half @ third) == pytest.approx(half @ half / 4, rel=1e-7)


def test_a_bound_above_a_point_that_an_earlier_run_found_is_withdrawn():
    b = qs.Variable()
    problem = qs.Problem(qs.check_loss(np.array([0.0, 1.0, 5.0]) - b))
    job = Job(Lowering(Formulation(problem.objective, [])), Settings(tol=1e-6))
    assert job.run("ipm", BUILT_IN["ipm"], job.settings).certificate.error <= 1e-6
    job._ceiling *= 0.99
    assert job.run("ipm", BUILT_IN["ipm"], job.settings).certificate.status("converged") == "inaccurate"
