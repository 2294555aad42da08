"""The last two stages, polish and certify, which are also every solver's test for stopping."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from qsocp.certify.duality import DualPoint
from qsocp.certify.optimality import Certificate, certify
from qsocp.certify.point import Origin, Point
from qsocp.certify.rays import proves_infeasible
from qsocp.certify.written import confirmed
from qsocp.errors import InfeasibleError
from qsocp.model.checks import Floats
from qsocp.polish.rays import ray_along
from qsocp.polish.repair import projected_duals, shrunk_duals
from qsocp.polish.zeros import candidates, with_more_zeros, without_slopes
from qsocp.standard.form import StandardForm
from qsocp.standard.lowering import Lowering

INFEASIBLE = "the model is infeasible: a weighted sum of its constraints cannot hold"


class Checked(NamedTuple):
    """A polished point of the form, with its certificate and the rank of its zeros."""

    certificate: Certificate
    rank: int
    x: Floats
    duals: list[Floats]
    point: Point
    dual_point: DualPoint


class Checker:
    """Checks the points of one run of one solver, and keeps the best.

    Args:
        rule_out_divergence: Raises if the model is proved infeasible or unbounded.
    """

    def __init__(
        self, lowering: Lowering, form: StandardForm, tol: float, rule_out_divergence: Callable[[], None]
    ):
        self.lowering = lowering
        self.form = form
        self.tol = tol
        self._origin = Origin(lowering.model, lowering.origin)
        self.rule_out_divergence = rule_out_divergence
        self.clip_holds = True
        self.has_ray = False
        self._best: Checked | None = None
        self._settled: Floats | None = None  # the last x that was checked thoroughly

    @property
    def error(self) -> float:
        return np.inf if self._best is None else self._best.certificate.error

    def is_met(self, x: Floats, duals: list[Floats], *, thorough: bool = True) -> bool:
        checked = self.check(x, duals, thorough=thorough)
        self._best = min(filter(None, [self._best, checked]), key=self._merit)
        self._settled = x if thorough else self._settled
        self.clip_holds = self.form.clip_holds(x)
        return checked.certificate.error <= self.tol or not self.clip_holds

    def gap(self, x: Floats, duals: list[Floats]) -> float:
        return self.check(x, duals, thorough=False).certificate.error

    def rule_out_ray(self, duals: list[Floats]) -> None:
        """Farkas' b'u > 0 is tested first, since it costs nothing and most feasible models fail it."""
        pairs = zip(self.form.coupled, duals, strict=True)
        if not sum(float(block.offset @ u) for block, u in pairs if block.is_constraint) > 0:
            return
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            ray = self.lowering.duals(self.form, ray_along(self.form, duals))
            if proves_infeasible(self.lowering.model, ray):
                self.has_ray = True
                raise InfeasibleError(INFEASIBLE)

    def check(self, x: Floats, duals: list[Floats], *, thorough: bool) -> Checked:
        """The sparsest candidate that meets the tolerance; or, if none does, the best."""
        repairs = _Repairs(self.lowering, self.form, x, duals, thorough)
        tried = []
        with np.errstate(all="ignore"):  # a breakdown shows as an error that is not finite
            for rank, polished in self._candidates(x, duals, thorough):
                point = Point(self._origin, self.lowering.step(polished))
                for dual_point in repairs.in_turn(point):
                    certificate = certify(point, dual_point, self.tol)
                    tried.append(Checked(certificate, rank, polished, duals, point, dual_point))
                    if tried[-1].certificate.error <= self.tol:
                        return tried[-1]
        return min(tried, key=self._merit)

    def final(self, x: Floats, duals: list[Floats], *, thorough: bool = True) -> Certificate:
        """The best certificate of the run, given the solver's last point."""
        if self.error > self.tol and x is not self._settled:
            self.is_met(x, duals, thorough=thorough)
        assert self._best is not None
        best = self._best
        sparsify = without_slopes if self.form.is_regression else with_more_zeros
        with np.errstate(all="ignore"):
            if self.error <= self.tol and (sparser := sparsify(self.form, best.x, best.duals)) is not None:
                point = Point(self._origin, self.lowering.step(sparser))
                certificate = certify(point, best.dual_point, self.tol)
                if certificate.error <= self.tol:
                    return confirmed(certificate, point, best.dual_point)
            return confirmed(best.certificate, best.point, best.dual_point)

    def _candidates(self, x: Floats, duals: list[Floats], thorough: bool) -> Iterator[tuple[int, Floats]]:
        try:
            yield from candidates(self.form, x, duals, thorough=thorough)
        except np.linalg.LinAlgError:
            yield 0, x

    def _merit(self, checked: Checked) -> tuple[float, ...]:
        certificate = checked.certificate
        if certificate.error <= self.tol:
            return 0, checked.rank, certificate.error
        return 1, *badness(certificate, self.tol)


def badness(certificate: Certificate, tol: float) -> tuple[float, ...]:
    """Orders answers by the first digits of their error; then by their violation, and their objective."""
    figures = (
        float(f"{certificate.error:.3g}"),
        max(certificate.relative_violation, tol),
        certificate.objective,
    )
    return tuple(np.nan_to_num(figures, nan=np.inf, posinf=np.inf))


class _Repairs:
    """The quick repair of one set of duals and the thorough one, each made on first use.

    In a check that is not thorough neither persists: the solver's next iteration is the cheaper remedy.
    """

    def __init__(
        self, lowering: Lowering, form: StandardForm, x: Floats, duals: list[Floats], thorough: bool
    ):
        self._lowering = lowering
        self._form = form
        self._x = x
        self._duals = duals
        self._is_thorough = thorough

    def in_turn(self, point: Point) -> Iterator[DualPoint]:
        if point.objective == point.origin.floor == 0:  # a repair would only approach these
            yield self._as_point(self._zeros())
        yield self._quick
        if self._is_thorough or not self._quick.is_stationary:
            yield self._thorough

    @cached_property
    def _quick(self) -> DualPoint:
        return self._repaired(shrunk_duals)

    @cached_property
    def _thorough(self) -> DualPoint:
        return self._repaired(partial(projected_duals, persist=self._is_thorough))

    def _repaired(self, repair: Callable[[StandardForm, Floats, list[Floats]], list[Floats]]) -> DualPoint:
        form = self._form
        try:
            duals = repair(form, self._x, self._duals)
        except np.linalg.LinAlgError:
            duals = self._zeros()
        return self._as_point(duals)

    def _zeros(self) -> list[Floats]:
        return [np.zeros(block.offset.size) for block in self._form.coupled + self._form.direct]

    def _as_point(self, duals: list[Floats]) -> DualPoint:
        return DualPoint(self._lowering.model, self._lowering.duals(self._form, duals))
