"""A copy answers for its original, so the two may not meet in one problem."""

import pickle
from copy import copy, deepcopy

import numpy as np
import pytest

import qsocp as qs

Y = np.array([1.0, 2.0, 6.0])


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.mark.parametrize("copied", [deepcopy, pickled])
def test_a_copy_is_a_problem_apart_whose_solution_answers_for_the_original(copied):
    x, y = qs.Variable(), qs.Parameter(Y)
    cap = x <= 5
    first = qs.Problem(qs.ridge(y - x), [cap])
    second = copied(first)
    second.parameters[0].value = 2 * Y
    assert first.solve()[x] == pytest.approx(3, abs=1e-2)
    solution = second.solve(warm_start=first.solve())
    assert (solution[x], solution.dual(cap)) == pytest.approx((5, 6), abs=1e-2)
    with pytest.raises(ValueError, match="read-only"):
        copied(y).value[0] = 0
    with pytest.raises(qs.ModelError, match="and a copy of it"):
        qs.Problem(first.objective + second.objective)
    with pytest.raises(qs.ModelError, match="and a copy of it"):
        qs.Problem(first.objective, second.constraints)


MEETINGS = {
    "variables in one expression": lambda x, p, copied: (qs.l1(x - copied(x) - 1), []),
    "a variable under a bound": lambda x, p, copied: (qs.l1(x), [qs.l1(copied(x)) <= 1]),
    "parameters as offsets": lambda x, p, copied: (qs.l1(x - p), [x <= copied(p)]),
    "parameters as multipliers": lambda x, p, copied: (p * qs.l1(x) + copied(p) * qs.l1(x - 1), []),
    "a multiplier under a bound": lambda x, p, copied: (p * qs.l1(x), [copied(p) * qs.l1(x) <= 1]),
}


@pytest.mark.parametrize("copied", [copy, deepcopy, pickled])
@pytest.mark.parametrize("name", MEETINGS)
def test_a_copy_beside_its_original_is_refused(name, copied):
    with pytest.raises(qs.ModelError, match="and a copy of it"):
        qs.Problem(*MEETINGS[name](qs.Variable(), qs.Parameter(1.0), copied))


def test_a_reweighted_penalty_is_not_taken_for_the_plain_one():
    x = qs.Variable(3)
    plain = qs.Problem(qs.ridge(Y - x) + qs.l1(x))
    both = plain.objective + qs.adaptive(plain, plain.solve()).objective
    for model in ((both, []), (x.sum(), [both <= 50])):
        with pytest.raises(qs.ModelError, match="and a copy of it"):
            qs.Problem(*model)


def test_a_shallow_copy_of_a_term_is_that_term_again():
    x = qs.Variable()
    atom, cap = qs.ridge(Y - x), x <= 2
    assert qs.Problem(atom + copy(atom), [cap, copy(cap)]).solve().objective == pytest.approx(34, rel=2e-6)
