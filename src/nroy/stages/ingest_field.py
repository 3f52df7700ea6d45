"""Ingest: one field's runs and observations, paired with the design by run id."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Self

import numpy as np

from nroy.errors import NroyError, listing
from nroy.findings import Finding
from nroy.limits import MAX_RUNS, missing_allowed
from nroy.maths.space import Encoding, Value
from nroy.maths.warp import Warp, fit_warp
from nroy.reading.bad_runs import Ensemble, run_findings
from nroy.reading.ensemble import Found, find_output, holds_field, observed_files, simulated_output
from nroy.reading.grids.fields import Fields, read_fields
from nroy.reading.grids.runs import RunFiles
from nroy.reading.stated import observed_value
from nroy.reading.tables.changes import findings_of_change, former_inputs, refuse_slips
from nroy.reading.tables.designs import Design, read_runs, run_key
from nroy.stages.jobs import IngestJob, WaveRuns
from nroy.storage.data_file import EARLIER, TRAINING, VALIDATION, Data, write_data
from nroy.storage.designs import design_names, issued_files, require_parameters
from nroy.storage.files import read_json
from nroy.storage.runs import require_own_runs

_FAR_FROM_GAUSSIAN = Finding(
    "far_from_gaussian",
    "The runs are far from Gaussian, so little may be ruled out, and a truth in their long tail may be lost."
    " Use a `transform`; or give the observation as a number, with the default bound and no `rmse_at_most`.",
)


@dataclass
class Output:
    """One wave's design, and what has come of it."""

    design: Design
    files: dict[str, RunFiles]  # by run_key
    failures: dict[str, str] = field(default_factory=dict)  # likewise
    warnings: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, design: Design, found: Found, job: IngestJob) -> Self:
        doubts = [found.doubt] if found.doubt and not job.extraction.units else []
        return cls(design, found.files, found.failures, doubts, found.notes)

    @property
    def keys(self) -> list[str]:
        return [run_key(run) for run in self.design.ids]

    @property
    def strangers(self) -> set[str]:
        """The keys of output that has no row in the design."""
        return set(self.files) - set(self.keys) - set(map(run_key, self.design.unread))


@dataclass(frozen=True)
class Run:
    wave: int
    id: str
    role: str
    values: np.ndarray  # (d,) in users' units
    setting: dict[str, Value]  # what the model was given
    files: RunFiles | None

    @property
    def label(self) -> str:
        """Different waves may use one id."""
        return f"{self.id} of wave {self.wave}" if self.role == EARLIER else self.id


def ingest_field(job: IngestJob, output: str) -> None:
    write_data(output, ingest(job))


def ingest(job: IngestJob) -> Data:
    outputs = {number: _find_output(number, job) for number in job.waves}
    return assemble(job, outputs, *_observed(job, outputs))


def assemble(
    job: IngestJob, outputs: dict[int, Output], observed: RunFiles | None, truth: np.ndarray | None = None
) -> Data:
    """From each wave's output and the observations, on disk or in memory; None if they are in no file."""
    space, own = job.space, outputs[job.wave]
    trained = [number for number in job.trains_on if number == job.wave or outputs[number].files]
    wanted = {run.label: run for number in trained for run in _runs(job, number, outputs[number])}
    fields, left_out = _read(job, wanted, own, observed)
    runs = [wanted[label] for label in fields.ids]
    roles = np.array([run.role for run in runs])
    if not np.any(roles == TRAINING):
        raise NroyError(
            "every run is held back for validation, so none is left to train on. Hold fewer back."
        )
    values = np.array([run.values for run in runs])
    refuse_slips(values, space, [f"run {run.label}" for run in runs])
    x = space.to_unit(values)
    encoding, former = former_inputs([run.setting for run in runs], space)
    notes = own.notes + fields.notes + _notes_of_change(job, outputs, encoding)
    findings = [
        *own.warnings,
        *(Finding("run_left_out", text) for text in _left_out_in_words(fields.left_out | left_out)),
        *fields.warnings,
        *_design_findings(job, own, [run for run in runs if run.wave == job.wave]),
    ]
    observations, warp = fields.observations, Warp()
    if job.observations.value is not None:
        observations = observed_value(job.observations, fields.layout, job.extraction.transform)
    ensemble = Ensemble(
        fields.runs,
        x if former is None else np.hstack([x, former]),
        [(run.wave, run.id) for run in runs],
        job.wave,
        {number: about.exclude for number, about in job.waves.items()},
    )
    is_observed = observed is not None or job.observations.value is not None
    findings += run_findings(ensemble, observations if is_observed else None)
    if len(observations) == 1 and (skew := fit_warp(fields.runs[roles == TRAINING, 0])):
        if observed is None and not job.unwarped:
            warp = skew
        else:
            findings.append(_FAR_FROM_GAUSSIAN)
    details = {
        "warnings": findings,
        "notes": notes,
        "left_out": left_out,
        "failed": {label: space.to_unit(wanted[label].values) for label in left_out},
        "validation_ids": [run.label for run in runs if run.role == VALIDATION],
        "used": fields.used,
        "warp": asdict(warp),
        "design_size": len(own.design.ids) + len(own.design.unread),
        "truth": truth,
        "encoding": asdict(encoding),
        "runs": len(runs),
        "cells": fields.runs.shape[1],
        "constant_cells": int(np.sum(fields.runs.min(0) == fields.runs.max(0))),
        "rectilinear": not fields.layout.grid.scattered(),
    }
    return Data(
        fields.layout,
        np.array(fields.ids),
        roles,
        x,
        fields.runs,
        observations,
        details,
        designed=space.to_unit(own.design.values),
        observe=fields.observe,
        waves=np.array([run.wave for run in runs]),
        former=former,
    )


