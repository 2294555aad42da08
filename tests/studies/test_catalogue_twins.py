"""Each model of the catalogue is as short as its cvxpy twin, and has the same optimum."""

import ast
import inspect
import textwrap
from functools import cache

import pytest

from problems.catalogue import CASES, description
from problems.catalogue.__main__ import main
from problems.catalogue.twins import price

pytestmark = pytest.mark.filterwarnings("ignore:.*SCIPY backend")


@cache
def twins(name):
    return CASES[name](True)


@cache
def optimum(name):
    problem = twins(name).build_cvxpy()
    problem.solve(solver="CLARABEL")
    assert problem.status == "optimal"
    return pytest.approx(problem.value, rel=2e-6)


def syntax(builder):
    return list(ast.walk(ast.parse(textwrap.dedent(inspect.getsource(builder)))))


@pytest.mark.parametrize("name", CASES)
def test_the_optimum_is_certified_and_is_that_of_cvxpy(name):
    solution = twins(name).build_qsocp().solve()
    assert (solution.status, solution.evidence) == ("optimal", "duality_gap")
    assert solution.objective == optimum(name)
    objective, violation = price(twins(name).build_cvxpy(), solution)
    assert objective == optimum(name)
    assert violation <= 1e-5


@pytest.mark.parametrize("name", CASES)
def test_the_export_to_cvxpy_has_the_same_optimum(name):
    assert twins(name).build_qsocp().to_cvxpy().solve(solver="CLARABEL") == optimum(name)


@pytest.mark.parametrize("name", CASES)
def test_a_model_has_no_variable_or_atom_of_its_own_that_its_twin_lacks(name):
    ours, theirs = twins(name).build_qsocp(), twins(name).build_cvxpy()
    assert {variable.name for variable in ours.variables} == set(theirs.var_dict)
    assert all(atom.is_built_in for _, atom in ours.objective.summands)


@pytest.mark.parametrize("name", CASES)
def test_a_model_is_at_most_a_line_longer_than_its_twin_and_has_no_index_arithmetic(name):
    ours, theirs = map(syntax, twins(name))
    statements = [sum(isinstance(node, ast.stmt) for node in nodes) for nodes in (ours, theirs)]
    lines = [len(inspect.getsourcelines(builder)[0]) for builder in twins(name)]
    assert statements[0] <= statements[1] + 1 and lines[0] <= lines[1] + 1
    words = {getattr(node, "attr", None) or getattr(node, "id", None) for node in ours}
    assert not words & {"kron", "block_diag", "eye", "tile", "repeat", "divmod", "sp", "cp", "_slope_changes"}
    for piece in (node for node in ours if isinstance(node, ast.Slice)):
        assert piece.step is None and not any(isinstance(node, ast.BinOp) for node in ast.walk(piece))


@pytest.mark.parametrize("name", ["monotone", "zero_interval", "ball"])
def test_a_constraint_on_the_papers_model_binds(name):
    assert optimum(name).expected > 1.0001 * optimum("paper_plain").expected


def test_the_command_lists_compares_and_refuses(capsys):
    main([])
    listing = capsys.readouterr().out
    assert len(CASES) == 56
    assert all(name in listing and description(name) in listing for name in CASES)
    main(["denoise", "--small"])
    assert capsys.readouterr().out.count("optimal") == 2
    main(["nuclear", "--small", "--side", "qsocp", "--solver", "clarabel"])
    assert "cannot take this model" in capsys.readouterr().out
    for arguments in (["no_such_case"], ["denoise", "--time-limit", "0"]):
        with pytest.raises(SystemExit):
            main(arguments)
