"""What each of cvxpy's back ends calls its limits and tolerances."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Dialect:
    """A back end's names for its options, and the accuracies to ask for in turn."""

    max_iter: tuple[str, ...] = ()
    time_limit: tuple[str, ...] = ()
    tolerances: tuple[str, ...] = ()
    accuracies: tuple[float, ...] = (1.0,)  # as multiples of tol
    default_max_iter: int | None = None
    finest: float = 1e-14  # the least tolerance that it accepts
    nest: str | None = None  # the key under which cvxpy wants these options


_HIGHS_TOLERANCES = ("primal_feasibility_tolerance", "dual_feasibility_tolerance", "ipm_optimality_tolerance")

DIALECTS = {
    # Clarabel is asked for far more than tol, so that zeros can be told from small numbers.
    "CLARABEL": Dialect(
        ("max_iter",), ("time_limit",), ("tol_gap_abs", "tol_gap_rel", "tol_feas"), (1e-4, 1e-7, 1e-2), 200
    ),
    "SCS": Dialect(
        ("max_iters",), ("time_limit_secs",), ("eps_abs", "eps_rel"), (1e-1, 1e-2, 1e-3, 1e-5), 100_000
    ),
    "ECOS": Dialect(("max_iters",), (), ("abstol", "reltol", "feastol"), (1e-4, 1e-2), 200),
    "MOSEK": Dialect(
        ("MSK_IPAR_INTPNT_MAX_ITERATIONS",),
        ("MSK_DPAR_OPTIMIZER_MAX_TIME",),
        # Its conic and its linear optimizer each have their own.
        tuple(
            f"MSK_DPAR_INTPNT_{kind}_{name}"
            for kind in ("CO_TOL", "TOL")
            for name in ("REL_GAP", "PFEAS", "DFEAS")
        ),
        (1e-4, 1e-2),
        400,
        nest="mosek_params",
    ),
    # CVXOPT breaks down when asked for more than it can reach, so the last request is a milder one.
    "CVXOPT": Dialect(("maxiters",), (), ("abstol", "reltol", "feastol"), (1e-1, 1e-3, 1.0, 10.0), 400),
    "HIGHS": Dialect(
        ("simplex_iteration_limit", "ipm_iteration_limit", "pdlp_iteration_limit"),
        ("time_limit",),
        _HIGHS_TOLERANCES,
        (1e-2, 1e-4),
        finest=1e-10,
    ),
    "SCIPY": Dialect(
        ("maxiter",), ("time_limit",), _HIGHS_TOLERANCES, (1e-2, 1e-4), finest=1e-10, nest="scipy_options"
    ),
    "GLPK": Dialect((), (), ("tol_bnd", "tol_dj"), (1e-2, 1e-4), finest=1e-10, nest="glpk"),
    "OSQP": Dialect(("max_iter",), ("time_limit",), ("eps_abs", "eps_rel"), (1e-1, 1e-3), 100_000),
}
