"""Seeded small models over the whole language, on which each of qsocp's claims is checked independently.

`problem_of(seed)` is one of them as a qsocp Problem. `solve(draw_case(seed), "auto")` repeats the campaign's
solve of it, with the earlier solve at other values of its Parameters.
"""

from problems.soundness.campaign import problem_of, solve
from problems.soundness.generator import draw_case

__all__ = ["draw_case", "problem_of", "solve"]
