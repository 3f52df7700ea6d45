"""Runs that were made under other ranges, categories or fixed values than today's. They still train."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from nroy.errors import NroyError, listing
from nroy.findings import Finding
from nroy.maths.space import Encoding, Space, Value
from nroy.reading.tables.designs import beyond_box, is_former, strays_in_words

Settings = Sequence[Mapping[str, Value]]

_FAR = 10  # spans of the box or of the other runs, beyond which a value is taken for a slip; a judgement
_DEPARTURE = 0.02  # of a derived parameter's spread: how far two decimals put it from its formula


def former_inputs(settings: Settings, space: Space) -> tuple[Encoding, np.ndarray | None]:
    """How the runs differ in what no longer varies, (runs, inputs), and the encoding that allows for it."""
    inputs = [
        (name, column)
        for name in (*space.categories, *space.fixed, *space.formulae)
        for column in _inputs(name, settings, space)
    ]
    if not inputs:
        return space.encoding, None
    names, columns = zip(*inputs, strict=True)
    return replace(space.encoding, former=names, width=len(space)), np.column_stack(columns).astype(float)


def _inputs(name: str, settings: Settings, space: Space) -> Iterator[np.ndarray]:
    """Each is 0 for a run that agrees with today's configuration, and spans about 1 like the other inputs."""
    written = [setting[name] for setting in settings]
    if name in space.formulae:
        gap = np.nan_to_num(np.subtract(written, [space.derived(name, setting) for setting in settings]))
        spread = np.ptp(np.nan_to_num(written))
        if np.abs(gap).max() > _DEPARTURE * (spread or abs(float(written[0]))):
            yield gap / max(spread, np.abs(gap).max())
        return
    former = np.array([is_former(name, setting, space) for setting in settings])
    if name in space.categories or isinstance(space.fixed[name], str | bool):
        words = np.array(list(map(str, written)))
        yield from (words == word for word in np.unique(words[former]))
    elif former.any():
        numbers = np.array([space.fixed[name], *written], dtype=float)
        if numbers[0] > 0 and _looks_logarithmic(numbers[1:]):
            numbers = np.log(numbers)
        yield np.where(former, numbers[1:] - numbers[0], 0) / np.ptp(numbers)


def _looks_logarithmic(numbers: np.ndarray) -> bool:
    """A fixed parameter no longer states its scale, so the runs must show it."""
    low, high = numbers.min(), numbers.max()
    return bool(
        0 < 10 * low < high and np.median(np.unique(numbers)) < (np.sqrt(low * high) + (low + high) / 2) / 2
    )


def refuse_slips(values: np.ndarray, space: Space, labels: Sequence[str]) -> None:
    """One value far from the box and from the other runs, such as -999, would wreck the emulators."""
    unit = space.to_unit(values)
    low, high = np.quantile(unit, [0.1, 0.9], axis=0, method="nearest")
    low, high = np.minimum(low, 0), np.maximum(high, 1)
    if (far := np.abs(unit - unit.clip(low, high)) > _FAR * (high - low)).any():
        raise NroyError(
            f"{strays_in_words(far, values, space, labels)}, far from every other run. Correct the design, or"
            " list such runs under `exclude`."
        )


def findings_of_change(
    values: np.ndarray, settings: Settings, assumed: Sequence[str], space: Space, labels: Sequence[str]
) -> Iterator[Finding]:
    """An edit of the configuration and a slip in the design look alike, so both are pointed out."""
    if assumed:
        defaults = listing(f"{name} = {space.default_setting[name]}" for name in assumed)
        yield Finding(
            "default_assumed",
            f"The design does not give {listing(assumed)} for every run, so the default stands in:"
            f" {defaults}. If those runs had another value, write it in the design.",
        )
    outside = beyond_box(values, space)
    removed = np.array(
        [[is_former(name, each, space) for name in space.categories] for each in settings], bool
    )
    if count := np.sum(outside.any(1) | removed.any(1)):
        examples = strays_in_words(outside, values, space, labels) or next(
            f"{labels[i]} has {name} = {settings[i][name]} ({space.describe(name)})"
            for i, j in np.argwhere(removed)
            for name in [list(space.categories)[j]]
        )
        yield Finding(
            "runs_outside",
            f"{count} of {len(values)} runs lie outside the box: {examples}. They train the emulators, and"
            " only the box is judged. If that is a slip, correct the design or `parameters`.",
        )
