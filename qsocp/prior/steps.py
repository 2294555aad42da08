"""A sign of life from the learner, whose number of steps is not known beforehand."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[], object]] = ContextVar("listener", default=lambda: None)


@contextmanager
def listening(listener: Callable[[], object]) -> Iterator[None]:
    """Have it called at each factorization that this thread makes while it learns."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report_step() -> None:
    _listener.get()()
