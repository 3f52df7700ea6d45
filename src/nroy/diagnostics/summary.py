"""What a wave's summary says of the space that is left. docs/files.md explains the keys."""

from dataclasses import dataclass
from typing import Any, Self, TypedDict

import numpy as np

from nroy.diagnostics.exploration import Exploration
from nroy.diagnostics.fields import FieldState, FieldSummary
from nroy.maths.matching.matchers import Campaign, FieldMatcher, WaveMatcher
from nroy.maths.matching.validation import survives_better_emulator
from nroy.maths.sampling.rejection import Tally
from nroy.maths.space import Space, Value
from nroy.storage.files import read_json
from nroy.storage.folders import WaveFolder

_TRIAL_POINTS = 2000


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


class Remaining(TypedDict):
    parameters: dict[str, dict[str, Any]]
    left_by_perfect_emulators: float


def shares_ruled_out(tally: Tally, wave: WaveMatcher, entering: np.ndarray) -> np.ndarray:
    """By each field, and by it alone. If earlier waves left few samples, their own points are used."""
    if tally.judged >= min(len(entering), 1000):
        return np.array([tally.over, tally.alone]) / max(tally.judged, 1)
    over = np.array([field.score(entering, 1.0) >= 1 for field in wave.fields.values()])
    return np.array([over.mean(1), (over & (over.sum(0) == 1)).mean(1)])


def verdict_at(campaign: Campaign, space: Space, unit: np.ndarray) -> Verdict:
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
    points = found.points
    ends = np.array(
        [np.minimum(found.tally.lower, points.min(0)), np.maximum(found.tally.upper, points.max(0))]
    )
    middle = np.quantile(points, [0.025, 0.5, 0.975], axis=0)
    values = space.from_unit(np.concatenate([ends, middle]))
    keys = ("min", "max", "lower_95", "median", "upper_95")
    parameters: dict[str, dict[str, Any]] = {
        name: (
            dict(zip(keys, values[:, j], strict=True))
            | {
                "share": ends[1, j] - ends[0, j],
                "share_95": middle[2, j] - middle[0, j],
            }
        )
        for j, name in enumerate(space.names)
    }
    for name, shares in space.category_shares(space.from_unit(points)).items():
        parameters[name]["values"] = shares  # their quantiles are only places in the list
    rng = np.random.default_rng([seed, 6])
    failing = sum(
        ~survives_better_emulator(field, _plain_bound(field, described[name]), points[:_TRIAL_POINTS], rng)
        for name, field in wave.fields.items()
    )
    return {"parameters": parameters, "left_by_perfect_emulators": float(np.mean(failing <= wave.tolerate))}


def _plain_bound(field: FieldMatcher, about: FieldSummary) -> float:
    """Perfect emulators need no allowance for overconfidence; a rotated basis keeps its own for noise."""
    return (
        field.bound.value
        if field.bound.kind == "field" or about["basis"] == "rotated"
        else about["coefficient_bound"]
    )
