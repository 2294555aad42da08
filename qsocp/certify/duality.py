"""Duals, checked on the user's arrays.

If each u_j lies in its dual set and sum_j A_j'u_j = 0, then no x has an objective below

    D(u) = sum_j b_j'u_j - g_j*(u_j),

where g_j is a term with its multiplier, and g_j* its conjugate.
"""

import numpy as np

from qsocp.certify.rounding import IN_SUMS
from qsocp.model.checks import Floats
from qsocp.model.formulation import Formulation
from qsocp.model.parameter import Values
from qsocp.model.term import Term, project_multiple

_STEP_MULTIPLES = (1.0, 1e3, 1e6)  # of the step that suits the objective, in the search for a conjugate


class DualPoint:
    """Duals, put into their sets and then tested for stationarity.

    Attributes:
        duals: One for each of the model's terms, under its key.
        estimated: The keys of users' atoms whose conjugate is only estimated.
        is_stationary: Whether sum_j A_j'u_j is zero to rounding in every entry, so that they give a bound.
    """

    def __init__(self, model: Formulation, duals: Values, *, has_objective: bool = True):
        self.model = model
        self.multipliers = model.multipliers()
        if not has_objective:
            self.multipliers = {term.key: float(term.is_constraint) for term in model.terms}
        self._settle(duals, {term.key for term in model.terms if not term.has_conjugate})
        # A user's norm has an exact conjugate, but a dual that is outside its set may still be near.
        users = {term.key for term in model.terms if not term.is_built_in}
        if not self.is_stationary and users > self.estimated:
            self._settle(duals, users)

    def _settle(self, duals: Values, estimated: set[str]) -> None:
        self.estimated = estimated
        self.duals = {term.key: self._inside(term, duals[term.key]) for term in self.model.terms}
        self.sizes = {term.key: term.dual_sizes(self.duals[term.key]) for term in self.model.terms}
        self._residual = self.model.dual_residual(self.duals)
        self.is_stationary = self._is_stationary()

    def drift(self, step: Values) -> float:
        """The most that the Lagrangian can change along a move whose entries are as large as the step's."""
        return sum(float(np.abs(left) @ np.abs(step[key])) for key, left in self._residual.items())

    def conjugate(self, term: Term, z: Floats, objective: float) -> float:
        """g*(u) with the multiplier. If it is not known, the largest u'z' - g(z') found by steps from z."""
        u = self.duals[term.key]
        multiplier = self.multipliers[term.key]
        if multiplier == 0:
            return 0.0
        if term.key not in self.estimated:
            return multiplier * term.conjugate(u / multiplier)
        ratios = (objective, float(u @ u)), (float(z @ z), objective)
        suited = [above / below for above, below in ratios if above and below] or [1.0]
        steps = [multiple * step for step in suited for multiple in _STEP_MULTIPLES]
        found = [z, *(np.asarray(term.prox(z + step * u, step * multiplier), float) for step in steps)]
        return max(float(u @ point - multiplier * term.value(point)) for point in found)

    def _inside(self, term: Term, u: Floats) -> Floats:
        multiplier = self.multipliers[term.key]
        return u if multiplier and term.key in self.estimated else project_multiple(term, u, multiplier)

    def _is_stationary(self) -> bool:
        """|sum_j A_j'u_j| <= rounding * sum_j |A_j|'|u_j|. Its cheap terms settle most entries."""
        excess = {key: np.abs(total) / IN_SUMS for key, total in self._residual.items()}
        parts = [part for term in self.model.terms for part in term.adjoint_parts(self.sizes[term.key])]
        for variable, linear, sizes in sorted(parts, key=lambda part: not part[1].is_identity):
            if (unsettled := np.flatnonzero(excess[variable.key] > 0)).size:
                excess[variable.key][unsettled] -= linear.adjoint_magnitudes(sizes, unsettled)
        return all(np.all(left <= 0) for left in excess.values())
