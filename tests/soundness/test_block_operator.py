"""`X @ B` in the standard form: it acts as its written-out matrix, and holds X once."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qsocp as qs
from qsocp.linalg.blocks import BlockOperator
from qsocp.linalg.system import RowBlock, System
from qsocp.model.linear import dense
from qsocp.standard.assembly import assemble

RNG = np.random.default_rng(0)
X, Z, W = RNG.normal(size=(9, 4)), RNG.normal(size=(9, 2)), RNG.uniform(1, 2, (9, 3))
SHAPES = [(4, 3), (2, 3), (3,), (9,)]
# Each is written once, for Variables and for arrays.
EXPRESSIONS = {
    "product": lambda B, C, a, e: X @ B,
    "intercepts": lambda B, C, a, e: -a - 2 * (X @ B),
    "two designs": lambda B, C, a, e: X @ B + Z @ C + a,
    "weights": lambda B, C, a, e: W * (X @ B + a),
    "row effects": lambda B, C, a, e: X @ B + e[:, None],
    "transposed": lambda B, C, a, e: (X @ B + a).T,
    "some cells": lambda B, C, a, e: (X @ B + a)[W > 1.2],
    "differences": lambda B, C, a, e: X @ (B[:, 1:] - B[:, :-1]),
}


def solved_with(operator, weights, right):
    """(A'WA + I)^-1 times a vector, with the operator as it is stored in a large model."""
    system = System([RowBlock(operator.widened(200))], 200)
    system.factor(weights, diagonal=1.0)
    return system.solve(np.pad(right, (0, 200 - right.size)), np.zeros(weights.size))[0][: right.size]


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_the_operator_is_its_written_out_matrix(name):
    write, rng = EXPRESSIONS[name], np.random.default_rng(1)
    *starts, size = np.cumsum([0, *map(np.prod, SHAPES)]).tolist()
    variables = [qs.Variable(shape) for shape in SHAPES]
    operator = assemble(write(*variables), dict(zip(variables, starts, strict=True)), size)
    assert isinstance(operator, BlockOperator)
    A = np.array([write(*map(np.reshape, np.split(x, starts[1:]), SHAPES)).ravel() for x in np.eye(size)]).T
    x, u, weights = rng.normal(size=size), rng.normal(size=len(A)), rng.uniform(1, 2, len(A))
    units, columns, kept = rng.uniform(1, 2, size), np.arange(1, size, 2), rng.random(len(A)) < 0.7
    for found, expected in [
        (operator.apply(x), A @ x),
        (operator.adjoint(u), u @ A),
        (operator.used, A.any(axis=0)),
        (dense(operator.sparse()), A),
        (dense(operator.pick(columns, np.flatnonzero(kept))), A[kept][:, columns]),
        (solved_with(operator, weights, x), np.linalg.solve(A.T * weights @ A + np.eye(size), x)),
        (operator.on_columns(columns).apply(x[columns]), A[:, columns] @ x[columns]),
        (operator.restricted(kept).apply(x), A[kept] @ x),
        (operator.scaled(weights, units).apply(x), A @ (units * x) / weights),
        (operator.row_norms(units), np.linalg.norm(A * units, axis=1)),
        (operator.adjoint_magnitudes(np.abs(u), columns), (np.abs(u) @ np.abs(A))[columns]),
    ]:
        assert_allclose(found, expected, atol=1e-12)


def test_the_lowering_holds_the_design_once():
    design, count = RNG.normal(size=(2000, 200)), 12
    y, taus = design[:, 0] + RNG.normal(size=2000), np.linspace(0.1, 0.9, count)
    tracemalloc.start()
    try:
        B = qs.Variable((200, count))
        problem = qs.Problem(qs.check_loss(y[:, None] - qs.Variable(count) - design @ B, taus) + qs.l1(B))
        problem._lowered().form()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 5 * design.nbytes  # a copy for each quantile would be 12, and 18 with its indices
