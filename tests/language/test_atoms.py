"""Each atom's value, proximal map, conjugate and dual set describe one function: the one in its formula."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import quad
from scipy.special import huber

import qsocp as qs
from qsocp.model.atoms.ranked import _sorting_network
from qsocp.model.linear import dense
from tests.core.support import rho

SHAPE, SIZE = (4, 3), 12
TAUS, ROWS = np.array([0.1, 0.5, 0.8]), np.array([[1.0], [0.0], [2.0], [0.5]])
LABELS = np.array(list("abacbbdaacbb"))
FALLING, LARGEST = np.linspace(2, 0.1, SIZE), np.r_[2.0, np.ones(3), np.zeros(8)]
FACTOR = np.random.default_rng(0).normal(size=(20, SIZE))
FULL, SINGULAR = FACTOR.T @ FACTOR, FACTOR[:5].T @ FACTOR[:5]
STEPS = np.diff(np.eye(SIZE)[:9], axis=0)  # leaves the last three entries out


def smoothed(r, tau, width):
    return quad(lambda t: rho(r + t, tau), -width, width, points=[np.clip(-r, -width, width)])[0] / (
        2 * width
    )


def descending(z):
    return np.sort(np.abs(z), axis=None)[::-1]


# Each atom of a 4 x 3 matrix, and its formula.
ATOMS = {
    "check_loss": (lambda z: qs.check_loss(z, TAUS, weights=ROWS), lambda z: (ROWS * rho(z, TAUS)).sum()),
    "l1": (lambda z: qs.l1(z, weights=TAUS), lambda z: (TAUS * np.abs(z)).sum()),
    "ridge": (lambda z: qs.ridge(z, weights=ROWS), lambda z: (ROWS * z**2).sum()),
    "pos": (lambda z: qs.pos(z, weights=ROWS), lambda z: (ROWS * z.clip(0)).sum()),
    "l2": (qs.l2, np.linalg.norm),
    "group_l2 by row": (
        lambda z: qs.group_l2(z, axis=1, weights=ROWS[:, 0]),
        lambda z: ROWS[:, 0] @ np.linalg.norm(z, axis=1),
    ),
    "group_l2 by label": (
        lambda z: qs.group_l2(z, ["a", "b", "a"], weights={"b": 2}),
        lambda z: np.linalg.norm(z[:, ::2]) + 2 * np.linalg.norm(z[:, 1]),
    ),
    "linf": (qs.linf, lambda z: np.abs(z).max()),
    "linf by column": (lambda z: qs.linf(z, axis=0), lambda z: np.abs(z).max(axis=0).sum()),
    "linf by label": (
        lambda z: qs.linf(z, LABELS, weights={"a": 3, "c": 0}),
        lambda z: sum(
            w * np.abs(z.ravel()[k == LABELS]).max() for k, w in zip("abd", [3, 1, 1], strict=True)
        ),
    ),
    "slope": (lambda z: qs.sorted_l1(z, FALLING), lambda z: FALLING @ descending(z)),
    "k largest": (lambda z: qs.sorted_l1(z, LARGEST), lambda z: LARGEST @ descending(z)),
    "equal weights": (lambda z: qs.sorted_l1(z, np.ones(SIZE)), lambda z: np.abs(z).sum()),
    "definite": (lambda z: qs.quad_form(z.ravel(), FULL), lambda z: z.ravel() @ FULL @ z.ravel()),
    "singular": (lambda z: qs.quad_form(z.ravel(), SINGULAR), lambda z: z.ravel() @ SINGULAR @ z.ravel()),
    "sparse": (
        lambda z: qs.quad_form(z.ravel(), sp.csr_array(STEPS.T @ STEPS)),
        lambda z: (np.diff(z.ravel()[:9]) ** 2).sum(),
    ),
    "expectile": (
        lambda z: qs.expectile_loss(z, TAUS, weights=ROWS),
        lambda z: (ROWS * np.abs(TAUS - (z < 0)) * z**2).sum(),
    ),
    "smoothed": (
        lambda z: qs.smoothed_check_loss(z, TAUS, 0.7, weights=ROWS),
        lambda z: (ROWS * np.vectorize(smoothed)(z, TAUS, 0.7)).sum(),
    ),
    "huber": (
        lambda z: qs.huber_loss(z, TAUS, 0.7, weights=ROWS),
        lambda z: (ROWS * np.abs(TAUS - (z < 0)) * 2 * huber(0.7, z)).sum(),
    ),
    "slope by column": (
        lambda z: qs.sorted_l1(z, FALLING[:4], axis=0),
        lambda z: sum(FALLING[:4] @ descending(column) for column in z.T),
    ),
}
every_atom = pytest.mark.parametrize("name", ATOMS)


def atom_of(name):
    return ATOMS[name][0](qs.Variable(SHAPE, name="z"))


def random_scales(atom):
    return np.exp(np.random.default_rng(1).normal(size=atom.size))[atom.scale_classes()]


def as_solvers_have_it(name):
    atom = atom_of(name)
    atom = atom.restricted(~atom.idle_rows())
    return atom.rescaled(random_scales(atom))


def points(size):
    rng = np.random.default_rng(2)
    return [scale * rng.normal(size=size) for scale in (0.01, 0.3, 1, 3, 100) for _ in range(4)]


def assert_conjugate_pair(atom, v, step):
    """u = (v - prox) / step is a subgradient at the prox, where Fenchel and Young's inequality is tight."""
    z = atom.prox(v, step)
    u = (v - z) / step
    np.testing.assert_allclose(atom.project_dual(u), u, atol=1e-9 * np.abs(v).max() / step)
    assert atom.value(z) + atom.conjugate(u) == pytest.approx(u @ z, rel=1e-8, abs=1e-10 * (v @ v))


