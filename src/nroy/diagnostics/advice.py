"""Advice when a field is in the terminal case, or NROY space is empty.

The smallest factor on the errors that changes a verdict is recorded, but never advised: what it leaves is
whatever lies nearest to the model's bias.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from nroy.diagnostics.fields import FieldState, FieldSummary
from nroy.diagnostics.scaling import (
    Growth,
    basis_at,
    growth,
    reopening_factor,
    scaled_campaigns,
    smallest_factor,
)
from nroy.diagnostics.together import Sum
from nroy.diagnostics.wave import Judged
from nroy.errors import listing
from nroy.findings import Finding
from nroy.grid import Layout
from nroy.maths.basis.vectors import Projection, candidate_basis, chi2_bound
from nroy.maths.covariance.learning import FEWEST_CELLS
from nroy.maths.matching.matchers import Campaign
from nroy.maths.sampling.subset_simulation import Region
from nroy.maths.tuning.rmse import RmseLimit
from nroy.reading.bad_runs import BAD_RUN_KINDS
from nroy.reading.grids.remarks import describe_cell, describe_value
from nroy.storage.basis_file import read_maps

# Judgements, of how many points are worth their time.
_TRIAL_POINTS = 2000  # on which a factor is bracketed
_COUNTED_POINTS = 5000  # on which the space that it would leave is counted
_SUSPECTS = 3  # fields without which the space is searched for again
_OFTEN = 0.2  # if held-out runs are terminal more often, the model's bias is not to blame: a judgement


class TerminalAdvice(TypedDict):
    misfit: str  # where it lies
    rotated_reconstruction_error: float
    rotation_helps: bool
    error_factor: float | None  # the smallest that ends the terminal case
    text: str


class EmptyAdvice(TypedDict):
    fields: list[str]  # that rule out the closest setting, the worst first
    scores: dict[str, float]  # of every field there
    misfit: dict[str, str]  # where each blamed field misses
    error_factor: float | None  # the smallest that reopens the space
    growth: list[Growth]


@dataclass(frozen=True)
class Emptied:
    """A campaign whose last wave left nothing."""

    campaign: Campaign
    nearest: np.ndarray  # low-scoring points, the closest first
    entering: np.ndarray  # uniform points of what the earlier waves left
    fraction: float  # of the box that they left
    default: np.ndarray | None


def terminal_advice(field: FieldState, about: FieldSummary, level: float) -> TerminalAdvice:
    """Where the basis misses the observations, whether rotation would mend that, and what to do."""
    reduced = field.reduced
    whitened, settings, bound = reduced.whitened, reduced.settings, chi2_bound(reduced.whitened.cells, level)

    def passes(factor: float) -> bool:
        basis = basis_at(field, factor, level)
        return Projection(whitened.loosened(factor), basis, settings.uncertainty).error <= bound

    maps = read_maps(field.basis_path)
    misfit = locate_misfit(maps.residual / maps.error_sd, maps.layout)
    rotated = Projection(whitened, candidate_basis(whitened, settings, "rotated"), settings.uncertainty).error
    rotation = f"Rotation would not end it ({rotated:,.0f})."
    if rotated <= bound:
        rotation = "Rotation would end it: set basis: {method: rotated}."
    own = about["held_out_terminal"]
    cause = "the model differs from the observations by more than the errors allow"
    if own > _OFTEN:
        cause = "the errors are tighter than this ensemble can resolve"
    sentences = [
        "Terminal case: the basis cannot come within the stated errors of the observations "
        f"(reconstruction error {about['reconstruction_error']:,.0f}, bound {bound:,.0f}).",
        misfit,
        rotation,
        f"The model's own held-out runs fail this test {own:.0%} of the time, so {cause}.",
        _remedy(field, "it"),
    ]
    return TerminalAdvice(
        misfit=misfit,
        rotated_reconstruction_error=rotated,
        rotation_helps=rotated <= bound,
        error_factor=smallest_factor(passes),
        text=" ".join(sentences),
    )


def _remedy(field: FieldState, name: str) -> str:
    """The advice suits what the field can do: a scalar has too few cells to learn its bias."""
    if any(Finding.stored(each).kind in BAD_RUN_KINDS for each in field.reduced.details["warnings"]):
        return f"Some runs cannot be right, and may spoil {name}. First exclude those that the warning names."
    if field.reduced.details.get("learnt"):
        return (
            f"The discrepancy of {name} is learnt already, so check its observations and the parameters'"
            " ranges, or let the other fields decide with matching.tolerate."
        )
    if field.reduced.whitened.cells < FEWEST_CELLS:
        return (
            f"If the observations and their units are right, say how far the best model might miss {name},"
            " with error: {discrepancy: {sigma: ...}}, or widen the parameters' ranges."
        )
    return (
        f"If the observations and their units are right, give {name} `error: {{discrepancy: learn}}`, beside"
        " any observation error, to allow for the model's bias."
    )


def locate_misfit(misfit: np.ndarray, layout: Layout) -> str:
    """The worst cell, and along each axis the quarter of it that holds most of the squared misfit."""
    squares, grid = misfit**2, layout.grid
    worst = int(squares.argmax())
    text = (
        f"The misfit is largest at {describe_cell(grid, np.flatnonzero(layout.mask)[worst])}"
        f" ({misfit[worst]:+.3g} sigma)"
    )
    for name, coord in grid.coords.items():
        if not coord.role and name not in grid.dims:
            continue
        values, which = np.unique(grid.per_cell(name)[layout.mask], return_inverse=True)
        width = max(1, len(values) // 4)
        running = np.concatenate([[0], np.cumsum(np.bincount(which, squares))])
        shares = (running[width:] - running[:-width]) / max(running[-1], np.finfo(float).tiny)
        if shares.max() > 0.5 and len(values) > 2:
            ends = dict.fromkeys(
                describe_value(grid, name, values[shares.argmax() + k]) for k in (0, width - 1)
            )
            text += f"; {shares.max():.0%} of it lies within {name} {' to '.join(ends)}"
    return text + "."


def empty_advice(
    emptied: Emptied, judged: Judged, described: dict[str, FieldSummary], search: Callable[[Campaign], Region]
) -> tuple[EmptyAdvice, list[Finding]]:
    """The record, and the reasons in words."""
    wave, fields, closest = judged.wave, judged.fields, emptied.nearest[:1]
    # Larger errors move the best match, so candidates come from all that the earlier waves left.
    candidates = np.concatenate([emptied.nearest[:1000], emptied.entering[:_TRIAL_POINTS]])
    scores = {name: float(field.matcher.score(closest)[0]) for name, field in fields.items()}
    # The closest point lies where the deciding fields tie; the others have room to spare.
    ranked = sorted(scores, key=lambda name: -scores[name])
    blamed = [name for name in ranked if scores[name] >= 1]
    limits = {label: limit for label, limit in wave.limits.items() if limit.score(closest)[0] >= 1}
    over = [f"{name} scores {scores[name]:.3g}" for name in blamed]
    if (together := wave.in_detail(closest).together[0]) >= 1:
        over.append(f"the fields together score {together:.3g}")
    over += [f"{label} is not met" for label in limits]
    found = f"{listing(over)}; a score must be below 1" if over else "an earlier wave rules it out"
    opening = f"At the closest setting found, {found}. A tiny region elsewhere could have been missed."
    if wave.certainly_empty:
        blamed = [name for name, field in wave.fields.items() if field.certainly_over]
        opening = (
            f"NROY space is certainly empty: the reconstruction error of {listing(blamed)} alone is over the"
            " field bound."
        )
    elif judged.added and (blamed or together >= 1):
        if culprits := _reopening(emptied.campaign, judged.added, ranked, candidates, search):
            opening += f" Without {' or '.join(culprits)}, the other fields can all be met."
        blamed = culprits or blamed or ranked[:1]
    reasons = [Finding("empty_space", opening)]
    misfits = {name: _misfit(fields[name], closest) for name in blamed if fields[name].observed}
    for name in blamed:
        text = _blame(fields[name], described[name], misfits.get(name, ""))
        reasons.append(Finding("field_to_blame", text, name))
    for label, limit in limits.items():
        if isinstance(limit, RmseLimit):
            text = (
                f"{label}: the limit is {limit.at_most:.4g}, and the lowest expected RMSE among the settings"
                f" tried is {limit.rmse(candidates).min():.4g}. Raise the limit, or give the field a `weight`"
                " instead."
            )
            reasons.append(Finding("rmse_limit_not_met", text))
    remedies: dict[str, list[str]] = {}
    for name in misfits:
        remedies.setdefault(_remedy(fields[name], ""), []).append(name)
    reasons += [Finding("empty_space", _remedy(fields[each[0]], listing(each))) for each in remedies.values()]
    factor, rows = None, []
    within_limits = wave.limited(np.zeros(len(candidates)), candidates, 1.0) < 1
    if within_limits.any() and any(field.observed for field in fields.values()):
        campaign_at = scaled_campaigns(emptied.campaign, fields, judged.criterion)
        if factor := reopening_factor(campaign_at, search, candidates):
            counted = emptied.entering[:_COUNTED_POINTS]
            rows = growth(campaign_at, factor, counted, emptied.fraction, emptied.default)
        reasons.append(Finding("empty_space", _growth_in_words(factor, rows)))
    return EmptyAdvice(
        fields=blamed, scores=scores, misfit=misfits, error_factor=factor, growth=rows
    ), reasons


def _reopening(
    campaign: Campaign,
    added: Sum,
    ranked: list[str],
    candidates: np.ndarray,
    search: Callable[[Campaign], Region],
) -> list[str]:
    """The fields without which something would be left. The closest point cannot tell: it splits the blame.

    The few that score worst there get a real search, since what they hide may be tiny.
    """
    *earlier, wave = campaign.waves
    kept = added.kept_without(wave, candidates[Campaign(tuple(earlier)).keeps(candidates)])
    distinct = [name for name in ranked if name not in added.repeats]

    def reopens(name: str) -> bool:
        if kept[name].any():
            return True
        rest = added.without(wave, name)
        if name not in distinct[:_SUSPECTS] or not rest.fields:
            return False
        return search(Campaign((*earlier, rest))).volume > 0

    return [name for name in distinct if reopens(name)]


def _misfit(field: FieldState, closest: np.ndarray) -> str:
    """Where the field misses its observations at the closest setting."""
    maps = read_maps(field.basis_path)
    predicted = maps.warp.inverse(maps.mean + field.matcher.predict(closest)[0][0] @ maps.vectors)
    misfit = (maps.observations - predicted) / maps.error_sd
    if len(misfit) > 1:
        return locate_misfit(misfit, maps.layout)
    observed = maps.observations[0]
    return f"It is {predicted[0]:.4g} there, against {observed:.4g} observed ({misfit[0]:+.3g} sigma)."


def _blame(field: FieldState, about: FieldSummary, misfit: str) -> str:
    """What else is known of why this field objects."""
    if (ranged := field.range) and not field.observed:
        return (
            f"{ranged['runs_inside']} runs lie in its range, and {ranged['acceptable_runs']} in every range."
            " Check the range's units, or widen it or the parameters' ranges."
        )
    if (rate := about["wrongly_ruled_out"].get(field.matcher.bound.kind)) is not None:
        misfit += f" This bound rules out {rate:.1%} of the model's own held-out runs."
    if not about["terminal"] and about["cells"] > 1:
        misfit += " Rotation would not help: the basis reaches the observations, but no setting does."
    return misfit


def _growth_in_words(factor: float | None, rows: list[Growth]) -> str:
    if factor is None:
        return "No larger error in this wave would reopen it."
    shown = rows if len(rows) < 4 else [rows[0], rows[len(rows) // 2], rows[-1]]
    sizes = listing(f"{row['factor']:g} times would leave {100 * row['nroy_fraction']:.3g}%" for row in shown)
    return "Do not scale the errors until something passes, since the factor would then decide the result" + (
        f": {sizes}." if rows else "."
    )
