"""What a batch solves, in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass

from qsocp.model.checks import Floats, Ints


@dataclass(frozen=True)
class Penalty:
    """`sum l1 |t| + sum_g group_g ||t_g||` or `sum l1 |t| + sum ridge t^2`, at `t = scales * slopes`.

    A weight of inf holds its entries at zero.

    Attributes:
        l1: A row for each set of slopes, as has `ridge`. The sets share their groups.
        scales: One for each column.
    """

    l1: Floats
    ridge: Floats
    group: Floats
    scales: Floats


@dataclass(frozen=True)
class Member:
    """`sum_k sum_i quantile_weights_k row_weights_i rho_k(y_i - fit_ik) + lambda * penalty`, for any lambda.

    The K quantiles share one set of slopes, or each has its own, as the penalty's rows say.
    """

    row_weights: Floats
    quantiles: Floats
    quantile_weights: Floats
    penalty: Penalty


@dataclass(frozen=True)
class Family:
    """Regressions with the same data and shapes. A row of weight zero is predicted, and not fitted.

    Attributes:
        covariates: Columns that are not penalized.
        groups: The group of each column of `X`.
    """

    X: Floats
    covariates: Floats
    y: Floats
    has_intercept: bool
    groups: Ints
    members: Sequence[Member]
