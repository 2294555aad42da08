"""Every tuning constant of the solvers and of the polish, in the standard form's units.

None of them can make a wrong answer optimal: the certificate reads none.
"""

from dataclasses import dataclass, field


@dataclass
class Algebra:
    least_share: float = 1e-15  # by which a diagonal is raised, to stay above its own rounding
    singular_share: float = 1e-13  # the same, where a system may be singular and no Krylov method refines it
    rank: float = 32.0  # a column that others explain to this many epsilons is dependent on them
    nearly_constant: float = 1e-6  # a column whose entries differ by this share is centred in two passes
    always_dense: int = 100  # columns that no sparse factor would beat
    dense_entries: int = 20_000  # a sparse matrix this small costs more in overhead than it saves
    sparse_price: float = 200.0  # of a multiplication in a sparse product, in dense ones
    full_share: float = 0.3  # a row or column with this share of its entries is held as an array
    short_row: int = 24  # entries up to which a row's products are listed
    panel_products: int = 250  # of rows with the same columns, that repay a call of BLAS
    narrow_band: int = 40  # up to this bandwidth a factor pivots
    refinements: int = 8
    refinement_gain: float = 0.8  # one that leaves more of the residual is the last


@dataclass
class AdmmSteps:
    """ADMM's step sizes and restarts."""

    max_iter: int = 200_000
    range: float = 1e5  # how far a step size may move: further would outrun the factor's digits
    most_change: float = 10.0  # the factor by which it may move at one restart
    without_penalty: float = 1e-2  # the first step size of h, where h is zero
    free_share: float = 1e-4  # a free entry's step size, against a typical penalized one's
    below_lightest: float = 1e-2  # and at most this against the most lightly penalized one's
    spread: float = 1e8  # how far a penalized entry's may be from the typical one
    shortest_run: int = 10  # iterations between restarts
    sufficient_decay: float = 0.2  # of the residual since the last restart: restart at once
    necessary_decay: float = 0.6  # the same: restart when the residual next rises
    longest_run: float = 0.2  # as a share of all the iterations
    memory: int = 20  # the steps that Anderson's method combines
    relaxation: float = 1.5  # of each of them
    ridge: float = 1e-8  # on their weights, relative to their sizes


@dataclass
class AdmmStopping:
    """When ADMM estimates its gap, and when it asks for a certificate."""

    interval: int = 20  # the fewest iterations between estimates
    interval_share: float = 1 / 30  # or this share of those so far
    near: float = 10.0  # in multiples of tol: an estimate below this is worth a certificate now and then
    spacing: float = 1.1  # the growth in iterations between those
    sharp: float = 1e-2  # in multiples of tol: the gap that tells zeros from small numbers
    extra_share: float = 0.3  # of the iterations to a first certificate, spent on reaching that
    extra: int = 100  # and this many more
    rounding: float = 1e-13  # a move this small is none, and at such an estimate iterations cannot help
    suspect_after: int = 300  # iterations after which a gap above the next may mean divergence
    suspect_gap: float = 1e-3


@dataclass
class BatchedAdmm:
    """The ADMM that runs many fits at once, in single precision."""

    relaxation: float = 1.7
    first_step: float = 2.0  # of the loss's prox, in typical responses
    round: int = 20  # iterations between gaps, and between changes of the step sizes
    averaged_from: int = 40  # iterations, after which a round ends at its mean
    settled_from: int = 100  # iterations, at which the step sizes change half as much
    least_singular_value: float = 1e-5  # of the largest
    rounding: float = 1e-6  # of a correlation, over its two vectors' lengths
    dependent: float = 1e-10  # of the largest singular value: one that is left out and below this is zero
    outlying: float = 20.0  # typical residuals
    chunk: tuple[int, float] = (2**16, 1 / 8)  # numbers in a work array: so many, or this share of the design


@dataclass
class RoughSearch:
    """How far a search takes those fits. This can change the chosen lambda, but not its fit's accuracy."""

    rough_gap: float = 0.2  # that every lambda must reach
    fine_rows: float = 10.0  # near the choice, the gap must be the share of so many rows
    fine_gaps: tuple[float, float] = (5e-4, 0.015)  # within these limits
    max_iter: int = 500  # about the price of an interior point solve
    cheap: tuple[float, int] = (
        2.4e7,
        200,
    )  # iterations are cheap up to this many entries read, and this count
    cheap_share: float = 1 / 15  # of the gap asked for, at which even cheap iterations end
    loss_error: float = 0.7  # a loss is taken to be off by this share of the gap
    size_error: float = 0.5  # and a size by this share of its most, times the root of the gap
    noise: float = 1e-3  # of a loss: a difference that rough fits do not show
    steps_at_once: int = 4  # of the sweep
    least_side: int = 80  # the fewest rows and columns for the batch to pay without folds
    widest: float = 30.0  # columns for each row, beyond which working sets make an l1 penalty quicker alone
    most_bytes: tuple[float, float] = (
        2e8,
        4.0,
    )  # for all the iterates: so many, or this multiple of the design


@dataclass
class PaperAdmm:
    max_iter: int = 5000
    free_share: float = 1e-6  # of eta1: the ridge that keeps free entries determined


