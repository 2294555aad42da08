"""Differences of neighbouring entries."""

from typing import Any

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.checks import as_axis, as_count
from qsocp.model.expression import Expression, as_expression, concatenate


def diff(
    expression: Any, n: int = 1, axis: int = -1, *, prepend: Any = None, append: Any = None
) -> Expression:
    """The differences `z[i + 1] - z[i]` along an axis, taken n times, as in `numpy.diff`.

    Args:
        expression: An affine vector or matrix.
        n: The order. Each takes one entry off the axis.
        axis: By default the last.
        prepend: Entries to put before the first, along the axis. A scalar is repeated across the others.
        append: Likewise, after the last.
    """
    z, order = as_expression(expression), as_count(n, "n", least=0)
    if order == 0:
        return z
    if not z.shape:
        raise ModelError(f"{z} is a scalar and has no differences")
    along = as_axis(axis, z.shape, z)
    if prepend is not None or append is not None:
        z = concatenate([*_edge(prepend, z, along), z, *_edge(append, z, along)], along)
    options = [str(order)] * (order > 1) + [f"axis={axis}"] * (z.ndim > 1)
    notation, before = nt.called("diff", z.notation, *options), (slice(None),) * along
    for _ in range(order):
        z = z[(*before, slice(1, None))] - z[(*before, slice(-1))]
    return z._keeping_column(z._reshaped(z.shape, notation))


def _edge(given: Any, z: Expression, along: int) -> list[Expression]:
    if given is None:
        return []
    edge = as_expression(given)
    return [edge if edge.shape else edge._stretched((*z.shape[:along], 1, *z.shape[along + 1 :]))]
