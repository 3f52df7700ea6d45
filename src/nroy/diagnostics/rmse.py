"""How far a field misses its observations, in its own units and in sigmas: expected, and in its runs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from nroy.config.fields import Field
from nroy.maths.emulators.folds import Fit
from nroy.maths.matching.matchers import FieldMatcher, Limit
from nroy.maths.matching.ranges import RangeBound
from nroy.maths.space import Space
from nroy.maths.tuning.rmse import ExpectedRmse, SquaredError, check_rmse
from nroy.storage.basis_file import Maps, Reduced
from nroy.storage.data_file import VALIDATION, Data
from nroy.storage.rmse import RmseRecord, rmse_limit, squared_error

_USUAL_WEATHER = 2  # times a variance. On Lorenz 63, at 1 the best setting strays to wherever it is quiet


@dataclass(frozen=True)
class FieldRmse:
    """All that the search for the best setting needs of one matched field. Points are in the unit cube.

    The RMSE of a metric with a range is its distance outside that range, and its sigma is its reference.
    """

    matcher: FieldMatcher
    expected: Callable[[np.ndarray], np.ndarray]
    record: RmseRecord | None  # None for a metric that is judged as a range
    weight: float
    units: str
    cells: int
    reference: float  # what its RMSE is divided by, so that fields can be averaged
    runs: dict[str, float]  # the real RMSE of every run, by id
    runs_in_sigmas: dict[str, float]  # the root of I, for the runs that train or validate
    points: dict[str, np.ndarray]  # of the runs
    median_run: float

    @property
    def is_range(self) -> bool:
        """Whether it has no observed value. A skewed number has one, though it is judged as a range."""
        return isinstance(bound := self.matcher.bound, RangeBound) and bound.observed is None

    def sd(self, points: np.ndarray) -> np.ndarray:
        """Of a run's RMSE. A metric's own stands in, which is too large for a run well inside a range."""
        if isinstance(self.expected, ExpectedRmse):
            return self.expected.with_sd(points)[1]
        bound = self.matcher.bound
        assert isinstance(bound, RangeBound)
        centre, scale = bound.warped(*self.matcher.predict(points))
        return np.minimum(scale / bound.warp.slope(bound.warp.inverse(centre)), self.expected(points))

    def doubt(self, points: np.ndarray) -> np.ndarray:
        """The part of `sd` that more runs could remove."""
        return self.expected.doubt(points) if isinstance(self.expected, ExpectedRmse) else self.sd(points)

    @cached_property
    def _whitened(self) -> ExpectedRmse:
        field = self.matcher
        return ExpectedRmse(field, SquaredError(np.linalg.inv(field.noise), field.target, field.error))

    def in_sigmas(self, points: np.ndarray) -> np.ndarray:
        """The root of the I that a run is expected to have, and its sd: (2, points)."""
        if isinstance(bound := self.matcher.bound, RangeBound):
            return np.array([self.expected(points), self.sd(points)]) / _sigma(bound, self.reference)
        return self._whitened.with_sd(points)

    def variances_in_sigmas(self, points: np.ndarray) -> np.ndarray:
        """For each output: its spread over the points, the emulators' doubt, and what runs cannot remove."""
        axes = self.matcher.uncorrelated
        (mean, variance), noise = axes.moments(points), axes.noise.diagonal()
        if isinstance(bound := self.matcher.bound, RangeBound):  # its sigma lies on another scale
            noise = (np.ptp(bound.warp(bound.ends)) / bound.slope) ** 2
        lasting = np.minimum(axes.lasting(points), variance)
        return np.array([mean.var(1), np.mean(variance - lasting, axis=1), lasting.mean(1)]) / noise

    def cost_near(self, point: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Minus the log likelihood, to second order, with the variances held at those of `point`.

        Weather does not count against a setting, unless it is far more than at `point` and than the errors.
        """
        field, axes = self.matcher, self.matcher.uncorrelated
        if self.is_range:
            return lambda points: field.deviance(points) / 2
        target, noise = field.target @ axes.turn, axes.noise
        if isinstance(bound := field.bound, RangeBound):
            ends = (bound.warp(bound.ends) - bound.origin) / bound.slope
            target, noise = ends.mean(keepdims=True), np.array([[np.ptp(ends) ** 2]])
        square = SquaredError(np.linalg.inv(noise + np.diag(axes.moments(point[None])[1][:, 0])), target, 0.0)
        usual = _USUAL_WEATHER * np.maximum(axes.lasting(point[None]), noise.diagonal()[:, None])

        def cost(points: np.ndarray) -> np.ndarray:
            mean, variance = axes.moments(points)
            excused = np.minimum(axes.lasting(points), usual)
            return square.mean(mean.T, np.maximum(variance - excused, 0).T) / 2

        return cost


def _sigma(bound: RangeBound, reference: float) -> float:
    """The range that stands for a number is one sigma wide."""
    return reference if bound.observed is None else float(np.ptp(bound.ends))


def measure_rmse(
    field: Field,
    matcher: FieldMatcher,
    fit: Fit,
    maps: Maps,
    data: Data,
    reduced: Reduced,
    space: Space,
    level: float,
) -> FieldRmse:
    """`level` sets the margin of `rmse_at_most`."""
    expected: Callable[[np.ndarray], np.ndarray]
    rows, default, whitened = reduced.rows, space.default_point(), reduced.whitened
    seen = np.concatenate([rows, data.rows(VALIDATION)])
    if isinstance(bound := matcher.bound, RangeBound):
        values, (lower, upper) = data.runs[:, 0], bound.ends
        real = bound.distance(values)
        expected, record = partial(bound.miss, matcher), None
        reference = min(_spread(values[rows]), upper - lower)  # a default inside the range is no yardstick
        if bound.observed is not None:
            reference = np.median(real[rows]) if default is None else expected(default[None])[0]
        in_sigmas = real[seen] / _sigma(bound, reference)
    else:
        square, area = squared_error(maps), maps.layout.area
        real = np.sqrt([area @ (run - maps.observations) ** 2 for run in data.runs])
        check = check_rmse(_weighted_fields(maps, data, rows), square, fit, level)
        expected = ExpectedRmse(matcher, square, check.scatter)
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
        reference = max(reference, 1e-6 * real[rows].max())  # a default may match exactly
        in_sigmas = np.linalg.norm(np.vstack([whitened.runs, whitened.validation]) - whitened.target, axis=1)
    ids = [str(run) for run in data.ids]
    return FieldRmse(
        matcher=matcher,
        expected=expected,
        record=record,
        weight=field.weight,
        units=maps.units,
        cells=whitened.cells,
        reference=float(reference),
        runs=dict(zip(ids, real.tolist(), strict=True)),
        runs_in_sigmas={ids[row]: float(each) for row, each in zip(seen, in_sigmas, strict=True)},
        points=dict(zip(ids, data.inputs, strict=True)),
        median_run=float(np.median(real[rows])),
    )


def rmse_limits(fields: Mapping[str, FieldRmse]) -> dict[str, Limit]:
    """Those that `rmse_at_most` sets."""
    limits: dict[str, Limit] = {}
    for name, field in fields.items():
        if field.record and isinstance(field.expected, ExpectedRmse):
            limits.update(rmse_limit(name, field.expected, field.record))
    return limits


def _spread(values: np.ndarray) -> float:
    """A standard deviation that a few runs which blew up do not inflate."""
    return float(np.ptp(np.quantile(values, [0.16, 0.84])) / 2 or values.std())


def _weighted_fields(maps: Maps, data: Data, rows: np.ndarray) -> np.ndarray:
    """As `check_rmse` takes them. Built in place, since an ensemble may fill much of the memory."""
    fields = np.empty((len(rows) + 1, len(maps.mean)))
    np.take(data.runs, rows, axis=0, out=fields[:-1], mode="clip")
    fields[-1] = maps.observations
    fields -= maps.mean
    fields *= np.sqrt(maps.layout.area)
    return fields
