"""A results folder, opened from Python."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nroy.api.results import Results, best_setting, discarded_vectors
from nroy.diagnostics.ranges import read_metric_fit
from nroy.errors import NroyError, listing
from nroy.maths.matching.matchers import FieldMatcher
from nroy.maths.space import Space, Value
from nroy.report.catalogue import draw_figure, figure_names
from nroy.storage.basis_file import Maps, read_maps, read_reduced
from nroy.storage.data_file import read_data
from nroy.storage.folders import WaveFolder
from nroy.storage.netcdf import read_record
from nroy.storage.rmse import RmseRecord, expected_rmse
from nroy.storage.waves import finished_waves, read_campaign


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

    def __repr__(self) -> str:
        folder = self._folder
        return (
            f"<nroy.Study of {folder.results!r}, scenario {folder.scenario}, wave {folder.wave}:"
            f" {100 * self.summary['nroy_fraction']:.3g}% of the space is left;"
            f" fields {listing(self.summary['fields'])}; parameters {listing(self.parameters)}>"
        )

    @property
    def best(self) -> dict[str, Value]:
        """The best setting, by parameter."""
        if "best" not in self.summary:
            return self._best_stored_point()
        return best_setting(self.summary["best"])

    @property
    def figures(self) -> list[str]:
        """The names that `plot` takes: those of the files in the wave's figures/, without their ending."""
        return figure_names(self._folder)

    def plot(self, name: str) -> Figure:
        """A figure of the report, drawn afresh, to restyle or to save as PDF or SVG."""
        return draw_figure(self._folder, name)

    def _best_stored_point(self) -> dict[str, Value]:
        """Format 1 named none, so its point of NROY space with the lowest mean RMSE ratio stands in."""
        values = read_record(self._folder.samples)["nroy_parameters"]
        if not len(values):
            return dict(self.summary["closest"]["parameters"])
        fields, unit = self._campaign.waves[-1].fields, self._space.to_unit(values)
        rmse = np.array([expected_rmse(field, *self._rmse(name))(unit) for name, field in fields.items()])
        ratios = rmse / np.median(rmse, axis=1, keepdims=True)
        return self._space.setting(values[ratios.mean(0).argmin()])

    def _emulated(self) -> dict[str, FieldMatcher]:
        """With those that are only predicted."""
        unmatched = self.summary.get("unmatched", {})
        return super()._emulated() | {name: read_metric_fit(self._folder, name).matcher for name in unmatched}

    def _field(self, name: str) -> tuple[Maps, np.ndarray]:
        stored = self.summary.get("unmatched", {}).get(name) or self.summary["fields"][name]["data"]
        path = self._folder.file(name, "basis.nc")
        reduced, data = read_reduced(path), read_data(str(Path(self._folder.results, stored)))
        if len(data.ids) <= reduced.rows.max() or data.ids[reduced.rows].tolist() != reduced.details["ids"]:
            raise NroyError(
                f"{self._folder.path} is out of date: its data was read again. Run snakemake again."
            )
        return read_maps(path), discarded_vectors(reduced, data.runs[reduced.rows])

    def _rmse(self, name: str) -> tuple[Maps, RmseRecord | None]:
        return read_maps(self._folder.file(name, "basis.nc")), self.summary["fields"][name].get("rmse")
