"""What `infer` returns."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from qsocp.inference.curves import CurveResult
from qsocp.inference.estimates import critical_values
from qsocp.inference.hypotheses import WaldTest, wald
from qsocp.inference.prediction import Prediction, Predictor
from qsocp.inference.restrictions import Terms, read_restrictions
from qsocp.inference.support import Reference
from qsocp.inference.table import Summary
from qsocp.model.checks import Floats, as_share


@dataclass(frozen=True, eq=False, repr=False)
class Inference:
    """Coefficients with their uncertainty, under the names that statsmodels uses.

    Attributes:
        params: A Series of the estimates, intercept first. If each quantile has its own slopes, the index is
            (quantile, name). They are the fit's own, unless the method is "debiased".
        method: "iid", "nid", "kernel", "bootstrap" or "debiased".
        quantiles: The fit's levels.
        nobs: The number of rows, with frequency weights counted as repeats.
        df_resid: The rows less the coefficients, or the clusters less one. "iid", "nid" and "kernel" give the
            t distribution these degrees of freedom. The other methods give it `effective_n` less one.
    """

    params: pd.Series
    method: str
    quantiles: Floats
    nobs: int
    df_resid: int
    _covariance: Floats
    _terms: Terms
    _n_intercepts: int  # in each set of slopes
    _facts: Mapping[str, str]
    _curves: Mapping[Hashable, CurveResult]
    _reference: Reference
    _predictor: Predictor | None = None
    _notes: Sequence[str] = ()
    _columns: Sequence[Hashable] = ()  # all of the fit's, with its curves

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release knows no counts, and keeps its degrees of freedom."""
        if "_reference" not in state:
            freedom = state["df_resid"]
            state["_reference"] = Reference.unknown(len(state["params"]), freedom)
            state["_curves"] = {
                name: replace(curve, freedom=freedom) for name, curve in state["_curves"].items()
            }
        vars(self).update(state)

    @property
    def effective_n(self) -> pd.Series:
        """How many rows or clusters each estimate rests on. It is 0 where no residual shows the noise."""
        return pd.Series(self._reference.of_coefficients, self.params.index)

    @property
    def bse(self) -> pd.Series:
        """The standard errors; NaN where there is none that holds."""
        errors = np.sqrt(self._covariance.diagonal())
        return pd.Series(np.where(np.isnan(self._freedom), np.nan, errors), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """`params / bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, for the hypothesis that a coefficient is zero."""
        return pd.Series(2 * stats.t.sf(np.abs(self.tvalues), self._freedom), self.params.index)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""
        lacks = np.isnan(self._freedom)
        covariance = np.where(lacks | lacks[:, None], np.nan, self._covariance)
        return pd.DataFrame(covariance, self.params.index, self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals that cover with probability `1 - alpha`: the lower ends in column 0, the upper in 1."""
        margins = critical_values(1 - as_share(alpha, "alpha"), self._freedom) * self.bse
        return pd.DataFrame({0: self.params - margins, 1: self.params + margins})

    def predict(self, new: Any) -> Prediction:
        """The fitted quantile at new rows, with standard errors and `conf_int()`.

        After a penalty it is that of a refit without one, on every column, or on the scalars and each
        curve's leading components. That needs three rows for each of those.

        Args:
            new: Predictors, in the form that the fit's `predict` takes.
        """
        if self._predictor is None:
            raise ValueError("this result was stored by an earlier release: call infer again")
        return self._predictor(new)

    def wald_test(self, restrictions: Any) -> WaldTest:
        """Test several linear restrictions at once.

        Args:
            restrictions: Names of coefficients that are zero, where a column's name stands for all its
                dummies and quantiles; linear equations, as in `"a - 2 * b = 1, c = 0.5"`; a mapping from
                names to values; or a matrix `R` or a pair `(R, q)`, for `R @ params = q`. As a Series or a
                DataFrame, `R` goes by its labels.
        """
        matrix, values = read_restrictions(restrictions, self.params.index, self._terms)
        return wald(matrix, values, self.params.to_numpy(), self._covariance, self._reference)

    def compare(self, smaller: Any) -> WaldTest:
        """Test a nested model: that the coefficients which it lacks are zero.

        Args:
            smaller: A fit to some of this one's columns, which are matched by name.
        """
        if not hasattr(smaller, "feature_names_in_"):
            raise ValueError("compare takes a fit to a table with named columns; or use wald_test")
        shown = self._slope_names()
        names = self._columns or [*shown, *self._curves]
        if strays := [name for name in smaller.coef_names_ if name not in names]:
            raise ValueError(f"the models are not nested: this one lacks {strays[0]!r}")
        if sorted(np.ravel(smaller.quantile)) != sorted(self.quantiles):
            raise ValueError(f"the smaller model is of the quantile {smaller.quantile}, but this one is not")
        if not (lacking := [name for name in names if name not in smaller.coef_names_]):
            raise ValueError("the two models have the same columns")
        if untested := [name for name in lacking if name not in shown]:
            raise ValueError(
                f"the smaller model lacks {untested[0]!r}, which is not among the params. A curve has its "
                "own test, in curve_pvalues; a column must be among infer's columns="
            )
        return self.wald_test(dict.fromkeys(lacking, 0.0))

    def equal_slopes(self, *, joint: bool = True) -> WaldTest | pd.DataFrame:
        """Test that the slopes are the same at all quantiles, for a fit with `joint=True`.

        Args:
            joint: Whether to make one test of all slopes. If not, the result has a row for each.
        """
        count, names = self.quantiles.size, self._slope_names()
        if count < 2 or self.params.index.nlevels == 1 or not names:
            raise ValueError(
                "equal_slopes needs slopes of their own at several quantiles: fit with joint=True"
            )
        has_errors = np.isfinite(self._freedom.reshape(count, -1).sum(axis=0))[self._n_intercepts :]
        slopes = np.eye(len(self.params) // count)[self._n_intercepts :][has_errors]

        def test(picked: Floats) -> WaldTest:
            matrix = np.kron(np.diff(np.eye(count), axis=0), picked).astype(float)
            reference = self._reference
            if reference.is_classical:
                reference = replace(reference, df_resid=count * self.nobs - len(matrix))  # as in R's anova
            return wald(matrix, np.zeros(len(matrix)), self.params.to_numpy(), self._covariance, reference)

        if joint:
            return test(slopes)
        return pd.DataFrame([vars(test(row[None])) for row in slopes], list(compress(names, has_errors)))

    @property
    def curve_pvalues(self) -> pd.Series:
        """For each curve, the p-value of the hypothesis that it adds nothing to the other predictors."""
        index = pd.Index(list(self._curves), tupleize_cols=False)
        return pd.Series([curve.pvalue for curve in self._curves.values()], index, float)

    def bands(
        self, level: float = 0.9, *, simultaneous: bool = False
    ) -> dict[Hashable, tuple[Floats, Floats]]:
        """Each curve's confidence band, as (lower, upper) in the shape of its slope.

        Directions in which the curves hardly vary cannot be learned. After a penalty, the band allows for as
        much in them as a slope has that is as smooth there as elsewhere.

        Args:
            level: The chance that the band holds the slope.
            simultaneous: Whether it is to hold the whole of one slope at once, and not each point by itself.
        """
        level, bands = as_share(level, "level"), {}
        for name, curve in self._curves.items():
            lower, upper = curve.bands(level, simultaneous=simultaneous)
            bands[name] = (lower, upper) if self.params.index.nlevels > 1 else (lower[0], upper[0])
        return bands

    def summary(self, alpha: float = 0.05) -> Summary:
        """The method, the estimates, and any doubts. It prints as text, or as HTML in a notebook."""
        columns = {"coef": self.params, "std err": self.bse, "t": self.tvalues, "P>|t|": self.pvalues}
        ends = self.conf_int(alpha).set_axis([f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1)
        counts = self.effective_n.where(self.bse.notna()).round(1).rename("eff. n")
        tables = {"Coefficients": pd.concat([pd.DataFrame(columns), ends, counts], axis=1)}
        if self._curves:
            curves = self._curves.values()
            tables["Curves"] = self.curve_pvalues.to_frame("p-value")
            tables["Curves"]["components"] = [curve.n_components or len(curve.functions) for curve in curves]
            tables["Curves"]["eff. n"] = [round(curve.count, 1) for curve in curves]
        return Summary("Quantile regression", self._facts, tables, self._notes)

    def __repr__(self) -> str:
        return f"<Inference: {len(self.params)} params, by {self._facts['method']}>"

    @property
    def _freedom(self) -> Floats:
        return self._reference.freedom(self._reference.of_coefficients)

    def _slope_names(self) -> list[Hashable]:
        index = self.params.index
        names = index.get_level_values(-1)[: len(index) // (self.quantiles.size if index.nlevels > 1 else 1)]
        return names[self._n_intercepts :].tolist()
