"""The exceptions and the warning that qsocp raises."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_quiet = ContextVar("is_quiet", default=False)


class ModelError(ValueError):
    """A model that is not convex, or whose shapes or data are wrong."""


class SolverError(RuntimeError):
    """A solver that is missing, cannot take the model, or returned no point."""


class InfeasibleError(SolverError):
    """No point satisfies the constraints."""


class UnboundedError(SolverError):
    """The objective has no lower bound."""


class ConvergenceWarning(UserWarning):
    """A solve ended without evidence of optimality; `Solution.status` says why."""


@contextmanager
def quietly() -> Iterator[None]:
    """Silence `warn_unconverged` in this thread. Warning filters are shared by all, so they cannot do it."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def warn_unconverged(message: str, stacklevel: int) -> None:
    """Give a `ConvergenceWarning`, except inside `quietly`. `stacklevel` counts as in `warnings.warn`."""
    if not _is_quiet.get():
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)
