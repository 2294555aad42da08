"""Back ends called on cvxpy's data without its `solve_via_data`, each for the reason that it gives.

But for Clarabel's, each function takes cvxpy's interface to the solver, and returns what its `invert` reads.
"""

from pkgutil import resolve_name
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr, solve_triangular

from qsocp.cone.program import ConeProgram
from qsocp.model.checks import Floats, Ints
from qsocp.solvers.back_ends.interrupts import deferred_interrupt, keep_interrupt

Fields = dict[str, Any]

# What each call takes from inside `cvxpy.reductions.solvers`, which any release of cvxpy may change.
_INTERNALS = {
    "CLARABEL": [
        "conic_solvers.clarabel_conif:CLARABEL.parse_solver_opts",
        "conic_solvers.clarabel_conif:CLARABEL.STATUS_MAP",
    ],
    "SCS": [
        "conic_solvers.scs_conif:dims_to_solver_dict",
        "conic_solvers.scs_conif:SCS.parse_solver_options",
    ],
    "CVXOPT": [
        "conic_solvers.cvxopt_conif:dims_to_solver_dict",
        "conic_solvers.cvxopt_conif:CVXOPT.STATUS_MAP",
        "kktsolver:setup_ldl_factor",
    ],
    "HIGHS": [],
}


def is_callable(name: str) -> bool:
    """Whether this back end has a direct call, and cvxpy still has all that it needs."""
    if name not in _INTERNALS:
        return False
    try:
        for internal in _INTERNALS[name]:
            resolve_name(f"cvxpy.reductions.solvers.{internal}")
    except (ImportError, AttributeError):
        return False
    return True


class Answer(NamedTuple):
    status: str  # in cvxpy's words
    iterations: int
    point: tuple[Floats, Floats] | None  # x and y


def clarabel(program: ConeProgram, verbose: bool, options: Fields) -> Answer:
    """cvxpy cannot set the callback that stops Clarabel, and would only compile the same data again."""
    import cvxpy as cp
    from clarabel import DefaultSolver, NonnegativeConeT, SecondOrderConeT, ZeroConeT
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

    rows = program.cones
    no_quadratic = sp.csc_array((program.c.size, program.c.size))
    cones = [
        ZeroConeT(rows.zero),
        NonnegativeConeT(rows.nonnegative),
        *map(SecondOrderConeT, rows.second_order),
    ]
    settings = CLARABEL.parse_solver_opts(verbose, options)
    solver = DefaultSolver(no_quadratic, program.c, program.A, program.b, cones, settings)
    with deferred_interrupt() as is_interrupted:
        solver.set_termination_callback(lambda info: is_interrupted())
        raw = solver.solve()
    status = CLARABEL.STATUS_MAP.get(str(raw.status), cp.SOLVER_ERROR)
    x = np.array(raw.x)
    y = np.array(raw.z)
    # The last point before a breakdown is often good, and the certificate will tell.
    has_point = status not in cp.settings.INF_OR_UNB and np.isfinite(x).all() and np.isfinite(y).all()
    return Answer(status, raw.iterations, (x, y) if has_point else None)


def scs(interface: Any, data: Fields, verbose: bool, options: Fields, cache: Fields, is_warm: bool) -> Fields:
    """SCS forgets a Ctrl-C that comes while it factors, and cvxpy factors and iterates in one call."""
    from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
    from scs import SCS

    program = {key: data[key] for key in "Abc"}
    cones = dims_to_solver_dict(data["dims"])
    options = interface.parse_solver_options(options)
    solver = keep_interrupt(lambda: SCS(program, cones, verbose=verbose, **options))
    start = {key: cache["SCS"][key] for key in "xys"} if is_warm and "SCS" in cache else {}
    answer = solver.solve(warm_start=True, **start)
    if answer["info"]["status_val"] == 1:  # solved
        cache["SCS"] = answer
    return answer


