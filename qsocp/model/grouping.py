"""Which entries of an expression share a norm: those with one label, or those along an axis."""

from collections.abc import Callable, Hashable
from math import prod
from typing import Any, NamedTuple

import numpy as np

from qsocp.errors import ModelError
from qsocp.model.checks import Ints, Shape, as_axes, as_groups, broadcast_flat
from qsocp.model.expression import Expression
from qsocp.model.shaped import slice_numbers


class Grouping(NamedTuple):
    numbers: Ints  # of each entry's group
    labels: list[Hashable]  # of each group; along an axis, their numbers
    shape: Shape  # of the array of norms


def as_grouping(z: Expression, groups: Any, axis: Any) -> Grouping:
    """With neither labels nor an axis, all the entries are one group."""
    if groups is None:
        numbers, shape = slice_numbers(z.shape, as_axes(axis, z.shape, z))
        return Grouping(numbers, list(range(prod(shape))), shape)
    if axis is not None:
        raise ModelError("groups and axis both say which entries share a norm: give only one")
    numbers, labels = as_groups(_flat_labels(groups, z) if z.ndim > 1 else groups, z.size)
    return Grouping(numbers, labels, (len(labels),))


def _flat_labels(groups: Any, z: Expression) -> Any:
    """A matrix's labels broadcast against it, or are one sequence that goes row after row."""
    if not hasattr(groups, "__len__") or isinstance(groups, str | set | dict):
        return groups
    if hasattr(groups, "shape"):
        labels = np.asarray(groups)
    elif any(isinstance(row, list | np.ndarray) for row in groups):
        labels = np.array(groups, object)
    else:  # a tuple among them is one label
        labels = np.fromiter(groups, object)
    return labels if labels.shape == (z.size,) else broadcast_flat(labels, z.shape, "groups")


def by_groups(cp: Any, z: Any, numbers: Ints, of_rows: Callable[[Any], Any]) -> Any:
    """In cvxpy, a function of each group of a flat z. Groups of one size are the rows of one matrix."""
    classes = members_by_size(numbers)
    results = []
    for _, members in classes:
        is_whole = np.array_equal(members.ravel(), np.arange(z.size))
        results.append(of_rows(cp.reshape(z if is_whole else z[members.ravel()], members.shape, order="C")))
    if len(results) == 1:
        return results[0]
    return cp.hstack(results)[np.argsort(np.concatenate([groups for groups, _ in classes]))]


def norms_in_cvxpy(cp: Any, z: Any, numbers: Ints) -> Any:
    """The Euclidean norm of each group."""
    return by_groups(
        cp, z, numbers, lambda rows: cp.norm(rows, 2, axis=1) if rows.shape[1] > 1 else cp.abs(rows[:, 0])
    )


def members_by_size(numbers: Ints) -> list[tuple[Ints, Ints]]:
    """For each size that groups have: those groups, and their entries with a row for each group."""
    sizes, order = np.bincount(numbers), np.argsort(numbers, kind="stable")
    starts = np.cumsum(sizes) - sizes
    alike = [(np.flatnonzero(sizes == size), size) for size in np.unique(sizes)]
    return [(groups, order[starts[groups, None] + np.arange(size)]) for groups, size in alike]