def _runs(job: IngestJob, number: int, output: Output) -> Iterator[Run]:
    """Those of one wave that should be used. An earlier wave's count only if they have output."""
    about, design, keys = job.waves[number], output.design, output.keys
    listed = [] if isinstance(about.validation, int) else about.validation
    known = {*keys, *map(run_key, design.unread)}
    for name, runs in (("exclude", about.exclude), ("validation", listed)):
        if unknown := [run for run in runs if run_key(run) not in known]:
            raise NroyError(
                f"{name}: run {listing(unknown)} is not in the design, whose ids are"
                f" {listing(design.ids, 4)}."
            )
    barred = _proxies(job, number) | set(map(run_key, about.exclude))
    held = set(map(run_key, listed))
    if isinstance(about.validation, int) and about.validation:
        usable = [k for k, key in enumerate(keys) if key in output.files and key not in barred]
        held = _last_settings({keys[k]: design.settings[k] for k in usable}, about.validation)
    for run, key, values, setting in zip(design.ids, keys, design.values, design.settings, strict=True):
        if key in barred:
            continue
        if number == job.wave:
            yield Run(
                number, run, VALIDATION if key in held else TRAINING, values, setting, output.files.get(key)
            )
        elif key in output.files:
            yield Run(number, run, EARLIER, values, setting, output.files[key])


def _last_settings(settings: dict[str, dict[str, Value]], count: int) -> set[str]:
    """The last runs, to hold back. Replicates train if they can, and else go together, or each has a twin."""
    groups: dict[tuple[Value, ...], list[str]] = {}
    for key, setting in settings.items():
        groups.setdefault(tuple(setting.values()), []).append(key)
    held: set[str] = set()
    for group in sorted(groups.values(), key=lambda group: len(group) == 1)[::-1]:
        if len(held) < count:
            held.update(group)
    return held


def _proxies(job: IngestJob, wave: int) -> set[str]:
    return {run_key(run) for number, run in job.proxies if number == wave}


def _read(
    job: IngestJob, runs: dict[str, Run], own: Output, observed: RunFiles | None
) -> tuple[Fields, dict[str, str]]:
    """The field, and why runs of this wave are left out. If too many have no output, nothing is opened."""
    files = {label: run.files for label, run in runs.items() if run.files}
    if len(files) > MAX_RUNS:
        raise NroyError(f"there are {len(files):,} runs, and the limit is {MAX_RUNS:,}. Shorten the design.")
    left_out = {run: own.failures.get(run_key(run), "it has no output.") for run in runs if run not in files}
    expected, limit = sum(run.role != EARLIER for run in runs.values()), job.waves[job.wave].max_missing
    _limit_missing(left_out, expected, limit, own)
    fields = read_fields(files, observed, job.observations, job.extraction)
    left_out |= {run: why for run, why in fields.left_out.items() if runs[run].role != EARLIER}
    _limit_missing(left_out, expected, limit, own)
    return fields, left_out


