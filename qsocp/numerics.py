"""Every tuning constant of the solvers and of the polish, in the standard form's units.

None of them can make a wrong answer optimal: the certificate reads none.
"""

from dataclasses import dataclass, field


@dataclass
class Algebra:
    lift: float = 1e-14  # the least share by which a Cholesky factor's diagonal is raised
    well_conditioned: float = 1e-8  # the reciprocal condition of a Gram matrix that keeps half the digits
    rank: float = 32.0  # a column that others explain to this many epsilons is dependent on them
    dense_columns: int = 400  # up to here a factor is dense, whatever its matrix
    dense_entries: int = 20_000  # a sparse matrix this small costs more in overhead than it saves


@dataclass
class AdmmSteps:
    """ADMM's step sizes and restarts."""

    max_iter: int = 200_000
    range: float = 1e7  # how far a step size may move from its first value
    most_change: float = 10.0  # the factor by which it may move at one restart
    idle_change: float = 10**0.5  # the factor where only the primal, or only the dual, has moved
    still: float = 1e-14  # a move this small is none
    without_penalty: float = 1e-2  # the first step size of h, where h is zero
    free_share: float = 1e-4  # a free entry's step size, against a typical penalized one's
    below_lightest: float = 1e-2  # and at most this against the most lightly penalized one's
    spread: float = 1e8  # how far a penalized entry's may be from the typical one
    shortest_run: int = 10  # iterations between restarts
    sufficient_decay: float = 0.2  # of the residual since the last restart: restart at once
    necessary_decay: float = 0.6  # the same: restart when the residual next rises
    longest_run: float = 0.2  # as a share of all the iterations


@dataclass
class AdmmStopping:
    """When ADMM estimates its gap, and when it asks for a certificate."""

    interval: int = 20  # the fewest iterations between estimates
    interval_share: float = 1 / 30  # or this share of those so far
    near: float = 1e3  # in multiples of tol: an estimate below this is worth a certificate now and then
    near_spacing: float = 1.2  # the growth in iterations between those
    close_spacing: float = 1.05  # the same, once the estimate is below tol
    sharp: float = 1e-2  # in multiples of tol: the gap that tells zeros from small numbers
    extra_share: float = 0.3  # of the iterations to a first certificate, spent on reaching that
    extra: int = 100  # and this many more
    settled: float = 1e-6  # in multiples of tol: an estimate at which more iterations cannot help,
    rounding: float = 1e-13  # if it is also below this
    suspect_after: int = 300  # iterations after which a gap above the next may mean divergence
    suspect_gap: float = 1e-3


@dataclass
class PaperAdmm:
    max_iter: int = 5000
    free_share: float = 1e-6  # of eta1: the ridge that keeps free entries determined


@dataclass
class LeastSquaresStep:
    """The linear algebra of both ADMMs."""

    few: int = 32  # dense rows or columns that a sparse factor takes in its stride
    graph_degree: float = 2.0  # entries for each row and column, up to which a matrix factors like a graph
    fill: float = 20.0  # the most entries in a sparse factor, for each one of the matrix
    sparse_share: float = 0.1  # of a dense factor's entries, up to which a sparse one is quicker
    largest_dense: int = 2500  # beyond this side, a matrix that is not dense gets no dense factor
    lift: float = 1e-13  # the share by which a diagonal is raised, so that no pivot is zero
    least_share: float = 1e-18  # of an eigenvector's curvature that is not from the main terms
    dense_drift: float = 4.0  # the factor by which a weight must be off to earn a new dense factor
    sparse_drift: float = 1.5  # or a new sparse one
    dense_speed: float = 1.0  # side^3 of an eigendecomposition, in the time that a solve reads one entry
    product_speed: float = 20.0  # rows of a Gram matrix that are formed in the time of one solve
    sparse_speed: float = 4.0  # multiplications of a sparse factorization, likewise for an entry of a solve
    rows_at_once: int = 256  # of a sparse matrix, made dense at a time
    cg_tol: float = 1e-4  # of the correction to the last solution
    cg_max_iter: int = 1000
    factor_copies: int = 6  # in memory: the matrices, the factor and LAPACK's workspace
    vectors: int = 40  # in memory, for each row


