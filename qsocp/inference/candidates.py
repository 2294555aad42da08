"""The columns that selection chooses among."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qsocp.estimators.matrices import Design
from qsocp.inference.components import Components
from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.model.linear import dense

_DENSE = 0.3  # the share of a curve's components that must be selected, up to the last that counts
_SPARE, _SPARE_SHARE = 4, 0.25  # components beyond that one, and as a share of those before


@dataclass(frozen=True)
class Candidates:
    """All the columns, of which the free ones are in every fit.

    Attributes:
        runs: The places of each curve's components, leading ones first.
    """

    matrix: Matrix
    is_free: Bools
    names: Sequence[Hashable]
    runs: Sequence[Ints] = ()

    @classmethod
    def of_curves(
        cls, scalars: Floats, names: Sequence[Hashable], curves: Mapping[Hashable, Components]
    ) -> "Candidates":
        """The scalars, which are free, and then each curve's components."""
        labels, runs = list(names), []
        for name, own in curves.items():
            runs.append(len(labels) + np.arange(len(own.functions)))
            labels += [f"component {j + 1} of curve {name}" for j in range(len(own.functions))]
        matrix = np.hstack([scalars, *(own.scores for own in curves.values())])
        return cls(matrix, np.arange(len(labels)) < len(names), labels, runs)

    def norms(self, weights: Floats, *, is_centred: bool) -> Floats:
        """Each column's weighted norm, about its mean or about zero."""
        means, variances = Design(self.matrix, np.empty((len(weights), 0))).moments(weights)
        return np.sqrt(weights.sum() * (variances + (not is_centred) * means**2))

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
