"""Solutions along the values of a Parameter."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsocp.errors import ModelError
from qsocp.model.checks import Floats, as_count, as_share, as_vector
from qsocp.model.expression import Expression
from qsocp.model.parameter import Parameter
from qsocp.problem import Problem
from qsocp.selection.grid import MIN_RATIO, N_VALUES
from qsocp.selection.lambda_max import largest_useful_value, restored
from qsocp.solvers.solution import Solution
from qsocp.solvers.threads import one_blas_thread


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """One checked `Solution` for each value of a Parameter.

    `path[x]` is the value of a variable or expression, with a row for each point, and `path[i]` is the
    i-th solution.

    Attributes:
        name: The Parameter's name.
        values: Its values, in the order solved.
        solutions: The solution at each.
    """

    name: str
    values: Floats
    solutions: tuple[Solution, ...]

    @property
    def objectives(self) -> Floats:
        """The objective at each point."""
        return np.array([solution.objective for solution in self])

    @property
    def gaps(self) -> Floats:
        """The relative gap at each point, on the full problem."""
        return np.array([solution.gap for solution in self])

    def __getitem__(self, what: Expression | str | int) -> Any:
        if isinstance(what, int | np.integer | slice):
            return self.solutions[what]
        return np.array([solution[what] for solution in self])

    def __iter__(self) -> Iterator[Solution]:
        return iter(self.solutions)

    def __len__(self) -> int:
        return len(self.solutions)

    def __repr__(self) -> str:
        counts = Counter(solution.status for solution in self)
        statuses = ", ".join(f"{count} {status}" for status, count in counts.items())
        return (
            f"Path({self.name} from {self.values[0]:.4g} to {self.values[-1]:.4g}, "
            f"{len(self)} points: {statuses}, largest gap {self.gaps.max():.1e})"
        )


def default_grid(problem: Problem, parameter: Parameter, n_values: int, min_ratio: float) -> Floats:
    """Values that fall geometrically from lambda_max; for ridge alone, from where the fit is all but null."""
    shares = np.geomspace(1, as_share(min_ratio, "min_ratio"), as_count(n_values, "n_values"))
    return largest_useful_value(problem, parameter) * shares


def solve_along(
    problem: Problem,
    parameter: Parameter,
    values: Iterable[float],
    *,
    warm_start: Solution | None = None,
    **solve_options: Any,
) -> Iterator[Solution]:
    """The solution at each value in turn, each started from the one before."""
    for value in values:
        parameter.value = value
        warm_start = problem.solve(warm_start=warm_start, **solve_options)
        yield warm_start


def path(
    problem: Problem,
    parameter: Parameter,
    values: Any = None,
    *,
    n_values: int = N_VALUES,
    min_ratio: float = MIN_RATIO,
    stop: Callable[[Solution], bool] | None = None,
    **solve_options: Any,
) -> Path:
    """Solve at each value of a Parameter, each solve starting from the one before.

    The previous dual also screens the columns, and every point is certified on the full problem.
    The Parameter has its old value again afterwards.

    Args:
        problem: Any problem with that Parameter.
        parameter: A scalar Parameter.
        values: The values, in the order to solve them. By default a geometric grid down from `lambda_max`.
        n_values: The length of the default grid.
        min_ratio: Its last value over its first.
        stop: Ends the path after the first solution for which it is true.
        **solve_options: For `Problem.solve`; limits hold for each point.
    """
    with restored(problem, parameter), one_blas_thread():
        if values is None:
            values = default_grid(problem, parameter, n_values, min_ratio)
        elif (n_values, min_ratio) != (N_VALUES, MIN_RATIO):
            raise ModelError("n_values and min_ratio shape the default grid, so they cannot go with values")
        grid = np.atleast_1d(as_vector(values, "values"))
        if grid.size == 0:
            raise ModelError("values is empty")
        for value in grid:  # a negative lambda is refused before any work is done
            parameter.value = value
            problem.objective.multipliers()
        solutions: list[Solution] = []
        for solution in solve_along(problem, parameter, grid, **solve_options):
            solutions.append(solution)
            if stop is not None and stop(solution):
                break
    solved = grid[: len(solutions)].copy()
    solved.flags.writeable = False
    return Path(parameter.name, solved, tuple(solutions))
