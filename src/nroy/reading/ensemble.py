"""A wave's output for one field, from NetCDF or from tables, in the one form that the field reader takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from nroy.config.fields import Extraction, Observations
from nroy.errors import NroyError, listing
from nroy.findings import Finding
from nroy.reading.grids.datasets import fields_in, open_dataset
from nroy.reading.grids.memory import in_memory
from nroy.reading.grids.observed_tables import open_table
from nroy.reading.grids.runs import RunFiles, find_runs
from nroy.reading.locate import files_by_run, is_per_run, matching_files
from nroy.reading.tables.metrics import Metric, has_metric, read_metric
from nroy.reading.tables.sheets import is_table
from nroy.reading.tables.table import MissingColumn

_OPENED = 200  # files of a pattern that are searched for a variable; a judgement


@dataclass
class Found:
    """Runs with output, and why others that are listed have none. Both go by `run_key`."""

    files: dict[str, RunFiles]
    failures: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubt: Finding | None = None  # about a formula's units, unless the field states them


def split_patterns(patterns: Sequence[str]) -> tuple[list[str], list[str]]:
    """Those that stand for tables, and the others."""
    tables = [each for each in patterns if is_table(next(iter(matching_files(each)), each))]
    return tables, [each for each in patterns if each not in tables]


def find_output(
    patterns: Sequence[str],
    ids: Sequence[str],
    extraction: Extraction,
    observations: Observations,
    used: Callable[[str], bool] = bool,
) -> Found:
    """From tables if they have the field, else from NetCDF. Only rows whose keys are `used` are checked."""
    tables, grids = split_patterns(patterns)
    name = extraction.variable
    if not tables:
        return Found(find_runs(grids, ids, name))
    gridded = _holding(grids, name)
    # Where both have the name, a field that is narrowed or set against a file or a run is the NetCDF one.
    narrowed = bool(extraction.select or extraction.average or extraction.regrid)
    if gridded and (narrowed or observations.run or (observations.path and not is_table(observations.path))):
        return Found(find_runs(grids, ids, name))
    whole = [path for each in tables if not is_per_run(each) for path in matching_files(each)]
    try:
        metric = read_metric(name, whole, files_by_run(tables, ids), used)
    except MissingColumn as error:
        if gridded:
            return Found(find_runs(grids, ids, name))
        if grids:
            raise MissingColumn(f"{error} Nor is it a variable of {listing(grids)}.") from None
        raise
    if narrowed:
        raise NroyError(f"{name} is one number a run, from a table. Remove `select`, `average` and `regrid`.")
    found = _as_runs(metric, name, listing(tables, 2))
    if gridded:
        found.notes.append(f"{name} is read from the table, not from {gridded}.")
    return found


def simulated_output(paths: dict[str, str], name: str) -> Found:
    """A simulator may write a table of one row where it is told to write its output."""
    if paths and all(is_table(path, any_name=True) for path in paths.values()):
        return _as_runs(read_metric(name, [], {run: [path] for run, path in paths.items()}), name, "the runs")
    return Found({run: RunFiles((path,)) for run, path in paths.items()})


def observed_files(path: str, name: str) -> RunFiles:
    """A table is read here, once, since the observations are opened several times."""
    if is_table(path):
        return RunFiles((open_table(path, name),))
    return RunFiles(tuple(matching_files(path) or [path]))


def holds_field(patterns: Sequence[str], name: str, any_name: bool = False) -> bool:
    """Whether any of these files has it. An earlier wave's runs lack a field that joined later."""
    paths = [path for pattern in patterns for path in matching_files(pattern)[:_OPENED]]
    return any(
        has_metric(name, path) if is_table(path, any_name) else _holding([path], name) for path in paths
    )


def _holding(patterns: Sequence[str], name: str) -> str | None:
    """A NetCDF file that has it, or a term of it. One that cannot be opened is the reader's to report."""
    for pattern in patterns:
        for path in matching_files(pattern)[:_OPENED]:
            try:
                if fields_in(open_dataset(path), name):
                    return path
            except NroyError:
                continue
    return None


def _as_runs(metric: Metric, name: str, label: str) -> Found:
    values = xr.DataArray(np.array(list(metric.values.values())), dims="run")
    if metric.units:
        values.attrs["units"] = metric.units
    source = (in_memory(values, label, name),)
    files = {run: RunFiles(source, "run", k) for k, run in enumerate(metric.values)}
    return Found(files, metric.failures, doubt=metric.doubt)
