"""Ingest: one field's runs and observations, paired with the design by run id."""

from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from nroy.errors import NroyError, listing
from nroy.limits import MAX_RUNS, missing_allowed
from nroy.maths.space import Space
from nroy.maths.warp import Warp, fit_warp
from nroy.reading.ensemble import find_output, observed_files, simulated_output
from nroy.reading.grids.fields import read_fields
from nroy.reading.grids.runs import RunFiles
from nroy.reading.stated import observed_value
from nroy.reading.tables.designs import Design, run_key
from nroy.stages.jobs import IngestJob, WaveRuns
from nroy.storage.data_file import EARLIER, TRAINING, VALIDATION, Data, write_data
from nroy.storage.designs import design_names, issued_files, read_designs
from nroy.storage.files import read_json
from nroy.storage.folders import run_folder

_FAR_FROM_GAUSSIAN = (
    "The runs are far from Gaussian, so little may be ruled out, and a truth in their long tail may be lost."
    " Use a `transform`; or give the observation as a number, with the default bound and no `rmse_at_most`."
)


@dataclass
class Output:
    """One wave's design, and what has come of it."""

    design: Design
    files: dict[str, RunFiles]  # by run_key
    failures: dict[str, str] = field(default_factory=dict)  # likewise
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def keys(self) -> list[str]:
        return [run_key(run) for run in self.design.ids]


def ingest_field(job: IngestJob, output: str) -> None:
    write_data(output, ingest(job))


def ingest(job: IngestJob) -> Data:
    outputs = {k: _find_output(about, job) for k, about in job.waves.items()}
    return assemble(job, outputs, *_observed(job, outputs))


def assemble(
    job: IngestJob, outputs: dict[int, Output], observed: RunFiles | None, truth: np.ndarray | None = None
) -> Data:
    """From each wave's output and the observations, on disk or in memory; None if they are in no file."""
    space, wave, proxies = job.space, job.wave, job.proxies
    own, about = outputs[wave], job.waves[wave]
    files, roles, values, left_out = {}, {}, {}, {}
    for number in job.trains_on:
        barred = {run_key(run) for k, run in proxies if k == number}
        for run, (role, row) in _roles(outputs[number], job.waves[number], barred).items():
            label = run if number == wave else f"{run} of wave {number}"
            values[label] = row
            if run_key(run) in outputs[number].files:
                files[label] = outputs[number].files[run_key(run)]
                roles[label] = role if number == wave else EARLIER
            elif number == wave:
                left_out[run] = own.failures.get(run_key(run), "it has no output.")
    if len(files) > MAX_RUNS:
        raise NroyError(f"there are {len(files):,} runs, and the limit is {MAX_RUNS:,}. Shorten the design.")
    expected = len(left_out) + sum(role != EARLIER for role in roles.values())
    _limit_missing(left_out, expected, about.max_missing, own)
    fields = read_fields(files, observed, job.observations, job.extraction)
    left_out |= {run: why for run, why in fields.left_out.items() if roles[run] != EARLIER}
    _limit_missing(left_out, expected, about.max_missing, own)
    warnings = own.warnings + _left_out_warnings(fields.left_out | left_out) + fields.warnings
    strangers = set(own.files) - set(own.keys) - {run_key(run) for k, run in proxies if k == wave}
    if ignored := sorted(run for run in strangers if not design_names([run])):  # those are another wave's
        warnings.append(f"Output with no row in the design is ignored: run {listing(ignored)}.")
    x = space.to_unit(np.array([values[run] for run in fields.ids]))
    kinds = np.array([roles[run] for run in fields.ids])
    if not np.any(kinds == TRAINING):
        raise NroyError(
            "every run is held back for validation, so none is left to train on. Hold fewer back."
        )
    warnings += _unexplored(space, x[kinds != VALIDATION], first_wave=wave == 1)
    observations, warp = fields.observations, Warp()
    if job.observations.value is not None:
        observations = observed_value(job.observations, fields.layout, job.extraction.transform)
        warnings += _out_of_reach(fields.runs[:, 0], observations[0])
    if len(observations) == 1 and (skew := fit_warp(fields.runs[kinds == TRAINING, 0])):
        if observed is None and not job.unwarped:
            warp = skew
        else:
            warnings.append(_FAR_FROM_GAUSSIAN)
    details = {
        "warnings": warnings,
        "notes": own.notes + fields.notes,
        "left_out": left_out,
        "failed": {run: space.to_unit(values[run]) for run in left_out},
        "validation_ids": [run for run in fields.ids if roles[run] == VALIDATION],
        "used": fields.used,
        "warp": asdict(warp),
        "design_size": len(own.design.ids),
        "truth": truth,
        "encoding": asdict(space.encoding),
        "runs": len(fields.ids),
        "cells": fields.runs.shape[1],
        "constant_cells": int(np.sum(fields.runs.min(0) == fields.runs.max(0))),
        "rectilinear": not fields.layout.grid.scattered(),
    }
    designed = space.to_unit(own.design.values)
    return Data(
        fields.layout,
        np.array(fields.ids),
        kinds,
        x,
        fields.runs,
        observations,
        details,
        designed,
        fields.observe,
    )


