"""Whether a model has no optimum. A solver's word for that is only a reason to look for a proof."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from qsocp.certify.optimality import Certificate
from qsocp.certify.point import Point
from qsocp.certify.rays import is_feasible, proves_infeasible, proves_unbounded
from qsocp.errors import InfeasibleError, UnboundedError
from qsocp.model.checks import Floats
from qsocp.model.constraints import Constraint
from qsocp.model.formulation import Formulation
from qsocp.model.objective import Objective
from qsocp.model.parameter import Values
from qsocp.numerics import NUMERICS
from qsocp.pipeline.checker import INFEASIBLE, Checker
from qsocp.polish.rays import descent_directions, nearest_to_feasible
from qsocp.solvers.base import Settings
from qsocp.standard.lowering import Lowering


class Diagnosis:
    """Each search runs at most once in a solve, whichever solvers ask for it."""

    def __init__(self, lowering: Lowering, settings: Settings):
        self._lowering = lowering
        self._model = lowering.model
        self._settings = settings

    def rule_out_divergence(self) -> None:
        """Raise if there is a proof that the model is infeasible or unbounded."""
        if self._is_unbounded:
            raise UnboundedError(
                "the model is unbounded: there is a direction in which the objective falls without end"
            )

    def explain_stall(self, checker: Checker, certificate: Certificate, duals: list[Floats]) -> None:
        """The same, after a run that ended with these. They often settle it without a search."""
        if certificate.is_feasible and certificate.gap <= np.sqrt(certificate.tol):  # nearly an optimum
            return
        with np.errstate(all="ignore"):
            is_usable = certificate.is_feasible and np.isfinite(certificate.objective)
            is_usable = is_usable and is_feasible(self._model, certificate.values)
        if is_usable:
            self.feasible_point = certificate.values  # which saves the search for one
        else:
            checker.rule_out_ray(duals)
        self.rule_out_divergence()

    @cached_property
    def feasible_point(self) -> Values:
        """A point that meets the constraints, or the nearest found. Raises on a proof that none does.

        The constraints are lowered alone, so that the objective's units cannot hide a contradiction.
        """
        rules = self._model.restrictions
        point, is_found = self._search(rules, NUMERICS.retries.rounds)
        if not is_found and 1 < len(rules) <= NUMERICS.retries.most_left_out:
            for rule in rules:  # a constraint that has no part in the contradiction can still blur it
                self._search([other for other in rules if other is not rule], 1)
        with np.errstate(all="ignore"):
            return self._model.with_nested_values(point)

    def _search(self, rules: list[Constraint], rounds: int) -> tuple[Values, bool]:
        """The point is in the whole model's variables, which these rules alone may pool in another way."""
        constraints = Formulation(Objective([]), rules)
        point = {variable.key: np.zeros(variable.size) for variable in self._model.unknowns}
        pooled = constraints.merger.merged_values(point)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            for attempt in range(rounds):
                if is_feasible(constraints, pooled) or (attempt and self._settings.seconds_left <= 0):
                    break
                lowering = Lowering(constraints, pooled if attempt else None)
                x, rays = nearest_to_feasible(form := lowering.form())
                pooled |= lowering.values(x)
                point |= constraints.merger.split_values(pooled)
                if Point.at(constraints, pooled).relative_violation > 0 and any(
                    proves_infeasible(constraints, lowering.duals(form, ray)) for ray in rays
                ):
                    raise InfeasibleError(INFEASIBLE)
            return point, is_feasible(constraints, pooled)
        return point, False

    @cached_property
    def _is_unbounded(self) -> bool:
        start = self.feasible_point
        if self._model.is_nonnegative:
            return False
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            directions = map(self._lowering.direction, descent_directions(self._lowering.form()))
            return any(proves_unbounded(self._model, start, direction) for direction in directions)
        return False
