"""Atoms as a user writes them, outside the package."""

import numpy as np

import qsocp as qs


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
