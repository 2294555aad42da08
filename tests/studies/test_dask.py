"""Work on a local Dask cluster equals work done in this process, even when a worker dies."""

import threading
import time
from contextlib import contextmanager

import numpy as np
import pandas as pd
import psutil
import pytest

import qsocp as qs
from problems.options import workers
from problems.simulation.__main__ import main
from qsocp.datasets import make_simulation
from tests.studies.test_simulation import PART, run

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
PATIENCE = 120  # seconds


@pytest.fixture(scope="module")
def cluster():
    # By default Dask gives up for good on a killed worker that takes 15 seconds to restart.
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1 hour"}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as local,
    ):
        yield local


@contextmanager
def a_worker_is_killed(cluster):
    """Kill one of the cluster's workers while it holds a task, once some tasks have finished."""
    cluster.wait_for_workers(2, timeout=PATIENCE)
    scheduler, killed, over = cluster.scheduler, [], threading.Event()

    def finished():
        return sum(prefix.state_counts["memory"] for prefix in list(scheduler.task_prefixes.values()))

    def kill(enough):
        while not killed and not over.wait(0.002):
            busy = [worker for worker in list(scheduler.workers.values()) if worker.processing]
            if busy and finished() >= enough:
                psutil.Process(busy[0].pid).kill()
                killed.append(busy[0].address)

    killer = threading.Thread(target=kill, args=[finished() + 2], daemon=True)
    killer.start()
    try:
        yield
    finally:
        over.set()
        killer.join()
    assert killed
    deadline = time.monotonic() + PATIENCE
    while killed[0] in scheduler.workers and time.monotonic() < deadline:
        time.sleep(0.01)
    assert killed[0] not in scheduler.workers


def test_simulation_loses_nothing_with_a_worker(cluster, tmp_path):
    flags = ["--repetitions=4", "--method", "qSGL", "qL"]
    with a_worker_is_killed(cluster):
        main([*PART, *flags, f"--scheduler={cluster.scheduler_address}", f"--output={tmp_path / 'dask'}"])
    assert len(list(tmp_path.glob("dask/units/*/*.json"))) == 8
    assert (tmp_path / "dask" / "summary.csv").read_text() == run(tmp_path / "local", *flags)


@pytest.fixture(scope="module")
def sample():
    return make_simulation(40, n_points=16, random_state=0)


def test_stability_selection_loses_nothing_with_a_worker(cluster, sample):
    def norms():
        estimator = qs.FunctionalQuantileRegressor(preset="paper", n_lambdas=6)
        return qs.stability_selection(
            estimator, sample.curves, sample.y, n_bootstrap=10, random_state=0
        ).norms

    with a_worker_is_killed(cluster), workers(None, cluster.scheduler_address):
        on_cluster = norms()
    pd.testing.assert_frame_equal(on_cluster, norms(), check_exact=True)


def test_cross_validation_loses_nothing_with_a_worker(cluster, sample):
    def scores():
        # A batch of folds needs no workers, and a named solver takes each fold by itself.
        estimator = qs.FunctionalQuantileRegressor(preset="paper", n_lambdas=6, random_state=0, solver="ipm")
        return estimator.fit(sample.curves, sample.y).tuning_.table["cv"]

    with a_worker_is_killed(cluster), workers(None, cluster.scheduler_address):
        on_cluster = scores()
    np.testing.assert_array_equal(on_cluster, scores())
