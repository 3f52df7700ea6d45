"""What a wave would leave if its errors were larger by some factor, and the least factor that would do."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import TypedDict

import numpy as np

from nroy.diagnostics.fields import FieldState
from nroy.diagnostics.judging import Criterion, matcher_for
from nroy.diagnostics.together import Sum
from nroy.maths.basis.vectors import Basis, candidate_basis, choose_basis
from nroy.maths.emulators.folds import Fit, fit_field
from nroy.maths.emulators.gp_fit import fit_emulators
from nroy.maths.matching.matchers import Campaign
from nroy.maths.matching.ranges import RangeBound
from nroy.maths.sampling.subset_simulation import Region

LARGEST_FACTOR = 1e6  # errors as wrong as that are a slip in the units
_MARGIN = 1.04  # above the threshold itself, so that a rerun is not decided by rounding
# The table of growth is kept short enough to read.
_STEPS = (1.1, 1.25, 1.5, 2, 3, 5, 10, 30, 100)  # times the factor that first reopens the space
_NEARLY_ALL = 0.9
_ROWS = 6


class Growth(TypedDict):
    factor: float  # on today's errors
    nroy_fraction: float  # of the box
    default_kept: bool | None  # None if there is no default


def _rounded_up(factor: float) -> float:
    """To three figures."""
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


def growth(
    campaign_at: Callable[[float], Campaign],
    least: float,
    entering: np.ndarray,
    fraction: float,
    default: np.ndarray | None,
) -> list[Growth]:
    """At factors above `least`, where it can be counted among uniform points of the `fraction` entering."""
    rows: list[Growth] = []
    for step in _STEPS:
        campaign = campaign_at(factor := float(f"{least * step:.2g}"))
        share, last = float(campaign.keeps(entering).mean()), rows[-1]["factor"] if rows else least
        if share and factor > last:
            kept = None if default is None else bool(campaign.keeps(default[None])[0])
            rows.append(Growth(factor=factor, nroy_fraction=fraction * share, default_kept=kept))
        if share > _NEARLY_ALL or len(rows) == _ROWS:
            break
    return rows


def basis_at(field: FieldState, factor: float, level: float) -> Basis:
    """The basis a rerun would choose, in today's scale. Scaling W changes only what `auto` picks."""
    reduced = field.reduced
    if reduced.details["reused"] or reduced.settings.method != "auto":
        return reduced.basis
    method = choose_basis(reduced.whitened.loosened(factor), reduced.settings, level).method
    return (
        reduced.basis
        if method == reduced.basis.method
        else candidate_basis(reduced.whitened, reduced.settings, method)
    )


def scaled_campaigns(
    campaign: Campaign, fields: dict[str, FieldState], criterion: Criterion
) -> Callable[[float], Campaign]:
    """For any factor, the campaign that a rerun with all of the last wave's errors scaled would give."""
    fits: dict[tuple[str, str], Fit] = {
        (name, field.fit.basis.method): field.fit for name, field in fields.items()
    }

    def loosened(name: str, field: FieldState, factor: float) -> FieldState:
        """No emulator depends on the errors' size, so one is fitted only if `auto` picks another basis."""
        if isinstance(bound := field.matcher.bound, RangeBound):
            return replace(field, matcher=field.matcher.under(bound.loosened(factor)))
        reduced, emulators = field.reduced, field.fit.emulators
        basis = basis_at(field, factor, criterion.level)
        if (name, basis.method) not in fits:
            fitter = partial(
                fit_emulators, linear=emulators.linear, joint=emulators.joint, encoding=emulators.encoding
            )
            fits[name, basis.method] = fit_field(
                reduced.x, reduced.whitened, basis, reduced.settings, fitter, criterion.seed
            )
        reduced, fit = replace(reduced, whitened=reduced.whitened.loosened(factor)), fits[name, basis.method]
        return replace(field, reduced=reduced, fit=fit, matcher=matcher_for(reduced, fit, criterion))

    @cache
    def at(factor: float) -> Campaign:
        scaled = {name: loosened(name, field, factor) for name, field in fields.items()}
        wave = replace(campaign.waves[-1], fields={name: field.matcher for name, field in scaled.items()})
        if wave.together:
            wave = replace(wave, together=Sum.of(scaled, criterion, each_less=False).rule)
        return Campaign((*campaign.waves[:-1], wave))

    return at
