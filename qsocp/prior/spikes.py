"""The sparse part of the prior: single wavelets that have a variance of their own."""

import numpy as np

from qsocp.model.checks import Floats
from qsocp.prior.evidence import Posterior, WorkingModel
from qsocp.prior.smoothness import MARGIN, Bands

_PRICE = 0.5  # of log evidence, beside the logarithm of the number of wavelets that one was picked from
# On collinear curves a few wavelets gain up to this much without predicting better, and they differ from
# sample to sample.
_SPIKES_MARGIN = 3 * MARGIN
_STEPS = 2  # of all the variances, after each wavelet that is added


def with_spikes(model: WorkingModel, bands: Bands, smooth: Floats, gain_to_beat: float) -> Floats:
    """Add the wavelet that gains most, while one pays its price. Keep them if together they beat that gain.

    A column with a squared z-score z2 gains (z2 - 1 - log z2) / 2, at the variance (z2 - 1) / x'C^-1 x
    (Tipping and Faul, 2003).
    """
    prices = np.log(bands.frequencies * np.where(smooth > 0, 1, bands.n_curves)) + _PRICE
    prices += MARGIN * (smooth == 0)  # or spikes would bring back curves that were rightly dropped
    own, posterior = np.zeros(len(smooth)), Posterior(model, smooth)
    best, best_gain = smooth, max(gain_to_beat, posterior.gain) + _SPIKES_MARGIN
    for _ in range(model.n // 4):
        precisions, scores = posterior.leads()
        scores = np.maximum(scores, 1)
        gains = np.where(own > 0, -np.inf, (scores - 1 - np.log(scores)) / 2 - prices)
        if gains[column := np.argmax(gains)] <= 0:
            break
        own[column] = (scores[column] - 1) / precisions[column]
        for _ in range(_STEPS):
            smooth, own = _stepped(Posterior(model, model.bounded(smooth + own)), bands, smooth, own)
        posterior = Posterior(model, model.bounded(smooth + own))
        if (gain := posterior.gain - prices[own > 0].sum()) > best_gain:
            best, best_gain = posterior.variances, gain
    return best


def _stepped(posterior: Posterior, bands: Bands, smooth: Floats, own: Floats) -> tuple[Floats, Floats]:
    """MacKay's step for both parts. A coefficient counts toward each by that part's share of its variance."""
    shares = smooth / np.maximum(smooth + own, 1e-300)
    surprise, freedom = posterior.surprise, np.maximum(posterior.freedom, 1e-300)
    by_curve = bands.by_curve(shares * surprise) / np.maximum(bands.by_curve(shares * freedom), 1e-300)
    scale = posterior.variances.sum() / (smooth + own).sum()
    return scale * smooth * by_curve[bands.curves], scale * own * surprise / freedom