def _unexplored(space: Space, x: np.ndarray, first_wave: bool) -> list[str]:
    """A later wave may rightly be down to one value of an integer or a category."""
    warnings = []
    for name, discrete, column in zip(space.names, space.discrete, space.from_unit(x).T, strict=True):
        if len(x) < 2 or (discrete and not first_wave):
            continue
        untried = [each for k, each in enumerate(space.categories.get(name, ())) if k not in column]
        if np.ptp(column) == 0:
            value = space.value(name, column[0])
            warnings.append(
                f"The parameter {name} is {value} in every run, so its effect is unknown and the verdict"
                f" holds only at that value. Vary it in the design, or fix it with {{value: {value}}}."
            )
        elif untried:
            warnings.append(
                f"No run has {name} = {listing(untried)}, so the verdict there is a guess. Add such runs, or"
                " take it out of `values`."
            )
    return warnings


def _out_of_reach(runs: np.ndarray, observed: float) -> list[str]:
    if abs(observed - np.clip(observed, runs.min(), runs.max())) <= 10 * np.ptp(runs):
        return []
    return [
        f"The observed value, {observed:.4g}, is far from the runs' {runs.min():.4g} to {runs.max():.4g}."
        " Check units and variable."
    ]


def _find_output(about: WaveRuns, job: IngestJob) -> Output:
    space = job.space
    if about.design and about.receipts:
        runs = [run for path in about.receipts for run in read_json(path)["runs"]]
        paths = {run_key(run["run"]): run["output"] for run in runs if "output" in run}
        design = read_designs([about.design], space)
        _require_own_runs(design, paths, Path(about.receipts[0]).parent, space)
        found = simulated_output(paths, job.extraction.variable)
        failures = {run_key(run["run"]): run["failure"] for run in runs if "failure" in run}
        output = Output(design, found.files, found.failures | failures)
        if stale := [run["run"] for run in runs if run.get("other_command")]:
            output.warnings.append(
                f"Run {listing(stale, 3)} was made by an earlier simulator command, and finished runs are"
                " never repeated. To make it again, delete its folder under runs/ and add `--forcerun"
                " simulate_runs`."
            )
        return output
    if about.design:
        design = read_designs([about.design], space)
        found = find_output(about.ensemble, design.ids, job.extraction, job.observations)
        return Output(design, found.files, found.failures, notes=found.notes)
    found = find_output(about.ensemble, [], job.extraction, job.observations)
    listed = [*found.files, *found.failures]
    issued = issued_files(about.results, about.issued_for, listed)
    if not issued:
        raise NroyError(
            f"the ensemble's runs ({listing(listed, 3)}) belong to no design that nroy issued for this wave."
            " Give the output the ids in the design's `run` column, or point `design` at your own copy of"
            " the table."
        )
    notes = [f"The design is {listing(issued)}, as it was handed out.", *found.notes]
    return Output(read_designs(issued, space), found.files, found.failures, notes=notes)


def _require_own_runs(design: Design, paths: dict[str, str], folder: Path, space: Space) -> None:
    for run, row in zip(design.ids, design.values, strict=True):
        own = run_folder(folder, run, space.setting(row))
        if run_key(run) in paths and Path(paths[run_key(run)]).parent.name != own.name:
            raise NroyError(f"run {run} was made before its row of the design changed. Run snakemake again.")


def _roles(output: Output, about: WaveRuns, barred: set[str]) -> dict[str, tuple[str, np.ndarray]]:
    """Role and parameters of each run that should be used, by id."""
    keys, wanted = output.keys, about.validation
    listed = [] if isinstance(wanted, int) else wanted
    for name, runs in (("exclude", about.exclude), ("validation", listed)):
        if unknown := [run for run in runs if run_key(run) not in keys]:
            raise NroyError(
                f"{name}: run {listing(unknown)} is not in the design, whose ids are"
                f" {listing(output.design.ids, 4)}."
            )
    barred = barred | set(map(run_key, about.exclude))
    held = set(map(run_key, listed))
    if isinstance(wanted, int) and wanted:
        held = set([key for key in keys if key in output.files and key not in barred][-wanted:])
    return {
        run: (VALIDATION if key in held else TRAINING, row)
        for run, key, row in zip(output.design.ids, keys, output.design.values, strict=True)
        if key not in barred
    }


def _limit_missing(left_out: dict[str, str], expected: int, limit: float, output: Output) -> None:
    if len(left_out) > missing_allowed(limit, expected) or len(left_out) == expected:
        strangers = sorted(set(output.files) - set(output.keys))
        raise NroyError(
            f"{len(left_out)} of {expected} runs cannot be used."
            f" {' '.join(_left_out_warnings(left_out)[:3])} "
            + (f"The output has other ids: {listing(strangers, 4)}. " if strangers else "")
            + "Mend the runs, list them under `exclude`, or raise the wave's `max_missing`."
        )


def _left_out_warnings(left_out: dict[str, str]) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for run, reason in left_out.items():
        by_reason.setdefault(reason, []).append(run)
    return [
        f"{'Run' if len(runs) == 1 else 'Each of runs'} {listing(runs, 20)} is left out: {reason}"
        for reason, runs in by_reason.items()
    ]


def _observed(job: IngestJob, outputs: dict[int, Output]) -> tuple[RunFiles | None, np.ndarray | None]:
    """The observations' files, and the true parameters if they are a run of the design."""
    source = job.observations
    if source.path is not None:
        return observed_files(source.path, source.variable or job.extraction.variable), None
    if source.run is None:
        return None, None
    output, key = outputs[source.wave], run_key(source.run)
    if key not in output.files:
        raise NroyError(
            f"observations: wave {source.wave} has no output for run {source.run}; it has"
            f" {listing(output.files, 4)}. Choose one of those, or add `wave:` for a run of another wave."
        )
    return output.files[key], output.design.values[output.keys.index(key)] if key in output.keys else None
