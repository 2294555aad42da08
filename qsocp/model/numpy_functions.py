"""The numpy functions that the language has too. Every other is refused, since it would guess."""

from collections.abc import Callable
from inspect import signature
from typing import Any, NoReturn

import numpy as np

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.broadcasting import unfold
from qsocp.model.checks import as_axes
from qsocp.model.differences import diff
from qsocp.model.expression import Expression, as_expression, concatenate
from qsocp.model.parts import Parts
from qsocp.model.shaped import Shaped
from qsocp.model.symbolic import Symbolic

_OPERATORS: dict[np.ufunc, tuple[str, ...]] = {  # the method of each operand that does the work
    np.add: ("__add__", "__radd__"),
    np.subtract: ("__sub__", "__rsub__"),
    np.multiply: ("__mul__", "__rmul__"),
    np.divide: ("__truediv__", "__rtruediv__"),
    np.matmul: ("__matmul__", "__rmatmul__"),
    np.power: ("__pow__", "__rpow__"),
    np.less_equal: ("__le__", "__ge__"),
    np.greater_equal: ("__ge__", "__le__"),
    np.less: ("__lt__", "__gt__"),
    np.greater: ("__gt__", "__lt__"),
    np.equal: ("__eq__", "__eq__"),
    np.not_equal: ("__ne__", "__ne__"),
    np.negative: ("__neg__",),
    np.positive: ("__pos__",),
    np.absolute: ("__abs__",),
}
_ADVICE = {
    "cumsum": "a product with np.tri(n)",
    "norm": "l1, l2, linf or group_l2",
    "square": "ridge for a sum of squares",
    **dict.fromkeys(("max", "amax"), "maximum, or linf for the largest magnitude"),
    **dict.fromkeys(("maximum", "clip"), "maximum, or pos for a sum of positive parts"),
    **dict.fromkeys(("hstack", "vstack", "stack", "column_stack", "append"), "concatenate"),
}


def call_ufunc(
    owner: Symbolic, ufunc: np.ufunc, method: str, operands: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    """numpy's operators arrive here too, as in `array @ x`."""
    if "out" in options:
        raise ModelError(f"an array cannot hold {owner}: write a = a + x, and not a += x or out=")
    if method != "__call__" or options or ufunc not in _OPERATORS:
        _refuse(ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}", owner)
    plain = [x[()] if type(x) is np.ndarray and x.ndim == 0 else x for x in operands]
    for place, name in enumerate(_OPERATORS[ufunc]):
        own, others = plain[place], plain[:place] + plain[place + 1 :]
        # Methods are called by name: an operator that fell back on the array's would come here again.
        is_ours = isinstance(own, Symbolic) and getattr(type(own), name, None) is not getattr(
            object, name, None
        )
        if is_ours and (result := getattr(own, name)(*others)) is not NotImplemented:
            return result
    _refuse(ufunc.__name__, owner)


def call_function(
    owner: Symbolic, function: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    if function not in _FUNCTIONS or not isinstance(owner, Shaped):
        _refuse(function.__name__, owner)
    ours = _FUNCTIONS[function]
    try:
        signature(ours).bind(*arguments, **options)
    except TypeError as error:
        raise ModelError(f"numpy's {function.__name__} of {owner} takes fewer options: {error}") from None
    return ours(*arguments, **options)


def _refuse(name: str, owner: Symbolic) -> NoReturn:
    if name in _ADVICE and isinstance(owner, Expression | Parts):
        advice = f"write {_ADVICE[name]}"
    elif isinstance(owner, Shaped):
        advice = "the language has arithmetic, " + ", ".join(function.__name__ for function in _FUNCTIONS)
    else:
        advice = "atoms are only added up, scaled and nested in other atoms, and constraints only listed"
    raise ModelError(f"numpy's {name} does not apply to {owner}: {advice}")


def _transpose(a: Shaped, axes: Any = None) -> Shaped:
    if axes is None:
        return a.T
    if len(order := as_axes(axes, a.shape, a)) != a.ndim:
        raise ModelError(f"{a} has shape {a.shape}, so axes cannot be {axes!r}")
    return a._rearranged(a._positions.transpose(order), nt.called("transpose", a.notation, f"axes={order}"))


def _concatenate(arrays: Any, axis: int | None = 0) -> Expression:
    """As numpy's, which has no scalars, and for which a constant column is a matrix."""
    pieces = [part if isinstance(part, Shaped) else unfold(as_expression(part)) for part in arrays]
    if axis is not None and not all(piece.shape for piece in pieces):
        raise ModelError("numpy's concatenate does not take scalars, but qsocp's does")
    return concatenate(pieces, axis)


def _dot(a: Any, b: Any) -> Any:
    ufunc = np.matmul if np.ndim(a) and np.ndim(b) else np.multiply
    return call_ufunc(a if isinstance(a, Symbolic) else b, ufunc, "__call__", (a, b), {})


def _size(a: Shaped, axis: Any = None) -> int:
    return int(np.prod([a.shape[along] for along in as_axes(axis, a.shape, a)]))


_FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {  # with the names that numpy gives the arguments
    np.sum: lambda a, axis=None, *, keepdims=False: a.sum(axis, keepdims=keepdims),
    np.mean: lambda a, axis=None, *, keepdims=False: a.mean(axis, keepdims=keepdims),
    np.diff: lambda a, n=1, axis=-1, prepend=None, append=None: diff(
        a, n, axis, prepend=prepend, append=append
    ),
    np.reshape: lambda a, shape, order="C": a.reshape(shape, order=order),
    np.ravel: lambda a, order="C": a.ravel(order),
    np.transpose: _transpose,
    np.concatenate: _concatenate,
    np.dot: _dot,
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.size: _size,
}
