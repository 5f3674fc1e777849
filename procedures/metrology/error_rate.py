"""The error rate of a data link that a count of bit errors can prove."""

import math

_CONFIDENCE = 0.95


def error_bound(errors: int, bits: int) -> float:
    """The upper Clopper-Pearson bound on the error rate.

    One noisy symbol can spoil the steps on both sides of it, so bits and errors are counted in pairs.
    """
    from scipy.special import betaincinv

    events, trials = math.ceil(errors / 2), bits // 2
    return float(betaincinv(events + 1, trials - events, _CONFIDENCE)) if events < trials else 1.0
