"""Candidates for a proof that a model has no optimum. The certificate checks them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qsocp.model.checks import Floats
from qsocp.numerics import NUMERICS
from qsocp.polish.correction import corrected
from qsocp.polish.projection import DualProjection
from qsocp.standard.form import StandardForm


def nearest_to_feasible(constraints: StandardForm) -> tuple[Floats, Iterator[list[Floats]]]:
    """The x that is nearest to meeting the constraints, and candidates for a ray from what it misses by.

    That miss, u = z - projection(z), lies in the polar cones and has A'u = 0. If it is not zero it is a
    Farkas ray, since then b'u = ||u||^2 > 0.
    """
    blocks = constraints.coupled
    columns = np.flatnonzero(constraints.used)
    confined = [True] * len(blocks)
    misses, x = DualProjection(constraints, blocks, confined, columns).search(
        [block.offset for block in blocks]
    )

    def rays() -> Iterator[list[Floats]]:
        """Constraints that take no part are left on their boundaries, with misses that are only noise."""
        sizes = [block.term.dual_sizes(u) for block, u in zip(blocks, misses, strict=True)]
        largest = max(size.max() for size in sizes)
        for share in NUMERICS.repair.ray_noise if 0 < largest < np.inf else ():
            scales = [1.0 * (size > share * largest) for size in sizes]
            start = [scale * u / largest for scale, u in zip(scales, misses, strict=True)]
            projection = DualProjection(constraints, blocks, confined, columns, scales=scales)
            yield projection.nearest(start, persist=True)

    return corrected(constraints, x, columns, None, constraints.zero_duals()), rays()


def ray_along(form: StandardForm, duals: list[Floats]) -> list[Floats]:
    """A candidate from a solver's last duals, with one entry for each coupled block and each part of h.

    In an infeasible model the constraints' duals grow without end, and the objective's part in them fades.
    """
    blocks = [block for block in form.coupled if block.is_constraint]
    start = [u for block, u in zip(form.coupled, duals, strict=True) if block.is_constraint]
    largest = max(np.abs(u).max() for u in start) or 1.0
    columns = np.flatnonzero(replace(form, blocks=blocks).used)
    projection = DualProjection(form, blocks, [True] * len(blocks), columns)
    ray = dict(zip(blocks, projection.nearest([u / largest for u in start], persist=True), strict=True))
    return [ray.get(block, np.zeros(block.offset.size)) for block in form.coupled + form.direct]


def descent_directions(form: StandardForm) -> Iterator[Floats]:
    """Directions along which the objective may fall for ever.

    If no duals in their sets are stationary, the least sum_j A_j'u_j points the opposite way.
    """
    blocks = form.coupled + form.direct
    columns = np.flatnonzero(form.used)
    projection = DualProjection(form, blocks, [True] * len(blocks), columns, damping=NUMERICS.repair.damping)
    cones = replace(
        form, blocks=[replace(block, offset=np.zeros(block.offset.size)) for block in form.blocks]
    )
    duals = [np.zeros(block.offset.size) for block in blocks]
    for _ in range(NUMERICS.repair.restarts):
        duals, shift = projection.search(duals)
        if not 0 < (size := np.abs(shift).max()) < np.inf:
            return
        noise = 10 / size  # the shift is the direction times 1 / damping, plus a part of order 1
        direction = np.where(np.abs(shift) > noise * size, shift / size, 0.0)
        flat = [
            np.abs(z) <= noise if block.term.as_slopes() or block.term.degree != 1 else np.zeros(z.size, bool)
            for block, z in zip(cones.coupled, cones.arguments(direction), strict=True)
        ]
        yield corrected(cones, direction, np.flatnonzero(direction), flat, cones.zero_duals())
        yield corrected(cones, shift / size, columns, None, cones.zero_duals())
