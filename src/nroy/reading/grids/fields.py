"""Runs and observations of one field, on one grid, over the cells they all have."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from nroy.config.fields import Extraction, Observations
from nroy.errors import NroyError, listing
from nroy.execution.progress import Progress
from nroy.findings import Finding
from nroy.grid import Layout
from nroy.limits import MAX_CELLS, memory_available
from nroy.reading.grids import periods
from nroy.reading.grids.agreement import Used, describe, require_agreement, require_keys, require_same_level
from nroy.reading.grids.align import alignment, on_grid
from nroy.reading.grids.datasets import about
from nroy.reading.grids.pairing import in_common
from nroy.reading.grids.remarks import Remarks
from nroy.reading.grids.runs import Archive, RunFiles, open_subset
from nroy.reading.grids.subset import Request, Subset
from nroy.reading.grids.transform import transform_rows


@dataclass(frozen=True)
class Fields:
    layout: Layout
    ids: list[str]
    runs: np.ndarray  # (runs, cells in use)
    observations: np.ndarray
    left_out: dict[str, str]  # why, by id
    warnings: list[Finding]
    notes: list[str]
    used: dict[str, Used] = field(default_factory=dict)  # of the "runs" and the "observations"
    observe: Callable[[RunFiles], np.ndarray] | None = None  # reads other observations on the same cells


def read_fields(
    runs: dict[str, RunFiles], observed: RunFiles | None, source: Observations, extraction: Extraction
) -> Fields:
    """Where nothing is observed, the runs' mean stands in for the observations."""
    reader = _Reader(runs, extraction)
    full = reader.reference.grid
    if observed is None:
        with about(next(iter(runs.values())).paths, extraction.variable):
            require_keys(reader.reference, reader.reference, reader.remarks)
    observations = np.ones(reader.grid.shape) if observed is None else reader.observations(observed, source)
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
    reference, quantity = reader.reference, reader.quantity
    layout = Layout(
        reader.grid,
        mask,
        quantity.units,
        reference.cut.axes,
        reference.areas(),
        quantity.positive,
        quantity.long_name,
        quantity.difference,
    )
    kept = values if mask.all() else values[:, mask.ravel()]
    observations = np.asarray(observations)[mask].reshape(1, -1)
    if extraction.transform:
        transform_rows(kept, extraction.transform, [f"run {run}" for run in reader.ids], layout.grid, mask)
    if observed is None:
        observations = kept.mean(0, keepdims=True)
    elif extraction.transform:
        transform_rows(observations, extraction.transform, ["the observations"], layout.grid, mask)
    return Fields(
        layout,
        reader.ids,
        kept,
        observations[0],
        reader.left_out,
        reader.remarks.warnings,
        reader.remarks.notes,
        reader.used,
        partial(_on_same_cells, reader, source, layout),
    )


def _on_same_cells(reader: "_Reader", source: Observations, layout: Layout, files: RunFiles) -> np.ndarray:
    values, transform = reader.observations(files, source), reader.extraction.transform
    averaged = bool(reader.reference.over) and values.shape == reader.reference.grid.shape
    if lacking := int(np.sum(~np.isfinite(values[reader.common if averaged else layout.mask]))):
        raise NroyError(
            f"{files.paths[0]}: {lacking:,} of the cells in use are missing. Fill them, or start a new match."
        )
    cells = np.asarray(reader.averaged(values, reader.common) if averaged else values)[layout.mask].reshape(
        1, -1
    )
    if transform:
        transform_rows(cells, transform, ["the observations"], layout.grid, layout.mask)
    return cells[0]


