"""Every tuning constant of the solvers and of the polish, in the standard form's units.

None of them can make a wrong answer optimal: the certificate reads none.
"""

from dataclasses import dataclass, field


@dataclass
class Algebra:
    lift: float = 1e-14  # the least share by which a Cholesky factor's diagonal is raised
    well_conditioned: float = 1e-8  # the reciprocal condition of a Gram matrix that keeps half the digits
    rank: float = 32.0  # a column that others explain to this many epsilons is dependent on them
    nearly_constant: float = 1e-6  # a column whose entries differ by this share is centred in two passes
    dense_columns: int = 400  # up to here a factor is dense, whatever its matrix
    dense_long_columns: int = 1500  # and up to here, unless its columns are short:
    short_column: int = 30  # of fewer entries than this
    largest_dense: int = 8000  # beyond here a sparse matrix has a sparse factor, whatever its fill
    dense_entries: int = 20_000  # a sparse matrix this small costs more in overhead than it saves
    sparse_product_price: float = 300.0  # of a multiplication in a sparse product, in dense ones
    narrow_band: int = 20  # up to this bandwidth a banded factor beats a general sparse one
    smoothing_sweeps: int = 8  # that narrow a band by moving each node toward its neighbours
    wider_band: int = 8  # the multiple of that, where the general one would have to pivot
    supernodal_from: float = 300.0  # multiplications for each entry of a factor that dense kernels speed up
    long_row: int = 50  # entries from which a row's outer product is quicker as a dense one
    least_softness: float = 1e-14  # of the diagonal of B D^-1 B', for a banded Cholesky factor to keep it
    pivot_threshold: float = 1e-4  # of its column's largest entry, for a sparse factor to take a diagonal one
    least_pivot: float = 1e-9  # of a factor that does not pivot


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
    near: float = 10.0  # in multiples of tol: an estimate below this is worth a certificate now and then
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

    heavy_entry: float = 100.0  # an entry of A this large is a weight, and not rescaled data
    heavy_regularization: float = 1e-12  # of Clarabel's factor beside one: its own 1e-8 stalls the steps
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
    rounding: float = 8.0  # epsilons of its terms' sizes that a stationarity residual may keep
    negligible: float = 1e-100  # a residual that only underflow would end
    patience: int = 6  # Newton steps that do not halve the residual
    patience_from_afar: int = 40  # the same, in the search for a ray
    softening: float = 1e-10  # the weight left to a dual on a face of its set, so that it can leave
    push: float = 1e-5  # the longest step along the argument that shows which faces hold
    flush: float = 1e-7  # a multiplier this much smaller than the last step is zero
    near_limit: float = 0.999  # the share of its penalty at which a column's dual is repaired too
    firm_ridge: float = 1e-6  # ridge this strong absorbs any correlation cheaply
    widenings: int = 3  # rounds of adding columns
    damping: float = 1e-6  # of the search for a direction of descent
    restarts: int = 3  # of that search, and of a repair that stalls
    restart_gain: float = 0.1  # a repair starts again only if the last start cut its residual to this share
    ray_noise: tuple[float, ...] = (
        1e-12,
        1e-7,
        1e-3,
    )  # shares of its largest below which a ray is cut, in turn


@dataclass
class Zeros:
    step: float = 0.1  # of the proximal step that decides what is zero
    reaches: tuple[float, ...] = (1.0, 1e-3)  # its multiples, from the usual rule to the strict one
    long_reach: float = 100.0  # a last multiple, whose zeros are kept only if they lower the objective
    least_slope: float = 1e-3  # so that a tiny penalty or dual does not make the step endless
    on_kink: float = 1e-9  # a row that lands this near zero is fitted exactly
    cheap: float = 2e6  # multiplications: a correction this small is always tried
    largest_dense: int = 4000  # the side of a correction's dense factor
    rounds: int = 10  # of a correction's steps
    near_boundary: float = 1e-6  # a cone this near to binding is held on its boundary
    constraint_weight: float = 1e3  # where not all rows can be zero, constraints come first
    exact_fit: float = 1e-7  # of the objective at the origin: below it, try to fit every row exactly
    inside: float = 1e-4  # a dual this share of its range from both ends is inside it
    null_rounds: int = 30  # of moving the intercepts of a fit without slopes


