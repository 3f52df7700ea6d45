"""The entries of a draft's `fields` that are variables in NetCDF."""

import math

import numpy as np

from nroy.commands.draft_parameters import flow
from nroy.config.fields import Extraction
from nroy.diagnostics.advice import FEWEST_CELLS
from nroy.errors import NroyError, listing
from nroy.reading.grids.datasets import find_variable, open_dataset
from nroy.reading.grids.names import role_by_name
from nroy.reading.grids.runs import Archive, find_runs
from nroy.reading.locate import files_by_run, is_per_run, matching_files
from nroy.reading.tables.designs import RUN_NAMES

_MOST_FIELDS = 6
_SAMPLED_RUNS = 12

_FIELD = """\
  {name}:
    observations: {observations}
    # CHECK: this is all of the variable. Narrow it with `select` and `average`. Dimensions: {dims}.
    error:
{error}"""

_LEARN = """\
      # How far the best model stays from reality is learnt from the observations. If you know their own
      # error{units}, add it as `observation: {{sigma: ...}}`.
      discrepancy: learn"""

_SIGMA = """\
      # CHECK: this is only the runs' typical spread{units}, and the verdict depends on it. State how far
      # the observations may be from reality, and add a discrepancy for how far the best model may be.
      observation: {{sigma: {sigma:.2g}}}"""


def draft_fields(
    patterns: list[str], variables: list[str], observations: str | None, source: str
) -> list[str]:
    """`source` is the observations' file or a proxy run, as YAML."""
    names = variables or _variables(patterns, observations)
    return [_field(name, patterns, source, real=observations is not None) for name in names]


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


def _field(name: str, patterns: list[str], observations: str, real: bool) -> str:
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
    error = _LEARN if real and len(variances) >= FEWEST_CELLS else _SIGMA
    return _FIELD.format(
        name=flow(name),
        observations=observations,
        dims=flow(listing(sizes) or "none")[1:-1],
        error=error.format(units=units, sigma=math.sqrt(variances.mean())),
    )
