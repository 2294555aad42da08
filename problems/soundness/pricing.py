"""The objective and the constraints at a point, in extended precision and without qsocp."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from problems.soundness.kinds import ATOMS, CONSTRAINTS
from problems.soundness.model import Floats, Model, Term, plain_term

# What float64 can lose of a row's terms, in storing a point and in summing the row.
ROUNDING = 4 * float(np.finfo(float).eps)


class Price(NamedTuple):
    """
    Attributes:
        rounding: How far the objective moves if each row is off by `ROUNDING` of its terms.
        size: The sum of the atoms' absolute values, since a linear term can cancel the others.
        floor: Of a witness: what the optimum is not below, by a reference solver that converged.
    """

    objective: float
    rounding: float
    size: float
    floor: float = -np.inf

    @property
    def ceiling(self) -> float:
        return self.objective + self.rounding


def explicit(model: Model) -> Model:
    """The same model with an equality in place of each weight of inf. The functions below need this form."""
    atoms, holds = [], []
    for term in model.atoms:
        held = np.isinf(term.weights)
        atoms.append(replace(term, weights=np.where(held, 0.0, term.weights)))
        if held.any():
            holds.append(plain_term("==", term.matrix[held], term.offset[held]))
    return replace(model, atoms=tuple(atoms), constraints=(*model.constraints, *holds))


def argument(term: Term, x: Floats) -> Floats:
    return cast(Floats, term.matrix @ x.astype(np.longdouble) + term.offset)


def row_terms(term: Term, x: Floats) -> Floats:
    return abs(term.matrix) @ np.abs(x) + np.abs(term.offset)


def price(model: Model, x: Floats) -> Price:
    return price_of(model.atoms, x, _epigraph_terms(model, x))


def price_of(atoms: Sequence[Term], x: Floats, epigraph_terms: Floats | float = 0.0) -> Price:
    objective, size, rounding = np.longdouble(0), np.longdouble(0), 0.0
    for term in atoms:
        kind, z = ATOMS[term.kind], argument(term, x)
        error = ROUNDING * row_terms(term, np.abs(x) + epigraph_terms)
        value = term.multiplier * kind.value(term, z)
        weights = kind.row_weights(term)
        if term.root is not None:  # a square of these rows, which may be far smaller than z
            z, error, weights = term.root @ z, abs(term.root) @ error, np.ones(1)
        slopes = kind.degree * (np.abs(z) + error) ** (kind.degree - 1) * weights
        objective, size = objective + value, size + abs(value)
        rounding += term.multiplier * float(slopes @ error)
    return Price(float(objective), rounding, float(size))


def excess(term: Term, x: Floats) -> Floats:
    return CONSTRAINTS[term.kind].excess(term, argument(term, x) - price_of(term.parts, x).objective)


def violation(model: Model, x: Floats, sizes: Floats | None = None) -> float:
    """The largest violation as a share of the row's own terms, which are taken at `sizes` if given.

    The atoms of a bound count with their values, and are allowed the rounding that an objective is.
    """
    worst, at = 0.0, x if sizes is None else sizes
    for term in model.constraints:
        own = CONSTRAINTS[term.kind].own_terms(term, row_terms(term, at)) + price_of(term.parts, at).size
        over = excess(term, x) - price_of(term.parts, x).rounding
        worst = max(worst, float((over / np.where(own > 0, own, 1)).max()))
    return worst


def _epigraph_terms(model: Model, x: Floats) -> Floats:
    """An epigraph variable stands for the rows that bound it, and has their rounding. Zero for the others."""
    terms = np.zeros(x.size)
    for columns in (block.columns for block in model.blocks if block.is_epigraph):
        for term in model.constraints:
            own = CONSTRAINTS[term.kind].own_terms(term, row_terms(term, x))
            own = own + price_of(term.parts, x).rounding / ROUNDING
            factors = np.abs(term.matrix[: own.size, columns])
            shares = own[:, None] / np.where(factors > 0, factors, np.inf)
            terms[columns] = np.maximum(terms[columns], shares.max(axis=0))
    return terms
