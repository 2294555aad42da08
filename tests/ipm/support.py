"""What the tests of the interior point method share."""

from tests.core.support import assert_optimum, cvxpy_optimum, solve


def assert_ipm_reaches(problem, objective, constraints=(), evidence="duality_gap", **options):
    """That "ipm" certifies the optimum of a model written in cvxpy."""
    solution = solve(problem, "ipm", **options)
    assert solution.evidence == evidence
    assert_optimum(solution, cvxpy_optimum(objective, constraints), "ipm")
    return solution


def calls_of(monkeypatch, owner, name):
    """The positional arguments of each call from now on."""
    calls, original = [], getattr(owner, name)

    def recording(*arguments, **options):
        calls.append(arguments)
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, recording)
    return calls
