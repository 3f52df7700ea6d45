"""Scalar metrics, from tables with a row for each run or from a table of one row for each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from nroy.arithmetic import Expression
from nroy.errors import NroyError
from nroy.findings import Finding
from nroy.reading.grids.quantities import Derived, Quantity, derived, formula_in
from nroy.reading.marks import marked_runs
from nroy.reading.tables.cells import as_number
from nroy.reading.tables.designs import RUN_NAMES, run_key, with_run_ids
from nroy.reading.tables.table import MissingColumn, Table, read_table


@dataclass(frozen=True)
class Column:
    """Where a metric is in a table: under one heading, or as a formula of several."""

    table: Table
    names: tuple[str, ...]
    units: str
    formula: Derived | None = None

    def values(self, checked: list[bool]) -> np.ndarray:
        """NaN where a row has none. Text is refused only in the `checked` rows."""
        table = self.table
        columns = [k for name in self.names if (k := table.find(name)) is not None]
        numbers = np.array([[as_number(row[k], table.comma) for k in columns] for row in table.rows])
        numbers[checked] = table.only(np.flatnonzero(checked).tolist()).numbers(self.names, gaps=True)
        if self.formula is None:
            return numbers[:, 0]
        rows = {str(k): f"{table.path}, line {table.lines[k]}" for k in np.flatnonzero(checked)}
        for name, operand in zip(self.names, numbers.T, strict=True):  # a sum would disguise a mark
            _refuse_markers(name, {k: operand[int(k)] for k in rows if np.isfinite(operand[int(k)])}, rows)
        return self.formula.expression(dict(zip(self.names, numbers.T, strict=True)))


@dataclass
class Metric:
    """One column's values, and why other runs have none. Both go by `run_key`."""

    values: dict[str, float] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    places: dict[str, str] = field(default_factory=dict)  # file and line
    units: str = ""
    doubt: Finding | None = None  # about a formula's units

    def add(self, run: str, value: float, column: Column, row: int) -> None:
        """A value that is not finite marks a run that failed."""
        key, place = run_key(run), f"{column.table.path}, line {column.table.lines[row]}"
        if not self.places:
            self.units, self.doubt = column.units, column.formula.unit_doubt if column.formula else None
        elif column.units != self.units:
            raise NroyError(
                f"{place}: its headings have other units than the other tables'. Make them alike."
            )
        if key in self.places:
            raise NroyError(f"run {run} is in the ensemble twice: {self.places[key]} and {place}. Keep one.")
        self.places[key] = place
        if np.isfinite(value):
            self.values[key] = float(value)
        else:
            self.failures[key] = "it failed, as its entry in the table is empty or not finite."


def read_metric(
    name: str, tables: Sequence[str], by_run: dict[str, list[str]], used: Callable[[str], bool] = bool
) -> Metric:
    """From whichever files have the column; MissingColumn if none has. `by_run` holds runs' own tables.

    Only the runs whose keys are `used` are checked: for another, text or a mark such as -999 is no error.
    """
    metric = Metric()
    absent: list[NroyError] = []
    for path in dict.fromkeys(tables):
        try:
            column = _find(name, path)
            table, ids = with_run_ids(column.table, column.names)
        except MissingColumn as error:
            absent.append(error)
            continue
        column = replace(column, table=table)
        values = column.values([used(run_key(run)) for run in ids])
        for row, run in enumerate(ids):
            metric.add(run, values[row], column, row)
    unreadable = {}
    for run, paths in by_run.items():
        for path in paths:
            try:
                column = _find(name, path)
                metric.add(run, _only_value(column, name), column, 0)
            except NroyError as error:  # as with a damaged NetCDF file, only that run is lost
                absent.append(error)
                unreadable[run] = str(error)
    if not metric.places:
        raise absent[0] if absent else MissingColumn(f"no table holds {name}. Check `ensemble`.")
    metric.failures |= {run: why for run, why in unreadable.items() if run not in metric.places}
    _refuse_markers(name, {run: value for run, value in metric.values.items() if used(run)}, metric.places)
    return metric


def has_metric(name: str, path: str) -> bool:
    """A table that cannot be read may have it, and `read_metric` will say what is wrong."""
    try:
        _find(name, path)
    except NroyError as error:
        return not isinstance(error, MissingColumn)
    return True


def read_variable(path: str, variable: str) -> tuple[Table, Expression | None]:
    """The table that holds it, and its formula if it is one.

    A heading of exactly this name comes first, then a formula, then a heading that is much the same.
    """
    plain, absent = None, []
    try:
        plain = read_table(path, [variable], split_units=True)
        if variable in plain.header:
            return plain, None
    except MissingColumn as error:
        absent.append(error)
    try:
        if formula := _formula(variable):
            return read_table(path, formula.names, split_units=True), formula
    except MissingColumn as error:
        absent.append(error)
    if plain is None:
        raise absent[-1 if " " in variable else 0]  # net-flux is likelier a name than a difference
    return plain, None


def _formula(variable: str) -> Expression | None:
    """Text that cannot be read as one may still be a name in another file."""
    try:
        return formula_in(variable)
    except NroyError as error:
        raise MissingColumn(str(error)) from None


def _find(name: str, path: str) -> Column:
    """Units are checked and converted where the headings state them, as in npp [Gt]."""
    table, formula = read_variable(path, name)
    if formula is None:
        return Column(table, (name,), table.units_of(name))
    try:
        result = derived(formula, {term: Quantity(table.units_of(term)) for term in formula.names})
    except NroyError as error:
        raise NroyError(f"{table.path}: {error}") from None
    return Column(table, formula.names, result.quantity.units, result)


def _only_value(column: Column, name: str) -> float:
    if len(column.table.rows) != 1:
        raise NroyError(
            f"{column.table.path}: {name} has {len(column.table.rows)} rows. Give one number under each"
            " heading."
        )
    return float(column.values([True])[0])


def listed_runs(path: str) -> list[str] | None:
    """The keys of the runs that have a row. None if the table cannot be read; ingest says why."""
    try:
        return list(map(run_key, with_run_ids(read_table(path, [RUN_NAMES]), [])[1]))
    except NroyError:
        return None


def _refuse_markers(name: str, by_run: dict[str, float], places: dict[str, str]) -> None:
    """A stand-in for "missing" such as -999, far from the other runs, would be emulated as a result."""
    for run in compress(by_run, marked_runs(np.array(list(by_run.values())))):
        raise NroyError(
            f"{places[run]}: {name} is {by_run[run]:g}, which looks like a mark for a missing value. Empty"
            " the cells of runs that failed; if it is a result, add a digit to it."
        )