@dataclass
class Retries:
    rounds: int = 5  # the most runs of one solver, each in other units
    progress: float = 0.5  # new units must cut the error by this factor to earn another try
    most_left_out: int = 6  # with up to so many constraints, a ray is also sought without each in turn
    far: float = 500.0  # if the origin misses a constraint by this much, a feasible point sets the units
    clip_failures: int = 3  # quick checks in a row that may find a clipped row reached, before the run ends
    short_run: int = 500  # iterations: a solver's own limit up to here does not end the retries
    short_work: float = 4e6  # and its iterations times the model's rows
    largest_guess: float = 1e100  # in the user's units: a point beyond this has diverged, and sets no units
    time_held_back: float = 1 / 3  # the share of a time limit that "auto" keeps for the solvers yet to try
    smallest_objective: float = 1e-4  # of that at the origin: added to the divisor of solvers' own gaps


@dataclass
class InteriorPoint:
    max_iter: int = 400
    to_boundary: float = 0.99  # the share of the longest step that is taken
    trust: float = 3.0  # the predictor's second-order term counts in full from a step of one over this
    recentrings: int = 5  # the most further corrections of one step, after Gondzio
    side_for_recentring: int = 200  # k of them need a dense factor of k^2 times this side to pay
    short_step: tuple[float, float] = (0.5, 0.9)  # a longer step needs none: from cheap factors to dear ones
    reach: float = 0.3  # how much longer a correction tries to make it
    least_gain: float = 0.02  # and how much it must gain to count
    centred: tuple[float, float] = (0.1, 10.0)  # the multiples of mu between which it puts the products
    least_first_mu: float = 1e-3  # where constraints, and not costs at the origin, set the scale
    least_softness: float = 1e-13  # an equality is a square with one over this as its curvature

    warm_share: float = 1.0  # of a warm start's gap, to begin with as complementarity
    least_warm_gap: float = 1e-5
    most_warm_excess: float = 1.0  # duals that exceed the penalty by more are no place to start
    most_restart_excess: float = 30.0  # the same, where only a few new columns exceed it
    most_warm_distance: float = 100.0  # objectives, between a start's primal and dual values
    worth_testing: float = 100.0  # times tol: a warm start this near may already do

    close: float = 0.2  # times tol: from here on the stopping test is asked
    very_close: float = 1e-3  # times tol: and from here on thoroughly
    between_tests: float = 0.25  # after a failed test, the gap must fall to this share for another
    accurate: float = 1e-11  # a run that reached this gap would gain nothing by starting over
    finest: float = 1e-15  # a gap that rounding allows no further
    late: float = 1e-3  # the gap from which steps should be long
    progress: float = 0.95  # a step that cuts the gap by less is idle
    patience: int = 30  # idle steps
    late_patience: int = 8
    growing: float = 1.2  # residuals that grow by this factor show a wrong step, however early
    standing_still: float = 0.9  # residuals that shrink by less are rounding

    single_from: float = 3e6  # multiplications in a Gram matrix, for single precision to pay
    single_until: float = 1e-4  # the gap down to which it may be used
    single_pivots: tuple[float, float] = (
        1e-4,
        1e-6,
    )  # a pivot that ends its use, and one that voids the step
    least_single: float = 1e-14  # beside a diagonal of ones: the product of two is a normal number
    refinements: int = 5
    refined: float = 1e-12  # a Newton system's residual that needs no more
    unrefined: float = 1e-6  # and one that, relative to the right side, calls for pivoting
    pivoted_lift: float = 1e-15
    largest_pivoted: int = 3000  # the side of a dense system with pivoting
    spare_heavy_rows: int = 20  # kept out of the normal equations, beyond one for each column
    most_to_whiten: int = 1200  # free columns
    most_entries_to_whiten: float = 1e6  # of sparse matrices, which that makes dense

    always_dense: int = 100  # columns that no sparse layout would beat
    dense_from: int = 4  # a matrix with one entry in so many is held as an array
    dense_cells: int = 3000  # and so is any with fewer cells
    most_pairs: int = 4_000_000  # of entries in one row, that are listed to make Gram matrices quickly
    most_per_sparse_row: int = 3  # a composite loss with fewer entries a row is written out
    long_from: int = 50  # entries of a row or column that belongs in the border, at least,
    long_factor: float = 10.0  # and as a multiple of the root of the matrix's side
    most_long: int = 200
    few_solves: int = 20  # a banded core always keeps a border this small
    solve_price: int = 12  # a larger one joins the core if it has fewer entries than this times the core's
    long_run: int = 16  # entries of a group that repay a call of BLAS
    most_group_grams: int = 3  # the designs' worth of memory that Gram matrices by group may take

    gradient_share: float = 1e-4  # of the gap: the relative residual that conjugate gradients may leave,
    gradient_accuracy: tuple[float, float] = (1e-12, 1e-4)  # within these limits
    predictor_slack: float = 100.0  # and its multiple for a predictor
    factored_steps: int = 60  # the most that they take with a factor in single precision
    step_price: int = 400  # of an entry in one of their steps, against the cube of a dense factor's side
    step_overhead: int = 15_000  # entries
    least_steps: int = 50
    most_steps: int = 5000


