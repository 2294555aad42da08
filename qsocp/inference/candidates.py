"""The columns that selection chooses among."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qsocp.estimators.matrices import Design
from qsocp.inference.levels import Levels
from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.model.linear import dense

_DENSE = 0.3  # the share of a curve's components that must be selected, up to the last that counts
_AT_ONCE = 256  # columns
_CONSTANT = 1e-7  # of a column's spread
_SPARE, _SPARE_SHARE = 4, 0.25  # components beyond that one, and as a share of those before


@dataclass(frozen=True)
class Candidates:
    """All the columns, of which the free ones are in every fit, and the open ones may be selected.

    Attributes:
        runs: The places of each curve's components, leading ones first.
    """

    matrix: Matrix
    is_free: Bools
    is_open: Bools
    names: Sequence[Hashable]
    runs: Sequence[Ints] = ()

    @classmethod
    def of_curves(
        cls, scalars: Floats, names: Sequence[Hashable], curves: Mapping[Hashable, Floats]
    ) -> "Candidates":
        """The scalars, which are free, and then the scores of each curve's components."""
        labels, runs = list(names), []
        for name, scores in curves.items():
            runs.append(len(labels) + np.arange(scores.shape[1]))
            labels += [f"component {j + 1} of curve {name}" for j in range(scores.shape[1])]
        is_free = np.arange(len(labels)) < len(names)
        return cls(np.hstack([scalars, *curves.values()]), is_free, ~is_free, labels, runs)

    def norms(self, weights: Floats, *, is_centred: bool) -> Floats:
        """Each column's weighted norm, about its mean or about zero."""
        means, variances = Design(self.matrix, np.empty((len(weights), 0))).moments(weights)
        return np.sqrt(weights.sum() * (variances + (not is_centred) * means**2))

    def between(self, levels: Levels, has_intercept: bool) -> Bools:
        """The other columns that vary from level to level, but not within any."""
        is_between = np.zeros(len(self.names), bool)
        if levels.places.size:
            spreads = self.norms(np.ones(len(levels.codes)), is_centred=has_intercept)
            others = np.setdiff1d(np.flatnonzero(spreads), levels.places)
            for places in np.split(others, range(_AT_ONCE, len(others), _AT_ONCE)):
                left = np.linalg.norm(levels.within(self.take(places), has_intercept), axis=0)
                is_between[places] = left < _CONSTANT * spreads[places]
        return is_between

    def take(self, places: Ints) -> Floats:
        return dense(self.matrix[:, places])

    def completed(self, places: Ints) -> Ints:
        """With the leading components of each curve among them: a slope has many too weak to find."""
        return np.concatenate(
            [places, *(leading(run, places) for run in self.runs if np.isin(run, places).any())]
        )


def leading(run: Ints, selected: Ints) -> Ints:
    """The start of a run, to somewhat beyond its selected part. A lone late member is likely chance."""
    is_selected = np.isin(run, selected)
    is_early = np.cumsum(is_selected) >= _DENSE * np.arange(len(run))
    last = np.flatnonzero(is_selected & is_early).max(initial=-1) + 1
    return run[: int((1 + _SPARE_SHARE) * last) + _SPARE]
