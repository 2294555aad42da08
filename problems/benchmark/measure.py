"""Time a contender in a process of its own, which can be stopped and has its own peak memory."""

import multiprocessing
import pickle
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np
import psutil

from problems.benchmark.cases import Case
from problems.benchmark.contenders import Answer, Contender

_REPEAT_SECONDS = 3.0  # no further run starts after this long
_START_SECONDS = 120.0


@dataclass(frozen=True, eq=False)
class Measurement:
    """The median time of the runs; or, without an answer, the time at which the first was stopped.

    Attributes:
        peak_bytes: The most resident memory, with the data, above that of the warmed-up interpreter.
        note: Why there is no answer, if the contender was absent or failed.
    """

    seconds: float = np.nan
    answer: Answer | None = None
    peak_bytes: float = np.nan
    note: str = ""

    @property
    def was_stopped(self) -> bool:
        return self.answer is None and not self.note


def measure(contender: Contender, case: Case, *, cap: float, repeats: int) -> Measurement:
    """Imports and loading the data are not timed, and do not count toward the cap."""
    if contender.absence and (reason := contender.absence()):
        return Measurement(note=f"skipped: {reason}")
    context = _context()
    receiver, sender = context.Pipe(duplex=False)
    with TemporaryDirectory() as folder, receiver:
        file = Path(folder, "case")
        with file.open("wb") as stream:
            pickle.dump(case, stream, protocol=5)
        process = context.Process(target=_run, args=(sender, contender, _miniature(case), file, repeats))
        process.start()
        sender.close()
        try:
            return _collect(receiver, cap)
        finally:
            _stop(process)


def _context() -> Any:
    """Forking from a server that holds the imports saves seconds a row."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "cvxpy", "sklearn.linear_model"])
    return context


def _miniature(case: Case) -> Case:
    """A tiny case of the same kind, whose fit makes a contender import what it needs."""
    data = np.random.default_rng(0).normal(size=(101, 5))
    groups = None if case.groups is None else np.array([0, 0, 1, 1])
    return replace(case, X=data[:, 1:], y=data[:, 0], groups=groups, lam=float(case.lam > 0))


def _run(sender: Any, contender: Contender, miniature: Case, file: Path, repeats: int) -> None:
    warnings.simplefilter("ignore")  # the status and the error are reported instead
    try:
        contender.fit(miniature)
        baseline = psutil.Process().memory_info().rss
        with file.open("rb") as stream:
            case = pickle.load(stream)
        sender.send(None)
        began = perf_counter()
        for _ in range(repeats):
            start = perf_counter()
            answer = contender.fit(case)
            sender.send(
                Measurement(answer.seconds or perf_counter() - start, answer, _peak_bytes() - baseline)
            )
            if perf_counter() - began > _REPEAT_SECONDS:
                break
    except Exception as error:  # whatever a peer raises, the other rows go on
        sender.send(Measurement(note=f"failed: {type(error).__name__}: {error}"))


def _collect(receiver: Any, cap: float) -> Measurement:
    runs: list[Measurement] = []
    try:
        if not receiver.poll(_START_SECONDS):
            return Measurement(note="failed: it did not start")
        if failure := receiver.recv():
            return failure
        while receiver.poll(cap):
            runs.append(receiver.recv())
    except EOFError:
        if not runs:
            return Measurement(note="failed: its process died")
    if not runs:
        return Measurement(seconds=cap)
    return runs[-1] if runs[-1].note else replace(runs[0], seconds=median(run.seconds for run in runs))


def _stop(process: Any) -> None:
    with suppress(psutil.NoSuchProcess):
        for child in psutil.Process(process.pid).children() if process.is_alive() else ():
            child.kill()  # R
    process.kill()
    process.join()


def _peak_bytes() -> float:
    """The high-water mark of resident memory; NaN where the system does not keep one."""
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024.0 * int(line.split()[1])
    return float(getattr(psutil.Process().memory_info(), "peak_wset", np.nan))
