"""Penalties on a graph, a grid or a set of knots. Each is a built-in atom on an affine expression."""

from collections.abc import Hashable, Iterable, Mapping, Sized
from functools import partial
from itertools import chain
from math import prod
from numbers import Integral
from typing import Any

import networkx as nx
import numpy as np

from qsocp.errors import ModelError
from qsocp.functional.wavelets import WaveletBasis
from qsocp.model import notation as nt
from qsocp.model.atoms import group_l2, l1
from qsocp.model.checks import Ints, as_axis, as_count, as_groups, as_shape, as_vector, as_weights
from qsocp.model.differences import diff
from qsocp.model.expression import Expression, as_expression, concatenate
from qsocp.model.objective import Atom
from qsocp.model.parameter import varying

__all__ = [
    "derivative_variation",
    "fused",
    "overlapping_groups",
    "total_variation",
    "tree_groups",
    "wavelet_tree",
]


def total_variation(expression: Any, *, shape: Any = None, isotropic: bool = False) -> Atom:
    """The total variation on a grid: the sum of `|z_a - z_b|` over cells that are neighbours along an axis.

    Args:
        expression: An affine expression whose shape is the grid's, such as an image.
        shape: The grid's shape, of any number of axes, for a vector that holds the cells row after row.
        isotropic: Whether to add up, over the cells, the Euclidean norm of the differences to the next cell
            along each axis. A cell on the far edge has fewer of them.
    """
    z = as_expression(expression)
    grid = z.shape if shape is None else as_shape(shape, "each length in shape")
    if prod(grid) != z.size or (z.ndim > 1 and grid != z.shape):
        raise ModelError(f"{z} has shape {z.shape}, so it does not fill a grid of shape {grid}")
    if z.size < 2:
        raise ModelError(f"a grid of shape {grid} has no neighbours, so there is nothing to fuse")
    z, cells = z.reshape(grid), np.arange(z.size).reshape(grid)
    axes = [axis for axis, length in enumerate(grid) if length > 1]
    steps = [diff(z, axis=axis) for axis in axes]
    if len(axes) == 1:
        return l1(steps[0])
    owners = np.concatenate([np.delete(cells, -1, axis) for axis in axes], axis=None)
    return group_l2(concatenate(steps, None), owners) if isotropic else l1(concatenate(steps, None))


def derivative_variation(expression: Any, knots: Any, *, axis: int = -1) -> Atom:
    """The total variation of the derivative of the broken line through the points `(knots_i, g_i)`.

    That is `sum_i |s_(i+1) - s_i|`, for the slopes `s_i = (g_(i+1) - g_i) / (knots_(i+1) - knots_i)`: the
    penalty of a quantile smoothing spline.

    Args:
        expression: The function's values g at the knots; or a matrix that holds several functions.
        knots: At least three, strictly increasing, and at any spacing.
        axis: For a matrix, the axis along which the knots run.
    """
    g, places = as_expression(expression), np.atleast_1d(as_vector(knots, "knots"))
    along, gaps = as_axis(axis, g.shape, g), np.diff(places)
    if g.shape[along] != places.size:
        raise ModelError(
            f"{g} has shape {g.shape}, but knots has shape {places.shape}: each knot needs a value"
        )
    if places.size < 3:
        raise ModelError(f"a slope can change only among three knots or more, but there are {places.size}")
    for i in np.flatnonzero(gaps <= 0)[:1]:
        raise ModelError(
            f"knots must increase strictly, but knots[{i}] is {places[i]:g} and knots[{i + 1}] is "
            f"{places[i + 1]:g}. Write knots, at = np.unique(x, return_inverse=True), and fit g[at]"
        )
    return l1(diff(diff(g, axis=axis) / gaps.reshape(-1, *[1] * (g.ndim - along - 1)), axis=axis))


