"""The term `curve`: the integral of a curve against a slope in wavelets."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from qsocp.additive.base import Coordinates, Rows, Term
from qsocp.additive.quantities import Quantity
from qsocp.estimators.design import CurveLayout
from qsocp.functional.bases import CurveBasis, roughness_levels
from qsocp.model.checks import Floats, Matrix
from qsocp.prior.learning import Predictors, learn_centre
from qsocp.prior.pilot import FREE
from qsocp.prior.smoothness import Bands

_FIRST_DECAY = 2.0
_FAINT = 1e-6  # of the first singular value
_MOST_DIRECTIONS = 200


@dataclass(frozen=True)
class Curve(Term):
    """Its first coefficient is a constant that centres it. The others are those of the wavelets."""

    label: str
    layout: CurveLayout

    @property
    def name(self) -> Hashable:
        return self.layout.labels[0]

    @property
    def basis(self) -> CurveBasis:
        return self.layout.bases[self.name]

    @property
    def quantities(self) -> list[Quantity]:
        return []

    def columns(self, rows: Rows) -> Matrix:
        if rows.curves is None:
            raise ValueError(f"{self.label} needs a FunctionalData, with the table as its scalars")
        return np.column_stack(
            [np.ones(len(rows)), self.basis.design(self.layout.curve(rows.curves, self.name))]
        )

    def slope_rows(self) -> Floats:
        """From the coefficients to the slope at each point of the grid."""
        size = self.basis.levels.size
        return np.pad(self.basis.slopes(np.eye(size)).reshape(size, -1).T, ((0, 0), (1, 0)))

    @property
    def _bands(self) -> Bands:
        levels = roughness_levels(self.basis)
        return Bands(np.zeros_like(levels), levels)

    def coordinates(self, rows: Rows, columns: Matrix, weights: Floats) -> Coordinates:
        return self._under(self._bands.frequencies**-_FIRST_DECAY, columns, weights)

    def learned_coordinates(
        self, columns: Floats, free: Floats, y: Floats, weights: Floats
    ) -> Coordinates | None:
        """Under the prior that the default for curves learns from y; None if that finds no signal."""
        variances = learn_centre(
            Predictors(columns[:, 1:], self._bands, free, weights, None), y
        ).prior.variances
        return self._under(variances, columns, weights) if variances.any() else None

    def _under(self, variances: Floats, columns: Floats, weights: Floats) -> Coordinates:
        """The directions in which the curves vary, once the wavelets have those proportions."""
        means, roots = np.average(columns[:, 1:], axis=0, weights=weights), np.sqrt(variances)
        scaled = np.sqrt(weights)[:, None] * (columns[:, 1:] - means) * roots
        _, sizes, components = np.linalg.svd(scaled, full_matrices=False)
        slopes = roots[:, None] * components[sizes > _FAINT * sizes[0]][:_MOST_DIRECTIONS].T
        directions = np.column_stack([np.eye(1, columns.shape[1])[0], np.vstack([-means @ slopes, slopes])])
        return Coordinates(directions, np.append(FREE, np.ones(slopes.shape[1], int)))
