"""Evaluate: bounds, a million implausibilities, and the wave's summary."""

from functools import partial
from pathlib import Path

from nroy.config.compute import Compute
from nroy.config.fields import Field
from nroy.diagnostics.advice import Emptied, empty_advice, terminal_advice
from nroy.diagnostics.best import tune
from nroy.diagnostics.exploration import Entering, entering_points, explore, samples_record, search
from nroy.diagnostics.failures import find_failures
from nroy.diagnostics.fields import FieldState, FieldSummary, describe
from nroy.diagnostics.judging import Criterion, matcher_for
from nroy.diagnostics.predictions import predict_unmatched
from nroy.diagnostics.ranges import FittedMetric, judged_as_range, match_ranges, range_warnings
from nroy.diagnostics.rmse import FieldRmse, measure_rmse, rmse_limits
from nroy.diagnostics.summary import Before, known_truth, remaining, shares_ruled_out, verdict_at
from nroy.diagnostics.warnings import emulator_warnings, extrapolation
from nroy.execution.parallel import thread_map
from nroy.findings import Finding, about_field, worded
from nroy.maths.matching.likelihood import POOL
from nroy.maths.matching.matchers import Campaign, WaveMatcher
from nroy.maths.sampling.rejection import STORED, box_points
from nroy.stages.jobs import EvaluateJob
from nroy.storage.basis_file import read_maps, read_reduced
from nroy.storage.data_file import read_data
from nroy.storage.designs import hand_out
from nroy.storage.emulator_file import read_fit
from nroy.storage.files import write_json
from nroy.storage.netcdf import write_record
from nroy.storage.waves import read_campaign, wave_digest


def evaluate_wave(job: EvaluateJob, compute: Compute, threads: int = 1) -> None:
    """Writes the wave's samples.nc, best.csv and, last of all, summary.json."""
    folder, space, matching, seed = job.folder, job.space, job.matching, job.seed
    before, entering = Before.of(folder), entering_points(folder, space, seed, STORED)
    matched = {name: field for name, field in job.fields.items() if field.kind != "predicted"}
    pool = entering[:POOL] if len(entering) else box_points(seed, 0, POOL, len(space))
    criterion = Criterion.of(matching, len(matched), seed, pool)
    fields, rmse = _judges(job, matched, criterion, threads)
    wave = WaveMatcher(
        {name: field.matcher for name, field in fields.items()}, matching.tolerate, rmse_limits(rmse)
    )
    campaign = Campaign((*read_campaign(folder.earlier).waves, wave.in_best_order(pool)))

    left = Entering(entering, before.fraction, before.error)
    found = explore(campaign, left, matching.samples, seed, threads, compute.model_dump())
    shares = dict(zip(fields, shares_ruled_out(found.tally, wave, entering).T, strict=True))
    described = {
        name: describe(field, criterion, job.data[name], shares[name], rmse[name].record)
        for name, field in fields.items()
    }
    for name, field in matched.items():
        if field.label:
            described[name]["label"] = field.label
    warnings = [
        finding
        for name, field in fields.items()
        for finding in about_field(name, _findings(field, described[name], criterion))
    ]
    if before.fraction and folder.earlier:
        warnings += map(Finding.stored, extrapolation(folder, space, fields, before))
    predictions, unmatched_warnings = predict_unmatched(folder, job.fields, found.points, seed)
    warnings += unmatched_warnings
    failures = find_failures(folder, space, seed, list(job.fields))
    tuning = tune(rmse, campaign, space, found.points, pool, failures.likely)
    summary: dict[str, object] = {
        "wave": folder.wave,
        "scenario": folder.scenario,
        "status": "ok" if found.fraction else "empty",
        "runs": max(about["runs"] for about in described.values()),
        "design_size": max(field.reduced.details["design_size"] for field in fields.values()),
        "samples": matching.samples,
        "nroy_fraction": found.fraction,
        "nroy_fraction_error": found.error,
        "nroy_fraction_interval": found.interval,
        "previous_fraction": before.fraction,
        "sampler": found.method,
        "seed": seed,
        **matching.model_dump(include={"level", "level_for", "bound", "tolerate"}),
        "field_level": criterion.level,
        "campaign_level": max(0.0, before.level - matching.wave_risk(len(matched))),
        "warnings": worded(warnings, len(job.fields)),
        "findings": warnings,
        "ranges": space.as_dict(),
        "closest": verdict_at(campaign, space, found.nearest[0]),
        "truth": known_truth(campaign, space, job.truth, fields),
        "best": tuning.best,
        "default": tuning.default,
        "fields": described,
        "unmatched": {name: job.data[name] for name in job.fields if name not in fields},
        "predictions": predictions,
        "failures": failures.summary(found.points),
        "digest": wave_digest(wave, before.digest),
        "previous_digest": before.digest,
    }
    if found.fraction:
        summary |= remaining(found, space, wave, described, seed)
    elif before.fraction:
        emptied = Emptied(campaign, found.nearest, entering, before.fraction, space.default_point())
        searcher = partial(search, d=len(space), seed=seed, threads=threads, mix=False)
        advice, reason = empty_advice(emptied, fields, described, criterion, searcher)
        summary |= {"certainly_empty": campaign.certainly_empty, "reason": reason, "advice": advice}
    else:
        reason = f"Wave {folder.wave - 1} left nothing; see its report."
        summary |= {"certainly_empty": campaign.certainly_empty, "reason": reason}

    write_record(folder.samples, samples_record(campaign, space, found, matching.samples, seed))
    searched = {"nroy_fraction": found.fraction or before.fraction or 1.0, "nroy_fraction_error": found.error}
    hand_out(folder.best, folder.results, folder.wave + 1, space, tuning.points, searched)
    write_json(folder.summary, summary)


