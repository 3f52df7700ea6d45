"""Ingest: one field's runs and observations, paired with the design by run id."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from nroy.config.fields import Observations
from nroy.errors import NroyError, listing
from nroy.limits import MAX_RUNS, missing_allowed
from nroy.maths.space import Space
from nroy.reading.grids.fields import read_fields
from nroy.reading.grids.runs import RunFiles, find_runs
from nroy.reading.locate import matching_files
from nroy.reading.tables.designs import Design, run_key
from nroy.stages.jobs import IngestJob, WaveRuns
from nroy.storage.data_file import EARLIER, TRAINING, VALIDATION, Data, write_data
from nroy.storage.designs import design_names, issued_files, read_designs
from nroy.storage.files import read_json
from nroy.storage.folders import run_folder


@dataclass
class Output:
    """One wave's design, and what has come of it."""

    design: Design
    files: dict[str, RunFiles]  # by run_key
    failures: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def keys(self) -> list[str]:
        return [run_key(run) for run in self.design.ids]


def ingest_field(job: IngestJob, output: str) -> None:
    write_data(output, ingest(job))


def ingest(job: IngestJob) -> Data:
    outputs = {k: _find_output(about, job.space, job.extraction.variable) for k, about in job.waves.items()}
    return assemble(job, outputs, *_observed(job.observations, outputs))


def assemble(
    job: IngestJob, outputs: dict[int, Output], observed: RunFiles, truth: np.ndarray | None = None
) -> Data:
    """From each wave's output and the observations, on disk or in memory."""
    space, wave, proxies = job.space, job.wave, job.proxies
    own, about = outputs[wave], job.waves[wave]
    files, roles, values, left_out = {}, {}, {}, {}
    for number in job.trains_on:
        barred = {run_key(run) for k, run in proxies if k == number}
        for run, (role, row) in _roles(outputs[number], job.waves[number], barred).items():
            label = run if number == wave else f"{run} of wave {number}"
            if run_key(run) in outputs[number].files:
                files[label], values[label] = outputs[number].files[run_key(run)], row
                roles[label] = role if number == wave else EARLIER
            elif number == wave:
                left_out[run] = own.failures.get(run, "it has no output.")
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
    details = {
        "warnings": warnings,
        "notes": own.notes + fields.notes,
        "left_out": left_out,
        "design_size": len(own.design.ids),
        "truth": truth,
        "runs": len(fields.ids),
        "cells": fields.runs.shape[1],
        "constant_cells": int(np.sum(fields.runs.min(0) == fields.runs.max(0))),
        "rectilinear": not fields.layout.grid.scattered(),
    }
    x = space.to_unit(np.array([values[run] for run in fields.ids]))
    kinds = np.array([roles[run] for run in fields.ids])
    return Data(fields.layout, np.array(fields.ids), kinds, x, fields.runs, fields.observations, details)


def _find_output(about: WaveRuns, space: Space, variable: str) -> Output:
    if about.design and about.receipts:
        runs = [run for path in about.receipts for run in read_json(path)["runs"]]
        files = {run_key(run["run"]): RunFiles((run["output"],)) for run in runs if "output" in run}
        output = Output(read_designs([about.design], space), files)
        _require_own_runs(output, Path(about.receipts[0]).parent, space)
        output.failures = {run["run"]: run["failure"] for run in runs if "failure" in run}
        if stale := [run["run"] for run in runs if run.get("other_command")]:
            output.warnings.append(
                f"Run {listing(stale, 3)} was made by an earlier simulator command, and finished runs are"
                " never repeated. To make it again, delete its folder under runs/ and add `--forcerun"
                " simulate_runs`."
            )
        return output
    if about.design:
        design = read_designs([about.design], space)
        return Output(design, find_runs(about.ensemble, design.ids, variable))
    files = find_runs(about.ensemble, [], variable)
    paths = issued_files(about.results, about.issued_for, files)
    if not paths:
        raise NroyError(
            f"the ensemble's runs ({listing(files, 3)}) belong to no design that nroy issued for this wave."
            " Give the output the ids in the design's `run` column, or point `design` at your own copy of"
            " the table."
        )
    return Output(
        read_designs(paths, space), files, notes=[f"The design is {listing(paths)}, as it was handed out."]
    )


def _require_own_runs(output: Output, folder: Path, space: Space) -> None:
    for run, row in zip(output.design.ids, output.design.values, strict=True):
        own = run_folder(folder, run, space.setting(row))
        if (
            run_key(run) in output.files
            and Path(str(output.files[run_key(run)].paths[0])).parent.name != own.name
        ):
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


def _observed(source: Observations, outputs: dict[int, Output]) -> tuple[RunFiles, np.ndarray | None]:
    """The observations' files, and the true parameters if they are a run of the design."""
    if source.path is not None:
        return RunFiles(tuple(matching_files(source.path) or [source.path])), None
    output, key = outputs[source.wave], run_key(source.run)
    if key not in output.files:
        raise NroyError(
            f"observations: wave {source.wave} has no output for run {source.run}; it has"
            f" {listing(output.files, 4)}. Choose one of those, or add `wave:` for a run of another wave."
        )
    return output.files[key], output.design.values[output.keys.index(key)] if key in output.keys else None
