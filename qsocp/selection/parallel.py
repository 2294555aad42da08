"""Independent tasks through joblib, with a progress bar."""

import sys
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import Any

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from tqdm import tqdm

from qsocp.solvers.registry import RegisteredSolvers


def progress_bar(label: str, total: int | None, progress: bool | None, unit: str = "fit") -> tqdm:
    """A bar that shows always (True), never (False), or (None) after two seconds if a person is watching."""
    if progress not in (None, True, False):
        raise ValueError(f"progress must be True, False or None, got {progress!r}")
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress is None else progress
    return tqdm(
        desc=label,
        total=total,
        unit=unit,
        disable=not shown,
        delay=0 if progress else 2,
        leave=bool(progress),
    )


def run_tasks(
    function: Callable[..., Any],
    tasks: Sequence[tuple],
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    label: str = "",
    on_result: Callable[[Any], Any] = lambda result: None,
) -> list[Any]:
    """`function(*task)` for each task, in order, on joblib's active backend.

    Tasks must carry their own random draws, so that results do not depend on the workers.
    They see the solvers that the caller has registered.
    Ctrl-C, or an error in one task, cancels those that are left.
    """
    results, solvers = [], RegisteredSolvers()
    with progress_bar(label, len(tasks), progress) as bar:
        # Dask scatters array arguments to one worker, and they die with it. A callable is never scattered.
        calls = (delayed(partial(solvers.run, function, *task))() for task in tasks)
        if get_active_backend()[0].supports_return_generator:
            pending = Parallel(n_jobs=n_jobs, return_as="generator")(calls)
        else:  # "multiprocessing" hands its results over all at once
            pending = (result for result in Parallel(n_jobs=n_jobs)(calls))
        with closing(pending):
            for result in pending:
                results.append(result)
                on_result(result)
                bar.update()
    return results
