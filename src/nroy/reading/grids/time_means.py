"""Means over time that cover the same months and cells on both sides, and findings where they do not.

Each side is first averaged within each calendar month. The months that both have in a cell are then weighted
by their lengths, so with one climate on both sides it does not matter which steps are lacking.
"""

import tempfile
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import xarray as xr

from nroy.errors import NroyError
from nroy.reading.grids import periods, times
from nroy.reading.grids.align import Alignment
from nroy.reading.grids.averages import GROUP, STEP, Block, Sums, sum_steps
from nroy.reading.grids.remarks import Remarks
from nroy.reading.grids.subset import Subset
from nroy.reading.grids.times import YEAR

# The share of a mean's weight that may lie in other months. Calendars differ by under 0.01, and one month
# that is lacking in three years moves 0.025.
_UNLIKE = 0.02
_ALIGN = "Set `align_time: true` for the field."


def by_month(subset: Subset | None) -> bool:
    """Whether it is a mean of steps that tell the time of year."""
    if subset is None or not subset.over_time or subset.source.steps is None:
        return False
    return 0 < subset.source.steps.length < YEAR and len(subset.source.steps.stored) > 1


def share_months(runs: Subset, observed: Subset | None) -> bool:
    """Whether both can be cut to the same months. Months selected for the observations alone are meant."""
    if observed is None or not (by_month(runs) and by_month(observed)) or "months" in observed.cut.own:
        return False
    ours, theirs = (each.source.steps.parts for each in (runs, observed) if each.source.steps)
    return bool(ours) == bool(theirs)  # seasons go only with seasons


