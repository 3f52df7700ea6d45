"""Metrics with an acceptable range: a point is kept if the metric is likely enough to lie in it.

Held-out runs give the emulators' errors a Student-t law and a correlation between metrics. Those say where
in the space the acceptable settings are expected, and the least probability is set to lose few of them.

A metric that is observed as a number but is far from Gaussian is judged here too, since one Gaussian error
for all its values would lose the truth in the long tail.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import betaln, logsumexp, ndtr, ndtri, stdtr

from nroy.maths.emulators.folds import Fit, Fold
from nroy.maths.matching.density import LONG_TAILED, Density
from nroy.maths.matching.implausibility import Comparison
from nroy.maths.matching.validation import standardised
from nroy.maths.warp import Warp

# These are judgements, which benchmarks/metrics.py tests on seeds that chose nothing.
_FREEDOMS = (3, 4, 5, 7, 10, 15, 25)
_SCALES = np.geomspace(0.7, 30, 100)  # a few dozen runs cannot show that emulators are much too modest
# The least probability's limits, as multiples of the risk times the probability in the middle of the range.
# The upper protects settings near an end where emulators are sharp; the lower lets a space be empty.
_LEAST, _MOST = 0.02, 5.0
_NEARLY_GAUSSIAN = 50  # degrees of freedom; with more, far points would all have a probability of 0
_DRAWS = 32  # at each point of the pool
_TINY = 1e-300
_IN_SIGMAS = Density(np.eye(1), LONG_TAILED)


@dataclass(frozen=True)
class Metric:
    """How a field of one cell follows from its one coefficient c: its warped value is origin + slope c."""

    origin: float
    slope: float
    centre: float = 0.0  # of the warp
    width: float | None = None
    freedom: float = _FREEDOMS[-1]  # of the emulator's errors
    inflation: float = 1.0  # their scale, over what the emulator states

    @property
    def warp(self) -> Warp:
        return Warp(self.centre, self.width)

    def warped(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centre and scale of the warped value, from the coefficient's moments, each (points, 1)."""
        scale = self.inflation * abs(self.slope) * np.sqrt(variance[:, 0])
        return self.origin + self.slope * mean[:, 0], scale + _TINY

    def values(self, coefficients: np.ndarray) -> np.ndarray:
        """In the field's units."""
        return self.warp.inverse(self.origin + self.slope * coefficients)

    def restated(self, shift: float, stretch: float) -> Self:
        """For another coefficient c', where c = shift + stretch c'."""
        return replace(self, origin=self.origin + self.slope * shift, slope=self.slope * stretch)

    def calibrated(self, runs: HeldOut) -> Self:
        """With the likeliest Student-t for these errors. Few runs cannot show that tails are short."""
        freedoms = np.array([nu for nu in _FREEDOMS if nu <= max(len(runs.rows) / 4, _FREEDOMS[0])])[:, None]
        # The log density is written out, since scipy.stats would add half a second to every job.
        squares = (runs.errors / _SCALES[:, None]) ** 2
        misfit = np.array([(nu + 1) / 2 * np.log1p(squares / nu).mean(1) for nu in freedoms[:, 0]])
        misfit += np.log(_SCALES) + np.log(freedoms) / 2 + betaln(0.5, freedoms / 2)
        row, column = np.unravel_index(misfit.argmin(), misfit.shape)
        return replace(self, freedom=float(freedoms[row, 0]), inflation=float(_SCALES[column]))


def fold_scale(fit: Fit, fold: Fold) -> tuple[float, float]:
    """The shift and stretch that turn a fold's coefficient of a metric into the whole ensemble's."""
    own, whole = fold.emulators.y[:, 0], np.delete(fit.emulators.y[:, 0], fold.held)
    stretch = (own - own.mean()) @ (whole - whole.mean()) / np.sum((own - own.mean()) ** 2)
    return float(whole.mean() - stretch * own.mean()), float(stretch)


@dataclass(frozen=True)
class HeldOut:
    """A metric's training runs, each predicted by a fold that has not seen it. Coefficients are (runs, 1)."""

    rows: np.ndarray
    actual: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, fit: Fit) -> Self:
        """A fold's coefficient has its own origin and scale, so it is restated as the whole ensemble's."""
        y, means, variances = fit.emulators.y, [], []
        for fold, (mean, variance) in zip(fit.folds, fit.held_out, strict=True):
            shift, stretch = fold_scale(fit, fold)
            means.append(shift + stretch * mean[:, :1])
            variances.append(stretch**2 * variance[:, 0, :1])
        rows = np.concatenate([fold.held for fold in fit.folds])
        return cls(rows, y[rows], np.concatenate(means), np.concatenate(variances))

    @property
    def errors(self) -> np.ndarray:
        """In standard deviations."""
        return standardised(self.actual, self.mean, self.variance)[:, 0]