class _Reader:
    def __init__(self, runs: dict[str, RunFiles], extraction: Extraction) -> None:
        self.runs, self.extraction = runs, extraction
        self.left_out: dict[str, str] = {}
        self.remarks = Remarks()
        self.ids: list[str] = []
        self.reference = self._usual_subset()
        self.archive = Archive(extraction, self.reference.cut.axes)
        self.quantity = self.reference.source.quantity
        self.used = {"runs": describe(self.reference)}
        self.period = periods.span(self.reference.times) if self.reference.times else ""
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
        self.weights = self.reference.weights()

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
        extraction, full = self.extraction, self.reference.grid
        variable = source.variable or extraction.variable
        units = source.units if source.path else extraction.units
        regridded: Literal["all", None] = "all" if extraction.regrid else None
        request = Request(extraction.select, extraction.average, self.archive.axes, source.select, regridded)
        try:
            subset = open_subset(files, variable, units, request)
        except NroyError as error:
            own = (
                " The observations can have a `select` of their own, in which null drops one of the field's."
            )
            raise NroyError(
                f"{error}{own if ': select: ' in str(error) and not source.select else ''}"
            ) from None
        target = full if len(in_common(subset.grid, full)[1]) == len(full.dims) else self.grid
        if target is not full and subset.over & set(subset.cut.to_regrid):
            subset = open_subset(files, variable, units, replace(request, regridded="kept"))
        with about(next(iter(self.runs.values())).paths, extraction.variable):
            require_keys(self.reference, subset, self.remarks)
        with about(files.paths, variable):
            require_agreement(self.reference, subset, self.remarks)
            values = on_grid(subset, target, extraction.regrid, files.index)
            values = self._converted(values, subset, "the observations")
        self.remarks.add(subset.remarks, "the observations")
        self.used["observations"] = describe(subset)
        if subset.gaps:
            self.remarks.warn(
                Finding(
                    "observed_gaps",
                    f"The observations lack some time steps at {subset.gaps:,} cells; each is averaged over"
                    " the rest.",
                )
            )
        if (
            subset.times
            and self.reference.times
            and periods.years(subset.times) != periods.years(self.reference.times)
        ):
            self.remarks.note(
                f"The runs cover {self.period}, and the observations {periods.span(subset.times)}."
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
                cells = self._read(run)
            except NroyError as error:
                self.left_out[run] = str(error)
                continue
            values[len(valid)] = self.averaged(cells, common).ravel()
            valid[run] = np.packbits(np.isfinite(cells) & common)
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
            self.remarks.warn(
                Finding(
                    "run_lacks_cells",
                    f"Run {listing(holed)} lacks cells that most runs have; they are dropped for all."
                    " `exclude` it to keep them.",
                )
            )
        shared = np.bitwise_and.reduce([valid[run] for run in self.ids])
        self.common = np.unpackbits(shared, count=common.size).astype(bool).reshape(common.shape)
        for row, run in enumerate(self.ids):
            if self.reference.over and counts[run] > self.common.sum():
                values[row] = self.averaged(self._read(run), self.common).ravel()
        return values[: len(self.ids)]

    def averaged(self, cells: np.ndarray, valid: np.ndarray) -> np.ndarray:
        if not self.reference.over:
            return cells
        values = xr.DataArray(np.where(valid, cells, np.nan), dims=self.reference.grid.dims)
        return values.weighted(self.weights).mean(self.reference.over).values

    def _read(self, run: str) -> np.ndarray:
        files = self.runs[run]
        subset = self.archive.subset(files)
        with about(files.paths, self.extraction.variable):
            if subset.steps < self.reference.steps:
                raise NroyError(f"it has {subset.steps} time steps, and most runs {self.reference.steps}.")
            values = alignment(subset.grid, self.reference.grid, subset.remarks)(
                subset.values(files.index)
            ).values
            if not np.isfinite(values).any() or subset.empty_steps:
                raise NroyError(
                    "every value is missing"
                    + (f" at {subset.empty_steps} time steps." if subset.empty_steps else ".")
                )
            require_same_level(self.reference, subset)
            self.remarks.add(subset.remarks, "the runs")
            if subset.steps > self.reference.steps:
                self.remarks.warn(
                    Finding(
                        "runs_differ_in_time",
                        f"Some runs have more time steps than the usual {self.reference.steps}. `select` a"
                        " common period.",
                    )
                )
            elif subset.times and subset.steps > 1 and periods.span(subset.times)[:7] != self.period[:7]:
                self.remarks.warn(
                    Finding("runs_differ_in_time", f"Some runs cover other dates than {self.period}.")
                )
            return self._converted(values, subset, "some runs")

    def _converted(self, values: np.ndarray, subset: Subset, whose: str) -> np.ndarray:
        own, usual = subset.source.quantity, self.quantity
        if bool(own.units) != bool(usual.units):
            self.remarks.warn(
                Finding(
                    "units_unstated",
                    f"Only one of {whose} and the ensemble states units ({own.units or usual.units}); they"
                    " are taken to agree.",
                )
            )
        scale, offset = own.to(usual)
        if own.opposes(usual):
            self.remarks.note(
                f"Changed the sign of {whose}, from positive {own.positive} to positive {usual.positive}."
            )
        if (-scale if own.opposes(usual) else scale, offset) != (1, 0):
            self.remarks.note(f"Converted {whose} from {own.units} to {usual.units}.")
        return values if (scale, offset) == (1, 0) else values * scale + offset
