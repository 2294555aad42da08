"""Memory, threads and imports."""

import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_info, threadpool_limits

import qsocp as qs
from tests.core.support import paper_model, sample, solve

DATA = sample()


def with_peak_bytes(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_million_rows_take_a_small_multiple_of_the_data():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1_000_000, 5))
    y = X @ np.arange(5.0) + rng.normal(size=len(X))
    solution, peak = with_peak_bytes(lambda: solve(qs.recipes.regression(X, y, quantile=0.25)))
    np.testing.assert_allclose(solution["theta"], np.arange(5), atol=0.01)
    assert np.mean(y < solution["alpha"] + X @ solution["theta"]) == pytest.approx(0.25, abs=1e-4)
    assert peak < 8 * (X.nbytes + y.nbytes)


@pytest.mark.filterwarnings("ignore::qsocp.ConvergenceWarning")
@pytest.mark.parametrize(("solver", "max_iter"), [("auto", None), ("admm", 20), ("clarabel", 1), ("scs", 1)])
def test_a_sparse_design_is_never_made_dense(solver, max_iter):
    rng = np.random.default_rng(0)
    X = sp.random_array((2000, 10_000), density=0.0005, random_state=rng).tocsr()
    y = X[:, :100] @ np.full(100, 5.0) + 0.1 * rng.normal(size=2000)
    problem = qs.recipes.lasso(X, y, lambda1=1.0)
    solution, peak = with_peak_bytes(lambda: problem.solve(solver, max_iter=max_iter))
    assert peak < 8 * np.prod(X.shape) / 2
    assert solution.status == ("iteration_limit" if max_iter else "optimal")


def test_nine_quantiles_hold_the_design_once():
    data = sample(n=2000, p=200)
    single, composite = (
        with_peak_bytes(lambda q=q: solve(paper_model(data, quantile=q)))[1]
        for q in (0.5, np.arange(1, 10) / 10)
    )
    assert composite < single + 3 * data.X.nbytes


def blas_threads():
    """The threads of each BLAS that can have several; SCS brings one that cannot."""
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return {pool["num_threads"] for pool in pools if pool.get("threading_layer") != "disabled"}


class Watcher(qs.solvers.Solver):
    def solve(self, form, settings):
        self.threads = blas_threads()
        raise qs.SolverError("seen")


def test_a_solve_runs_on_one_blas_thread_and_puts_the_setting_back():
    watcher, lam = Watcher(), qs.Parameter(1.0)
    qs.register_solver("watcher", watcher)
    with threadpool_limits(2, user_api="blas"):
        before = blas_threads()
        if 2 not in before:
            pytest.skip("this BLAS has no threads to control")
        with pytest.raises(qs.SolverError, match="seen"):
            paper_model(DATA).solve("watcher")
        assert (watcher.threads, blas_threads()) == ({1}, before)
        qs.path(paper_model(DATA, lam, lam), lam, n_values=2)
        with ThreadPoolExecutor(3) as pool:
            objectives = list(pool.map(lambda _: solve(paper_model(DATA)).objective, range(6)))
        assert blas_threads() == before
    assert objectives == pytest.approx([objectives[0]] * 6)


def test_a_native_solve_imports_no_heavy_library():
    script = """
import sys
import numpy as np
import qsocp as qs
X, lam = np.random.default_rng(0).normal(size=(21, 4)), qs.Parameter(1.0)
problem = qs.recipes.lasso(X[:, 1:], X[:, 0], lambda1=lam)
print(*(problem.solve(solver).status for solver in ("auto", "ipm", "admm")), len(qs.path(problem, lam)))
print({"cvxpy", "matplotlib", "sklearn", "pandas", "networkx"} & set(sys.modules))
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert output.splitlines() == ["optimal optimal optimal 30", "set()"]