@dataclass(frozen=True)
class RangeBound(Metric):
    """Keeps a point where the range's probability is over `value`. The score is the ratio of their logs."""

    lower: float | None = None  # in the field's units; None where the range is open
    upper: float | None = None
    sigma: float = 0.0  # a stated error, which blurs the ends
    value: float = 0.5
    observed: float | None = None  # the number that the range stands for, if it does
    kind: str = "range"

    @classmethod
    def around(cls, metric: Metric, observed: float, sigma: float) -> Self:
        """A range one sigma wide, blurred so that the two together have the error's variance."""
        lower, upper, blur = observed - sigma / 2, observed + sigma / 2, sigma * math.sqrt(11 / 12)
        return cls(**vars(metric), lower=lower, upper=upper, sigma=blur, observed=observed)

    def loosened(self, factor: float) -> Self:
        """With any stated error this many times as large, and the same least probability."""
        if self.observed is None:
            return replace(self, sigma=factor * self.sigma)
        lower, upper = (self.observed + factor * (self.ends - self.observed)).tolist()
        return replace(self, lower=lower, upper=upper, sigma=factor * self.sigma)

    @property
    def ends(self) -> np.ndarray:
        return np.array(
            [-math.inf if self.lower is None else self.lower, math.inf if self.upper is None else self.upper]
        )

    def score(self, field: Comparison, points: np.ndarray, ceiling: float) -> np.ndarray:
        return -np.log(self.probability(field, points)) / -math.log(self.value)

    @property
    def stated_sigma(self) -> float:
        """The error of an observed number, which is the width of the range that stands for it."""
        return float(np.ptp(self.ends))

    def judge(self, field: Comparison, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score, and D of the observed number."""
        centre, scale = self.warped(*field.predict(points))
        score = np.log(self.within(self.limits(centre, scale))) / math.log(self.value)
        return score, self.deviance(np.array(self.observed), centre, scale)

    def deviance(self, observed: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """D as for any metric, with the emulator's error brought back to the metric's own units.

        The secant says how far off the observation is, and the slope there how the density is spread.
        """
        value, sigma = self.warp.inverse(centre), self.stated_sigma
        across = (scale / (sigma * self.warp.slope_between(value, observed))) ** 2
        variance = (scale / (sigma * self.warp.slope(observed))) ** 2
        miss = (value - observed) / sigma * np.sqrt((1 + variance) / (1 + across))
        _, deviance = _IN_SIGMAS.misfits(np.zeros(1), miss.reshape(1, -1), variance.reshape(1, -1))
        return deviance.reshape(miss.shape)

    def probability(self, field: Comparison, points: np.ndarray) -> np.ndarray:
        """That a run at each point would lie in the range."""
        return self.within(self.limits(*self.warped(*field.predict(points))))

    def implausibility(self, field: Comparison, points: np.ndarray) -> np.ndarray:
        """The squared distance to the middle of the range, in standard deviations."""
        centre, scale = self.warped(*field.predict(points))
        return ((self.warp(self.ends).mean() - centre) / self._blurred(centre, scale)) ** 2

    def _blurred(self, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The emulator's error and the stated one together, on the warped scale."""
        value = self.warp.inverse(centre)
        return np.hypot(scale, self.sigma * self.warp.slope_between(value, value.clip(*self.ends)))

    def limits(self, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The ends as quantiles of the emulator's Student-t, (2, points).

        A stated error is Gaussian, so the sum has more degrees of freedom (Welch and Satterthwaite). Its
        quantiles are restated through the normal score, whose square is near (nu - 1/2) log(1 + t^2 / nu).
        """
        gaps = self.warp(self.ends[:, None]) - centre
        with np.errstate(over="ignore"):
            if not self.sigma:
                return gaps / scale
            total = self._blurred(centre, scale)
            freedom = np.minimum(self.freedom * (total / scale) ** 4, _NEARLY_GAUSSIAN)
            normal = (freedom - 0.5) * np.log1p((gaps / total) ** 2 / freedom)
            return np.sign(gaps) * np.sqrt(self.freedom * np.expm1(normal / (self.freedom - 0.5)))

    def within(self, limits: np.ndarray) -> np.ndarray:
        """The Student-t's mass between `limits`."""
        lower, upper = np.where(limits[0] > 0, -limits[::-1], limits)  # far tails keep their digits
        return np.maximum(stdtr(self.freedom, upper) - stdtr(self.freedom, lower), _TINY)

    def holds(self, coefficients: np.ndarray) -> np.ndarray:
        """Which runs lie in the range. One that is on an end does, whatever rounding has done to it."""
        values, (lower, upper) = self.origin + self.slope * coefficients[:, 0], self.warp(self.ends)
        slack = 1e-9 * np.ptp(values)
        return (values >= lower - slack) & (values <= upper + slack)

    def distance(self, values: np.ndarray) -> np.ndarray:
        """From the observed number, or else from the range."""
        return np.abs(values - (values.clip(*self.ends) if self.observed is None else self.observed))

    def miss(self, field: Comparison, points: np.ndarray) -> np.ndarray:
        """The expected RMS distance, in the field's units."""
        centre, scale = self.warped(*field.predict(points))
        nodes, squares = np.linspace(-6, 6, 121), np.zeros(len(points))
        for node, weight in zip(nodes, np.exp(-(nodes**2) / 2), strict=True):
            squares += weight * self.distance(self.warp.inverse(centre + scale * node)) ** 2
        return np.sqrt(squares / np.exp(-(nodes**2) / 2).sum())


@dataclass(frozen=True)
class Candidate:
    """A range whose least probability is still to be set."""

    bound: RangeBound
    field: Comparison
    runs: HeldOut
    ids: Sequence[str]  # of the held-out runs; metrics may have lost different ones

    @property
    def held_out_probability(self) -> np.ndarray:
        """That each run lies in the range, by the fold that has not seen it."""
        return self.bound.within(self.bound.limits(*self.bound.warped(self.runs.mean, self.runs.variance)))


def calibrated_ranges(
    ranges: Sequence[Candidate], risk: float, pool: np.ndarray, seed: int
) -> list[RangeBound]:
    """Bounds that together lose a share `risk` of the settings that meet every range.

    `pool` holds uniform points of the space. The least probability is never above what the same share of
    the acceptable held-out runs had.
    """
    moments = [each.bound.warped(*each.field.predict(pool)) for each in ranges]
    limits = [each.bound.limits(*moment) for each, moment in zip(ranges, moments, strict=True)]
    lowest = np.min([each.bound.within(own) for each, own in zip(ranges, limits, strict=True)], axis=0)
    scores = np.array([_normal_scores(each.bound, own) for each, own in zip(ranges, limits, strict=True)])
    logs = log_box_probability(scores, _correlation(ranges), np.random.default_rng([seed, 13]))
    weights = np.exp(logs - logs.max())
    common = np.quantile(lowest, risk, weights=weights, method="inverted_cdf")
    bounds = []
    for each, (_, scale), rows in zip(ranges, moments, acceptable_rows(ranges), strict=True):
        usual = risk * _middle_probability(each.bound, float(np.median(scale)))
        shown = np.quantile(each.held_out_probability[rows], risk, method="lower") if len(rows) else 1.0
        least = np.clip(min(common, 0.99 * shown), _LEAST * usual, _MOST * usual)
        bounds.append(replace(each.bound, value=min(float(least), 0.5)))
    return bounds


def acceptable_rows(ranges: Sequence[Candidate]) -> list[np.ndarray]:
    """Where each metric has the held-out runs that meet every stated range. None count for a number."""
    inside = (
        set(np.array(each.ids)[each.bound.holds(each.runs.actual) | (each.bound.observed is not None)])
        for each in ranges
    )
    rows = _rows_of(ranges, set.intersection(*inside))
    return [own if each.bound.observed is None else own[:0] for each, own in zip(ranges, rows, strict=True)]


def _rows_of(ranges: Sequence[Candidate], ids: set[str]) -> list[np.ndarray]:
    """Where each metric has these runs, in one order."""
    places = ({run: k for k, run in enumerate(each.ids)} for each in ranges)
    return [np.array([place[run] for run in sorted(ids)], dtype=int) for place in places]


def _middle_probability(bound: RangeBound, scale: float) -> float:
    """Well below 1 for a range that is narrow beside the emulator's error."""
    if not np.isfinite(bound.ends).all():
        return 1.0
    return float(bound.within(bound.limits(bound.warp(bound.ends).mean(keepdims=True), np.array([scale])))[0])


def _normal_scores(bound: RangeBound, errors: np.ndarray) -> np.ndarray:
    """The standard normal's quantiles that match these of the metric's Student-t."""
    return -np.sign(errors) * ndtri(np.maximum(stdtr(bound.freedom, -np.abs(errors)), _TINY))


def _correlation(ranges: Sequence[Candidate]) -> np.ndarray:
    """Of the metrics' held-out errors, shrunk as if one more run a metric had shown none."""
    rows = _rows_of(ranges, set.intersection(*(set(each.ids) for each in ranges)))
    errors = np.array(
        [
            np.sign(each.bound.slope)
            * _normal_scores(each.bound, each.runs.errors[own] / each.bound.inflation)
            for each, own in zip(ranges, rows, strict=True)
        ]
    )
    products = errors @ errors.T + len(ranges) * np.eye(len(ranges))
    return products / np.sqrt(np.outer(np.diag(products), np.diag(products)))


def log_box_probability(limits: np.ndarray, correlation: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """That correlated standard normals lie within limits, (variables, 2, boxes), by Genz's conditioning.

    SciPy's `multivariate_normal.cdf` takes one box at a time, and there are a thousand.
    """
    factor = np.linalg.cholesky(correlation)
    normals = np.zeros((len(limits), _DRAWS, limits.shape[2]))
    logs = np.zeros(normals.shape[1:])
    for k, ends in enumerate(limits):
        given = (ends[:, None] - np.tensordot(factor[k, :k], normals[:k], 1)) / factor[k, k]
        flip = given[0] > 0
        lower, upper = ndtr(np.where(flip, -given[::-1], given))
        logs += np.log(np.maximum(upper - lower, _TINY))
        drawn = ndtri(np.clip(lower + rng.random(logs.shape) * (upper - lower), _TINY, 1 - 1e-16))
        normals[k] = np.where(flip, -drawn, drawn)
    return logsumexp(logs, axis=0) - math.log(_DRAWS)
