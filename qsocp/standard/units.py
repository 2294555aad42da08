"""Sizes for the unknowns and the rows. Every rule here moves with a change of the user's units."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from qsocp.model.checks import Bools, Floats, Ints
from qsocp.model.outliers import typical_size
from qsocp.standard.drafts import Draft

_SPREAD = 1e3  # how far a row, or its constant, may stand from the scale that it is given
_DOMINANT = 10.0  # how far one entry of an equality may exceed the rest of it


def row_scales(draft: Draft, units: Floats, offset: Floats, allowances: Floats) -> Floats | float:
    """One scale for each class of rows: the geometric mean of their norms in the new units.

    A cone whose head has an allowance is scaled so that rows of order 1 would about use that up.
    The copies of a composite loss share their matrix, so all its rows are one class.
    """
    norms = draft.operator.row_norms(units)
    is_composite = draft.operator.shifts is not None
    classes = np.zeros(norms.size, np.intp) if is_composite else draft.term.scale_classes()
    counts = np.bincount(classes, norms > 0)
    # A row that is all but absent must not drag its class down.
    floors = _largest_by_class(norms / _SPREAD, classes)
    logs = np.bincount(classes, np.log(np.where(norms > 0, np.maximum(norms, floors[classes]), 1)))
    scales = np.exp(logs / np.maximum(counts, 1))
    constants = _largest_by_class(np.abs(offset), classes)
    if allowances[draft.operator.used].any():
        allowed = _largest_by_class(draft.operator.row_norms(allowances), classes)
        allowed = np.where(allowed > 0, allowed / np.sqrt(np.bincount(classes)), np.inf)
        scales = np.clip(allowed, scales / _SPREAD**2, scales)  # beyond, the rows' rounding would show
    # A far bound must not put a huge number into the program.
    scales = np.where(
        counts > 0, np.maximum(scales, constants / _SPREAD), np.where(constants > 0, constants, 1)
    )
    return float(scales[0]) if is_composite else scales[classes]


def spread_units(units: Floats, drafts: list[Draft], offsets: Mapping[str, Floats]) -> None:
    """Fill in the units that are NaN, from the rows that tie those entries to a known size.

    A row's size is that of its known entries. Where no row has one, it is its constant: first of atoms and
    of constraints that the origin breaks, since those force a size, and then of any.
    """
    while np.isnan(units).any():
        unsized = [draft for draft in drafts if np.isnan(units[draft.operator.used]).any()]
        known = [draft.operator.row_norms(np.nan_to_num(units)) for draft in unsized]
        constants = [np.abs(offsets[draft.source.key]) for draft in unsized]
        forced = [_forcing(draft, offsets[draft.source.key]) for draft in unsized]
        with_forced = [
            np.maximum(size, force) * (size > 0) for size, force in zip(known, forced, strict=True)
        ]
        if not any(_fill(units, unsized, sizes) for sizes in (with_forced, forced, constants)):
            first_rows = [np.ones(draft.term.size) for draft in unsized[:1]]
            if not _fill(units, unsized[:1], first_rows):
                units[np.isnan(units)] = 1.0


def limit_units(units: Floats, draft: Draft, sizes: Floats) -> None:
    """Lower the units until no entry of a row with a size is larger than that size."""
    entries = sp.coo_array(draft.operator.sparse())
    sizes = _by_class(draft, sizes)[entries.row]
    counted = (sizes > 0) & (entries.data != 0)
    np.minimum.at(units, entries.col[counted], sizes[counted] / np.abs(entries.data[counted]))


def limit_by_penalty(units: Floats, draft: Draft, multiplier: float, limit: float) -> float:
    """Lower the units until no step costs more than `limit` in a row of an l1 or ridge penalty.

    Columns that the rows tie can move together at no cost, so none is cut to less than a typical row.
    A limit of 0 is one that is not known. Returns the dearest step that could be cut, at a multiplier of 1.
    """
    weights = draft.term.row_weights()
    degree = draft.term.degree
    assert weights is not None and degree
    rows, columns, values = draft.operator.entries()
    steps = np.abs(values) * units[columns]
    least = 0.0 if draft.operator.picks else typical_size(np.sqrt(np.bincount(rows, steps**2)))
    cut = np.flatnonzero(steps > least)
    costs = weights[rows[cut]] * steps[cut] ** degree
    dear = multiplier * costs > limit
    if (limit or least) and dear.any():
        shares = np.maximum((limit / (multiplier * costs[dear])) ** (1 / degree), least / steps[cut[dear]])
        np.minimum.at(units, columns[cut[dear]], shares * units[columns[cut[dear]]])
    return float(costs.max(initial=0))


def limit_by_constraint(units: Floats, draft: Draft, offset: Floats) -> None:
    """Lower the units to what a constraint allows at all: a cone's radius, or the rest of an equality."""
    slopes = draft.term.as_slopes()
    if slopes is None and draft.term.is_built_in:
        is_head = np.arange(offset.size) <= draft.term.scale_classes().max()
        is_radius = is_head & (draft.operator.row_norms(np.ones(units.size)) == 0)
        limit_units(units, draft, np.abs(offset) * _by_class(draft, 1.0 * is_radius))
    elif slopes is not None and np.isinf(slopes.lower).all():
        entries = sp.coo_array(draft.operator.sparse())
        sizes = np.abs(entries.data) * units[entries.col]
        is_largest = sizes == _largest_by_class(sizes, entries.row, offset.size)[entries.row]
        is_alone = np.bincount(entries.row, is_largest, offset.size) == 1
        rest = np.abs(offset) + np.bincount(entries.row, sizes * ~is_largest, offset.size)
        limit_units(units, draft, _DOMINANT * rest * is_alone)


