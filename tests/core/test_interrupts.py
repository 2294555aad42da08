"""Ctrl-C stops every solver. Each signal goes from a subprocess to itself, and nothing is timed."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import pytest

from tests.core.support import paper_model, sample, solve

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="os.kill cannot send Ctrl-C there")

# The signal is sent once a thread has stayed in the call named, so that it lands inside the solver.
SCRIPT = """
import linecache, os, signal, sys, threading, time
import numpy as np
import qsocp as qs

solver, call, options = sys.argv[1], sys.argv[2], eval(sys.argv[3])
signal.signal(signal.SIGINT, signal.default_int_handler)

def is_in_the_call():
    for frame in sys._current_frames().values():
        while frame:
            if call in linecache.getline(frame.f_code.co_filename, frame.f_lineno or 0):
                return True
            frame = frame.f_back

def press():
    seen = 0
    while seen < 5:
        time.sleep(0.01)
        seen = seen + 1 if is_in_the_call() else 0
    os.kill(os.getpid(), signal.SIGINT)

rng = np.random.default_rng(0)
shape = (6000, 1500) if solver == "ipm" else (1000, 200)  # each takes far longer than the press
X = rng.normal(size=shape).cumsum(axis=1)
problem = qs.recipes.lasso(X, rng.standard_t(2, len(X)), lambda1=0.01)
threading.Thread(target=press, daemon=True).start()
try:
    problem.solve(solver, tol=1e-13, options=options)
    print("finished")
except KeyboardInterrupt:
    print("interrupted", "while it runs" if is_in_the_call() else "and stopped")
assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
"""


def press_ctrl_c(solver, call, **options):
    if solver.upper() not in (*cp.installed_solvers(), "ADMM", "IPM"):
        pytest.skip(f"{solver} is not installed")
    command = [sys.executable, "-c", SCRIPT, solver, call, repr(options)]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout


@pytest.mark.parametrize(
    ("solver", "call"),
    [
        ("scs", "self._solver.solve("),
        ("osqp", "self._solver.solve("),
        ("cvxopt", "conelp("),
        ("admm", "solver.solve(form"),
        ("ipm", "solver.solve(form"),
    ],
)
def test_ctrl_c_stops_the_solver(solver, call):
    assert press_ctrl_c(solver, call).endswith("interrupted and stopped\n")


def test_ctrl_c_is_not_lost_while_scs_factors():
    assert press_ctrl_c("scs", "self._solver = ", max_iters=50).endswith("interrupted and stopped\n")


def test_clarabel_stops_at_its_next_iteration():
    log = press_ctrl_c("clarabel", "solver.solve()", verbose=True)
    assert "status = CallbackTerminated" in log
    assert log.count("Terminated with status") == 1 and log.endswith("interrupted and stopped\n")


def test_highs_stops_at_its_next_iteration():
    log = press_ctrl_c("highs", "solver.run()", verbose=True)
    assert log.count("Interrupted by user") == 1 and log.endswith("interrupted and stopped\n")


def test_a_solver_that_cannot_be_stopped_is_not_waited_for():
    assert press_ctrl_c("scipy", "highs.run()").endswith("interrupted while it runs\n")


def test_clarabel_leaves_the_handler_alone_and_runs_in_any_thread():
    before, data = signal.getsignal(signal.SIGINT), sample()
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(solve, paper_model(data), "clarabel").result()
    assert solve(paper_model(data), "clarabel").objective == other.objective
    assert signal.getsignal(signal.SIGINT) is before
