"""What `infer` returns for an additive fit."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from qsocp.additive.base import Rows, Term
from qsocp.additive.curve import Curve
from qsocp.additive.estimator import AdditiveQuantileRegressor
from qsocp.additive.fitted import AdditiveFit
from qsocp.additive.sample import Cases, complete_rows
from qsocp.inference.bands import band
from qsocp.inference.estimates import critical_values
from qsocp.inference.prediction import Prediction
from qsocp.inference.result import Inference
from qsocp.inference.table import Summary
from qsocp.model.checks import Floats, Matrix, as_share
from qsocp.model.linear import dense


@dataclass(frozen=True)
class Uncertainty:
    """What bands need. It holds no rows.

    Attributes:
        directions: From the learner's coordinates to each term's coefficients.
        covariances: Of the main coordinates, for each quantile.
        panel: The label of the `re` term whose subjects were eliminated, if there is one.
        eliminated: How much those subjects' effects fall as the main coordinates rise.
        within: Their covariance given those, for each quantile.
        row_variances: For each quantile, the variance that one typical row would leave.
        freedom: That of each quantile's t distribution.
    """

    directions: Mapping[str, Matrix]
    spans: Mapping[str, slice]
    covariances: Floats
    panel: str | None
    eliminated: Matrix
    within: Sequence[Matrix]
    row_variances: Floats
    freedom: Floats

    def variances(self, columns: Mapping[str, Matrix]) -> Floats:
        """Of the sum of those terms, with a column for each quantile."""
        n_rows = next(iter(columns.values())).shape[0]
        main = np.zeros((n_rows, self.covariances.shape[1]))
        of_subjects: Floats | float = 0.0
        for label, matrix in columns.items():
            working = matrix @ self.directions[label]
            if label == self.panel:
                main -= dense(working @ self.eliminated)
                of_subjects = np.transpose(
                    [(working @ within * working).sum(axis=1) for within in self.within]
                )
            else:
                main[:, self.spans[label]] += dense(working)
        return np.vecdot(main @ self.covariances, main).T.clip(0) + of_subjects

    def factors(self, label: str, matrix: Matrix, place: int) -> Floats:
        """Rows whose sum, with standard normal weights, is the error in `matrix @ coefficients`."""
        span = self.spans[label]
        spectrum, vectors = np.linalg.eigh(self.covariances[place][span, span])
        return (matrix @ (self.directions[label] @ (vectors * np.sqrt(spectrum.clip(0))))).T


@dataclass(frozen=True, eq=False, repr=False)
class AdditiveInference(Inference):
    """What `infer` returns for an additive fit: an `Inference` of its linear terms, with these besides."""

    _estimator: AdditiveQuantileRegressor = field(kw_only=True)
    _term_tests: pd.DataFrame = field(kw_only=True)
    _uncertainty: Uncertainty | None = field(kw_only=True, default=None)
    _cases: Cases = field(kw_only=True)
    _steps: Sequence[Pipeline] = field(kw_only=True)

    @property
    def term_pvalues(self) -> pd.Series:
        """For each term, the p-value of the hypothesis that it is zero. The index is like `params`'."""
        return self._term_tests["p-value"].rename(None)

    @property
    def curve_pvalues(self) -> pd.Series:
        """Those of the `curve` terms."""
        labels = [term.label for term in self._fitted.terms if isinstance(term, Curve)]
        return self.term_pvalues[self.term_pvalues.index.get_level_values(-1).isin(labels)]

    def predict(self, new: Any, *, exclude: str | Collection[str] = ()) -> Prediction:
        """The fitted quantile at new rows, with standard errors and `conf_int()`.

        For a new subject the band is that of a subject whose effect is zero.

        Args:
            new: Rows, in the form that the fit's `predict` takes.
            exclude: Penalized terms to leave out, as there.
        """
        for step in self._steps:
            new = step.transform(new)
        return self._predict(self._estimator._read_new(new), exclude)

    def _predict(self, rows: Rows, exclude: str | Collection[str]) -> Prediction:
        """An incomplete row gets NaN."""
        fitted, labels = self._fitted, rows.table.index
        terms = fitted.without(exclude)
        is_complete = complete_rows(rows.table, fitted.predictors(terms), drops_missing=fitted.drops_missing)
        index = fitted.by_quantile(labels.to_flat_index()) if self.quantiles.size > 1 else labels
        parts = np.full((4, len(index)), np.nan)
        if is_complete.any():
            parts[:, np.tile(is_complete, self.quantiles.size)] = self._at(rows.where(is_complete), terms)
        predicted, errors, counts = (pd.Series(part, index) for part in parts[:3])
        return Prediction(predicted, errors, counts, parts[3])

    def _at(self, rows: Rows, terms: Sequence[Term]) -> list[Floats]:
        """The fitted quantiles with their errors, counts and degrees of freedom, quantile after quantile."""
        fitted, uncertainty = self._fitted, self._uncertainty
        predicted = fitted.predict(rows, terms).T.ravel()
        if uncertainty is None:
            plain = super().predict(linear_frame(fitted, rows))
            return [predicted, plain.bse.to_numpy(), plain.effective_n.to_numpy(), plain._freedom]
        variances = uncertainty.variances({term.label: fitted.columns_of(term, rows) for term in terms})
        counts = uncertainty.row_variances / np.maximum(variances, 1e-300)
        return [
            predicted,
            np.sqrt(variances).T.ravel(),
            counts.T.ravel(),
            uncertainty.freedom.repeat(len(rows)),
        ]

    def bands(
        self, level: float = 0.9, *, simultaneous: bool = False
    ) -> dict[Hashable, tuple[Floats, Floats]]:
        """Each curve's confidence band, as (lower, upper) in the shape of its slope.

        Args:
            level: The chance that the band holds the slope.
            simultaneous: Whether it is to hold the whole of one slope at once, and not each point by itself.
        """
        level, uncertainty, found = as_share(level, "level"), self._uncertainty, {}
        for term in self._fitted.terms:
            if isinstance(term, Curve) and uncertainty is not None:
                matrix = term.slope_rows()
                edges = [
                    band(
                        slope,
                        uncertainty.factors(term.label, matrix, place),
                        uncertainty.freedom[place],
                        level,
                        simultaneous=simultaneous,
                    )
                    for place, slope in enumerate((matrix @ self._fitted.coefficients[term.label]).T)
                ]
                lower, upper = np.stack(edges, axis=1).reshape(2, *self._estimator.slopes_[term.name].shape)
                found[term.name] = (lower, upper)
        return found

    def _margins(self, term: Term, matrix: Matrix, level: float) -> Floats:
        """Half the width of the band of `matrix @ coefficients`, with a row for each quantile."""
        assert self._uncertainty is not None
        errors = np.sqrt(self._uncertainty.variances({term.label: matrix})).T
        return critical_values(level, self._uncertainty.freedom[:, None]) * errors

    def compare(self, smaller: Any) -> Any:
        """Test a nested model: that the linear coefficients which it lacks are zero.

        Args:
            smaller: An additive fit with the same penalized terms, and some of the linear ones.
        """
        other = getattr(smaller, "_fitted", None)
        if not isinstance(other, AdditiveFit) or set(other.coefficients) != set(self._fitted.coefficients):
            raise ValueError(
                "compare takes an additive fit with the same penalized terms; term_pvalues tests those"
            )
        if strays := [name for name in other.names if name not in (None, *self._fitted.names)]:
            raise ValueError(f"the models are not nested: this one lacks {strays[0]!r}")
        if not (lacking := [name for name in self._fitted.names if name not in (None, *other.names)]):
            raise ValueError("the two models have the same columns")
        return self.wald_test(dict.fromkeys(lacking, 0.0))

    def summary(self, alpha: float = 0.05) -> Summary:
        """The method, the linear coefficients, the test of each term, and any doubts."""
        tables = {"Linear coefficients": super().summary(alpha).tables[0], "Terms": self._term_tests}
        shown = {title: table for title, table in tables.items() if len(table)}
        return Summary(
            "Additive quantile regression",
            {"formula": self._fitted.formula, **self._facts},
            shown,
            self._notes,
        )

    @property
    def _fitted(self) -> AdditiveFit:
        return self._estimator._fitted


def linear_frame(fitted: AdditiveFit, rows: Rows) -> pd.DataFrame:
    """The linear columns, but for the intercept unless it is alone."""
    places = fitted.linear_places[fitted.linear.has_intercept :] or [0]
    columns = dense(fitted.linear.columns(rows)[:, places])
    return pd.DataFrame(columns, rows.table.index, [fitted.names[place] for place in places])
