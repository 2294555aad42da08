"""qsocp and its peers, each from the user's arrays to coefficients. Peers keep their default tolerances."""

import shutil
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import qsocp as qs
from problems.benchmark.cases import Case, Coefficients

_R_FIT = """
a <- commandArgs(TRUE); n <- as.integer(a[2]); p <- as.integer(a[3])
data <- matrix(readBin(a[1], "double", n * (p + 2)), n); x <- data[, -1]; y <- data[, 1]
suppressMessages(library(quantreg)); set.seed(0)
seconds <- system.time(fit <- rq.fit(x, y, tau = as.numeric(a[4]), method = a[5]))[["elapsed"]]
cat(sprintf("%.17g", c(seconds, fit$coefficients)))
"""


@dataclass(frozen=True, eq=False)
class Answer:
    """Coefficients, with the least certain of qsocp's solutions, or the time by the peer's own clock."""

    coefficients: Coefficients
    solution: qs.Solution | None = None
    seconds: float | None = None


@dataclass(frozen=True)
class Contender:
    name: str
    fit: Callable[[Case], Answer]
    absence: Callable[[], str | None] | None = None  # says why it cannot run here


def ours(solver: str = "auto") -> Contender:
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
    return Answer(Coefficients(np.asarray(alpha.value), np.asarray(theta.value)))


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
    return Answer(Coefficients(np.ravel(model.intercept_), np.ravel(model.coef_)))


def _fit_scikit_learn(case: Case) -> Answer:
    from sklearn.linear_model import QuantileRegressor

    model = QuantileRegressor(quantile=case.quantile, alpha=case.lam / case.y.size).fit(case.X, case.y)
    return Answer(Coefficients(np.ravel(model.intercept_), model.coef_))


def _fit_quantreg(method: str, case: Case) -> Answer:
    """R times `rq.fit` alone, so starting R and passing it the data cost nothing."""
    with TemporaryDirectory() as folder:
        data, script = Path(folder, "data"), Path(folder, "fit.R")
        np.vstack([case.y, np.ones(case.y.size), case.X.T]).tofile(data)
        script.write_text(_R_FIT)
        command = ["Rscript", script, data, *case.X.shape, case.quantile, method]
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr.strip())
    seconds, intercept, *slopes = map(float, done.stdout.split())
    return Answer(Coefficients(np.array([intercept]), np.array(slopes)), seconds=max(seconds, 1e-3))


@cache
def quantreg_version() -> str | None:
    """quantreg's version and the BLAS that R runs it on, or None without it."""
    if shutil.which("Rscript") is None:
        return None
    code = 'cat(format(packageVersion("quantreg")), "on", basename(extSoftVersion()[["BLAS"]]))'
    return subprocess.run(["Rscript", "-e", code], capture_output=True, text=True).stdout or None


def _without_asgl() -> str | None:
    return None if find_spec("asgl") else "asgl is not installed (it comes with qsocp[benchmark])"


def _without_quantreg() -> str | None:
    return None if quantreg_version() else "R's quantreg is not installed (Debian: r-cran-quantreg)"


PATH = Contender("30-point path", _fit_path)
PLAIN_CVXPY = Contender("plain cvxpy, Clarabel", _fit_plain_cvxpy)
COMPILED_CLARABEL = Contender("our SOCP, Clarabel", partial(_fit_compiled, "CLARABEL"))
COMPILED_SCS = Contender("our SOCP, SCS", partial(_fit_compiled, "SCS"))
ASGL = Contender("asgl", _fit_asgl, _without_asgl)
SCIKIT_LEARN = Contender("scikit-learn", _fit_scikit_learn)
QUANTREG_FN = Contender("quantreg fn", partial(_fit_quantreg, "fn"), _without_quantreg)
QUANTREG_PFN = Contender("quantreg pfn", partial(_fit_quantreg, "pfn"), _without_quantreg)
