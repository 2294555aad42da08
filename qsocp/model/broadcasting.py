"""numpy's broadcasting, with one exception: a constant column counts as a vector among vectors.

So `y - X @ theta` is a vector whether y has shape (n,) or (n, 1). But `y[:, None] - alpha - X @ B` must be
what numpy makes it, even if alpha is a scalar or has n entries, and the matrix comes last. A result in which
a column counted as a vector therefore remembers how it was made, and is made again if it meets a matrix.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qsocp.errors import ModelError
from qsocp.model.checks import Floats, Shape

if TYPE_CHECKING:
    from qsocp.model.shaped import Shaped

Operation = Callable[..., Any]  # of a shape, and operands that broadcast to it
_LONGEST_MEMORY = 50  # operations; a long sum built in a loop must not keep all its partial sums


class Unfolded(NamedTuple):
    """What numpy would make of a vector of n entries: a column, or `operation`'s n x n matrix."""

    shape: Shape
    operation: Operation | None = None
    operands: tuple["Shaped", ...] = ()
    steps: int = 0

    @property
    def is_column(self) -> bool:
        return self.shape[1] == 1


def folded(array: Floats) -> tuple[Floats, Unfolded | None]:
    """A column as a vector that remembers it; any other array as it is."""
    return (array[:, 0], Unfolded(array.shape)) if array.shape[1:] == (1,) else (array, None)


def numpy_shape(operand: "Shaped") -> Shape:
    return operand.unfolded.shape if operand.unfolded else operand.shape


def unfold(operand: "Shaped") -> Any:
    """The operand as numpy would have it."""
    if operand.unfolded is None:
        return operand
    shape, operation, operands, _ = operand.unfolded
    if operand.unfolded.is_column:
        return operand._reshaped(shape, operand.notation)
    if operation is None:
        raise ModelError(
            f"{operand} has a column that counted as a vector, and now meets a matrix: "
            "start the sum with the matrix, or write the column as a vector"
        )
    return operation(shape, *map(unfold, operands))


def entrywise(operation: Operation, *operands: "Shaped", advice: str = "") -> Any:
    """`operation(shape, *operands)`, for the shape that they broadcast to."""
    shapes = {operand.shape for operand in operands} - {()}
    shape = next(iter(shapes), ())
    if len(shapes) > 1 or len(shape) > 1:
        shape = _common_shape(operands, advice)  # first, so that no n x n matrix is made only to be refused
        return operation(shape, *map(unfold, operands))
    result = operation(shape, *operands)
    if memories := [operand.unfolded for operand in operands if operand.unfolded]:
        wide, steps = _common_shape(operands, advice), 1 + sum(memory.steps for memory in memories)
        if wide[1] == 1:
            result.unfolded = Unfolded(wide)
        elif steps > _LONGEST_MEMORY:
            result.unfolded = Unfolded(wide, steps=_LONGEST_MEMORY)
        else:
            result.unfolded = Unfolded(wide, operation, operands, steps)
    return result


def _common_shape(operands: tuple["Shaped", ...], advice: str) -> Shape:
    shapes = [numpy_shape(operand) for operand in operands]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        left, right = operands
    if left.ndim == right.ndim == 1:
        raise ModelError(
            f"lengths differ: {left} has {left.size} entries, but {right} has {right.size}, "
            f"and the shapes {shapes[0]} and {shapes[1]} do not broadcast"
        )
    if any(len(a) == 1 and len(b) == 2 and a[0] == b[0] for a, b in (shapes, shapes[::-1])):
        advice += ". To use a vector in every column, write it as v[:, None]"
    raise ModelError(
        f"shapes do not broadcast: {left} has shape {shapes[0]}, but {right} has shape {shapes[1]}{advice}"
    )
