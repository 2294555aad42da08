"""However a constraint is written, its dual is the one that cvxpy gives for the same words."""

import operator
import pickle
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import qsocp as qs

TARGET = np.array([[3.0, -2.0, 1.0], [-1.0, 4.0, -3.0]])
LEVEL = np.array([[0.5, 0.2, -0.4], [0.1, 1.0, 0.3]])
UNKNOWN = {
    "variable": lambda x, parameter: x,
    "expression": lambda x, parameter: 2 * x + 1,
    "long sum": lambda x, parameter: sum(x / 25 for _ in range(25)),
    "broadcast row": lambda x, parameter: x[:1],
}
KNOWN = {
    "number": lambda x, parameter: 0.5,
    "numpy scalar": lambda x, parameter: np.float64(0.5),
    "array": lambda x, parameter: LEVEL,
    "parameter": lambda x, parameter: parameter(LEVEL),
    "formula": lambda x, parameter: 1 - parameter(LEVEL),
}
SIDES = UNKNOWN | KNOWN
PAIRS = [
    (left, right)
    for left, right in product(SIDES, SIDES)
    if {left, right} & set(UNKNOWN) and ("broadcast row" not in (left, right) or "variable" in (left, right))
]


def cvxpy_parameter(value):
    return cp.Parameter(value.shape, value=value)


@pytest.mark.parametrize("relation", [operator.eq, operator.le, operator.ge])
def test_linear_constraints_have_the_duals_of_cvxpy(relation):
    def written(package, parameter, squares, left, right):
        x, y = package.Variable(TARGET.shape), package.Variable(TARGET.shape)
        constraint = relation(SIDES[left](x, parameter), SIDES[right](y, parameter))
        return squares(x - TARGET) + squares(y + TARGET), constraint

    costs, ours = zip(*(written(qs, qs.Parameter, qs.ridge, *pair) for pair in PAIRS), strict=True)
    solution = qs.Problem(sum(costs), ours).solve(tol=1e-9)
    costs, theirs = zip(*(written(cp, cvxpy_parameter, cp.sum_squares, *pair) for pair in PAIRS), strict=True)
    cp.Problem(cp.Minimize(sum(costs)), theirs).solve("CLARABEL", canon_backend="SCIPY", ignore_dpp=True)
    for pair, constraint, twin in zip(PAIRS, ours, theirs, strict=True):
        assert np.abs(twin.dual_value).max() > 0.1
        np.testing.assert_allclose(solution.dual(constraint), twin.dual_value, atol=1e-2, err_msg=str(pair))


def test_a_constraint_prints_as_it_was_written_even_after_pickling():
    x, t, p = qs.Variable(name="x"), qs.Variable(name="t"), qs.Parameter(1.0, name="p")
    double = pickle.loads(pickle.dumps(2 * x))
    assert [str(c) for c in (double == t, double <= t, p == t)] == ["2 * x == t", "2 * x <= t", "p == t"]


@pytest.mark.parametrize("bounded", [operator.le, lambda atom, limit: limit >= atom])
@pytest.mark.parametrize(
    "limit", [lambda t: t, lambda t: t + 1, lambda t: 1.0, lambda t: np.float64(1), lambda t: np.ones(1)]
)
def test_bounds_and_cones_have_the_duals_of_cvxpy(bounded, limit):
    x, t = cp.Variable(3), cp.Variable()
    twin = cp.norm(x) <= limit(t)
    cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET[0]) + t**2), [twin]).solve("CLARABEL")
    multiplier = np.ravel(twin.dual_value)[0]
    z, s = qs.Variable(3), qs.Variable()
    cost, bound, cone = (
        qs.ridge(z - TARGET[0]) + qs.ridge(s),
        bounded(qs.l2(z), limit(s)),
        qs.soc(z, limit(s)),
    )
    assert qs.Problem(cost, [bound]).solve().dual(bound) == pytest.approx(multiplier, abs=1e-2)
    whole = multiplier * np.r_[-1, x.value / np.linalg.norm(x.value)]
    np.testing.assert_allclose(qs.Problem(cost, [cone]).solve().dual(cone), whole, atol=1e-2)


def test_an_atom_without_a_proximal_map_has_its_subgradient_as_its_dual():
    class Absolute(qs.Atom):
        def value(self, z):
            return np.abs(z).sum()

        def conic_form(self, z):
            sizes = qs.Variable(z.size)
            return sizes.sum(), [z <= sizes, -z <= sizes]

    x = qs.Variable(3)
    atom = Absolute(x)
    solution = qs.Problem(qs.ridge(x - TARGET[0]) + 0.5 * atom).solve()
    np.testing.assert_allclose(solution.dual(atom), 0.5 * np.sign(TARGET[0]), atol=1e-3)
