"""One call of a back end, through the steps of cvxpy's `Problem.solve`.

That method hides Ctrl-C, and gives warnings that only a process-wide filter could silence.
"""

from functools import partial

from qsocp.cone.program import ConeProgram
from qsocp.cone.to_cvxpy import read_cvxpy
from qsocp.solvers.back_ends import direct_calls
from qsocp.solvers.back_ends.direct_calls import Answer, Fields
from qsocp.solvers.back_ends.interrupts import abandon_on_interrupt

_COMPILER_OPTIONS = ("enforce_dpp", "ignore_dpp", "canon_backend")
_DIRECT = {"CVXOPT": direct_calls.cvxopt, "HIGHS": direct_calls.highs}
# These catch Ctrl-C themselves, and return a status that cvxpy takes for a failure.
_WAS_INTERRUPTED = {
    "SCS": lambda raw: raw["info"]["status_val"] == -5,
    "ECOS": lambda raw: raw["info"]["exitFlag"] == -4,
    "OSQP": lambda raw: raw.info.status == "interrupted",
}


def solve_with(name: str, program: ConeProgram, options: Fields, is_warm: bool) -> Answer:
    import cvxpy as cp

    # cvxpy changes the dictionaries that it is given.
    options = {key: dict(value) if isinstance(value, dict) else value for key, value in options.items()}
    compiling = {key: options.pop(key) for key in _COMPILER_OPTIONS if key in options}
    verbose = options.pop("verbose", False)
    is_direct = direct_calls.is_callable(name)  # if not, cvxpy makes the call, and Ctrl-C acts less promptly
    if is_direct and name == "CLARABEL":
        return direct_calls.clarabel(program, options.pop("solver_verbose", verbose), options)
    problem = program.shared_cvxpy_problem()
    data, chain, inverse = problem.get_problem_data(name, verbose=verbose, solver_opts=options, **compiling)
    verbose = options.pop("solver_verbose", verbose)
    if is_direct and name == "SCS":
        cache = getattr(problem, "_solver_cache", {})  # without it, every start is cold
        raw = direct_calls.scs(chain.solver, data, verbose, options, cache, is_warm)
    elif is_direct:
        raw = _DIRECT[name](chain.solver, data, verbose, options)
    else:
        call = partial(chain.solve_via_data, problem, data, is_warm, verbose, options)
        raw = call() if name in _WAS_INTERRUPTED else abandon_on_interrupt(call)
    if name in _WAS_INTERRUPTED and _WAS_INTERRUPTED[name](raw):
        raise KeyboardInterrupt
    solution = chain.invert(raw, inverse)
    if has_point := solution.status in cp.settings.SOLUTION_PRESENT:
        problem.unpack(solution)
    # For these two cvxpy drops the count, always or at the limit.
    iterations = raw.get("nit") if name in ("CVXOPT", "SCIPY") else solution.attr.get(cp.settings.NUM_ITERS)
    return Answer(solution.status, max(int(iterations or 0), 0), read_cvxpy(problem) if has_point else None)
