"""A field's expected RMSE, and any limit on it, from its maps and its entry in the summary."""

from typing import TypedDict

import numpy as np

from nroy.maths.matching.implausibility import Comparison
from nroy.maths.tuning.rmse import ExpectedRmse, RmseLimit, SquaredError
from nroy.storage.basis_file import Maps


class RmseRecord(TypedDict):
    """`fields.<name>.rmse` of a summary, for a field with observed values. Units follow any transform."""

    scatter: float  # the standard deviation that the discarded vectors give a run's RMSE
    rank_correlation: float | None  # of expected with real RMSE, among held-out runs
    margin: float  # by how many standard deviations expected RMSE must exceed `at_most` to be ruled out
    at_most: float | None  # `rmse_at_most`, as a number
    at_most_sd: float  # its own uncertainty, if it is the default's RMSE


def squared_error(maps: Maps) -> SquaredError:
    area = maps.layout.area
    root = np.sqrt(area)
    return SquaredError.of(
        maps.vectors * root, (maps.observations - maps.mean) * root, area @ maps.discarded_sd**2
    )


def expected_rmse(field: Comparison, maps: Maps, record: RmseRecord | None) -> ExpectedRmse:
    """Format 1 has no record. The discarded vectors' whole size is a bound on the scatter, and stands in."""
    scatter = record["scatter"] if record else float(np.sqrt(maps.layout.area @ maps.discarded_sd**2))
    return ExpectedRmse(field, squared_error(maps), scatter)


def rmse_limit(name: str, rmse: ExpectedRmse, record: RmseRecord) -> dict[str, RmseLimit]:
    """The field's part of `WaveMatcher.limits`."""
    if record["at_most"] is None:
        return {}
    limit = RmseLimit(rmse, record["at_most"], record["at_most_sd"], record["margin"])
    return {f"{name} (rmse_at_most)": limit}
