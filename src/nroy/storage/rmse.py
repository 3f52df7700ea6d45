"""A field's expected RMSE, and any limit on it, from its maps and its entry in the summary."""

import math
from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np

from nroy.maths.matching.matchers import FieldMatcher
from nroy.maths.tuning.rmse import ExpectedRmse, RmseLimit, Square, SquaredError, SquaredExcess
from nroy.storage.basis_file import Maps


class RmseRecord(TypedDict):
    """`fields.<name>.rmse` of a summary. RMSEs are in the field's units, after any transform."""

    median_run: float  # the real RMSE of the median training run
    scatter: float  # the standard deviation that the discarded vectors give a run's RMSE
    rank_correlation: float | None  # of expected with real RMSE, among held-out runs
    margin: float  # by how many standard deviations expected RMSE must exceed `at_most` to be ruled out
    at_most: float | None  # `rmse_at_most`, as a number
    at_most_sd: float  # its own uncertainty, if it is the default's RMSE


def squared_error(maps: Maps, about: Mapping[str, Any]) -> Square:
    """`about` is the field's entry in the summary."""
    if ends := about.get("range"):
        lower = -math.inf if ends["min"] is None else ends["min"] - maps.mean[0]
        upper = math.inf if ends["max"] is None else ends["max"] - maps.mean[0]
        return SquaredExcess(lower, upper, maps.vectors[0, 0])
    area = maps.layout.area
    root = np.sqrt(area)
    return SquaredError.of(
        maps.vectors * root, (maps.observations - maps.mean) * root, area @ maps.discarded_sd**2
    )


def expected_rmse(field: FieldMatcher, maps: Maps, about: Mapping[str, Any]) -> ExpectedRmse:
    """Format 1 has no scatter. The discarded vectors' whole size is a bound on it, and stands in."""
    scatter = (
        about["rmse"]["scatter"] if "rmse" in about else np.sqrt(maps.layout.area @ maps.discarded_sd**2)
    )
    return ExpectedRmse(field, squared_error(maps, about), float(scatter))


def rmse_limit(name: str, rmse: ExpectedRmse, record: RmseRecord) -> dict[str, RmseLimit]:
    """The field's part of `WaveMatcher.limits`."""
    if record["at_most"] is None:
        return {}
    limit = RmseLimit(rmse, record["at_most"], record["at_most_sd"], record["margin"])
    return {f"{name} (rmse_at_most)": limit}
