"""The best setting, the trade-offs around it, and the verdict on the default."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NotRequired, TypedDict

import numpy as np

from nroy.diagnostics.rmse import FieldRmse
from nroy.errors import listing
from nroy.maths.matching.matchers import Campaign
from nroy.maths.sampling.design import repeats
from nroy.maths.space import Space, Value
from nroy.maths.tuning import front
from nroy.maths.tuning.rmse import ExpectedRmse
from nroy.maths.tuning.search import Aim, Function, Search

_POOL = 2000  # points that a search starts from
_AT_LIMIT = 0.002  # of a parameter's range
_CLEARLY = 0.99  # a ratio must fall to this share of another to be worth a word
_POOR_RANKING = 0.5
_LABELS = {
    "best": "Best on average",
    "even": "Best in its worst field",
    "favours": "Favours {}",
    "only": "Best for {} alone",
    "unconstrained": "Best on average, though this wave rules it out",
}


class BestField(TypedDict):
    rmse: float  # expected at the best setting
    rmse_sd: NotRequired[float]  # not for a range
    default_rmse: NotRequired[float]  # expected at the default setting, if there is one
    median_run_rmse: float
    reference: float  # the default's RMSE, or the median run's; for a range, its width or the runs' spread
    weight: float
    units: str  # after any transform


class BestRun(TypedDict):
    run: str
    ratio: float
    rmse: dict[str, float]  # real, by field


class Pair(TypedDict):
    fields: list[str]
    correlation: float  # of ranks of expected RMSE, over the space that was searched


class Candidate(TypedDict):
    aim: front.Kind
    field: str | None  # that the aim favours
    label: str
    parameters: dict[str, Value]
    nroy: bool
    ratio: float
    rmse: dict[str, float]  # expected, by field
    row: int  # of best.csv, from 1; equal settings share one


class Tradeoffs(TypedDict):
    pairs: list[Pair]  # the most opposed first
    candidates: list[Candidate]  # the best setting first


class Best(TypedDict):
    parameters: dict[str, Value]
    nroy: bool
    score: float
    at_limit: dict[str, Literal["min", "max"]]
    ratio: float  # the weighted mean over fields of rmse / reference, which is what was minimised
    default_ratio: float | None
    fields: dict[str, BestField]
    best_run: BestRun | None  # of this wave's runs that have every field
    tradeoffs: Tradeoffs
    notes: list[str]


class Default(TypedDict):
    parameters: dict[str, Value]
    score: float
    nroy: bool
    wave: int | None  # the first that rules it out
    ruled_out_by: list[str]  # fields and limits, of every wave that does


@dataclass(frozen=True)
class Tuning:
    best: Best | None  # None if no field has any weight
    default: Default | None
    points: np.ndarray  # the rows of best.csv, in the unit cube


def tune(
    fields: Mapping[str, FieldRmse],
    campaign: Campaign,
    space: Space,
    kept: np.ndarray,
    entering: np.ndarray,
    crashes: Function | None = None,
) -> Tuning:
    """`kept` holds uniform points of NROY space. If there are none, the search is among `entering`.

    Those are uniform in what the earlier waves left or, if that is nothing, in the whole box.
    `crashes` masks the points where a run is likely to fail.
    """
    default, ratios = _default(campaign, space), _Ratios(fields, crashes)
    if not ratios.weights.any():
        return Tuning(None, default, np.empty((0, len(space))))
    earlier = Campaign(campaign.waves[:-1])
    if not earlier.keeps(entering[:16]).any():
        earlier = Campaign(())
    region, uniform = (campaign, kept[:_POOL]) if len(kept) else (earlier, entering[:_POOL])
    search = ratios.search(region, space, uniform)
    pairs = front.pairs_of(search.terms)
    targets = np.array([field.record is not None for field in fields.values()])
    found = front.candidates(search, ratios.weights, pairs, targets)
    point = found[0].point
    if len(kept) and targets.any():
        wider = ratios.search(earlier, space, np.vstack([entering[: _POOL // 8], point]))
        wider.descend(ratios.mean)
        rival = wider.lowest(ratios.mean)
        if ratios.at(rival) < _CLEARLY * ratios.at(point) and not campaign.keeps(rival[None])[0]:
            found.append(front.Candidate("unconstrained", None, rival))
    points, listed = _listed(found, ratios, campaign, space, uniform)
    names, at_default = list(fields), space.default_point()
    best = Best(
        parameters=listed[0]["parameters"],
        nroy=listed[0]["nroy"],
        score=float(campaign.score(point[None])[0]),
        at_limit=_at_limit(space, point),
        ratio=listed[0]["ratio"],
        default_ratio=None if at_default is None else ratios.at(at_default),
        fields={name: _field(field, point, at_default) for name, field in fields.items()},
        best_run=ratios.best_run(),
        tradeoffs=Tradeoffs(
            pairs=[Pair(fields=[names[a], names[b]], correlation=value) for value, a, b in pairs],
            candidates=listed,
        ),
        notes=[],
    )
    best["notes"] = _notes(best, default, fields, len(earlier.waves))
    return Tuning(best, default, points)


class _Ratios:
    """The fields' RMSEs over their references."""

    def __init__(self, fields: Mapping[str, FieldRmse], crashes: Function | None) -> None:
        self.fields, self.crashes = fields, crashes
        self.weights = np.array([field.weight for field in fields.values()], dtype=float)
        self.mean = Aim(self.weights)

    def search(self, region: Campaign, space: Space, uniform: np.ndarray) -> Search:
        """From these points, and from the default if it is in the region."""

        def ratio(field: FieldRmse) -> Function:
            return lambda points: field.expected(points) / field.reference

        pool, default = uniform, space.default_point()
        if default is not None and region.keeps(default[None])[0]:
            pool = np.vstack([pool, default])
        if self.crashes and not (likely := self.crashes(pool)).all():
            pool = pool[~likely]
        terms = [ratio(field) for field in self.fields.values()]
        return Search(terms, region.score, space, pool, self.crashes)

    def rmse(self, point: np.ndarray) -> dict[str, float]:
        return {name: float(field.expected(point[None])[0]) for name, field in self.fields.items()}

    def of(self, rmse: Mapping[str, float]) -> float:
        return float(self.mean(np.array([[rmse[name] / f.reference for name, f in self.fields.items()]]))[0])

    def at(self, point: np.ndarray) -> float:
        return self.of(self.rmse(point))

    def best_run(self) -> BestRun | None:
        runs = [
            BestRun(run=run, ratio=self.of(rmse), rmse=rmse)
            for run in next(iter(self.fields.values())).runs
            if all(run in field.runs for field in self.fields.values())
            for rmse in [{name: field.runs[run] for name, field in self.fields.items()}]
        ]
        return min(runs, key=lambda each: each["ratio"], default=None)


