"""Ctrl-C during a call into compiled code, where Python would act on it only after the call."""

import signal
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from threading import Thread, current_thread, main_thread
from types import FrameType
from typing import TypeVar

T = TypeVar("T")


@contextmanager
def deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """Hold back Ctrl-C's exception until the block ends, and give a test for whether there is one.

    It is for a solver that calls back at each iteration, but would swallow an exception raised there.
    """
    deferred: list[BaseException] = []
    previous = signal.getsignal(signal.SIGINT)
    if current_thread() is not main_thread() or not callable(previous):
        yield lambda: False
        return

    def defer(number: int, frame: FrameType | None) -> None:
        try:
            previous(number, frame)
        except BaseException as error:
            deferred.append(error)

    signal.signal(signal.SIGINT, defer)
    try:
        yield lambda: bool(deferred)
    finally:
        if signal.getsignal(signal.SIGINT) is defer:  # the user's handler may have installed another
            signal.signal(signal.SIGINT, previous)
        if deferred:
            raise deferred[0]


def keep_interrupt(work: Callable[[], T]) -> T:
    """Run work that takes Ctrl-C for itself and then forgets it. Ctrl-C is raised when the work ends."""
    if current_thread() is not main_thread() or not callable(signal.getsignal(signal.SIGINT)):
        return work()
    with deferred_interrupt():
        future = _start(work)
        while not wait([future], timeout=0.005).done:
            signal.signal(signal.SIGINT, signal.getsignal(signal.SIGINT))  # take the signal back
    return future.result()


def abandon_on_interrupt(work: Callable[[], T]) -> T:
    """Wait for `work` in a way that Ctrl-C ends. The work cannot be stopped, so it runs on, unheeded."""
    if current_thread() is not main_thread():  # only that one gets Ctrl-C
        return work()
    future = _start(work)
    while not future.done():
        wait([future], timeout=0.1)  # a signal does not end an endless wait on every system
    return future.result()


def _start(work: Callable[[], T]) -> Future[T]:
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    # Not a daemon: compiled code that is still running when Python exits can crash the process.
    Thread(target=run).start()
    return future
