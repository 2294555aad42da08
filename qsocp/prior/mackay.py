"""MacKay's (1992) fixed point: the variance for each group of coefficients that has most evidence."""

from typing import Protocol

import numpy as np

from qsocp.model.checks import Floats, Ints

_FADED = 0.03  # degrees of freedom, below which a shrinking group is dropped
_SETTLED = 0.1  # the change in a log variance at which steps end


class Evidence(Protocol):
    """What a posterior says of its own prior, coefficient by coefficient."""

    @property
    def freedom(self) -> Floats:
        """The share of a degree of freedom that each takes."""

    @property
    def surprise(self) -> Floats:
        """Each squared posterior mean, over its prior variance."""


class GaussianModel(Protocol):
    """A working model, for many columns (`evidence`) or for many rows (`tall`)."""

    def at(self, variances: Floats) -> Evidence:
        """The posterior under that prior."""

    def bounded(self, variances: Floats) -> Floats:
        """The variances, lowered if they would leave less noise than rounding does."""


def settle(model: GaussianModel, groups: Ints, variances: Floats, steps: int, price: float = 0.0) -> Floats:
    """Multiply each group's variances by its surprise over its freedom, until those two agree.

    Each group is charged `price` more degrees of freedom. One that fades gets 0, but one is always left.
    """
    for _ in range(steps):
        posterior = model.at(variances)
        freedom = np.bincount(groups, posterior.freedom)
        surprise = np.bincount(groups, posterior.surprise)
        if not (is_in := freedom > 0).any():
            break
        factors = np.clip(surprise / np.where(is_in, freedom + price * (is_in.sum() > 1), 1), 1e-3, 1e3)
        has_faded = (freedom < _FADED) & (factors < 1)
        has_faded[np.argmax(freedom)] = False
        variances = model.bounded(variances * np.where(has_faded, 0, factors)[groups])
        if np.abs(np.log(factors[is_in])).max() < _SETTLED or freedom.sum() < _FADED**2:
            break
    return variances
