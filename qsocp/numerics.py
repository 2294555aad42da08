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
    most_left_out: int = 6  # with up to so many constraints, a ray is also sought without each in turn
    far: float = 500.0  # if the origin misses a constraint by this much, a feasible point sets the units
    clip_failures: int = 3  # quick checks in a row that may find a clipped row reached, before the run ends
    short_run: int = 500  # iterations: a solver's own limit up to here does not end the retries
    largest_guess: float = 1e100  # in the user's units: a point beyond this has diverged, and sets no units
    feasible: float = 1e-13  # a larger relative violation is checked for infeasibility, even if within tol
    smallest_objective: float = 1e-4  # of that at the origin: added to the divisor of solvers' own gaps


@dataclass
class Numerics:
    algebra: Algebra = field(default_factory=Algebra)
    repair: Repair = field(default_factory=Repair)
    zeros: Zeros = field(default_factory=Zeros)
    retries: Retries = field(default_factory=Retries)


NUMERICS = Numerics()
