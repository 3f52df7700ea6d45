"""A field's expected RMSE, checked against its runs, and the limit that `rmse_at_most` puts on it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from nroy.config.fields import Field
from nroy.maths.emulators.folds import Fit
from nroy.maths.matching.matchers import FieldMatcher
from nroy.maths.space import Space
from nroy.maths.tuning.held_out import RmseCheck, check_rmse
from nroy.maths.tuning.rmse import ExpectedRmse, SquaredExcess
from nroy.storage.basis_file import Maps
from nroy.storage.data_file import Data
from nroy.storage.rmse import RmseRecord, squared_error


@dataclass(frozen=True)
class FieldRmse:
    """All that the search for the best setting needs of one matched field."""

    expected: ExpectedRmse
    record: RmseRecord
    weight: float
    units: str
    reference: float  # what its RMSE is divided by, so that fields can be averaged
    runs: dict[str, float]  # the real RMSE of every run, by id


def measure_rmse(
    field: Field,
    matcher: FieldMatcher,
    fit: Fit,
    maps: Maps,
    data: Data,
    rows: np.ndarray,
    space: Space,
    level: float,
    about: Mapping[str, Any],
) -> FieldRmse:
    """`rows` are the training runs' in `data`. Of the field's summary, `about`, only a `range` is needed."""
    square, area = squared_error(maps, about), maps.layout.area
    if isinstance(square, SquaredExcess):
        values = data.runs[:, 0] - maps.mean[0]
        real = np.abs(values - np.clip(values, square.lower, square.upper))
        check = RmseCheck(0.0, float(ndtri(level)), None)
    else:
        real = np.sqrt([area @ (run - maps.observations) ** 2 for run in data.runs])
        fields = np.empty((len(rows) + 1, len(area)))
        np.take(data.runs, rows, axis=0, out=fields[:-1], mode="clip")
        fields[-1] = maps.observations
        fields -= maps.mean
        fields *= np.sqrt(area)
        check = check_rmse(fields, square, fit, level)
    expected = ExpectedRmse(matcher, square, check.scatter)
    median = float(np.median(real[rows]))
    default = space.default_point()
    at_default, default_sd = (median, 0.0) if default is None else expected.with_sd(default[None])[:, 0]
    record = RmseRecord(
        median_run=median,
        scatter=check.scatter,
        rank_correlation=check.rank_correlation,
        margin=check.margin,
        at_most=float(at_default) if field.rmse_at_most == "default" else field.rmse_at_most,
        at_most_sd=float(default_sd) if field.rmse_at_most == "default" else 0.0,
    )
    if isinstance(square, SquaredExcess):  # inside a range the RMSE is nil, and so no yardstick
        reference = min(float(values[rows].std()), square.upper - square.lower)
    else:
        reference = max(float(at_default), 1e-6 * real[rows].max())
    runs = dict(zip(map(str, data.ids), real.tolist(), strict=True))
    return FieldRmse(expected, record, field.weight, maps.units, reference, runs)
