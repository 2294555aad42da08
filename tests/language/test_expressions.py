"""Expressions of any shape mean what numpy says they mean, and hold a design once."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import qsocp as qs
from qsocp.model.blocks import BlockMap
from qsocp.model.linear import dense
from tests.language.support import assert_same, value

RNG = np.random.default_rng(0)
X, Y, W = RNG.normal(size=(7, 4)), RNG.normal(size=(7, 3)), RNG.normal(size=(3, 2))
POINT = RNG.normal(size=(4, 3))


def random_index(rng, shape):
    def part(length):
        kinds = [
            slice(None),
            slice(rng.integers(length), None),
            slice(None, None, int(rng.choice([-1, 2]))),
            int(rng.integers(-length, length)),
        ]
        return kinds[rng.integers(4)]

    index = [part(length) for length in shape]
    axis = rng.integers(len(shape))
    kind = rng.integers(6)
    if kind == 0:
        index[axis] = rng.integers(shape[axis], size=rng.integers(1, 6))
    elif kind == 1:
        mask = rng.random(shape) < 0.5
        mask.flat[0] = True
        return mask
    elif kind == 2:
        return tuple(rng.integers(length, size=(2, 3)) for length in shape)
    elif kind == 3 and len(shape) < 3:
        index.insert(axis, None)
    return tuple(index)


def random_step(rng, shape):
    """A function that takes an expression or an array of this shape."""
    other = [length if rng.random() < 0.7 else 1 for length in shape[rng.integers(len(shape) + 1) :]]
    # A constant column against a vector is the one place where the language departs from numpy.
    constant = rng.uniform(0.5, 2, other if len(shape) > 1 else shape)
    steps = [
        lambda z: constant - z,
        lambda z: z + constant,
        lambda z: constant * z,
        lambda z: z / constant,
        lambda z: -2.5 * z,
        lambda z: z.T,
        lambda z: z.ravel(),
        lambda z: z - np.mean(z),
    ]
    if not shape:
        return [*steps, lambda z: z + X, lambda z: z * Y[:, 0]][rng.integers(10)]
    axis, index, keepdims = int(rng.integers(len(shape))), random_index(rng, shape), rng.random() < 0.5
    width = int(rng.choice([d for d in (1, 2, 3, 4) if np.prod(shape) % d == 0]))
    order = str(rng.choice(["C", "F"]))
    steps += [
        lambda z: z[index],
        lambda z: z[index],
        lambda z: z.reshape(-1, width, order=order),
        lambda z: z.sum(axis, keepdims=keepdims),
        lambda z: z - z.mean(axis=axis, keepdims=True),
        lambda z: np.diff(z, axis=axis, prepend=0.5),
        lambda z: np.concatenate([z, 2 * z, np.ones(shape)], axis=axis),
        lambda z: 3 * z - z[::-1] + z[0],
    ]
    if len(shape) < 3:
        left, right = rng.normal(size=(rng.integers(1, 6), shape[0])), rng.normal(size=(shape[-1], 3))
        thin = sp.csc_array(left * (rng.random(left.shape) < 0.6))
        steps += 2 * [
            lambda z: left @ z,
            lambda z: thin @ z,
            lambda z: z @ right,
            lambda z: z @ sp.csr_array(right),
            lambda z: left[0] @ z,
            lambda z: z @ right[:, 0],
            lambda z: left @ z - 2 * (left @ z[::-1]),
        ]
    return steps[rng.integers(len(steps))]


def random_expression(seed):
    """An expression in variables and Parameters, its value by numpy, and the point."""
    rng = np.random.default_rng(seed)
    shape = [(4, 3), (3, 3), (5,), (2, 1), (), (2, 3, 2)][seed % 6]
    B, b, shift = qs.Variable(shape), qs.Variable(shape[-1:]), qs.Parameter(np.zeros(shape))
    point = {B: rng.normal(size=shape), b: rng.normal(size=shape[-1:])}
    later = rng.normal(size=shape)
    ours, theirs = (B, point[B]) if seed % 5 < 2 else (B - b + shift, point[B] - point[b] + later)
    for _ in range(rng.integers(1, 7)):
        step = random_step(rng, np.shape(theirs))
        ours, theirs = step(ours), step(np.asarray(theirs))
    shift.value = later
    return ours, theirs, point


@pytest.mark.parametrize("seeds", np.arange(900).reshape(9, -1))
def test_random_expressions_agree_with_numpy_and_their_maps_with_their_matrices(seeds):
    for seed in seeds:
        ours, theirs, point = random_expression(seed)
        assert_same(ours, theirs, point)
        u = np.random.default_rng(seed).normal(size=ours.size)
        for variable, linear in ours.maps.items():
            A, x = dense(linear.explicit()), point[variable].ravel()
            columns = np.arange(variable.size)[::-2]
            assert A.shape == (ours.size, variable.size) == (linear.height, linear.size)
            np.testing.assert_allclose(linear.apply(x), A @ x, atol=1e-9)
            np.testing.assert_allclose(linear.adjoint(u), u @ A, atol=1e-9)
            assert np.all(linear.magnitudes(x) >= np.abs(A) @ np.abs(x) - 1e-9)
            assert np.all(linear.adjoint_magnitudes(u, columns) >= np.abs(u) @ np.abs(A[:, columns]) - 1e-9)


@pytest.mark.parametrize("seeds", np.arange(200).reshape(2, -1))
def test_random_formulas_in_a_parameter_agree_with_numpy(seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        ours = parameter = qs.Parameter(np.zeros([(4, 3), (5,), ()][seed % 3]))
        theirs = later = rng.normal(size=parameter.shape)
        for _ in range(4):
            step = random_step(rng, np.shape(theirs))
            ours, theirs = step(ours), step(np.asarray(theirs))
        parameter.value = later
        assert_same(ours, theirs)


KEEP_THE_DESIGN = {
    "product": lambda X, B: X @ B,
    "residual": lambda X, B: Y - qs.Variable(3) - 2 * (X @ B),
    "transposed slopes": lambda X, B: X[:, :3] @ B.T,
    "some slopes": lambda X, B: X[:, 1:] @ B[1:],
    "column": lambda X, B: (X @ B)[:, 1],
    "columns": lambda X, B: (X @ B)[:, [2, 0]],
    "column of slopes": lambda X, B: X @ B[:, 1],
    "rows": lambda X, B: (X @ B)[2:5],
    "differences of slopes": lambda X, B: X @ qs.diff(B, axis=1),
    "differences of fits": lambda X, B: qs.diff(X @ B, axis=1),
    "transposed": lambda X, B: B.T @ X.T,
    "weighted": lambda X, B: Y * (X @ B),
    "joined": lambda X, B: qs.concatenate([X @ B, Y]),
    "repeated": lambda X, B: (X @ B.ravel()[:4])[:, None] - Y,
}


@pytest.mark.parametrize("write", KEEP_THE_DESIGN.values(), ids=KEEP_THE_DESIGN)
@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
def test_a_product_holds_its_design_once(write, kind):
    B = qs.Variable((4, 3))
    linear = write(kind(X), B).maps[B]
    assert isinstance(linear, BlockMap)
    assert linear.design.size <= X.size
    assert sp.issparse(linear.design) if kind is sp.csr_array else np.shares_memory(linear.design, X)
    A, x = np.abs(dense(linear.explicit())), POINT.ravel()
    u, columns = RNG.normal(size=len(A)), np.array([7, 0, 4])
    np.testing.assert_allclose(linear.magnitudes(x), A @ np.abs(x))
    np.testing.assert_allclose(linear.adjoint_magnitudes(u, columns), np.abs(u) @ A[:, columns])


def test_a_solver_can_read_the_blocks():
    B = qs.Variable((4, 3))
    linear = (Y - X @ B).maps[B]
    assert linear.design is X
    assert (linear.blocks, linear.factor, linear.inner, linear.outer) == (3, -1, None, None)
    np.testing.assert_array_equal(linear.entries, np.arange(12).reshape(4, 3))
    column = (X @ B)[:, 2].maps[B]
    assert (column.blocks, column.outer, column.entries.ravel().tolist()) == (1, None, [2, 5, 8, 11])


def peak_bytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def test_no_use_of_a_product_writes_it_out():
    design, B = np.ones((2000, 500)), qs.Variable((501, 10))

    def work():
        fit = B[0] + design @ B[1:]
        for expression in (fit, qs.diff(fit), fit.T, fit @ np.ones(10), qs.soc(fit, 1, axis=1).argument):
            linear = expression.maps[B]
            u = linear.apply(np.ones(B.size)) + linear.magnitudes(np.ones(B.size))
            linear.adjoint(u), linear.adjoint_magnitudes(u, np.arange(B.size))

    assert peak_bytes(work) < design.nbytes


def test_an_entry_costs_the_same_however_long_the_vector():
    g = qs.Variable(10**6)
    shifted, varying = g - np.ones(g.size), g - qs.Parameter(np.ones(g.size))
    g[0], shifted[0], varying[0]
    assert peak_bytes(lambda: [g[5] <= g[6], shifted[5] <= g[7], varying[5] <= g[8]]) < 50_000


@pytest.mark.parametrize("n", [3, 7], ids=["n is K", "n is not K"])
@pytest.mark.parametrize("lift", [np.asarray, qs.Parameter, pd.DataFrame, lambda y: qs.Parameter(1.0) * y])
@pytest.mark.parametrize(
    "formula",
    [
        lambda y, alpha, fit: y - alpha - fit,
        lambda y, alpha, fit: y - alpha[0] - fit,
        lambda y, alpha, fit: y - (alpha + fit),
        lambda y, alpha, fit: fit - 2 * -(alpha - y) / 3,
        lambda y, alpha, fit: (y - alpha[0])[::-1] + fit,
        lambda y, alpha, fit: np.tri(fit.shape[0]) @ (y - alpha[0]) + fit,
        lambda y, alpha, fit: np.ones((fit.shape[0], 1)) * alpha + y + fit,
    ],
)
def test_a_column_broadcasts_against_a_matrix_as_in_numpy(formula, lift, n):
    alpha, B, y = qs.Variable(3), qs.Variable((4, 3)), Y[:n, :1]
    point = {alpha: W[:, 0], B: POINT}
    assert_same(formula(lift(y), alpha, X[:n] @ B), formula(y, W[:, 0], X[:n] @ POINT), point)


@pytest.mark.parametrize("lift", [np.asarray, qs.Parameter, pd.DataFrame, sp.csr_array])
def test_a_column_is_a_vector_among_vectors(lift):
    a, b, y = qs.Variable(), qs.Variable(4), Y[:, :1]
    point = {a: 2.0, b: POINT[:, 0]}
    assert_same(-a + lift(y) - X @ b, y[:, 0] - 2 - X @ POINT[:, 0], point)
    assert_same(qs.concatenate([lift(y), b]), np.r_[y[:, 0], POINT[:, 0]], point)
    assert_same(-b + lift(y), y - POINT[:, 0], point)


def test_a_long_sum_with_a_column_keeps_little_and_is_never_misread():
    b = qs.Variable(3)
    total = Y[:3, :1] - b
    for _ in range(2000):
        total = total - b
    assert len(pickle.dumps(total)) < 20_000
    with pytest.raises(qs.ModelError, match="start the sum with the matrix"):
        total - qs.Variable((3, 3))


def test_a_matrix_iterates_by_rows_and_has_numpys_attributes():
    B = qs.Variable(size=(4, 3))
    assert (B.shape, B.ndim, B.size) == ((4, 3), 2, 12)
    np.testing.assert_array_equal([value(row, {B: POINT}) for row in B], POINT)


@pytest.mark.parametrize(
    "options", [{}, {"n": 0}, {"n": 2}, {"n": 5}, {"axis": 0, "n": 3}, {"prepend": 1, "append": POINT[:, :2]}]
)
def test_diff_takes_numpys_arguments(options):
    B = qs.Variable((4, 3))
    assert_same(qs.diff(B, **options), np.diff(POINT, **options), {B: POINT})


REFUSALS = {
    "sum": (lambda B: B + Y, r"\(4, 3\).*\(7, 3\)"),
    "vector": (lambda B: np.ones(4) - B, r"\(4,\).*\(4, 3\)"),
    "column": (lambda B: Y[:, :1] - B, r"\(7, 1\).*\(4, 3\)"),
    "constraint": (lambda B: B <= B.T, r"\(4, 3\).*\(3, 4\)"),
    "Parameter": (lambda B: qs.Parameter(Y) + qs.Parameter(X), r"\(7, 3\).*\(7, 4\)"),
    "new value": (lambda B: setattr(qs.Parameter(Y), "value", Y.T), r"\(7, 3\).*\(3, 7\)"),
    "times": (lambda B: X * B, r"\(7, 4\).*\(4, 3\).*@"),
    "sparse times": (lambda B: sp.csr_matrix(POINT) * B, "@"),
    "listed factor": (lambda B: B * [B[0, 0], 1, 2], "not convex"),
    "left product": (lambda B: Y @ B, r"\(7, 3\).*\(4, 3\)"),
    "right product": (lambda B: B @ X, r"\(4, 3\).*\(7, 4\)"),
    "Parameter product": (lambda B: qs.Parameter(Y) @ B, r"\(7, 3\).*\(4, 3\)"),
    "reshape": (lambda B: B.reshape(5, -1), r"\(4, 3\).*\(5, -1\)"),
    "axis": (lambda B: B.sum(axis=2), r"\(4, 3\).*axis cannot be 2"),
    "empty mean": (lambda B: B[:0].mean(), "no entries"),
    "index": (lambda B: B[0, 3], r"\(4, 3\).*out of bounds"),
    "unknown index": (lambda B: B[B[0, 0]], "integers"),
    "join": (lambda B: qs.concatenate([B, X]), r"\(4, 3\).*\(7, 4\)"),
    "join a vector": (lambda B: qs.concatenate([B[0], B]), r"\(3,\).*\(4, 3\)"),
    "list of matrices": (lambda B: qs.l1([B, B]), "concatenate"),
    "order": (lambda B: qs.diff(B, -1), "n must be"),
    "scalar diff": (lambda B: qs.diff(B[0, 0]), "scalar"),
    "shape": (lambda B: qs.Variable((2, -1)), "integer.*-1"),
}


@pytest.mark.parametrize(("write", "message"), REFUSALS.values(), ids=REFUSALS)
def test_a_misshapen_use_is_refused_with_both_shapes(write, message):
    with pytest.raises(qs.ModelError, match=message):
        write(qs.Variable((4, 3)))


def test_a_bad_index_is_an_index_error_too():
    with pytest.raises(IndexError, match="5 entries"):
        qs.Variable(5)[5]


def test_matrices_print_as_mathematics():
    B = qs.Variable((4, 3), name="B")
    assert str(X @ B[:, 1:] - B.T[0].mean()) == "A<7x4> @ B[:, 1:] - mean(B'[0])"
    assert str(qs.diff(B @ W, 2, axis=0).sum(axis=1)) == "sum(diff(B @ A<3x2>, 2, axis=0), axis=1)"
    assert str(qs.Problem(qs.l1(B))).endswith("B in R^(4 x 3)")
