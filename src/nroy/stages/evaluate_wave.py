"""Evaluate: bounds, a million implausibilities, and the wave's summary."""

from functools import partial
from pathlib import Path

from nroy.config.compute import Compute
from nroy.diagnostics.advice import Emptied, empty_advice, terminal_advice
from nroy.diagnostics.best import tune
from nroy.diagnostics.campaign import campaign_rows, next_step
from nroy.diagnostics.exploration import (
    Entering,
    entering_points,
    explore,
    samples_record,
    search,
    search_within,
)
from nroy.diagnostics.failures import find_failures
from nroy.diagnostics.fields import FieldState, FieldSummary, describe
from nroy.diagnostics.judging import Criterion
from nroy.diagnostics.predictions import predict_unmatched
from nroy.diagnostics.ranges import range_warnings, read_metric_fit
from nroy.diagnostics.summary import Before, known_truth, remaining, shares_ruled_out, verdict_at
from nroy.diagnostics.together import describe_sum, sum_findings
from nroy.diagnostics.warnings import emulator_warnings, extrapolation
from nroy.diagnostics.wave import Fitted, judge_wave
from nroy.findings import Finding, about_field, worded
from nroy.maths.matching.matchers import Campaign
from nroy.maths.sampling.rejection import STORED
from nroy.stages.jobs import EvaluateJob
from nroy.storage.basis_file import read_maps, read_reduced
from nroy.storage.data_file import read_data
from nroy.storage.designs import hand_out
from nroy.storage.emulator_file import read_fit
from nroy.storage.files import read_json, write_json
from nroy.storage.netcdf import write_record
from nroy.storage.waves import read_campaign, wave_digest


