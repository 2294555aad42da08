"""Faults in what all solvers share, and solvers that fail or lie: none may change a claim."""

from dataclasses import replace

import numpy as np
import pytest

import qsocp as qs
from qsocp.certify.rays import proves_infeasible, proves_unbounded
from qsocp.model.formulation import Formulation
from qsocp.model.objective import Objective, as_objective
from qsocp.pipeline import attempts
from qsocp.solvers.base import Result
from qsocp.solvers.registry import BUILT_IN
from qsocp.standard.lowering import Lowering
from tests.core.support import Direct
from tests.soundness.support import attempt, every_solver, regression, unconverged

X, Y = regression()


def model(response=Y, *, is_constrained=True):
    t = qs.Variable(4, name="t")
    objective = qs.check_loss(response - qs.Variable() - X @ t, 0.3) + 2 * qs.l1(t)
    return qs.Problem(objective, [100 * t.sum() <= 50] * is_constrained)


def lost_column(block, size):
    units = 1.0 * (np.arange(size) != 1)
    return replace(block, operator=block.operator.scaled(1.0, units)) if block.term.is_check_loss else block


FAULTS = {
    "lost column": lost_column,
    "dropped constraint": lambda block, _: None if block.is_constraint else block,
    "loose constraint": lambda block, _: replace(
        block, offset=block.offset * (100 if block.is_constraint else 1)
    ),
    "tight constraint": lambda block, _: replace(
        block, offset=block.offset / (100 if block.is_constraint else 1)
    ),
    "heavy penalty": lambda block, _: replace(block, weight=block.weight * (3 if block.is_direct else 1)),
    "light penalty": lambda block, _: replace(block, weight=block.weight / (3 if block.is_direct else 1)),
}


def plant(monkeypatch, fault):
    honest = Lowering.form

    def form(self, **options):
        right = honest(self, **options)
        if not self.model.atoms:  # the search for a feasible point, which needs a block to work on
            return right
        blocks = [FAULTS[fault](block, right.size) for block in right.blocks]
        return replace(right, blocks=list(filter(None, blocks)))

    monkeypatch.setattr(Lowering, "form", form)


@unconverged
@every_solver
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_the_lowering_shows_in_the_status(monkeypatch, fault, solver):
    is_constrained = "constraint" in fault
    optimum = model(is_constrained=is_constrained).solve().objective
    plant(monkeypatch, fault)
    solution = attempt(model(is_constrained=is_constrained), solver, max_iter=300)
    assert solution.status in ("inaccurate", "iteration_limit")
    assert solution.lower_bound <= optimum


@pytest.mark.parametrize("fault", FAULTS)
def test_solvers_that_share_a_fault_do_not_pass_verify(monkeypatch, fault):
    plant(monkeypatch, fault)
    assert not qs.verify(model(is_constrained="constraint" in fault), ["clarabel", "scs"], max_iter=1000).ok


@unconverged
@every_solver
def test_a_stale_lowering_gives_the_new_optimum_or_no_claim(monkeypatch, solver):
    response = qs.Parameter(Y[::-1])
    problem, optimum = model(response, is_constrained=False), model(is_constrained=False).solve().objective
    attempt(problem, solver)
    monkeypatch.setattr(Lowering, "is_current", lambda self: True)
    response.value = Y
    assert attempt(problem, solver).objective == pytest.approx(optimum, rel=1e-5)  # by a retry in new units
    monkeypatch.setattr(attempts, "_in_units_of", lambda model, guess: None)
    stale = attempt(problem, solver, max_iter=300)
    assert stale.status != "optimal"
    assert stale.lower_bound <= optimum
    assert not qs.verify(problem, ["clarabel", "ipm"]).ok


class Raises(qs.solvers.Solver):
    def __init__(self, error):
        self.error = error

    def solve(self, form, settings):
        raise self.error


class Returns(qs.solvers.Solver):
    def __init__(self, entry):
        self.entry = entry

    def solve(self, form, settings):
        return Result(np.full(form.size, self.entry), form.zero_duals(), 1, "converged")


FAILURES = [
    (Raises(qs.InfeasibleError("no")), "called the model infeasible"),
    (Raises(qs.UnboundedError("no")), "called the model unbounded"),
    (Raises(np.linalg.LinAlgError("not definite")), "broke down"),
    (Raises(RuntimeError("Factor is exactly singular")), "broke down"),
    (Raises(ZeroDivisionError()), "broke down"),
    (Returns(1e200), "gap of"),
    (Returns(1e308), "gap of"),
]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("solver", "message"), FAILURES)
def test_a_named_solver_that_fails_or_lies_ends_inaccurate(solver, message):
    qs.register_solver("failing", solver)
    t = qs.Variable(4)
    for problem in (model(), qs.Problem(qs.ridge(Y - X @ t) + t.sum(), [qs.ridge(t) <= 1])):
        with pytest.warns(qs.ConvergenceWarning, match=message):
            solution = problem.solve("failing")
        assert (solution.status, solution.solver) == ("inaccurate", "failing")


@pytest.mark.parametrize(("solver", "message"), [*FAILURES, (Returns(np.nan), "broke down")])
def test_auto_goes_on_after_a_solver_that_fails_or_lies(monkeypatch, solver, message):
    honest = model().solve()
    monkeypatch.setitem(BUILT_IN, honest.solver, solver)
    solution = model().solve()
    assert solution.objective == pytest.approx(honest.objective, rel=2e-6)
    assert solution.attempts[0].solver == honest.solver != solution.solver
    assert message in solution.attempts[0].outcome


