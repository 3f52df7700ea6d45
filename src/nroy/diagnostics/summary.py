"""What a wave's summary says of the space that is left. docs/files.md explains the keys."""

from dataclasses import dataclass
from typing import NotRequired, Self, TypedDict

import numpy as np
from scipy.special import logsumexp

from nroy.diagnostics.exploration import Exploration
from nroy.diagnostics.fields import FieldState, FieldSummary
from nroy.maths.emulators.folds import covariance_of
from nroy.maths.matching.bounds import LikelihoodBound
from nroy.maths.matching.implausibility import coefficient_implausibility
from nroy.maths.matching.matchers import Campaign, FieldMatcher, WaveMatcher
from nroy.maths.matching.ranges import RangeBound
from nroy.maths.sampling.rejection import Tally
from nroy.maths.space import Space, Value
from nroy.storage.files import read_json
from nroy.storage.folders import WaveFolder

_TRIAL_POINTS = 2000  # enough for a share to about 1%
_MARKOV = -np.log(0.005)  # at the usual level


@dataclass(frozen=True)
class Before:
    """What the earlier waves left."""

    fraction: float = 1.0
    error: float = 0.0
    level: float = 1.0
    digest: str = ""

    @classmethod
    def of(cls, folder: WaveFolder) -> Self:
        if not folder.earlier:
            return cls()
        summary = read_json(folder.earlier[-1].summary)
        return cls(
            *(summary[key] for key in ("nroy_fraction", "nroy_fraction_error", "campaign_level", "digest"))
        )


class Verdict(TypedDict):
    parameters: dict[str, Value]
    score: float
    nroy: bool


class Extent(TypedDict):
    """Of one parameter over NROY space. The shares are of its range."""

    min: float
    max: float
    lower_95: float
    median: float
    upper_95: float
    share: float
    share_95: float
    values: NotRequired[dict[str, float]]  # the share of each category


class Remaining(TypedDict):
    parameters: dict[str, Extent]
    left_by_perfect_emulators: float


def shares_ruled_out(tally: Tally, wave: WaveMatcher, entering: np.ndarray) -> np.ndarray:
    """By each field, and by it alone. If earlier waves left few samples, their own points are used."""
    if tally.judged >= min(len(entering), 1000):
        return np.array([tally.over, tally.alone]) / max(tally.judged, 1)
    over = wave.in_detail(entering, 1.0).by_field >= 1
    return np.array([over.mean(1), (over & (over.sum(0) == 1)).mean(1)])


def verdict_at(campaign: Campaign, space: Space, unit: np.ndarray) -> Verdict:
    """At one point of the unit cube, in the user's units."""
    score = float(campaign.score(unit[None])[0])
    return {
        "parameters": space.setting(space.from_unit(unit)),
        "score": score,
        "nroy": score < 1,
    }


def known_truth(
    campaign: Campaign, space: Space, given: list[float] | None, fields: dict[str, FieldState]
) -> Verdict | None:
    """The stated truth, or the proxy run's parameters if all fields share one."""
    proxies = [field.reduced.details["truth"] for field in fields.values() if not field.range] or [None]
    values = given or (proxies[0] if all(each == proxies[0] for each in proxies) else None)
    return None if values is None else verdict_at(campaign, space, space.to_unit(np.array(values)))


def remaining(
    found: Exploration, space: Space, wave: WaveMatcher, described: dict[str, FieldSummary], seed: int
) -> Remaining:
    """Each parameter's spread over NROY space, and what share of that space more runs could not remove."""
    points = found.points
    ends = np.array(
        [np.minimum(found.tally.lower, points.min(0)), np.maximum(found.tally.upper, points.max(0))]
    )
    middle = np.quantile(points, [0.025, 0.5, 0.975], axis=0)
    least, most, lower, median, upper = space.from_unit(np.concatenate([ends, middle]))
    parameters = {
        name: Extent(
            min=least[j],
            max=most[j],
            lower_95=lower[j],
            median=median[j],
            upper_95=upper[j],
            share=ends[1, j] - ends[0, j],
            share_95=middle[2, j] - middle[0, j],
        )
        for j, name in enumerate(space.names)
    }
    for name, shares in space.category_shares(space.from_unit(points)).items():
        parameters[name]["values"] = shares  # their quantiles are only places in the list
    kept = _kept_by_perfect_emulators(wave, described, points[:_TRIAL_POINTS], seed)
    return {"parameters": parameters, "left_by_perfect_emulators": float(kept.mean())}


def _kept_by_perfect_emulators(
    wave: WaveMatcher, described: dict[str, FieldSummary], points: np.ndarray, seed: int
) -> np.ndarray:
    """Which points would pass once more runs had removed all emulator variance but the nugget's.

    These points would be the next wave's pool. The sum of the fields is held to Markov's threshold on them,
    which needs no held-out runs and errs towards keeping.
    """
    rng, failing, total = np.random.default_rng([seed, 6]), np.zeros(len(points)), np.zeros(len(points))
    for name, field in wave.fields.items():
        survives, deviance = _with_perfect_emulators(field, described[name], points, rng)
        failing += ~survives
        total += wave.power(name) * deviance
    kept = failing <= wave.tolerate
    if wave.together:
        kept &= _relative(total) < _MARKOV
    return kept | ~wave.coverage.judges(points)


def _relative(deviance: np.ndarray) -> np.ndarray:
    """S, with these points as the pool."""
    return deviance + logsumexp(-deviance) - np.log(len(deviance))


def _with_perfect_emulators(
    field: FieldMatcher, about: FieldSummary, points: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Which points the field would keep, and its D there, for one draw of what the emulators would learn."""
    axes, bound = field.uncorrelated, field.bound
    if isinstance(bound, RangeBound) and bound.observed is None:
        # They would know the run's value. All ranges share these draws, as if they were missed together.
        inside = (np.arange(len(points)) + 0.5) / len(points) < bound.probability(field, points)
        return inside, np.zeros(len(points))
    # An allowance for bias stays, however good they are. Over dozens of vectors, chi2(q) is no guide.
    if isinstance(bound, LikelihoodBound) and (field.is_learnt or covariance_of(field.emulators) == "shared"):
        mean, variance = axes.moments(points)
        lasting = np.minimum(variance, axes.lasting(points))
        learnt = mean + np.sqrt(variance - lasting) * rng.standard_normal(mean.shape)
        coefficient, deviance = axes.density(bound.mixture).misfits(field.target @ axes.turn, learnt, lasting)
        return (_relative(deviance) < bound.threshold) & (coefficient < bound.value), deviance
    mean, variance = field.predict(points)
    lasting = axes.lasting(points).mean(1) @ np.linalg.inv(axes.turn) ** 2
    learnt = mean + np.sqrt(np.maximum(variance - lasting, 0)) * rng.standard_normal(mean.shape)
    if isinstance(bound, RangeBound):
        centre, scale = bound.warped(learnt, lasting[None])
        deviance = bound.deviance(np.array(bound.observed), centre, scale)
        return bound.within(bound.limits(centre, scale)) > bound.value, deviance
    coefficient = coefficient_implausibility(field.target - learnt, np.diag(lasting), field.noise)
    # Perfect emulators need no allowance for overconfidence; a rotated basis keeps its own for noise.
    if bound.kind == "field":
        return field.error + coefficient < bound.value, coefficient / 2
    limit = bound.value if about["basis"] == "rotated" else about["coefficient_bound"]
    return coefficient < limit, coefficient / 2
