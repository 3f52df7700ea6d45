"""The sections of a first configuration, drafted from a user's own files.

A draft states nothing that a verdict would rest on unless the user gave it. What is missing is left out,
under a comment marked CHECK, so that the configuration is refused until it is filled in.
"""

import json
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nroy.config.fields import Extraction, is_number
from nroy.config.messages import Problems
from nroy.config.parameters import parameter_space
from nroy.errors import NroyError, listing
from nroy.maths.covariance.learning import FEWEST_CELLS
from nroy.maths.space import Value
from nroy.reading.grids.coordinates import role_by_name
from nroy.reading.grids.datasets import find_variable, open_dataset
from nroy.reading.grids.runs import Archive, find_runs
from nroy.reading.locate import files_by_run, is_per_run, matching_files
from nroy.reading.tables.cells import as_number, as_value, is_blank
from nroy.reading.tables.designs import RUN_NAMES, id_column, with_run_ids
from nroy.reading.tables.metrics import read_metric
from nroy.reading.tables.ranges import read_ranges
from nroy.reading.tables.table import MissingColumn, Table, read_table

Target = dict[str, float]  # any of value, sigma, min and max

# These four are judgements. They only shape a draft, which the user reviews.
_MOST_CATEGORIES = 12  # a column with more distinct words holds remarks, not choices
_WIDEST_INTEGER = 1000  # over a wider range, whole numbers are taken for rounded real ones
_MOST_FIELDS = 6  # with more candidates, the user is asked to choose
_SAMPLED_RUNS = 12  # enough to see whether a variable varies, and by about how much

_METRIC_NAME = ("metric", "name", "variable", "field")
_TARGET_KEYS = {
    "value": ("value", "observed", "observation", "observations", "mean"),
    "sigma": ("sigma", "sd"),
    "min": ("min", "lower"),
    "max": ("max", "upper"),
}

_UNMATCHED = """\
  # CHECK: a metric with `match: false` is only predicted. To match it, put one of these in its place:
  #   observations: {min: LOW, max: HIGH}                       an acceptable range; one side may be open
  #   observations: VALUE, error: {observation: {sigma: SD}}    an observed number, and its error"""

_LEARN = """\
    # How far the best model stays from reality is learnt from the observations. If you know their own
    # error{units}, add it beside `discrepancy` as `observation: {{sigma: SD}}`.
    error: {{discrepancy: learn}}"""

_UNKNOWN_ERROR = """\
    # CHECK: the verdict depends on the error, so give it: a number{units}, or a share such as "15%".
    # Add a `discrepancy` for how far the best model may be from reality. The runs spread by {spread:.2g}.
    # error: {{observation: {{sigma: SD}}}}"""

_PROXY_ERROR = """\
    # CHECK: a proxy has no error, so the runs' spread{units} stands in. Give that of the real observations.
    error: {{observation: {{sigma: {spread:.2g}}}}}"""


class Source(NamedTuple):
    """Observations that serve several fields: a NetCDF file, or a run that stands in for one."""

    yaml: str
    proxy: bool


def flow(value: Any) -> str:
    """As YAML on one line, in which users' text stays text."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {flow(item)}" for key, item in value.items()) + "}"
    text = json.dumps(value, ensure_ascii=False)
    return text if text.isprintable() else json.dumps(value)


def draft_parameters(
    design: str,
    ranges: str | None,
    defaults: str | None,
    metrics: Sequence[str],
    quoted: Callable[[str], str],
) -> tuple[str, list[str]]:
    """The section, and the parameters' names. `metrics` are columns of the design that are no parameters."""
    given, skipped = (read_ranges(ranges), []) if ranges else _from_design(design, metrics)
    if defaults:
        for name, value in _read_defaults(
            defaults, [name for name in given if "value" not in given[name]]
        ).items():
            given[name]["default"] = value
            if not ranges and "min" in given[name] and isinstance(value, int | float):
                given[name] |= {"min": min(given[name]["min"], value), "max": max(given[name]["max"], value)}
    parameter_space(ranges or design, problems := Problems(), lambda _: given)
    problems.stop_if_any(ranges or design)
    if ranges and not defaults:
        return f"parameters: {quoted(ranges)}", list(given)
    lines = ["parameters:"]
    for name, each in given.items():
        stated = {key: value for key, value in each.items() if (key, value) != ("scale", "linear")}
        lines.append(f"  {flow(name)}: {flow(stated)}")
    if not ranges:
        lines.insert(0, "# CHECK: these only cover the design. Add `scale: log` where it was designed so.")
    if skipped:
        lines.append(
            f"  # CHECK: left out, as neither numbers nor a few choices: {flow(listing(skipped, 50))}"
        )
    return "\n".join(lines), list(given)


