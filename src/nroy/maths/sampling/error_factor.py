"""The smallest factor on the errors' standard deviations at which a verdict changes."""

import math
from collections.abc import Callable

import numpy as np

from nroy.maths.matching.matchers import Campaign
from nroy.maths.sampling.subset_simulation import Region

LARGEST_FACTOR = 1e6
_MARGIN = 1.04  # above the threshold itself, so that a rerun is not decided by rounding


def _rounded_up(factor: float) -> float:
    digits = 2 - math.floor(math.log10(factor))
    return round(math.ceil(factor * 10**digits) / 10**digits, digits)


def smallest_factor(passes: Callable[[float], bool]) -> float | None:
    """A factor a little above the first one over 1 that passes; None if even the largest fails."""
    low, high = 1.0, 1.25
    while not passes(high):
        low, high = high, high * (1.25 if high < 100 else 2)
        if high > LARGEST_FACTOR:
            return None
    while high > 1.01 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if passes(middle) else (middle, high)
    return _rounded_up(high * _MARGIN)


def reopening_factor(
    campaign_at: Callable[[float], Campaign], search: Callable[[Campaign], Region], candidates: np.ndarray
) -> float | None:
    """A factor at which `search` finds NROY space, while at 10% less it finds none.

    Searching is slow, so the factor is bracketed on candidate points and then put to the real search.
    Whatever that turns up joins the candidates.
    """

    def found(factor: float) -> bool:
        nonlocal candidates
        campaign = campaign_at(factor)
        if campaign.certainly_empty:
            return False
        region = search(campaign)
        candidates = np.concatenate([candidates, region.points[np.argsort(region.scores)[:500]]])
        return region.volume > 0

    factor = None
    for _ in range(8):
        factor = smallest_factor(lambda factor: bool(campaign_at(factor).keeps(candidates).any()))
        if factor is None or 0.9 * factor <= 1 or not found(0.9 * factor):
            break
    for _ in range(20):
        if factor is None or found(factor):
            return factor
        factor = _rounded_up(factor * 1.05)
    return None