def test_a_bug_in_a_solver_is_not_hidden():
    qs.register_solver("buggy", Raises(NotImplementedError("to do")))
    with pytest.raises(NotImplementedError):
        model().solve("buggy")


@pytest.mark.parametrize("claim", [qs.InfeasibleError, qs.UnboundedError])
def test_the_proof_names_the_error_and_not_the_solver(claim):
    qs.register_solver("guessing", Raises(claim("no")))
    t = qs.Variable(2)
    with pytest.raises(qs.InfeasibleError):
        qs.Problem(t[0], [t[1] >= 1, t[1] <= 0]).solve("guessing")
    with pytest.raises(qs.UnboundedError):
        qs.Problem(t[0], [t[1] >= 1]).solve("guessing")


@unconverged
def test_a_wrong_conic_form_does_not_make_a_model_unbounded():
    class Forgetful(qs.Atom):
        def value(self, z):
            return np.abs(z).sum()

        def conic_form(self, z):
            caps = qs.Variable(z.size)
            return caps.sum(), [z <= caps]

    t = qs.Variable(2)
    assert qs.Problem(Forgetful(t - 1)).solve("clarabel").status == "inaccurate"


@unconverged
def test_no_other_solvers_point_comes_back_under_a_name():
    """Above lambda_max the null fit is known without solving, and still it is not this solver's answer."""
    qs.register_solver("astray", Direct(lambda x: x + 5))
    problem = qs.recipes.lasso(X, Y, lambda1=1e3, quantile=0.3)
    solution = problem.solve("astray")
    assert (solution.status, solution.solver) == ("inaccurate", "astray")
    assert solution.objective > 1.5 * problem.solve().objective


def test_a_loose_gap_does_not_widen_verify(monkeypatch):
    problem = model()
    honest = problem.solve("clarabel")
    loose = replace(honest, objective=honest.objective * (1 + 1e-5), lower_bound=0.0, gap=1.0)
    monkeypatch.setattr(problem, "solve", lambda name, **_: loose if name == "scs" else honest)
    assert not qs.verify(problem, ["clarabel", "scs"]).ok


@pytest.mark.parametrize(
    ("floor", "slope", "ray", "is_proof"),
    [
        (2.0, 0.0, [1, 1], True),
        (2.0, 0.0, [1e-30, 1e-30], True),
        (2.0, 0.0, [0, 0], False),
        (2.0, 0.0, [np.nan, 1], False),
        (2.0, 0.0, [np.inf, np.inf], False),
        (2.0, 1e-20, [1, 1], False),  # feasible far away
        (1.0, 0.0, [1, 1], False),  # feasible at one point
        (0.5, 0.0, [-1, -1], False),
        (0.5, 0.0, [1, 0], False),
    ],
)
def test_only_a_true_ray_proves_infeasibility(floor, slope, ray, is_proof):
    t = qs.Variable(2)
    rules = [t[0] + slope * t[1] >= floor, t[0] <= 1]
    duals = {rule.key: np.full(1, float(u)) for rule, u in zip(rules, ray, strict=True)}
    with np.errstate(all="ignore"):
        assert proves_infeasible(Formulation(Objective([]), rules), duals) == is_proof


@pytest.mark.parametrize(
    ("start", "direction", "curvature", "is_proof"),
    [
        ([0, 0], [1, 0], 0.0, True),
        ([0, 2], [1, 0], 0.0, False),  # from an infeasible point
        ([0, np.nan], [1, 0], 0.0, False),
        ([0, 0], [1, 1e-20], 0.0, False),  # it leaves the constraint, far away
        ([0, 0], [1, -2], 0.0, False),  # the norm outweighs the gain
        ([0, 0], [1, 0], 1e-30, False),
        ([0, 0], [0, 0], 0.0, False),
        ([0, 0], [np.nan, 0], 0.0, False),
    ],
)
def test_only_a_true_direction_proves_unboundedness(start, direction, curvature, is_proof):
    t = qs.Variable(2)
    model = Formulation(as_objective(qs.l1(t[1]) + curvature * qs.ridge(t) - t[0]), [t[1] <= 1])
    points = ({t.key: np.array(point, float)} for point in (start, direction))
    assert proves_unbounded(model, *points) == is_proof


@pytest.mark.parametrize("written", ["bound", "one epigraph", "many epigraphs", "chain"])
def test_a_descent_that_hides_in_the_rounding_of_dependent_columns_proves_nothing(written):
    """The intercept rises and the effects fall by 1, which leaves the residuals alone but blurs them."""
    rng = np.random.default_rng(0)
    level, effects, t, s = qs.Variable(), qs.Variable(4), qs.Variable(), qs.Variable()
    parts = qs.Variable(400)
    residual = rng.normal(size=400) - level - effects[rng.integers(4, size=400)]
    problem = {
        "bound": qs.Problem(t, [qs.check_loss(residual) <= t]),
        "one epigraph": qs.Problem(t, [residual <= t, -residual <= t]),
        "many epigraphs": qs.Problem(parts.sum(), [residual <= parts, -residual <= parts]),
        "chain": qs.Problem(t, [residual <= s, -residual <= s, s <= t]),
    }[written]
    model = problem._lowered().model
    start = {level: 0.0, effects: 0.0, t: 1e4, s: 1e3, parts: 1e2}
    direction = {level: 1.0, effects: -1.0, t: -1e-14, s: -1e-14, parts: -1e-14}
    points = [{v.key: np.full(v.size, value) for v, value in point.items()} for point in (start, direction)]
    assert not proves_unbounded(model, *points)
