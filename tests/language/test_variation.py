"""Total variation on grids, and of a derivative on uneven knots."""

import networkx as nx
import numpy as np
import pytest

import qsocp as qs
from qsocp.structure import derivative_variation, fused, total_variation

RNG = np.random.default_rng(0)


def value_at(write, array):
    z = qs.Variable(array.shape)
    atom = write(z)
    return atom.value(atom.evaluate({z.key: array.ravel()}))


@pytest.mark.parametrize("shape", [(5,), (4, 3), (1, 4), (3, 1, 2), (2, 3, 4)])
@pytest.mark.parametrize("isotropic", [False, True])
def test_total_variation_on_any_grid(shape, isotropic):
    z = RNG.normal(size=shape)
    steps = [np.diff(z, axis=axis, append=z.take([-1], axis)) for axis in range(z.ndim)]
    expected = pytest.approx(np.linalg.norm(steps, 2 if isotropic else 1, axis=0).sum())
    assert value_at(lambda z: total_variation(z, isotropic=isotropic), z) == expected
    assert value_at(lambda z: total_variation(z, shape=shape, isotropic=isotropic), z.ravel()) == expected


def test_it_is_the_fused_penalty_of_the_grids_graph():
    z, grid = RNG.normal(size=(4, 3)), nx.grid_2d_graph(4, 3)
    assert value_at(total_variation, z) == pytest.approx(
        value_at(lambda z: fused(z, grid, groups=list(grid)), z)
    )


def test_the_derivatives_variation_is_the_sum_of_the_bends():
    knots = np.array([0, 0.1, 1, 2.5, 2.6, 7])
    g = 3 * knots + 2 * np.maximum(knots - 1, 0) - 5 * np.maximum(knots - 2.6, 0)
    assert value_at(lambda g: derivative_variation(g, knots), g) == pytest.approx(7)
    assert value_at(lambda g: derivative_variation(g, knots), np.array([g, 2 * g])) == pytest.approx(21)
    assert value_at(lambda g: derivative_variation(g, knots, axis=0), np.outer(g, range(6))) == pytest.approx(
        105
    )


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda z: total_variation(z, shape=(3, 2)), r"\(4,\).*\(3, 2\)"),
        (lambda z: total_variation(z.reshape(2, 2), shape=(4, 1)), r"\(2, 2\).*\(4, 1\)"),
        (lambda z: total_variation(z[0]), "no neighbours"),
        (lambda z: derivative_variation(z, [0, 2, 1, 3]), r"knots\[1\] is 2 and knots\[2\] is 1"),
        (lambda z: derivative_variation(z, [0, 1, 3, 3]), r"knots\[3\] is 3.*unique"),
        (lambda z: derivative_variation(z, [0, 1, 2]), r"\(4,\).*\(3,\)"),
        (lambda z: derivative_variation(z[:2], [0, 1]), "three knots"),
    ],
)
def test_a_bad_grid_is_refused(write, message):
    with pytest.raises(qs.ModelError, match=message):
        write(qs.Variable(4))
