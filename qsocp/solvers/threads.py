"""One BLAS thread for the length of a solve.

numpy and scipy each bring a thread pool. On matrices of this size the two pools spin against each
other, and a second thread makes a solve slower. Cores are better spent on folds and repetitions.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Lock

from threadpoolctl import ThreadpoolController

_lock, _restore, _users = Lock(), ExitStack(), 0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()  # it scans the loaded libraries, which takes milliseconds


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is global, so of several solves at once the last to end restores it."""
    global _users
    with _lock:
        if _users == 0:
            _restore.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _restore.close()
