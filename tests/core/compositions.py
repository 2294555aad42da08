"""Random models of atoms and constraints, each written twice: in qsocp and directly in cvxpy."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import qsocp as qs
from tests.core.support import cvxpy_groups, cvxpy_loss, cvxpy_optimum


class Composition:
    """Feasible by construction, since every constraint holds at one random point.

    With `regression=True` it keeps to what the interior point solver takes.
    """

    def __init__(self, seed, *, regression=False):
        self.rng = rng = np.random.default_rng([seed, regression])
        self.n, self.p = int(rng.integers(10, 35)), int(rng.integers(4, 25))
        self.ours, self.theirs = qs.Variable(self.p, name="theta"), cp.Variable(self.p)
        self.pairs = [(self.ours, self.theirs)]
        self.inside = rng.normal(size=self.p)
        atoms = [self._loss() for _ in range(rng.choice([1, 1, 1, 2]))]
        if regression:
            kinds = [kind for kind in ("l1", "group", "ridge") if rng.random() < 0.6] or ["l1"]
            atoms += [self._penalty(kind, self._entries()) for kind in kinds]
            rules = []
        else:
            kinds = rng.choice(["l1", "group", "ridge"], rng.integers(1, 4))
            atoms += [self._penalty(kind, self._affine()) for kind in kinds]
            rules = [self._constraint() for _ in range(rng.integers(0, 4))]
        atoms.append(self._penalty(rng.choice(["l1", "ridge"]), lambda x: x, weighted=False))
        self.problem = qs.Problem(sum(a for a, _ in atoms), [rule for rule, _ in rules])
        self.objective, self.constraints = sum(a for _, a in atoms), [rule for _, rule in rules]
        self.optimum = cvxpy_optimum(self.objective, self.constraints)

    def evaluate(self, solution):
        """cvxpy's objective and largest violation at the solution's values."""
        for ours, theirs in self.pairs:
            theirs.value = solution[ours]
        return self.objective.value, max([0.0, *(np.max(rule.violation()) for rule in self.constraints)])

    def _matrix(self, rows):
        matrix = self.rng.normal(size=(rows, self.p))
        if self.rng.random() < 0.3:
            return sp.csr_array(matrix * (self.rng.random(matrix.shape) < 0.4))
        return matrix

    def _weights(self, size):
        weights = self.rng.uniform(0.2, 3, size) * (self.rng.random(size) < 0.85)
        weights[0] = 1.0
        return weights if self.rng.random() < 0.5 else np.ones(size)

    def _entries(self):
        picked = self.rng.permutation(self.p)[: self.rng.integers(2, self.p + 1)]
        return (lambda x: x) if self.rng.random() < 0.5 else (lambda x: x[picked])

    def _affine(self):
        """A map that works on qsocp's, cvxpy's and numpy's vectors alike."""
        matrix, centre = self._matrix(int(self.rng.integers(2, 8))), self.rng.normal(size=self.p)
        maps = [
            self._entries(),
            lambda x: x[1:] - x[:-1],
            lambda x: matrix @ x,
            lambda x: matrix @ (x - centre),
            lambda x: centre - 2 * x,
            lambda x: x[::2] / 3,
        ]
        return maps[self.rng.integers(len(maps))]

    def _loss(self):
        rng, X = self.rng, self._matrix(self.n)
        y = 2 + X @ (rng.normal(size=self.p) * (rng.random(self.p) < 0.4)) + rng.standard_t(3, self.n)
        levels, weights = rng.uniform(0.05, 0.95, rng.choice([1, 1, 3])), self._weights(self.n)
        alpha, twin = qs.Variable(levels.size), cp.Variable(levels.size)
        self.pairs.append((alpha, twin))
        losses = [cvxpy_loss(y - twin[k] - X @ self.theirs, tau, weights) for k, tau in enumerate(levels)]
        if levels.size == 1:
            return qs.check_loss(y - alpha[0] - X @ self.ours, levels[0], weights=weights), losses[0]
        shares = rng.uniform(0.5, 2, levels.size)
        loss = qs.composite_check_loss(
            y - X @ self.ours, levels, alpha, weights=weights, quantile_weights=shares
        )
        return loss, sum(share * own for share, own in zip(shares, losses, strict=True))

    def _penalty(self, kind, affine, weighted=True):
        z, twin = affine(self.ours), affine(self.theirs)
        strength = float(10 ** self.rng.uniform(-1.5, 0.5))
        multiplier = qs.Parameter(strength) if self.rng.random() < 0.3 else strength
        weights = self._weights(z.size) if weighted else np.ones(z.size)
        if kind == "l1":
            return multiplier * qs.l1(z, weights=weights), strength * (weights @ cp.abs(twin))
        if kind == "ridge":
            return multiplier * qs.ridge(z, weights=weights), strength * (weights @ cp.square(twin))
        groups = self.rng.integers(0, 4, z.size)
        by_label = dict(zip(np.unique(groups).tolist(), weights, strict=False))
        atom = qs.group_l2(z, groups, weights=by_label)
        return multiplier * atom, strength * cvxpy_groups(twin, groups, by_label)

    def _constraint(self):
        affine, kind = self._affine(), self.rng.choice(["<=", ">=", "==", "soc", "tilted soc"])
        z, twin, at = affine(self.ours), affine(self.theirs), affine(self.inside)
        slack = self.rng.uniform(0.05, 1, at.size)
        if kind == "<=":
            return z <= at + slack, twin <= at + slack
        if kind == ">=":
            return z >= at - slack, twin >= at - slack
        if kind == "==":
            return z[:2] == at[:2], twin[:2] == at[:2]
        tilt = 0.2 * self.rng.normal(size=self.p) * (kind == "tilted soc")
        radius = np.linalg.norm(at) + slack[0] - tilt @ self.inside
        return qs.soc(z, radius + tilt @ self.ours), cp.norm2(twin) <= radius + tilt @ self.theirs
