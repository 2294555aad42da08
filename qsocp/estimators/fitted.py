"""All that a fitted estimator knows."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import cast

from qsocp.estimators.design import Layout
from qsocp.estimators.matrices import Coefficients
from qsocp.estimators.penalty import CONCAVE, Lambdas, along_path
from qsocp.estimators.unpacking import CalibratedUnpacker, Unpacker
from qsocp.model.checks import Floats, Ints
from qsocp.selection.result import Tuning
from qsocp.selection.scores import CONVERGED
from qsocp.solvers.solution import Solution


@dataclass(frozen=True)
class Fitted:
    """A fit, as summaries, plots, files and `infer` read it.

    A new field needs a default, which pickles of earlier releases take, and a line in the saved schema.

    Attributes:
        lambdas: Two numbers, or two arrays if each quantile has its own.
        alone: The fit of each quantile by itself, if that is how its lambdas were tuned.
        digest: `Design.digest` of the training rows of positive weight, as they were measured.
        clusters: A number for the group of each of those rows, if the fit had any. Their labels are not kept.
    """

    layout: Layout
    quantiles: Floats
    quantile_weights: Floats
    penalty: str
    reweight: str | None
    n_rows: int
    unpack: Unpacker | CalibratedUnpacker
    lambdas: Lambdas | tuple[Floats, Floats]
    solution: Solution
    tuning: Tuning | None
    pilot_tuning: Tuning | None
    alone: tuple["Fitted", ...] = ()
    digest: str | None = None
    clusters: Ints | None = None

    @property
    def coefficients(self) -> Coefficients:
        return self.unpack(self.solution)

    @property
    def norms(self) -> dict[Hashable, float]:
        return dict(zip(self.layout.labels, self.layout.norms(self.coefficients).tolist(), strict=True))

    @property
    def is_local(self) -> bool:
        return self.reweight in CONCAVE

    @property
    def is_converged(self) -> bool:
        """Whether every solve behind the fit did converge."""
        tunings = [tuning for tuning in (self.pilot_tuning, self.tuning) if tuning is not None]
        return (
            self.solution.status in CONVERGED
            and all(tuning._ranked["converged"].all() for tuning in tunings)
            and all(fitted.is_converged for fitted in self.alone)
        )

    def chosen_by(self, criterion: str, rule: str | None) -> "Fitted":
        """The fit that another criterion or rule chooses from the same path."""
        if self.alone:
            raise ValueError(
                "with lambda_per_quantile, another choice needs another joint fit: set tuning or rule and "
                "fit again. tuning_[k].chosen_by shows what quantile k would choose"
            )
        if self.tuning is None:
            raise ValueError("the lambdas were given, so there is no path to choose from")
        tuning = self.tuning.chosen_by(criterion, rule=rule)
        return replace(self, tuning=tuning, solution=tuning.solution, lambdas=chosen(tuning, self.penalty))


def chosen(tuning: Tuning, penalty: str) -> Lambdas:
    """(lambda1, lambda2) at the choice of a search."""
    return cast(Lambdas, along_path(penalty, tuning.value, tuning.setting.get("ratio")))