def allowances(drafts: list[Draft], is_cost: Bools, offsets: Mapping[str, Floats]) -> Floats:
    """For each cost of a conic form, its equal share of a constant that bounds their sum; 0 without one."""
    shares = np.zeros(is_cost.size)
    for draft in drafts:
        if draft.term.is_constraint and draft.term.as_slopes() and is_cost[draft.operator.used].all():
            rows, columns, values = draft.operator.entries()
            limits = -offsets[draft.source.key][rows]
            is_bounded = (values > 0) & (limits > 0)
            counts = np.bincount(rows, is_bounded)[rows]
            shares[columns[is_bounded]] = limits[is_bounded] / (counts * values)[is_bounded]
    return shares


def limit_by_allowances(units: Floats, drafts: list[Draft], allowances: Floats) -> None:
    """Lower the units until no step uses up more than its cone's allowance, or than a typical row does."""
    np.minimum(units, allowances, out=units, where=allowances > 0)
    for draft in drafts:
        if allowances[draft.operator.used].any() and not draft.operator.is_design:
            allowed = draft.operator.row_norms(allowances)
            least = 0.0 if draft.operator.picks else typical_size(draft.operator.row_norms(units))
            limit_units(units, draft, np.maximum(allowed, least * (allowed > 0)))


def _forcing(draft: Draft, offset: Floats) -> Floats:
    return np.abs(offset - draft.term.prox(offset, 1.0) if draft.term.is_constraint else offset)


def _fill(units: Floats, drafts: list[Draft], sizes: list[Floats]) -> bool:
    """Give each unknown unit the median, over its rows that have a size, of size / |entry|."""
    unknown = np.flatnonzero(np.isnan(units))
    columns = [np.zeros(0, np.intp)]
    ratios = [np.zeros(0)]
    for draft, by_row in zip(drafts, sizes, strict=True):
        by_row = _by_class(draft, by_row)
        if (rows := np.flatnonzero(by_row)).size:
            entries = sp.coo_array(draft.operator.pick(unknown, rows))
            present = entries.data != 0
            columns.append(entries.col[present])
            ratios.append(by_row[rows][entries.row[present]] / np.abs(entries.data[present]))
    column = np.concatenate(columns)
    ratio = np.concatenate(ratios)
    order = np.lexsort((ratio, column))
    found, firsts, counts = np.unique(column[order], return_index=True, return_counts=True)
    units[unknown[found]] = ratio[order[firsts + (counts - 1) // 2]]
    return bool(found.size)


def _by_class(draft: Draft, sizes: Floats) -> Floats:
    classes = draft.term.scale_classes()
    return _largest_by_class(sizes, classes)[classes]


def _largest_by_class(values: Floats, classes: Ints, count: int = 0) -> Floats:
    largest = np.zeros(count or classes.max() + 1)
    np.maximum.at(largest, classes, values)
    return largest
