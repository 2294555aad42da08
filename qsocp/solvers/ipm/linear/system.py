"""The Newton system A'du = r, du = R (A dx + e), as a sparse core with a dense border.

With the extended rows R is diagonal. A row is eliminated into the normal equations, or kept with 1 / R on
the diagonal. The core is factored first, and the border holds its Schur complement.
"""

from math import isqrt

import numpy as np
import scipy.sparse as sp

from qsocp.model.checks import Floats, Matrix
from qsocp.model.linear import dense, scale_rows, scatter
from qsocp.numerics import NUMERICS
from qsocp.solvers.ipm.linear import border
from qsocp.solvers.ipm.linear.cores import Core, FactoredCore, SimpleCore
from qsocp.solvers.ipm.linear.effort import Effort, Shortcut, affordable_steps, shortcut_for
from qsocp.solvers.ipm.linear.group_grams import GroupGrams
from qsocp.solvers.ipm.linear.layout import Layout
from qsocp.solvers.ipm.linear.row_sets import BorderRows, EliminatedRows, SparsePart, SparseRows
from qsocp.standard.algebra import Cholesky
from qsocp.standard.sparse_factors import BandedCholesky, sparse_factor


class BorderedSystem:
    """Attributes:
    shortcut: The one that the last factor took. Single precision ends by itself, when digits get scarce.
    """

    def __init__(self, layout: Layout, effort: Effort):
        self._rows = rows = layout.rows
        self._layout, self._effort = layout, effort
        self._in_core, self._in_border = (
            np.flatnonzero(~layout.border_columns),
            np.flatnonzero(layout.border_columns),
        )
        row, column, _ = rows.entries
        is_sparse, touches_core = np.zeros(rows.count, bool), np.zeros(rows.count, bool)
        is_sparse[row], touches_core[row[~layout.border_columns[column]]] = True, True
        eliminated = is_sparse & ~(layout.kept_rows | layout.border_rows | rows.is_idle)
        self._kept = np.flatnonzero(layout.kept_rows)
        is_coupled = bool(np.any(layout.kept_rows[row] & layout.border_columns[column]))
        self._kept_in_border = (
            SparsePart(layout, layout.kept_rows, layout.border_columns) if is_coupled else None
        )
        self._mixed = SparseRows(layout, own) if (own := eliminated & touches_core).any() else None
        self._outside = EliminatedRows(layout, eliminated & ~touches_core)
        self._border = BorderRows(layout, is_sparse & layout.border_rows)
        self._kept_entries = np.flatnonzero(layout.kept_entries)
        self.shortcut = self._next_shortcut = shortcut_for(layout, effort)
        self._accuracy = border.Accuracy()
        self._core = self._new_core()
        self._solved_coupling: Matrix = None
        self._squares = rows.picks.factors**2
        self._share_group_grams()
        # Without its border a core may have a null space, as differences have without a design.
        self._may_be_singular = not layout.has_simple_core and bool(
            layout.border_height or self._in_border.size
        )
        is_exact = self._core.pivots and not (self._may_be_singular or rows.is_equality.any())
        self._needs_refining = effort is Effort.ACCURATE or not is_exact

    def _new_core(self) -> Core:
        pattern = self._layout.pattern
        if self._layout.has_simple_core:
            return SimpleCore(pattern)
        if self.shortcut is Shortcut.SQUARED:
            return FactoredCore(
                BandedCholesky(pattern, self._rows.entries[2][self._kept_entries]), pattern.size
            )
        return FactoredCore(sparse_factor(pattern, must_pivot=self._effort is Effort.ACCURATE), pattern.size)

    def _share_group_grams(self) -> None:
        """If groups alone hold the core's columns, under dense rows that never change."""
        core, own, rows = self._core, self._border, self._rows
        if not isinstance(core, SimpleCore) or not own.is_fixed_design or self._mixed:
            return
        if np.any(np.bincount(rows.picks.index, minlength=rows.size)[self._in_core] != 1):
            return
        transposed, groups = own.in_core, [columns for _, columns in core.runs]
        shape = scatter(rows.picks.index, self._squares, rows.size)[self._in_core]
        if GroupGrams.suit(transposed, groups) and shape.all():
            inputs = (
                own.places.tobytes(),
                self._in_core.tobytes(),
                shape.tobytes(),
                *(g.stop for g in groups),
            )
            core.group_grams = rows.program.kept(
                GroupGrams, inputs, lambda: GroupGrams(transposed, groups, shape)
            )

    @property
    def spare_solves(self) -> int:
        if self.shortcut is Shortcut.DIAGONAL_CG:
            return 0
        side = self._in_border.size + self._layout.border_height + self._core.dense_side
        return min(isqrt(side // NUMERICS.ipm.side_for_recentring), NUMERICS.ipm.recentrings)

    @property
    def _precision(self) -> type:
        return np.float32 if self.shortcut is Shortcut.SINGLE else float

    def expect(self, gap: float) -> None:
        self._accuracy.gap = gap
        if self.shortcut is Shortcut.SINGLE and gap < NUMERICS.ipm.single_until:
            self._next_shortcut = Shortcut.NONE

    def factor(self) -> None:
        self.shortcut = self._next_shortcut
        self._solve_border: border.BorderSolve | None = None  # or two factors would be held at once
        rows = self._rows
        rows.update()
        self._border.update()
        if self._mixed:
            self._mixed.update()
        if self._kept_in_border:
            self._kept_in_border.update()
        self._eliminated = self._outside.current()
        self._weights, heavy = self._without_heaviest()
        diagonal = scatter(rows.picks.index, rows.weights[rows.pick_places] * self._squares, rows.size)
        corner = self._corner(diagonal[self._in_border])
        if self._in_core.size:
            self._factor_core(diagonal[self._in_core])
        side = self._border.in_border
        if (coupling := self._coupling()) is not None:
            self._solved_coupling = self._core.solve(coupling)
            corner -= dense(coupling.T @ self._solved_coupling)
            if side.size:
                side = side - dense(self._border.forward @ self._solved_coupling[: self._in_core.size])
        self._solve_border = self._factored_border(corner, side, heavy)

    def _without_heaviest(self) -> tuple[Floats, Floats]:
        """The weights with those of the heaviest rows at 0, and those rows, which then join the border."""
        weights, width, self._heavy = self._rows.weights, self._in_border.size, np.zeros(0, np.intp)
        side = 2 * width + self._border.places.size
        if self._effort is not Effort.ACCURATE or not self._eliminated or side > NUMERICS.ipm.largest_pivoted:
            return weights, np.zeros((0, width))
        places = [np.arange(weights.size)[own] for _, own in self._eliminated]
        sizes = np.abs(weights[np.concatenate(places)])
        least = np.sort(sizes)[-min(width + NUMERICS.ipm.spare_heavy_rows, sizes.size)]
        budget, picked = 2 * width + NUMERICS.ipm.spare_heavy_rows, []
        for own in places:
            picked.append(np.flatnonzero((np.abs(weights[own]) >= least) & (weights[own] != 0))[:budget])
            budget -= picked[-1].size
        rows = [
            dense(op.pick(np.arange(width), own))
            for (op, _), own in zip(self._eliminated, picked, strict=True)
        ]
        self._heavy = np.concatenate([own[chosen] for own, chosen in zip(places, picked, strict=True)])
        weights = weights.copy()
        weights[self._heavy] = 0.0
        return weights, np.vstack(rows)

    def _corner(self, diagonal: Floats) -> Floats:
        """The normal equations on the border's columns."""
        corner = np.diag(diagonal)
        for operator, places in self._eliminated if diagonal.size else ():
            operator.add_gram(corner, self._weights[places].astype(self._precision, copy=False))
        if self._mixed and not self._mixed.border.is_empty:
            self._mixed.border.add_gram(corner, self._weights[self._mixed.places])
        for _, _, fold in self._border.folds:
            corner += fold.within
        return corner

    def _factor_core(self, diagonal: Floats) -> None:
        if self._mixed:
            diagonal = diagonal + self._mixed.core.squares(self._weights[self._mixed.places])
        if self._may_be_singular:
            diagonal = np.maximum(diagonal, NUMERICS.algebra.least_pivot)
        softness = 1 / self._weights[self._kept]
        if not self._core.pivots:
            softness[self._rows.is_equality[self._kept]] = NUMERICS.algebra.least_pivot
        self._core.factor(diagonal, self._rows.entries[2][self._kept_entries], softness)

    def _coupling(self) -> Matrix:
        """The core's entries in the border's columns; None if there are none."""
        mixed, kept = (
            self._mixed if self._mixed and not self._mixed.border.is_empty else None,
            self._kept_in_border,
        )
        if not (mixed or kept):
            return None
        parts = [sp.csr_array((height, self._in_border.size)) for height in self._layout.pattern.shape[::-1]]
        if mixed:
            parts[0] = mixed.core.adjoint(scale_rows(mixed.border.matrix, self._weights[mixed.places]))
        if kept:
            parts[1] = kept.matrix
        if self._layout.has_simple_core and not self._layout.has_full_coupling:
            return sp.vstack([sp.csr_array(part) for part in parts], format="csr")
        return np.vstack([dense(part) for part in parts])

    def _factored_border(self, corner: Floats, side: Floats, heavy: Floats) -> border.BorderSolve:
        own, count = self._border, self._border.places.size
        if not count + len(heavy):
            return border.by_columns(self._cholesky(corner))
        softness = 1 / np.where(own.weights == 0, NUMERICS.ipm.least_softness**2, own.weights)
        if self.shortcut in (Shortcut.DIAGONAL_CG, Shortcut.FACTORED_CG):
            return border.by_rows_first(corner, side, self._iterative_solver(softness))
        has_core = count and self._in_core.size
        rows = self._core.congruence(own.in_core, self._precision) if has_core else np.zeros((count, count))
        rows.flat[:: count + 1] += softness
        is_definite = (
            self._in_core.size
            and softness.min(initial=1) > 0
            and not self._rows.is_equality[own.places].any()
        )
        if is_definite and self._effort is not Effort.ACCURATE:
            return border.by_rows_first(corner, side, self._cholesky(rows))
        if len(heavy):
            rows = np.pad(rows, (0, len(heavy)))
            rows[count:, count:] = np.diag(1 / self._rows.weights[self._heavy])
        return border.with_pivoting(corner, np.vstack([side, heavy]), rows)

    def _cholesky(self, matrix: Floats) -> border.Solve:
        """Its pivots say how many digits cancel, and so how long single precision will do."""
        factor, rules = Cholesky(matrix.astype(self._precision, copy=False), overwrite=True), NUMERICS.ipm
        if self.shortcut is Shortcut.SINGLE:
            if factor.has_failed or not factor.least_pivot >= rules.single_pivots[1]:
                raise border.TooRough
            if factor.least_pivot < rules.single_pivots[0]:
                self._next_shortcut = Shortcut.NONE
        return factor.solve

    def _iterative_solver(self, softness: Floats) -> border.Solve:
        own, core, padding = self._border, self._core, np.zeros(self._layout.pattern.shape[0])
        assert isinstance(core, SimpleCore)

        def multiply(du: Floats) -> Floats:
            return (
                softness * du
                + own.forward @ core.solve(np.concatenate([own.in_core @ du, padding]))[: core.inverse.size]
            )

        rules, accuracy = NUMERICS.ipm, self._accuracy
        accuracy.is_predicting = False
        if self.shortcut is Shortcut.DIAGONAL_CG:
            diagonal, steps = softness + own.forward**2 @ core.inverse, affordable_steps(self._layout)
            return border.conjugate_gradients(
                multiply, lambda d: d / diagonal, softness.size, accuracy, steps
            )
        inverse = border.rough_inverse(core.sparse_congruence(sp.csr_array(own.in_core)), softness)
        return border.conjugate_gradients(multiply, inverse, softness.size, accuracy, rules.factored_steps)

    def solve(self, r: Floats, e: Floats, *, refine: bool) -> tuple[Floats, Floats]:
        e, self._accuracy.is_predicting = self._rows.extend(e), not refine
        dx, du = self._solve(r, e)
        if refine and self._needs_refining:
            dx, du = self._refined(r, e, dx, du)
        return dx, self._rows.contract(du)

    def _refined(self, r: Floats, e: Floats, dx: Floats, du: Floats) -> tuple[Floats, Floats]:
        """Solve again for what both equations miss by, as long as that halves.

        A step that is still far off would undo many good ones, so it is refused while effort can rise.
        """
        rows, program, least = self._rows, self._rows.program, np.inf
        softness = np.divide(1, rows.weights, out=np.zeros(rows.count), where=rows.weights != 0)
        for _ in range(NUMERICS.ipm.refinements):
            on_rows = (rows.extend(program.apply(dx)) + e - softness * du) * ~rows.is_idle
            misses = r - program.adjoint(rows.contract(du)), on_rows
            error = max(np.abs(miss).max(initial=0) for miss in misses)
            if not NUMERICS.ipm.refined < error < least / 2:
                break
            least, corrections = error, self._solve(*misses)
            dx, du = dx + corrections[0], du + corrections[1]
        allowed = NUMERICS.ipm.unrefined * np.abs(np.concatenate([r, e])).max(initial=0)
        if error > allowed and self._effort is not Effort.ACCURATE:
            raise border.TooRough
        return dx, du

    def _solve(self, r: Floats, e: Floats) -> tuple[Floats, Floats]:
        """On the extended rows: reduce the right side, solve the border and the core, and recover du."""
        du = self._weights * e
        on_core, on_border, on_rows = self._reduced(r, e, du)
        solved, dx_border, du_border = self._solve_reduced(on_core, on_border, on_rows)
        dx, width, own = np.empty(self._rows.size), self._in_core.size, self._border
        dx[self._in_core], dx[self._in_border] = solved[:width], dx_border
        self._add_eliminated(du, dx, dx_border)
        du[self._kept], du[own.places] = solved[width:], du_border[: own.places.size]
        du[self._heavy] = du_border[own.places.size :]
        for place, folded, fold in own.folds:
            du[place] = fold.unfolded(dx_border, du_border[folded])
        return dx, du

    def _reduced(self, r: Floats, e: Floats, weighted: Floats) -> tuple[Floats, Floats, Floats]:
        """The right sides of the core, the border's columns and its rows, once rows are eliminated."""
        r = r - self._rows.picks.adjoint(weighted[self._rows.pick_places])
        on_core, on_border, on_rows = r[self._in_core], r[self._in_border], -e[self._border.places]
        for part, places in self._eliminated:
            on_border -= part.adjoint(weighted[places])
        if mixed := self._mixed:
            on_core -= mixed.core.adjoint(weighted[mixed.places])
            on_border -= mixed.border.adjoint(weighted[mixed.places])
        for place, folded, fold in self._border.folds:
            mean, spread = fold.folded(e[place])
            on_rows[folded], on_border = -mean, on_border + spread
        return (
            np.concatenate([on_core, -e[self._kept]]),
            on_border,
            np.concatenate([on_rows, -e[self._heavy]]),
        )

    def _solve_reduced(
        self, on_core: Floats, on_border: Floats, on_rows: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The core's solution, and those of the border's columns and rows."""
        own, width, count = self._border, self._in_core.size, self._border.places.size
        assert self._solve_border
        if not on_core.size:
            return on_core, *self._solve_border(on_border, on_rows)
        solved = self._core.solve(on_core)
        if self._solved_coupling is not None:
            on_border -= on_core @ self._solved_coupling
        if count:
            on_rows[:count] -= own.forward @ solved[:width]
        dx_border, du_border = self._solve_border(on_border, on_rows)
        if count:
            on_core[:width] -= own.in_core @ du_border[:count]
            solved = self._core.solve(on_core)
        if self._solved_coupling is not None:
            solved -= self._solved_coupling @ dx_border
        return solved, dx_border, du_border

    def _add_eliminated(self, du: Floats, dx: Floats, dx_border: Floats) -> None:
        """du = R (A dx + e), of which du holds the second part so far."""
        rows, weights = self._rows, self._weights
        du[rows.pick_places] += weights[rows.pick_places] * rows.picks.apply(dx)
        for part, places in self._eliminated:
            du[places] += weights[places] * part.apply(dx_border)
        if mixed := self._mixed:
            fitted = mixed.core.apply(dx[self._in_core]) + mixed.border.apply(dx_border)
            du[mixed.places] += weights[mixed.places] * fitted
