"""From a wave's fitted fields to the matcher that judges points, for the workflow and for `Match`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nroy.config.fields import Field
from nroy.config.method import Matching
from nroy.diagnostics.coverage import survey
from nroy.diagnostics.fields import FieldState
from nroy.diagnostics.judging import Criterion, matcher_for
from nroy.diagnostics.ranges import FittedMetric, judged_as_range, match_ranges
from nroy.diagnostics.rmse import FieldRmse, measure_rmse, rmse_limits
from nroy.diagnostics.together import Sum
from nroy.execution.parallel import thread_map
from nroy.findings import Finding
from nroy.maths.emulators.folds import Fit
from nroy.maths.matching.likelihood import GATE_SHARE, POOL
from nroy.maths.matching.matchers import Campaign, WaveMatcher
from nroy.maths.space import Space
from nroy.storage.basis_file import Maps, Reduced
from nroy.storage.data_file import Data

_SLACK = 0.01  # of a range or a score: a run that was designed on an edge may be rounded over it


@dataclass(frozen=True)
class Fitted:
    """A matched field. What grows with its cells is fetched when it is needed, one field at a time."""

    config: Field
    reduced: Reduced
    fit: Fit
    maps: Callable[[], Maps]
    data: Callable[[], Data]
    checks: Mapping[str, Any] = field(default_factory=dict)  # as the emulators' file holds them
    basis_path: str = ""


@dataclass(frozen=True)
class Judged:
    """A wave, and what went into it."""

    wave: WaveMatcher
    criterion: Criterion
    fields: dict[str, FieldState]
    rmse: dict[str, FieldRmse]
    added: Sum | None  # None if the fields are judged one by one
    findings: list[Finding]  # about the design


def judge_wave(
    fitted: Mapping[str, Fitted],
    matching: Matching,
    space: Space,
    seed: int,
    entering: np.ndarray,
    earlier: tuple[WaveMatcher, ...] = (),
    threads: int = 1,
) -> Judged:
    """`entering` holds uniform points of what the `earlier` waves left."""
    pool = entering[:POOL] if len(entering) else space.sample(seed, POOL)
    outside = _runs_outside(fitted, space, Campaign(earlier))
    criterion = replace(Criterion.of(matching, len(fitted), seed, pool), outside=outside)
    together = matching.together and sum(each.config.kind != "range" for each in fitted.values()) > 1
    if together:
        criterion = replace(criterion, own_share=GATE_SHARE)
    fields = _with_bounds(fitted, criterion, matching.level, threads)
    rmse = {
        name: measure_rmse(
            each.config,
            fields[name].matcher,
            each.fit,
            each.maps(),
            each.data(),
            each.reduced,
            space,
            criterion.level,
        )
        for name, each in fitted.items()
    }
    added = Sum.of(fields, criterion) if together else None
    covered = earlier[-1].coverage if earlier else None
    coverage, findings = survey(space, [each.reduced for each in fitted.values()], covered, entering)
    wave = WaveMatcher(
        {name: each.matcher for name, each in fields.items()},
        matching.tolerate,
        rmse_limits(rmse),
        together=added.rule if added else None,
        coverage=coverage,
    )
    return Judged(wave.in_best_order(pool), criterion, fields, rmse, added, findings)


def _runs_outside(fitted: Mapping[str, Fitted], space: Space, earlier: Campaign) -> frozenset[str]:
    """Training runs that lie outside the box, break a constraint, or are ruled out by the earlier waves."""
    runs: dict[str, np.ndarray] = {}
    for each in fitted.values():
        runs.update(zip(each.reduced.details["ids"], each.reduced.x[:, : len(space)], strict=True))
    x = np.array(list(runs.values()))
    inside = np.all(np.abs(x - 0.5) < 0.5 + _SLACK, axis=1) & space.allows(x)
    inside &= earlier.score(x, 1 + _SLACK) < 1 + _SLACK
    return frozenset(run for run, kept in zip(runs, inside, strict=True) if not kept)


def _with_bounds(
    fitted: Mapping[str, Fitted], criterion: Criterion, level: float, threads: int
) -> dict[str, FieldState]:
    """Ranges share one risk, which is never more than the wave's `level` leaves."""
    configs = {name: each.config for name, each in fitted.items()}
    ranged = {
        name: FittedMetric(each.reduced, each.fit, each.maps())
        for name, each in fitted.items()
        if judged_as_range(each.config, each.reduced.details)
    }
    shares = sum(1.0 if configs[name].kind == "range" else criterion.own_share for name in ranged)
    risk = min(shares * (1 - criterion.level), 1 - level)
    ranges = match_ranges(ranged, configs, risk, criterion.pool, criterion.seed)

    def judge(name: str) -> FieldState:
        each = fitted[name]
        matcher, about = ranges.get(name) or (matcher_for(each.reduced, each.fit, criterion), None)
        return FieldState(each.reduced, each.fit, each.checks, matcher, each.basis_path, about)

    with thread_map(threads, "Calibrating bounds") as mapper:  # NetCDF is read outside: it is not thread-safe
        return dict(zip(fitted, mapper(judge, list(fitted)), strict=True))
