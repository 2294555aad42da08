"""One BLAS thread for the length of a solve.

numpy and scipy each bring a thread pool. On matrices of this size the two pools spin against each
other, and a second thread makes a solve slower. Cores are better spent on folds and repetitions.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock, Thread

from threadpoolctl import LibController, ThreadpoolController

_lock = Lock()
_users = 0
_shared_counts: dict[LibController, int] = {}  # the user's settings, for the last solve to put back


@cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers  # the scan takes milliseconds


def _set_threads(library: LibController, count: int) -> None:
    # From 3.8, threadpoolctl lets only the first thread that set OpenBLAS set it again, and ignores the
    # others. The last solve to end may be in any thread, and none should keep that right from the user.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


@cache
def _is_process_wide(library: LibController) -> bool:
    """Whether a limit set in another thread shows in this one. The library must be at more than 1.

    That depends on the library, its build and threadpoolctl's version, so it is found by trial.
    """
    other = Thread(target=_set_threads, args=(library, 1))
    other.start()
    other.join()
    return library.get_num_threads() == 1


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A thread restores the limits that are its own, and the last to end those of the whole process."""
    global _users
    thread_counts: dict[LibController, int] = {}
    with _lock:
        _users += 1
    try:
        with _lock:
            for library in _libraries():
                if (count := library.get_num_threads() or 1) > 1:
                    (_shared_counts if _is_process_wide(library) else thread_counts).setdefault(
                        library, count
                    )
                    _set_threads(library, 1)
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                thread_counts |= _shared_counts
                _shared_counts.clear()
            for library, count in thread_counts.items():
                _set_threads(library, count)
