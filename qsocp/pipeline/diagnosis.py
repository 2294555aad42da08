"""Whether a model has no optimum. A solver's word for that is only a reason to look for a proof."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from qsocp.certify.optimality import violations
from qsocp.certify.rays import proves_infeasible, proves_unbounded
from qsocp.errors import InfeasibleError, UnboundedError
from qsocp.model.formulation import Formulation
from qsocp.model.objective import Objective
from qsocp.model.parameter import Values
from qsocp.numerics import NUMERICS
from qsocp.polish.rays import descent_directions, nearest_to_feasible
from qsocp.standard.lowering import Lowering


class Diagnosis:
    """Each search runs at most once in a solve, whichever solvers ask for it."""

    def __init__(self, lowering: Lowering, tol: float):
        self._lowering, self._model, self._tol = lowering, lowering.model, tol

    def rule_out_divergence(self) -> None:
        """Raise if there is a proof that the model is infeasible or unbounded."""
        if self._is_unbounded:
            raise UnboundedError(
                "the model is unbounded: there is a direction in which the objective falls without end"
            )

    @cached_property
    def feasible_point(self) -> Values:
        """A point that meets the constraints, or the nearest found. Raises on a proof that none does.

        The constraints are lowered alone, so that the objective's units cannot hide a contradiction.
        """
        constraints = Formulation(Objective([]), self._model.constraints)
        point = {variable.key: np.zeros(variable.size) for variable in self._model.unknowns}
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            for attempt in range(NUMERICS.retries.rounds):
                if violations(constraints, point)[1] <= NUMERICS.retries.feasible:
                    break
                lowering = Lowering(constraints, point if attempt else None)
                x, rays = nearest_to_feasible(form := lowering.form())
                point |= lowering.values(x)
                if violations(constraints, point)[1] > 0 and any(
                    proves_infeasible(constraints, lowering.duals(form, ray)) for ray in rays
                ):
                    raise InfeasibleError(
                        "the model is infeasible: a weighted sum of its constraints cannot hold"
                    )
        return point

    @cached_property
    def _is_unbounded(self) -> bool:
        start = self.feasible_point
        if self._model.is_nonnegative:
            return False
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            directions = map(self._lowering.direction, descent_directions(self._lowering.form()))
            return any(proves_unbounded(self._model, start, direction, self._tol) for direction in directions)
        return False