def fused(
    expression: Any,
    graph: Any,
    *,
    groups: Any = None,
    norm: str = "l2",
    weight: str | None = "weight",
    weights: Any = None,
) -> Atom:
    """The fused penalty `sum over edges (a, b) of w_ab * ||z_a - z_b||`. A chain gives total variation.

    Args:
        expression: An affine vector z, with an entry for each node; or a matrix, with a row for each.
        graph: A networkx graph, or an array with a row `(a, b)` for each edge. Its nodes are positions in z,
            or labels of `groups`. Every edge counts once, whatever its direction, and entries without an
            edge are free.
        groups: One label for each entry, or for each row. An edge then compares two whole groups, of one
            size, entry by entry.
        norm: For rows and groups, "l2" makes neighbours equal as wholes, and "l1" in single entries.
        weight: The attribute of a networkx graph's edges that holds w, which is 1 where it is missing; None
            ignores it. 0 drops an edge, and inf makes its ends equal.
        weights: In place of that attribute, a w for each edge.
    """
    z = as_expression(expression)
    if norm not in ("l1", "l2"):
        raise ModelError(f"norm must be 'l1' or 'l2', got {norm!r}")
    edges = _edges(graph, "graph")
    nodes = _Nodes(z, graph if isinstance(graph, nx.Graph) else chain.from_iterable(edges), groups, "graph")
    if weights is None and isinstance(graph, nx.Graph):
        weights = [
            as_weights(data.get(weight, 1.0), 1, f"{weight}[{a!r}, {b!r}]", allow_inf=True)[0]
            for a, b, data in graph.edges(data=True)
        ]
    by_edge = varying(
        partial(as_weights, allow_inf=True), weights, len(edges), "weights", shape=(len(edges),)
    )
    ends = nodes.numbers(chain.from_iterable(edges)).reshape(-1, 2)
    if not (is_proper := ends[:, 0] != ends[:, 1]).any():
        raise ModelError("graph has no edge between two different nodes, so there is nothing to fuse")
    sizes = nodes.sizes[ends]
    for place in np.flatnonzero(sizes[:, 0] != sizes[:, 1])[:1]:
        a, b = edges[place]
        raise ModelError(
            f"an edge joins groups of different sizes: {a!r} has {sizes[place, 0]} entries, "
            f"but {b!r} has {sizes[place, 1]}"
        )
    first, second = (nodes.entries(end) for end in ends[is_proper].T)
    notation = nt.called("across_edges", z.notation)
    differences = (z.ravel()[first] - z.ravel()[second])._reshaped(first.shape, notation)
    by_edge = by_edge[is_proper]
    edge_numbers = np.arange(by_edge.size).repeat(sizes[is_proper, 0])
    if norm == "l1" or edge_numbers.size == by_edge.size:
        return l1(differences, weights=by_edge[edge_numbers])
    if np.ptp(sizes[is_proper]) == 0:
        return group_l2(
            differences._reshaped((by_edge.size, first.size // by_edge.size), notation),
            axis=1,
            weights=by_edge,
        )
    return group_l2(differences, edge_numbers, weights=dict(enumerate(as_vector(by_edge, "weights"))))


def overlapping_groups(expression: Any, members: Any, *, weights: Mapping[Any, float] | None = None) -> Atom:
    """The sum `sum_l w_l * ||z[members[l]]||_2` over groups that may share entries.

    An entry is zero as soon as any of its groups is, and an entry in no group is free.

    Args:
        expression: An affine vector z; or a matrix, whose rows then stand for the entries.
        members: A mapping from labels to positions in z; or just the lists of positions, such as
            `networkx.find_cliques(graph)`, which are then labelled 0, 1 and so on.
        weights: Keyed by label, and 1 where left out. 0 drops a group, and inf holds it at zero.
    """
    z = as_expression(expression)
    if isinstance(members, str | nx.Graph) or not isinstance(members, Iterable):
        raise ModelError(f"members must hold a list of positions for each group, got {members!r}")
    listed = members.items() if hasattr(members, "items") else enumerate(members)
    positions = {label: _positions(given, z.size, f"members[{label!r}]") for label, given in listed}
    if not positions:
        raise ModelError("members holds no group")
    every = np.concatenate(list(positions.values()))
    rows = _rows_of_nodes(z, np.unique(every).size)
    if every.max() >= len(rows):
        raise ModelError(
            f"members holds {every.max()}, but {z} has {len(rows)} rows. For entries, write .ravel()"
        )
    labels = [label for label, listed in positions.items() for _ in range(listed.size * rows.shape[1])]
    return group_l2(z.ravel()[rows[every].ravel()], labels, weights=weights)


def tree_groups(
    expression: Any, tree: Any, *, groups: Any = None, weights: Mapping[Any, float] | None = None
) -> Atom:
    """The sum over nodes of `w_node * ||z[the node and all its descendants]||_2`.

    The penalty sets whole subtrees to zero, so a node enters only with its ancestors.

    Args:
        expression: An affine vector z, with an entry for each node; or a matrix, with a row for each.
        tree: A networkx DiGraph, or an array with a row `(parent, child)` for each edge. A forest, or any
            directed graph without cycles, will do. Its nodes are positions in z, or labels of `groups`.
            Entries without a node are free.
        groups: One label for each entry, or for each row, to make each node a whole group.
        weights: Keyed by node, and 1 where left out. inf holds a node and its descendants at zero.
    """
    z = as_expression(expression)
    tree = tree if isinstance(tree, nx.Graph) else nx.from_edgelist(_edges(tree, "tree"), nx.DiGraph)
    nodes = _Nodes(z, tree, groups, "tree")
    numbers = nodes.numbers(tree)
    entries = dict(
        zip(tree, np.split(nodes.entries(numbers), np.cumsum(nodes.sizes[numbers])[:-1]), strict=True)
    )
    if not tree.is_directed():
        raise ModelError(
            "tree must be a DiGraph, from parents to children: see networkx.bfs_tree(graph, root)"
        )
    if not nx.is_directed_acyclic_graph(tree):
        raise ModelError(f"tree has a cycle, through {[edge[0] for edge in nx.find_cycle(tree)]}")
    below: dict[Hashable, Ints] = {}
    for node in reversed(list(nx.topological_sort(tree))):
        members = np.concatenate([entries[node], *(below[child] for child in tree[node])])
        below[node] = np.unique(members) if len(tree[node]) > 1 else members  # children may share nodes
    subtrees = {node: below[node] for node in tree}
    return overlapping_groups(z.ravel(), subtrees, weights=weights)


def wavelet_tree(basis: WaveletBasis, *, n_curves: int = 1) -> nx.DiGraph:
    """The tree of wavelet coefficients, for `tree_groups`: each points to the finer ones at its place.

    Args:
        basis: The curves' basis.
        n_curves: How many curves the design holds. Each gets a tree of its own.
    """
    size = basis.n_points * as_count(n_curves, "n_curves")
    children = np.flatnonzero(basis.parents >= 0)
    tree = nx.empty_graph(size, create_using=nx.DiGraph)
    for start in range(0, size, basis.n_points):
        tree.add_edges_from(np.column_stack([start + basis.parents[children], start + children]).tolist())
    return tree


def _edges(graph: Any, name: str) -> list[tuple[Hashable, Hashable]]:
    if isinstance(graph, nx.Graph):
        return list(graph.edges())
    listed = graph.to_numpy() if hasattr(graph, "to_numpy") else graph
    try:
        return [(a, b) for a, b in (listed.tolist() if isinstance(listed, np.ndarray) else listed)]
    except (TypeError, ValueError):
        shape = f" of shape {graph.shape}" if hasattr(graph, "shape") else ""
        raise ModelError(
            f"{name} must be a networkx graph, or have a row (a, b) for each edge; got {type(graph).__name__}"
            f"{shape}. For two vectors of ends write np.column_stack([a, b]), and for an adjacency matrix "
            "networkx.from_numpy_array or networkx.from_scipy_sparse_array"
        ) from None


def _rows_of_nodes(z: Expression, count: int) -> Ints:
    """The flat entries at each position: a row of z, unless there are as many nodes as it has entries."""
    is_flat = z.ndim < 2 or count == z.size
    return np.arange(z.size).reshape(z.size if is_flat else z.shape[0], -1)


class _Nodes:
    """Which entries of z belong to each node of a graph.

    Attributes:
        sizes: How many each has, by its number.
    """

    def __init__(self, z: Expression, nodes: Iterable[Hashable], groups: Any, name: str):
        if not (used := dict.fromkeys(nodes)):
            raise ModelError(f"{name} has no nodes")
        rows = _rows_of_nodes(z, len(groups) if isinstance(groups, Sized) else len(used))
        by_row, labels = as_groups(np.arange(len(rows)) if groups is None else groups, len(rows))
        self._numbers = {label: number for number, label in enumerate(labels)}
        self._entries = rows[np.argsort(by_row, kind="stable")].ravel()
        self.sizes = np.bincount(by_row) * rows.shape[1]
        for node in used:
            if node not in self._numbers:
                kind = "position" if len(rows) == z.size else "row"
                position = f"a {kind} from 0 to {len(rows) - 1}; name them with groups="
                known = position if groups is None else "among the groups"
                raise ModelError(f"{name} has the node {node!r}, which is not {known}")

    def numbers(self, nodes: Iterable[Hashable]) -> Ints:
        return np.fromiter(map(self._numbers.__getitem__, nodes), np.intp)

    def entries(self, numbers: Ints) -> Ints:
        """Those of the nodes with these numbers, end to end."""
        starts, sizes = (np.cumsum(self.sizes) - self.sizes)[numbers], self.sizes[numbers]
        return self._entries[np.arange(sizes.sum()) + (starts - (np.cumsum(sizes) - sizes)).repeat(sizes)]


def _positions(given: Any, size: int, name: str) -> Ints:
    if not isinstance(given, Iterable):
        raise ModelError(
            f"{name} must list positions, got {given!r}; one label for each entry is for group_l2"
        )
    if (
        isinstance(given, np.ndarray)
        and given.dtype.kind == "i"
        and given.ndim == 1
        and given.size
        and 0 <= given.min() <= given.max() < size
    ):
        return np.unique(given)
    positions = list(given)
    if not positions:
        raise ModelError(f"{name} is empty")
    for position in positions:
        if isinstance(position, bool) or not isinstance(position, Integral) or not 0 <= int(position) < size:
            raise ModelError(f"{name} holds {position}, which is not a position from 0 to {size - 1}")
    return np.unique(positions)
