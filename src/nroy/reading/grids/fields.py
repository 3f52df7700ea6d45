"""Runs and observations of one field, on one grid, over the cells they all have."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from nroy.config.fields import Extraction, Observations
from nroy.errors import NroyError, listing
from nroy.execution.progress import Progress
from nroy.grid import Grid, Layout
from nroy.limits import MAX_CELLS, memory_available
from nroy.reading.grids.align import align, pair_dims
from nroy.reading.grids.runs import Archive, RunFiles
from nroy.reading.grids.subset import Subset, weighted_mean
from nroy.reading.grids.transform import transform_rows
from nroy.reading.grids.units import conversion

BLOWN_UP = 10  # times the typical run's distance from the median field


@dataclass(frozen=True)
class Fields:
    layout: Layout
    ids: list[str]
    runs: np.ndarray  # (runs, cells in use)
    observations: np.ndarray
    left_out: dict[str, str]  # why, by id
    warnings: list[str]
    notes: list[str]


def read_fields(
    runs: dict[str, RunFiles], observed: RunFiles, source: Observations, extraction: Extraction
) -> Fields:
    reader = _Reader(runs, extraction)
    observations = reader.observations(observed, source)
    full = reader.reference.grid
    common = np.isfinite(observations) if observations.shape == full.shape else np.ones(full.shape, bool)
    values = reader.read_all(common)
    if reader.reference.over and observations.shape == full.shape:
        observations = reader.averaged(observations, reader.common)
    valid = reader.common.any(reader.over_axes) if reader.reference.over else reader.common
    mask = np.asarray(valid & np.isfinite(observations))
    if not mask.any():
        raise NroyError(
            "no cell has a value in the observations and in every run. Check the masks and `select`."
        )
    layout = Layout(reader.grid, mask, reader.units, reader.reference.axes, reader.reference.areas())
    kept = values if mask.all() else values[:, mask.ravel()]
    observations = np.asarray(observations)[mask].reshape(1, -1)
    if extraction.transform:
        transform_rows(kept, extraction.transform, [f"run {run}" for run in reader.ids], layout.grid, mask)
        transform_rows(observations, extraction.transform, ["the observations"], layout.grid, mask)
    warnings = reader.warnings + _outliers(reader.ids, kept, observations[0])
    return Fields(layout, reader.ids, kept, observations[0], reader.left_out, warnings, reader.notes)


class _Reader:
    def __init__(self, runs: dict[str, RunFiles], extraction: Extraction) -> None:
        self.runs, self.extraction = runs, extraction
        self.left_out: dict[str, str] = {}
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.ids: list[str] = []
        self.reference = self._usual_subset()
        self.archive = Archive(extraction).like(self.reference)
        self.units = self.reference.source.units
        self.grid = self.reference.grid.without(self.reference.over)
        self.over_axes = tuple(self.reference.grid.dims.index(dim) for dim in self.reference.over)
        self.common = np.ones(self.reference.grid.shape, bool)
        needed = 3 * 8 * len(runs) * self.grid.size
        if self.grid.size > MAX_CELLS or needed > memory_available():
            raise NroyError(
                f"{len(runs)} runs of {self.grid.size:,} cells need about {needed / 1e9:,.1f} GB; the limits"
                f" are {MAX_CELLS:,} cells and this machine's {memory_available() / 1e9:,.1f} GB. Use"
                " `select` or `average`."
            )
        self.weights = self.reference.weights() if self.reference.over else np.ones(())

    def _usual_subset(self) -> Subset:
        """The first run of the commonest shape, so that a run which stopped early cannot set the grid."""
        archive, shapes, errors = Archive(self.extraction), {}, []
        for run, files in self.runs.items():
            try:
                subset = archive.subset(files)
                shapes[run] = (subset.grid.size, subset.steps)
            except NroyError as error:
                errors.append(error)
        if not shapes:
            raise errors[0]
        usual = max(Counter(shapes.values()).items(), key=lambda item: (item[1], item[0]))[0]
        return archive.subset(self.runs[next(run for run, shape in shapes.items() if shape == usual)])

    def observations(self, files: RunFiles, source: Observations) -> np.ndarray:
        """On the ensemble's grid before averages over space, or after them if the file comes averaged."""
        extraction = self.extraction
        if source.path:
            extraction = extraction.model_copy(
                update={"variable": source.variable or extraction.variable, "units": source.units}
            )
        subset = Archive(extraction).like(self.reference).subset(files)
        try:
            full = self.reference.grid
            target = full if len(pair_dims(subset.grid, full)) == len(full.dims) else self.grid
            values = self._converted(
                on_grid(subset, target, extraction.regrid, files.index), subset, "the observations"
            )
        except NroyError as error:
            raise NroyError(f"{files.paths[0]}, {extraction.variable}: {error}") from None
        if subset.gaps:
            self.warnings.append(
                f"The observations lack some time steps at {subset.gaps:,} cells; each is averaged over the"
                " rest."
            )
        if subset.period and self.reference.period and subset.period != self.reference.period:
            self.notes.append(
                f"The runs cover {self.reference.period}, and the observations {subset.period}."
            )
        return values

    def read_all(self, common: np.ndarray) -> np.ndarray:
        """(runs, cells). An average over space is taken over the same cells in every run."""
        values = np.empty((len(self.runs), self.grid.size))
        valid: dict[str, np.ndarray] = {}
        progress = Progress(f"Reading {self.extraction.variable}")
        for k, run in enumerate(self.runs):
            progress(k / len(self.runs))
            try:
                field = self._read(run)
            except NroyError as error:
                self.left_out[run] = str(error)
                continue
            values[len(valid)] = self.averaged(field, common).ravel()
            valid[run] = np.packbits(np.isfinite(field) & common)
        counts = {run: int(np.bitwise_count(bits).sum()) for run, bits in valid.items()}
        if not counts:
            raise NroyError(f"no run could be read. {next(iter(self.left_out.values()))}")
        usual = float(np.median(list(counts.values())))
        for row, (run, count) in enumerate(counts.items()):
            if count < usual / 2:
                self.left_out[run] = f"it has values at {count:,} cells, and most runs at {usual:,.0f}."
            else:
                values[len(self.ids)] = values[row]
                self.ids.append(run)
        if holed := [run for run in self.ids if counts[run] < 0.98 * usual]:
            self.warnings.append(
                f"Run {listing(holed)} lacks cells that most runs have; they are dropped for all. `exclude`"
                " it to keep them."
            )
        shared = np.bitwise_and.reduce([valid[run] for run in self.ids])
        self.common = np.unpackbits(shared, count=common.size).astype(bool).reshape(common.shape)
        for row, run in enumerate(self.ids):
            if self.reference.over and counts[run] > self.common.sum():
                values[row] = self.averaged(self._read(run), self.common).ravel()
        return values[: len(self.ids)]

    def averaged(self, field: np.ndarray, valid: np.ndarray) -> np.ndarray:
        return weighted_mean(field, self.weights * valid, self.over_axes) if self.over_axes else field

    def _read(self, run: str) -> np.ndarray:
        files = self.runs[run]
        subset = self.archive.subset(files)
        try:
            if subset.steps < self.reference.steps:
                raise NroyError(f"it has {subset.steps} time steps, and most runs {self.reference.steps}.")
            field = align(subset.read(files.index), subset.grid, self.reference.grid)
            if not np.isfinite(field).any() or subset.empty_steps:
                raise NroyError(
                    "every value is missing"
                    + (f" at {subset.empty_steps} time steps." if subset.empty_steps else ".")
                )
            if subset.steps > self.reference.steps:
                self._warn(
                    f"Some runs have more time steps than the usual {self.reference.steps}. `select` a common"
                    " period."
                )
            return self._converted(field, subset, "some runs")
        except NroyError as error:
            raise NroyError(f"{files.paths[0]}, {self.extraction.variable}: {error}") from None

    def _converted(self, values: np.ndarray, subset: Subset, whose: str) -> np.ndarray:
        units = subset.source.units
        if bool(units) != bool(self.units):
            self._warn(
                f"Only one of {whose} and the ensemble states units ({units or self.units}); they are taken"
                " to agree."
            )
        scale, offset = conversion(units, self.units) if units and self.units else (1.0, 0.0)
        if (scale, offset) == (1, 0):
            return values
        if (note := f"Converted {whose} from {units} to {self.units}.") not in self.notes:
            self.notes.append(note)
        return values * scale + offset

    def _warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)


