"""A field's expected RMSE, checked against its runs, and the limit that `rmse_at_most` puts on it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from nroy.config.fields import Field
from nroy.maths.emulators.folds import Fit
from nroy.maths.matching.matchers import FieldMatcher, Limit
from nroy.maths.matching.ranges import RangeBound
from nroy.maths.space import Space
from nroy.maths.tuning.held_out import check_rmse
from nroy.maths.tuning.rmse import ExpectedRmse
from nroy.storage.basis_file import Maps
from nroy.storage.data_file import Data
from nroy.storage.rmse import RmseRecord, rmse_limit, squared_error


@dataclass(frozen=True)
class FieldRmse:
    """All that the search for the best setting needs of one matched field.

    The RMSE of a metric with a range is its distance outside that range.
    """

    expected: Callable[[np.ndarray], np.ndarray]  # at points of the unit cube
    record: RmseRecord | None  # None for a range
    weight: float
    units: str
    reference: float  # what its RMSE is divided by, so that fields can be averaged
    runs: dict[str, float]  # the real RMSE of every run, by id
    median_run: float


def measure_rmse(
    field: Field,
    matcher: FieldMatcher,
    fit: Fit,
    maps: Maps,
    data: Data,
    rows: np.ndarray,
    space: Space,
    level: float,
) -> FieldRmse:
    """`rows` are the training runs' in `data`."""
    expected: Callable[[np.ndarray], np.ndarray]
    if isinstance(bound := matcher.bound, RangeBound):
        values, (lower, upper) = data.runs[:, 0], bound.ends
        real = bound.distance(values)
        expected, record = partial(bound.miss, matcher), None
        reference = min(_spread(values[rows]), upper - lower)  # a default inside the range is no yardstick
        if bound.observed is not None:
            default = space.default_point()
            reference = np.median(real[rows]) if default is None else expected(default[None])[0]
    else:
        square, area = squared_error(maps), maps.layout.area
        real = np.sqrt([area @ (run - maps.observations) ** 2 for run in data.runs])
        check = check_rmse(_weighted_fields(maps, data, rows), square, fit, level)
        expected, default = ExpectedRmse(matcher, square, check.scatter), space.default_point()
        reference, sd = (
            (np.median(real[rows]), 0.0) if default is None else expected.with_sd(default[None])[:, 0]
        )
        record = RmseRecord(
            scatter=check.scatter,
            rank_correlation=check.rank_correlation,
            margin=check.margin,
            at_most=float(reference) if field.rmse_at_most == "default" else field.rmse_at_most,
            at_most_sd=float(sd) if field.rmse_at_most == "default" else 0.0,
        )
        reference = max(reference, 1e-6 * real[rows].max())
    runs = dict(zip(map(str, data.ids), real.tolist(), strict=True))
    return FieldRmse(
        expected, record, field.weight, maps.units, float(reference), runs, float(np.median(real[rows]))
    )


def rmse_limits(fields: Mapping[str, FieldRmse]) -> dict[str, Limit]:
    limits: dict[str, Limit] = {}
    for name, field in fields.items():
        if field.record and isinstance(field.expected, ExpectedRmse):
            limits.update(rmse_limit(name, field.expected, field.record))
    return limits


def _spread(values: np.ndarray) -> float:
    """A standard deviation that a few runs which blew up do not inflate."""
    return float(np.ptp(np.quantile(values, [0.16, 0.84])) / 2 or values.std())


def _weighted_fields(maps: Maps, data: Data, rows: np.ndarray) -> np.ndarray:
    fields = np.empty((len(rows) + 1, len(maps.mean)))
    np.take(data.runs, rows, axis=0, out=fields[:-1], mode="clip")
    fields[-1] = maps.observations
    fields -= maps.mean
    fields *= np.sqrt(maps.layout.area)
    return fields
