"""What a stored study and a match in memory can both do: judge settings, and predict fields there."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from nroy.errors import NroyError
from nroy.maths.matching.matchers import Campaign, FieldMatcher
from nroy.maths.space import Space, Value
from nroy.reading.tables.designs import RUN_NAMES, Design, as_points
from nroy.storage.basis_file import Maps, Reduced
from nroy.storage.netcdf import Record, variable_name, write_record
from nroy.storage.predictions import add_prediction, add_rmse, add_verdicts, points_record, predict_field
from nroy.storage.rmse import RmseRecord


class Results(ABC):
    """Verdicts and predictions at any settings.

    `points` is the path of a table; a DataFrame or mapping with a column for each parameter; or an array
    (points, parameters) in the order of `parameters`. Values are in the user's units.
    """

    _space: Space
    _campaign: Campaign

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of those that vary."""
        return self._space.names

    def table(self, points: Any) -> pd.DataFrame:
        """A row for each point, under its run id: `nroy`, `score`, and each field's score and RMSE."""
        design = as_points(points, self._space)
        record = self._evaluate(design, coefficients=False)
        columns = {"nroy": record["nroy"], "score": record["score"]}
        for name in self._campaign.waves[-1].fields:
            columns |= {f"{name}_{kind}": record[variable_name(name, kind)] for kind in ("score", "rmse")}
        return pd.DataFrame(columns, index=_row_labels(points, design, self._space))

    def evaluate(
        self, points: Any, output: str | Path | None = None, coefficients: bool = True
    ) -> xr.Dataset:
        """Each point's verdict, implausibilities, RMSEs and coefficients; also written to any `output`.

        Each field's coefficients have dimensions of their own, which `to_dataframe` would multiply
        together. Use `table` for a DataFrame, or leave the `coefficients` out.
        """
        _refuse_to_replace(output)
        return _dataset(self._evaluate(as_points(points, self._space), coefficients), output)

    def predict(
        self, points: Any, draws: int = 0, seed: int = 0, output: str | Path | None = None
    ) -> xr.Dataset:
        """Mean, sd and draws of every field at each point; also written to any `output`."""
        _refuse_to_replace(output)
        if draws < 0 or seed < 0:
            raise NroyError("draws and seed cannot be negative. Give 0 or more.")
        design, rng = as_points(points, self._space), np.random.default_rng(seed)
        record, unit = points_record(self._space, design), self._space.to_unit(design.values)
        for name, field in self._emulated().items():
            maps, discarded = self._field(name)
            add_prediction(record, name, maps, predict_field(field, maps, discarded, unit, draws, rng))
        return _dataset(record, output)

    def _evaluate(self, points: Design, coefficients: bool) -> Record:
        record, unit = points_record(self._space, points), self._space.to_unit(points.values)
        add_verdicts(record, self._campaign, unit, coefficients)
        wave = self._campaign.waves[-1]
        scores = wave.in_detail(unit)
        if wave.together:
            record.add("score_together", "point", scores.together, long_name="of the fields' summed evidence")
        for (name, field), score in zip(wave.fields.items(), scores.by_field, strict=True):
            meaning = "of this field alone; below 1 where it does not object"
            record.add(variable_name(name, "score"), "point", score, long_name=meaning)
            add_rmse(record, name, field, *self._rmse(name), unit)
        return record

    def _emulated(self) -> dict[str, FieldMatcher]:
        """The fields that can be predicted."""
        return self._campaign.waves[-1].fields

    @abstractmethod
    def _field(self, name: str) -> tuple[Maps, np.ndarray]:
        """A field's maps, and its discarded vectors times their sd if basis uncertainty is on."""

    @abstractmethod
    def _rmse(self, name: str) -> tuple[Maps, RmseRecord | None]:
        """A field's maps, and what its summary says of its RMSE."""


def best_setting(best: Mapping[str, Any] | None) -> dict[str, Value]:
    """From a summary's `best`."""
    if best is None:
        raise NroyError("there is no best setting, since every field has `weight: 0`. Give one a weight.")
    return dict(best["parameters"])


def discarded_vectors(reduced: Reduced, runs: np.ndarray) -> np.ndarray:
    """Times their sd, (vectors, cells). They are as large as the ensemble, so they are not stored."""
    basis = reduced.basis
    rest = slice(basis.q if reduced.settings.uncertainty else len(basis.spread), None)
    return (basis.weights[:, rest] * np.sqrt(basis.spread[rest])).T @ (runs - runs.mean(0))


def _row_labels(points: Any, design: Design, space: Space) -> pd.Index:
    """Ids in memory keep their type, so that the table joins with the one that it came from."""
    count = len(design.values)
    if design.ids:
        return pd.Index(design.ids, name="run")
    if hasattr(points, "keys"):
        keys = points.keys()  # a Series would iterate over its values
        columns = {str(key).strip().casefold(): key for key in keys if key not in space.columns}
        if found := [columns[name] for name in RUN_NAMES if name in columns]:
            ids = np.atleast_1d(points[found[0]])
            if len(ids) != count:
                raise NroyError(f"there are {len(ids)} run ids for {count} points. Give one for each.")
            return pd.Index(ids, name="run")
    return points.index if isinstance(points, pd.DataFrame) else pd.RangeIndex(count, name="point")


def _dataset(record: Record, output: str | Path | None) -> xr.Dataset:
    if output is not None:
        write_record(output, record)
    return xr.decode_cf(xr.Dataset(record.variables), decode_times=False, decode_timedelta=False)


def _refuse_to_replace(output: str | Path | None) -> None:
    """A slip in the output's name must not cost the user an ensemble: only nroy's own points may go."""
    if output is None:
        return
    path = Path(output)
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx"):
        raise NroyError(f"--output {path}: the output is NetCDF, not a table. End its name with .nc.")
    if not path.is_file() or not path.stat().st_size:
        return
    with suppress(OSError), netCDF4.Dataset(path) as dataset:
        if getattr(dataset, "source", "") == "nroy" and "point" in dataset.dimensions:
            return
    raise NroyError(
        f"--output {path} would replace a file that this command did not write. Give another name, or delete"
        " the file first."
    )
