"""Evaluate: bounds, a million implausibilities, and the wave's summary."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nroy.config.compute import Compute
from nroy.diagnostics.best import tune
from nroy.diagnostics.exploration import Exploration, entering_points, explore, search
from nroy.diagnostics.failures import find_failures
from nroy.diagnostics.fields import FieldState, describe, emulator_warnings
from nroy.diagnostics.judging import Criterion, matcher_for
from nroy.diagnostics.predictions import predict_unmatched
from nroy.diagnostics.ranges import RangeSummary, match_ranges, range_warnings, read_metric_fit
from nroy.diagnostics.rmse import FieldRmse, measure_rmse, rmse_limits
from nroy.maths.matching.likelihood import POOL
from nroy.maths.matching.matchers import Campaign, FieldMatcher, WaveMatcher
from nroy.maths.matching.validation import survives_better_emulator
from nroy.maths.sampling.rejection import STORED, Tally, box_points, lowest_by_pair
from nroy.maths.space import Space
from nroy.stages.jobs import EvaluateJob
from nroy.storage.basis_file import read_maps, read_reduced
from nroy.storage.data_file import read_data
from nroy.storage.designs import hand_out, origins
from nroy.storage.emulator_file import read_fit
from nroy.storage.files import read_json, write_json
from nroy.storage.folders import WaveFolder
from nroy.storage.netcdf import Record, write_record
from nroy.storage.predictions import add_verdicts, category_legend
from nroy.storage.waves import read_campaign, wave_digest

STORED_BOX_POINTS = 10_000
_TRIAL_POINTS = 2000


def evaluate_wave(job: EvaluateJob, compute: Compute, threads: int = 1) -> None:
    folder, space, matching, seed = job.folder, job.space, job.matching, job.seed
    matched = [name for name, field in job.fields.items() if field.kind != "predicted"]
    pool = entering_points(folder, space, seed, POOL)
    criterion = Criterion.of(
        matching, len(matched), seed, pool if len(pool) else box_points(seed, 0, POOL, len(space))
    )
    level, ranged = criterion.level, [name for name in matched if job.fields[name].kind == "range"]
    risk = min(len(ranged) * (1 - level), 1 - matching.level)
    ranges = match_ranges(
        {name: read_metric_fit(folder, name) for name in ranged}, job.fields, risk, criterion.pool, seed
    )
    fields = {name: _load(folder, name, criterion, ranges.get(name)) for name in matched}
    rmse = {name: _rmse(job, name, field, level) for name, field in fields.items()}
    wave = WaveMatcher(
        {name: field.matcher for name, field in fields.items()}, matching.tolerate, rmse_limits(rmse)
    )
    earlier = read_campaign(folder.earlier)
    before: dict[str, Any] = (
        read_json(folder.earlier[-1].summary)
        if folder.earlier
        else {"digest": "", "status": "ok", "nroy_fraction": 1.0}
    )
    campaign = Campaign((*earlier.waves, wave))
    found = explore(campaign, len(space), matching.samples, seed, threads, compute.model_dump())
    warnings: list[tuple[str, str]] = []
    described: dict[str, Any] = {}
    over, alone = _shares_ruled_out(found.tally, wave, entering_points(folder, space, seed, STORED))
    for k, (name, field) in enumerate(fields.items()):
        about = described[name] = describe(field, level, seed)
        about |= {"data": job.data[name], "rules_out": over[k], "rules_out_alone": alone[k]}
        own = field.reduced.details["warnings"] + emulator_warnings(about, field.matcher.bound.kind, level)
        own += range_warnings(field.range) if field.range else []
        about["rmse"] = rmse[name].record
        if about["terminal"]:
            from nroy.diagnostics.advice import terminal_advice

            about["advice"] = terminal_advice(field, about, level)
            own.append(about["advice"]["text"])
        warnings += [(name, text) for text in own]
    if before["status"] == "ok" and folder.earlier:
        warnings += [("", text) for text in _extrapolation(folder, space, fields, before)]
    predictions, unmatched_warnings = predict_unmatched(folder, job.fields, found.points, seed)
    warnings += unmatched_warnings
    failures = find_failures(folder, space, seed, list(job.fields))
    tuning = tune(rmse, campaign, space, found.points, pool, failures.likely)
    summary = {
        "wave": folder.wave,
        "scenario": folder.scenario,
        "status": "ok" if found.fraction else "empty",
        "runs": max(about["runs"] for about in described.values()),
        "design_size": max(field.reduced.details["design_size"] for field in fields.values()),
        "samples": matching.samples,
        "nroy_fraction": found.fraction,
        "nroy_fraction_error": found.error,
        "nroy_fraction_interval": found.interval,
        "previous_fraction": before["nroy_fraction"],
        "sampler": found.method,
        "seed": seed,
        **matching.model_dump(include={"level", "level_for", "bound", "tolerate"}),
        "field_level": level,
        "campaign_level": max(0.0, _level_so_far(folder) - matching.wave_risk(len(matched))),
        "warnings": _merged(warnings, len(job.fields)),
        "ranges": space.as_dict(),
        "closest": _point(campaign, space, found.nearest[0]),
        "truth": _truth(campaign, space, job.truth, fields),
        "best": tuning.best,
        "default": tuning.default,
        "fields": described,
        "unmatched": {name: job.data[name] for name in job.fields if name not in fields},
        "predictions": predictions,
        "failures": failures.summary(found.points),
        "digest": wave_digest(wave, before["digest"]),
        "previous_digest": before["digest"],
    }
    if found.fraction:
        summary |= _remaining(found, space, wave, described, seed)
    elif before["status"] == "empty":
        summary |= {
            "certainly_empty": campaign.certainly_empty,
            "reason": f"Wave {folder.wave - 1} left nothing; see its report.",
        }
    else:
        from nroy.diagnostics.advice import empty_advice

        # Larger errors move the best match, so candidates come from all that the earlier waves left.
        candidates = np.concatenate(
            [found.nearest[:1000], entering_points(folder, space, seed, _TRIAL_POINTS)]
        )
        searcher = partial(search, d=len(space), seed=seed, threads=threads, mix=False)
        advice = empty_advice(campaign, fields, described, candidates, criterion, searcher)
        summary |= {
            "certainly_empty": campaign.certainly_empty,
            "reason": advice.pop("text"),
            "advice": advice,
        }
    write_record(
        folder.samples, _samples(campaign, space, found, min(matching.samples, STORED_BOX_POINTS), seed)
    )
    searched = {
        "nroy_fraction": found.fraction or before["nroy_fraction"] or 1.0,
        "nroy_fraction_error": found.error,
    }
    hand_out(folder.best, folder.results, folder.wave + 1, space, tuning.points, searched)
    write_json(folder.summary, summary)


def _load(
    folder: WaveFolder, name: str, criterion: Criterion, ranged: tuple[FieldMatcher, RangeSummary] | None
) -> FieldState:
    path = folder.file(name, "basis.nc")
    reduced, (fit, checks) = read_reduced(path), read_fit(folder.file(name, "emulator.nc"))
    matcher, about = ranged or (matcher_for(reduced, fit, criterion), None)
    return FieldState(reduced, fit, checks, matcher, path, about)


def _rmse(job: EvaluateJob, name: str, field: FieldState, level: float) -> FieldRmse:
    maps, data = read_maps(field.basis_path), read_data(str(Path(job.folder.results, job.data[name])))
    return measure_rmse(
        job.fields[name], field.matcher, field.fit, maps, data, field.reduced.rows, job.space, level
    )


def _level_so_far(folder: WaveFolder) -> float:
    return read_json(folder.earlier[-1].summary)["campaign_level"] if folder.earlier else 1.0


def _shares_ruled_out(tally: Tally, wave: WaveMatcher, entering: np.ndarray) -> np.ndarray:
    """By each field, and by it alone. If earlier waves left few samples, their own points are used."""
    if tally.judged >= min(len(entering), 1000):
        return np.array([tally.over, tally.alone]) / max(tally.judged, 1)
    over = np.array([field.score(entering, 1.0) >= 1 for field in wave.fields.values()])
    return np.array([over.mean(1), (over & (over.sum(0) == 1)).mean(1)])


def _merged(warnings: list[tuple[str, str]], fields: int) -> list[str]:
    """Each warning once, after the names of the fields it concerns unless that is all of several."""
    names: dict[str, list[str]] = {}
    for name, text in warnings:
        names.setdefault(text, []).append(name)
    return [
        text if not own[0] or len(own) == fields > 1 else f"{', '.join(own)}: {text}"
        for text, own in names.items()
    ]


def _extrapolation(
    folder: WaveFolder, space: Space, fields: dict[str, FieldState], before: dict[str, Any]
) -> list[str]:
    """Warn if the earlier waves now leave space in which this wave has no runs."""
    cure = "so its emulators extrapolate there and may rule out too much. Add a wave, or set include_earlier."
    first = next(iter(fields.values()))
    for origin in origins(folder.results, first.reduced.details["ids"]):
        then, now = origin["nroy_fraction"], before["nroy_fraction"]
        if now - then > 0.1 * then + 3 * np.hypot(
            origin["nroy_fraction_error"], before["nroy_fraction_error"]
        ):
            return [
                f"The earlier waves now leave {now / then:.3g} times the space that this wave's runs were"
                f" designed in, {cure}"
            ]
    points, share = entering_points(folder, space, 0, _TRIAL_POINTS), 0.0
    for field in fields.values():
        held = [variance[:, 0, 0] for _, variance in field.fit.held_out]
        share = max(
            share, float(np.mean(field.matcher.predict(points)[1][:, 0] > np.concatenate(held).max()))
        )
    return (
        [f"About {share:.0%} of what the earlier waves leave lies beyond this wave's runs, {cure}"]
        if share > 0.2
        else []
    )


def _point(campaign: Campaign, space: Space, unit: np.ndarray) -> dict[str, Any]:
    score = float(campaign.score(unit[None])[0])
    return {
        "parameters": space.setting(space.from_unit(unit)),
        "score": score,
        "nroy": score < 1,
    }


def _truth(
    campaign: Campaign, space: Space, given: list[float] | None, fields: dict[str, FieldState]
) -> dict[str, Any] | None:
    """The stated truth, or the proxy run's parameters if all fields share one."""
    proxies = [field.reduced.details["truth"] for field in fields.values() if not field.range] or [None]
    values = given or (proxies[0] if all(each == proxies[0] for each in proxies) else None)
    return None if values is None else _point(campaign, space, space.to_unit(np.array(values)))


