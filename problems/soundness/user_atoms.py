"""Atoms as a user writes them, with a proximal map, a conic form or both, and with and without a degree."""

from __future__ import annotations

import numpy as np

import qsocp as qs
from problems.soundness.model import Floats, Ints


class GroupMaxWithoutProx(qs.Atom):
    """The sum over groups of the largest absolute entry."""

    degree = 1

    def __init__(self, argument: qs.Expression, groups: Ints):
        super().__init__(argument)
        self.numbers = np.unique(groups, return_inverse=True)[1]
        self.masks = [self.numbers == number for number in range(self.numbers.max() + 1)]

    def value(self, z: Floats) -> float:
        return float(sum(np.abs(z[mask]).max() for mask in self.masks))

    def conic_form(self, z: qs.Expression) -> tuple[qs.Expression, list[qs.Constraint]]:
        caps = qs.Variable(len(self.masks))
        return caps.sum(), [z <= caps[self.numbers], -z <= caps[self.numbers]]


class GroupMax(GroupMaxWithoutProx):
    def prox(self, v: Floats, step: float) -> Floats:
        z = v.copy()
        for mask in self.masks:
            sizes = np.sort(np.abs(v[mask]))[::-1]
            cap = max(((np.cumsum(sizes) - step) / np.arange(1, sizes.size + 1)).max(), 0)
            z[mask] = np.clip(v[mask], -cap, cap)
        return z


class GroupMaxByProx(GroupMax):
    conic_form = qs.Atom.conic_form


class DeadbandWithoutProx(qs.Atom):
    """sum max(|z| - width, 0), which has no degree."""

    def __init__(self, argument: qs.Expression, width: float):
        super().__init__(argument)
        self.width = width

    def value(self, z: Floats) -> float:
        return float(np.maximum(np.abs(z) - self.width, 0).sum())

    def conic_form(self, z: qs.Expression) -> tuple[qs.Expression, list[qs.Constraint]]:
        excess = qs.Variable(z.size)
        return excess.sum(), [excess >= 0, excess >= z - self.width, excess >= -z - self.width]


class Deadband(DeadbandWithoutProx):
    def prox(self, v: Floats, step: float) -> Floats:
        return v - np.sign(v) * np.clip(np.abs(v) - self.width, 0, step)


class DeadbandByProx(Deadband):
    conic_form = qs.Atom.conic_form
