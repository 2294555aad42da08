"""A fit with the data that it was fitted to, checked, and the names of its coefficients."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from qsocp.data.labels import check_row_order, row_labels, warn
from qsocp.data.sample import read_labels, read_sample
from qsocp.estimators.design import CurveLayout, Layout
from qsocp.estimators.fitted import Fitted
from qsocp.estimators.matrices import Design, compact
from qsocp.inference.regression import Loss, Observations
from qsocp.model.checks import Floats, Ints, Matrix, as_groups
from qsocp.selection.scores import CONVERGED

_MATTERS = 1.05  # the ratio of the standard errors under the two kinds of weights


@dataclass(frozen=True)
class Study:
    """The rows of positive weight.

    Attributes:
        curves: The values of each curve, if the fit has any.
    """

    fitted: Fitted
    design: Design
    rows: Observations
    curves: dict[Hashable, Floats]

    @classmethod
    def read(
        cls, fitted: Fitted, X: Any, y: Any, sample_weight: Any, weight_kind: str | None, clusters: Any
    ) -> "Study":
        if fitted.solution.status not in CONVERGED:
            raise ValueError(
                f"the fit ended as {fitted.solution.status!r}, so it is not the estimate it seeks"
            )
        if fitted.digest is None:
            raise ValueError(
                "this fit was stored without a digest of its data, to check them by: fit it again"
            )
        layout, sample = fitted.layout, read_sample(fitted.layout.read, X, y, sample_weight)
        design, kept = layout.design(sample.X, "X", "baseline"), compact(np.flatnonzero(sample.weights))
        weights = np.array(sample.weights[kept])
        if not layout.measured(sample.X, design)[kept].has_digest(fitted.digest, sample.y[kept], weights):
            detail = f"{len(weights)} rows, where the fit had {fitted.n_rows}; " * (
                len(weights) != fitted.n_rows
            )
            raise ValueError(
                f"these are not the data of the fit: {detail}pass the X, y and sample_weight that it was "
                "fitted to, in the same order"
            )
        numbers = fitted.clusters if clusters is None else None
        if clusters is not None and clusters is not False:
            check_row_order({"X": sample.labels, "clusters": row_labels(clusters)})
            numbers = as_groups(read_labels(clusters, len(sample.y), "clusters")[kept], len(weights))[0]
        if numbers is not None and not numbers.any():
            raise ValueError("clusters must hold at least two different labels")
        curves = {}
        if isinstance(layout, CurveLayout):
            design = design.with_dense_covariates()
            curves = {name: layout.curve(sample.X, name)[kept] for name in layout.labels}
        counts = _counts(weights, weight_kind, has_clusters=numbers is not None)
        rows = Observations(sample.y[kept], weights, counts, numbers)
        return cls(fitted, design[kept], rows, curves)

    @property
    def is_penalized(self) -> bool:
        return bool(np.any(self.fitted.lambdas)) or self.fitted.penalty == "learned"

    @property
    def losses(self) -> list[Loss]:
        """One for each set of slopes."""
        fitted = self.fitted
        if not (fitted.quantile_weights > 0).all():
            raise ValueError("a quantile of weight zero is not estimated: fit without it")
        whole = Loss(fitted.quantiles, fitted.quantile_weights, fitted.unpack.has_intercept)
        return [whole.alone(level) for level in fitted.quantiles] if fitted.unpack.joint else [whole]

    @cached_property
    def matrix(self) -> Matrix:
        return ordered_columns(self.fitted.layout, self.design)

    @cached_property
    def names(self) -> list[Hashable]:
        """Of a table's columns, or of the scalars."""
        encoding = self.fitted.layout.encoding
        return [] if encoding is None else encoding.names

    @cached_property
    def terms(self) -> dict[Hashable, list[int]]:
        """The places in `names` that a name stands for: a user's column has all its dummies."""
        terms: dict[Hashable, list[int]] = {}
        if (encoding := self.fitted.layout.encoding) is not None:
            for place, source in enumerate(encoding.sources):
                terms.setdefault(encoding.columns[source], []).append(place)
        return terms | {name: [place] for place, name in enumerate(self.names)}

    def labels(self, places: Ints, intercept: str) -> tuple[pd.Index, dict[Hashable, list[int]]]:
        """The index of the intercepts and those among `names`, and the entries that each name stands for."""
        (loss, *_), levels = self.losses, self.fitted.quantiles
        while intercept in self.terms:
            intercept = f"({intercept})"
        intercepts = [f"{intercept}[{level:g}]" for level in levels] if loss.levels.size > 1 else [intercept]
        names = [*intercepts[: loss.n_intercepts], *(self.names[place] for place in places)]
        index, copies = pd.Index(names, dtype=object, tupleize_cols=False), len(self.losses)
        entry = {place: loss.n_intercepts + number for number, place in enumerate(places.tolist())}
        terms = {
            name: [entry[j] for j in span] for name, span in self.terms.items() if entry.keys() >= set(span)
        }
        terms |= {name: [number] for number, name in enumerate(names)}
        if not self.fitted.unpack.joint:
            return index, terms
        index = pd.MultiIndex.from_product([levels, index], names=["quantile", None])
        terms = {
            name: [j + k * len(names) for k in range(copies) for j in span] for name, span in terms.items()
        }
        return index, terms | {label: [number] for number, label in enumerate(index)}


def ordered_columns(layout: Layout, design: Design) -> Matrix:
    """A table's columns in their order; or the scalars and then the curves' designs."""
    if not design.covariates.shape[1]:
        return design.penalized
    parts = [design.covariates, design.penalized]
    if any(map(sp.issparse, parts)):
        both = sp.hstack([sp.csc_array(part) for part in parts], format="csc")
    else:
        both = np.hstack(parts)
    if isinstance(layout, CurveLayout):
        return both
    return both[:, np.argsort(np.argsort(layout.is_penalized, kind="stable"))]


def _counts(weights: Floats, kind: str | None, *, has_clusters: bool) -> Floats:
    """How many rows each stands for."""
    is_whole = (weights == np.round(weights)).all()
    if kind == "frequency" and not is_whole:
        raise ValueError("weight_kind='frequency' needs whole numbers as sample_weight")
    if kind == "sampling" or not is_whole or (kind is None and has_clusters):
        return np.ones(len(weights))
    if kind is None and (ratio := np.sqrt(weights @ weights / weights.sum())) > _MATTERS:
        warn(
            f"the weights are whole numbers, and are taken as counts of {weights.sum():.0f} repeated rows. "
            f"As survey weights they would give errors about {ratio:.3g} times as large. Say which they are: "
            "weight_kind='frequency' or 'sampling'"
        )
    return weights
