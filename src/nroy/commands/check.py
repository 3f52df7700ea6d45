"""`nroy check`: read everything, fit nothing, and say what was understood."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from nroy.config.editions import LATEST
from nroy.config.fields import Field
from nroy.config.messages import Problems
from nroy.config.study import DEFAULT, StudyConfig
from nroy.diagnostics.coverage import Tried, survey_settings
from nroy.errors import NroyError, listing
from nroy.findings import Finding, about_field, worded
from nroy.maths.covariance.learning import replicate_groups
from nroy.maths.covariance.solvers import solver_for
from nroy.maths.matching.likelihood import POOL
from nroy.maths.space import Space
from nroy.planning.plan import Plan
from nroy.planning.resources import Size, basis_needs
from nroy.reading.errors.covariance import build_covariance
from nroy.reading.errors.learnt import learn, measure_variability
from nroy.reading.grids.agreement import Used
from nroy.reading.grids.remarks import extent
from nroy.reading.locate import matching_files
from nroy.stages.find_basis import require_runs
from nroy.stages.ingest_field import ingest
from nroy.stages.running import subject
from nroy.storage.data_file import EARLIER, TRAINING, VALIDATION, Data

_USED = tuple(Used.__annotations__)


def check(study: StudyConfig, files: Sequence[str] = ()) -> Iterator[str]:
    """Yields lines to print, then raises one error with every problem. `files` are the configuration's."""
    problems, plan = Problems(), Plan(study)
    findings: dict[str, list[Finding]] = {}  # by the label of each reading
    yield from _describe_parameters(study.space)
    for wave in range(1, plan.last_wave(problems) + 1):
        yield from _check_wave(plan, wave, problems, findings)
    about = [each for label, found in findings.items() for each in about_field(label, found)]
    warnings = [*filter(None, map(_unreviewed, files)), *worded(about, len(findings))]
    yield from (f"warning: {text}" for text in warnings)
    problems.stop_if_any("The study")
    if plan.waiting:
        yield plan.waiting.waiting_message()
    if plan.config.edition == 1:
        yield f"This study has edition 1's defaults. `edition: {LATEST}` has better ones."
    if warnings:
        yield f"The study can be run, but read the {'warning' if len(warnings) == 1 else 'warnings'} above."
    else:
        yield "No problems found."


def _unreviewed(path: str) -> str | None:
    """What `nroy init` had to guess stays marked until the user has looked at it."""
    lines = Path(path).read_bytes().splitlines()
    if not (marked := [str(k) for k, line in enumerate(lines, 1) if line.lstrip().startswith(b"# CHECK:")]):
        return None
    return (
        f"{path} is still a draft, marked CHECK at line {listing(marked)}. What stands there was guessed, and"
        " the verdict rests on it. Review it, and delete the mark."
    )


def _describe_parameters(space: Space) -> Iterator[str]:
    """As they were understood, so that a slip in a range or a scale shows."""
    fixed = f", and {len(space.fixed)} fixed" if space.fixed else ""
    derived = f", and {len(space.formulae)} by formula" if space.formulae else ""
    yield f"{len(space)} parameters{fixed}{derived}"
    logs = {name for name, log in zip(space.names, space.log, strict=True) if log}
    for name in space.columns:
        scale = ", on a log scale" if name in logs else ""
        default = f", default {space.default_setting[name]}" if name in space.default_setting else ""
        yield f"  {name}: {space.describe(name)}{scale}{default}"
    yield from (f"constraint: {text}" for text in space.constraints)


def _check_wave(
    plan: Plan, wave: int, problems: Problems, findings: dict[str, list[Finding]]
) -> Iterator[str]:
    """Adds to `problems` and `findings`, which are told at the end, so that none is told twice."""
    space = plan.study.space
    readers: dict[str, list[tuple[str, str]]] = {}  # scenarios that read a field alike share one reading
    for scenario in plan.study.scenarios:
        for name in plan.study.settings[scenario, wave].fields:
            readers.setdefault(plan.data(plan.folder(scenario, wave), name), []).append((scenario, name))
    for users in readers.values():
        scenario, name = users[0]
        job, label = plan.ingest_field(plan.folder(scenario, wave), name), subject(scenario, wave, name)
        if not all(Path(path).exists() for path in job.files):
            yield f"{label}: its files are still to be made by the workflow"
            continue
        if not all(map(matching_files, filter(None, [job.observations.path]))):
            continue  # already among the problems
        try:
            data = ingest(job)
        except NroyError as error:
            problems.add(f"{label}: {error}")
            continue
        where = subject(scenario, wave if len(plan.config.waves) > 1 else "")
        found = about_field(name, data.details["warnings"])
        if wave == 1:  # a later wave is compared with what the earlier ones left, which takes their fits
            found += survey_settings(space, [Tried.of_data(data)], None, space.sample(0, POOL))[1]
        findings[f"{name} ({where})" if where else name] = found
        yield label
        yield from (f"  {line}" for line in _describe(data, plan.study.settings[scenario, wave].fields[name]))
        seen: list[Field] = []
        for scenario, _ in users:
            field = plan.study.settings[scenario, wave].fields[name]
            within = "" if scenario == DEFAULT else f" in scenario {scenario}"
            try:
                if field not in seen:
                    seen.append(field)
                    _require_information(data, field)
                    if field.error_stated:
                        yield f"  error{within}: {_describe_error(data, field, wave)}"
            except NroyError as error:
                problems.add(f"{label}{within}: {error}")


