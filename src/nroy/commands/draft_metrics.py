"""The entries of a draft's `fields` that are columns of a table."""

from collections.abc import Sequence

import numpy as np

from nroy.commands.draft_parameters import flow
from nroy.config.fields import is_number
from nroy.errors import NroyError, listing
from nroy.reading.locate import files_by_run, is_per_run, matching_files
from nroy.reading.tables.designs import RUN_NAMES, id_column
from nroy.reading.tables.metrics import read_metric
from nroy.reading.tables.table import MissingColumn, read_table

Target = dict[str, float]  # any of value, sigma, min and max

_NAME, _VALUE = (
    ("metric", "name", "variable", "field"),
    ("value", "observed", "observation", "observations", "mean"),
)
_KEYS = {"value": _VALUE, "sigma": ("sigma", "sd"), "min": ("min", "lower"), "max": ("max", "upper")}

_RANGE = """\
  {name}:
    # CHECK: this range only holds the middle 90% of the runs. Give the acceptable one (a side may be open),
    # or an observed number and its `error`, or `match: false` to predict this metric without matching it.
    observations: {observations}"""

_NUMBER = """\
  {name}:
    observations: {observations}
    error:{check}
      observation: {{sigma: {sigma}}}"""

_CHECK_SIGMA = """
      # CHECK: this is only the runs' spread, and the verdict depends on it. State how far the observation may
      # be from reality (a number, or "15%"), and add a discrepancy for how far the best model may be."""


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
        table = read_table(given, [_NAME, (*_VALUE, *_KEYS["min"], *_KEYS["max"])])
    except MissingColumn:
        table = read_table(given, [tuple(columns)])
        if len(table.rows) > 1:
            raise NroyError(f"{given}: there are {len(table.rows)} rows. Keep the observed one.") from None
        names = [name for name in columns if table.find(name) is not None]
        values = table.numbers(names, gaps=True)[0]
        return {
            name: {"value": value} for name, value in zip(names, values, strict=True) if np.isfinite(value)
        }
    keys = {key: table.header[k] for key, names in _KEYS.items() if (k := table.find(*names)) is not None}
    names, rows = (
        table.labels(table.find(*_NAME) or 0, "metric"),
        table.numbers(list(keys.values()), gaps=True),
    )
    return {
        name: {key: value for key, value in zip(keys, row, strict=True) if np.isfinite(value)}
        for name, row in zip(names, rows, strict=True)
    }


def draft_metrics(
    tables: Sequence[str],
    columns: list[str],
    variables: list[str],
    targets: dict[str, Target],
    source: str | None,
    gridded: bool,
) -> tuple[list[str], list[str]]:
    """The entries, and the variables that are in no table. `source` is a proxy or a file, as YAML."""
    whole = [path for each in tables if not is_per_run(each) for path in matching_files(each)]
    by_run, chosen = files_by_run(tables, []), variables or list(targets)
    entries, others, skipped = [], [], []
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
        if len(np.unique(values)) > 1:
            # Beside NetCDF fields, a file of observations is theirs.
            own = source if source and (source.startswith("{") or not gridded) else None
            entries.append(_entry(name, values, targets.get(name, {}), own))
        else:
            skipped.append(name)
    if not entries and not gridded:
        raise NroyError(f"{listing(tables)}: no metric is a column of numbers that vary. Give each one.")
    if skipped:
        entries.append(f"  # CHECK: left out, as constant or not all numbers: {flow(listing(skipped, 50))}")
    if unused := [name for name in columns if chosen and name not in chosen]:
        entries.append(
            f"  # Other columns, to match or to predict with `match: false`: {flow(listing(unused, 50))}"
        )
    return entries, others


def _entry(name: str, values: np.ndarray, target: Target, source: str | None) -> str:
    if "value" in target or source:
        return _NUMBER.format(
            name=flow(name),
            observations=source or flow(target["value"]),
            check=_CHECK_SIGMA * ("sigma" not in target),
            sigma=flow(target["sigma"]) if "sigma" in target else f"{values.std():.2g}",
        )
    if ends := {key: target[key] for key in ("min", "max") if key in target}:
        return f"  {flow(name)}:\n    observations: {flow(ends)}"
    low, high = np.quantile(np.unique(values), [0.05, 0.95])
    digits = 3 + max(0, int(np.log10(max(abs(low), abs(high)) / (high - low))))
    return _RANGE.format(name=flow(name), observations=f"{{min: {low:.{digits}g}, max: {high:.{digits}g}}}")
