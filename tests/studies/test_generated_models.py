"""A generated model is feasible, follows from its seed, and is the same model in both languages."""

import numpy as np
import pytest

from problems.catalogue.twins import price
from problems.generated import draw

pytestmark = pytest.mark.filterwarnings("ignore:.*SCIPY backend")


@pytest.mark.parametrize("seed", range(30))
def test_a_small_model_has_the_optimum_of_its_cvxpy_twin(seed):
    twins = draw(seed, small=True).twins
    optimum = pytest.approx(twins.build_cvxpy().solve(solver="CLARABEL"), rel=2e-6, abs=1e-6)
    solution = twins.build_qsocp().solve()
    objective, violation = price(twins.build_cvxpy(), solution)
    assert (solution.status, solution.objective, objective) == ("optimal", optimum, optimum)
    assert violation <= 1e-5


def test_the_truth_meets_every_constraint():
    for seed in range(150):
        for constraint in draw(seed, small=True).build_at_truth().constraints:
            assert np.max(constraint.violation()) <= 1e-9, seed


def test_a_seed_decides_the_model():
    first, again, other = (draw(seed, small=True).build_at_truth().objective.value for seed in (1, 1, 2))
    assert first == again != other
