"""Runs and observations of one field, on one grid, over the cells they all have."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import compress

import numpy as np
import xarray as xr

from nroy.config.fields import Extraction, Observations
from nroy.errors import NroyError, listing
from nroy.execution.parallel import Progress
from nroy.findings import Finding
from nroy.grid import Layout
from nroy.limits import MAX_CELLS, memory_available
from nroy.reading.grids.agreement import Used
from nroy.reading.grids.comparison import Comparison
from nroy.reading.grids.runs import RunFiles
from nroy.reading.grids.transform import transform_rows, typical_size
from nroy.reading.marks import marked_runs

# Judgements on masks. Losing under 2% of the cells is not worth a word, and where a fifth of the runs, and at
# least three, have masks of their own, it is the parameters that move them.
_NEARLY_ALL, _MANY_RUNS, _FEWEST_RUNS = 0.98, 0.2, 3


class NoUsableRun(NroyError):
    """The files could be opened and have the variable, but no run has values to use."""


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
    comparison = Comparison(runs, observed, source, extraction)
    reader, remarks = _Reader(comparison, runs, extraction), comparison.remarks
    seen = comparison.observations()
    if seen is not None and seen.shape == reader.common.shape:
        reader.common = np.isfinite(seen)
    values = reader.read_all()
    observations = np.ones(comparison.grid.shape) if seen is None else reader.finished(seen)
    layout = reader.layout(np.isfinite(observations))
    values = values if layout.mask.all() else values[:, layout.mask.ravel()]
    observations = np.asarray(observations)[layout.mask].reshape(1, -1)
    if comparison.compass:
        stated = [each for each in (source.value, source.min, source.max) if each is not None]
        near = observations[0] if seen is not None else float(np.mean(stated)) if stated else None
        if spread := comparison.compass.unwrap(values, near):
            text = (
                f"The runs' directions wrap: at {spread:,} cells they spread over more than half the circle,"
                " which no emulator can follow. Match the components instead."
            )
            remarks.warn("directions_wrap", text)
    size = typical_size(values)
    if name := extraction.transform:
        rounded = transform_rows(values, name, [f"run {run}" for run in reader.ids], layout.grid, layout.mask)
        if seen is not None:
            rounded += transform_rows(
                observations, name, ["the observations"], layout.grid, layout.mask, size
            )
        if rounded:
            remarks.note(f"{rounded:,} values that are round-off below zero count as 0.")
    middle = values.mean(0)
    return Fields(
        layout,
        reader.ids,
        values,
        middle if seen is None else observations[0],
        reader.left_out,
        remarks.warnings,
        remarks.notes,
        comparison.used,
        partial(reader.on_same_cells, layout, middle, size),
    )


class _Reader:
    """Settles which runs and cells are used, and averages over space."""

    def __init__(self, comparison: Comparison, runs: dict[str, RunFiles], extraction: Extraction) -> None:
        self._comparison, self._runs, self._extraction = comparison, runs, extraction
        self._reference, self._compass, cells = comparison.reference, comparison.compass, comparison.grid.size
        needed = 3 * 8 * len(runs) * cells  # doubles, and two copies while they are cut and stored
        if cells > MAX_CELLS or needed > memory_available():
            raise NroyError(
                f"{len(runs)} runs of {cells:,} cells need about {needed / 1e9:,.1f} GB; the limits are"
                f" {MAX_CELLS:,} cells and this machine's {memory_available() / 1e9:,.1f} GB. Use `select` or"
                " `average`."
            )
        self.ids: list[str] = []
        self.left_out: dict[str, str] = {}
        self.common = np.ones(self._reference.grid.shape, bool)  # before averages over space
        self._weights = self._reference.weights()
        comparison.remarks.add(self._reference.remarks, "the runs")

    def read_all(self) -> np.ndarray:
        """(runs, cells). An average over space is taken over the same cells in every run."""
        values = np.empty((len(self._runs), self._comparison.grid.size))
        masks: dict[str, np.ndarray] = {}  # as bits
        progress = Progress(f"Reading {self._extraction.variable}")
        for k, (run, files) in enumerate(self._runs.items()):
            progress(k / len(self._runs))
            try:
                cells = self._comparison.run(files)
            except NroyError as error:
                self.left_out[run] = str(error)
                continue
            values[len(masks)] = self.finished(cells).ravel()
            masks[run] = np.packbits(np.isfinite(cells) & self.common)
        if not masks:
            raise NoUsableRun(f"no run could be read. {next(iter(self.left_out.values()))}")
        rows = {run: row for row, run in enumerate(masks)}
        for run in compress(rows, marked_runs(values[: len(rows), 0])) if values.shape[1] == 1 else ():
            self.left_out[run] = (
                f"it is {values[rows[run], 0]:g}, which looks like a mark for a missing value."
            )
            del masks[run]
        self._judge_masks(masks)
        shared = np.bitwise_and.reduce([masks[run] for run in self.ids])
        self.common = np.unpackbits(shared, count=self.common.size).astype(bool).reshape(self.common.shape)
        for row, run in enumerate(self.ids):
            if self._reference.over and not np.array_equal(masks[run], shared):
                values[row] = self.finished(self._comparison.run(self._runs[run])).ravel()
            else:
                values[row] = values[rows[run]]
        return values[: len(self.ids)]

    def finished(self, cells: np.ndarray) -> np.ndarray:
        """Averaged over the common cells, unless they come averaged; and directions as angles again."""
        if self._reference.over and cells.shape == self.common.shape:
            values = xr.DataArray(np.where(self.common, cells, np.nan), dims=self._reference.grid.dims)
            cells = values.weighted(self._weights).mean(self._reference.over).values
        return self._compass.angles(cells) if self._compass else cells

    def layout(self, observed: np.ndarray) -> Layout:
        """Of the cells that are `observed` and that every run has."""
        reference, quantity = self._reference, self._reference.quantity
        counted = xr.DataArray(self.common, dims=reference.grid.dims) & (self._weights > 0)
        mask = np.asarray(counted.any(reference.over).values & observed)
        if not mask.any():
            raise NroyError(
                "no cell has a value in the observations and in every run. Check the masks and `select`."
            )
        long_name = quantity.long_name
        if long_name and quantity.anomaly and not reference.source.quantity.anomaly:
            long_name += " anomaly"
        return Layout(
            self._comparison.grid,
            mask,
            quantity.units,
            reference.cut.axes,
            reference.areas(),
            quantity.positive,
            long_name,
            quantity.difference,
        )

    def on_same_cells(self, layout: Layout, middle: np.ndarray, size: float, files: RunFiles) -> np.ndarray:
        """Other observations, on the cells in use. `middle` and `size` are typical of the runs."""
        values = self._comparison.other_observations(files)
        whole = self._reference.over and values.shape == self.common.shape
        if lacking := int(np.sum(~np.isfinite(values[self.common if whole else layout.mask]))):
            raise NroyError(
                f"{files.paths[0]}: {lacking:,} of the cells in use are missing. Fill them, or start a new"
                " match."
            )
        cells = np.asarray(self.finished(values))[layout.mask].reshape(1, -1)
        if name := self._extraction.transform:
            transform_rows(cells, name, ["the observations"], layout.grid, layout.mask, size)
        return self._compass.beside(cells[0], middle) if self._compass else cells[0]

    def _judge_masks(self, masks: dict[str, np.ndarray]) -> None:
        """A run with few cells has crashed, unless the mask follows the parameters, as that of ice does."""
        counts = {run: int(np.bitwise_count(bits).sum()) for run, bits in masks.items()}
        usual, warn = float(np.median(list(counts.values()))), self._comparison.remarks.warn
        unusual = len(masks) - max(Counter(bits.tobytes() for bits in masks.values()).values())
        shared = int(np.bitwise_count(np.bitwise_and.reduce(list(masks.values()))).sum())
        nested = 0 < shared >= min(counts.values()) / 2  # damage leaves holes anywhere
        many = unusual >= max(_FEWEST_RUNS, _MANY_RUNS * len(masks))
        if nested and (many or self._reference.quantity.comes_and_goes):
            self.ids = list(masks)
            if shared < _NEARLY_ALL * max(counts.values()):
                text = (
                    f"Which cells have values differs from run to run, between {min(counts.values()):,} and"
                    f" {max(counts.values()):,}, and only the {shared:,} that all have are used. If a missing"
                    " value means that there is none, as of ice, set `missing_as: 0` for the field."
                )
                warn("mask_varies", text)
            return
        for run, count in counts.items():
            if count < usual / 2:
                self.left_out[run] = f"it has values at {count:,} cells, and most runs at {usual:,.0f}."
            else:
                self.ids.append(run)
        if holed := [run for run in self.ids if counts[run] < _NEARLY_ALL * usual]:
            text = (
                f"Run {listing(holed)} lacks cells that most runs have; they are dropped for all. `exclude`"
                " it to keep them."
            )
            warn("run_lacks_cells", text)