@every_atom
def test_the_value_is_the_formula(name):
    atom = atom_of(name)
    for z in points(SIZE):
        assert atom.value(z) == pytest.approx(ATOMS[name][1](z.reshape(SHAPE)), rel=1e-11)


@every_atom
def test_check_atom_passes(name):
    assert {"convexity", "conic_form", "prox"} <= set(qs.check_atom(atom_of(name)))


@every_atom
def test_weights_take_up_scales_and_idle_rows_can_go(name):
    atom = atom_of(name)
    scales, kept = random_scales(atom), ~atom.idle_rows()
    for z in points(SIZE):
        assert atom.rescaled(scales).value(z) == pytest.approx(atom.value(scales * z), rel=1e-11)
        assert atom.restricted(kept).value(z[kept]) == pytest.approx(atom.value(z), rel=1e-11)
    assert np.all(atom.restricted(kept).dual_room() > 0)


@every_atom
def test_fenchel_young_equality(name):
    for atom in (atom_of(name), as_solvers_have_it(name)):
        assert atom.has_conjugate and atom.is_nonnegative
        for v in points(atom.size):
            assert_conjugate_pair(atom, v, 0.4)


@every_atom
def test_moreaus_identity_gives_the_projection(name):
    """The slope at infinity has the same dual set, and its prox is the limit of prox(t u, t) / t."""
    atom = as_solvers_have_it(name)
    t = 1.0 if atom.degree == 1 else 1e11
    for u in points(atom.size):
        np.testing.assert_allclose(atom.project_dual(u), u - atom.prox(t * u, t) / t, atol=1e-7)


@every_atom
def test_the_dual_norm_says_how_far_to_shrink(name):
    atom = as_solvers_have_it(name)
    for u in points(atom.size):
        norm = atom.dual_norm(u)
        if norm is None:
            assert not np.allclose(atom.project_dual(1e-9 * u) / 1e-9, u)
        elif norm == 0:
            np.testing.assert_array_equal(atom.project_dual(1e30 * u), 1e30 * u)
        else:
            inside, outside = u / norm * (1 - 1e-9), u / norm * (1 + 1e-9)
            np.testing.assert_array_equal(atom.project_dual(inside), inside)
            assert np.any(atom.project_dual(outside) != outside)
            assert atom.dual_norm(atom.project_dual(1e17 * u)) <= 1 + 1e-13


@pytest.mark.parametrize("name", [name for name in ATOMS if "l2" not in name])  # a ball has no flat faces
def test_the_faces_give_the_jacobian_of_the_projection(name):
    atom = as_solvers_have_it(name)
    identity = np.eye(atom.size)
    with_ties = np.resize([40.0, -30, 25, 21, 17.5, 0, 0, 0.01, -0.01, 0.01, 0, 0], atom.size)
    for u in points(atom.size) + [with_ties] * (name in ("linf", "k largest")):
        faces = dense(atom.dual_faces(u - atom.project_dual(u)))
        slopes = [
            (atom.project_dual(u + 1e-7 * e) - atom.project_dual(u - 1e-7 * e)) / 2e-7 for e in identity
        ]
        np.testing.assert_allclose(faces.T @ faces, np.eye(faces.shape[1]), atol=1e-12)
        np.testing.assert_allclose(identity - faces @ faces.T, slopes, atol=1e-5)


