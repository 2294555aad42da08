"""A numpy function of a part of a model means what it means on an array, or raises."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import qsocp as qs
from qsocp.model.constraints import Constraint
from qsocp.model.shaped import Shaped
from qsocp.model.symbolic import Symbolic
from tests.language.support import assert_same, value

RNG = np.random.default_rng(0)
A, POINT = RNG.normal(size=(3, 3)), RNG.normal(size=3)

# These act on files or on numpy's own state, ask only what kind of object they have, or ignore it.
NOT_ON_VALUES = (
    *("save", "load", "from", "genfrom", "set", "get", "show", "info", "test", "print", "nested_iters"),
    *("bmat", "real_if_close"),
    *("isscalar", "iterable", "isdtype", "issubdtype", "format_", "base_repr", "binary_repr", "mintypecode"),
)
FUNCTIONS = {
    f"{module.__name__}.{name}": function
    for module in (np, np.linalg, np.fft)
    for name in module.__all__
    if callable(function := getattr(module, name))
    and not isinstance(function, type)
    and not name.startswith(NOT_ON_VALUES)
}
CALLS = [
    lambda f, x: f(x),
    lambda f, x: f(x, x),
    lambda f, x: f(x, 1),
    lambda f, x: f(x, -1),
    lambda f, x: f(x, axis=0),
    lambda f, x: f(A, x),
    lambda f, x: f(x, POINT),
    lambda f, x: f([x, x]),
    lambda f, x: f(x, 0, 1),
]


def attempts(subject):
    """Every call that does not raise, with its result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, function in FUNCTIONS.items():
            for call in CALLS:
                try:
                    yield name, call, call(function, subject)
                except Exception:
                    continue


@pytest.mark.parametrize("array", [POINT, A], ids=["vector", "matrix"])
@pytest.mark.parametrize("kind", ["Variable", "expression", "Parameter", "formula"])
def test_every_numpy_function_is_right_or_raises(kind, array):
    x, parameter = qs.Variable(array.shape), qs.Parameter(array)
    subject = {"Variable": x, "expression": 2 * x - array, "Parameter": parameter, "formula": 1 * parameter}[
        kind
    ]
    worked = set()
    for name, call, result in attempts(subject):
        try:
            expected = call(FUNCTIONS[name], array)
        except (TypeError, ValueError):  # it stood where numpy wants a flag
            assert not isinstance(result, Symbolic), name
            continue
        if isinstance(result, Constraint):
            holds = result.violations(value(result.argument, {x: array}).ravel()) == 0
            np.testing.assert_array_equal(holds, expected.ravel(), name)
        elif isinstance(result, Shaped):
            if not np.isnan(expected).any():  # a power of a negative number
                assert_same(result, expected, {x: array})
        else:
            np.testing.assert_array_equal(result, expected, name)
        worked.add(name.removeprefix("numpy."))
    assert worked >= {"sum", "mean", "diff", "reshape", "ravel", "transpose", "concatenate", "dot", "matmul"}


def test_no_numpy_function_makes_anything_of_a_constraint():
    assert {name for name, _, _ in attempts(qs.Variable(3) >= 0)} == set()


@pytest.mark.parametrize("function", [np.mean, np.sum, np.max, np.abs, np.sqrt, np.square, np.linalg.norm])
def test_a_function_of_an_atom_is_refused(function):
    with pytest.raises(qs.ModelError, match="atoms are only added"):
        function(qs.l1(qs.Variable(3)))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (np.array, "not an array"),
        (np.asarray, "not an array"),
        (lambda x: np.mean([x]), "not an array"),
        (lambda x: np.asarray(qs.Parameter(POINT)), r"\.value"),
        (np.abs, "l1"),
        (np.max, "linf"),
        (lambda x: np.maximum(x, 0), "pos"),
        (np.linalg.norm, "l2"),
        (np.median, "median does not apply"),
        (np.add.reduce, r"add\.reduce"),
        (lambda x: np.sum(x, where=POINT > 0), "where"),
        (lambda x: POINT.copy().__iadd__(x), r"\+="),
    ],
)
def test_a_refusal_says_what_to_write(write, message):
    with pytest.raises(qs.ModelError, match=message):
        write(qs.Variable(3))


def test_scalars_and_atoms_in_a_list_are_its_entries():
    x = qs.Variable(3)
    assert_same(np.mean([x[0], x[2]]), POINT[[0, 2]].mean(), {x: POINT})
    assert len(np.sum([qs.l1(x), qs.ridge(x)]).summands) == 2


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: A @ x,
        lambda x: sp.csr_array(A) @ x,
        lambda x: sp.dia_matrix(A) @ x,
        lambda x: sp.lil_array(A) @ x,
        lambda x: pd.Series(POINT) - x,
        lambda x: np.subtract(pd.Series(POINT), x),
        lambda x: np.ma.array(POINT) * x,
        lambda x: np.float32(2) * x + np.array(1.0),
    ],
)
@pytest.mark.parametrize("subject", [qs.Variable(3), qs.Parameter(POINT)], ids=["Variable", "Parameter"])
def test_other_libraries_hand_their_operators_over(formula, subject):
    result = formula(subject)
    assert isinstance(result, Symbolic)
    assert_same(result, np.asarray(formula(POINT)), {subject: POINT})