@dataclass
class Conic:
    """The cone compiler and the back ends. Accuracies are multiples of tol, asked for in turn."""

    short_row: float = 8.0  # entries in a row that is written twice, rather than given two parts
    weight_rounding: float = 8.0  # a Parameter's weight enters the rows as a power of this
    bytes_per_entry: int = 400  # copies by the compiler, cvxpy and the back end, and the factor's fill
    entries_per_row: int = 5  # that a conic form adds to a row of its argument
    least_seconds: float = 1e-6  # to some back ends a time limit of zero is none
    # Interior points are asked for far more than tol, so that zeros can be told from small numbers.
    # CVXOPT breaks down when asked for more than it can reach, so its last requests are milder.
    accuracies: dict[str, tuple[float, ...]] = field(
        default_factory=lambda: {
            "CLARABEL": (1e-4, 1e-7, 1e-2),
            "CVXOPT": (1e-1, 1e-3, 1.0, 10.0),
            "SCS": (1e-1, 1e-2, 1e-3, 1e-5),
            "OSQP": (1e-1, 1e-3),
            **dict.fromkeys(("ECOS", "MOSEK"), (1e-4, 1e-2)),
            **dict.fromkeys(("HIGHS", "SCIPY", "GLPK"), (1e-2, 1e-4)),
        }
    )
    max_iter: dict[str, int] = field(
        default_factory=lambda: {
            **dict.fromkeys(("CLARABEL", "ECOS"), 200),
            **dict.fromkeys(("MOSEK", "CVXOPT"), 400),
            **dict.fromkeys(("SCS", "OSQP"), 100_000),
        }
    )


@dataclass
class Repair:
    rounding: float = 2.0  # epsilons of its terms' sizes that a stationarity residual may keep
    negligible: float = 1e-100  # a residual that only underflow would end
    patience: int = 6  # Newton steps that do not halve the residual
    patience_from_afar: int = 40  # the same, in the search for a ray
    softening: float = 1e-10  # the weight left to a dual on a face of its set, so that it can leave
    push: float = 1e-5  # the step along the argument that shows which faces hold
    flush: float = 1e-7  # a multiplier this much smaller than the last step is zero
    near_limit: float = 0.999  # the share of its penalty at which a column's dual is repaired too
    firm_ridge: float = 1e-6  # ridge this strong absorbs any correlation cheaply
    widenings: int = 3  # rounds of adding columns
    damping: float = 1e-6  # of the search for a direction of descent
    restarts: int = 3  # of that search, and of a repair that stalls
    ray_noise: tuple[float, ...] = (
        1e-12,
        1e-7,
        1e-3,
    )  # shares of its largest below which a ray is cut, in turn


@dataclass
class Zeros:
    step: float = 0.1  # of the proximal step that decides what is zero
    reaches: tuple[float, ...] = (1.0, 1e-3)  # its multiples, from the usual rule to the strict one
    least_slope: float = 1e-3  # so that a tiny penalty or dual does not make the step endless
    on_kink: float = 1e-9  # a row that lands this near zero is fitted exactly
    cheap: float = 2e6  # multiplications: a correction this small is always tried
    largest_dense: int = 4000  # the side of a correction's dense factor
    rounds: int = 6  # of adding the constraints that a correction broke
    near_boundary: float = 1e-6  # a cone this near to binding is held on its boundary
    constraint_weight: float = 1e3  # where not all rows can be zero, constraints come first
    noise: float = 1e-14  # what a correction leaves of an entry that should be zero
    exact_fit: float = 1e-7  # of the objective at the origin: below it, try to fit every row exactly
    inside: float = 1e-4  # a dual this share of its range from both ends is inside it
    null_rounds: int = 30  # of moving the intercepts of a fit without slopes


@dataclass
class Retries:
    rounds: int = 5  # the most runs of one solver, each in other units
    progress: float = 0.5  # new units must cut the error by this factor to earn another try
    feasible: float = 1e-13  # a larger relative violation is checked for infeasibility, even if within tol
    smallest_objective: float = 1e-4  # of that at the origin: added to the divisor of solvers' own gaps


@dataclass
class Numerics:
    admm_steps: AdmmSteps = field(default_factory=AdmmSteps)
    admm_stopping: AdmmStopping = field(default_factory=AdmmStopping)
    paper_admm: PaperAdmm = field(default_factory=PaperAdmm)
    least_squares: LeastSquaresStep = field(default_factory=LeastSquaresStep)
    conic: Conic = field(default_factory=Conic)
    algebra: Algebra = field(default_factory=Algebra)
    repair: Repair = field(default_factory=Repair)
    zeros: Zeros = field(default_factory=Zeros)
    retries: Retries = field(default_factory=Retries)


NUMERICS = Numerics()
