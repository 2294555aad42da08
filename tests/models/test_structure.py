import networkx as nx
import numpy as np
import pytest

import qsocp as qs
from qsocp.structure import fused, overlapping_groups, tree_groups, wavelet_tree
from tests.models.catalogue import BASIS, CASES, GROUPS, REGIONS, P, sample, weighted

X, y = sample()


def fit(penalty, X=X):
    return qs.recipes.regression(X, y, penalty=penalty).solve()


def value(penalty, z):
    variable = qs.Variable(len(z))
    atom = penalty(variable)
    return atom.value(atom.evaluate({variable.key: np.array(z, float)}))


def test_edges_count_once_each_with_the_named_weight():
    graph = nx.MultiDiGraph([(0, 1, {"weight": 2, "area": 5}), (1, 0, {}), (0, 1, {}), (2, 2, {})])
    values = [value(lambda z, w=w: fused(z, graph, weight=w), [1, 2, 9]) for w in ("weight", "area", None)]
    assert values == [4, 7, 3]


def test_nodes_may_be_any_labels():
    image = nx.grid_2d_graph(2, 2)
    assert value(lambda z: fused(z, image, groups=list(image)), [0, 1, 3, 7]) == 1 + 3 + 6 + 4


def test_interleaved_groups_give_the_same_fit():
    order = np.arange(P).reshape(4, 4).T.ravel()
    plain = fit(lambda t: 5 * fused(t, weighted(REGIONS), groups=GROUPS))
    mixed = fit(lambda t: 5 * fused(t, weighted(REGIONS), groups=GROUPS[order]), X[:, order])
    assert mixed.objective == pytest.approx(plain.objective, rel=2e-6)


def test_an_edge_of_weight_inf_joins_and_one_of_weight_zero_is_absent():
    solution = fit(lambda t: fused(t, weighted([(0, 4, np.inf), (1, 5, 0.0), (2, 6, 1.0)])))
    assert solution["theta"][0] == pytest.approx(solution["theta"][4], abs=1e-6)
    without = fit(lambda t: fused(t, weighted([(0, 4, np.inf), (2, 6, 1.0)])))
    assert solution.objective == pytest.approx(without.objective, rel=2e-6)


def test_a_node_of_weight_inf_holds_its_subtree():
    theta = fit(lambda t: 0.1 * tree_groups(t, nx.DiGraph([(0, 1), (1, 2), (0, 3)]), weights={1: np.inf}))[
        "theta"
    ]
    assert (theta[:4] == 0).tolist() == [False, True, True, False]


def test_groups_may_come_from_a_graph():
    bow_tie = nx.Graph([(0, 1), (1, 2), (0, 2), (2, 3)])
    assert value(lambda z: overlapping_groups(z, nx.find_cliques(bow_tie)), [0, 4, 3, 4, 99]) == 10


def test_a_fine_coefficient_enters_only_with_its_ancestors():
    response = y + 4 * X[:, 13]  # whose ancestors 6, 3, 1 and 0 include one with no effect
    lasso = CASES["nonnegative"].build(X, response, 8.0, constraints=None).solve()["theta"]
    assert lasso[13] != 0 and lasso[6] == 0
    is_used = np.abs(CASES["wavelet tree"].build(X, response, 3.0).solve()["theta"]) > 1e-6
    assert is_used[13] and not is_used.all()
    assert is_used[BASIS.parents[1:][is_used[1:]]].all()


@pytest.mark.parametrize(("n_points", "level", "roots"), [(16, None, 1), (93, None, 1), (100, 3, 12)])
def test_the_wavelet_tree_is_a_forest_for_any_length(n_points, level, roots):
    basis = qs.WaveletBasis(n_points, level=level)
    tree, levels = wavelet_tree(basis, n_curves=2), np.tile(basis.levels, 2)
    assert len(tree) == 2 * n_points and nx.is_branching(tree)
    assert nx.number_weakly_connected_components(tree) == 2 * roots
    assert all(levels[b] == levels[a] + 1 and a // n_points == b // n_points for a, b in tree.edges)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda z: fused(z, nx.path_graph(5)), "node 4, which is not a position from 0 to 3"),
        (lambda z: fused(z, nx.Graph(["ax"]), groups=list("aabb")), "'x', which is not among the groups"),
        (lambda z: fused(z, nx.Graph(["ab"]), groups=list("abbb")), "'a' has 1 entries, but 'b' has 3"),
        (lambda z: fused(z, weighted([(0, 1, -2)])), r"weight\[0, 1\] is -2"),
        (lambda z: fused(z, weighted([(0, 1, np.nan)])), "NaN"),
        (lambda z: fused(z, nx.empty_graph(4)), "no edge"),
        (lambda z: fused(z, np.eye(4)), "networkx graph"),
        (lambda z: fused(z, nx.path_graph(4), norm="max"), "norm"),
        (lambda z: overlapping_groups(z, {"a": [0, 4]}), r"members\['a'\] holds 4"),
        (lambda z: overlapping_groups(z, [[True, False, True, True]]), "not a position"),
        (lambda z: overlapping_groups(z, [[0], []]), r"members\[1\] is empty"),
        (lambda z: overlapping_groups(z, [0, 0, 1, 1]), "group_l2"),
        (lambda z: overlapping_groups(z, []), "no group"),
        (lambda z: tree_groups(z, nx.path_graph(4)), "DiGraph"),
        (lambda z: tree_groups(z, nx.DiGraph([(0, 1), (1, 0)])), "cycle"),
        (lambda z: tree_groups(z, nx.DiGraph([(0, 1)]), weights={3: 1.0}), "label 3"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(qs.ModelError, match=message):
        call(qs.Variable(4))


MATRIX, EDGES = np.random.default_rng(0).normal(size=(4, 3)), np.array([[0, 1], [1, 2], [1, 3]])


def on_rows(penalty):
    return value(lambda z: penalty(z.reshape(4, 3)), MATRIX.ravel())


@pytest.mark.parametrize(
    "graph", [EDGES, EDGES.tolist(), nx.DiGraph(EDGES.tolist())], ids=["array", "list", "graph"]
)
def test_the_nodes_of_a_matrix_are_its_rows(graph):
    steps = MATRIX[EDGES[:, 0]] - MATRIX[EDGES[:, 1]]
    by_edge = np.linalg.norm(steps, axis=1)
    assert on_rows(lambda B: fused(B, graph, weights=[1, 2, 3])) == pytest.approx(by_edge @ [1, 2, 3])
    assert on_rows(lambda B: fused(B, graph, norm="l1")) == pytest.approx(np.abs(steps).sum())
    subtrees = [[0, 1, 2, 3], [1, 2, 3], [2], [3]]
    expected = pytest.approx(sum(np.linalg.norm(MATRIX[rows]) for rows in subtrees))
    assert on_rows(lambda B: tree_groups(B, graph)) == expected
    assert on_rows(lambda B: overlapping_groups(B, subtrees)) == expected


def test_rows_may_have_names_and_a_node_for_each_entry_goes_by_entries():
    named = on_rows(lambda B: fused(B, [("d", "a")], groups=list("abcd")))
    assert named == pytest.approx(np.linalg.norm(MATRIX[3] - MATRIX[0]))
    assert on_rows(lambda B: fused(B, nx.path_graph(12))) == pytest.approx(
        np.abs(np.diff(MATRIX.ravel())).sum()
    )
    with pytest.raises(qs.ModelError, match="node 4, which is not a row from 0 to 3"):
        on_rows(lambda B: fused(B, EDGES + 1))