def _design_findings(job: IngestJob, own: Output, runs: list[Run]) -> Iterator[Finding]:
    """Of this wave's design; earlier waves have had their say."""
    strangers = own.strangers - _proxies(job, job.wave)
    if ignored := sorted(run for run in strangers if not design_names([run])):  # those are another wave's
        yield Finding(
            "output_ignored", f"Output with no row in the design is ignored: run {listing(ignored)}."
        )
    values, labels = np.array([run.values for run in runs]), [f"run {run.id}" for run in runs]
    yield from findings_of_change(
        values, [run.setting for run in runs], own.design.assumed, job.space, labels
    )


def _notes_of_change(job: IngestJob, outputs: dict[int, Output], encoding: Encoding) -> list[str]:
    notes = []
    if lacking := sorted(number for number in job.trains_on if not outputs[number].files):
        notes.append(f"No run of wave {listing(lacking)} has this field, so it trains on the others.")
    if former := [name for name in dict.fromkeys(encoding.former) if name not in job.space.categories]:
        today = listing(f"{name} is {job.space.describe(name)}" for name in former)
        notes.append(f"{today}, and some runs had other values. They train, and are judged at today's.")
    return notes


def _find_output(number: int, job: IngestJob) -> Output:
    """An earlier wave may lack a field that joined later. Output finds nroy's own design by its ids."""
    about, name = job.waves[number], job.extraction.variable
    is_source = job.observations.run is not None and job.observations.wave == number
    may_lack = number != job.wave and not is_source
    if about.design and about.receipts:
        return _simulated(about.design, about, job, may_lack)
    if may_lack and not holds_field(about.ensemble, name):
        return Output(Design([], np.empty((0, len(job.space)))), {})
    excluded = set(map(run_key, about.exclude))
    if about.design:
        design = read_runs([about.design], job.space, about.exclude)
        used = set(map(run_key, design.ids)) - excluded
        found = find_output(about.ensemble, design.ids, job.extraction, job.observations, used.__contains__)
        return Output.of(design, found, job)
    found = find_output(about.ensemble, [], job.extraction, job.observations, lambda key: key not in excluded)
    listed = [*found.files, *found.failures]
    issued = issued_files(about.results, about.issued_for, listed)
    if not issued:
        raise NroyError(
            f"the ensemble's runs ({listing(listed, 3)}) belong to no design that nroy issued for this wave."
            " Give the output the ids in the design's `run` column, or point `design` at your own copy of"
            " the table."
        )
    for path in issued:  # the plan cannot, where only a NetCDF file tells the ids
        require_parameters(path, job.space)
    found.notes.insert(0, f"The design is {listing(issued)}, as it was handed out.")
    return Output.of(read_runs(issued, job.space, about.exclude), found, job)


def _simulated(path: str, about: WaveRuns, job: IngestJob, may_lack: bool) -> Output:
    """As the simulator's receipts tell of it."""
    runs = [run for receipt in about.receipts for run in read_json(receipt)["runs"]]
    paths = {run_key(run["run"]): run["output"] for run in runs if "output" in run}
    design = read_runs([path], job.space, about.exclude)
    require_own_runs(design, paths)
    if may_lack and not holds_field(list(paths.values()), job.extraction.variable, any_name=True):
        return Output(design, {})
    output = Output.of(design, simulated_output(paths, job.extraction.variable), job)
    output.failures |= {run_key(run["run"]): run["failure"] for run in runs if "failure" in run}
    if stale := [run["run"] for run in runs if run.get("other_command")]:
        text = (
            f"Run {listing(stale, 3)} was made by an earlier simulator command, and finished runs are never"
            " repeated. To make it again, delete its folder under runs/ and add `--forcerun simulate_runs`."
        )
        output.warnings.append(Finding("earlier_command", text))
    return output


def _limit_missing(left_out: dict[str, str], expected: int, limit: float, output: Output) -> None:
    """Refuses a wave that has lost more runs than `max_missing` allows."""
    if len(left_out) > missing_allowed(limit, expected) or len(left_out) == expected:
        strangers = sorted(output.strangers)
        raise NroyError(
            f"{len(left_out)} of {expected} runs cannot be used."
            f" {' '.join(_left_out_in_words(left_out)[:3])} "
            + (f"The output has other ids: {listing(strangers, 4)}. " if strangers else "")
            + "Mend the runs, list them under `exclude`, or raise the wave's `max_missing`."
        )


def _left_out_in_words(left_out: dict[str, str]) -> list[str]:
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
    if key not in output.keys:
        return output.files[key], None
    row = output.keys.index(key)
    elsewhere = former_inputs([output.design.settings[row]], job.space)[0].former  # than today's space
    return output.files[key], None if elsewhere else output.design.values[row]