def _from_design(design: str, metrics: Sequence[str]) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """The parameters that the design's columns suggest, and the columns that suggest none."""
    table, _ = with_run_ids(read_table(design, [RUN_NAMES]), [])
    taken = {id_column(table, []), *(table.find(name) for name in metrics)}
    found = {name: _parameter(table, k) for k, name in enumerate(table.header) if name and k not in taken}
    if not any(each and "value" not in each for each in found.values()):
        raise NroyError(f"{design}: no column of numbers varies between runs. Give each parameter one.")
    return {name: each for name, each in found.items() if each}, [name for name in found if not found[name]]


def _parameter(table: Table, column: int) -> dict[str, Any]:
    """Its keys in a configuration, or none. A range is rounded outwards, to two digits of its width."""
    try:
        values = table.numbers([table.header[column]])
    except NroyError:
        words = list(dict.fromkeys(table.texts(column)))
        choice = 1 < len(words) <= min(_MOST_CATEGORIES, len(table.rows) / 3) and all(words)
        gappy = all(is_blank(word) or math.isfinite(as_number(word, table.comma)) for word in words)
        return {"values": [as_value(word, table.comma) for word in words]} if choice and not gappy else {}
    low, high = float(values.min()), float(values.max())
    if low == high:
        return {"value": as_value(table.rows[0][column], table.comma)}
    if not np.any(values % 1) and high - low <= _WIDEST_INTEGER:
        return {"min": int(low), "max": int(high), "type": "integer"}
    step = 10 ** math.floor(math.log10(high - low) - 1)
    ends = math.floor(low / step + 1e-9) * step, math.ceil(high / step - 1e-9) * step
    return {"min": float(f"{ends[0]:.12g}"), "max": float(f"{ends[1]:.12g}")}


def _read_defaults(path: str, names: list[str]) -> dict[str, Value]:
    """From a design of one row, or from a row for each parameter."""
    try:
        table = read_table(path, [("parameter", "name"), ("default", "value")])
        labels = table.labels(table.find("parameter", "name") or 0, "parameter name")
        cells = dict(zip(labels, table.texts(table.find("default", "value") or 0), strict=True))
    except MissingColumn:
        table = read_table(path, [tuple(names)])
        if len(table.rows) > 1:
            raise NroyError(
                f"{path}: there are {len(table.rows)} rows. Keep the default setting's."
            ) from None
        cells = {name: table.rows[0][column] for name in names if (column := table.find(name)) is not None}
    if not set(cells) & set(names):
        raise NroyError(f"{path}: none of {listing(names)} has a default here. Name them as the design does.")
    return {name: as_value(cells[name], table.comma) for name in names if cells.get(name)}


def metric_columns(pattern: str) -> list[str]:
    """The headings of an ensemble's table, or of the first run's, but for the ids'."""
    names = []
    for path in matching_files(pattern)[: 1 if is_per_run(pattern) else None]:
        table = read_table(path, [] if is_per_run(pattern) else [RUN_NAMES])
        ids = id_column(table, [])
        names += [name for k, name in enumerate(table.header) if name and k != ids]
    return names


