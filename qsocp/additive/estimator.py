"""Additive quantile regression from a formula."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from qsocp.additive.base import Rows, Term
from qsocp.additive.calls import make_term
from qsocp.additive.curve import Curve
from qsocp.additive.custom import AdditiveTerm, Custom
from qsocp.additive.design import Design
from qsocp.additive.fitted import AdditiveFit
from qsocp.additive.formula import Formula
from qsocp.additive.linear import INTERCEPT, Linear
from qsocp.additive.model import Model, freedom_by_term
from qsocp.additive.sample import Cases, as_evidence, complete_rows, read_cases
from qsocp.additive.subjects import Subjects
from qsocp.data.labels import warn
from qsocp.estimators.summary import Summary
from qsocp.model.checks import Floats, as_quantiles
from qsocp.model.linear import dense
from qsocp.prior.pilot import N_STAGES
from qsocp.problem import Problem
from qsocp.selection.parallel import progress_bar
from qsocp.selection.scores import check_choice, check_losses, row_counts, weighted_quantile
from qsocp.solvers.threads import one_blas_thread

_OF_THE_TABLE = re.compile(r"\.(mean|median|std|var|min|max|sum|rank)\(")
_MOST_REPEATS = 10  # on average; larger whole numbers are likelier to be survey weights


class AdditiveQuantileRegressor(RegressorMixin, BaseEstimator):
    """Quantile regression on smooth terms, subject effects, curves and linear terms, from a formula.

    Each term's smoothness is learned from the data. A formula of linear terms alone is plain quantile
    regression.

    Args:
        formula: Such as `"height ~ s(age, shape='increasing') + sex * diet + re(child)"`. Beside formulaic's
            linear terms it takes `s(x, k=, by=, period=, shape=)`, `te(x, z, k=, by=, period=)`, `ti` for the
            interaction alone, `re(subject, *slopes)` and `curve(name)`. An array's columns are x0, x1
            and so on.
        quantile: A level, or a sequence of them. Each has its own effects.
        terms: A mapping from names in the formula to terms of your own, as `AdditiveTerm` describes.
        context: A mapping from names in the formula to functions and constants of your own.
        non_crossing: Whether the quantiles are held in order at the training rows, and sorted wherever else
            they would cross. "auto" is True, unless the formula has only linear terms.
        missing: What a missing value in a column of the formula leads to: "raise" for an error, or "drop" to
            leave its row out of the fit, and to predict NaN for it.
        unseen_levels: What a category that the fit never met leads to: "raise" for an error, or "baseline" to
            treat it as the first level. A new subject of `re` always has the effect zero.
        solver: As in `Problem.solve`.
        tol: The relative duality gap of the fit.
        solve_options: Other arguments of `Problem.solve`, such as `{"time_limit": 10}`.
        progress: Whether to show a bar. By default, in a terminal or notebook after two seconds.

    Attributes:
        intercept_: A number, or one for each quantile.
        coef_: The other linear coefficients: a Series, or a DataFrame with a row for each quantile.
        edf_: A Series of each penalized term's effective degrees of freedom, in the location.
        subject_effects_: A dict from each `re` term to a DataFrame of its subjects' intercepts and slopes.
            With several quantiles its columns are (quantile, name).
        slopes_: A dict from each curve's name to its slope, with a row for each of several quantiles.
        grids_: A dict from each curve's name to the grid of that slope.
        terms_: A dict from the name of each term of your own to its fitted copy.
        term_coef_: A dict from those names to their coefficients, with a row for each of several quantiles.
        n_rows_: The number of rows that were fitted.
        solution_: The `Solution`, with its gap.
        problem_: The `Problem` that it solves. That holds the data, so it is None after saving or pickling.

    Examples:
        >>> import numpy as np
        >>> import qsocp as qs
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(0, 6, 500)
        >>> table = {"x": x, "y": np.sin(x) + 0.1 * rng.normal(size=500)}
        >>> fit = qs.AdditiveQuantileRegressor("y ~ s(x)", [0.1, 0.9]).fit(table)
        >>> print(fit.predict({"x": [1.5]}).round(1))
        [[0.9 1.1]]
    """

    def __init__(
        self,
        formula: str = ".",
        quantile: float | Sequence[float] = 0.5,
        *,
        terms: Mapping[str, AdditiveTerm] | None = None,
        context: Mapping[str, Any] | None = None,
        non_crossing: bool | str = "auto",
        missing: str = "raise",
        unseen_levels: str = "raise",
        solver: str = "auto",
        tol: float = 1e-6,
        solve_options: dict[str, Any] | None = None,
        progress: bool | None = None,
    ):
        self.formula = formula
        self.quantile = quantile
        self.terms = terms
        self.context = context
        self.non_crossing = non_crossing
        self.missing = missing
        self.unseen_levels = unseen_levels
        self.solver = solver
        self.tol = tol
        self.solve_options = solve_options
        self.progress = progress

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "drop"
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return state | {"problem_": None, "_training": None} if "problem_" in state else state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn each term's penalty, and solve the model.

        Args:
            X: A table of any library, a mapping of columns, an array, or a `FunctionalData` with the table as
                its scalars.
            y: The response, unless the formula's left side names it.
            sample_weight: A weight for each row, or the name of their column. Whole numbers act as repeated
                rows. Any others count only by their proportions.
        """
        quantiles = as_quantiles(self.quantile, "quantile")
        if np.unique(quantiles).size < quantiles.size:
            raise ValueError(f"quantile repeats a level: {quantiles.tolist()}")
        check_choice(self.non_crossing, ("auto", True, False), "non_crossing")
        check_choice(self.missing, ("raise", "drop"), "missing")
        rows, drops_missing = self._read(X), self.missing == "drop"
        formula = Formula(self.formula, rows.table.columns.tolist(), self.terms or {}, self.context or {})
        cases = read_cases(
            rows, X, y, sample_weight, formula.response, formula.columns, drops_missing=drops_missing
        )
        weights = _evidence(cases.weights, is_plain=not formula.calls)
        is_ordered = bool(formula.calls) if self.non_crossing == "auto" else bool(self.non_crossing)
        options = {"solver": self.solver, "tol": self.tol, **(self.solve_options or {})}
        with one_blas_thread(), progress_bar("additive fit", N_STAGES + 2, self.progress, "stage") as bar:
            terms = self._terms(formula, cases.rows, weights)
            design = Design(terms, cases.rows, cases.y, weights)
            names, owners = _linear_names(design)
            pilot = design.learn(bar.update) if formula.calls else None
            model = Model(design, np.sort(quantiles, axis=None), pilot)
            bar.update(N_STAGES + 1 - bar.n)
            problem, solution = model.solve(options, non_crossing=is_ordered)
            bar.update()
        ranks = np.argsort(np.argsort(quantiles, axis=None))
        fitted = AdditiveFit(
            formula=self.formula,
            columns=rows.table.columns.tolist(),
            response=formula.response,
            terms=terms,
            quantiles=quantiles,
            coefficients={label: values[:, ranks] for label, values in model.coefficients(solution).items()},
            names=names,
            owners=owners,
            freedom=freedom_by_term(design, pilot, model.departures),
            is_ordered=is_ordered,
            drops_missing=drops_missing,
            n_rows=len(cases.y),
            model=str(problem),
            solution=solution,
            digest=cases.digest(AdditiveFit.predictors(terms)),
        )
        # Nothing is set before this line, so an error or Ctrl-C leaves an earlier fit whole.
        return self._publish(fitted, problem, cases)

    def _terms(self, formula: Formula, rows: Rows, weights: Floats) -> list[Term]:
        labels = [call.label for call in formula.calls]
        if unused := [name for name in self.terms or {} if name not in labels]:
            raise ValueError(f"terms has {unused[0]!r}, which the formula does not name")
        if repeated := [label for label in labels if [*labels, Linear.label].count(label) > 1]:
            raise ValueError(f"the formula has more than one term {repeated[0]}")
        if not labels and not formula.products:
            raise ValueError(f"the formula {self.formula!r} has no term")
        if match := _OF_THE_TABLE.search(self.formula):
            warn(
                f"the formula's {match[1]}() is taken anew in each table, so a row's prediction depends on "
                "the rows beside it. center(x) and scale(x) keep the values of the training rows"
            )
        penalized = [make_term(call, formula, rows, weights, self.terms or {}) for call in formula.calls]
        return [Linear.of(formula.products, rows.table), *penalized]

    def _publish(
        self, fitted: AdditiveFit, problem: Problem | None = None, training: Cases | None = None
    ) -> Self:
        self._training = training
        self._fitted = fitted
        self.problem_ = problem
        self.solution_ = fitted.solution
        self.n_rows_ = fitted.n_rows
        self.n_features_in_ = len(fitted.columns)
        if hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        if fitted.columns != [f"x{place}" for place in range(len(fitted.columns))]:
            self.feature_names_in_: np.ndarray = np.array(fitted.columns, dtype=object)
        levels = np.ravel(fitted.quantiles)
        which = slice(None) if fitted.quantiles.ndim else 0
        coef = {label: values.T[which] for label, values in fitted.coefficients.items()}
        table = _linear_table(fitted).T
        has_intercept = fitted.linear.has_intercept
        self.intercept_ = (table.iloc[:, 0].to_numpy() if has_intercept else np.zeros(levels.size))[which]
        self.coef_ = table.iloc[which, int(has_intercept) :]
        self.edf_ = pd.Series(
            {term.label: fitted.freedom[term.label][0] for term in fitted.terms[1:]}, dtype=float
        )
        curves = [term for term in fitted.terms if isinstance(term, Curve)]
        self.grids_ = {term.name: term.basis.grid for term in curves}
        self.slopes_ = {
            term.name: term.basis.slopes(coef[term.label][..., 1:]).reshape(
                *fitted.quantiles.shape, *term.basis.weights.shape
            )
            for term in curves
        }
        self.terms_ = {term.label: term.term for term in fitted.terms if isinstance(term, Custom)}
        self.term_coef_ = {label: coef[label] for label in self.terms_}
        self.subject_effects_ = {
            term.label: _subject_effects(term, fitted) for term in fitted.terms if isinstance(term, Subjects)
        }
        return self

    def _read(self, X: Any) -> Rows:
        check_choice(self.unseen_levels, ("raise", "baseline"), "unseen_levels")
        return replace(Rows.read(X, "X"), unseen=self.unseen_levels)

    def _read_new(self, X: Any) -> Rows:
        """An array's columns are the fit's, by position."""
        check_is_fitted(self)
        rows, known = self._read(X), self._fitted.columns
        if (
            hasattr(X, "columns")
            or isinstance(X, Mapping)
            or rows.curves
            or getattr(getattr(X, "dtype", None), "names", None)
        ):
            return rows
        if rows.table.shape[1] != len(known):
            raise ValueError(
                f"X has {rows.table.shape[1]} features, but {type(self).__name__} is expecting "
                f"{len(known)} features as input"
            )
        if hasattr(self, "feature_names_in_"):
            warn(f"X has no column names, but the fit's had {known[:5]}, so they are matched by position")
        return replace(rows, table=rows.table.set_axis(known, axis=1))

    def predict(self, X: Any, *, exclude: str | Collection[str] = ()) -> Floats:
        """The predicted quantile of each row: shape (n,), or (n, K) in the order of `quantile`.

        Args:
            X: Rows with the columns that the formula's right side names.
            exclude: Penalized terms to leave out, such as "re(child)" for a typical subject. Their
                columns are not needed.
        """
        rows, fitted = self._read_new(X), self._fitted
        terms = fitted.without(exclude)
        is_complete = complete_rows(
            rows.table, AdditiveFit.predictors(terms), drops_missing=fitted.drops_missing
        )
        predicted = np.full((len(rows), fitted.quantiles.size), np.nan)
        if is_complete.any():
            predicted[is_complete] = fitted.predict(rows.where(is_complete), terms)
        return predicted.reshape(len(rows), *fitted.quantiles.shape)

    def predict_terms(self, X: Any) -> pd.DataFrame:
        """Each term's part of the prediction. With several quantiles the columns are (quantile, term)."""
        rows, fitted = self._read_new(X), self._fitted
        is_complete = complete_rows(
            rows.table, AdditiveFit.predictors(fitted.terms), drops_missing=fitted.drops_missing
        )
        labels = [*dict.fromkeys(fitted.owners), *(term.label for term in fitted.terms[1:])]
        parts = np.full((len(rows), fitted.quantiles.size, len(labels)), np.nan)
        for term in fitted.terms if is_complete.any() else ():
            columns, coef = fitted.columns_of(term, rows.where(is_complete)), fitted.coefficients[term.label]
            owners = np.array(fitted.owners if term is fitted.linear else [term.label] * len(coef))
            for owner in set(owners):
                parts[is_complete, :, labels.index(owner)] = columns @ (coef * (owners == owner)[:, None])
        return pd.DataFrame(parts.reshape(len(rows), -1), rows.table.index, fitted.by_quantile(labels))

    def _cases(self, X: Any, y: Any, sample_weight: Any) -> Cases:
        rows, fitted = self._read_new(X), self._fitted
        names = AdditiveFit.predictors(fitted.terms)
        return read_cases(
            rows, X, y, sample_weight, fitted.response, names, drops_missing=fitted.drops_missing
        )

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """One minus the ratio of the check loss to that of the best constant: 1 is perfect, 0 no better.

        For one quantile this is scikit-learn's `d2_pinball_score`. Several have their losses added.
        """
        cases, levels = self._cases(X, y, sample_weight), np.ravel(self._fitted.quantiles)
        ours, constant = (
            float(cases.weights @ check_losses(cases.y[:, None] - predicted, levels).sum(axis=1))
            for predicted in (
                self._fitted.predict(cases.rows, self._fitted.terms),
                weighted_quantile(cases.y, levels, cases.weights),
            )
        )
        return 1 - ours / constant if constant else float(ours == 0)

    def summary(self) -> Summary:
        """The evidence of optimality, the coefficients, the terms' sizes and the model, as text."""
        check_is_fitted(self)
        fitted, solution = self._fitted, self.solution_
        facts = {
            "formula": fitted.formula,
            "rows": fitted.n_rows,
            "quantile": ", ".join(f"{level:g}" for level in fitted.quantiles.flat),
            "solution": f"{solution.status}, gap {solution.gap:.1e}, by {solution.solver}",
        }
        linear = _linear_table(fitted).rename(columns="tau={:g}".format)
        sections = {
            type(self).__name__: "\n".join(f"{name:<10} {fact}" for name, fact in facts.items()),
            "Linear coefficients": linear.to_string(float_format="{:.5g}".format, max_rows=30)
            if len(linear)
            else "",
        }
        if not fitted.is_plain:
            sizes = pd.DataFrame(fitted.freedom, ["location", "scale", "departure"]).T.loc[self.edf_.index]
            sizes["coefficients"] = [len(fitted.coefficients[label]) for label in sizes.index]
            sections["Effective degrees of freedom"] = sizes.to_string(float_format="{:.1f}".format)
        sections["Model"] = fitted.model
        return Summary(
            "\n\n".join(
                f"{title}\n  " + text.replace("\n", "\n  ") for title, text in sections.items() if text
            )
        )


