"""A model while it is being drawn: its unknowns, its anchor and its terms so far."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from problems.soundness.data import Data
from problems.soundness.kinds import ATOMS, ONLY_IF_NESTED
from problems.soundness.model import Block, Floats, Ints, Model, Term, difference_matrix
from problems.soundness.units import orders


class Draft:
    """The slopes are the first unknowns. A matrix may leave out the columns of later ones."""

    def __init__(self, rng: np.random.Generator, tags: set[str], data: Data, slopes: Floats, sizes: Floats):
        self.rng, self.tags, self.data, self.p = rng, tags, data, slopes.size
        self.blocks = [Block("t", slice(0, self.p), data.shape, in_response_units=False)]
        self.anchor, self.sizes = slopes, sizes
        self.kinds = {
            name: kind for name, kind in ATOMS.items() if "nested" in tags or name not in ONLY_IF_NESTED
        }
        self.atoms: list[Term] = []
        self.constraints: list[Term] = []

    def add_variable(
        self, name: str, anchor: Floats | float, size: float, *, like_y: bool, is_epigraph: bool = True
    ) -> Floats:
        """Returns the matrix that picks the new unknowns."""
        start, values = self.anchor.size, np.ravel(anchor)
        if any(block.name == name for block in self.blocks):
            name += str(len(self.blocks))
        self.blocks.append(
            Block(name, slice(start, start + values.size), np.shape(anchor), like_y, is_epigraph)
        )
        self.anchor, self.sizes = np.r_[self.anchor, values], np.r_[self.sizes, np.full(values.size, size)]
        return np.eye(self.anchor.size)[start:]

    def add_intercept(self, anchor: Floats | float) -> Floats:
        return self.add_variable("a", anchor, self.data.unit, like_y=True, is_epigraph=False)

    def padded(self, matrix: Floats) -> Floats:
        return np.c_[matrix, np.zeros((len(matrix), self.anchor.size - matrix.shape[1]))]

    def at_anchor(self, matrix: Floats) -> Floats:
        return self.padded(matrix) @ self.anchor

    def reach(self, matrix: Floats) -> Floats:
        """A plausible size for each row, far above its rounding at the anchor."""
        sizes = self.sizes + 1e-4 * np.abs(self.anchor)
        return np.linalg.norm(self.padded(matrix) * sizes, axis=1)

    def scale(self, tag: str, size: int = 1) -> Floats:
        """Factors over 16 orders for about two in three of the things that the tag covers."""
        return orders(self.rng, size) if tag in self.tags and self.rng.random() < 0.7 else np.ones(size)

    def choose(self, frequencies: Mapping[str, float]) -> str:
        shares = np.array(list(frequencies.values()))
        return list(frequencies)[self.rng.choice(shares.size, p=shares / shares.sum())]

    def groups(self, size: int) -> Ints:
        labels = self.rng.integers(0, self.rng.integers(1, 6), size).tolist()
        if self.rng.random() < 0.5:
            labels.sort()
        order = list(dict.fromkeys(labels))
        return np.array([order.index(label) for label in labels])

    def entries(self) -> Floats:
        """The matrix that picks all the slopes, a slice of them, or some in any order."""
        rng, identity = self.rng, np.eye(self.p)
        count = rng.integers(1, self.p + 1)
        return [identity, identity, identity[-count:], rng.permutation(identity)[:count]][rng.integers(4)]

    def dense(self, rows: int) -> Floats:
        matrix = self.rng.normal(size=(rows, self.p))
        if self.rng.random() < 0.3:
            matrix *= (self.rng.random(matrix.shape) < 0.4) | np.eye(self.p, dtype=bool)[[0]]
        return matrix

    def differences(self) -> Floats:
        """Of the first or second order, along an axis of the slopes."""
        axis = int(self.rng.integers(len(self.data.shape)))
        order = 2 if self.data.shape[axis] > 2 and self.rng.random() < 0.3 else 1
        return difference_matrix(self.data.shape, order, axis)

    def linear_map(self) -> Floats:
        identity = np.eye(self.p)
        maps = [
            self.entries(),
            self.differences(),
            self.dense(int(self.rng.integers(1, 8))),
            identity * self.rng.uniform(0.3, 3, self.p),
        ]
        return maps[self.rng.choice(4, p=[0.3, 0.25, 0.35, 0.1])]

    def finished(self, term: Term) -> Term:
        return replace(term, matrix=self.padded(term.matrix), is_sparse=self.data.is_sparse)

    def model(self) -> Model:
        model = Model(tuple(self.blocks), tuple(self.atoms), tuple(self.constraints), self.anchor, self.sizes)
        return model.mapped(self.finished)
