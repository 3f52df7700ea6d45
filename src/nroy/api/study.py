"""Finished results, opened to judge points and predict fields."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nroy.diagnostics.ranges import read_metric_fit
from nroy.errors import NroyError
from nroy.maths.matching.matchers import Campaign, FieldMatcher
from nroy.maths.space import Space
from nroy.reading.tables.designs import Design, as_points
from nroy.storage.basis_file import Maps, Reduced, read_maps, read_reduced
from nroy.storage.data_file import read_data
from nroy.storage.folders import WaveFolder
from nroy.storage.netcdf import Record, write_record
from nroy.storage.predictions import add_prediction, add_rmse, add_verdicts, points_record, predict_field
from nroy.storage.rmse import RmseRecord
from nroy.storage.waves import finished_waves, read_campaign

if TYPE_CHECKING:
    import xarray as xr


class Results:
    """What a stored study and a match in memory can both do.

    `points` is the path of a table; a DataFrame or mapping with a column for each parameter; or an array
    (points, parameters) in the order of `parameters`. Values are in the user's units.
    """

    _space: Space
    _campaign: Campaign

    @property
    def parameters(self) -> tuple[str, ...]:
        return self._space.names

    def evaluate(self, points: Any) -> "xr.Dataset":
        """Each point's verdict, implausibilities, RMSEs and coefficients, as `nroy evaluate` gives."""
        return _dataset(self._evaluate(as_points(points, self._space)))

    def predict(self, points: Any, draws: int = 0, seed: int = 0) -> "xr.Dataset":
        """Mean, sd and draws of every field at each point, as `nroy predict` writes them."""
        return _dataset(self._predict(as_points(points, self._space), draws, seed))

    def _field(self, name: str) -> tuple[Maps, np.ndarray]:
        """A field's maps, and its discarded vectors times their sd if basis uncertainty is on."""
        raise NotImplementedError

    def _emulated(self) -> dict[str, FieldMatcher]:
        return self._campaign.waves[-1].fields

    def _rmse(self, name: str) -> tuple[Maps, RmseRecord | None]:
        """A field's maps, and what its summary says of its RMSE."""
        raise NotImplementedError

    def _evaluate(self, points: Design) -> Record:
        record = points_record(self._space, points)
        unit = self._space.to_unit(points.values)
        add_verdicts(record, self._campaign, unit, coefficients=True)
        for name, field in self._campaign.waves[-1].fields.items():
            add_rmse(record, name, field, *self._rmse(name), unit)
        return record

    def _predict(self, points: Design, draws: int, seed: int) -> Record:
        if draws < 0 or seed < 0:
            raise NroyError("draws and seed cannot be negative. Give 0 or more.")
        record, rng = points_record(self._space, points), np.random.default_rng(seed)
        for name, field in self._emulated().items():
            maps, discarded = self._field(name)
            add_prediction(
                record,
                name,
                maps,
                predict_field(field, maps, discarded, self._space.to_unit(points.values), draws, rng),
            )
        return record


def discarded_vectors(reduced: Reduced, runs: np.ndarray) -> np.ndarray:
    basis = reduced.basis
    rest = slice(basis.q if reduced.settings.uncertainty else len(basis.spread), None)
    return (basis.weights[:, rest] * np.sqrt(basis.spread[rest])).T @ (runs - runs.mean(0))


def _dataset(record: Record) -> "xr.Dataset":
    import xarray as xr

    return xr.decode_cf(xr.Dataset(record.variables), decode_times=False, decode_timedelta=False)


class Study(Results):
    """A results folder, at one wave of one scenario. `wave` defaults to the last."""

    def __init__(
        self, results: str | Path = "results", *, wave: int | None = None, scenario: str = "default"
    ) -> None:
        summaries = finished_waves(str(results), scenario)
        if wave is not None and not 1 <= wave <= len(summaries):
            raise NroyError(
                f"wave {wave} is not among the finished waves of {results}. Choose from 1 to"
                f" {len(summaries)}."
            )
        self._folder = WaveFolder(str(results), scenario, wave or len(summaries))
        self.summary: dict[str, Any] = summaries[self._folder.wave - 1]
        self._space = Space.from_dict(self.summary["ranges"])
        self._campaign = read_campaign([*self._folder.earlier, self._folder])

    def _emulated(self) -> dict[str, FieldMatcher]:
        """With those that are only predicted."""
        unmatched = self.summary.get("unmatched", {})
        return super()._emulated() | {name: read_metric_fit(self._folder, name).matcher for name in unmatched}

    def _field(self, name: str) -> tuple[Maps, np.ndarray]:
        stored = self.summary.get("unmatched", {}).get(name) or self.summary["fields"][name]["data"]
        path = self._folder.file(name, "basis.nc")
        reduced, data = (
            read_reduced(path),
            read_data(str(Path(self._folder.results, stored))),
        )
        if len(data.ids) <= reduced.rows.max() or data.ids[reduced.rows].tolist() != reduced.details["ids"]:
            raise NroyError(
                f"{self._folder.path} is out of date: its data was read again. Run snakemake again."
            )
        return read_maps(path), discarded_vectors(reduced, data.runs[reduced.rows])

    def _rmse(self, name: str) -> tuple[Maps, RmseRecord | None]:
        return read_maps(self._folder.file(name, "basis.nc")), self.summary["fields"][name].get("rmse")


def write_at_points(study: Study, table: str, output: Path, draws: int | None, seed: int) -> str:
    """For the command line, without importing xarray. Evaluates if `draws` is None, else predicts."""
    points = as_points(table, study._space)
    record = study._evaluate(points) if draws is None else study._predict(points, draws, seed)
    write_record(output, record)
    count = len(points.values)
    written = f"Wrote {count:,} point{'s' * (count != 1)} to {output}, from wave {study.summary['wave']}."
    if draws is not None:
        return written
    return f"{written} In NROY space: {record['nroy'].sum():,} of {count:,}."