def read_targets(given: str, columns: list[str], variables: list[str]) -> dict[str, Target]:
    """From a number, a table with a row for each metric, or one row under the metrics' names."""
    if not columns:
        raise NroyError(
            "--observations with a number or a table goes with a table of metrics. Give a NetCDF file."
        )
    if is_number(given):
        if len(variables or columns) > 1:
            raise NroyError(f"--observations {given} is one number. Name its metric with --variable.")
        return {(variables or columns)[0]: {"value": float(given)}}
    try:
        table = read_table(
            given, [_METRIC_NAME, (*_TARGET_KEYS["value"], *_TARGET_KEYS["min"], *_TARGET_KEYS["max"])]
        )
    except MissingColumn:
        table = read_table(given, [tuple(columns)])
        if len(table.rows) > 1:
            raise NroyError(f"{given}: there are {len(table.rows)} rows. Keep the observed one.") from None
        names = [name for name in columns if table.find(name) is not None]
        values = table.numbers(names, gaps=True)[0]
        return {
            name: {"value": value} for name, value in zip(names, values, strict=True) if np.isfinite(value)
        }
    keys = {
        key: table.header[k] for key, names in _TARGET_KEYS.items() if (k := table.find(*names)) is not None
    }
    names = table.labels(table.find(*_METRIC_NAME) or 0, "metric")
    rows = table.numbers(list(keys.values()), gaps=True)
    return {
        name: {key: value for key, value in zip(keys, row, strict=True) if np.isfinite(value)}
        for name, row in zip(names, rows, strict=True)
    }


def draft_metrics(
    tables: Sequence[str],
    columns: list[str],
    variables: list[str],
    targets: dict[str, Target],
    source: Source | None,
    gridded: bool,
) -> tuple[list[str], list[str]]:
    """The entries, and the variables that are in no table. `gridded` says that there is NetCDF output too."""
    whole = [path for each in tables if not is_per_run(each) for path in matching_files(each)]
    by_run, chosen = files_by_run(tables, []), variables or list(targets)
    if source and gridded and not source.proxy:
        source = None  # beside NetCDF fields, a file of observations is theirs
    entries, predicted, others, skipped = [], [], [], []
    for name in chosen or columns:
        try:
            values = np.array(list(read_metric(name, whole, by_run).values.values()))
        except MissingColumn:
            if not gridded:
                raise
            others.append(name)
            continue
        except NroyError:
            if chosen:
                raise
            values = np.zeros(0)
        if len(np.unique(values)) < 2:
            skipped.append(name)
        elif entry := _matched_metric(name, values, targets.get(name, {}), source):
            entries.append(entry)
        else:
            predicted.append(f"  {flow(name)}: {{match: false}}  # the runs give {_span(values)}")
    if predicted:
        entries += [_UNMATCHED, *predicted]
    if not entries and not gridded:
        raise NroyError(f"{listing(tables)}: no metric is a column of numbers that vary. Give each one.")
    if skipped:
        entries.append(f"  # CHECK: left out, as constant or not all numbers: {flow(listing(skipped, 50))}")
    if unused := [name for name in columns if chosen and name not in chosen]:
        entries.append(
            f"  # Other columns, to match or to predict with `match: false`: {flow(listing(unused, 50))}"
        )
    return entries, others


def _matched_metric(name: str, values: np.ndarray, target: Target, source: Source | None) -> str | None:
    """None if nothing was given to match it with."""
    if "value" in target or source:
        if "sigma" in target:
            error = f"    error: {{observation: {{sigma: {flow(target['sigma'])}}}}}"
        else:
            error = _error_template(source).format(units="", spread=values.std())
        return (
            f"  {flow(name)}:\n    observations: {source.yaml if source else flow(target['value'])}\n{error}"
        )
    if ends := {key: target[key] for key in ("min", "max") if key in target}:
        return f"  {flow(name)}:\n    observations: {flow(ends)}"
    return None


def _error_template(source: Source | None) -> str:
    return _PROXY_ERROR if source and source.proxy else _UNKNOWN_ERROR


