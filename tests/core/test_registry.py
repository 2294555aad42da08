"""Registered solvers in worker processes."""

import threading
from contextlib import ExitStack

import numpy as np
import pytest
from joblib import parallel_config
from sklearn.model_selection import cross_val_score

import qsocp as qs
from qsocp.selection.parallel import run_tasks
from qsocp.solvers.registry import find_solver
from tests.core.support import Direct

X = np.random.default_rng(0).normal(size=(40, 3))
Y = X[:, 0] + np.random.default_rng(1).normal(size=40)


class Labelled(Direct):
    def __init__(self, label):
        super().__init__()
        self.label = label


class Unloadable(Direct):
    def __reduce__(self):
        return int, ("not a number",)


def label_of(name):
    return find_solver(name).label


def labels_from_nested_tasks(name):
    return run_tasks(label_of, [(name,)] * 2, n_jobs=2)


@pytest.fixture(scope="module", params=["loky", "multiprocessing", "threading", "dask"])
def backend(request):
    with ExitStack() as stack:
        if request.param == "dask":
            distributed = pytest.importorskip("distributed")
            options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
            stack.enter_context(distributed.Client(host="127.0.0.1", **options))
        yield request.param


def test_an_estimator_uses_a_registered_solver_whatever_else_is_registered(backend):
    qs.register_solver("locked", Labelled(threading.Lock()))
    qs.register_solver("unloadable", Unloadable())
    qs.register_solver("travelling", Direct())
    model = qs.PenalizedQuantileRegressor(solver="travelling", n_lambdas=3, cv=2, random_state=0)
    alone = model.fit(X, Y).coef_
    with parallel_config(backend=backend):
        np.testing.assert_allclose(model.set_params(n_jobs=2).fit(X, Y).coef_, alone, atol=1e-8)


def test_reused_workers_get_the_latest_solver_of_a_name(backend):
    for label in ("old", "new"):
        qs.register_solver("changing", Labelled(label))
        with parallel_config(backend=backend):
            assert run_tasks(label_of, [("changing",)] * 4, n_jobs=2) == [label] * 4
            assert run_tasks(labels_from_nested_tasks, [("changing",)], n_jobs=2) == [[label] * 2]


@pytest.mark.parametrize("solver", [Labelled(threading.Lock()), Unloadable()])
def test_a_solver_that_cannot_travel_says_so_and_still_runs_in_threads(solver):
    qs.register_solver("stuck", Labelled("old"))
    run_tasks(label_of, [("stuck",)] * 4, n_jobs=2)
    qs.register_solver("stuck", solver)
    with pytest.raises(qs.SolverError, match=r"'stuck' could not be sent.*threading"):
        run_tasks(label_of, [("stuck",)] * 2, n_jobs=2)
    with parallel_config(backend="threading"):
        assert run_tasks(find_solver, [("stuck",)] * 2, n_jobs=2) == [solver] * 2


def register_and_find(name):
    qs.register_solver(name, Labelled("the task's"))
    return label_of(name)


def test_a_task_may_register_its_own():
    qs.register_solver("own", Labelled("the caller's"))
    assert run_tasks(register_and_find, [("own",)] * 2, n_jobs=2) == ["the task's"] * 2


def test_in_scikit_learns_workers_the_error_says_what_to_do_and_that_works():
    qs.register_solver("foreign", Direct())
    model = qs.PenalizedQuantileRegressor(solver="foreign", n_lambdas=2, cv=2)
    with pytest.raises(qs.SolverError, match=r"parallel_config\(backend='threading'\)"):
        cross_val_score(model, X, Y, cv=2, n_jobs=2, error_score="raise")
    with parallel_config(backend="threading"):
        assert np.isfinite(cross_val_score(model, X, Y, cv=2, n_jobs=2)).all()
