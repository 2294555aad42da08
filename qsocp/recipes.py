"""Ready models, each a few lines of the language. A sequence for `quantile` makes any of them composite."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from copy import copy
from typing import Any, Self

import numpy as np

from qsocp.data.labels import check_row_order, column_order, row_labels
from qsocp.errors import ModelError
from qsocp.model import atoms
from qsocp.model.checks import Floats, Matrix, as_matrix, as_quantiles, as_vector, as_weights, refuse_where
from qsocp.model.constraints import Constraint
from qsocp.model.differences import diff
from qsocp.model.expression import Expression, Variable
from qsocp.model.parameter import Formula, as_constant, value_of
from qsocp.problem import Problem
from qsocp.solvers.solution import Solution

__all__ = [
    "elastic_net",
    "group_lasso",
    "joint_regression",
    "lasso",
    "regression",
    "ridge",
    "sparse_group_lasso",
]

PenaltyRule = Callable[[Variable], Any] | None
ConstraintRule = Callable[[Variable], Iterable[Constraint]] | None
Names = list[Hashable] | None


class RegressionProblem(Problem):
    """A `Problem` that knows which variable is which.

    Attributes:
        coef: The slopes, named "theta"; with own slopes for K quantiles, K runs of p entries.
        intercept: Named "alpha": a scalar, or one for each quantile of a sequence. None without one.
        covariate_coef: The unpenalized covariates' coefficients, named "gamma", or None.
        quantiles: The levels, in the order given.
    """

    def __init__(self, model: "_Model", loss: Any, penalty: PenaltyRule, constraints: Iterable[Constraint]):
        self._model = model
        self.coef, self.intercept, self.covariate_coef = model.coef, model.intercept, model.covariate_coef
        self.quantiles = np.atleast_1d(model.levels)
        added = None if penalty is None else penalty(model.coef)
        super().__init__(loss if added is None else loss + added, constraints)

    def predict(self, solution: Solution, X: Any, covariates: Any = None) -> Floats:
        """The fitted quantiles at new rows: shape (n,), or (n, K) for a sequence of quantiles.

        The columns of a table are matched by name with those that the problem was made from.
        """
        model = self._model
        X, U = model.checked_rows(X, covariates)
        fitted = X @ solution[self.coef].reshape(model.runs, -1).T
        if self.covariate_coef is not None:
            fitted = fitted + U @ solution[self.covariate_coef].reshape(model.runs, -1).T
        fitted = fitted + (
            np.zeros(self.quantiles.size) if self.intercept is None else solution[self.intercept]
        )
        return fitted if model.levels.ndim else fitted[:, 0]

    def _subject_to(self, constraints: list[Constraint]) -> Self:
        """A copy with more constraints, which may name any of the variables."""
        twin = copy(self)
        Problem.__init__(twin, self.objective, self.constraints + constraints)
        return twin


class _Model:
    """The checked data and the variables of a regression."""

    columns: tuple[Names, Names] = (None, None)  # of X and the covariates; an early pickle has none

    def __init__(self, X: Any, y: Any, covariates: Any, quantile: Any, fit_intercept: bool, is_joint: bool):
        self.levels = as_quantiles(quantile, "quantile")
        self.is_joint, self.runs = is_joint, self.levels.size if is_joint else 1
        if isinstance(y, Formula) and y.ndim != 1:
            raise ModelError(f"y must be a vector, but has shape {y.shape}")
        self.y = y if isinstance(y, Formula) else np.atleast_1d(as_vector(y, "y"))
        (self.X, self.U), self.columns = _tables(X, covariates)
        if self.X.shape[0] == 0:
            raise ModelError("X has no rows")
        for name, given in (("y", self.y), ("covariates", self.U)):
            if given is not None and given.shape[0] != self.X.shape[0]:
                raise ModelError(f"X has {self.X.shape[0]} rows, but {name} has {given.shape[0]}")
        self.coef = Variable(self.runs * self.X.shape[1], name="theta")
        self.covariate_coef = None if self.U is None else Variable(self.runs * self.U.shape[1], name="gamma")
        self.intercept = Variable(*self.levels.shape, name="alpha") if fit_intercept else None

    def checked_rows(self, X: Any, covariates: Any) -> tuple[Matrix, Matrix]:
        check_row_order({"X": row_labels(X), "covariates": row_labels(covariates)})
        (X, U), columns = _tables(X, covariates)
        wanted = [None if table is None else (X.shape[0], table.shape[1]) for table in (self.X, self.U)]
        for name, table, shape in zip(("X", "covariates"), (X, U), wanted, strict=True):
            if getattr(table, "shape", None) != shape:
                raise ModelError(
                    f"{name} has shape {getattr(table, 'shape', None)}, but the model needs {shape}"
                )
        by_X, by_U = map(column_order, self.columns, columns, ("X", "covariates"))
        return X if by_X is None else X[:, by_X], U if by_U is None else U[:, by_U]

    def linear_part(self, X: Matrix, U: Matrix) -> Expression:
        """A vector; or with own slopes, a matrix that has a column for each quantile."""

        def slopes(variable: Variable) -> Expression:
            return variable.reshape(self.runs, variable.size // self.runs).T if self.is_joint else variable

        fitted = X @ slopes(self.coef)
        return fitted if self.covariate_coef is None else U @ slopes(self.covariate_coef) + fitted

    def fitted(self, X: Matrix, U: Matrix) -> Expression:
        linear_part = self.linear_part(X, U)
        return linear_part if self.intercept is None else self.intercept + linear_part


def regression(
    X: Any,
    y: Any,
    *,
    quantile: Any = 0.5,
    penalty: PenaltyRule = None,
    constraints: ConstraintRule = None,
    covariates: Any = None,
    sample_weight: Any = None,
    quantile_weights: Any = None,
    fit_intercept: bool = True,
) -> RegressionProblem:
    """The check loss of `y - alpha - covariates @ gamma - X @ theta`, plus `penalty(theta)`.

    Args:
        X: The penalized columns, dense or sparse.
        y: The response.
        quantile: One level, or a sequence for composite regression: one slope, an intercept for each.
        penalty: A function from theta to atoms.
        constraints: A function from theta to a list of constraints.
        covariates: Columns that are not penalized.
        sample_weight: A weight for each row.
        quantile_weights: A weight for each level of a sequence.
        fit_intercept: Whether there is an alpha.
    """
    model = _Model(X, y, covariates, quantile, fit_intercept, is_joint=False)
    _check_rows(X=X, y=y, covariates=covariates, sample_weight=sample_weight)
    weights = None if sample_weight is None else as_weights(sample_weight, model.X.shape[0], "sample_weight")
    if model.levels.ndim:
        residual = model.y - model.linear_part(model.X, model.U)
        intercepts = np.zeros(model.levels.size) if model.intercept is None else model.intercept
        loss = atoms.composite_check_loss(
            residual, model.levels, intercepts, weights=weights, quantile_weights=quantile_weights
        )
    elif quantile_weights is not None:
        raise ModelError("quantile_weights needs a sequence for quantile")
    else:
        loss = atoms.check_loss(model.y - model.fitted(model.X, model.U), quantile, weights=weights)
    return RegressionProblem(model, loss, penalty, constraints(model.coef) if constraints else [])


def joint_regression(
    X: Any,
    y: Any,
    *,
    quantile: Any,
    penalty: PenaltyRule = None,
    constraints: ConstraintRule = None,
    covariates: Any = None,
    sample_weight: Any = None,
    quantile_weights: Any = None,
    fit_intercept: bool = True,
    non_crossing: Any = False,
) -> RegressionProblem:
    """Several quantiles, each with its own slopes, fitted together. Other arguments are as for `regression`.

    theta holds the slopes quantile by quantile, so `solution[problem.coef].reshape(K, p)` has a row for
    each. The labels `np.tile(groups, K)` make a group enter all the quantiles or none.

    Args:
        non_crossing: Where the fitted quantiles must be in order: True for the rows of X (but for those
            of weight zero), a matrix of points, or a pair (points, covariates).
    """
    model = _Model(X, y, covariates, quantile, fit_intercept, is_joint=True)
    _check_rows(X=X, y=y, covariates=covariates, sample_weight=sample_weight)
    levels = np.atleast_1d(model.levels)
    weights = as_weights(sample_weight, model.X.shape[0], "sample_weight")
    shares = as_weights(quantile_weights, levels.size, "quantile_weights")
    residuals = model.y[:, None] - model.fitted(model.X, model.U)
    loss = atoms.check_loss(residuals, levels, weights=np.outer(weights, shares))
    rules = list(constraints(model.coef)) if constraints else []
    if not isinstance(non_crossing, bool | np.bool_):
        points = model.checked_rows(
            *(non_crossing if isinstance(non_crossing, tuple) else (non_crossing, None))
        )
    elif weights.all():
        points = (model.X, model.U)
    else:
        points = (model.X[weights > 0], None if model.U is None else model.U[weights > 0])
    if levels.size > 1 and (not isinstance(non_crossing, bool | np.bool_) or non_crossing):
        rules.append(diff(model.fitted(*points)[:, np.argsort(levels)], axis=1) >= 0)
    return RegressionProblem(model, loss, penalty, rules)


def lasso(X: Any, y: Any, *, lambda1: Any, weights: Any = None, **options: Any) -> RegressionProblem:
    """`lambda1 * l1(theta, weights)`. Lambdas may be Parameters, and options are those of `regression`."""
    lambda1 = _strength(lambda1, "lambda1")
    return regression(X, y, penalty=lambda theta: lambda1 * atoms.l1(theta, weights=weights), **options)


def group_lasso(
    X: Any,
    y: Any,
    groups: Any,
    *,
    lambda2: Any,
    group_weights: Mapping[Any, float] | None = None,
    **options: Any,
) -> RegressionProblem:
    """`lambda2 * group_l2(theta, groups, group_weights)`."""
    lambda2 = _strength(lambda2, "lambda2")
    return regression(
        X, y, penalty=lambda t: lambda2 * atoms.group_l2(t, groups, weights=group_weights), **options
    )


def ridge(X: Any, y: Any, *, lambda2: Any, weights: Any = None, **options: Any) -> RegressionProblem:
    """`lambda2 * ridge(theta, weights)`."""
    lambda2 = _strength(lambda2, "lambda2")
    return regression(X, y, penalty=lambda theta: lambda2 * atoms.ridge(theta, weights=weights), **options)


def elastic_net(
    X: Any, y: Any, *, lambda1: Any, lambda2: Any, weights: Any = None, **options: Any
) -> RegressionProblem:
    """`lambda1 * l1(theta, weights) + lambda2 * ridge(theta)`."""
    lambda1, lambda2 = _strength(lambda1, "lambda1"), _strength(lambda2, "lambda2")
    return regression(
        X, y, penalty=lambda t: lambda1 * atoms.l1(t, weights=weights) + lambda2 * atoms.ridge(t), **options
    )


def sparse_group_lasso(
    X: Any,
    y: Any,
    groups: Any,
    *,
    lambda1: Any,
    lambda2: Any,
    weights: Any = None,
    group_weights: Mapping[Any, float] | None = None,
    **options: Any,
) -> RegressionProblem:
    """The paper's `lambda1 * l1(theta, weights) + lambda2 * group_l2(theta, groups, group_weights)`."""
    lambda1, lambda2 = _strength(lambda1, "lambda1"), _strength(lambda2, "lambda2")

    def penalty(theta: Variable) -> Any:
        return lambda1 * atoms.l1(theta, weights=weights) + lambda2 * atoms.group_l2(
            theta, groups, weights=group_weights
        )

    return regression(X, y, penalty=penalty, **options)


def _strength(value: Any, name: str) -> Any:
    constant = as_constant(value, name)
    refuse_where(np.less(value_of(constant), 0), value_of(constant), name, "must not be negative")
    return constant


def _check_rows(**parts: Any) -> None:
    check_row_order({name: row_labels(part) for name, part in parts.items()})


def _tables(X: Any, covariates: Any) -> tuple[tuple[Matrix, Matrix], tuple[Names, Names]]:
    """The two matrices, and the names of their columns."""
    first, second = _table(X, "X"), (None, None) if covariates is None else _table(covariates, "covariates")
    return (first[0], second[0]), (first[1], second[1])


def _table(value: Any, name: str) -> tuple[Matrix, Names]:
    columns = None
    if hasattr(value, "collect_schema") or hasattr(value, "columns"):
        from qsocp.data.frames import to_pandas  # here, so that arrays alone need no library of tables

        value = to_pandas(value, name)
        columns = value.columns.tolist()
    matrix = as_matrix(value, name)
    if matrix.ndim not in (1, 2):
        raise ModelError(f"{name} must have rows and columns, but has shape {matrix.shape}")
    return matrix[:, None] if matrix.ndim == 1 else matrix, columns
