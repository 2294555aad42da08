"""What each of cvxpy's back ends calls its limits and tolerances."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Dialect:
    """A back end's names for its options."""

    max_iter: tuple[str, ...] = ()
    time_limit: tuple[str, ...] = ()
    tolerances: tuple[str, ...] = ()
    finest: float = 1e-14  # the least tolerance that it accepts
    nest: str | None = None  # the key under which cvxpy wants these options


_HIGHS_TOLERANCES = ("primal_feasibility_tolerance", "dual_feasibility_tolerance", "ipm_optimality_tolerance")

DIALECTS = {
    "CLARABEL": Dialect(("max_iter",), ("time_limit",), ("tol_gap_abs", "tol_gap_rel", "tol_feas")),
    "SCS": Dialect(("max_iters",), ("time_limit_secs",), ("eps_abs", "eps_rel")),
    "ECOS": Dialect(("max_iters",), (), ("abstol", "reltol", "feastol")),
    "MOSEK": Dialect(
        ("MSK_IPAR_INTPNT_MAX_ITERATIONS",),
        ("MSK_DPAR_OPTIMIZER_MAX_TIME",),
        # Its conic and its linear optimizer each have their own.
        tuple(
            f"MSK_DPAR_INTPNT_{kind}_{name}"
            for kind in ("CO_TOL", "TOL")
            for name in ("REL_GAP", "PFEAS", "DFEAS")
        ),
        nest="mosek_params",
    ),
    "CVXOPT": Dialect(("maxiters",), (), ("abstol", "reltol", "feastol")),
    "HIGHS": Dialect(
        ("simplex_iteration_limit", "ipm_iteration_limit", "pdlp_iteration_limit"),
        ("time_limit",),
        _HIGHS_TOLERANCES,
        finest=1e-10,
    ),
    "SCIPY": Dialect(("maxiter",), ("time_limit",), _HIGHS_TOLERANCES, finest=1e-10, nest="scipy_options"),
    "GLPK": Dialect((), (), ("tol_bnd", "tol_dj"), finest=1e-10, nest="glpk"),
    "OSQP": Dialect(("max_iter",), ("time_limit",), ("eps_abs", "eps_rel")),
}