def _evidence(weights: Floats, *, is_plain: bool) -> Floats:
    are_counts = row_counts(weights) is weights
    if are_counts and not is_plain and weights.mean() > _MOST_REPEATS:
        warn(
            f"the weights are whole numbers, and are taken as counts of {weights.sum():.0f} repeated rows. "
            "If they are survey weights, that makes every smooth far too rough: divide them by their mean"
        )
    return as_evidence(weights, are_counts=are_counts)


def _linear_names(design: Design) -> tuple[list[str | None], list[str]]:
    """Each linear coefficient's name, or None if it depends on those before it; and that of its term."""
    block = design.blocks[0]
    assert isinstance(block.term, Linear)
    _, names, owners = block.term.named_columns(replace(design.rows, table=design.rows.table.iloc[:1]))
    is_kept = dense(abs(block.coordinates.directions).sum(axis=1)) > 0
    if dropped := [name for name, kept in zip(names, is_kept, strict=True) if not kept]:
        warn(
            f"the columns {dropped!r:.200} are zero, constant or combinations of earlier ones, "
            "so they are left out"
        )
    return [name if kept else None for name, kept in zip(names, is_kept, strict=True)], owners


def _linear_table(fitted: AdditiveFit) -> pd.DataFrame:
    """A row for each linear coefficient, and a column for each quantile."""
    kept = fitted.linear_places
    values = fitted.coefficients[Linear.label][kept]
    return pd.DataFrame(values, [fitted.names[place] for place in kept], np.ravel(fitted.quantiles))


def _subject_effects(term: Subjects, fitted: AdditiveFit) -> pd.DataFrame:
    names = [INTERCEPT, *(slope.label for slope in term.slopes)]
    values = fitted.coefficients[term.label].reshape(len(term.levels), len(names), -1).swapaxes(1, 2)
    index = pd.Index(term.levels, name=term.subject.label, tupleize_cols=False)
    return pd.DataFrame(values.reshape(len(index), -1), index, fitted.by_quantile(names))
