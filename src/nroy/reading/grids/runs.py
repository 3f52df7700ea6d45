"""An ensemble's runs, whether each has its own files or they share a run dimension."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, Self

import xarray as xr

from nroy.config.fields import Extraction
from nroy.errors import NroyError, listing, repeated
from nroy.reading.grids.datasets import Location, about, fields_in, find_variable, no_variable, open_dataset
from nroy.reading.grids.subset import Request, Subset
from nroy.reading.grids.variables import Source, open_source
from nroy.reading.locate import files_by_run, is_per_run, matching_files
from nroy.reading.tables.designs import RUN_NAMES, run_key

Change = Callable[[Source], Source]


@dataclass(frozen=True)
class RunFiles:
    """Where one run is, or the observations."""

    paths: tuple[Location, ...]
    dim: str | None = None  # the run dimension, if the files hold other runs too
    index: int = 0


@dataclass
class Archive:
    """Opens the runs of one field, or its observations. Consecutive runs of one file share its view."""

    extraction: Extraction  # for the variable and its units
    request: Request = field(default_factory=Request)
    changes: Sequence[Change] = ()  # made before anything is selected
    _last: tuple[tuple[Location, ...], Subset] | None = field(default=None, init=False, repr=False)

    def asking(self, **keys: Any) -> Self:
        """With these parts of the request replaced."""
        return replace(self, request=replace(self.request, **keys))

    def about(self, files: RunFiles) -> AbstractContextManager[None]:
        return about(files.paths, self.extraction.variable)

    def source(self, files: RunFiles) -> Source:
        wanted = self.extraction
        with self.about(files):
            source = open_source(files.paths, wanted.variable, wanted.units, self.request.months_as_time)
            for change in self.changes:
                source = change(source)
        return source

    def subset(self, files: RunFiles) -> Subset:
        if self._last is None or self._last[0] != files.paths:
            with self.about(files):
                self._last = files.paths, Subset(self.source(files), self.request, files.dim)
        return self._last[1]


def find_runs(sources: Sequence[Location], ids: Sequence[str], variable: str) -> dict[str, RunFiles]:
    """Every run that has output, by `run_key`."""
    patterns = [each for each in sources if isinstance(each, str)]
    found = {run: RunFiles(tuple(paths)) for run, paths in files_by_run(patterns, ids).items()}
    paths: list[Location] = [each for each in sources if not isinstance(each, str)]
    paths += [path for pattern in patterns if not is_per_run(pattern) for path in matching_files(pattern)]
    groups: dict[tuple[str, ...], tuple[str, list[Location]]] = {}
    for path in paths:
        if held := fields_in(open_dataset(path), variable):
            dim, labels = _run_dimension(path, *max(held, key=lambda each: each[0].variables[each[1]].size))
            groups.setdefault(tuple(labels), (dim, []))[1].append(path)
    if paths and not groups:
        raise no_variable(paths[0], open_dataset(paths[0]), variable)
    for keys, (dim, files) in groups.items():
        if twice := repeated([*found, *keys]):
            raise NroyError(
                f"{files[0]}: run {listing(twice)} is in the ensemble twice. Give each run its own id."
            )
        found |= {key: RunFiles(tuple(files), dim, index) for index, key in enumerate(keys)}
    return found


def _run_dimension(path: Location, dataset: xr.Dataset, variable: str) -> tuple[str, list[str]]:
    """The dimension that counts the runs, and the key of each."""
    dims = tuple(map(str, dataset.variables[variable].dims))
    for name in RUN_NAMES:
        key = find_variable(dataset, name)
        if key and dataset.variables[key].ndim == 1 and dataset.variables[key].dims[0] in dims:
            return str(dataset.variables[key].dims[0]), list(map(run_key, dataset.variables[key].values))
    if bare := [dim for dim in dims if dim.lower() in RUN_NAMES]:
        raise NroyError(
            f"{path}: the dimension '{bare[0]}' has no coordinate of run ids, and runs are never matched "
            "by position. Add a coordinate that holds the design's ids."
        )
    raise NroyError(
        f"{path}: no run dimension among {listing(dims)}. Call it 'run', with the design's ids as"
        " its coordinate; or, for a file a run, write {run} in the path."
    )
