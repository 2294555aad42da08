"""Penalties with the structure of a networkx graph. Each is a built-in atom on an affine expression."""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral
from typing import Any

import networkx as nx
import numpy as np

from qsocp.errors import ModelError
from qsocp.functional.wavelets import WaveletBasis
from qsocp.model.atoms import group_l2, l1
from qsocp.model.checks import Ints, as_count, as_groups, as_weights
from qsocp.model.expression import Expression, as_expression, concatenate
from qsocp.model.objective import Atom

__all__ = ["fused", "overlapping_groups", "tree_groups", "wavelet_tree"]


def fused(
    expression: Any, graph: nx.Graph, *, groups: Any = None, norm: str = "l2", weight: str | None = "weight"
) -> Atom:
    """The fused penalty `sum over edges (a, b) of w_ab * ||z_a - z_b||`. A chain gives total variation.

    Args:
        expression: An affine vector z.
        graph: Its nodes are positions in z, or labels of `groups`. Every edge counts once, whatever its
            direction, and entries without an edge are free.
        groups: One label for each entry. An edge then compares two whole groups, of one size, entry by entry.
        norm: For groups, "l2" makes neighbours equal as wholes, and "l1" in single entries.
        weight: The edge attribute that holds w, which is 1 where it is missing; None ignores it.
            0 drops an edge, and inf makes its ends equal.
    """
    z = _vector(expression)
    entries = _entries_by_node(graph, z.size, groups)
    if norm not in ("l1", "l2"):
        raise ModelError(f"norm must be 'l1' or 'l2', got {norm!r}")
    edges = [(a, b, data.get(weight, 1.0)) for a, b, data in graph.edges(data=True) if a != b]
    if not edges:
        raise ModelError("graph has no edge between two different nodes, so there is nothing to fuse")
    for a, b, _ in edges:
        if entries[a].size != entries[b].size:
            raise ModelError(
                f"an edge joins groups of different sizes: {a!r} has {entries[a].size} entries, "
                f"but {b!r} has {entries[b].size}"
            )
    weights = np.array([as_weights(w, 1, f"{weight}[{a!r}, {b!r}]", allow_inf=True)[0] for a, b, w in edges])
    first, second = (np.concatenate([entries[edge[end]] for edge in edges]) for end in (0, 1))
    edge_numbers = np.repeat(np.arange(len(edges)), [entries[a].size for a, _, _ in edges])
    if norm == "l1" or edge_numbers.size == len(edges):
        return l1(z[first] - z[second], weights=weights[edge_numbers])
    return group_l2(z[first] - z[second], edge_numbers, weights=dict(enumerate(weights)))


def overlapping_groups(expression: Any, members: Any, *, weights: Mapping[Any, float] | None = None) -> Atom:
    """The sum `sum_l w_l * ||z[members[l]]||_2` over groups that may share entries.

    An entry is zero as soon as any of its groups is, and an entry in no group is free.

    Args:
        expression: An affine vector z.
        members: A mapping from labels to positions in z; or just the lists of positions, such as
            `networkx.find_cliques(graph)`, which are then labelled 0, 1 and so on.
        weights: Keyed by label, and 1 where left out. 0 drops a group, and inf holds it at zero.
    """
    z = _vector(expression)
    if isinstance(members, str | nx.Graph) or not isinstance(members, Iterable):
        raise ModelError(f"members must hold a list of positions for each group, got {members!r}")
    listed = members.items() if hasattr(members, "items") else enumerate(members)
    positions = {label: _positions(given, z.size, f"members[{label!r}]") for label, given in listed}
    if not positions:
        raise ModelError("members holds no group")
    labels = [label for label, own in positions.items() for _ in own]
    return group_l2(z[np.concatenate(list(positions.values()))], labels, weights=weights)


def tree_groups(
    expression: Any, tree: nx.DiGraph, *, groups: Any = None, weights: Mapping[Any, float] | None = None
) -> Atom:
    """The sum over nodes of `w_node * ||z[the node and all its descendants]||_2`.

    The penalty sets whole subtrees to zero, so a node enters only with its ancestors.

    Args:
        expression: An affine vector z.
        tree: Edges point from parent to child. A forest, or any directed graph without cycles, will do.
            Its nodes are positions in z, or labels of `groups`. Entries without a node are free.
        groups: One label for each entry, to make each node a whole group.
        weights: Keyed by node, and 1 where left out. inf holds a node and its descendants at zero.
    """
    z = _vector(expression)
    entries = _entries_by_node(tree, z.size, groups, "tree")
    if not tree.is_directed():
        raise ModelError(
            "tree must be a DiGraph, from parents to children: see networkx.bfs_tree(graph, root)"
        )
    if not nx.is_directed_acyclic_graph(tree):
        raise ModelError(f"tree has a cycle, through {[edge[0] for edge in nx.find_cycle(tree)]}")
    subtrees = {
        node: np.concatenate([entries[n] for n in (node, *nx.descendants(tree, node))]) for node in tree
    }
    return overlapping_groups(z, subtrees, weights=weights)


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


def _vector(expression: Any) -> Expression:
    z = as_expression(expression)
    return z if z.shape else concatenate([z])


def _entries_by_node(graph: Any, size: int, groups: Any, name: str = "graph") -> dict[Hashable, Ints]:
    if not isinstance(graph, nx.Graph):
        raise ModelError(
            f"{name} must be a networkx graph, got {type(graph).__name__}; "
            "networkx.from_edgelist and networkx.from_numpy_array make one"
        )
    if len(graph) == 0:
        raise ModelError(f"{name} has no nodes")
    numbers, labels = as_groups(range(size) if groups is None else groups, size)
    runs = np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1])
    entries = dict(zip(labels, runs, strict=True))
    for node in graph:
        if node not in entries:
            position = f"a position from 0 to {size - 1}; name the entries with groups="
            known = position if groups is None else "among the groups"
            raise ModelError(f"{name} has the node {node!r}, which is not {known}")
    return entries


def _positions(given: Any, size: int, name: str) -> Ints:
    if not isinstance(given, Iterable):
        raise ModelError(
            f"{name} must list positions, got {given!r}; one label for each entry is for group_l2"
        )
    positions = list(given)
    if not positions:
        raise ModelError(f"{name} is empty")
    for position in positions:
        if isinstance(position, bool) or not isinstance(position, Integral) or not 0 <= int(position) < size:
            raise ModelError(f"{name} holds {position}, which is not a position from 0 to {size - 1}")
    return np.unique(positions)
