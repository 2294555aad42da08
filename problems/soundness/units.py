"""Changes of units: to make a well-scaled model hard, and to make any model well scaled."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from problems.soundness.kinds import ATOMS, CONSTRAINTS, Scaling
from problems.soundness.model import Floats, Model, Term
from problems.soundness.pricing import argument, price, price_of

MATCHED = ("units_of_y", "units_of_columns", "units_of_objective", "units_of_weights", "units_of_rows")


def orders(rng: np.random.Generator, size: int) -> Floats:
    """Factors from 1e-8 to 1e8: the same for all, or one for each."""
    exponents = rng.uniform(-8, 8, 1 if rng.random() < 0.5 else size)
    return np.full(size, 10.0**exponents)


def in_other_units(model: Model, tags: set[str], rng: np.random.Generator, *, exactly: bool) -> Model:
    """The same model in the units that the tags call for. With `exactly`, factors are powers of two."""

    def factors(tag: str, size: int = 1) -> Floats:
        drawn = orders(rng, size) if tag in tags else np.ones(size)
        return np.ldexp(np.ones(size), np.log2(drawn).round().astype(int)) if exactly else drawn

    response = float(factors("units_of_y")[0])
    objective = response * float(factors("units_of_objective")[0])
    columns = response / factors("units_of_columns", model.anchor.size)
    for block in model.blocks:
        if block.in_response_units:
            columns[block.columns] = response
        elif len(block.shape) == 2:  # a row of B shares one column of X
            columns[block.columns] = np.repeat(columns[block.columns][:: block.shape[1]], block.shape[1])

    def natural_rows(term: Term) -> Floats:
        """Those in which a penalty or a bound on a variable itself stays one."""
        if term.is_residual:
            return np.full(term.offset.size, response)
        return columns[(term.matrix != 0).argmax(axis=1)]

    def converted(term: Term, unit: float) -> Term:
        kind = ATOMS[term.kind]
        term = _rescaled_atom(term, _shared(term, kind.scaling, natural_rows(term)), columns, unit)
        shift = 1.0 if kind.scaling == "whole" else float(factors("units_of_weights")[0])
        return replace(term, weights=term.weights * shift, multiplier=term.multiplier / shift)

    atoms = [converted(term, objective) for term in model.atoms]
    constraints = []
    for term in model.constraints:
        rows = natural_rows(term) * factors("units_of_rows", term.offset.size)
        term = replace(term, parts=tuple(converted(part, float(rows[0])) for part in term.parts))
        constraints.append(_rescaled(term, _shared(term, CONSTRAINTS[term.kind].scaling, rows), columns))
    return Model(
        model.blocks, tuple(atoms), tuple(constraints), model.anchor * columns, model.sizes * columns
    )


def well_scaled(model: Model, centre: Floats, *, by_cost: float = 1.0) -> tuple[Model, Floats]:
    """The model in unknowns u, where `x = centre + step * u`, with objective and rows of about 1.

    It does not depend on the model's units, so a change of units is undone. The steps are returned too.
    They follow the unknowns' costs, which mislead where a row of X is an outlier or where only constraints
    keep an unknown in place. As `by_cost` goes to 0 they follow the unknowns' plausible sizes instead.
    """
    size = price(model, centre).size or 1.0
    cost = sum(((_row_costs(term, size)[:, None] * term.matrix) ** 2).sum(axis=0) for term in model.atoms)
    step = np.divide(1, np.sqrt(cost), out=model.sizes.astype(float), where=cost > 0)
    step = step**by_cost * model.sizes ** (1 - by_cost)
    centred = model.mapped(lambda term: replace(term, offset=argument(term, centre).astype(float)))
    priced_parts = [price_of(term.parts, centre).size for term in model.constraints]

    def of_order_one(atoms: tuple[Term, ...], size: float) -> Iterator[Term]:
        for term in atoms:
            if (costs := _row_costs(term, size)).any():
                rows = _shared(term, ATOMS[term.kind].scaling, np.where(costs > 0, costs, costs.max()))
                # A row of no weight may be of any size.
                term, kept = _rescaled_atom(term, rows, 1 / step, 1 / size), costs > 0
                top = 1.0 if ATOMS[term.kind].scaling == "whole" else float(term.weights.max())
                term = replace(term, weights=term.weights / top, multiplier=term.multiplier * top)
                yield replace(term, matrix=term.matrix * kept[:, None], offset=term.offset * kept)

    atoms, constraints = of_order_one(centred.atoms, size), []
    for term, of_parts in zip(centred.constraints, priced_parts, strict=True):
        sizes = np.maximum(np.abs(term.matrix * step).max(axis=1), np.abs(term.offset))
        sizes = _shared(term, CONSTRAINTS[term.kind].scaling, sizes) + of_parts
        term = replace(term, parts=tuple(of_order_one(term.parts, float(sizes[0]) or 1.0)) or term.parts)
        constraints.append(_rescaled(term, 1 / np.where(sizes > 0, sizes, 1), 1 / step))
    anchor = (model.anchor - centre) / step
    return Model(model.blocks, tuple(atoms), tuple(constraints), anchor, np.ones(step.size)), step


def _row_costs(term: Term, size: float) -> Floats:
    kind = ATOMS[term.kind]
    return (term.multiplier * kind.row_weights(term) / size) ** (1 / kind.degree)


def _shared(term: Term, scaling: Scaling, rows: Floats) -> Floats:
    """The largest value among each set of rows that must have one unit."""
    if scaling == "row":
        return rows
    sets = term.groups if scaling == "group" else np.zeros_like(term.groups)
    return np.where(sets[:, None] == sets, rows, 0).max(axis=1)


def _rescaled(term: Term, rows: Floats, columns: Floats) -> Term:
    """The term on `rows * z`, in the unknowns `columns * x`."""
    matrix = term.matrix * (rows[:, None] / columns)
    return replace(term, matrix=matrix, offset=term.offset * rows, width=term.width * float(rows[0]))


def _rescaled_atom(term: Term, rows: Floats, columns: Floats, objective: float) -> Term:
    degree = ATOMS[term.kind].degree
    weights = term.weights * (rows[0] / rows) ** degree
    multiplier = float(term.multiplier * objective / rows[0] ** degree)
    return replace(_rescaled(term, rows, columns), weights=weights, multiplier=multiplier)
