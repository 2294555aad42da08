"""Atoms as a user writes them, outside the package."""

import numpy as np

import qsocp as qs


class GroupMaxWithoutProx(qs.Atom):
    """The l-infinity group norm."""

    degree = 1

    def __init__(self, argument, groups):
        super().__init__(argument)
        self.numbers = np.unique(groups, return_inverse=True)[1]
        self.masks = [self.numbers == number for number in range(self.numbers.max() + 1)]

    def value(self, z):
        return sum(np.abs(z[mask]).max() for mask in self.masks)

    def conic_form(self, z):
        caps = qs.Variable(len(self.masks))
        return caps.sum(), [z <= caps[self.numbers], -z <= caps[self.numbers]]


class GroupMax(GroupMaxWithoutProx):
    def prox(self, v, step):
        z = v.copy()
        for mask in self.masks:
            sizes = np.sort(np.abs(v[mask]))[::-1]
            cap = max(((np.cumsum(sizes) - step) / np.arange(1, sizes.size + 1)).max(), 0)
            z[mask] = np.clip(v[mask], -cap, cap)
        return z


class L1WithoutConicForm(qs.Atom):
    def value(self, z):
        return np.abs(z).sum()

    def prox(self, v, step):
        return v - np.clip(v, -step, step)


class Deadband(qs.Atom):
    """sum max(|z| - 1/2, 0), which has no degree."""

    def value(self, z):
        return np.maximum(np.abs(z) - 0.5, 0).sum()

    def conic_form(self, z):
        excess = qs.Variable(z.size)
        return excess.sum(), [excess >= 0, excess >= z - 0.5, excess >= -z - 0.5]

    def prox(self, v, step):
        return v - np.sign(v) * np.clip(np.abs(v) - 0.5, 0, step)
