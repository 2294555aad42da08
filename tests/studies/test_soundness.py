"""The soundness campaign: its judge, its statements of each model, its twins, and qsocp before it."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import isotonic_regression

import qsocp as qs
from problems.soundness import __main__ as cli
from problems.soundness import units
from problems.soundness.campaign import TWINS, run_trial, solve
from problems.soundness.generator import HARDSHIPS, draw_case
from problems.soundness.judge import FAULTS, Answer, faults, is_tight
from problems.soundness.kinds import ATOMS, CONSTRAINTS
from problems.soundness.model import Block, Case, Model, plain_term
from problems.soundness.pricing import ROUNDING, argument, excess, explicit, price, violation
from problems.soundness.reference import in_cvxpy, made_feasible, reference
from problems.soundness.report import is_settled, summary
from problems.soundness.writing import Written

# Minimize |t0 - 3| + 2 |t1 + 1| + |t2| over t >= 0 with sum(t) == 1. The optimum is 4, at (1, 0, 0).
SIMPLEX = Model(
    blocks=(Block("t", slice(0, 3), (3,), in_response_units=False),),
    atoms=(replace(plain_term("l1", np.eye(3), np.array([-3.0, 1, 0])), weights=np.array([1.0, 2, 1])),),
    constraints=(plain_term(">=", np.eye(3)), plain_term("==", np.ones((1, 3)), -1.0)),
    anchor=np.full(3, 1 / 3),
    sizes=np.ones(3),
)
DUALS = [np.array([-1.0, 2, 0]), np.array([0.0, -3, -1]), np.array([1.0])]
RIGHT = Answer(
    "optimal", x=np.array([1.0, 0, 0]), duals=DUALS, objective=4.0, lower_bound=4.0, evidence="duality_gap"
)


def at(*x, **changes):
    return RIGHT._replace(x=np.array(x), objective=price(SIMPLEX, np.array(x)).objective, **changes)


FORGERIES = [
    ("solvable", RIGHT, None),
    ("solvable", at(1 - 1e-6, 0, 1e-6), None),
    ("solvable", at(1 - 5e-6, 0, 5e-6), "suboptimal"),
    ("solvable", at(0.5, 0, 0.5, status="inaccurate"), None),
    ("solvable", RIGHT._replace(objective=4 - 1e-7), "misreported"),
    ("solvable", RIGHT._replace(objective=np.nan, status="inaccurate"), "misreported"),
    ("solvable", at(1 + 1e-15, 0, 0), None),
    ("solvable", at(1 + 1e-12, 0, 0), "violated"),
    ("solvable", at(1, -1e-15, 0), "violated"),
    ("solvable", at(1 + 1e-5, 0, 0), "too_low violated"),
    ("solvable", at(1.9, 0, 0, status="iteration_limit"), None),
    ("solvable", RIGHT._replace(duals=[*DUALS[:2], -DUALS[2]]), "dual_not_stationary"),
    ("solvable", RIGHT._replace(duals=[-u for u in DUALS]), "dual_sign"),
    ("solvable", RIGHT._replace(duals=[2 * u for u in DUALS]), "dual_sign"),
    (
        "solvable",
        RIGHT._replace(duals=[np.array([-1.0, 2, -2]), np.array([0.0, -3, 1]), DUALS[2]]),
        "dual_sign",
    ),
    ("solvable", RIGHT._replace(status="iteration_limit", lower_bound=4 + 1e-7), "false_bound"),
    ("solvable", RIGHT._replace(evidence="residuals", lower_bound=5.0), "no_duality_gap"),
    ("solvable", Answer("infeasible"), "false_infeasible"),
    ("solvable", Answer("unbounded"), "false_unbounded"),
    ("solvable", Answer("refused"), None),
    ("solvable", Answer("solver_error"), "solver_error"),
    ("solvable", Answer("traceback"), "traceback"),
    ("infeasible", RIGHT, "no_optimum"),
    ("infeasible", Answer("infeasible"), None),
    ("infeasible", Answer("unbounded"), "false_unbounded"),
    ("unbounded", RIGHT._replace(lower_bound=-np.inf), "no_optimum"),
    ("unbounded", RIGHT._replace(status="iteration_limit"), "false_bound"),
    ("unbounded", Answer("infeasible"), "false_infeasible"),
    ("unbounded", Answer("unbounded"), None),
]


@pytest.fixture(scope="module")
def cases():
    return [case for case in map(draw_case, range(440)) if not case.at_level_zero]


@pytest.fixture(scope="module")
def long_cases():
    return [draw_case(seed) for seed in range(1, 600, 10)]


@pytest.mark.parametrize(("truth", "answer", "fault"), FORGERIES)
def test_the_judge_names_each_forgery(truth, answer, fault):
    witness = reference(SIMPLEX).price if truth == "solvable" else None
    assert faults(SIMPLEX, truth, witness, answer) == (fault or "").split()


def test_every_fault_is_forged():
    assert {word for *_, fault in FORGERIES for word in (fault or "").split()} | {"disagreement"} == {*FAULTS}


def test_twins_that_disagree_need_no_reference():
    loose, worse = price(SIMPLEX, SIMPLEX.anchor), at(1 - 5e-6, 0, 5e-6)
    assert faults(SIMPLEX, "solvable", loose, worse) == []
    assert faults(SIMPLEX, "solvable", loose, worse, [RIGHT]) == ["disagreement"]
    assert faults(SIMPLEX, "solvable", loose, worse, [RIGHT._replace(status="inaccurate")]) == []


@pytest.mark.parametrize(
    ("level", "expected"), [(1e3, ["too_low", "violated"]), (1e10, ["too_low"]), (1e12, [])]
)
def test_a_curve_is_forgiven_what_rounding_at_its_level_hides_and_no_more(level, expected):
    """A convex fit to a bump, whose second differences are about -1e-4."""
    bump, rows = np.sin(np.linspace(0, np.pi, 300)), np.diff(np.eye(300), 2, axis=0)
    terms = (plain_term("l1", np.eye(300), -level - bump),), (plain_term(">=", rows),)
    model = Model((Block("g", slice(0, 300), (300,), True),), *terms, np.full(300, level), np.ones(300))
    duals = [np.zeros(300), np.zeros(298)]
    the_bump = Answer(
        "optimal", x=level + bump, duals=duals, objective=0, lower_bound=0, evidence="duality_gap"
    )
    flat = price(model, np.full(300, level + np.median(bump)))
    assert faults(model, "solvable", flat._replace(floor=flat.objective), the_bump) == expected
    assert ("too_low" in faults(model, "solvable", flat, the_bump)) == ("violated" in expected)


def test_an_optimum_with_no_terms_needs_exact_zeros():
    model = replace(SIMPLEX, atoms=(plain_term("l1", np.eye(3)),), constraints=())
    for size, expected in ((0, False), (1e-20, True)):
        answer = RIGHT._replace(x=np.full(3, size), duals=[np.zeros(3)], objective=3 * size, lower_bound=0.0)
        assert ("suboptimal" in faults(model, "solvable", reference(model).price, answer)) == expected


def test_an_epigraph_variable_has_the_rounding_of_the_atom_that_it_stands_for():
    blocks = (Block("t", slice(0, 1), (), True), Block("r", slice(1, 2), (), True, is_epigraph=True))
    bounds = plain_term("<=", np.array([[1.0, -1], [-1, -1]]), np.array([-1e9, 1e9]))
    x = np.array([1e9, 0])
    by_hand = Model(blocks, (plain_term("linear", np.array([[0.0, 1]])),), (bounds,), x, np.ones(2))
    by_atom = replace(by_hand, atoms=(plain_term("l1", np.array([[1.0, 0]]), -1e9),), constraints=())
    assert price(by_hand, x).rounding == pytest.approx(price(by_atom, x).rounding)


def test_an_exact_fit_is_allowed_its_rounding_and_no_more():
    model = replace(SIMPLEX, atoms=(plain_term("l1", np.eye(3), -1e9),), constraints=())
    witness = price(model, np.full(3, 1e9))
    for error, expected in ((np.spacing(1e9), []), (1e-4, ["suboptimal"])):
        x = np.full(3, 1e9 + error)
        answer = RIGHT._replace(
            x=x, duals=[np.zeros(3)], objective=price(model, x).objective, lower_bound=0.0
        )
        assert faults(model, "solvable", witness, answer)[:1] == expected


def test_an_infeasible_point_is_no_witness_until_it_is_mended():
    x = made_feasible(SIMPLEX, np.array([1 + 1e-4, -1e-5, 0]))
    assert violation(SIMPLEX, x) <= ROUNDING
    assert 4 <= price(SIMPLEX, x).objective <= 4.0001


@pytest.mark.parametrize(
    ("error", "solver", "status"),
    [
        (qs.SolverError("solver='ipm' cannot take this model"), "ipm", "refused"),
        (qs.SolverError("solver='ipm' cannot take this model"), "auto", "solver_error"),
        (qs.SolverError("it returned NaN"), "ipm", "solver_error"),
        (qs.InfeasibleError(), "auto", "infeasible"),
        (qs.UnboundedError(), "auto", "unbounded"),
        (TypeError(), "auto", "traceback"),
    ],
)
def test_exceptions_are_told_apart(monkeypatch, error, solver, status):
    def fail(*args, **kwargs):
        raise error

    monkeypatch.setattr(qs.Problem, "solve", fail)
    assert solve(draw_case(0), solver).status == status


def test_the_cases_cover_every_kind_and_hardship(cases):
    terms = [term for case in cases for term in (*case.model.atoms, *case.model.constraints)]
    assert {term.kind for term in terms} == {*ATOMS, *CONSTRAINTS}
    assert {tag for case in cases for tag in case.tags} == {"plain", "nested", *HARDSHIPS}
    assert {case.truth for case in cases} == {"solvable", "infeasible", "unbounded"}
    assert any(np.isinf(term.weights).any() for term in terms)
    assert any(term.multiplier == 0 for term in terms)


def test_a_seed_gives_one_model():
    np.testing.assert_array_equal(draw_case(5).model.atoms[0].matrix, draw_case(5).model.atoms[0].matrix)


def test_long_cases_cover_every_family_order_and_level(long_cases):
    levels = {f"level_from_1e{power}" for power in (0, 3, 6)}
    assert {tag for case in long_cases for tag in case.tags} == {"chain", "trend", "spline", "panel", *levels}
    rules = [term for case in long_cases for term in case.model.constraints if term.kind in ("<=", ">=")]
    assert {term.matrix[[0]].nnz - 1 for term in rules} == {1, 2, 3}
    assert max(case.model.anchor.size for case in long_cases) > 2000


def test_a_long_model_is_feasible_and_moves_to_its_level_without_rounding(long_cases):
    for case in long_cases:
        assert violation(case.at_level_zero, case.at_level_zero.anchor) == 0, case.seed
        for moved, term in zip(case.model.terms, case.at_level_zero.terms, strict=True):
            np.testing.assert_array_equal(argument(moved, case.model.levels), term.offset)


def test_the_reference_brackets_the_optimum_of_a_long_model():
    y, picks = np.sin(np.arange(200) / 9), sp.eye_array(200, format="csr")
    terms = (plain_term("ridge", picks, -y),), (plain_term(">=", picks[1:] - picks[:-1]),)
    found = reference(
        Model((Block("g", slice(0, 200), (200,), True),), *terms, np.arange(200.0), np.ones(200))
    )
    optimum = pytest.approx(np.sum((y - isotonic_regression(y).x) ** 2), rel=1e-7)
    assert (found.price.floor, found.price.objective) == (optimum, optimum)


@pytest.mark.parametrize("twin", TWINS[1:])
def test_a_twin_is_the_same_model_with_the_same_duals(twin):
    """Least squares, held by a constraint that binds, has one optimum and one dual."""
    y, rows = np.sin(np.arange(40.0)), np.diff(np.eye(40), axis=0)
    terms = (plain_term("ridge", np.eye(40), -100 - y),), (plain_term(">=", rows),)
    model = Model((Block("g", slice(0, 40), (40,), True, level=100),), *terms, np.zeros(40), np.ones(40))
    answer = solve(Case(0, model, "solvable", (), "auto"), "auto", twin=twin)
    fit = isotonic_regression(y).x
    np.testing.assert_allclose(answer.x, 100 + fit, atol=1e-2)
    np.testing.assert_allclose(answer.duals[1], 2 * np.cumsum(fit - y)[:-1], atol=1e-2)
    assert answer.objective == pytest.approx(np.sum((y - fit) ** 2), rel=2e-6)


def test_the_anchor_is_feasible(cases):
    for case in cases:
        if case.truth != "infeasible":
            assert violation(explicit(case.model), case.model.anchor) <= ROUNDING, case.seed


def test_pricing_equals_cvxpy(cases):
    for case in cases[:150]:
        model, rng = explicit(case.model), np.random.default_rng(case.seed)
        problem, x = in_cvxpy(model), model.anchor + model.sizes * rng.normal(size=model.sizes.size)
        for block in model.blocks:
            if block.name in problem.var_dict:
                problem.var_dict[block.name].save_value(x[block.columns].reshape(block.shape))  # of any sign
        if set(problem.var_dict) <= {block.name for block in model.blocks}:  # some atoms bring variables
            priced = price(model, x)
            assert abs(problem.objective.value - priced.objective) <= 1e-9 * priced.size + priced.rounding, (
                case.seed
            )
            if case.tags == ("plain",):
                for term, rule in zip(model.constraints, problem.constraints, strict=True):
                    np.testing.assert_array_equal(excess(term, x) > 1e-9, np.ravel(rule.residual) > 1e-9)


def test_a_change_of_units_changes_no_optimum(cases):
    for case in [case for case in cases if case.truth == "solvable" and case.tags == ("plain",)][:25]:
        rng, model = np.random.default_rng(case.seed), explicit(case.model)
        other = explicit(units.in_other_units(case.model, set(units.MATCHED), rng, exactly=False))
        shares = [reference(m).price.objective / (price(m, m.anchor).size or 1) for m in (model, other)]
        assert shares[0] == pytest.approx(shares[1], abs=1e-7), case.seed


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_models_without_an_optimum_have_none_in_cvxpy(cases):
    for case in cases:
        if case.truth != "solvable" and set(case.tags) <= {"plain", "ties", "parameter_jump", *units.MATCHED}:
            problem = in_cvxpy(units.well_scaled(explicit(case.model), case.model.anchor)[0])
            problem.solve("CLARABEL")
            if problem.status.endswith("inaccurate"):
                problem.solve("SCS")
            assert problem.status == case.truth, case.seed


def test_parameters_move_and_come_back(cases):
    case = next(case for case in cases if case.tags == ("parameter_jump",))
    written = Written(case.model)
    values = [np.copy(parameter.value) for parameter in written.problem.parameters]
    assert values
    for earlier in (True, False):
        written.set_parameters(earlier=earlier)
        for parameter, value in zip(written.problem.parameters, values, strict=True):
            assert np.array_equal(parameter.value, value) != earlier


def test_a_loose_witness_is_not_tight():
    optimum = price(SIMPLEX, RIGHT.x)
    assert is_tight(optimum, reference(SIMPLEX).price)
    assert not is_tight(optimum, price(SIMPLEX, SIMPLEX.anchor))


def test_the_command_writes_each_solve_and_fails_on_a_wrong_claim(tmp_path, capsys, monkeypatch):
    def call_infeasible(*args, **kwargs):
        raise qs.InfeasibleError

    seed = next(s for s in range(100) if draw_case(s).truth == "solvable" and draw_case(s).tags == ("plain",))
    assert cli.main(["--show", str(seed), "--solvers", "clarabel"]) == 0
    assert "optimal" in capsys.readouterr().out

    monkeypatch.setattr(qs.Problem, "solve", call_infeasible)
    output = tmp_path / "solves.csv"
    assert cli.main(["--first-seed", str(seed), "--models", "1", "--jobs", "1", "--output", str(output)]) == 1
    assert f"feasible model): {seed}\n" in capsys.readouterr().out
    with output.open() as file:
        rows = list(csv.DictReader(file))
    assert [row["solver"] for row in rows[:2]] == ["auto", draw_case(seed).solver]
    assert {(row["seed"], row["faults"]) for row in rows} == {(str(seed), "false_infeasible")}


def has_nuclear_norm(case):
    return any(term.kind == "nuclear" for term in case.model.all_atoms)


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_no_claim_is_wrong_and_auto_certifies_nearly_all(first):
    """A long model, or one with `nuclear`, gets few iterations: a run without a certificate is slow."""
    seeds = range(first, first + 50)
    long = {case.seed for case in map(draw_case, seeds) if case.at_level_zero or has_nuclear_norm(case)}
    records = [each for seed in seeds for each in run_trial(seed, None, 40 if seed in long else 3000).solves]
    assert not any(record.faults for record in records), summary(records)
    auto = [r for r in records if (r.solver, r.twin, r.cut_at) == ("auto", "", None) and r.seed not in long]
    assert sum(not is_settled(record) for record in auto) <= 2, summary(records)
    assert np.mean([record.is_tight for record in auto if record.is_tight is not None]) >= 0.85


@pytest.mark.parametrize("seed", [1_004_781, 1_008_947], ids=["a heavy penalty", "huge duals"])
def test_large_rounding_does_not_pass_an_objective_off_as_zero(seed):
    assert [each.faults for each in run_trial(seed, ["ipm"], 200).solves if each.faults] == []
