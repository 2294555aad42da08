import pytest

import qsocp as qs
from tests.estimators.samples import curves


@pytest.fixture(scope="session")
def tuned():
    """The functional estimator's default fit. Tests must not change it."""
    return qs.FunctionalQuantileRegressor(random_state=0).fit(*curves())


@pytest.fixture(scope="session")
def stability():
    estimator = qs.FunctionalQuantileRegressor(n_lambdas=10)
    return qs.stability_selection(estimator, *curves(), n_bootstrap=8, random_state=0)
