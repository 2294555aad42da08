"""A test that an atom's value, conic form, proximal map and degree describe one convex function."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations, cycle
from typing import Any

import numpy as np

from qsocp.errors import InfeasibleError, ModelError, SolverError, UnboundedError, quietly
from qsocp.model.atoms import ridge
from qsocp.model.checks import Floats, as_positive
from qsocp.model.constraints import Constraint
from qsocp.model.expression import Expression, Variable
from qsocp.model.objective import Atom
from qsocp.model.parameter import Parameter
from qsocp.problem import Problem
from qsocp.solvers.base import Settings
from qsocp.solvers.registry import BUILT_IN

_ACCURACY = 1e-8  # asked of each solve
_SCALES = (1.0, 0.05, 20.0)
_STEPS = (0.03, 0.4, 3.0)  # times ||v||^2 / g(v), which is about the step that takes v to a norm's zero

Finding = tuple[float, str]  # a relative error, and what to say if it is too large


def check_atom(atom: Atom, *, tol: float = 1e-5, random_state: Any = 0) -> dict[str, float]:
    """Test an atom at random points of several sizes, with zeros, ties and one sign among them.

    `value` must be finite and convex, and scale as a declared `degree` says. The least cost of `conic_form`,
    if there is one, must equal it. No point may do better than `prox` on the problem that defines `prox`.
    Neither `value` nor `prox` may change its input. Passing is evidence and not proof: a mistake can lie
    between the points.

    Args:
        atom: An instance on a small variable, such as `MyAtom(qs.Variable(6))`.
        tol: The largest relative error that passes.
        random_state: The seed of the points.

    Returns:
        The largest relative error of each check that applies: "convexity", "degree", "conic_form", "prox".

    Raises:
        ModelError: A check failed. The message names the method, the point and the two numbers.
    """
    if not isinstance(atom, Atom):
        raise ModelError(
            f"check_atom takes an instance of an Atom, such as MyAtom(Variable(6)), got {atom!r}"
        )
    tol, points = as_positive(tol, "tol"), _points(atom.size, np.random.default_rng(random_state))
    checks = {"convexity": _convexity, "degree": _degree, "conic_form": _conic_form, "prox": _prox}
    applies = {"degree": atom.degree is not None, "conic_form": atom.has_conic_form, "prox": atom.has_prox}
    errors: dict[str, float] = {}
    for name, check in checks.items():
        for batch in points if applies.get(name, True) else ():
            for error, message in check(atom, batch):
                if error > tol:
                    raise ModelError(f"{atom.name}.{message}")
                errors[name] = max(errors.get(name, 0.0), error)
    return errors


def _points(size: int, rng: np.random.Generator) -> list[list[Floats]]:
    """A batch for each scale. Errors are relative to the largest value in the batch, since g may be 0."""
    batches = []
    for scale in _SCALES:
        dense, sparse, signs = rng.normal(size=(3, size))
        sparse[rng.permutation(size)[: size // 2]] = 0
        kinds = [dense, sparse, np.sign(signs), np.abs(signs), -np.abs(dense), np.zeros(size)]
        batches.append([scale * point for point in kinds])
    return batches


def _convexity(atom: Atom, batch: list[Floats]) -> Iterator[Finding]:
    size = _size(atom, batch)
    for a, b in combinations(batch, 2):
        middle, chord = _value(atom, (a + b) / 2), (_value(atom, a) + _value(atom, b)) / 2
        message = (
            f"value is not convex: halfway between {_show(a)} and {_show(b)} it is {middle:.6g}, "
            f"above the mean of the two values, {chord:.6g}"
        )
        yield max(middle - chord, 0.0) / size, message


def _degree(atom: Atom, batch: list[Floats]) -> Iterator[Finding]:
    factor, size = 3 ** as_positive(atom.degree, f"{atom.name}.degree"), _size(atom, batch)
    for z in batch:
        found, promised = _value(atom, 3 * z), factor * _value(atom, z)
        message = (
            f"degree is {atom.degree}, but value(3 z) is {found:.6g} and 3^{atom.degree} value(z) is "
            f"{promised:.6g}, at z = {_show(z)}. Leave degree as None if there is none"
        )
        yield abs(found - promised) / (factor * size), message


def _conic_form(atom: Atom, batch: list[Floats]) -> Iterator[Finding]:
    z, size = Variable(atom.size), _size(atom, batch)
    cost, constraints = _checked_form(atom, z)
    fixed = Parameter(batch[0])
    problem = Problem(cost, [*constraints, z == fixed])
    for point in batch:
        fixed.value, value = point, _value(atom, point)
        quick, is_found = _uncertified(problem, cost), True
        least = np.inf if quick is None else float(quick.sum())
        if not abs(least - value) <= _ACCURACY * size:  # only the full solve may blame the atom
            solution = _solve(atom, problem, f"at z = {_show(point)}")
            least, is_found = float(np.sum(solution[cost])), solution.gap < 1e-4
        found = f"the least cost {least:.6g}" if is_found else "no least cost that Clarabel can find"
        message = f"conic_form has {found}, but value is {value:.6g}, at z = {_show(point)}"
        yield abs(least - value) / size, message


def _prox(atom: Atom, batch: list[Floats]) -> Iterator[Finding]:
    """With F(z) = step g(z) + ||z - v||^2 / 2, any z has F(z) - F(prox) >= ||z - prox||^2 / 2.

    That holds however roughly a rival z was found, so no solver's error raises a false alarm.
    """
    length = max(float(v @ v) for v in batch)
    steps = length / _size(atom, batch) * np.array(_STEPS)
    rivals = _conic_rivals(atom) if atom.has_conic_form else partial(_nearby_rivals, atom)
    for v, step in zip(batch, cycle(steps.tolist())):
        own = _checked_prox(atom, v, step)
        at_own = step * _value(atom, own) + (own - v) @ (own - v) / 2
        for rival in rivals(v, step):
            at_rival = step * _value(atom, rival) + (rival - v) @ (rival - v) / 2
            found = "is least at" if atom.has_conic_form else "is too low for that to be its minimizer, at"
            message = (
                f"prox gives {_show(own)} for v = {_show(v)} and step = {step:.4g}, "
                f"but step * value(z) + ||z - v||^2 / 2 {found} {_show(rival)}"
            )
            yield max(float(at_own + (own - rival) @ (own - rival) / 2 - at_rival), 0.0) / length, message


def _conic_rivals(atom: Atom) -> Callable[[Floats, float], list[Floats]]:
    """The proximal point by the conic form."""
    z, centre, strength = Variable(atom.size), Parameter(np.zeros(atom.size)), Parameter(1.0)
    cost, constraints = _checked_form(atom, z)
    problem = Problem(strength * ridge(z - centre) + cost, constraints)

    def rivals(v: Floats, step: float) -> list[Floats]:
        centre.value, strength.value = v, 1 / (2 * step)
        quick = _uncertified(problem, z)
        return [_solve(atom, problem, f"near z = {_show(v)}")[z] if quick is None else quick]

    return rivals


def _nearby_rivals(atom: Atom, v: Floats, step: float) -> Iterator[Floats]:
    """Points around the proximal one: by other steps, toward v and 0, and along the first axes."""
    own = _checked_prox(atom, v, step)
    yield from (_checked_prox(atom, v, factor * step) for factor in (0.25, 0.5, 0.9, 1.1, 2.0, 4.0))
    directions = [v - own, own, *(np.abs(v).max() * np.eye(min(v.size, 30), v.size))]
    yield from (
        own + share * direction for direction in directions for share in (-1, -0.1, -0.01, 0.01, 0.1, 1)
    )


def _value(atom: Atom, z: Floats) -> float:
    given = z.copy()
    value: Any = atom.value(given)
    if not np.array_equal(given, z):
        raise ModelError(f"{atom.name}.value changes its input")
    if np.shape(value) != () or np.asarray(value).dtype.kind not in "iuf" or not np.isfinite(value):
        raise ModelError(f"{atom.name}.value must be one finite number, but is {value!r} at z = {_show(z)}")
    return float(value)


def _size(atom: Atom, batch: list[Floats]) -> float:
    return max(abs(_value(atom, z)) for z in batch) or 1.0


def _checked_prox(atom: Atom, v: Floats, step: float) -> Floats:
    given = v.copy()
    result = atom.prox(given, step)
    if not np.array_equal(given, v):
        raise ModelError(f"{atom.name}.prox changes its input: work on a copy")
    if np.shape(result) != v.shape or not np.isfinite(result).all():
        raise ModelError(
            f"{atom.name}.prox must give {v.size} finite numbers, but gives {result!r} for v = {_show(v)}"
        )
    return np.asarray(result, float)


def _checked_form(atom: Atom, z: Variable) -> tuple[Expression, list[Constraint]]:
    form = atom.conic_form(z)
    cost, constraints = form if isinstance(form, tuple | list) and len(form) == 2 else (None, None)
    is_list = isinstance(constraints, list | tuple) and all(isinstance(c, Constraint) for c in constraints)
    if constraints is None or not (is_list and isinstance(cost, Expression) and cost.size == 1):
        raise ModelError(
            f"{atom.name}.conic_form must return an affine scalar and a list of constraints, got {form!r}"
        )
    used = {*cost.maps, *(variable for constraint in constraints for variable in constraint.variables)}
    if used & set(atom.variables):
        raise ModelError(f"{atom.name}.conic_form uses self.argument: write it in the z that it is given")
    return cost, list(constraints)


def _uncertified(problem: Problem, wanted: Expression) -> Floats | None:
    """Its value at Clarabel's own answer; None unless that converged.

    The answer is compared with the atom's methods, so it needs no certificate. The search for one takes
    seconds, and may fail, where a cone costs nothing, as that of a square with a weight of 0 does.
    """
    lowering = problem._lowered()
    try:
        result = BUILT_IN["clarabel"].solve(lowering.form(), Settings(tol=_ACCURACY))
    except (InfeasibleError, UnboundedError, SolverError):
        return None
    if result.stop != "converged" or not np.isfinite(result.x).all():
        return None
    parameters = {parameter.key: np.asarray(parameter.value) for parameter in problem.parameters}
    return wanted.evaluate(parameters | lowering.model.merger.split_values(lowering.values(result.x)))


def _solve(atom: Atom, problem: Problem, where: str) -> Any:
    try:
        with quietly():  # the answer is compared with value instead
            return problem.solve("clarabel", tol=_ACCURACY)
    except InfeasibleError:
        raise ModelError(f"{atom.name}.conic_form has constraints that nothing meets {where}") from None
    except UnboundedError:
        raise ModelError(
            f"{atom.name}.conic_form has no least cost {where}: is a constraint missing?"
        ) from None
    except SolverError as error:
        raise ModelError(f"{atom.name}.conic_form could not be solved {where}: {error}") from None


def _show(z: Floats) -> str:
    return "[" + ", ".join(f"{entry:.4g}" for entry in z[:10]) + (", ...]" if z.size > 10 else "]")
