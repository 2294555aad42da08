"""The names under which earlier pickles of a `Tuning` hold these classes."""

from qsocp.selection.scored_path import Grid, Search
from qsocp.selection.scored_path import PathFitter as Walker
from qsocp.selection.scored_path import ScoredPath as Walk

__all__ = ["Grid", "Search", "Walk", "Walker"]
