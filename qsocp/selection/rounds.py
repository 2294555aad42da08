"""Searches that take turns, so that the rough fits which they all wait for advance in one round."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import TypeVar

from qsocp.solvers.admm.batch.method import Batch, Iterate


@dataclass
class Run:
    """A search's fits at one lambda: that of all its training rows, and then the folds'."""

    batch: Batch
    iterates: list[Iterate]

    @property
    def iterations(self) -> int:
        return self.iterates[0].iterations

    @property
    def gap(self) -> float:
        return fmean(iterate.gap for iterate in self.iterates)


_Result = TypeVar("_Result")
Rounds = Generator[list[Run], None, _Result]  # work that yields the runs which it needs a round further


def run_together(searches: Sequence[Rounds[None]]) -> None:
    """Take them all to their ends. Their runs must be of one batch."""
    while runs := [run for search in searches for run in next(search, ())]:
        iterates = [iterate for run in runs for iterate in run.iterates]
        counts = [len(run.iterates) for run in runs]
        for run in runs:
            run.iterates.clear()  # so that each chunk frees what it replaces
        runs[0].batch.advance(iterates)
        for run, count in zip(runs, counts, strict=True):
            run.iterates = iterates[:count]
            del iterates[:count]
