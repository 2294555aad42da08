"""What `infer` returns."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from qsocp.inference.curves import CurveResult
from qsocp.inference.hypotheses import Terms, WaldTest, read_restrictions, wald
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
        nobs: The number of rows, with whole-number weights counted as repeats.
        df_resid: The degrees of freedom of the t distribution behind p-values and intervals.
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
    _curves: Mapping[Hashable, CurveResult] = field(default_factory=dict)
    _has_clusters: bool = False

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(self._covariance.diagonal()), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """`params / bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, for the hypothesis that a coefficient is zero."""
        return pd.Series(2 * stats.t.sf(np.abs(self.tvalues), self.df_resid), self.params.index)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""
        return pd.DataFrame(self._covariance, self.params.index, self.params.index, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals that cover with probability `1 - alpha`: the lower ends in column 0, the upper in 1."""
        margins = self._critical_value(1 - as_share(alpha, "alpha")) * self.bse
        return pd.DataFrame({0: self.params - margins, 1: self.params + margins})

    def wald_test(self, restrictions: Any) -> WaldTest:
        """Test several linear restrictions at once.

        Args:
            restrictions: Names of coefficients that are zero, where a column's name stands for all its
                dummies and quantiles; equations, as in `"a = b, c = 0.5"`; a mapping from names to values;
                or a matrix `R` or a pair `(R, q)`, for `R @ params = q`.
        """
        matrix, values = read_restrictions(restrictions, self.params.index, self._terms)
        return wald(matrix, values, self.params.to_numpy(), self._covariance, self.df_resid)

    def compare(self, smaller: Any) -> WaldTest:
        """Test a nested model: that the coefficients which it lacks are zero.

        Args:
            smaller: A fit to some of this one's columns, which are matched by name.
        """
        if not hasattr(smaller, "feature_names_in_"):
            raise ValueError("compare takes a fit to a table with named columns; or use wald_test")
        own = self._slope_names()
        if strays := [name for name in smaller.coef_names_ if name not in own]:
            raise ValueError(f"the models are not nested: this one lacks {strays[0]!r}")
        if sorted(np.ravel(smaller.quantile)) != sorted(self.quantiles):
            raise ValueError(f"the smaller model is of the quantile {smaller.quantile}, but this one is not")
        if not (lacking := [name for name in own if name not in smaller.coef_names_]):
            raise ValueError("the two models have the same columns")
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
        slopes = np.eye(len(self.params) // count)[self._n_intercepts :]

        def test(picked: Floats) -> WaldTest:
            matrix = np.kron(np.diff(np.eye(count), axis=0), picked).astype(float)
            freedom = self.df_resid if self._has_clusters else count * self.nobs - len(matrix)
            return wald(matrix, np.zeros(len(matrix)), self.params.to_numpy(), self._covariance, freedom)

        return test(slopes) if joint else pd.DataFrame([vars(test(row[None])) for row in slopes], names)

    @property
    def curve_pvalues(self) -> pd.Series:
        """For each curve, the p-value of the hypothesis that it adds nothing to the other predictors."""
        index = pd.Index(list(self._curves), tupleize_cols=False)
        return pd.Series([own.pvalue for own in self._curves.values()], index, float)

    def bands(self, level: float = 0.9) -> dict[Hashable, tuple[Floats, Floats]]:
        """Each curve's pointwise confidence band, as (lower, upper) in the shape of its slope.

        A band covers the part of the slope that lies along the leading components of the curve. Directions
        in which the curves hardly vary cannot be learned, and a band says nothing about them.
        """
        critical, bands = self._critical_value(as_share(level, "level")), {}
        for name, curve in self._curves.items():
            errors = curve.errors if curve.params.size else np.inf
            edges = curve.slope - critical * errors, curve.slope + critical * errors
            bands[name] = edges if self.params.index.nlevels > 1 else (edges[0][0], edges[1][0])
        return bands

    def summary(self, alpha: float = 0.05) -> Summary:
        """The method, and a table of the estimates. It prints as text, and shows as HTML in a notebook."""
        columns = {"coef": self.params, "std err": self.bse, "t": self.tvalues, "P>|t|": self.pvalues}
        ends = self.conf_int(alpha).set_axis([f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1)
        tables = {"Coefficients": pd.concat([pd.DataFrame(columns), ends], axis=1)}
        if self._curves:
            counts = [len(own.functions) for own in self._curves.values()]
            tables["Curves"] = self.curve_pvalues.to_frame("p-value").assign(components=counts)
        return Summary("Quantile regression", self._facts, tables)

    def __repr__(self) -> str:
        return f"<Inference: {len(self.params)} params, by {self._facts['method']}>"

    def _critical_value(self, coverage: float) -> float:
        return float(stats.t.ppf((1 + coverage) / 2, self.df_resid))

    def _slope_names(self) -> list[Hashable]:
        index = self.params.index
        names = index.get_level_values(-1)[: len(index) // (self.quantiles.size if index.nlevels > 1 else 1)]
        return names[self._n_intercepts :].tolist()
