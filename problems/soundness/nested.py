"""Atoms inside atoms, and those that are costs only beside another: each in numpy and in qsocp.

Each is a function of one z that is never negative, so the recipes draw it as they draw any atom.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import qsocp as qs
from problems.soundness.model import Floats, Term

_LEVEL = 0.7


class Nested(NamedTuple):
    """`steepness` bounds the cost of `|z_i| ** degree`, given the size of z."""

    value: Callable[[Term, Floats], Any]
    qsocp: Callable[[Term, qs.Expression], Any]
    degree: int = 1
    steepness: Callable[[int], float] = lambda size: 1.0
    as_loss: float = 0.0
    as_penalty: float = 0.0


def members(term: Term) -> Floats:
    """A row of ones and zeros for each group."""
    return (term.groups == np.arange(term.group_count)[:, None]).astype(float)


def group_losses(term: Term, z: qs.Expression) -> Any:
    return members(term) @ qs.check_loss(z, term.levels[0]).parts


def _check(term: Term, z: Floats) -> Floats:
    level = np.longdouble(term.levels[0])
    return np.maximum(level * z, (level - 1) * z)


def _tail_mean(z: Floats) -> Any:
    return min(t + np.maximum(z - t, 0).mean() / (1 - np.longdouble(_LEVEL)) for t in z)


def _norms(term: Term, z: Floats) -> Floats:
    return np.sqrt(members(term) @ (z * z))


def _grid(z: Any) -> Any:
    """As nearly square as its size allows."""
    return z.reshape(max(rows for rows in range(1, int(z.size**0.5) + 1) if z.size % rows == 0), -1)


NESTED = {
    "worst_group": Nested(
        lambda term, z: (members(term) @ _check(term, z)).max(),
        lambda term, z: qs.maximum(group_losses(term, z)),
        as_loss=0.8,
        as_penalty=0.6,
    ),
    "worst_squares": Nested(
        lambda term, z: (members(term) @ (z * z)).max(),
        lambda term, z: qs.maximum(*(qs.ridge(z[row > 0]) for row in members(term))),
        degree=2,
        as_loss=0.3,
        as_penalty=0.3,
    ),
    "tail_of_losses": Nested(
        lambda term, z: _tail_mean(_check(term, z)),
        lambda term, z: qs.cvar(qs.check_loss(z, term.levels[0]).parts, _LEVEL),
        as_loss=0.5,
        as_penalty=0.2,
    ),
    "cvar_deviation": Nested(
        lambda term, z: _tail_mean(z) - z.mean() + np.abs(z.mean()),
        lambda term, z: qs.cvar(z, _LEVEL) - z.mean() + qs.l1(z.mean()),
        steepness=lambda size: 6 / size,
        as_loss=0.4,
        as_penalty=0.3,
    ),
    "exclusive": Nested(
        lambda term, z: ((members(term) @ np.abs(z)) ** 2).sum(),
        lambda term, z: qs.ridge(members(term) @ qs.l1(z).parts),
        degree=2,
        steepness=float,
        as_penalty=0.8,
    ),
    "hinged_norms": Nested(
        lambda term, z: np.sqrt((np.maximum(_norms(term, z) - term.width, 0) ** 2).sum()),
        lambda term, z: qs.l2(qs.pos(qs.group_l2(z, term.groups).parts - term.width).parts),
        as_loss=0.1,
        as_penalty=0.6,
    ),
    "three_pieces": Nested(
        lambda term, z: np.maximum(np.maximum(z - term.width, -z / 2), 0).sum(),
        lambda term, z: qs.maximum(z - term.width, -z / 2, 0).sum(),
        as_loss=0.2,
        as_penalty=0.3,
    ),
    "nuclear": Nested(
        lambda term, z: np.linalg.norm(_grid(z).astype(float), "nuc"),
        lambda term, z: qs.nuclear(_grid(z)),
        as_penalty=0.2,
    ),
}