def highs(interface: Any, data: Fields, verbose: bool, options: Fields) -> Fields:
    """cvxpy has no way to set the callbacks that stop HiGHS."""
    import highspy

    solver: Any = highspy.Highs()
    lp = highspy.HighsLp()
    A = data["A"].tocsc()
    b = data["b"]
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_ = data["c"]
    lp.col_lower_ = np.full(A.shape[1], -np.inf)
    lp.col_upper_ = np.full(A.shape[1], np.inf)
    lp.row_lower_ = np.where(np.arange(b.size) < data["dims"].zero, b, -np.inf)
    lp.row_upper_ = b
    lp.a_matrix_.format_ = highspy.MatrixFormat.kColwise
    lp.a_matrix_.start_ = A.indptr
    lp.a_matrix_.index_ = A.indices
    lp.a_matrix_.value_ = A.data
    nested = options.pop("highs_options", {})
    for name, value in ({"log_to_console": verbose} | options | nested).items():
        if solver.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise ValueError(f"HiGHS refuses the option {name}={value!r}")
    solver.passModel(lp)
    if file := (options | nested).get("write_model_file"):
        solver.writeModel(file)
    with deferred_interrupt() as is_interrupted:
        for callback in (solver.cbSimplexInterrupt, solver.cbIpmInterrupt):
            callback.subscribe(lambda event: event.interrupt(is_interrupted()))
        solver.run()
    status = solver.getModelStatus().name
    return {
        "model_status": status,
        "solution": solver.getSolution(),
        "info": solver.getInfo(),
        "run_time": solver.getRunTime(),
        "dual_ray": solver.getDualRay() if status == "kInfeasible" else None,
    }


def cvxopt(interface: Any, data: Fields, verbose: bool, options: Fields) -> Fields:
    """cvxpy sets CVXOPT's options for the whole process, and throws away a point short of the tolerance."""
    import cvxpy as cp
    from cvxopt import matrix, solvers
    from cvxpy.interface import sparse2cvxopt
    from cvxpy.reductions.solvers.conic_solvers.cvxopt_conif import dims_to_solver_dict
    from cvxpy.reductions.solvers.kktsolver import setup_ldl_factor

    no_rows = sp.csr_array((0, data["c"].size)), np.zeros(0)
    (A, b), (G, h) = (
        no_rows if data[left] is None else (sp.csr_array(data[left]), np.ravel(data[right]))
        for left, right in ("Ab", "Gh")
    )
    kkt = options.pop("kktsolver", "chol")
    kkt = setup_ldl_factor if kkt == cp.ROBUST_KKTSOLVER else kkt
    kept = np.arange(b.size) if callable(kkt) else _independent_rows(A.toarray(), b)
    if kept is None:
        return {"status": cp.INFEASIBLE}
    dims = dims_to_solver_dict(data["dims"])
    program = matrix(data["c"]), sparse2cvxopt(G), matrix(h), dims, sparse2cvxopt(A[kept]), matrix(b[kept])
    options = {"refinement": 1, **solvers.options, **options, "show_progress": verbose}
    options["maxiters"] = options.pop("max_iters", options["maxiters"])  # cvxpy's name for it
    try:
        raw = solvers.conelp(*program, kktsolver=kkt(*program) if callable(kkt) else kkt, options=options)
    except (ValueError, ArithmeticError):  # a numerical breakdown
        return {"status": cp.SOLVER_ERROR}
    status = cp.OPTIMAL_INACCURATE if raw["status"] == "unknown" else interface.STATUS_MAP[raw["status"]]
    answer = {"status": status, "nit": raw["iterations"], "value": raw["primal objective"]}
    if status in cp.settings.SOLUTION_PRESENT:
        y = np.zeros(b.size)
        y[kept] = np.ravel(raw["y"])
        answer |= {"primal": np.ravel(raw["x"]), "eq_dual": y, "ineq_dual": np.ravel(raw["z"])}
    return answer


def _independent_rows(A: Floats, b: Floats) -> Ints | None:
    """Rows of `A x = b` that imply the rest, as CVXOPT needs full rank; None if the rows contradict."""
    if not b.size:
        return np.arange(0)
    lengths = np.linalg.norm(A, axis=1)
    lengths[lengths == 0] = 1.0
    R, order = qr(A.T / lengths, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(R)) > np.finfo(float).eps * max(A.shape)))
    sides = (b / lengths)[order]
    implied = sides[:rank] @ solve_triangular(R[:rank, :rank], R[:rank, rank:])
    return np.sort(order[:rank]) if np.allclose(implied, sides[rank:]) else None