def _describe(data: Data, field: Field) -> Iterator[str]:
    """One field's runs and cells."""
    grid, details, cells = data.layout.grid, data.details, len(data.observations)
    counts = {role: len(data.rows(role)) for role in (TRAINING, VALIDATION, EARLIER)}
    earlier = f", and {counts[EARLIER]} from earlier waves" if counts[EARLIER] else ""
    yield (
        f"runs: {counts[TRAINING]} training, {counts[VALIDATION]} validation, {len(details['left_out'])} left"
        f" out{earlier}"
    )
    yield "grid: " + (
        " x ".join(f"{dim} {size}" for dim, size in zip(grid.dims, grid.shape, strict=True)) or "one value"
    )
    yield from (f"  {name}: {extent(coord)}" for name, coord in grid.coords.items())
    yield (
        f"cells: {cells:,} kept, {grid.size - cells:,} dropped as missing, {details['constant_cells']:,} the"
        " same in every run"
    )
    yield from _side_by_side(data, field)
    yield from (f"note: {note}" for note in details["notes"])


def _side_by_side(data: Data, field: Field) -> Iterator[str]:
    """What was taken from the runs' files and from the observations'. The values are as they are compared."""
    used, source = data.details.get("used", {}), field.observations
    columns = {
        whose: [whose, *(used.get(whose, {}).get(key) or "-" for key in _USED), _values(values)]
        for whose, values in (("runs", data.runs), ("observations", data.observations))
    }
    if source.path is None and source.run is None:
        columns["observations"][-2:] = source.units or "-", source.describe()
    width = max(map(len, columns["runs"])) + 3
    for row, runs, observed in zip(("", *_USED, "values"), *columns.values(), strict=True):
        if not runs == observed == "-" or row == "units":
            yield f"{row:8}{runs:{width}}{observed}"


def _values(values: np.ndarray) -> str:
    if values.size == 1:
        return f"{values.item():.6g}"
    return f"{values.min():.6g} to {values.max():.6g}, mean {values.mean():.6g}"


def _require_information(data: Data, field: Field) -> None:
    """What the basis and the emulators will refuse."""
    training = data.roles != VALIDATION
    require_runs(data.x[training], field.emulator.mean == "linear")
    rows = np.flatnonzero(training)
    if all(np.array_equal(data.runs[row], data.runs[rows[0]]) for row in rows):
        raise NroyError(
            "it is the same in every training run, so it says nothing of the parameters. Check that"
            " `ensemble` and `select` reach what varies, or remove the field."
        )


def _describe_error(data: Data, field: Field, wave: int) -> str:
    """The covariance is built and factorised as in the workflow, so a singular one is found here."""
    error, runs = field.error, data.roles != VALIDATION
    if error.has_variability and wave > 1 and not replicate_groups(data.x):
        return "with the weather that an earlier wave's replicates showed"
    weather = measure_variability(data.layout, data.x, data.runs) if error.has_variability else None
    learnt = (
        learn(error, data.layout, field.extraction, data.runs[runs], data.observations, weather)
        if error.learns
        else None
    )
    covariance = build_covariance(error, data.layout, field.extraction, data.observations, learnt, weather)
    solver, sd = solver_for(covariance), np.sqrt(covariance.variance())
    needs = basis_needs(Size(len(data.ids), len(data.observations), data.details["rectilinear"]), field.error)
    low, high = f"{sd.min():.3g}", f"{sd.max():.3g}"
    parts = [f"sigma {low}" if low == high else f"sigma {low} to {high}"]
    if error.learns:
        parts.append("with a learnt discrepancy")
    if weather:
        parts.append("with the replicates' weather")
    if solver.condition > 1:
        parts.append(f"correlated between cells (condition number about {solver.condition:.2g})")
    if solver.approximate:
        parts.append("approximated to save memory")
    return f"{', '.join(parts)}; expected memory under {needs.mem_mb / 1000:.1f} GB"