@dataclass
class LeastSquaresStep:
    """The linear algebra of both ADMMs."""

    drift: float = 1.5  # the factor by which a weight must be off to earn a new factor
    dearest_factor: float = 1000.0  # in solves: beyond this, a sparse matrix gets conjugate gradients
    cg_tol: float = 1e-4  # of the correction to the last solution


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
    damping: float = 1e-6  # of the search for a direction of descent
    restarts: int = 3  # of that search, and of a repair that stalls or needs more columns
    ray_noise: tuple[float, ...] = (1e-12, 1e-7, 1e-3)  # shares of its largest at which a ray is cut


@dataclass
class Zeros:
    steps: tuple[float, ...] = (0.1, 1e-4)  # of the prox that decides what is zero: usual, and strict
    long_step: float = 10.0  # a last one, whose zeros are kept only if they lower the objective
    least_slope: float = 1e-3  # so that a tiny penalty or dual does not make the step endless
    on_kink: float = 1e-9  # a row that lands this near zero is fitted exactly, and a cone this near binds
    cheap: float = 2e6  # multiplications: a correction this small is always tried
    rounds: int = 10  # of a correction, and of moving the intercepts of a fit without slopes
    exact_fit: float = 1e-7  # of the objective at the origin: below it, try to fit every row exactly
    inside: float = 1e-4  # a dual this share of its range from both ends is inside it


@dataclass
class Retries:
    rounds: int = 5  # the most runs of one solver, each in other units
    most_left_out: int = 6  # with up to so many constraints, a ray is also sought without each in turn
    far: float = 500.0  # from a constraint: then a feasible point sets a first-order solver's units
    short_work: float = 4e6  # iterations times rows: a solver's own limit up to here does not end the retries
    time_reserved: float = 1 / 3  # the share of a time limit that "auto" keeps for the solvers yet to try
    smallest_objective: float = 1e-4  # of that at the origin: added to the divisor of solvers' own gaps


@dataclass
class InteriorPointSteps:
    max_iter: int = 400
    to_boundary: float = 0.99  # the share of the longest step that is taken
    trust: float = 3.0  # the predictor's second-order term counts in full from a step of one over this
    short_step: float = 0.8  # a longer step needs no correction after Gondzio
    lengthening: float = 0.3  # how much longer such a correction tries to make it
    centred: tuple[float, float] = (0.1, 10.0)  # the multiples of mu between which it puts the products
    least_first_mu: float = 1e-3  # where constraints, and not costs at the origin, set the scale
    regularization: tuple[float, float] = (1e-13, 1e-8)  # it is mu, within these limits
    step_error: float = 0.01  # the share of the gap that a step's residuals may be worth
    single_from: float = 3e6  # multiplications in a factor, for single precision to pay

    least_warm_gap: float = 1e-5
    most_warm_excess: float = 1.0  # duals that exceed the penalty by more are no place to start
    most_restart_excess: float = 30.0  # the same, where only a few new columns exceed it
    most_warm_distance: float = 100.0  # objectives, between a start's primal and dual values
    worth_testing: float = 100.0  # times tol: a warm start this near may already do

    close: float = 0.05  # times tol: the stopping test is asked from here, and thoroughly from its square
    between_tests: float = 0.25  # after a failed test, the gap must fall to this share for another
    finest: float = 1e-15  # a gap that rounding allows no further
    late: float = 1e-3  # the gap from which steps should be long
    progress: float = 0.95  # a step that cuts the gap by less is idle
    patience: int = 30  # idle steps
    late_patience: int = 8
    jam: float = 3.0  # the growth in what the unmet constraints are worth, against mu, that starts a new path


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
    pricing: float = 0.1  # the share to which the gap falls before the columns outside are priced again


@dataclass
class RowScreening:
    least_rows: int = 8000
    sample: float = 1.3  # times (rows^2 columns)^(1/3)
    rough_gap: float = 1e-2  # of the fit on that sample
    bands: tuple[float, ...] = (1.5, 1.5, 2.0, 3.0)  # the rows near the fit in each round, in samples


@dataclass
class NullFit:
    most_columns: int = 1000  # free ones, beyond which the fit without slopes is not sought
    gap: float = 1e-11
    least_objective: float = 1e-2  # of that at the origin, as the divisor of the gap
    on_fit: float = 1e-7  # a smaller residual is zero


@dataclass
class Numerics:
    admm_steps: AdmmSteps = field(default_factory=AdmmSteps)
    admm_stopping: AdmmStopping = field(default_factory=AdmmStopping)
    batch: BatchedAdmm = field(default_factory=BatchedAdmm)
    ranking: RoughSearch = field(default_factory=RoughSearch)
    paper_admm: PaperAdmm = field(default_factory=PaperAdmm)
    least_squares: LeastSquaresStep = field(default_factory=LeastSquaresStep)
    conic: Conic = field(default_factory=Conic)
    algebra: Algebra = field(default_factory=Algebra)
    repair: Repair = field(default_factory=Repair)
    zeros: Zeros = field(default_factory=Zeros)
    retries: Retries = field(default_factory=Retries)
    ipm: InteriorPointSteps = field(default_factory=InteriorPointSteps)
    working_set: WorkingSets = field(default_factory=WorkingSets)
    row_screening: RowScreening = field(default_factory=RowScreening)
    null_fit: NullFit = field(default_factory=NullFit)


NUMERICS = Numerics()
