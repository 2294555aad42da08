"""Time a contender in a process of its own, which can be stopped and has its own peak memory."""

import gc
import multiprocessing
import pickle
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing.connection import Connection
from multiprocessing.context import SpawnContext
from multiprocessing.process import BaseProcess
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, process_time
from typing import NamedTuple, cast

import numpy as np
import psutil

from problems.benchmark import usage
from problems.benchmark.contenders import Answer, Contender, W

_REPEAT_SECONDS = 0.4  # runs in one process go on for this long
_PROCESSES, _MOST_SECONDS = 3, 8.0  # one process can be slow throughout; more are started if they fit in this
_START_SECONDS, _POLL_SECONDS = 120.0, 0.05
_PATIENCE = 10  # a process that hangs uses no CPU, so it is stopped after this many caps by the wall clock


@dataclass(frozen=True, eq=False)
class Measurement:
    """The median CPU time of the processes; or, without an answer, the time at which the first was stopped.

    Attributes:
        peak_bytes: The most resident memory in the first run, with the data, above that of the interpreter.
        note: Why there is no answer, if the contender was absent or failed.
        spread: The range of the processes' times, over their median.
    """

    seconds: float = np.nan
    answer: Answer | None = None
    peak_bytes: float = np.nan
    note: str = ""
    runs: int = 0
    spread: float = np.nan


class _Start(NamedTuple):
    """What the process had used before its first run."""

    seconds: float
    resident_bytes: int


def measure(
    contender: Contender[W], case: W, *, cap: float, repeats: int, gigabytes: float = np.inf
) -> Measurement:
    """Imports and loading the data are not timed, and count toward neither the cap nor the memory limit."""
    if contender.absence and (reason := contender.absence()):
        return Measurement(note=f"skipped: {reason}")
    with TemporaryDirectory() as folder:
        file = Path(folder, "case")
        with file.open("wb") as stream:
            pickle.dump(case, stream, protocol=5)
        in_a_process = partial(_measure_once, contender, case.miniature(), file, cap, repeats, gigabytes)
        first = in_a_process()
        if first.answer is None or _PROCESSES * first.seconds > _MOST_SECONDS or repeats == 1:
            return first
        return combined([first, *(in_a_process() for _ in range(_PROCESSES - 1))])


def combined(measurements: list[Measurement]) -> Measurement:
    """The first one's answer and memory, with the time of all that finished."""
    finished = [own for own in measurements if own.answer]
    times = np.array([own.seconds for own in finished])
    middle, runs = float(np.median(times)), sum(own.runs for own in finished)
    return replace(measurements[0], seconds=middle, runs=runs, spread=float(np.ptp(times)) / middle)


def _measure_once(
    contender: Contender[W], miniature: W, file: Path, cap: float, repeats: int, gigabytes: float
) -> Measurement:
    context = _context()
    receiver, sender = context.Pipe(duplex=False)
    with receiver:
        process = context.Process(target=_run, args=(sender, contender, miniature, file, repeats, gigabytes))
        process.start()
        sender.close()
        try:
            return _collect(receiver, psutil.Process(process.pid), cap)
        except (EOFError, psutil.NoSuchProcess):
            return Measurement(note="failed: its process died")
        finally:
            _stop(process)


def _context() -> SpawnContext:
    """Forking from a server that holds the imports saves seconds a row."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "problems.benchmark.__main__", "sklearn.linear_model"])
    return cast(SpawnContext, context)  # it has the same methods, and Windows lacks its class


def _run(
    sender: Connection, contender: Contender[W], miniature: W, file: Path, repeats: int, gigabytes: float
) -> None:
    """Sends its start, the first run, and at last the measurement of all the runs."""
    warnings.simplefilter("ignore")  # the status and the error are reported instead
    usage.use_one_thread()
    try:
        with suppress(Exception):  # only a failure on the case itself counts
            contender.fit(miniature)
        gc.freeze()  # or some runs would pay for a collection that walks every imported module
        resident = psutil.Process().memory_info().rss
        with file.open("rb") as stream:
            case = pickle.load(stream)
        usage.limit_growth(1e9 * gigabytes)
        usage.reset_peak()
        sender.send(_Start(process_time(), resident))
        seconds, answer = _timed(contender, case)
        first = Measurement(seconds, answer, usage.peak_bytes(psutil.Process()) - resident, runs=1)
        sender.send(first)
        times = [seconds]
        while len(times) < repeats and sum(times) < _REPEAT_SECONDS:
            times.append(_timed(contender, case)[0])
        # Whatever else the machine does can only add to a time.
        sender.send(replace(first, seconds=float(np.quantile(times, 0.25)), runs=len(times)))
    except Exception as error:  # whatever a peer raises, the other rows go on
        sender.send(Measurement(note=f"failed: {type(error).__name__}: {error}"))


def _timed(contender: Contender[W], case: W) -> tuple[float, Answer]:
    gc.collect()
    start = process_time()
    answer = contender.fit(case)
    return answer.seconds or process_time() - start, answer


def _collect(receiver: Connection, process: psutil.Process, cap: float) -> Measurement:
    if not receiver.poll(_START_SECONDS):
        return Measurement(note="failed: it did not start")
    if not isinstance(start := receiver.recv(), _Start):
        return start
    deadline = perf_counter() + _PATIENCE * cap
    while not receiver.poll(_POLL_SECONDS):
        seconds = max(usage.cpu_seconds(process) - start.seconds, 0.0)
        if seconds >= cap or perf_counter() > deadline:
            return Measurement(seconds, peak_bytes=usage.peak_bytes(process) - start.resident_bytes)
    first = receiver.recv()
    return receiver.recv() if not first.note and receiver.poll(_PATIENCE * _MOST_SECONDS) else first


def _stop(process: BaseProcess) -> None:
    with suppress(psutil.NoSuchProcess):
        for child in psutil.Process(process.pid).children() if process.is_alive() else ():
            child.kill()  # R
    process.kill()
    process.join()
