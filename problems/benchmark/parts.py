"""The parts of the benchmark. Each yields its rows as they are measured; its docstring heads its table."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from problems.benchmark import contenders as who
from problems.benchmark import rows
from problems.benchmark.cases import Case, paper_case, sparse_case, sugar_case, tall_case
from problems.benchmark.contenders import Contender
from problems.benchmark.measure import Measurement, measure
from problems.benchmark.rows import Row

_DECILES = tuple(level / 10 for level in range(1, 10))
_PATH_MIDDLE = 1e-3**0.5
_LONGEST_CAP = 3  # as a multiple of the plain one


@dataclass(frozen=True)
class Plan:
    fractions: Sequence[float]
    quantiles: Sequence[float]
    sugar: Path | None
    cap: float
    repeats: int
    quick: bool

    def grid(self, case: Case) -> Iterator[tuple[Row, Case]]:
        for fraction, quantile in product(self.fractions, self.quantiles):
            yield _label(case, quantile, fraction), case.at(fraction, quantile)

    def paper_cases(self) -> list[Case]:
        return [paper_case(40, 16)] if self.quick else [paper_case(200), paper_case(400)]

    def time(self, case: Case, contender: Contender | None = None, cap: float | None = None) -> Measurement:
        cap = cap or _LONGEST_CAP * self.cap
        return measure(contender or who.ours(), case, cap=cap, repeats=self.repeats)

    def race(
        self, label: Row, case: Case, own: Measurement, targets: Mapping[Contender, float | None]
    ) -> Iterator[Row]:
        """A peer gets the plain cap, or longer where that is needed to decide its target."""
        for peer, target in targets.items():
            needed = 1.05 * (target or 0) * (own.seconds if own.answer else 0)
            theirs = self.time(case, peer, min(max(self.cap, needed), _LONGEST_CAP * self.cap))
            yield label | {"peer": peer.name} | rows.against_peer(case, own, theirs, target)


def _label(case: Case, quantile: float, fraction: float | None = None) -> Row:
    return {"problem": case.name, "tau": quantile, "lambda/max": fraction}


def sparse_group(plan: Plan) -> Iterator[Row]:
    """The paper's sparse group lasso: how many times faster than each peer."""
    targets = {who.PLAIN_CVXPY: 150, who.ASGL: 100, who.COMPILED_SCS: 20}
    for base in plan.paper_cases():
        for label, case in plan.grid(base):
            yield from plan.race(label, case, plan.time(case), targets)


def sugar(plan: Plan) -> Iterator[Row]:
    """The sugar spectra: how many times faster than Clarabel "auto" is, and ADMM."""
    if plan.sugar is None:
        yield {"problem": "sugar", "result": "not measured", "note": "skipped: pass --sugar FILE"}
        return
    base = sugar_case(plan.sugar)
    if plan.quick:
        base = replace(base, name="sugar, first 20 rows", X=base.X[:20], y=base.y[:20])
    for label, case in plan.grid(base):
        yield from plan.race(label | {"solver": "auto"}, case, plan.time(case), {who.COMPILED_CLARABEL: 50})
    patient = replace(plan, cap=2 * plan.cap)  # here Clarabel's objective is wanted too, to confirm ADMM's
    for fraction in (0.1,) if plan.quick else (0.1, 0.001):
        label, case = _label(base, 0.5, fraction) | {"solver": "admm"}, base.at(fraction)
        yield from patient.race(label, case, plan.time(case, who.ours("admm")), {who.COMPILED_CLARABEL: 10})


def lasso(plan: Plan) -> Iterator[Row]:
    """The lasso: how many times faster than scikit-learn's QuantileRegressor."""
    for label, case in plan.grid(replace(plan.paper_cases()[0], groups=None)):
        yield from plan.race(label, case, plan.time(case), {who.SCIKIT_LEARN: 10})


