"""The solver "ipm" as a user meets it: the catalogue, models without an optimum, its names and its log."""

import numpy as np
import pytest

import qsocp as qs
from problems.catalogue import CASES, WITHOUT_CONES
from problems.catalogue.twins import price
from tests.core.support import paper_model, sample, solve
from tests.core.test_limits import INFEASIBLE, UNBOUNDED
from tests.studies.test_catalogue_twins import optimum, twins

DATA = sample()


@pytest.mark.filterwarnings("ignore:.*SCIPY backend")
@pytest.mark.parametrize("name", [name for name in CASES if name not in WITHOUT_CONES])
def test_a_model_of_the_catalogue_has_the_optimum_of_its_cvxpy_twin(name):
    solution = solve(twins(name).build_qsocp(), "ipm")
    objective, violation = price(twins(name).build_cvxpy(), solution)
    assert solution.evidence == "duality_gap"
    assert solution.objective == optimum(name)
    assert objective == optimum(name)
    assert violation <= 1e-5


@pytest.mark.parametrize("rules", INFEASIBLE)
def test_an_infeasible_model_raises(rules):
    with pytest.raises(qs.InfeasibleError, match="infeasible"):
        paper_model(DATA, constraints=INFEASIBLE[rules]).solve("ipm")


@pytest.mark.parametrize("model", UNBOUNDED)
def test_an_unbounded_model_raises(model):
    with pytest.raises(qs.UnboundedError, match="unbounded"):
        UNBOUNDED[model](qs.Variable(12)).solve("ipm")


def test_a_model_with_one_feasible_point_is_not_called_infeasible():
    solution = solve(paper_model(DATA, constraints=lambda t: [t >= 1, t.sum() <= 12]), "ipm")
    np.testing.assert_allclose(solution["theta"], 1, atol=1e-6)


def test_ipm_penalty_is_another_name_for_ipm():
    first, second = (
        solve(paper_model(DATA, constraints=lambda t: [t >= 0, qs.soc(t, 1.0)]), name)
        for name in ("ipm", "ipm-penalty")
    )
    assert second.solver == "ipm-penalty"
    assert first.iterations == second.iterations
    np.testing.assert_array_equal(first["theta"], second["theta"])


def test_verbose_prints_each_iteration_of_the_history(capfd):
    solution = paper_model(DATA).solve("ipm", verbose=True)
    name, header, *lines, ending = capfd.readouterr().out.splitlines()
    assert (name, ending) == ("ipm", "ipm: certified")
    assert header.split() == ["iteration", "seconds", "objective", "gap"]
    numbers, _, objectives, _ = np.loadtxt(lines).T
    assert numbers.tolist() == list(range(1, solution.iterations + 1))
    assert objectives == pytest.approx([step.objective for step in solution.history], rel=1e-8)


def test_nothing_is_printed_by_default(capfd):
    solve(paper_model(DATA), "ipm")
    assert capfd.readouterr() == ("", "")