def _remaining(
    found: Exploration, space: Space, wave: WaveMatcher, described: dict[str, Any], seed: int
) -> dict[str, Any]:
    points = found.points
    ends = np.array(
        [np.minimum(found.tally.lower, points.min(0)), np.maximum(found.tally.upper, points.max(0))]
    )
    middle = np.quantile(points, [0.025, 0.5, 0.975], axis=0)
    values = space.from_unit(np.concatenate([ends, middle]))
    keys = ("min", "max", "lower_95", "median", "upper_95")
    parameters = {
        name: (
            dict(zip(keys, values[:, j], strict=True))
            | {
                "share": ends[1, j] - ends[0, j],
                "share_95": middle[2, j] - middle[0, j],
            }
        )
        for j, name in enumerate(space.names)
    }
    for name, choices in space.categories.items():  # their quantiles are only places in the list
        places = space.from_unit(points)[:, space.names.index(name)]
        parameters[name]["values"] = {str(each): np.mean(places == k) for k, each in enumerate(choices)}
    rng = np.random.default_rng([seed, 6])
    failing = sum(
        ~survives_better_emulator(field, _plain_bound(field, described[name]), points[:_TRIAL_POINTS], rng)
        for name, field in wave.fields.items()
    )
    return {"parameters": parameters, "left_by_perfect_emulators": np.mean(failing <= wave.tolerate)}


