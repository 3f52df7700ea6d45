"""What a wave would leave if its errors were larger by some factor."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import TypedDict

import numpy as np

from nroy.diagnostics.fields import FieldState
from nroy.diagnostics.judging import Criterion, matcher_for
from nroy.maths.basis.vectors import Basis, candidate_basis, choose_basis
from nroy.maths.emulators.folds import Fit, fit_field
from nroy.maths.matching.matchers import Campaign, FieldMatcher
from nroy.maths.matching.ranges import RangeBound

_STEPS = (1.1, 1.25, 1.5, 2, 3, 5, 10, 30, 100)  # times the factor that first reopens the space
_NEARLY_ALL = 0.9
_ROWS = 6


class Growth(TypedDict):
    factor: float  # on today's errors
    nroy_fraction: float  # of the box
    default_kept: bool | None  # None if there is no default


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
        if (share := float(campaign.keeps(entering).mean())) and factor > (
            rows[-1]["factor"] if rows else least
        ):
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
    from nroy.maths.emulators.gp_fit import fit_emulators

    fits: dict[tuple[str, str], Fit] = {
        (name, field.fit.basis.method): field.fit for name, field in fields.items()
    }

    def matcher(name: str, field: FieldState, factor: float) -> FieldMatcher:
        if isinstance(bound := field.matcher.bound, RangeBound):
            return field.matcher.under(bound.loosened(factor))
        reduced, emulators = field.reduced, field.fit.emulators
        basis = basis_at(field, factor, criterion.level)
        if (name, basis.method) not in fits:
            fitter = partial(
                fit_emulators, linear=emulators.linear, joint=emulators.joint, encoding=emulators.encoding
            )
            fits[name, basis.method] = fit_field(
                reduced.x, reduced.whitened, basis, reduced.settings, fitter, criterion.seed
            )
        whitened, fit = reduced.whitened.loosened(factor), fits[name, basis.method]
        return matcher_for(replace(reduced, whitened=whitened), fit, criterion)

    @cache
    def at(factor: float) -> Campaign:
        wave = replace(
            campaign.waves[-1], fields={name: matcher(name, field, factor) for name, field in fields.items()}
        )
        return Campaign((*campaign.waves[:-1], wave))

    return at