def evaluate_wave(job: EvaluateJob, compute: Compute, threads: int = 1) -> None:
    """Writes the wave's samples.nc, best.csv and, last of all, summary.json."""
    folder, space, matching, seed = job.folder, job.space, job.matching, job.seed
    before, entering = Before.of(folder), entering_points(folder, space, seed, STORED)
    matched = {name: field for name, field in job.fields.items() if field.kind != "predicted"}
    earlier = read_campaign(folder.earlier).waves
    fitted = {name: read_field(job, name) for name in matched}
    judged = judge_wave(fitted, matching, space, seed, entering, earlier, threads)
    wave, fields, rmse, criterion = judged.wave, judged.fields, judged.rmse, judged.criterion
    campaign, pool = Campaign((*earlier, wave)), criterion.pool

    left = Entering(entering, before.fraction, before.error)
    found = explore(
        campaign, left, matching.samples, seed, threads, compute.model_dump(), matching.search_within
    )
    shares = dict(zip(fields, shares_ruled_out(found.tally, wave, entering).T, strict=True))
    described = {
        name: describe(field, criterion, job.data[name], shares[name], rmse[name].record)
        for name, field in fields.items()
    }
    for name, field in matched.items():
        if field.label:
            described[name]["label"] = field.label
    warnings = judged.findings + [
        finding
        for name, field in fields.items()
        for finding in about_field(name, _findings(field, described[name], criterion))
    ]
    if before.fraction and folder.earlier:
        warnings += map(Finding.stored, extrapolation(folder, space, fields, before))
    predictions, unmatched_warnings = predict_unmatched(folder, job.fields, space, found.points, seed)
    warnings += unmatched_warnings
    together = None
    if judged.added:
        inside, outside = (
            found.points if found.fraction else found.nearest,
            entering if len(entering) else pool,
        )
        together = describe_sum(judged.added, wave, outside, before.fraction, inside, found.fraction)
        warnings += sum_findings(together)
    failures = find_failures(folder, space, seed, list(job.fields), job.best.cautious)
    predicted = {name: read_metric_fit(folder, name) for name in predictions}
    tuning = tune(
        rmse, campaign, space, found.points, pool, job.best, seed, failures.likely, predicted, failures.bounds
    )
    design_size = max(field.reduced.details["design_size"] for field in fields.values())
    summaries = [read_json(each.summary) for each in folder.earlier]
    rows = campaign_rows(summaries, design_size, found.fraction, tuning)
    summary: dict[str, object] = {
        "wave": folder.wave,
        "scenario": folder.scenario,
        "status": "ok" if found.fraction else "empty",
        "runs": max(about["runs"] for about in described.values()),
        "design_size": design_size,
        "samples": matching.samples,
        "nroy_fraction": found.fraction,
        "nroy_fraction_error": found.error,
        "nroy_fraction_interval": found.interval,
        "previous_fraction": before.fraction,
        "sampler": found.method,
        "seed": seed,
        **matching.model_dump(include={"level", "level_for", "bound", "tolerate"}),
        "together": together,
        "coverage": wave.coverage.as_dict(),
        "field_level": criterion.level,
        "campaign_level": max(0.0, before.level - matching.wave_risk(len(matched))),
        "warnings": worded(warnings, len(job.fields)),
        "findings": warnings,
        "ranges": space.as_dict(),
        "closest": verdict_at(campaign, space, found.nearest[0]),
        "truth": known_truth(campaign, space, job.truth, fields),
        "best": tuning.best,
        "default": tuning.default,
        "campaign": rows,
        "next_step": next_step(tuning, rows[-1], described, warnings, wave.coverage),
        "fields": described,
        "unmatched": {name: job.data[name] for name in job.fields if name not in fields},
        "predictions": predictions,
        "failures": failures.summary(found.points),
        "digest": wave_digest(wave, before.digest),
        "previous_digest": before.digest,
    }
    if found.fraction:
        summary |= remaining(found, space, wave, described, seed)
    else:
        reasons = [Finding("empty_space", f"Wave {folder.wave - 1} left nothing; see its report.")]
        if before.fraction:
            emptied = Emptied(campaign, found.nearest, entering, before.fraction, space.default_point())
            searcher = partial(search, d=len(space), seed=seed, threads=threads, mix=False)
            if earlier and matching.search_within:
                searcher = partial(search_within, entering=left, seed=seed, threads=threads, mix=False)
            summary["advice"], reasons = empty_advice(emptied, judged, described, searcher)
        lines = [f"{each.field}: {each.text}" if each.field else each.text for each in reasons]
        summary |= {
            "certainly_empty": campaign.certainly_empty,
            "reason": "\n".join(lines),
            "reasons": reasons,
        }

    samples = samples_record(campaign, space, found, matching.samples, seed)
    if draws := tuning.draws:
        meaning = "draws of where the best setting may be"
        samples.add("likely_parameters", "draw parameter", space.from_unit(draws.likely), long_name=meaning)
        samples.add(
            "exploit_parameters", "draw parameter", space.from_unit(draws.wider), long_name="wider ones"
        )
    write_record(folder.samples, samples)
    searched = {"nroy_fraction": found.fraction or before.fraction or 1.0, "nroy_fraction_error": found.error}
    hand_out(folder.best, folder.results, folder.wave + 1, space, tuning.points, searched)
    write_json(folder.summary, summary)


def read_field(job: EvaluateJob, name: str) -> Fitted:
    """From the wave's folder."""
    basis, data = job.folder.file(name, "basis.nc"), str(Path(job.folder.results, job.data[name]))
    fit, checks = read_fit(job.folder.file(name, "emulator.nc"))
    maps = partial(read_maps, basis)
    return Fitted(job.fields[name], read_reduced(basis), fit, maps, partial(read_data, data), checks, basis)


def _findings(field: FieldState, about: FieldSummary, criterion: Criterion) -> list[Finding]:
    """A terminal case also adds its advice to `about`."""
    warnings = field.reduced.details["warnings"] + emulator_warnings(
        about, field.matcher.bound.kind, criterion.level
    )
    if field.range:
        warnings += range_warnings(field.range)
    elif about["terminal"]:
        about["advice"] = advice = terminal_advice(field, about, criterion.level)
        warnings.append(Finding("terminal_case", advice["text"]))
    return warnings
