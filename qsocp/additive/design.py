"""The terms on the training rows, side by side, as the learner and the solver take them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from qsocp.additive.base import Coordinates, Rows, Term, independent
from qsocp.additive.curve import Curve
from qsocp.additive.custom import Custom
from qsocp.additive.smooth import Smooth
from qsocp.additive.subjects import Subjects
from qsocp.linalg.memory import require_memory
from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.model.linear import dense
from qsocp.prior import noise
from qsocp.prior.pilot import FREE, Learner, Pilot, Structure
from qsocp.prior.tall import Columns, TallModel, gram_of

_LINES = 1  # the group in which the straight lines of all smooths depart from the pilot
_SPARSE = 0.1  # the share of entries below which the columns stay sparse
_SQUARES = 12  # matrices of coefficients by coefficients, at the peak


@dataclass(frozen=True)
class Block:
    """A term on the training rows.

    Attributes:
        repeated: Its free directions that earlier terms already had.
    """

    term: Term
    columns: Matrix
    coordinates: Coordinates
    repeated: Matrix = None

    @cached_property
    def working(self) -> Matrix:
        """The columns of theta."""
        product = self.columns @ self.coordinates.directions
        return dense(product) if _n_entries(product) > _SPARSE * np.prod(product.shape) else product

    @property
    def size(self) -> int:
        return len(self.coordinates.groups)


class Design:
    """The blocks, with the `re` term of most subjects last, where the learner eliminates it.

    Attributes:
        level: A part of y that the free columns take before anything is learned, as their coefficients.
        y: The rest of it.
    """

    def __init__(self, terms: Sequence[Term], rows: Rows, y: Floats, weights: Floats):
        self.rows = rows
        self.weights = weights
        panels = [term for term in terms if isinstance(term, Subjects)]
        self.panel = max(panels, key=lambda term: len(term.levels), default=None)
        blocks = []
        for term in sorted(terms, key=lambda term: term is self.panel):
            columns = term.columns(rows)
            if term is not self.panel:
                require_memory(8 * _SQUARES * columns.shape[1] * min(columns.shape))
            blocks.append(Block(term, columns, term.coordinates(rows, columns, weights)))
        self._take(blocks, y)
        if any(isinstance(term, Curve) for term in terms) or (self.panel and self.panel.slopes):
            self._take(self._refined(blocks), y)

    def _take(self, blocks: list[Block], y: Floats) -> None:
        """Drop the free directions that repeat earlier ones, such as each smooth's constant."""
        parts = [
            block.columns @ block.coordinates.where(block.coordinates.groups == FREE).directions
            for block in blocks
        ]
        free = _side_by_side([*parts, np.ones((len(y), 1))])
        gram = gram_of(free, self.weights)
        is_new, _ = independent(gram)
        ends = np.cumsum([part.shape[1] for part in parts])
        self.blocks = list(map(_without_repeats, blocks, np.split(is_new, ends)))
        ends = np.cumsum([block.size for block in self.blocks])
        self.spans = [slice(end - block.size, end) for block, end in zip(self.blocks, ends, strict=True)]
        self.is_free = np.concatenate([block.coordinates.groups == FREE for block in self.blocks])
        self._free = free[:, np.flatnonzero(is_new[:-1])]
        self.level, self.y = np.zeros(ends[-1]), y
        if not is_new[-1]:  # the constant is among the free columns
            middle, kept = noise.quantiles_of(y, 0.5, self.weights), np.flatnonzero(is_new)
            ones = np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept, -1])
            self.level[self.is_free] = middle * np.where(
                np.abs(ones) * np.sqrt(gram.diagonal()[kept]) > 1e-9 * np.sqrt(gram[-1, -1]), ones, 0
            )
            self.y = y - middle

    def _refined(self, blocks: list[Block]) -> list[Block]:
        """A first fit shows each curve's prior, and how subjects' intercepts and slopes go together."""
        structure, y = self.structure(), noise.without_wild_values(self.y, self.weights)
        model = TallModel(structure.columns, self.weights, np.ones(len(y)), self.is_free)
        first = Learner(structure.groups)(model, y)
        learned = []
        for block, used, span in zip(blocks, self.blocks, self.spans, strict=True):
            if isinstance(block.term, Curve):
                partial = first.residuals + used.working @ first.coef[span]
                found = block.term.learned_coordinates(
                    block.columns, dense(self._free), partial, self.weights
                )
                block = replace(block, coordinates=found or block.coordinates)
            elif self.panel and block.term is self.panel:
                effects = structure.columns.split(first.coef)[1]
                moments = effects.T @ effects / len(effects) + first.noise * first.within.mean(axis=0)
                block = replace(block, coordinates=self.panel.correlated(block.coordinates, moments))
            learned.append(block)
        return learned

    def learn(self, tick: Callable[[], object]) -> Pilot:
        return Pilot(self.structure(), self.y, self.weights, tick)

    def structure(self) -> Structure:
        main = [block for block in self.blocks if block.term is not self.panel]
        size, n_rows = sum(block.size for block in main), len(self.y)
        require_memory(8 * size * (_SQUARES * size + (4 * self.blocks[-1].size if self.panel else 0)))
        subjects, entries = np.zeros(n_rows, int), np.empty((n_rows, 0))
        if self.panel:
            subjects = self.panel.codes(self.rows.table)
            entries = self.panel.values(self.rows.table) @ self.panel.block(self.blocks[-1].coordinates)
        groups, departure_groups, shapes = [], [], [np.empty((0, size))]
        runs = []
        count = _LINES
        for block, span in zip(self.blocks, self.spans, strict=True):
            is_free = block.coordinates.groups == FREE
            groups.append(np.where(is_free, FREE, block.coordinates.groups + count))
            count += block.coordinates.groups.max(initial=0)
            departure_groups.append(np.where(is_free, _groups_of_free(block), groups[-1]))
            if isinstance(block.term, Smooth) and block.term.is_local:
                runs += [
                    span.start + np.flatnonzero(groups[-1] == group) for group in set(groups[-1]) - {FREE}
                ]
            if (rows := block.term.shape_rows()) is not None:
                shapes.append(
                    np.pad(rows @ block.coordinates.directions, ((0, 0), (span.start, size - span.stop)))
                )
        is_shared = [np.full(block.size, not isinstance(block.term, Custom)) for block in self.blocks]
        return Structure(
            columns=Columns(_side_by_side([block.working for block in main]), subjects, entries),
            groups=np.concatenate(groups),
            departure_groups=np.concatenate(departure_groups),
            is_shared=np.concatenate(is_shared),
            shapes=np.vstack(shapes),
            runs=runs,
        )


