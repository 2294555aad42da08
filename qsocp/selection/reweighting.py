"""Penalties whose weights come from a fit: adaptive weights once, SCAD and MCP until they settle."""

from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, NoReturn, TypeVar

import numpy as np

from qsocp.errors import ModelError, warn_unconverged
from qsocp.model import notation as nt
from qsocp.model.atoms import L1, CheckLoss, GroupL2
from qsocp.model.checks import Floats, Ints, as_array, as_count, as_positive
from qsocp.model.constraints import group_norms
from qsocp.model.derived import unknowns_in
from qsocp.model.objective import Atom, Objective
from qsocp.problem import Problem
from qsocp.solvers.solution import Solution, Step

Norm = L1 | GroupL2
Values = Mapping[str, Floats]
AnyProblem = TypeVar("AnyProblem", bound=Problem)

_CANCELLED = 1e-6  # a difference this much smaller than its terms is a zero, within the solver's tolerance


@dataclass(frozen=True)
class AdaptiveRule:
    """How the sizes in a first fit become weights: each is multiplied by `(unit / size)^power`.

    Attributes:
        is_relative: Whether the unit is the mean of the sizes that are not zero, so that lambda keeps its
            own units. Otherwise it is 1.
        least: The smallest multiplier.
    """

    power: float
    is_relative: bool = False
    least: float = 0.0

    def weights(self, weights: Floats, sizes: Floats, groups: Ints | None = None) -> Floats:
        """The new weights, with inf where a size is 0. What was free or held at zero stays so.

        Args:
            groups: Which of the sizes each weight follows, if there is not one for each.
        """
        unit = sizes[sizes > 0].mean() if self.is_relative and sizes.any() else 1.0
        with np.errstate(divide="ignore", over="ignore"):
            factors = np.maximum(1 / (sizes / unit) ** self.power, self.least)
        is_fixed = (weights == 0) | np.isinf(weights)
        return weights * np.where(is_fixed, 1.0, factors if groups is None else factors[groups])


def concave_weights(rule: str, magnitudes: Floats, thresholds: Any, concavity: float) -> Floats:
    """The slope of SCAD or MCP at each magnitude, as a share of its slope at 0."""
    start, end = _bend(rule, thresholds, concavity)
    return np.clip((end - magnitudes) / np.where(end > start, end - start, 1), 0, 1)


def _concave_values(rule: str, magnitudes: Floats, thresholds: Floats, concavity: float) -> Floats:
    """The integral of `concave_weights` from 0: a straight piece, then a trapezoid."""
    start, end = _bend(rule, thresholds, concavity)
    bent = np.clip(magnitudes, start, end) - start
    last_slope = concave_weights(rule, magnitudes, thresholds, concavity)
    return np.minimum(magnitudes, start) + bent * (1 + last_slope) / 2


def _bend(rule: str, thresholds: Any, concavity: float) -> tuple[Any, Any]:
    """The magnitudes between which the slope falls from 1 to 0."""
    return thresholds if rule == "scad" else 0 * thresholds, concavity * thresholds


def adaptive(
    problem: AnyProblem, pilot: Any, *, power: float = 1.0, only: Iterable[Atom] | None = None
) -> AnyProblem:
    """The adaptive form of a problem: each l1 and group weight divided by the pilot's magnitude there.

    An l1 entry's weight becomes `w_j / |z_j|^power` and a group's `w_l / ||z_l||_2^power`, with z the atom's
    argument at the pilot. What the pilot sets to zero is held at zero, and what was free stays free.

    Args:
        problem: Any problem with `l1` or `group_l2` in its objective. It is not changed.
        pilot: A first `Solution`, of this problem or of another whose variables have the same names;
            or a mapping from the names of the penalized variables to values.
        power: How strongly small magnitudes are penalized.
        only: The atoms to reweight. By default every `l1` and `group_l2`.

    Returns:
        A convex problem of the same class, with the same variables and Parameters.
    """
    rule = AdaptiveRule(as_positive(power, "power"))
    weights = {
        key: rule.weights(_weights(norm), _magnitudes(norm, _pilot_values(norm, pilot)))
        for key, norm in _norms(problem, only).items()
    }
    return _reweighted(problem, weights)


