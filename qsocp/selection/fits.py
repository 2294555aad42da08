"""The fits of finished searches, of which the rough ones are certified when they are first read."""

from collections.abc import Mapping, Sequence
from threading import RLock
from typing import Any

import pandas as pd

from qsocp.selection.search import Plan, Search
from qsocp.solvers.solution import Solution


class Fits:
    """The rows of several searches, one after another. It holds their data until every fit is certified.

    Attributes:
        ranked: The table as the searches left it. Its lambdas, "cv" columns and choices are final.
        criteria: Those whose choices the searches settled, by `rule`.
    """

    def __init__(self, settings: Sequence[Mapping[str, Any]], searches: Sequence[Search], plan: Plan):
        self.criteria, self.rule = plan.criteria, plan.rule
        self.ranked = _joined(settings, [search.ranked for search in searches])
        self._settings = settings
        self._searches = searches
        self._places = [
            (k, position) for k, search in enumerate(searches) for position in search.sweep.positions
        ]
        self._finished: tuple[pd.DataFrame, tuple[Solution, ...]] | None = None
        self._lock = RLock()  # the fits of a search share one Parameter

    def set_aside(self, row: int) -> None:
        """Certify the chosen fit, and let go of what the others do not need."""
        self.solution(row)
        if not any(search.sweep.rough for search in self._searches):
            self.finished()
        for search in self._searches:
            del search.sweep.subject

    def solution(self, row: int) -> Solution:
        with self._lock:
            if self._finished is not None:
                return self._finished[1][row]
            number, position = self._places[row]
            return self._searches[number].sweep.certified(position).solution

    def finished(self) -> tuple[pd.DataFrame, tuple[Solution, ...]]:
        """The table and the solutions, all certified."""
        with self._lock:
            if self._finished is None:
                solutions = tuple(map(self.solution, range(len(self._places))))
                table = _joined(self._settings, [search.certified_table() for search in self._searches])
                self._finished = table, solutions
                self._searches = ()
            return self._finished


def _joined(settings: Sequence[Mapping[str, Any]], tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    rows = []
    for number, (setting, table) in enumerate(zip(settings, tables, strict=True)):
        if clash := set(setting) & {"setting", *table}:
            raise ValueError(
                f"settings may not use the name {clash.pop()!r}, a column of the table of scores"
            )
        rows += [{"setting": number, **setting, **row} for row in table.to_dict("records")]
    return pd.DataFrame(rows)
