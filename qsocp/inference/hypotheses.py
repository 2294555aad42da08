"""Wald's test of linear restrictions."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from qsocp.data.labels import warn
from qsocp.inference import doubts
from qsocp.inference.collinearity import independent
from qsocp.inference.support import FEWEST, Reference
from qsocp.model.checks import Floats

_RANK = 1e-10  # of a correlation matrix's largest eigenvalue


@dataclass(frozen=True)
class WaldTest:
    """The result of a test.

    Attributes:
        statistic: Wald's statistic over `df_num`, which is compared with the F distribution. It has
            Hotelling's correction unless the method is "iid", "nid" or "kernel".
        pvalue: The chance of a larger one if the hypothesis holds.
        df_num: The number of independent restrictions.
        df_denom: The degrees of freedom of the denominator.
        effective_n: How many rows or clusters the test rests on.
    """

    statistic: float
    pvalue: float
    df_num: int
    df_denom: float
    effective_n: float = np.nan

    def __repr__(self) -> str:
        return (
            f"F({self.df_num}, {round(self.df_denom, 1):.10g}) = {self.statistic:.4g}, p = {self.pvalue:.3g}"
        )


def quadratic_form(values: Floats, covariance: Floats) -> tuple[float, int]:
    """v'C^+ v and the rank of C, which is judged in no particular units."""
    errors = np.sqrt(covariance.diagonal())
    if not (errors > 0).all():
        raise ValueError("a restriction has no variance, so it cannot be tested")
    spectrum, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    kept = spectrum > _RANK * spectrum[-1]
    return float(np.sum((values / errors @ vectors[:, kept]) ** 2 / spectrum[kept])), int(kept.sum())


def wald(
    matrix: Floats, values: Floats, params: Floats, covariance: Floats, reference: Reference
) -> WaldTest:
    """The test of `matrix @ params = values`, with a warning if it rests on too little."""
    matrix, values = _independent(matrix, values)
    counts = reference.counts(matrix)
    if (counts == 0).any() and not reference.is_classical:
        warn("the hypothesis involves a coefficient that has no standard error, so it has no p-value")
        return WaldTest(np.nan, np.nan, len(matrix), np.nan, 0.0)
    statistic, rank = quadratic_form(matrix @ np.nan_to_num(params) - values, matrix @ covariance @ matrix.T)
    if rank < len(matrix):
        advice = "test fewer at once" + ", or raise n_bootstrap" * (reference.n_draws <= len(matrix))
        raise ValueError(f"the covariance has rank {rank} on these {len(matrix)} restrictions: {advice}")
    count, scale, freedom, spare = reference.joint(matrix)
    if doubts.is_few(counts, reference).any():
        subject = "the hypothesis" if rank == 1 else "a part of the hypothesis"
        warn(doubts.of_few(subject, counts[counts > 0].min(keepdims=True), reference))
    elif spare < FEWEST - 1:
        source = "rows" if reference.clusters is None else "clusters"
        source += " and bootstrap samples" * (reference.n_draws < 2 * rank)
        warn(f"{rank} restrictions are too many for these {source}, so the p-value is rough. Test fewer")
    statistic *= scale / rank
    freedom = reference.df_resid if reference.is_classical else freedom
    return WaldTest(statistic, float(stats.f.sf(statistic, rank, freedom)), rank, freedom, count)


def _independent(matrix: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The restrictions without those that follow from the ones before."""
    is_new = independent(matrix.T, has_intercept=False)
    if not is_new.any():
        raise ValueError("there is no restriction to test")
    if not is_new.all():
        solution = np.linalg.lstsq(matrix[is_new], values[is_new])[0]
        if not np.allclose(matrix @ solution, values, atol=1e-9 * np.abs(values).max()):
            raise ValueError("the restrictions contradict each other")
    return matrix[is_new], values[is_new]
