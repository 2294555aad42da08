"""Values rolled forward for more steps than Python has stack, at a cost in proportion to the steps."""

import pickle
from copy import deepcopy

import numpy as np
import pytest

import qsocp as qs
from qsocp.model.linear import LinearMap
from qsocp.model.parameter import Formula
from tests.language.support import assert_same

STEPS = 1200
MIXING = np.array([[0.6, 0.4], [0.3, 0.699]])
RULES = {
    "decay": lambda state, step: 0.999 * state + step,
    "from the right": lambda state, step: step - state / 1.001,
    "state used twice": lambda state, step: state - 0.001 * state + step,
    "entry by entry": lambda state, step: state * np.array([0.999, 0.9]) + step,
    "matrix": lambda state, step: MIXING @ state + step,
    "no unknowns": lambda state, step: (state + state[::-1]) / 2.001 + 0.01,
}


def rolled(rule, state, steps):
    for step in steps:
        state = rule(state, step)
    return state


@pytest.mark.parametrize("name", RULES)
def test_a_rolled_state_is_what_numpy_makes_it(name):
    start, x, point = qs.Parameter([1.0, 2.0]), qs.Variable(2), np.array([0.3, -0.1])
    state = rolled(RULES[name], start, [x] * STEPS)
    model = start, x, state
    for start, x, state in (model, deepcopy(model), pickle.loads(pickle.dumps(model))):
        for start.value in ([1.0, 2.0], [-5.0, 7.0]):
            assert_same(state, rolled(RULES[name], start.value, [point] * STEPS), {x: point})


def test_a_rolled_state_is_solved_remembered_and_exported():
    start, steps = qs.Parameter(1.0, name="start"), qs.Variable(STEPS)
    free = rolled(lambda state, _: 0.999 * state, start, range(STEPS))
    problem = qs.Problem(qs.ridge(rolled(RULES["decay"], 0, steps) + free) + qs.ridge(steps))
    best = 0.999 ** (2 * STEPS) / (1 + np.sum(0.999 ** (2 * np.arange(STEPS))))
    solution, twin = problem.solve(), problem.to_cvxpy()
    assert solution.objective == pytest.approx(best, rel=2e-6)
    start.value, twin.param_dict["start"].value = 2.0, 3.0
    assert (solution[free], free.value) == pytest.approx((0.999**STEPS, 2 * 0.999**STEPS))
    assert problem.solve().objective == pytest.approx(4 * best, rel=2e-6)
    assert twin.solve("CLARABEL") == pytest.approx(9 * best, rel=1e-3)


@pytest.mark.parametrize("is_nested", [False, True])
def test_discounted_atoms_merge_and_each_discount_is_worked_out_a_few_times(is_nested, monkeypatch):
    calls, worked_out = [], Formula._worked_out
    monkeypatch.setattr(Formula, "_worked_out", lambda *given: calls.append(1) or worked_out(*given))
    x, lam = qs.Variable(STEPS), qs.Parameter(1.0)
    discount, penalty = lam, 0
    for t in range(STEPS):
        discount = 0.999 * discount
        penalty = 0.999 * (penalty + lam * qs.l1(x[t])) if is_nested else penalty + discount * qs.l1(x[t])
    problem, weights = qs.Problem(qs.ridge(x - 1) + penalty), 0.999 ** np.arange(1, STEPS + 1)
    assert len(problem._formulation.terms) == 2
    for lam.value in (1.0, 0.5):
        best = np.sum(lam.value * weights - (lam.value * weights) ** 2 / 4)
        assert problem.solve().objective == pytest.approx(best, rel=2e-6)
    assert len(calls) < 20 * STEPS


@pytest.mark.parametrize("name", ["decay", "from the right"])
def test_a_state_of_many_variables_scales_each_a_few_times(name, monkeypatch):
    calls, scaled = [], LinearMap.scaled
    monkeypatch.setattr(LinearMap, "scaled", lambda *given: calls.append(1) or scaled(*given))
    steps, point = [qs.Variable() for _ in range(STEPS)], np.sin(np.arange(STEPS))
    state = rolled(RULES[name], 0, steps)
    assert_same(state, rolled(RULES[name], 0, point), dict(zip(steps, point, strict=True)))
    assert len(calls) < 5 * STEPS


def test_many_small_designs_on_one_variable_become_one_matrix():
    design, x, point = np.cos(np.arange(1000.0)).reshape(5, 200), qs.Variable(200), np.sin(np.arange(200))
    total = sum(design[:, i : i + 2] @ x[i : i + 2] for i in range(0, 200, 2))
    assert_same(total, design @ point, {x: point})
    assert type(total.maps[x]) is LinearMap


def test_a_running_total_that_is_used_at_each_step_is_not_added_up_afresh(monkeypatch):
    calls, scaled = [], LinearMap.scaled
    monkeypatch.setattr(LinearMap, "scaled", lambda *given: calls.append(1) or scaled(*given))
    x, total, slacks, point = qs.Variable(300), 0, [], np.sin(np.arange(300))
    for entry in x:
        total = total - 2 * entry
        slacks.append(1 - total)
    assert_same(qs.concatenate(slacks), 1 + 2 * np.cumsum(point), {x: point})
    assert len(calls) < 10 * x.size
    assert_same(total.sum(), -2 * point.sum(), {x: point})
