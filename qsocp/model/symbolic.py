"""What numpy, scipy and pandas may do with the parts of a model."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from qsocp.errors import ModelError
from qsocp.model import notation as nt


class _UfuncHook:
    """A function to ufuncs, which look on the class. None to masked arrays, or they keep their operators."""

    def __get__(self, instance: object, owner: type) -> Callable[..., Any] | None:
        return self._call if instance is None else None

    @staticmethod
    def _call(owner: "Symbolic", ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        from qsocp.model.numpy_functions import call_ufunc  # which is written in the language

        return call_ufunc(owner, ufunc, method, operands, options)


class Symbolic(nt.Printable):
    """A numpy function of it means what it does on an array, or raises. `array @ x` and `series - x` work."""

    is_convex = False  # it holds the value of an atom, and so is not affine
    __array_priority__ = 100
    __pandas_priority__ = 5000
    __array_ufunc__ = _UfuncHook()

    def __array_function__(
        self, function: Callable[..., Any], types: Any, arguments: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        from qsocp.model.numpy_functions import call_function

        return call_function(self, function, arguments, options)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        """A scalar is one entry, so `np.sum([a, b])` is right. A vector taken for one would be wrong.

        scipy hands `sparse @ x` over only if x comes out as one object; pandas never hands `@` over.
        """
        caller = sys._getframe(1)
        module = caller.f_globals.get("__name__", "")
        if caller.f_code.co_name == "dot" and module.startswith("pandas"):
            raise ModelError(f"pandas cannot multiply by an expression: write frame.to_numpy() @ {self}")
        is_scalar = not getattr(self, "shape", ()) and not getattr(self, "is_constraint", False)
        if not (module.startswith("scipy.sparse") or is_scalar):
            raise ModelError(
                f"{self} is part of a model, and not an array of numbers. Join expressions with "
                "concatenate, and read numbers from a solution or from a Parameter's .value"
            )
        box = np.empty((), object)
        box[()] = self
        return box
