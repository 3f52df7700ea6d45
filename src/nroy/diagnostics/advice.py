"""Advice when a field is in the terminal case, or NROY space is empty."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from nroy.diagnostics.fields import FieldState, FieldSummary
from nroy.diagnostics.judging import Criterion, matcher_for
from nroy.errors import listing
from nroy.grid import Layout
from nroy.maths.basis.vectors import Basis, Projection, candidate_basis, chi2_bound, choose_basis
from nroy.maths.emulators.folds import Fit, fit_field
from nroy.maths.matching.matchers import Campaign, FieldMatcher
from nroy.maths.sampling.error_factor import reopening_factor, smallest_factor
from nroy.maths.sampling.subset_simulation import Region
from nroy.reading.grids.places import describe_cell, describe_value
from nroy.storage.basis_file import read_maps


def _basis_at(field: FieldState, factor: float, level: float) -> Basis:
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


def terminal_advice(field: FieldState, about: FieldSummary, level: float) -> dict[str, Any]:
    reduced = field.reduced
    whitened, settings, bound = reduced.whitened, reduced.settings, chi2_bound(reduced.whitened.cells, level)

    def passes(factor: float) -> bool:
        return (
            Projection(whitened.loosened(factor), _basis_at(field, factor, level), settings.uncertainty).error
            <= bound
        )

    maps = read_maps(field.basis_path)
    rotated = Projection(whitened, candidate_basis(whitened, settings, "rotated"), settings.uncertainty).error
    advice: dict[str, Any] = {
        "misfit": locate_misfit(maps.residual / maps.error_sd, maps.layout),
        "rotated_reconstruction_error": rotated,
        "rotation_helps": rotated <= bound,
        "error_factor": smallest_factor(passes),
    }
    rotation = f"Rotation would not end it ({rotated:,.0f})."
    if advice["rotation_helps"]:
        rotation = "Rotation would end it: set basis: {method: rotated}."
    own = about["held_out_terminal"]
    cause = "the model differs from the observations by more than the errors allow"
    if own > 0.2:
        cause = "the errors are tighter than this ensemble can resolve"
    sentences = [
        (
            "Terminal case: the basis cannot come within the stated errors of the observations "
            f"(reconstruction error {about['reconstruction_error']:,.0f}, bound {bound:,.0f})."
        ),
        advice["misfit"],
        rotation,
        f"The model's own held-out runs fail this test {own:.0%} of the time, so {cause}.",
    ]
    if factor := advice["error_factor"]:
        sentences.append(f"Errors {factor:g} times as large would end it{_how([field], factor)}.")
    return advice | {"text": " ".join(sentences)}


def _how(fields: list[FieldState], factor: float) -> str:
    present = {field.reduced.details["error_factor"] for field in fields}
    return f" (error: {{factor: {present.pop() * factor:g}}})" if len(present) == 1 else ""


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
    campaign: Campaign,
    fields: dict[str, FieldState],
    described: dict[str, FieldSummary],
    candidates: np.ndarray,
    criterion: Criterion,
    search: Callable[[Campaign], Region],
) -> dict[str, Any]:
    """`candidates` are low-scoring points, the closest first."""
    wave, closest = campaign.waves[-1], candidates[:1]
    scores = {name: float(field.matcher.score(closest)[0]) for name, field in fields.items()}
    # The closest point lies where the deciding fields tie; the others have room to spare.
    blamed = [name for name in sorted(scores, key=lambda name: -scores[name]) if scores[name] >= 1]
    factor = reopening_factor(_campaign_at(campaign, fields, criterion), search, candidates)
    if wave.certainly_empty:
        blamed = [name for name, field in wave.fields.items() if field.certainly_over]
        sentences = [
            f"NROY space is certainly empty: the reconstruction error of {listing(blamed)} alone is over the"
            " field bound."
        ]
    else:
        ratios = (
            listing(f"{name} is {scores[name]:.3g} times its bound" for name in blamed)
            or "an earlier wave rules it out"
        )
        sentences = [
            f"At the closest setting found, {ratios}. A tiny region elsewhere could have been missed."
        ]
    misfits = {}
    for name in blamed:
        if ranged := fields[name].range:
            sentences.append(
                f"{name}: {ranged['runs_inside']} runs lie in its range, and {ranged['acceptable_runs']}"
                " in every range. Check the range's units, or widen it or the parameters' ranges."
            )
            continue
        maps, about = read_maps(fields[name].basis_path), described[name]
        miss = maps.observations - maps.mean - fields[name].matcher.predict(closest)[0][0] @ maps.vectors
        misfits[name] = locate_misfit(miss / maps.error_sd, maps.layout)
        rate = about["wrongly_ruled_out"][criterion.kind]
        sentences.append(
            f"{name}: {misfits[name]} This bound rules out {rate:.1%} of the model's own held-out runs."
        )
        if not about["terminal"]:
            sentences[-1] += (
                " Rotation would not help: the basis reaches the observations, but no setting does."
            )
    if factor is None:
        sentences.append("No larger error in this wave would reopen it.")
    else:
        how = _how(list(fields.values()), factor)
        sentences.append(
            f"Errors {factor:g} times as large in every field of this wave would reopen it{how}; 10% less"
            " would not."
        )
    return {
        "fields": blamed,
        "scores": scores,
        "misfit": misfits,
        "error_factor": factor,
        "text": "\n".join(sentences),
    }


def _campaign_at(
    campaign: Campaign, fields: dict[str, FieldState], criterion: Criterion
) -> Callable[[float], Campaign]:
    """The campaign that a rerun with all of the last wave's errors scaled would give."""
    from nroy.maths.emulators.gp_fit import fit_emulators

    fits: dict[tuple[str, str], Fit] = {
        (name, field.fit.basis.method): field.fit for name, field in fields.items()
    }

    def matcher(name: str, field: FieldState, factor: float) -> FieldMatcher:
        if field.range:
            return field.matcher
        reduced, emulators = field.reduced, field.fit.emulators
        basis = _basis_at(field, factor, criterion.level)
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
