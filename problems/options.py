"""The command-line options that the studies share: counts, and where the work runs."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager

from joblib import parallel_config

_CONNECT_SECONDS = 10


def positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


def add_worker_options(parser: argparse.ArgumentParser) -> None:
    """Add --jobs and --scheduler, for `workers`."""
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=positive_int, help="local processes; one for each core unless given")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster (needs qsocp[dask])")


@contextmanager
def workers(jobs: int | None, scheduler: str | None) -> Iterator[None]:
    """Send joblib work with `n_jobs=None` to local processes, or to a Dask cluster."""
    if scheduler is None:
        with parallel_config(n_jobs=jobs or -1):
            yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise SystemExit("--scheduler needs Dask: pip install 'qsocp[dask]'") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise SystemExit(f"no Dask scheduler answers at {scheduler}: {error}") from None
    with client, parallel_config(backend="dask", n_jobs=-1):
        yield
