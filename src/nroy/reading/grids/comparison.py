"""How a field's runs and observations are each read, so that their numbers mean the same.

The observations have a say in how the runs are read: at which places, by which periods, over which months.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np
import xarray as xr

from nroy.config.fields import Extraction, Observations
from nroy.errors import NroyError
from nroy.reading.grids import periods, stations
from nroy.reading.grids.agreement import (
    compare_periods,
    describe,
    require_agreement,
    require_keys,
    require_same_level,
)
from nroy.reading.grids.align import Alignment, alignment, placement
from nroy.reading.grids.coordinates import role_by_name
from nroy.reading.grids.directions import Compass
from nroy.reading.grids.pairing import in_common
from nroy.reading.grids.remarks import Remarks
from nroy.reading.grids.runs import Archive, Change, RunFiles
from nroy.reading.grids.subset import Cut, Request, SelectError, Subset, axes_of
from nroy.reading.grids.time_means import TimeMeans, share_months
from nroy.reading.grids.variables import Source, with_years_as_dates

_Opened = TypeVar("_Opened")


class Comparison:
    """Gives each run, and the observations, on one grid and in one unit, before any average over space."""

    def __init__(
        self,
        runs: dict[str, RunFiles],
        observed: RunFiles | None,
        source: Observations,
        extraction: Extraction,
    ) -> None:
        self._extraction, self._source, self.remarks = extraction, source, Remarks()
        self._tabled = bool(observed and getattr(observed.paths[0], "from_table", False))
        self._archive, self._records = self._archives(runs, observed)
        self._usual = _usual_run(self._archive, runs)
        self.reference = self._archive.subset(self._usual)
        self._archive = self._archive.asking(axes=self.reference.cut.axes)
        self._records = self._records.asking(axes=self.reference.cut.axes)
        self._parts = 0  # of the stamps by which two series are paired, if either may lack some
        self._first = self._open_observed(observed) if observed else None
        if observed and self._first and (extraction.align_time or self._tabled):
            self._to_one_period(observed, self._first)
        self.grid = self.reference.grid.without(self.reference.over)
        self.used = {"runs": describe(self.reference)}
        self._means = TimeMeans(self.reference, self._usual.index, self.remarks)
        self._observed = observed
        self._period = periods.span(self.reference.times) if self.reference.times else ""

    def observations(self) -> np.ndarray | None:
        """On the runs' grid before averages over space, or after them if the file comes averaged.

        This settles the time means, so it comes before any run is read.
        """
        subset, files, aligned = self._first, self._observed, self._extraction.align_time
        with self._archive.about(self._usual):
            require_keys(self.reference, subset or self.reference, self.remarks)
        compare_periods(self.reference, subset, self.remarks)
        if subset is not None and files is not None:
            self.used["observations"] = describe(subset)
            values = self._observe(files, subset, self._means.align if aligned else self._means.plain)
            if subset.empty_steps >= subset.steps / 2 > 1:
                self.remarks.warn(
                    "unlike_period",
                    f"The observations have no value at {subset.empty_steps:,} of their {subset.steps:,} time"
                    " steps. `select` a period that they cover.",
                )
            return values
        if aligned:
            self._means.align_alone()
        else:
            self._means.check_alone(None)
        return None

    def other_observations(self, files: RunFiles) -> np.ndarray:
        """Averaged over the months that the first ones settled."""
        return self._observe(files, self._open_observed(files), partial(self._means.of, masked=False))

    def run(self, files: RunFiles) -> np.ndarray:
        """Raises NroyError, with the reason, for a run that cannot be used."""
        subset, usual = self._archive.subset(files), self.reference
        with self._archive.about(files):
            if subset.steps < usual.steps:
                raise NroyError(f"it has {subset.steps} time steps, and most runs {usual.steps}.")
            move = alignment(subset.grid, usual.grid, subset.remarks)
            values = self._means.of(subset, files.index, move).values
            if not np.isfinite(values).any():
                hint = " If that is because there is none, as of ice, set `missing_as`."
                raise NroyError(f"every value is missing.{hint if usual.quantity.comes_and_goes else ''}")
            if subset.empty_steps and not usual.quantity.comes_and_goes:
                raise NroyError(f"every value is missing at {subset.empty_steps} time steps.")
            require_same_level(usual, subset)
            self._add_remarks(subset, "the runs")
            if subset.steps > usual.steps:
                text = (
                    f"Some runs have more time steps than the usual {usual.steps}. `select` a common period."
                )
                self.remarks.warn("runs_differ_in_time", text)
            elif subset.times and subset.steps > 1 and periods.span(subset.times)[:7] != self._period[:7]:
                text = f"Some runs cover other dates than {self._period}."
                self.remarks.warn("runs_differ_in_time", text)
            return self._converted(values, subset, "some runs")

    def _archives(self, runs: dict[str, RunFiles], observed: RunFiles | None) -> tuple[Archive, Archive]:
        """For the runs and for the observations, from a first look at one of each."""
        wanted, source = self._extraction, self._source
        dated = self._tabled or isinstance(wanted.anomaly, dict)
        archive = Archive(wanted, Request(wanted.select, wanted.average, anomaly=wanted.anomaly, dated=dated))
        own = Extraction(
            variable=source.variable or wanted.variable, units=source.units if source.path else wanted.units
        )
        records = Archive(own, archive.request)
        run = next(_opened(archive.source, runs))[1]
        seen = records.source(observed) if observed else None
        is_direction = any(each.quantity.is_direction for each in (run, seen) if each)
        self.compass = Compass(run.quantity) if is_direction else None
        if is_direction and (wanted.anomaly or wanted.transform):
            raise NroyError(
                f"{wanted.variable} is a direction, which wraps round, so it has no `anomaly` or `transform`."
                " Remove them, or match its components."
            )
        shared: list[Change] = [with_years_as_dates] if dated else []
        if self.compass:
            shared.append(self.compass.as_vectors)
        archive.changes = [*_filling(wanted.missing_as), *shared]
        records.changes = [*_filling(source.missing_as if source.path else wanted.missing_as), *shared]
        records = records.asking(
            own=source.select,
            regridded="all" if wanted.regrid else None,
            anomaly=source.anomaly or wanted.anomaly,
            observed=True,
        )
        if not (observed and seen and wanted.regrid and self._at_places(run, seen)):
            return archive, records
        records = records.asking(at_places=True, axes=axes_of(run.grid))
        with records.about(observed):
            places = stations.Places.of(Cut(seen, records.request, observed.dim), run, wanted.regrid)
        archive.changes = [*archive.changes, places.sample]
        select = {key: each for key, each in wanted.select.items() if not places.decides(key)}
        return archive.asking(select=select, at_places=True), records

    def _at_places(self, run: Source, seen: Source) -> bool:
        """One place may also be the centre of a mean, or a cell that is selected."""
        lat = seen.grid.coordinate("lat")
        roles = {role_by_name(key) for key in (*self._extraction.select, *self._extraction.average)}
        if lat is None or (lat.values.size == 1 and roles & {"lat", "lon"}):
            return False
        return stations.are_places(seen.grid, run.grid)

    def _open_observed(self, files: RunFiles) -> Subset:
        """An axis that they come averaged over is not regridded first."""
        try:
            subset = self._records.subset(files)
        except SelectError as error:
            if self._source.select:
                raise
            raise NroyError(
                f"{error} The observations can have a `select` of their own, in which null drops one of the"
                " field's."
            ) from None
        if self._comes_averaged(subset) and subset.over & set(subset.cut.to_regrid):
            return self._records.asking(regridded="kept").subset(files)
        return subset

    def _comes_averaged(self, observed: Subset) -> bool:
        full = self.reference.grid
        return len(in_common(observed.grid, full)[1]) < len(full.dims)

    def _to_one_period(self, files: RunFiles, observed: Subset) -> None:
        """Of two series, the one with shorter steps is averaged to the other's years, months or days."""
        ours, theirs = (
            each.source.steps.parts
            if each.source.steps and each.grid.axis_with_role("time") and periods.dated(each.times)
            else 0
            for each in (self.reference, observed)
        )
        self._parts = min(ours, theirs)
        if self._parts and ours > theirs:
            self._archive = self._archive.asking(coarser=theirs)
            self.reference = self._archive.subset(self._usual)
        elif self._parts and theirs > ours:
            self._records = self._records.asking(coarser=ours)
            self._first = self._open_observed(files)

    def _observe(
        self, files: RunFiles, subset: Subset, mean: Callable[[Subset, int, Alignment], xr.DataArray]
    ) -> np.ndarray:
        """`mean` takes any average over time."""
        target = self.grid if self._comes_averaged(subset) else self.reference.grid
        with self._records.about(files):
            aligned = self._extraction.align_time and share_months(self.reference, subset)
            require_agreement(self.reference, subset, self.remarks, aligned)
            move = placement(subset, target, self._extraction.regrid, self._parts)
            values = self._converted(
                mean(subset, files.index, move).transpose(*target.dims).values, subset, "the observations"
            )
        self._add_remarks(subset, "the observations")
        return values

    def _add_remarks(self, subset: Subset, whose: str) -> None:
        """Some are made only as values are read."""
        for remarks in (subset.remarks, subset.source.remarks):
            self.remarks.add(remarks, whose)

    def _converted(self, values: np.ndarray, subset: Subset, whose: str) -> np.ndarray:
        """In the units and sign of the usual run, with a note of any change."""
        own, usual = subset.quantity, self.reference.quantity
        if bool(own.units) != bool(usual.units):
            text = (
                f"Only one of {whose} and the ensemble states units ({own.units or usual.units}); they are"
                " taken to agree. Give the other `units`, to be sure."
            )
            self.remarks.warn("units_unstated", text)
        if self.compass:
            return values
        scale, offset = own.to(usual)
        if own.opposes(usual):
            self.remarks.note(
                f"Changed the sign of {whose}, from positive {own.positive} to positive {usual.positive}."
            )
        if (-scale if own.opposes(usual) else scale, offset) != (1, 0):
            self.remarks.note(f"Converted {whose} from {own.units} to {usual.units}.")
        return values if (scale, offset) == (1, 0) else values * scale + offset


def _opened(
    opener: Callable[[RunFiles], _Opened], runs: dict[str, RunFiles]
) -> Iterator[tuple[str, _Opened]]:
    """The runs that open. If none does, the first one's error is raised."""
    errors = []
    for run, files in runs.items():
        try:
            yield run, opener(files)
        except NroyError as error:
            errors.append(error)
    if len(errors) == len(runs):
        raise errors[0]


def _usual_run(archive: Archive, runs: dict[str, RunFiles]) -> RunFiles:
    """The first run of the commonest shape, so that a run which stopped early cannot set the grid."""
    shapes = {run: (subset.grid.size, subset.steps) for run, subset in _opened(archive.subset, runs)}
    usual = max(Counter(shapes.values()).items(), key=lambda item: (item[1], item[0]))[0]
    return runs[next(run for run, shape in shapes.items() if shape == usual)]


def _filling(missing_as: float | None) -> list[Change]:
    if missing_as is None:
        return []
    return [partial(Source.changed, change=partial(xr.DataArray.fillna, value=missing_as))]