def _span(values: np.ndarray) -> str:
    """With enough digits to tell its ends apart."""
    low, high = values.min(), values.max()
    digits = 3 + max(0, int(np.log10(max(abs(low), abs(high)) / (high - low))))
    return f"{low:.{digits}g} to {high:.{digits}g}"


def draft_fields(
    patterns: list[str], variables: list[str], observations: str | None, source: Source
) -> list[str]:
    """The entries of `fields` that are variables in NetCDF."""
    return [_field(name, patterns, source) for name in variables or _variables(patterns, observations)]


def _variables(patterns: list[str], observations: str | None) -> list[str]:
    """Those that look like fields, and that the observations have too."""
    names = list(dict.fromkeys(name for pattern in patterns for name in _fields_in(pattern)))
    if observations:
        observed = open_dataset((matching_files(observations) or [observations])[0])
        names = [name for name in names if find_variable(observed, name)]
    if not 0 < len(names) <= _MOST_FIELDS:
        found = f"could be any of {listing(names)}" if names else "is in neither or only one of the files"
        raise NroyError(f"the field to match {found}. Name it with --variable.")
    return names


def _fields_in(pattern: str) -> list[str]:
    """The variables that are neither coordinates, their bounds, nor run ids."""
    firsts = [paths[0] for paths in files_by_run([pattern], []).values()] or matching_files(pattern)
    dataset = open_dataset(firsts[0])
    helpers = {
        word
        for each in dataset.variables.values()
        for key in ("bounds", "coordinates", "edges")
        for word in str(each.attrs.get(key, "")).split()
    }
    names = [
        str(name)
        for name, each in dataset.data_vars.items()
        if each.dtype.kind in "fi" and name not in helpers and " since " not in str(each.attrs.get("units"))
        if not str(name).lower().endswith(("_bnds", "_bounds")) and str(name).lower() not in RUN_NAMES
    ]
    if not is_per_run(pattern):
        return [name for name in names if any(str(dim).lower() in RUN_NAMES for dim in dataset[name].dims)]

    def varies(name: str) -> bool:
        others = (open_dataset(path).variables.get(name) for path in firsts[1:_SAMPLED_RUNS])
        return any(other is not None and not other.equals(dataset.variables[name]) for other in others)

    # T, Z or depth may be a coordinate or a field. Single numbers beside fields are often the parameters.
    fields = [name for name in names if dataset[name].ndim and (not role_by_name(name) or varies(name))]
    return fields or [name for name in names if varies(name)]


def _field(name: str, patterns: list[str], source: Source) -> str:
    """A discrepancy is learnt where there are real observations, and enough cells to learn from."""
    archive = Archive(Extraction(variable=name))
    runs = list(find_runs(patterns, [], name).values())[:_SAMPLED_RUNS]
    fields = [archive.subset(run).read(run.index).ravel() for run in runs]
    subset = archive.subset(runs[0])
    values = np.array(
        [field for field in fields if field.shape == fields[0].shape and np.isfinite(field).any()]
    )
    variances = values[:, np.isfinite(values).all(0)].var(0) if len(values) else np.zeros(1)
    if not variances.any():
        raise NroyError(
            f"{name} does not vary between the first runs. Name the fields to match with --variable."
        )
    sizes = (f"{dim} ({size})" for dim, size in zip(subset.grid.dims, subset.grid.shape, strict=True))
    units = f" (in {flow(subset.source.units)})" if subset.source.units not in ("", "1") else ""
    learns = not source.proxy and len(variances) >= FEWEST_CELLS
    error = _LEARN if learns else _error_template(source)
    dims = flow(listing(sizes) or "no dimension")[1:-1]
    return (
        f"  {flow(name)}:\n    observations: {source.yaml}\n"
        f"    # This is all of it, along {dims}. Narrow it with `select` and `average`.\n"
    ) + error.format(units=units, spread=math.sqrt(variances.mean()))
