"""The parts of the benchmark. Each yields its rows as they are measured; its docstring heads its table."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product

from problems.benchmark import contenders as who
from problems.benchmark import rows
from problems.benchmark.cases import Case, paper_case, sparse_case, sugar_case, tall_case
from problems.benchmark.catalogue import catalogue
from problems.benchmark.generated import generated
from problems.benchmark.plan import Plan
from problems.benchmark.rows import Row
from problems.benchmark.tuning import tuning

_DECILES = tuple(level / 10 for level in range(1, 10))
_PATH_MIDDLE = 1e-3**0.5
_AUTO = who.ours()


def _grid(plan: Plan, case: Case) -> Iterator[tuple[Row, Case]]:
    for fraction, quantile in product(plan.fractions, plan.quantiles):
        yield _label(case, quantile, fraction), case.at(fraction, quantile)


def _paper_cases(plan: Plan) -> list[Case]:
    return [paper_case(40, 16)] if plan.quick else [paper_case(200), paper_case(400)]


def _label(case: Case, quantile: float, fraction: float | None = None) -> Row:
    return {"problem": case.name, "tau": quantile, "lambda/max": fraction}


def sparse_group(plan: Plan) -> Iterator[Row]:
    """The paper's sparse group lasso: how many times faster than each peer."""
    peers = [who.PLAIN_CVXPY, who.ASGL, who.COMPILED_SCS]
    for base in _paper_cases(plan):
        for label, case in _grid(plan, base):
            yield from plan.race(label, case, plan.time(case, _AUTO), peers)


def sugar(plan: Plan) -> Iterator[Row]:
    """The sugar spectra: how many times faster than Clarabel "auto" is, and ADMM."""
    if plan.sugar is None:
        yield {"problem": "sugar", "note": "skipped: pass --sugar FILE"}
        return
    base = sugar_case(plan.sugar)
    if plan.quick:
        base = replace(base, name="sugar, first 20 rows", X=base.X[:20], y=base.y[:20])
    for label, case in _grid(plan, base):
        yield from plan.race(
            label | {"solver": "auto"}, case, plan.time(case, _AUTO), [who.COMPILED_CLARABEL]
        )
    patient = replace(plan, cap=2 * plan.cap)  # here Clarabel's objective is wanted too, to confirm ADMM's
    for fraction in (0.1,) if plan.quick else (0.1, 0.001):
        label, case = _label(base, 0.5, fraction) | {"solver": "admm"}, base.at(fraction)
        yield from patient.race(label, case, plan.time(case, who.ours("admm")), [who.COMPILED_CLARABEL])


def lasso(plan: Plan) -> Iterator[Row]:
    """The lasso: how many times faster than scikit-learn's QuantileRegressor."""
    for label, case in _grid(plan, replace(_paper_cases(plan)[0], groups=None)):
        yield from plan.race(label, case, plan.time(case, _AUTO), [who.SCIKIT_LEARN])


def composite(plan: Plan) -> Iterator[Row]:
    """Nine quantiles as a multiple of the time of one, each at that fraction of its own lambda_max."""
    for base, fraction in product(_paper_cases(plan), plan.fractions):
        nine = plan.time(base.at(fraction, _DECILES), _AUTO)
        for quantile in plan.quantiles:
            one = plan.time(base.at(fraction, quantile), _AUTO)
            yield _label(base, quantile, fraction) | rows.against_base(nine, one)


def path(plan: Plan) -> Iterator[Row]:
    """A path of 30 points, from finding lambda_max to 0.001 of it, in cold fits at its middle."""
    for base, quantile in product(_paper_cases(plan), plan.quantiles):
        case = base.at(_PATH_MIDDLE, quantile)
        yield _label(base, quantile) | rows.against_base(plan.time(case, who.PATH), plan.time(case, _AUTO))


def tall(plan: Plan) -> Iterator[Row]:
    """Many rows and no penalty: how many times faster than R's quantreg."""
    base = tall_case(3000, 10) if plan.quick else tall_case(100_000)
    for quantile in plan.quantiles:
        case, peers = replace(base, quantile=quantile), [who.QUANTREG_FN, who.QUANTREG_PFN]
        yield from plan.race(_label(case, quantile), case, plan.time(case, _AUTO), peers)


def scaling(plan: Plan) -> Iterator[Row]:
    """Ten times the columns or the rows: the multiple of the time, and peak memory in designs."""

    def compare(label: Row, small: Case, large: Case) -> Iterator[Row]:
        own = plan.time(large, _AUTO)
        yield label | {"measure": f"time over {small.name}"} | rows.against_base(own, plan.time(small, _AUTO))
        yield label | {"measure": "memory"} | rows.memory(large, own)

    shape = (40, 16) if plan.quick else (200, 256)
    for (_, small), (label, large) in zip(
        *(_grid(plan, paper_case(*shape, m)) for m in (12, 116)), strict=True
    ):
        yield from compare(label, small, large)
    short, long = (tall_case(n * (1000 if plan.quick else 100_000)) for n in (1, 10))
    for tau in plan.quantiles:
        yield from compare(_label(long, tau), replace(short, quantile=tau), replace(long, quantile=tau))


def sparse(plan: Plan) -> Iterator[Row]:
    """A sparse lasso: how many times faster than scikit-learn, and peak memory in dense designs."""
    for label, case in _grid(plan, sparse_case(500, 4000, 0.01) if plan.quick else sparse_case(5000, 20_000)):
        own = plan.time(case, _AUTO)
        yield from plan.race(label | {"measure": "speed"}, case, own, [who.SCIKIT_LEARN])
        yield label | {"measure": "memory"} | rows.memory(case, own)


def choice(plan: Plan) -> Iterator[Row]:
    """Where the solvers cross, and the time of "auto" as a multiple of the fastest's."""
    shapes = [(25, 16)] if plan.quick else [(25, 16), (50, 32), (100, 64), (400, 16)]
    for shape, variant in product(shapes, ("plain", "nonnegative", "fused", "cone")):
        case = replace(paper_case(*shape).at(0.03), variant=variant)
        named = {name: plan.time(case, who.ours(name), plan.cap / 3) for name in ("ipm", "admm", "clarabel")}
        label = _label(case, 0.5, 0.03) | {"model": variant, "entries": case.X.size}
        yield label | rows.among_solvers(plan.time(case, _AUTO), named)


# The slowest come last, so that a run that is cut short has lost the fewest.
PARTS: dict[str, Callable[[Plan], Iterator[Row]]] = {
    part.__name__: part
    for part in (
        lasso,
        composite,
        path,
        tall,
        scaling,
        choice,
        catalogue,
        generated,
        sugar,
        sparse_group,
        sparse,
        tuning,
    )
}