def on_grid(subset: Subset, target: Grid, regrid: str | None, index: int = 0) -> np.ndarray:
    """Read a view, average over what the target does not have, and align it."""
    values, grid = subset.read(index), subset.grid
    if over := subset.over - set(pair_dims(grid, target).values()):
        values = weighted_mean(values, subset.weights(), tuple(grid.dims.index(dim) for dim in over))
    return align(values, grid.without(over), target, regrid)


def _outliers(ids: list[str], runs: np.ndarray, observations: np.ndarray) -> list[str]:
    middle = np.concatenate(
        [np.median(runs[:, k : k + 65536], axis=0) for k in range(0, runs.shape[1], 65536)]
    )
    distances = np.array([np.linalg.norm(run - middle) for run in runs])
    usual, warnings = np.quantile(distances, 0.75), []
    if usual > 0 and (
        wild := [run for run, far in zip(ids, distances, strict=True) if far > BLOWN_UP * usual]
    ):
        warnings.append(
            f"Run {listing(wild)} may have blown up: it is up to {distances.max() / usual:.3g} times as far"
            " from the median field as runs usually are. It is still used; list it under `exclude` to"
            " drop it."
        )
    if usual > 0 and (far := np.linalg.norm(observations - middle) / usual) > 10 * BLOWN_UP:
        warnings.append(
            f"The observations are {far:.3g} times as far from the median run as runs usually are. Check"
            " units and variable."
        )
    return warnings