def _listed(
    found: list[front.Candidate], ratios: _Ratios, campaign: Campaign, space: Space, uniform: np.ndarray
) -> tuple[np.ndarray, list[Candidate]]:
    """The distinct settings, and a record of each candidate."""
    points, listed = np.empty((0, len(space))), []
    for kind, k, point in found:
        same = np.flatnonzero(repeats(points, point[None], uniform))
        row = int(same[0]) if len(same) else len(points)
        points = points if len(same) else np.vstack([points, point])
        name, rmse = None if k is None else list(ratios.fields)[k], ratios.rmse(points[row])
        listed.append(
            Candidate(
                aim=kind,
                field=name,
                label=_LABELS[kind].format(name),
                parameters=space.setting(space.from_unit(points[row])),
                nroy=bool(campaign.keeps(points[row][None])[0]),
                ratio=ratios.of(rmse),
                rmse=rmse,
                row=row + 1,
            )
        )
    return points, listed


def _field(field: FieldRmse, point: np.ndarray, default: np.ndarray | None) -> BestField:
    record = BestField(
        rmse=field.expected(point[None])[0],
        median_run_rmse=field.median_run,
        reference=field.reference,
        weight=field.weight,
        units=field.units,
    )
    if isinstance(field.expected, ExpectedRmse):
        record["rmse_sd"] = field.expected.with_sd(point[None])[1, 0]
    if default is not None:
        record["default_rmse"] = field.expected(default[None])[0]
    return record


def _at_limit(space: Space, point: np.ndarray) -> dict[str, Literal["min", "max"]]:
    lower, upper = space.to_unit(np.array([space.lower, space.upper]))
    return {
        name: "min" if point[j] < 0.5 else "max"
        for j, name in enumerate(space.names)
        if name not in space.categories and min(point[j] - lower[j], upper[j] - point[j]) < _AT_LIMIT
    }


def _default(campaign: Campaign, space: Space) -> Default | None:
    if (point := space.default_point()) is None or space.defaults is None:
        return None
    against = {k: wave for k, wave in enumerate(campaign.waves, 1) if wave.score(point[None])[0] >= 1}
    judges = [judge for wave in against.values() for judge in (*wave.fields.items(), *wave.limits.items())]
    return Default(
        parameters={name: space.default_setting[name] for name in space.names} | space.fixed,
        score=float(campaign.score(point[None])[0]),
        nroy=not against,
        wave=next(iter(against), None),
        ruled_out_by=list(dict.fromkeys(name for name, each in judges if each.score(point[None])[0] >= 1)),
    )


def _notes(best: Best, default: Default | None, fields: Mapping[str, FieldRmse], earlier: int) -> list[str]:
    notes, last = [], best["tradeoffs"]["candidates"][-1]
    if not best["nroy"]:
        notes.append(
            "NROY space is empty, so this is the setting with the lowest expected RMSE in"
            f" {f'what wave {earlier} left' if earlier else 'the whole box'}. It can be run from best.csv."
        )
    if default and best["default_ratio"] is not None and best["default_ratio"] < best["ratio"]:
        notes.append(
            "The default setting is expected to do better than anything left, but is ruled out by"
            f" {listing(default['ruled_out_by'])}."
        )
    if last["aim"] == "unconstrained":
        notes.append(
            f"This wave rules out a setting whose mean RMSE ratio is lower, {last['ratio']:.3f} against"
            f" {best['ratio']:.3f}; it is row {last['row']} of best.csv. Matching weighs a misfit by the"
            " errors, and RMSE by area alone. If the errors are a guess, trust the RMSE."
        )
    if doubtful := [
        f"{name} ({ranking:.2f})"
        for name, field in fields.items()
        if field.weight
        and field.record
        and (ranking := field.record["rank_correlation"]) is not None
        and ranking < _POOR_RANKING
    ]:
        notes.append(
            f"Expected RMSE has a low rank correlation with that of held-out runs for {listing(doubtful)}."
            " Run the best setting before relying on it."
        )
    return notes
