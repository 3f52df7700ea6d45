"""Scalar metrics, from tables with a row for each run or from a table of one row for each."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from nroy.errors import NroyError
from nroy.reading.tables.designs import RUN_NAMES, run_key, with_run_ids
from nroy.reading.tables.table import MissingColumn, Table, read_table

_MARKERS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, 9999.0, 99999.0)
_HUGE_MARKERS = (1e20, 1e30, 1e36, 9.96921e36)  # of either sign


@dataclass
class Metric:
    """One column's values, and why other runs have none. Both go by `run_key`."""

    values: dict[str, float] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    places: dict[str, str] = field(default_factory=dict)  # file and line

    def add(self, run: str, value: float, table: Table, row: int) -> None:
        key, place = run_key(run), f"{table.path}, line {table.lines[row]}"
        if key in self.places:
            raise NroyError(f"run {run} is in the ensemble twice: {self.places[key]} and {place}. Keep one.")
        self.places[key] = place
        if np.isfinite(value):
            self.values[key] = float(value)
        else:
            self.failures[key] = "it failed, as its entry in the table is empty or not finite."


def read_metric(name: str, tables: Sequence[str], by_run: dict[str, list[str]]) -> Metric:
    """From whichever files have the column; MissingColumn if none has. `by_run` holds runs' own tables."""
    metric = Metric()
    absent: list[NroyError] = []
    for path in dict.fromkeys(tables):
        try:
            table, ids = with_run_ids(read_table(path, [name]), [name])
        except MissingColumn as error:
            absent.append(error)
            continue
        for row, (run, value) in enumerate(zip(ids, table.numbers([name], gaps=True)[:, 0], strict=True)):
            metric.add(run, value, table, row)
    unreadable = {}
    for run, paths in by_run.items():
        for path in paths:
            try:
                metric.add(run, *read_single(name, path, gaps=True), 0)
            except NroyError as error:  # as with a damaged NetCDF file, only that run is lost
                absent.append(error)
                unreadable[run] = str(error)
    if not metric.places:
        raise absent[0] if absent else MissingColumn(f"no table holds {name}. Check `ensemble`.")
    metric.failures |= {run: why for run, why in unreadable.items() if run not in metric.places}
    _refuse_markers(name, metric)
    return metric


def listed_runs(path: str) -> list[str] | None:
    """The keys of the runs that have a row. None if the table cannot be read; ingest says why."""
    try:
        return list(map(run_key, with_run_ids(read_table(path, [RUN_NAMES]), [])[1]))
    except NroyError:
        return None


def read_single(name: str, path: str, gaps: bool = False) -> tuple[float, Table]:
    """The number in a table of one row."""
    table = read_table(path, [name])
    if len(table.rows) != 1:
        raise NroyError(f"{path}: {name} has {len(table.rows)} rows. Give one number under each heading.")
    return float(table.numbers([name], gaps)[0, 0]), table


def _refuse_markers(name: str, metric: Metric) -> None:
    """A stand-in for "missing" such as -999, far from the other runs, would be emulated as a result."""
    values = np.array(list(metric.values.values()))
    marked = np.isin(values, _MARKERS) | np.isclose(np.abs(values)[:, None], _HUGE_MARKERS, rtol=1e-5).any(1)
    if marked.any() and len(others := values[~marked]) > 2:
        far = marked & (np.abs(values - values.clip(others.min(), others.max())) > 2 * np.ptp(others))
        if far.any():
            run = list(metric.values)[far.argmax()]
            raise NroyError(
                f"{metric.places[run]}: {name} is {metric.values[run]:g}, which looks like a mark for a"
                " missing value. Empty the cells of runs that failed; if it is a result, add a digit to it."
            )