@every_atom
def test_the_slope_at_infinity(name):
    atom = as_solvers_have_it(name)
    for direction in points(atom.size):
        expected = np.inf if atom.degree == 2 else atom.value(1e15 * direction) / 1e15
        assert atom.slope_at_infinity(direction) == pytest.approx(expected)
    assert atom.slope_at_infinity(np.zeros(atom.size)) == 0


def test_the_smoothed_loss_is_linear_beyond_its_width_in_any_units():
    atom = qs.smoothed_check_loss(qs.Variable(2), 0.3, 0.5)
    assert (atom.linear_beyond, atom.rescaled(np.array([5.0, 10.0])).linear_beyond) == (0.5, 0.1)
    assert atom.value(np.zeros(2)) == 2 * 0.5 / 4


@every_atom
def test_an_atom_that_has_been_used_pickles(name):
    atom, v = atom_of(name), points(SIZE)[9]
    z = atom.prox(v, 1.0)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(atom)).prox(v, 1.0), z)


def conic_rows(weights):
    z = qs.Variable(len(weights))
    return sum(constraint.size for constraint in qs.sorted_l1(z, weights).conic_form(z)[1])


def test_the_conic_form_of_sorted_l1_is_small():
    assert conic_rows(1.0 * (np.arange(2000) < 200)) == 4 * 2000
    assert conic_rows(np.linspace(2, 1, 2000)) < 100 * 2000


@pytest.mark.parametrize("size", [2, 3, 7, 16, 33, 100])
def test_the_network_sorts(size):
    first, second, last = _sorting_network(size)
    wires = list(np.random.default_rng(0).normal(size=(size, 300)))
    for a, b in zip(first, second, strict=True):
        wires += [np.maximum(wires[a], wires[b]), np.minimum(wires[a], wires[b])]
    np.testing.assert_array_equal(np.array(wires)[last], np.sort(wires[:size], axis=0)[::-1])


def difference_gram(size, order):
    steps = sp.eye_array(size, format="csr")
    for _ in range(order):
        steps = steps[1:] - steps[:-1]
    return steps.T @ steps


LARGE = {  # a matrix, and the dimension of its null space
    "chain": (difference_gram(3000, 1), 1),
    "curvature": (difference_gram(300, 2), 2),
    "grid": (sp.kronsum(difference_gram(40, 1), difference_gram(40, 1)), 1),
    "definite": (difference_gram(3000, 1) + sp.eye_array(3000), 0),
    "pieces": (sp.block_diag([difference_gram(50, 1)] * 20 + [sp.csr_array((30, 30))]), 50),
}


@pytest.mark.parametrize(("Q", "nullity"), LARGE.values(), ids=LARGE)
def test_a_large_sparse_form_stays_sparse(Q, nullity):
    size = Q.shape[0]
    atom = qs.quad_form(qs.Variable(size), Q)
    root, null = atom.factored.root, dense(atom.dual_faces(np.zeros(size)))
    assert sp.issparse(root) and root.nnz < 40 * size
    assert abs(root.T @ root - Q).max() < 1e-9
    assert null.shape[1] == nullity
    assert all(atom.slope_at_infinity(direction) == 0 for direction in null.T)
    point = np.random.default_rng(0).normal(size=size)
    assert_conjugate_pair(atom.rescaled(random_scales(atom)), point, 2.0)
    with pytest.raises(qs.ModelError, match="semidefinite"):
        qs.quad_form(qs.Variable(size), Q - (1e-8 if nullity else 1.1) * sp.eye_array(size))


def test_the_rank_of_a_form_does_not_depend_on_units():
    units = np.geomspace(1e-8, 1e8, SIZE)
    atom = qs.quad_form(qs.Variable(SIZE), units[:, None] * SINGULAR * units).rescaled(1 / units)
    null = dense(atom.dual_faces(np.zeros(SIZE)))
    assert null.shape[1] == SIZE - 5
    assert all(atom.slope_at_infinity(z) == 0 and 0 <= atom.value(z) < 1e-13 for z in null.T)
    assert atom.slope_at_infinity(null[:, 0] + 1e-7 * FACTOR[0]) == np.inf


def test_rounding_in_a_form_is_no_fault():
    basis = np.linalg.qr(np.c_[np.eye(SIZE)[0], FACTOR[:3].T] @ FACTOR[8:12, :4]).Q
    for Q in (np.eye(SIZE) - basis @ basis.T, np.linalg.inv(FULL), np.zeros((SIZE, SIZE))):
        assert_conjugate_pair(qs.quad_form(qs.Variable(SIZE), Q), FACTOR[7], 1.0)