class ConcaveProblem(Problem):
    """A problem whose norms are bent into SCAD or MCP, made by `scad` or `mcp`. It is not convex.

    It has the attributes of the problem that it came from, such as `coef` and `predict`.

    Attributes:
        convex: That problem, whose solution is the first step.
    """

    def __init__(
        self, problem: Problem, rule: str, concavity: float, scale: float, only: Any, max_steps: int
    ):
        self._bent = _norms(problem, only)
        super().__init__(problem.objective, problem.constraints)
        least = 2 if rule == "scad" else 1
        if not least < as_positive(concavity, "concavity") < np.inf:
            raise ModelError(
                f"concavity must be finite and above {least} for {rule.upper()}, got {concavity!r}"
            )
        if as_positive(scale, "scale") == np.inf:
            raise ModelError("scale must be finite, got inf")
        self.convex, self._rule, self._concavity, self._scale = problem, rule, float(concavity), float(scale)
        self._max_steps = as_count(max_steps, "max_steps")

    def solve(self, solver: str = "auto", *, tol: float = 1e-6, **options: Any) -> Solution:  # type: ignore[override]
        """A local solution: solve the convex problem, replace each penalty by its tangent, and repeat.

        The start is always the convex fit, so a `warm_start` saves time but does not pick the local solution.
        `time_limit` holds for all the steps together, and other options of `Problem.solve` for each.

        Returns:
            A `Solution` with the status "local", never "optimal". `gap` says how nearly the point minimizes
            its own tangent problem, `lower_bound` is -inf, and `history` has a line for each step.
        """
        began, time_limit = perf_counter(), options.get("time_limit")
        point = self.convex.solve(solver, tol=tol, **options)
        used = {key: np.ones(_weights(norm).size) for key, norm in self._bent.items()}
        history: list[Step] = []
        status = point.status
        while True:
            factors, objective, tangent_objective = self._tangent(point)
            gap, following = point.gap, point
            if status == "optimal" and not all(np.array_equal(factors[key], used[key]) for key in used):
                if time_limit is not None:
                    options["time_limit"] = max(time_limit - (perf_counter() - began), 1e-9)
                weights = {key: factors[key] * _weights(norm) for key, norm in self._bent.items()}
                tangent = _reweighted(self.convex, weights)
                options["warm_start"] = point
                following = tangent.solve(solver, tol=tol, **options)
                gain = (tangent_objective - following.objective) / (abs(objective) or 1.0)
                gap, status = max(following.gap, gain), following.status
            history.append(Step(len(history) + 1, perf_counter() - began, objective, gap))
            if status != "optimal" or gap <= tol:
                break
            if len(history) == self._max_steps:
                status = "iteration_limit"
                message = f"{self._rule.upper()} had not settled after max_steps={self._max_steps}"
                warn_unconverged(f"{message}: a gap of {gap:.1e}, against tol={tol:g}", stacklevel=2)
                break
            point, used = following, factors
        return replace(
            point,
            status="local" if status == "optimal" else status,
            objective=objective,
            lower_bound=-np.inf,
            gap=float(gap),
            evidence="stationarity",
            iterations=len(history),
            time=perf_counter() - began,
            history=tuple(history),
            duals=following.duals,
        )

    def _tangent(self, point: Solution) -> tuple[dict[str, Floats], float, float]:
        """The factors on each bent norm's weights, the true objective, and the tangent problem's."""
        values = {key: np.atleast_1d(value) for key, value in point.values.items()}
        atoms = {atom.key: atom for _, atom in self.objective.summands}
        lambdas = dict.fromkeys(atoms, 0.0)
        for multiplier, (_, atom) in zip(self.objective.multipliers(), self.objective.summands, strict=True):
            lambdas[atom.key] += multiplier
        # The textbook penalties go with the mean loss, whose lambda is ours over the number of rows.
        n = sum(
            lambdas[key] * (a.upper + a.lower).sum() for key, a in atoms.items() if isinstance(a, CheckLoss)
        )
        factors, objective, tangent_objective = {}, 0.0, 0.0
        for key, atom in atoms.items():
            if key not in self._bent:
                true = tangent = lambdas[key] * atom.value(atom.evaluate(values))
            else:
                slopes, sizes = lambdas[key] * _weights(self._bent[key]), _magnitudes(self._bent[key], values)
                shape = (self._rule, sizes, self._scale * slopes / (n or 1.0), self._concavity)
                factors[key] = np.where(slopes > 0, concave_weights(*shape), 1.0)
                true, tangent = slopes @ _concave_values(*shape), (slopes * factors[key]) @ sizes
            objective, tangent_objective = objective + true, tangent_objective + tangent
        return factors, float(objective), float(tangent_objective)

    def compile(self) -> NoReturn:
        """Refused: only the convex steps are cone programs."""
        raise ModelError(f"{self._rule.upper()} is not convex, so it has no cone program: compile .convex")

    def recover(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refused, as `compile` is."""
        self.compile()

    def to_cvxpy(self) -> NoReturn:
        """Refused, as `compile` is."""
        raise ModelError(f"{self._rule.upper()} is not convex, so cvxpy cannot state it: export .convex")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "convex":  # pickle asks before there is a state
            raise AttributeError(name)
        return getattr(self.convex, name)

    def __repr__(self) -> str:
        norms = ", ".join(map(str, self._bent.values()))
        return f"{self.convex!r}\n{self._rule.upper():<12}in place of {norms}; not convex, so solved locally"

    def _repr_latex_(self) -> str:
        return f"{self.convex._repr_latex_()} with {self._rule.upper()} in place of norms, solved locally"


def scad(
    problem: Problem,
    *,
    concavity: float = 3.7,
    scale: float = 1.0,
    only: Iterable[Atom] | None = None,
    max_steps: int = 100,
) -> ConcaveProblem:
    """The problem with SCAD in place of its norms: by entry for `l1`, by group for `group_l2`.

    A term `lambda * w * t`, for a magnitude t, keeps its slope up to `k = scale * lambda * w / n`, and the
    slope then falls linearly to 0 at `concavity * k`. n is the total weight of the check losses: for one
    plain loss, the number of rows. Solutions are local, and have the status "local".

    Args:
        problem: Any problem with `l1` or `group_l2` in its objective. It is not changed.
        concavity: Above 2. The larger it is, the closer the penalty stays to the norm.
        scale: 1 gives the textbook penalty, which presumes standardized data. For a response of spread
            `s_y` and columns of spread `s_x`, `s_y / s_x**2` makes the fit independent of their units.
        only: The atoms to bend. By default every `l1` and `group_l2`.
        max_steps: The most reweighted solves. Reaching it gives a `ConvergenceWarning`.
    """
    return ConcaveProblem(problem, "scad", concavity, scale, only, max_steps)


def mcp(
    problem: Problem,
    *,
    concavity: float = 3.0,
    scale: float = 1.0,
    only: Iterable[Atom] | None = None,
    max_steps: int = 100,
) -> ConcaveProblem:
    """As `scad`, with the minimax concave penalty: the slope falls from 0 on, and `concavity` is above 1."""
    return ConcaveProblem(problem, "mcp", concavity, scale, only, max_steps)


def _norms(problem: Problem, only: Iterable[Atom] | None) -> dict[str, Norm]:
    if isinstance(problem, ConcaveProblem):
        raise ModelError("this problem already has SCAD or MCP: reweight its .convex, and bend that last")
    if not isinstance(problem, Problem):
        raise ModelError(f"reweighting takes a whole Problem, got {problem!r}")
    norms = {atom.key: atom for _, atom in problem.objective.summands if isinstance(atom, Norm)}
    if only is not None:
        chosen = list(only) if isinstance(only, Iterable) else [only]
        for atom in chosen:
            if getattr(atom, "key", None) not in norms:
                raise ModelError(f"only holds {atom}, which is not an l1 or group_l2 atom of this problem")
        norms = {atom.key: norms[atom.key] for atom in chosen}
    if not norms:
        raise ModelError("there is no l1 or group_l2 atom to reweight")
    return norms


def _pilot_values(norm: Norm, pilot: Any) -> Values:
    if not isinstance(pilot, Solution | Mapping):
        raise ModelError(f"pilot must be a Solution, or a mapping such as {{'theta': values}}, got {pilot!r}")
    values = {}
    for variable in unknowns_in(norm.variables):
        try:
            is_shared = isinstance(pilot, Solution) and variable.key in pilot.values
            given = pilot.values[variable.key] if is_shared else pilot[variable.name]  # type: ignore[index]
        except KeyError:
            raise ModelError(f"pilot has no value for the variable {variable.name!r}") from None
        values[variable.key] = value = as_array(given, f"pilot[{variable.name!r}]").ravel()
        if value.size != variable.size:
            raise ModelError(
                f"pilot[{variable.name!r}] has {value.size} entries, but {variable.size} are needed"
            )
    return values


def _magnitudes(norm: Norm, values: Values) -> Floats:
    """Each entry's absolute value, or each group's norm."""
    z = np.abs(norm.evaluate(values))
    terms = sum(linear.magnitudes(v.entries_in(values)) for v, linear in norm.argument.maps.items())
    z[z <= _CANCELLED * terms] = 0.0
    return z if isinstance(norm, L1) else group_norms(z, norm.groups)


def _weights(norm: Norm) -> Floats:
    return norm.upper if isinstance(norm, L1) else norm.weights


def _with_weights(norm: Norm, weights: Floats) -> Norm:
    """The norm with these weights, under its old key so that duals and warm starts carry over."""
    is_held = np.isinf(weights)
    weights = np.where(is_held, 0.0, weights)
    if isinstance(norm, L1):
        return norm._with(upper=weights, lower=weights, held=norm.held | is_held, notation=_marked(norm))
    return norm._with(weights=weights, held=norm.held | is_held[norm.groups], notation=_marked(norm))


def _marked(norm: Norm) -> Any:
    return nt.fill("reweighted(%s)", r"\mathrm{reweighted}\left(%s\right)", norm.notation)


def _reweighted(problem: AnyProblem, weights: Mapping[str, Floats]) -> AnyProblem:
    summands = problem.objective.summands
    changed = {
        atom.key: _with_weights(atom, weights[atom.key]) for _, atom in summands if atom.key in weights
    }
    twin = copy(problem)  # keeps a recipe's coef and predict
    Problem.__init__(
        twin, Objective([(m, changed.get(atom.key, atom)) for m, atom in summands]), twin.constraints
    )
    return twin
