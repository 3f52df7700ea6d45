"""From the fits of a wave's metrics with acceptable ranges to their matchers, and what is said of them."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, TypedDict

import numpy as np

from nroy.config.fields import Field
from nroy.errors import NroyError
from nroy.findings import Finding
from nroy.maths.emulators.folds import Fit
from nroy.maths.matching.matchers import FieldMatcher
from nroy.maths.matching.ranges import (
    Candidate,
    HeldOut,
    Metric,
    RangeBound,
    acceptable_rows,
    calibrated_ranges,
)
from nroy.maths.warp import Warp, sign_limits
from nroy.reading.stated import acceptable_range
from nroy.storage.basis_file import Maps, Reduced, read_maps, read_reduced
from nroy.storage.emulator_file import read_fit
from nroy.storage.folders import WaveFolder


class RangeSummary(TypedDict):
    min: float | None  # after any transform; None where the range is open
    max: float | None
    observed: float | None  # if the range only stands for a number, as for a metric far from Gaussian
    units: str
    spread: float  # the training runs' standard deviation
    runs_inside: int  # of the training runs
    acceptable_runs: int  # those inside every range of the wave
    held_out_kept: float | None  # the share of these that this range keeps when they are held out
    least_probability: float  # a setting that is less likely than this to be in range is ruled out
    warped: bool  # whether the metric is emulated on an arcsinh scale


@dataclass(frozen=True)
class FittedMetric:
    """A field of one cell."""

    reduced: Reduced
    fit: Fit
    maps: Maps

    @cached_property
    def matcher(self) -> FieldMatcher:
        projection = self.reduced.projection()
        return FieldMatcher(self.fit.emulators, projection.target, projection.noise, projection.error)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """Of any prediction."""
        return sign_limits(self.maps.warp.inverse(self.maps.mean + self.fit.emulators.y @ self.maps.vectors))

    @cached_property
    def median(self) -> Callable[[np.ndarray], np.ndarray]:
        """Its prediction at points of the unit cube, in its own units."""
        maps, matcher = self.maps, self.matcher

        def at(points: np.ndarray) -> np.ndarray:
            warped = maps.mean + matcher.predict(points)[0] @ maps.vectors
            return maps.warp.inverse(warped[:, 0]).clip(*self.limits)

        return at

    def calibrated(self) -> tuple[Metric, HeldOut]:
        """The metric with the law of its emulator's errors, and the held-out runs that showed it."""
        runs = HeldOut.of(self.fit)
        metric = Metric(float(self.maps.mean[0]), float(self.maps.vectors[0, 0]), **asdict(self.maps.warp))
        return metric.calibrated(runs), runs


def read_metric_fit(folder: WaveFolder, name: str) -> FittedMetric:
    basis = folder.file(name, "basis.nc")
    return FittedMetric(read_reduced(basis), read_fit(folder.file(name, "emulator.nc"))[0], read_maps(basis))


def judged_as_range(field: Field, details: dict[str, Any]) -> bool:
    """`details` are those of its data or basis."""
    return field.kind == "range" or bool(Warp(**details.get("warp", {})))


def match_ranges(
    fitted: dict[str, FittedMetric], fields: dict[str, Field], risk: float, pool: np.ndarray, seed: int
) -> dict[str, tuple[FieldMatcher, RangeSummary]]:
    """`risk` is the share of acceptable settings that these ranges may lose together."""
    if not fitted:
        return {}
    ranges = [_candidate(name, each, fields[name]) for name, each in fitted.items()]
    bounds, matched = calibrated_ranges(ranges, risk, pool, seed), {}
    for name, each, bound, rows in zip(fitted, ranges, bounds, acceptable_rows(ranges), strict=True):
        coefficients = fitted[name].fit.emulators.y
        summary = RangeSummary(
            min=bound.lower,
            max=bound.upper,
            observed=bound.observed,
            units=fitted[name].maps.units,
            spread=float(bound.warp.inverse(bound.origin + bound.slope * coefficients).std()),
            runs_inside=int(bound.holds(coefficients).sum()),
            acceptable_runs=len(rows),
            held_out_kept=float(np.mean(each.held_out_probability[rows] > bound.value))
            if len(rows)
            else None,
            least_probability=bound.value,
            warped=bool(bound.warp),
        )
        matched[name] = fitted[name].matcher.under(bound), summary
    return matched


def range_warnings(about: RangeSummary) -> list[Finding]:
    """A range that no run meets is as often a slip as a hard target."""
    if about["runs_inside"] or about["observed"] is not None:
        return []
    text = (
        "No run lies in the acceptable range, so the verdict rests on the emulator alone. Check the range's"
        " units, and run the next design before trusting it."
    )
    return [Finding("no_run_in_range", text)]


def _candidate(name: str, fitted: FittedMetric, field: Field) -> Candidate:
    """Its stated range; or for an observed number, the range that stands for it."""
    (metric, runs), maps = fitted.calibrated(), fitted.maps
    ids, sigma = np.array(fitted.reduced.details["ids"])[runs.rows].tolist(), float(maps.error_sd[0])
    if field.kind != "range":
        return Candidate(
            RangeBound.around(metric, float(maps.observations[0]), sigma), fitted.matcher, runs, ids
        )
    try:
        ends = acceptable_range(field.observations, fitted.maps.layout, field.transform)
    except NroyError as error:
        raise NroyError(f"fields.{name}.{error}") from None
    lower, upper = (end if math.isfinite(end) else None for end in ends)
    bound = RangeBound(**asdict(metric), lower=lower, upper=upper, sigma=sigma if field.error_stated else 0.0)
    return Candidate(bound, fitted.matcher, runs, ids)