class _Seen:
    """Which cells were observed at each date. A bit a value, on disk, so long records cost no memory."""

    def __init__(self, keys: np.ndarray, parts: int) -> None:
        self.keys, self.parts = np.unique(keys), parts
        self._rows = np.searchsorted(self.keys, keys)

    def record(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Passes the observations' blocks on."""
        for rows, block in blocks:
            valid = block.notnull().transpose(STEP, ...)
            bits = np.packbits(valid.values.reshape(len(rows), -1), axis=1)
            if rows[0] == 0:
                self._dims, self._shape = valid.dims, valid.shape[1:]
                with tempfile.TemporaryFile() as file:  # the last row, for other dates, stays empty
                    self._bits = np.memmap(file, np.uint8, "w+", shape=(len(self.keys) + 1, bits.shape[1]))
            for row, each in zip(self._rows[rows], bits, strict=True):
                self._bits[row] |= each
            yield rows, block

    def at(self, keys: np.ndarray, rows: np.ndarray) -> xr.DataArray:
        """For some of a run's steps, whose dates are `keys`."""
        found = np.where(np.isin(keys[rows], self.keys), np.searchsorted(self.keys, keys[rows]), -1)
        seen = np.unpackbits(self._bits[found], axis=1, count=int(np.prod(self._shape))).view(bool)
        return xr.DataArray(seen.reshape(len(rows), *self._shape), dims=self._dims)


class TimeMeans:
    """How one field's runs and observations are averaged over time. Plainly, until `align` is called."""

    def __init__(self, runs: Subset, index: int, remarks: Remarks) -> None:
        """`runs` is a usual run, and `index` its place in its file."""
        self._runs, self._index, self._remarks = runs, index, remarks
        self._weights: xr.DataArray | None = None  # of each calendar month, perhaps in each cell
        self._seen: _Seen | None = None

    def of(self, subset: Subset, index: int, move: Alignment, masked: bool = True) -> xr.DataArray:
        """A run on the runs' grid; or, not `masked` where the first ones have gaps, other observations."""
        wanted = None
        if masked and self._seen and subset.over_time and subset.times and (moments := subset.times.dates()):
            keys = times.keys(moments, self._seen.parts)
            if np.isin(self._seen.keys, keys).all():
                wanted = partial(self._seen.at, keys)
        if wanted is None and not self._monthly(subset):
            return move(subset.values(index))
        blocks = ((rows, move(block)) for rows, block in subset.blocks(index))
        groups = subset.months if self._monthly(subset) else np.zeros(subset.steps, int)
        sums = sum_steps(blocks, subset.step_weights, groups, 12, wanted)
        subset.empty_steps = sums.empty_steps
        return self._mean(subset, sums)

    def plain(self, observed: Subset, index: int, move: Alignment) -> xr.DataArray:
        """The observations as they are, with a finding if their months weigh otherwise than the runs'."""
        values = move(observed.values(index))
        if observed.gaps:
            text = (
                f"The observations lack some time steps at {observed.gaps:,} cells. Each is averaged over the"
                " rest, and the runs over all of theirs. `align_time: true` averages both over the same."
            )
            self._remarks.warn("observed_gaps", text)
        if share_months(self._runs, observed):
            if observed.gaps:
                ours = self._runs.sums(self._index, self._runs.months, 12).weight
                theirs = move(observed.sums(index, observed.months, 12).weight)
            else:
                ours, theirs = (
                    _month_weights(self._runs).where(self._runs_have(), 0),
                    _month_weights(observed),
                )
            self._compare(ours, theirs)
        else:
            self.check_alone(observed)
        return values

    def check_alone(self, observed: Subset | None) -> None:
        """Against a side that is a mean already, or a number, the other should weigh its months evenly."""
        for subset, other in ((self._runs, observed), (observed, self._runs)):
            if subset and by_month(subset) and not _is_odd_span(subset, other):
                self._compare(_month_weights(subset), _month_lengths(subset))

    def align_alone(self) -> None:
        """Where no file is observed."""
        if by_month(self._runs) and not _is_odd_span(self._runs, None):
            self._weights = _month_lengths(self._runs)
            self._note_months(self._weights)

    def align(self, observed: Subset, index: int, move: Alignment) -> xr.DataArray:
        """Settle the months and cells of every mean, and give the observations'."""
        runs, shared = self._runs, share_months(self._runs, observed)
        if not shared and (_is_odd_span(runs, observed) or _is_odd_span(observed, runs)):
            return move(observed.values(index))
        if not observed.over_time:
            self.align_alone()
            return move(observed.values(index))
        blocks: Iterable[Block] = ((rows, move(block)) for rows, block in observed.blocks(index))
        if seen := _seen_within(runs, observed):
            self._seen, blocks = seen, seen.record(blocks)
        groups = observed.months if by_month(observed) else np.zeros(observed.steps, int)
        sums = sum_steps(blocks, observed.step_weights, groups, 12)
        observed.empty_steps = sums.empty_steps
        if shared:
            self._weights = _month_lengths(runs).where((sums.weight > 0) & self._runs_have(), 0)
            if sums.weight.any() and not self._weights.any():
                raise NroyError(
                    "it has none of the months that the runs have. `select` months for the `observations`"
                    " alone, to compare them on purpose."
                )
            self._note_months(self._weights)
        else:
            self.align_alone()
        if seen and len(seen.keys) < len(set(times.keys(periods.dated(runs.times) or [], seen.parts))):
            self._remarks.note("The runs are averaged only over the dates that the observations have.")
        if by_month(observed) and not shared:
            lengths = _month_lengths(observed)
            self._compare(
                lengths,
                lengths.where(sums.weight > 0, 0),
                "Some months are not observed there, and the runs cannot be cut alike. Give the runs by"
                " month.",
            )
            return sums.means.weighted(lengths).mean(GROUP)
        return self._mean(observed, sums)

    def _monthly(self, subset: Subset) -> bool:
        return self._weights is not None and by_month(subset)

    def _mean(self, subset: Subset, sums: Sums) -> xr.DataArray:
        if self._weights is None or not self._monthly(subset):
            return sums.means.isel({GROUP: 0})
        averaged = [dim for dim in self._weights.dims if dim not in sums.total.dims]  # in the file already
        return sums.means.weighted(self._weights.max(averaged)).mean(GROUP)

    def _runs_have(self) -> xr.DataArray:
        """The months of each cell, as where a simulator of satellites sees nothing in the polar night.

        A cell or a month with nothing at all is this run's own fault, and must not be held against all.
        """
        has = self._runs.sums(self._index, self._runs.months, 12).weight > 0
        return has | ~has.any(GROUP) | ~has.any([dim for dim in has.dims if dim != GROUP])

    def _note_months(self, weights: xr.DataArray) -> None:
        if _apart(_month_weights(self._runs), weights).max() > _UNLIKE:
            self._remarks.note(
                "Time means are over the calendar months that both sides have in a cell, each counted once."
            )

    def _compare(self, ours: xr.DataArray, theirs: xr.DataArray, fix: str = _ALIGN) -> None:
        """One finding at most, if these weights of the months differ."""
        apart = _apart(ours, theirs)
        if apart.max() > _UNLIKE and not any(
            each.kind == "unlike_sampling" for each in self._remarks.warnings
        ):
            where = f" at {int((apart > _UNLIKE).sum()):,} cells" if apart.ndim else ""
            text = (
                f"The time means of the runs and of the observations weigh the months differently{where}: up"
                f" to {float(apart.max()):.0%} of the weight lies in other months. {fix}"
            )
            self._remarks.warn("unlike_sampling", text)


def _apart(ours: xr.DataArray, theirs: xr.DataArray) -> xr.DataArray:
    """The share of weight that would have to move to other months; 0 where either has none."""
    a, b = (each / each.sum(GROUP).where(each.sum(GROUP) > 0) for each in (ours, theirs))
    return abs(a - b).sum(GROUP) / 2


def _month_weights(subset: Subset) -> xr.DataArray:
    """What each calendar month weighs in a plain mean."""
    return xr.DataArray(np.bincount(subset.months, subset.step_weights, 12), dims=GROUP)


def _month_lengths(subset: Subset) -> xr.DataArray:
    """The days of each calendar month, or of as much of it as is selected. A season stands at its middle."""
    assert subset.times and subset.source.steps
    steps, days = subset.source.steps, subset.step_weights
    if steps.bounds is None and steps.parts != 2:
        days = np.full(subset.steps, steps.length)
    whole = (
        np.maximum(days, [moment.daysinmonth for moment in subset.times.dates() or []])
        if steps.parts > 2
        else days
    )
    count = np.maximum(np.bincount(subset.months, minlength=12), 1)
    lengths = np.minimum(np.bincount(subset.months, days, 12), np.bincount(subset.months, whole, 12) / count)
    return xr.DataArray(lengths, dims=GROUP)


def _is_odd_span(subset: Subset, other: Subset | None) -> bool:
    """Whether the other side may be a mean over just the same months, though they are not whole years."""
    if not by_month(subset) or by_month(other):
        return False
    if other and other.times and other.steps == 1 and other.times.days is not None:
        whole_years = not 0.04 < other.times.days[0] / 365.25 % 1 < 0.96  # within half a month
        return not (whole_years or other.times.time.climatology)
    return subset.cut.by_date


def _seen_within(runs: Subset, observed: Subset) -> _Seen | None:
    """If the runs have all the observed days, months or years, they are masked step by step."""
    if not (runs.over_time and runs.times and observed.times) or observed.cut.own & {"years", "months"}:
        return None
    ours, theirs = periods.dated(runs.times), periods.dated(observed.times)
    finest = [each.source.steps.parts for each in (runs, observed) if each.source.steps]
    if not ours or not theirs or bool(finest[0]) != bool(finest[1]) or observed.steps < 2:
        return None
    parts = min(*finest, 3) or 2  # seasons go by their middle months
    for each in (3, 2) if parts == 3 else (parts,):  # calendars differ in their days
        if np.isin(keys := times.keys(theirs, each), times.keys(ours, each)).all():
            return _Seen(keys, each)
    return None
