"""The working model for many rows, against dense formulas and against the one for many columns."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

from qsocp.prior.evidence import WorkingModel
from qsocp.prior.mackay import settle
from qsocp.prior.tall import Columns, TallModel

RNG = np.random.default_rng(0)
MAIN = np.column_stack([np.ones(60), RNG.normal(size=(60, 7))])
SUBJECTS, ENTRIES = np.arange(60) % 12, np.column_stack([np.ones(60), RNG.normal(size=60)])
WHOLE = np.hstack([MAIN, (np.eye(12)[SUBJECTS][:, :, None] * ENTRIES[:, None, :]).reshape(60, -1)])
GROUPS = np.array([0, 0, 1, 1, 1, 1, 1, 1, *[2, 3] * 12])
SCALES = RNG.uniform(0.5, 2, 60)
Y = WHOLE @ RNG.normal(size=32) + SCALES * RNG.normal(size=60)


def model_of(main=MAIN):
    return TallModel(Columns(main, SUBJECTS, ENTRIES), np.ones(60), SCALES, GROUPS == 0).with_response(Y)


def restricted_likelihood(variances):
    contrasts = linalg.null_space(MAIN[:, :2].T).T
    covariance = contrasts @ (np.diag(SCALES**2) + WHOLE * variances @ WHOLE.T) @ contrasts.T
    noise = Y @ contrasts.T @ np.linalg.solve(covariance, contrasts @ Y) / 58
    return stats.multivariate_normal(cov=noise * covariance).logpdf(contrasts @ Y)


@pytest.mark.parametrize("main", [MAIN, sp.csr_array(MAIN)])
def test_eliminating_subjects_changes_nothing(main):
    variances = np.array([0, 0.7, 2.0, 0.1])[GROUPS]
    posterior, weights = model_of(main).at(variances), SCALES**-2
    inverse = np.linalg.inv(WHOLE.T * weights @ WHOLE + np.diag(np.r_[0, 0, 1 / variances[2:]]))
    assert_allclose(posterior.coef, inverse @ WHOLE.T @ (weights * Y))
    assert_allclose(1 - posterior.slack, np.diag(WHOLE @ inverse @ WHOLE.T) * weights)
    gain = posterior.log_evidence - model_of().at(0 * variances).log_evidence
    assert gain == pytest.approx(restricted_likelihood(variances) - restricted_likelihood(0 * variances))
    wide = WorkingModel(WHOLE[:, 2:], MAIN[:, :2], Y, weights).at(variances[2:] * weights.mean())
    assert_allclose(posterior.freedom[2:], wide.freedom)
    assert_allclose(posterior.surprise[2:], wide.surprise)


def test_the_fixed_point_maximizes_the_restricted_likelihood():
    found = settle(model_of(), GROUPS, 100.0 * (GROUPS > 0), steps=50)
    best = optimize.minimize(lambda logs: -restricted_likelihood(np.r_[0, np.exp(logs)][GROUPS]), np.zeros(3))
    assert restricted_likelihood(found) > -best.fun - 0.02