def _judges(
    job: EvaluateJob, matched: dict[str, Field], criterion: Criterion, threads: int
) -> tuple[dict[str, FieldState], dict[str, FieldRmse]]:
    """Each field with its bound, and its expected RMSE."""
    bases = {name: job.folder.file(name, "basis.nc") for name in matched}
    stored = {
        name: (read_reduced(bases[name]), *read_fit(job.folder.file(name, "emulator.nc"))) for name in matched
    }
    ranged = {
        name: FittedMetric(reduced, fit, read_maps(bases[name]))
        for name, (reduced, fit, _) in stored.items()
        if judged_as_range(matched[name], reduced.details)
    }
    risk = min(len(ranged) * (1 - criterion.level), 1 - job.matching.level)
    ranges = match_ranges(ranged, job.fields, risk, criterion.pool, job.seed)

    def judge(name: str) -> FieldState:
        reduced, fit, checks = stored[name]
        matcher, about = ranges.get(name) or (matcher_for(reduced, fit, criterion), None)
        return FieldState(reduced, fit, checks, matcher, bases[name], about)

    with thread_map(threads, "Calibrating bounds") as mapper:  # NetCDF is read outside: it is not thread-safe
        fields = dict(zip(matched, mapper(judge, list(matched)), strict=True))
    return fields, {name: _rmse(job, name, field, criterion.level) for name, field in fields.items()}


def _findings(field: FieldState, about: FieldSummary, criterion: Criterion) -> list[Finding]:
    """A terminal case also adds its advice to `about`."""
    warnings = field.reduced.details["warnings"] + emulator_warnings(
        about, field.matcher.bound.kind, criterion.level
    )
    if field.range:
        warnings += range_warnings(field.range)
    elif about["terminal"]:
        about["advice"] = terminal_advice(field, about, criterion.level)
        warnings.append(Finding("terminal_case", about["advice"]["text"]))
    return warnings


def _rmse(job: EvaluateJob, name: str, field: FieldState, level: float) -> FieldRmse:
    maps, data = read_maps(field.basis_path), read_data(str(Path(job.folder.results, job.data[name])))
    return measure_rmse(
        job.fields[name], field.matcher, field.fit, maps, data, field.reduced.rows, job.space, level
    )