def _groups_of_free(block: Block) -> Ints:
    """A quantile's linear terms and levels are its own. Its lines borrow, like the rest of their smooths."""
    groups = np.full(block.size, FREE)
    if isinstance(block.term, Smooth):
        directions = dense(block.coordinates.directions).reshape(block.term.n_copies, -1, block.size)
        is_constant = np.ptp(directions, axis=1).max(axis=0) == 0
        groups[~is_constant] = _LINES
    return groups


def _without_repeats(block: Block, is_new: Bools) -> Block:
    coordinates = block.coordinates
    is_kept = np.ones(block.size, bool)
    is_kept[coordinates.groups == FREE] = is_new
    repeated = coordinates.where(~is_kept).directions
    if (rows := block.term.shape_rows()) is not None and np.abs(rows @ repeated).max(initial=0) > 1e-8:
        raise ValueError(
            f"another term holds the straight line of {block.term.label}, and would undo its shape: drop it"
        )
    return Block(block.term, block.columns, coordinates.where(is_kept), repeated)


def _n_entries(matrix: Matrix) -> int:
    return matrix.nnz if sp.issparse(matrix) else matrix.size


def _side_by_side(parts: Sequence[Matrix]) -> Matrix:
    size = sum(np.prod(part.shape) for part in parts)
    if sum(map(_n_entries, parts)) < _SPARSE * size:
        return sp.hstack(list(map(sp.csr_array, parts)), format="csr")
    require_memory(8 * size)
    return np.hstack(list(map(dense, parts)))
