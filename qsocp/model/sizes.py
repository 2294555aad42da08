"""How large a step each row of an atom charges a given price for."""

import numpy as np

from qsocp.model.checks import Floats
from qsocp.model.term import Term

FAR = 1e60  # beyond any data, and its square is still a float


def charge(term: Term, steps: Floats | float) -> float:
    """What an atom charges, for each row, for moving all its rows by those steps each way."""
    step, at_zero = np.ones(term.size) * steps, term.value(np.zeros(term.size))
    return float(abs(term.value(step) - at_zero) + abs(term.value(-step) - at_zero)) / term.size


def steps_that_cost(term: Term, price: float) -> Floats:
    """For each row of an atom, about the step that it charges `price` for; inf where it charges nothing."""
    if (weights := term.row_weights()) is not None:
        with np.errstate(divide="ignore"):
            return (price / (2 * weights)) ** (1 / (term.degree or 1))
    if term.degree is not None:
        return np.full(term.size, (price / (charge(term, 1.0) or price)) ** (1 / term.degree))
    steps = 10.0 ** np.arange(-30, 31)
    return np.full(term.size, next((step for step in steps if charge(term, step) >= price), 1.0))
