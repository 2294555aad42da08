"""qsocp and its peers, each from the user's arrays to coefficients. Peers keep their default tolerances."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Generic, TypeVar

import numpy as np

import qsocp as qs
from problems import r
from problems.benchmark.cases import Case, Point, Work, coefficients

W = TypeVar("W", bound=Work)


@dataclass(frozen=True, eq=False)
class Answer:
    """A point, with the least certain of qsocp's solutions; or a peer's own CPU time, and its doubts."""

    point: Point
    solution: qs.Solution | None = None
    seconds: float | None = None
    remark: str = ""


@dataclass(frozen=True)
class Contender(Generic[W]):
    name: str
    fit: Callable[[W], Answer]
    absence: Callable[[], str | None] | None = None  # says why it cannot run here


def ours(solver: str = "auto") -> Contender[Case]:
    return Contender(solver, partial(_fit_ours, solver))


def _fit_ours(solver: str, case: Case) -> Answer:
    solution = case.problem().solve(solver)
    return Answer(case.coefficients(solution), solution)


def _fit_path(case: Case) -> Answer:
    lam = qs.Parameter(1.0)
    path = qs.path(case.problem(lam), lam)
    worst = max(path, key=lambda solution: (solution.status != "optimal", solution.gap))
    return Answer(case.coefficients(worst), worst)


def _fit_compiled(solver: str, case: Case) -> Answer:
    problem = case.problem()
    exported = problem.compile().to_cvxpy()
    exported.solve(solver=solver)
    return Answer(case.coefficients(problem.recover(exported)))


def _fit_plain_cvxpy(case: Case) -> Answer:
    import cvxpy as cp

    assert case.groups is not None
    alpha, theta, (lambda1, lambda2) = cp.Variable(1), cp.Variable(case.X.shape[1]), case.strengths()
    residual = case.y - alpha - case.X @ theta
    loss = 0.5 * cp.norm1(residual) + (np.asarray(case.quantile) - 0.5) * cp.sum(residual)
    norms = sum(cp.norm2(theta[case.groups == group]) for group in np.unique(case.groups))
    cp.Problem(cp.Minimize(loss + lambda1 * cp.norm1(theta) + lambda2 * norms)).solve(solver="CLARABEL")
    return Answer(coefficients(alpha.value, theta.value))


def _fit_asgl(case: Case) -> Answer:
    """asgl averages the loss, and weights each group by the root of its size; ours are all of one size."""
    from asgl import Regressor

    assert case.groups is not None
    lambda1, lambda2 = case.strengths()
    total = lambda1 + lambda2 / np.sqrt(np.sum(case.groups == 0))
    model = Regressor(
        model="qr",
        penalization="sgl",
        quantile=case.quantile,
        lambda1=total / case.y.size,
        alpha=lambda1 / total,
        solver="CLARABEL",  # cvxpy's own choice, unless an unlicensed MOSEK is installed
        tol=0,  # it would set coefficients below 1e-3 to zero
    ).fit(case.X, case.y, group_index=case.groups)
    return Answer(coefficients(model.intercept_, model.coef_))


def _fit_scikit_learn(case: Case) -> Answer:
    from sklearn.linear_model import QuantileRegressor

    model = QuantileRegressor(quantile=case.quantile, alpha=case.lam / case.y.size).fit(case.X, case.y)
    return Answer(coefficients(model.intercept_, model.coef_))


def _fit_quantreg(method: str, case: Case) -> Answer:
    call = f'rq.fit(x, y, tau = {case.quantile}, method = "{method}")$coefficients'
    seconds, fitted = r.timed("quantreg", call, np.c_[np.ones(case.y.size), case.X], case.y)
    return Answer(coefficients(fitted[0], fitted[1:]), seconds=seconds)


def _without_asgl() -> str | None:
    return None if find_spec("asgl") else "asgl is not installed (it comes with qsocp[benchmark])"


PATH = Contender("30-point path", _fit_path)
PLAIN_CVXPY = Contender("plain cvxpy, Clarabel", _fit_plain_cvxpy)
COMPILED_CLARABEL = Contender("our SOCP, Clarabel", partial(_fit_compiled, "CLARABEL"))
COMPILED_SCS = Contender("our SOCP, SCS", partial(_fit_compiled, "SCS"))
ASGL = Contender("asgl", _fit_asgl, _without_asgl)
SCIKIT_LEARN = Contender("scikit-learn", _fit_scikit_learn)
QUANTREG_FN = Contender("quantreg fn", partial(_fit_quantreg, "fn"), partial(r.absence, "quantreg"))
QUANTREG_PFN = Contender("quantreg pfn", partial(_fit_quantreg, "pfn"), partial(r.absence, "quantreg"))