@dataclass
class Rates:
    """Operations a second, roughly. Only their ratios matter: they choose the layout of a Newton system."""

    dense: float = 3e10
    sparse_product: float = 1e8
    sparse_factor: float = 4e9
    sparse_solve: float = 1.5e9
    memory: float = 2e8  # entries of a dense matrix that is built, scaled and copied
    overhead: float = 3e-4  # seconds that having a core adds
    worth_estimating: float = 0.02  # seconds: a quicker layout is not worth a closer look at a sparse one


@dataclass
class WorkingSets:
    batch: tuple[int, int] = (50, 200)  # the least and the most columns that may enter at once, at first
    near: float = 0.7  # a column is in the first set if its correlation is this share of its penalty
    near_after_drift: float = 0.95  # and enters later if it is, with what the duals' move may add
    most_drift: float = 0.67  # that move is the duals' length times their excess, up to this
    drift_in_groups: float = 0.5  # a group's entries do not all drift outward
    growth: int = 2  # the most columns that then enter, for each member
    faint: float = 0.45  # and down to this share, for a few spares: a column costs less than a restart
    spares: int = 30
    cold_spares: int = 10  # their multiple where restarts are cold
    accuracy: float = 3e-2  # of those shares
    noise: float = 1.3  # standard deviations of a correlation with random signs
    light_per_row: int = 5  # columns that such noise would move, for each row of the losses
    most_light: int = 2500
    slope_step: float = 1e-6  # of the proximal step that finds a loss's slopes
    first_pricing: float = 0.1  # the gap below which the dual is asked about the columns outside
    pricing_interval: float = 10.0  # and the factor by which it falls until the next time
    pruning: tuple[float, float] = (1e-5, 1e-2)  # the gaps between which columns may be dropped
    worth_pruning: float = 5e7  # multiplications in an iteration
    pruning_gain: float = 1.5  # the factor by which they must fall
    kept: float = 0.85  # the share of its penalty that keeps a column in


@dataclass
class RowScreening:
    least_rows: int = 8000
    sample: float = 1.3  # times (rows^2 columns)^(1/3)
    rough_gap: float = 1e-2  # of the fit on that sample
    bands: tuple[float, ...] = (1.5, 1.5, 2.0, 3.0)  # the rows near the fit in each round, in samples


@dataclass
class NullFit:
    most_columns: int = 1000
    max_iter: int = 100
    gap: float = 1e-11
    least_objective: float = 1e-2  # of that at the origin, as the divisor of the gap
    on_fit: float = 1e-7  # a smaller residual is zero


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
    ipm: InteriorPoint = field(default_factory=InteriorPoint)
    rates: Rates = field(default_factory=Rates)
    working_set: WorkingSets = field(default_factory=WorkingSets)
    row_screening: RowScreening = field(default_factory=RowScreening)
    null_fit: NullFit = field(default_factory=NullFit)


NUMERICS = Numerics()