def _plain_bound(field: FieldMatcher, about: dict[str, Any]) -> float:
    """Perfect emulators need no allowance for overconfidence; a rotated basis keeps its own for noise."""
    return (
        field.bound.value
        if field.bound.kind == "field" or about["basis"] == "rotated"
        else about["coefficient_bound"]
    )


def _samples(campaign: Campaign, space: Space, found: Exploration, stored: int, seed: int) -> Record:
    points, record = box_points(seed, 0, stored, len(space)), Record()
    record.add("parameter", "parameter", space.names)
    record.add(
        "parameters",
        "point parameter",
        space.from_unit(points),
        long_name="the first points of the whole box",
        **category_legend(space),
    )
    add_verdicts(record, campaign, points)
    record.add(
        "nroy_parameters",
        "nroy_point parameter",
        space.from_unit(found.points),
        long_name="uniform points of NROY space",
        **category_legend(space),
    )
    lowest, view = found.tally.lowest, np.array([np.zeros(len(space)), np.ones(len(space))])
    if len(found.points) > found.tally.found:  # too small for the box's points to map, so zoom in on it
        margin = 0.1 * np.ptp(found.points, axis=0)
        view = np.clip([found.points.min(0) - margin, found.points.max(0) + margin], 0, 1)
        lowest = lowest_by_pair((found.points - view[0]) / np.ptp(view, axis=0), campaign.score(found.points))
    elif len(found.nearest) > 1:
        lowest = np.minimum(lowest, lowest_by_pair(found.nearest, campaign.score(found.nearest)))
    record.add("view", "end parameter", view, long_name="the part of the unit cube that lowest_score covers")
    record.add("lowest_score", "pair row_bin column_bin", lowest, long_name="implausibility over its bound")
    return record
