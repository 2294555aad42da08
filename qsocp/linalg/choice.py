"""The factor that suits the pattern of a sparse core.

| pattern | factor |
| --- | --- |
| stars: a diagonal, or groups that share no column | `Stars`, in closed form |
| a narrow band with kept rows, when the factor must be careful | `PivotedBand` |
| a definite band that is nearly full: seasons, images, chains of blocks | `DefiniteBand` |
| one that fills in: crossed effects, scattered entries, large blocks | `DenseTail` |
| any other | `SparseLDL` |
"""

import numpy as np

from qsocp.linalg.cores import Core, DefiniteBand, PivotedBand, SparseLDL, Stars
from qsocp.linalg.memory import Reserve
from qsocp.linalg.ordering import band_order, cuthill_mckee, envelope, peel, symmetric_graph
from qsocp.linalg.tail import DenseTail
from qsocp.model.checks import Ints
from qsocp.numerics import NUMERICS


def core_for(
    rows: Ints, columns: Ints, size: int, reserve: Reserve, *, has_rows: bool, careful: bool
) -> Core:
    """For the cells of an upper triangle."""
    rules = NUMERICS.algebra
    first = rows[rows != columns]
    second = columns[rows != columns]
    degrees = np.bincount(np.concatenate([first, second]), minlength=size)

    # Every edge has a leaf at one end.
    if np.all(np.minimum(degrees[first], degrees[second]) == 1):
        return Stars(rows, columns, degrees)

    # Kept rows make the matrix indefinite, and only a narrow band can afford to pivot.
    if careful and has_rows and degrees.max() <= 2 * rules.narrow_band:
        graph = symmetric_graph(first, second, size)
        places = band_order(graph)
        if (width := envelope(graph, places).max()) <= rules.narrow_band:
            reserve(48.0 * size * width)
            return PivotedBand(rows, columns, places)

    # The envelope bounds the fill. The given order often has a narrow one already.
    places = np.arange(size)
    row_widths = places - rows[np.searchsorted(columns, places)]
    is_hub = degrees > 10 * np.sqrt(size)  # minimum degree leaves these to the end, and they spoil a band
    is_hub &= is_hub.sum() <= rules.always_dense
    if row_widths.mean() > rules.narrow_band:
        is_counted = ~(is_hub[first] | is_hub[second])
        graph = symmetric_graph(first[is_counted], second[is_counted], size)
        places = cuthill_mckee(graph)
        row_widths = envelope(graph, places)
    width = float(row_widths.max())
    band_work = np.inf if has_rows or careful or is_hub.any() else DefiniteBand.work(size, width)
    entries = min(row_widths.sum(), (2 * rows.size + width**2) * np.log2(size))  # the latter as for a mesh

    # A wide envelope may mean a factor that fills in, which QDLDL must not be left to discover.
    core: Core | None = None
    if row_widths.mean() > max(size / 8, rules.narrow_band):
        levels = peel(symmetric_graph(first, second, size), reserve)
        entries = levels.entries
        if levels.work < min(levels.scalar_work, band_work):
            reserve(levels.bytes)
            return DenseTail(rows, columns, levels)
        is_band = band_work < levels.scalar_work
    else:
        is_band = band_work < rules.sparse_price * rows.size

    # QDLDL's true cost is known once it has ordered the matrix.
    if not is_band:
        reserve(32.0 * entries)
        core = SparseLDL(rows, columns, size)
    if core and core.factor_work + 4 * core.solve_work < band_work:
        return core
    reserve(16.0 * size * width)
    return DefiniteBand(rows, columns, places)
