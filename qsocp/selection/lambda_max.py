"""The least value of a Parameter at which the penalties that it multiplies vanish."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from qsocp.certify.optimality import objective_rounding
from qsocp.errors import InfeasibleError, ModelError, SolverError, quietly
from qsocp.model.checks import Floats
from qsocp.model.objective import Atom, Linear, Objective
from qsocp.model.outliers import change_in_value, size_without_outliers
from qsocp.model.parameter import Parameter
from qsocp.problem import Problem
from qsocp.solvers.ipm.null_model import has_ties, null_point
from qsocp.solvers.solution import Solution
from qsocp.solvers.threads import one_blas_thread


@contextmanager
def restored(problem: Problem, parameter: Parameter) -> Iterator[None]:
    """Check that the Parameter can be varied, and give it its value back afterwards."""
    if not isinstance(parameter, Parameter) or parameter not in problem.parameters:
        raise ModelError(f"{parameter!r} is not a Parameter of this problem")
    if parameter.shape:
        raise ModelError(f"{parameter} must be a scalar, but has {parameter.shape[0]} entries")
    before = parameter.value
    try:
        yield
    finally:
        parameter.value = before


def lambda_max(problem: Problem, parameter: Parameter) -> float:
    """The least value of `parameter` at which every norm that it multiplies is zero at the optimum.

    For l1 and disjoint groups it comes from the dual of the model without them, with the real weights.
    With ties, constraints or other atoms it is found by a few solves, and is high by up to 0.05%.
    With `nuclear` it comes from one dual, and is higher if that dual is not unique, as with ties.

    Raises:
        ModelError: There is no such value, as with ridge alone.
    """
    with restored(problem, parameter), one_blas_thread():
        search = _Search(problem, parameter)
        if not search.norms:
            raise ModelError(f"{parameter} multiplies no norm, so no value of it makes the fit zero")
        return search.lambda_max()


def largest_useful_value(problem: Problem, parameter: Parameter) -> float:
    """Where a default grid starts. It is positive even if the null fit is optimal for every value."""
    with restored(problem, parameter), one_blas_thread():
        search = _Search(problem, parameter)
        return (search.lambda_max() if search.norms else search.nearly_null()) or search.natural_size()


class _Search:
    """The objective as rest(x) + lambda * sum of slope * atom(x)."""

    def __init__(self, problem: Problem, parameter: Parameter):
        self.parameter = parameter
        summands = problem._lowered().model.objective.summands
        samples = [[_value_at(multiplier, parameter, at) for at in (0, 1, 2)] for multiplier, _ in summands]
        self.scaled = [
            (one - zero, atom)
            for (zero, one, _), (_, atom) in zip(samples, summands, strict=True)
            if one != zero
        ]
        is_linear = all(
            np.isclose(two - one, one - zero, rtol=1e-9, atol=0) and one >= zero for zero, one, two in samples
        )
        scales_loss = any(atom.is_check_loss or isinstance(atom, Linear) for _, atom in self.scaled)
        if parameter in problem._formulation.parameters_in_terms or not is_linear or scales_loss:
            raise ModelError(
                f"{parameter} does not simply multiply penalties, so it has no lambda_max: pass values. "
                "A sum of entries that cannot be negative counts as a penalty if it is written as l1"
            )
        self.problem = _without_codes(problem)
        self.model = self.problem._formulation
        self.norms = [(slope, atom) for slope, atom in self.scaled if atom.degree == 1]
        self.is_proportional = all(
            zero == 0
            for (zero, _, _), (_, atom) in zip(samples, summands, strict=True)
            if atom.name in ("l1", "group_l2")
        )
        self.latest: Solution | None = None

    def lambda_max(self) -> float:
        has_no_cones = any(atom.is_built_in and not atom.has_conic_form for atom in self.model.atoms)
        if has_no_cones and (bound := self._from_held_norms()):
            return bound * (1 + 5e-4)
        estimate, is_exact = self._from_null_dual()
        if is_exact:
            return estimate * (1 + 1e-9)
        # Dinkelbach's iteration: lambda_max is the largest (null objective - rest(x)) / norms(x) over all x.
        value, null = self._null_above(estimate or self.natural_size())
        null_size = self._size(null)
        if self.model.is_nonnegative and null.objective <= objective_rounding(self.model, self._flat(null)):
            return 0.0
        for _ in range(40):
            value /= 2 if estimate else 10
            if self._gain(null, solution := self._solve(value)) > 1e-7 * null_size:
                break
            if value < 1e-12 * self.natural_size():
                return 0.0
        for _ in range(40):
            gain, size = self._gain(null, solution), self._total(self.norms, solution)
            if gain <= 3e-9 * null_size or size == 0:
                break
            smooth = self._total(self.scaled, solution) - size
            value += (gain + value * smooth) / size
            solution = self._solve(value)
        # At lambda_max itself a segment of fits is optimal. The margin lets a solver see the zero end.
        return min(value * (1 + 1e-5), estimate * (1 + 1e-9)) if estimate else value * (1 + 5e-4)

    def nearly_null(self) -> float:
        """For ridge: a value at which the penalty is about a thousandth of the objective, and falling."""
        value = self.natural_size()
        share = self._share(value)
        for _ in range(40):
            if (next_share := self._share(10 * value)) < 1e-3 and next_share <= share:
                break
            value, share = 10 * value, next_share
        return 10 * value * (next_share / 1e-3 if next_share > 1e-5 else 1)

    def natural_size(self) -> float:
        """The value at which the penalties weigh about as much as the loss, in the standard form's units."""
        self.parameter.value = self.parameter.value or 1.0
        form, keys = self.problem._lowered().form(), {atom.key for _, atom in self.scaled}
        rooms = [np.median(b.weight * b.term.dual_room()) for b in form.blocks if b.key in keys]
        return float(self.parameter.value / max(rooms, default=1.0))

    def _from_null_dual(self) -> tuple[float, bool]:
        """The gauge of the null model's dual: lambda_max, or with ties an upper bound. Else 0."""
        self.parameter.value = self.parameter.value if self.parameter.value > 0 else 1.0
        form = self.problem._lowered().form(clip=True)
        penalty = form.penalty
        if penalty.has_ridge_alone or not self.is_proportional or not (null := null_point(form)):
            return 0.0, False
        x, duals = null
        # A fit that reaches a clipped row, or leaves next to nothing, has duals that these units blur.
        if not form.clip_holds(x) or form.objective(x, form.arguments(x)) < 1e-4 * form.size_at_origin:
            return 0.0, False
        gauge = float(penalty.gauges(form.correlations(duals)).max())
        return self.parameter.value * gauge, gauge == 0 or not has_ties(form, null)

    def _from_held_norms(self) -> float:
        """The dual norm of the multipliers that hold the norms' arguments at zero; 0 if there is none.

        Only ADMM takes a model without cones, and it is too slow near lambda_max for a search.
        """
        keys = {atom.key for _, atom in self.scaled}
        rest = Objective([(m, atom) for m, atom in self.model.objective.summands if atom.key not in keys])
        if len(self.norms) < len(self.scaled) or not all(atom.has_prox for _, atom in self.norms):
            return 0.0
        holds = [atom.argument == 0 for _, atom in self.norms]
        try:
            null = Problem(rest, [*self.model.constraints, *holds]).solve()
        except InfeasibleError:
            raise ModelError(
                f"the penalty is not zero at any value of {self.parameter}: pass values"
            ) from None
        self.parameter.value = 0.0
        multipliers, bounds = self.model.stated_multipliers(), []
        for (slope, atom), hold in zip(self.norms, holds, strict=True):
            idle = atom.idle_rows()
            gauge = None if idle is not None and idle.any() else atom.dual_norm(np.ravel(null.dual(hold)))
            if gauge is None:
                return 0.0
            bounds.append((gauge - multipliers[atom.key]) / slope)
        return max(0.0, *bounds)

    def _null_above(self, value: float) -> tuple[float, Solution]:
        """A value at which the norms vanish, and the solution there."""
        for _ in range(14):
            solution = self._solve(value * 1.001)
            if value * self._total(self.norms, solution) <= 1e-7 * self._size(solution):
                return value, solution
            value *= 10
        raise ModelError(
            f"the penalty is not zero at any value of {self.parameter} up to {value:.3g}: pass values"
        )

    def _solve(self, value: float) -> Solution:
        self.parameter.value = value
        with quietly():  # 1e-9 is a wish, and 1e-6 the need
            # Problem.solve, since a reweighted problem has the lambda_max of its convex first step.
            self.latest = Problem.solve(self.problem, tol=1e-9, warm_start=self.latest)
        if not self.latest.gap <= 1e-6:
            raise SolverError(f"lambda_max was not found: the solve at {value:.3g} ended as {self.latest}")
        return self.latest

    def _share(self, value: float) -> float:
        solution = self._solve(value)
        return value * self._total(self.scaled, solution) / (self._size(solution) or 1.0)

    def _size(self, solution: Solution) -> float:
        """The size of the objective, which no outlier inflates."""
        multipliers, values = self.model.stated_multipliers(), self._flat(solution)
        return sum(multipliers[atom.key] * size_without_outliers(atom, values) for atom in self.model.atoms)

    def _gain(self, null: Solution, solution: Solution) -> float:
        """How much lower the objective is at the solution than at the null fit."""
        multipliers, ends = self.model.stated_multipliers(), (self._flat(null), self._flat(solution))
        return -sum(multipliers[atom.key] * change_in_value(atom, *ends) for atom in self.model.atoms)

    def _flat(self, solution: Solution) -> dict[str, Floats]:
        return self.model.merged_values(solution.values)

    def _total(self, atoms: list[tuple[float, Any]], solution: Solution) -> float:
        values = self._flat(solution)
        return sum(slope * atom.value(atom.evaluate(values)) for slope, atom in atoms)


def _without_codes(problem: Problem) -> Problem:
    """The problem with the missing-value codes that indicators take up already taken off the response.

    The search compares objectives to nine digits, and a slope as large as the code would round them away.
    """
    if not (fits := problem._lowered().indicated_fits()):
        return problem

    def moved(atom: Atom) -> Atom:
        if atom.key not in fits:
            return atom
        return atom._with(argument=atom.argument + fits[atom.key].reshape(atom.argument.shape))

    return Problem(
        Objective([(m, moved(atom)) for m, atom in problem.objective.summands]), problem.constraints
    )


def _value_at(multiplier: Any, parameter: Parameter, value: float) -> float:
    before, parameter.value = parameter.value, value
    result = float(getattr(multiplier, "value", multiplier))
    parameter.value = before
    return result
