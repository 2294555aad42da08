"""An expression's matrices, side by side over the one vector of unknowns."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.blocks import BlockOperator
from qsocp.linalg.operators import MatrixOperator, Operator, Selection, as_selection
from qsocp.model.blocks import BlockMap, parts_of
from qsocp.model.checks import Ints, Matrix
from qsocp.model.expression import Expression, Variable
from qsocp.model.linear import LinearMap, Picks, dense

Placed = tuple[int, LinearMap]  # a map, and where its variable starts in x
# A design with fewer columns and more blocks than these is quicker as a sparse matrix.
_NARROW = 5
_MANY_BLOCKS = 50


def assemble(expression: Expression, starts: Mapping[Variable, int], size: int) -> Operator:
    """The operator of an expression, in new arrays that scaling may overwrite."""
    maps = sorted(
        ((starts[variable], linear) for variable, linear in expression.maps.items()), key=lambda m: m[0]
    )
    if len(maps) == 1 and (index := _picked_entries(maps[0][1])) is not None:
        return Selection(size, maps[0][0] + index, np.full(index.size, maps[0][1].factor))
    return _as_blocks(maps, expression.size, size) or _as_matrix(maps, expression.size, size)


def _picked_entries(linear: LinearMap) -> Ints | None:
    if isinstance(linear, Picks):
        return linear.index
    return np.arange(linear.size) if linear.is_identity else None


def _as_matrix(maps: list[Placed], rows: int, size: int) -> Operator:
    matrices = []
    columns = [np.zeros(0, np.intp)]
    stored = 0
    for start, linear in maps:
        matrix = linear.changed(factor=1.0).explicit()
        present = np.arange(linear.size)
        if sp.issparse(matrix):
            present = np.flatnonzero(np.bincount(matrix.tocsr().indices, minlength=linear.size))
            matrix = matrix if present.size == linear.size else matrix[:, present]
        matrices.append((matrix, linear.factor))
        columns.append(start + present)
        stored += matrix.size
    used = np.concatenate(columns)
    if used.size == 0:
        return Selection(size, np.zeros(rows, np.intp), np.zeros(rows))
    if 3 * stored < 2 * rows * used.size:  # below two thirds full, sparse is the smaller
        joined = sp.hstack([factor * sp.csc_array(matrix) for matrix, factor in matrices], format="csc")
        return as_selection(joined, used, size) or MatrixOperator(size, joined, used)
    joined = np.empty((rows, used.size))
    first = 0
    for matrix, factor in matrices:
        np.multiply(dense(matrix), factor, out=joined[:, first : first + matrix.shape[1]])
        first += matrix.shape[1]
    if used.size == 1:
        return Selection(size, np.repeat(used, rows), joined[:, 0])
    return MatrixOperator(size, joined, used)


def _as_blocks(maps: list[Placed], rows: int, size: int) -> BlockOperator | None:
    """The operator that holds its dense designs once, if it uses one of them more than once."""
    parts = [(start, part) for start, linear in maps for part in parts_of(linear)]
    found = [
        (start, part, outer)
        for start, part in parts
        if isinstance(part, BlockMap) and (outer := _outer(part))
    ]
    if not (repeated := [(part, outer) for _, part, outer in found if rows > len(part.design)]):
        return None
    main, outer = max(repeated, key=lambda pair: pair[0].design.size * pair[0].blocks)
    shared = [
        (start, part)
        for start, part, picks in found
        if part.blocks == main.blocks and _are_equal(picks, outer)
    ]
    if sum(part.design.shape[1] for _, part in shared) < _NARROW and main.blocks > _MANY_BLOCKS:
        return None
    designs = [part.design for _, part in shared]
    inners = [_placed(s, part.slopes(), size) for s, part in shared]
    others = (_placed(*placed, size) for placed in parts if not any(placed[1] is part for _, part in shared))
    rest = sp.csr_array(sum(others, sp.csr_array((rows, size))))
    if np.isin(rest.indices, np.concatenate([inner.indices for inner in inners])).any():
        return None  # the two parts may cancel, which only a matrix that is written out shows
    if (intercepts := _intercepts(rest, outer, main.blocks)) is not None:
        designs = [*designs, np.ones((len(main.design), 1))]
        inners = [*inners, intercepts]
        rest = rest * 0
        rest.eliminate_zeros()
    return BlockOperator(size, np.hstack(designs), sp.vstack(inners, format="csr"), outer, rest)


def _outer(part: BlockMap) -> Selection | None:
    """What is done to a dense design's products, if it only picks and weights them."""
    products = part.design.shape[0] * part.blocks
    if sp.issparse(part.design) or not part.design.size:
        return None
    outer = part.outer or LinearMap(products)
    if (index := _picked_entries(outer)) is not None:
        return Selection(products, index, np.full(index.size, outer.factor))
    return as_selection(outer.sparse(), np.arange(products), products)


def _are_equal(first: Selection, second: Selection) -> bool:
    is_alike = first.size == second.size and np.array_equal(first.index, second.index)
    return is_alike and np.array_equal(first.factors, second.factors)


def _placed(start: int, linear: LinearMap, size: int) -> Matrix:
    matrix = linear.sparse()
    return sp.csr_array((matrix.data, matrix.indices + start, matrix.indptr), shape=(matrix.shape[0], size))


def _intercepts(rest: Matrix, outer: Selection, blocks: int) -> Matrix | None:
    """One row of `rest` for each block, if all the rows of a block are that same one."""
    block = outer.index % blocks
    present, firsts = np.unique(block, return_index=True)
    if not rest.nnz or present.size < blocks or not outer.factors.all():
        return None
    by_row = sp.diags_array(1 / outer.factors) @ rest
    return None if (by_row[firsts][block] != by_row).nnz else by_row[firsts]