def composite(plan: Plan) -> Iterator[Row]:
    """Nine quantiles as a multiple of the time of one, each at that fraction of its own lambda_max."""
    for base, fraction in product(plan.paper_cases(), plan.fractions):
        nine = plan.time(base.at(fraction, _DECILES))
        for quantile in plan.quantiles:
            one = plan.time(base.at(fraction, quantile))
            yield _label(base, quantile, fraction) | rows.against_base(nine, one, 2)


def path(plan: Plan) -> Iterator[Row]:
    """A path of 30 points, from finding lambda_max to 0.001 of it, in cold fits at its middle."""
    for base, quantile in product(plan.paper_cases(), plan.quantiles):
        case = base.at(_PATH_MIDDLE, quantile)
        yield _label(base, quantile) | rows.against_base(plan.time(case, who.PATH), plan.time(case), 10)


def tall(plan: Plan) -> Iterator[Row]:
    """Many rows and no penalty: how many times faster than R's quantreg."""
    base = tall_case(3000, 10) if plan.quick else tall_case(100_000)
    for quantile in plan.quantiles:
        case, targets = replace(base, quantile=quantile), {who.QUANTREG_FN: 1, who.QUANTREG_PFN: None}
        yield from plan.race(_label(case, quantile), case, plan.time(case), targets)


def scaling(plan: Plan) -> Iterator[Row]:
    """Ten times the columns or the rows: the multiple of the time, and peak memory in designs."""

    def compare(label: Row, small: Case, large: Case) -> Iterator[Row]:
        own = plan.time(large)
        yield label | {"measure": f"time over {small.name}"} | rows.against_base(own, plan.time(small), 12)
        yield label | {"measure": "memory"} | rows.memory(large, own, 5)

    shape = (40, 16) if plan.quick else (200, 256)
    for (_, small), (label, large) in zip(
        *(plan.grid(paper_case(*shape, m)) for m in (12, 116)), strict=True
    ):
        yield from compare(label, small, large)
    short, long = (tall_case(n * (1000 if plan.quick else 100_000)) for n in (1, 10))
    for tau in plan.quantiles:
        yield from compare(_label(long, tau), replace(short, quantile=tau), replace(long, quantile=tau))


def sparse(plan: Plan) -> Iterator[Row]:
    """A sparse lasso: how many times faster than scikit-learn, and peak memory in dense designs."""
    for label, case in plan.grid(sparse_case(500, 4000, 0.01) if plan.quick else sparse_case(5000, 20_000)):
        own = plan.time(case)
        yield from plan.race(label | {"measure": "speed"}, case, own, {who.SCIKIT_LEARN: 1})
        yield label | {"measure": "memory"} | rows.memory(case, own, 1)


def choice(plan: Plan) -> Iterator[Row]:
    """Where the solvers cross, and the time of "auto" as a multiple of the fastest's."""
    shapes = [(25, 16)] if plan.quick else [(25, 16), (50, 32), (100, 64), (400, 16)]
    for shape, variant in product(shapes, ("plain", "nonnegative", "fused", "cone")):
        case = replace(paper_case(*shape).at(0.03), variant=variant)
        solvers = [*{"plain": ["ipm"], "cone": []}.get(variant, ["ipm-penalty"]), "admm", "clarabel"]
        brief = replace(plan, repeats=min(plan.repeats, 3) if case.X.size < 10_000 else 1)
        named = {solver: brief.time(case, who.ours(solver), plan.cap / 3) for solver in solvers}
        label = _label(case, 0.5, 0.03) | {"model": variant, "entries": case.X.size}
        yield label | rows.among_solvers(brief.time(case), named, 2)


# The slowest come last, so that a run that is cut short has lost the fewest.
PARTS: dict[str, Callable[[Plan], Iterator[Row]]] = {
    part.__name__: part
    for part in (lasso, composite, path, tall, scaling, choice, sugar, sparse_group, sparse)
}
