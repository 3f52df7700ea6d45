"""A first configuration, drafted from a user's own files."""

import json
import math
import os
from pathlib import Path

import numpy as np

from nroy.config.fields import Extraction
from nroy.config.messages import Problems
from nroy.config.parameters import parameter_space
from nroy.errors import NroyError, listing
from nroy.reading.grids.datasets import find_variable, open_dataset
from nroy.reading.grids.names import role_by_name
from nroy.reading.grids.runs import Archive, find_runs
from nroy.reading.locate import is_per_run, matching_files
from nroy.reading.tables.designs import RUN_NAMES
from nroy.reading.tables.ranges import read_ranges
from nroy.reading.tables.table import read_table

_MOST_FIELDS = 6
_SAMPLED_RUNS = 12

_TEMPLATE = """\
# Drafted by `nroy init`. Review what is marked CHECK, then run `nroy check` and `snakemake --cores N`.
# Paths start at the study's folder.

{parameters}

waves:
  - design: {design}
    ensemble: {ensemble}
    # validation: 10  # hold the last 10 runs back, to test the emulators

fields:
{fields}

# matching: {{samples: 1000000, level: 0.995, bound: calibrated}}
# next_design: {{runs: 62}}
"""

_FIELD = """\
  {name}:
    observations: {observations}
    # Dimensions: {dims}. Narrow them with `select` and `average`.
    error:
      # CHECK: this is only the runs' typical spread{units}, and the verdict depends on it. State how far
      # the observations may be from reality, and add a discrepancy for how far the best model may be.
      observation: {{sigma: {sigma:.2g}}}"""


def draft(
    folder: str,
    design: str,
    ensemble: str,
    observations: str | None,
    proxy: str | None,
    ranges: str | None,
    variables: list[str],
) -> str:
    def quoted(path: str) -> str:
        return json.dumps(
            path if Path(path).is_absolute() else os.path.relpath(path, Path(folder).resolve()),
            ensure_ascii=False,
        )

    if not (files := matching_files(ensemble)):
        raise NroyError(
            f"no file matches {ensemble}. Give one file with a run dimension, or a pattern with {{run}}."
        )
    if ranges:
        parameter_space(ranges, problems := Problems(), read_ranges)
        problems.stop_if_any(ranges)
    source = (
        quoted(observations)
        if observations
        else f"{{run: {json.dumps(proxy)}}}  # a proxy: it is not trained on"
    )
    return _TEMPLATE.format(
        parameters=f"parameters: {quoted(ranges)}" if ranges else _ranges(design),
        design=quoted(design),
        ensemble=quoted(ensemble),
        fields="\n".join(
            _field(name, ensemble, source)
            for name in variables or _variables(files[0], ensemble, observations)
        ),
    )


def _ranges(design: str) -> str:
    table = read_table(design, [RUN_NAMES])
    ids = table.find(*RUN_NAMES)
    lines, skipped = (
        [
            "# CHECK: these ranges only cover the design. Add `scale: log` where it was designed so.",
            "parameters:",
        ],
        [],
    )
    for name in (name for k, name in enumerate(table.header) if name and k != ids):
        try:
            values = np.array(table.numbers([name]))
        except NroyError:
            values = np.zeros(1)
        if np.ptp(values) == 0:
            skipped.append(name)
            continue
        step = 10 ** math.floor(math.log10(np.ptp(values)) - 1)
        low, high = (
            math.floor(values.min() / step + 1e-9) * step,
            math.ceil(values.max() / step - 1e-9) * step,
        )
        lines.append(f"  {json.dumps(name, ensure_ascii=False)}: {{min: {low:.12g}, max: {high:.12g}}}")
    if len(lines) == 2:
        raise NroyError(f"{design}: no column of numbers varies between runs. Give each parameter one.")
    return "\n".join(
        lines
        + [f"  # CHECK: left out, as constant or not all numbers: {json.dumps(listing(skipped, 50))}"]
        * bool(skipped)
    )


def _variables(first: str, ensemble: str, observations: str | None) -> list[str]:
    """Those that look like fields, and that the observations have too."""
    dataset = open_dataset(first)
    helpers = {
        word
        for each in dataset.variables.values()
        for key in ("bounds", "coordinates", "edges")
        for word in str(each.attrs.get(key, "")).split()
    }
    names = [
        str(name)
        for name, each in dataset.data_vars.items()
        if each.ndim and each.dtype.kind in "fi" and name not in helpers
    ]
    if not is_per_run(ensemble):
        names = [name for name in names if any(str(dim).lower() in RUN_NAMES for dim in dataset[name].dims)]
    names = [
        name for name in names if not role_by_name(name) and not name.lower().endswith(("_bnds", "_bounds"))
    ]
    if observations:
        observed = open_dataset((matching_files(observations) or [observations])[0])
        names = [name for name in names if find_variable(observed, name)]
    if not 0 < len(names) <= _MOST_FIELDS:
        found = f"could be any of {listing(names)}" if names else "is in neither or only one of the files"
        raise NroyError(f"the field to match {found}. Name it with --variable.")
    return names


def _field(name: str, ensemble: str, observations: str) -> str:
    archive, runs = (
        Archive(Extraction(variable=name)),
        list(find_runs([ensemble], [], name).values())[:_SAMPLED_RUNS],
    )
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
    dims = json.dumps(
        listing(f"{dim} ({size})" for dim, size in zip(subset.grid.dims, subset.grid.shape, strict=True))
        or "none"
    )[1:-1]
    units = f" (in {json.dumps(subset.source.units)})" if subset.source.units not in ("", "1") else ""
    return _FIELD.format(
        name=json.dumps(name, ensure_ascii=False),
        observations=observations,
        dims=dims,
        units=units,
        sigma=math.sqrt(variances.mean()),
    )
