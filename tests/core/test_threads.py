"""Solves in threads leave the process as they found it: its BLAS threads and its warning filters."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from threadpoolctl import threadpool_limits

import qsocp as qs
from qsocp import errors
from qsocp.solvers import threads
from tests.core.support import paper_model, sample
from tests.core.test_resources import blas_threads

DATA = sample()


class Caller:
    """A thread that enters and leaves `one_blas_thread` when told to."""

    def __init__(self, pool=None):
        self.run = (lambda work: pool.submit(work).result()) if pool else (lambda work: work())
        self.stack = ExitStack()

    def enter(self):
        self.run(lambda: self.stack.enter_context(threads.one_blas_thread()))

    def leave(self):
        self.run(self.stack.close)


@pytest.fixture(params=["workers", "main first", "main second"])
def callers(request):
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as two:
        pools = {"workers": (one, two), "main first": (None, two), "main second": (one, None)}
        yield [Caller(pool) for pool in pools[request.param]]


@pytest.mark.parametrize("first_out", [0, 1])
@pytest.mark.parametrize("user_holds_a_limit", [False, True])
def test_blas_is_restored_whichever_thread_ends_first(callers, first_out, user_holds_a_limit):
    with threadpool_limits(2, user_api="blas") if user_holds_a_limit else ExitStack():
        before = [caller.run(blas_threads) for caller in callers]
        if before[0] <= {1}:
            pytest.skip("this BLAS has no threads to control")
        for caller in callers:
            caller.enter()
        callers[first_out].leave()
        during = callers[1 - first_out].run(blas_threads)
        callers[1 - first_out].leave()
        assert (during, [caller.run(blas_threads) for caller in callers]) == ({1}, before)
        with threadpool_limits(1, user_api="blas"):  # the user is still in control
            assert blas_threads() == {1}


class PerThreadBlas:
    """Like MKL, whose limit is the calling thread's alone."""

    def __init__(self):
        self.local = threading.local()

    def get_num_threads(self):
        return getattr(self.local, "count", 4)

    def set_num_threads(self, count):
        self.local.count = count


@pytest.mark.parametrize("first_out", [0, 1])
def test_a_limit_for_each_thread_is_set_and_restored_in_each(monkeypatch, callers, first_out):
    blas = PerThreadBlas()
    monkeypatch.setattr(threads, "_libraries", lambda: [blas])
    callers[0].run(lambda: blas.set_num_threads(3))
    for caller in callers:
        caller.enter()
    assert [caller.run(blas.get_num_threads) for caller in callers] == [1, 1]
    callers[first_out].leave()
    callers[1 - first_out].leave()
    assert [caller.run(blas.get_num_threads) for caller in callers] == [3, 4]


def bounded_path():
    lam = qs.Parameter(1.0)
    return qs.path(paper_model(DATA, lam, lam, constraints=lambda theta: [theta >= -1]), lam, n_values=2)


@pytest.mark.parametrize(
    "work",
    [
        lambda: paper_model(DATA).solve("clarabel"),
        lambda: qs.verify(paper_model(DATA), max_iter=2),
        lambda: qs.check_atom(qs.l1(qs.Variable(3))),
        bounded_path,
    ],
    ids=["solve", "verify", "check_atom", "lambda_max"],
)
def test_no_solve_touches_the_warning_filters(monkeypatch, work):
    work()  # imports may add filters
    touched = []
    with monkeypatch.context() as patch:
        patch.setattr(warnings, "_filters_mutated", lambda: touched.append(True))
        work()
    assert not touched


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_an_unconverged_solve_gives_one_warning_at_the_users_line(solver):
    with pytest.warns(Warning) as caught:
        paper_model(DATA).solve(solver, max_iter=2)
    assert [(w.category, w.filename) for w in caught] == [(qs.ConvergenceWarning, __file__)]


def test_quietly_silences_only_its_own_thread_and_block():
    def warn():
        errors.warn_unconverged("not yet", 1)

    with ThreadPoolExecutor(1) as pool, pytest.warns(qs.ConvergenceWarning) as caught:
        pool.submit(int).result()  # a thread started inside the block may inherit its context
        with errors.quietly():
            with errors.quietly():
                warn()
            warn()
            assert len(caught) == 0
            pool.submit(warn).result()
        warn()
    assert len(caught) == 2