PRINTS = {
    "check_loss": "sum w rho_tau(z)",
    "pos": "sum w (z)_+",
    "l2": "||z||_2",
    "group_l2 by row": "sum_l w_l ||z_l||_2",
    "linf": "||z||_inf",
    "linf by column": "sum_l ||z[:, l]||_inf",
    "slope": "sum_i w_i |z|_(i)",
    "definite": "vec(z)' Q<12x12> vec(z)",
    "expectile": "sum w |tau - 1[r < 0]| r^2 (r = z)",
    "smoothed": "sum w rho^0.7_tau(z)",
}


@pytest.mark.parametrize(("name", "text"), PRINTS.items())
def test_an_atom_prints_as_mathematics(name, text):
    atom = atom_of(name)
    latex = atom._repr_latex_()
    assert str(atom) == text
    assert (latex.count("{"), latex.count(r"\left")) == (latex.count("}"), latex.count(r"\right"))


REFUSALS = {
    "taus": (lambda B: qs.check_loss(B, [0.1, 0.9]), r"\(2,\).*\(4, 3\).*composite_check_loss"),
    "taus that enlarge": (lambda B: qs.check_loss(B[:, :1], TAUS), r"\(3,\).*\(4, 1\)"),
    "bad tau": (lambda B: qs.check_loss(B, [0.1, 1, 0.9]), r"quantile\[1\] is 1"),
    "row weights": (lambda B: qs.check_loss(B, weights=np.ones(4)), r"weights.*\(4,\).*\(4, 3\)"),
    "labels": (lambda B: qs.group_l2(B, list("aabb")), r"groups.*\(4,\).*\(4, 3\)"),
    "labels and axis": (lambda B: qs.group_l2(B, LABELS, axis=1), "only one"),
    "neither": (qs.group_l2, "l2"),
    "axis": (lambda B: qs.linf(B, axis=2), r"\(4, 3\).*axis"),
    "weights by axis": (lambda B: qs.linf(B, axis=1, weights=TAUS), r"\(3,\).*\(4,\)"),
    "keys by axis": (lambda B: qs.group_l2(B, axis=1, weights={0: 2}), "array"),
    "bounds": (lambda B: qs.soc(B, TAUS, axis=1), r"\(4,\).*\(3,\)"),
    "cone's labels and axis": (lambda B: qs.soc(B, 1, groups=LABELS, axis=1), "only one"),
    "short": (lambda B: qs.sorted_l1(B, [1, 1]), "2 entries, but 12.*pad them with zeros"),
    "rising": (lambda B: qs.sorted_l1(B[0], [3, 1, 2]), r"not increase.*weights\[2\] is 2"),
    "negative": (lambda B: qs.sorted_l1(B[0], [1, 0, -1]), r"weights\[2\] is -1"),
    "Q's shape": (lambda B: qs.quad_form(B[0], FULL), r"\(12, 12\).*\(3,\)"),
    "matrix in a form": (lambda B: qs.quad_form(B, FULL), "ravel"),
    "asymmetric": (lambda B: qs.quad_form(B[0], np.tri(3)), r"symmetric.*Q\[0, 1\] is 0"),
    "asymmetric sparse": (lambda B: qs.quad_form(B[0], sp.csr_array(np.tri(3))), "symmetric"),
    "indefinite": (lambda B: qs.quad_form(B.ravel(), SINGULAR - 1e-8 * np.eye(SIZE)), "semidefinite"),
    "hollow": (lambda B: qs.quad_form(B[0], 1 - np.eye(3)), "semidefinite"),
    "width": (lambda B: qs.smoothed_check_loss(B, 0.5, 0), "width must be positive"),
    "infinite width": (lambda B: qs.smoothed_check_loss(B, 0.5, np.inf), "width"),
    "expectile": (lambda B: qs.expectile_loss(B, 1), "tau is 1"),
    "Parameter": (
        lambda B: qs.l1(B, weights=qs.Parameter(np.negative(TAUS))),
        "weights must not be negative",
    ),
}


@pytest.mark.parametrize(("write", "message"), REFUSALS.values(), ids=REFUSALS)
def test_a_bad_atom_is_refused_where_it_is_written(write, message):
    with pytest.raises(qs.ModelError, match=message):
        write(qs.Variable(SHAPE))


@pytest.mark.parametrize("shape", [(), (5,), SHAPE])
def test_a_list_of_one_level_is_that_level(shape):
    assert str(qs.check_loss(qs.Variable(shape, name="r"), [0.3])) == "sum rho_0.3(r)"
