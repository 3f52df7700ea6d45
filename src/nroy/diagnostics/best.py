"""The best setting, how sure it is, the trade-offs around it, and the verdict on the default."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NotRequired, TypedDict

import numpy as np

from nroy.config.schema import Best as BestSettings
from nroy.diagnostics.criteria import ByLikelihood, ByRmse, Ranking
from nroy.diagnostics.ranges import FittedMetric
from nroy.diagnostics.rmse import FieldRmse
from nroy.errors import listing
from nroy.maths.covariance.learning import replicate_groups, weather_in
from nroy.maths.matching.matchers import Campaign
from nroy.maths.sampling.design import repeats
from nroy.maths.space import Space, Value
from nroy.maths.tuning import front
from nroy.maths.tuning.region import Draws, Region
from nroy.maths.tuning.rmse import ExpectedRmse
from nroy.maths.tuning.search import Function

# Judgements.
_POOL = 2000  # points that a search starts from
_AT_LIMIT = 0.002  # of a parameter's range
_CLEARLY = 0.99  # a ratio must fall to this share of another to be worth a word
_AS_GOOD = 1.001  # times a forecast, since exact emulators leave no sd to allow for rounding
_POOR_RANKING = 0.5
_GOOD = 0.9  # the share of the draws that count as good settings
_LEAST_CHANCE = 0.5  # that a good setting has of meeting every range, as a share of the best
_LABELS = {
    "best": "Best overall",
    "by_rmse": "Best by RMSE",
    "by_likelihood": "Best by likelihood",
    "even": "Best in its worst field",
    "favours": "Favours {}",
    "only": "Best for {} alone",
    "lowest": "Lowest {}",
    "highest": "Highest {}",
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
    misfit: float  # of a setting with replicates, their mean
    as_good: bool  # as the best setting's forecast, to within its sd; where there is weather, over replicates


class Pair(TypedDict):
    fields: list[str]
    correlation: float  # of ranks of expected RMSE, over the space that was searched


class Candidate(TypedDict):
    aim: front.Kind
    field: str | None  # that the aim favours, or the metric that it makes lowest or highest
    label: str
    parameters: dict[str, Value]
    nroy: bool
    ratio: float
    rmse: dict[str, float]  # expected, by field
    beats_default: bool  # in every field
    prediction: NotRequired[float]  # of that metric
    row: int  # of best.csv, from 1; equal settings share one


class Tradeoffs(TypedDict):
    pairs: list[Pair]  # the most opposed first
    candidates: list[Candidate]  # the best setting first


# `from` is the parameter's default, or else the middle of its range. `buys` is, by field, what the ratio
# would rise by if this parameter alone were put back there.
Move = TypedDict("Move", {"from": Value, "buys": dict[str, float]})


class Best(TypedDict):
    by: str
    cautious: bool
    parameters: dict[str, Value]
    intervals: dict[str, list[Value]]  # 90%: the two ends, or the categories that hold that much
    moves: dict[str, Move]
    nroy: bool
    score: float
    at_limit: dict[str, Literal["min", "max"]]
    ratio: float  # the weighted mean over fields of rmse / reference
    default_ratio: float | None
    misfit: float  # forecast, by the criterion
    misfit_sd: float
    default_misfit: float | None
    weather_sd: float | None  # of one run's misfit, from replicates
    fields: dict[str, BestField]
    best_run: BestRun | None  # of the runs that train or validate every field
    acceptable_runs: list[str] | None  # that meet every range; None if there is no range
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
    """With no field of any weight, there is only the verdict on the default."""

    default: Default | None
    points: np.ndarray  # the rows of best.csv, in the unit cube
    best: Best | None = None
    ranking: Ranking | None = None
    draws: Draws | None = None


def tune(
    fields: Mapping[str, FieldRmse],
    campaign: Campaign,
    space: Space,
    kept: np.ndarray,
    entering: np.ndarray,
    settings: BestSettings,
    seed: int,
    crashes: Function | None = None,
    predicted: Mapping[str, FittedMetric] | None = None,
    safe: np.ndarray | None = None,
) -> Tuning:
    """`kept` holds uniform points of NROY space. If there are none, the search is among `entering`.

    Those are uniform in what the earlier waves left or, if that is nothing, in the whole box.
    `crashes` masks the points where a run is likely to fail, and `safe` bounds the search clear of a cliff.
    `predicted` has the unmatched metrics.
    """
    default, wave = _default(campaign, space), campaign.waves[-1]
    if not any(field.weight for field in fields.values()):
        return Tuning(default, np.empty((0, len(space))))
    earlier = Campaign(campaign.waves[:-1])
    if not earlier.keeps(entering[:16]).any():
        earlier = Campaign(())
    before = Region(earlier, wave.coverage, space, crashes, safe)
    region = Region(campaign, wave.coverage, space, crashes, safe)
    if len(kept) and not wave.coverage.whole and not region.holds(region.pool(kept[:_POOL])).any():
        kept = kept[:0]  # all that is left is where there are no runs
    if not len(kept):
        region = before
    uniform = (kept if len(kept) else entering)[:_POOL]
    pool = region.pool(uniform)

    ratios = ByRmse(fields, space, settings.cautious, pool)
    likelihood = ByLikelihood(fields, space, settings.cautious, wave)
    ranking: Ranking = likelihood if settings.by == "likelihood" else ratios
    draws = region.draws(
        ranking.log_density, pool, sum(field.matcher.cost for field in fields.values()), seed
    )

    search = region.search(ratios.terms(), pool, ratios.scaled_pull)
    pairs, names = front.pairs_of(search.terms), list(fields)
    targets = np.array([field.record is not None for field in fields.values()])
    likeliest = likelihood.best(region.search, draws.likely) if ranking is likelihood else None
    by_rmse, *others = front.candidates(search, ratios.weights, pairs, targets, names, likeliest)
    if likeliest is not None:
        other = [by_rmse._replace(kind="by_rmse")] if targets.any() else []  # ranges alone have no RMSE
        found = [front.Candidate("best", None, likeliest), *other, *others]
    else:
        found = [by_rmse, *others]
        if not any(field.matcher.is_learnt for field in fields.values()):
            found.append(front.Candidate("by_likelihood", None, likelihood.best(region.search, pool)))
    if predicted and len(kept):
        found += _extremes(predicted, ranking, region, draws)
    if len(kept) and targets.any():
        found += _unconstrained(by_rmse.point, ratios, before, campaign, entering)

    points, listed = _listed(found, ratios, campaign, uniform, predicted or {})
    tradeoffs = Tradeoffs(
        pairs=[Pair(fields=[names[a], names[b]], correlation=value) for value, a, b in pairs],
        candidates=listed,
    )
    best = _best(points[0], ranking, ratios, region, draws, campaign, tradeoffs)
    best["notes"] = _notes(best, default, fields, len(earlier.waves))
    return Tuning(default, points, best, ranking, draws)


def _extremes(
    predicted: Mapping[str, FittedMetric], ranking: Ranking, region: Region, draws: Draws
) -> list[front.Candidate]:
    """Good settings at both ends of each prediction. Under RMSE, any that beats the default is good."""
    densities, default = ranking.log_density(draws.likely), ranking.space.default_point()
    top, least, surest = (
        densities.max(),
        np.quantile(densities, 1 - _GOOD),
        ranking.chance(draws.likely).max(),
    )
    if ranking.by == "rmse" and default is not None:
        least = min(least, ranking.log_density(default[None])[0])

    def poorness(points: np.ndarray) -> np.ndarray:
        """Below 1 for a good setting."""
        unlikely = (top - ranking.log_density(points)) / max(top - least, 1e-9)
        return np.maximum(unlikely, (ranking.chance(points) - surest) / np.log(_LEAST_CHANCE))

    poor = poorness(draws.likely)
    good = draws.likely[poor <= max(1, poor.min())]
    ends: dict[front.Kind, int] = {"lowest": 1, "highest": -1}
    return [
        front.Candidate(kind, name, region.least(_at_most(metric, sign), good, poorness))
        for name, metric in predicted.items()
        for kind, sign in ends.items()
    ]


def _at_most(metric: FittedMetric, sign: int) -> Function:
    """Two sds above `sign` times the metric, on its emulator's scale, so that no guess wins by being wild."""
    matcher, direction = metric.matcher, sign * np.sign(metric.maps.vectors[0, 0])

    def bound(points: np.ndarray) -> np.ndarray:
        mean, variance = matcher.predict(points)
        return direction * mean[:, 0] + 2 * np.sqrt(variance[:, 0])

    return bound


def _unconstrained(
    point: np.ndarray, ratios: ByRmse, before: Region, campaign: Campaign, entering: np.ndarray
) -> list[front.Candidate]:
    """A setting that this wave rules out although its RMSE is clearly lower, if there is one."""
    pool = before.pool(np.vstack([entering[: _POOL // 8], point]))
    wider = before.search(ratios.terms(), pool, ratios.scaled_pull)
    wider.descend(ratios.mean)
    rival = wider.lowest(ratios.mean)
    lower = ratios.ratio(ratios.rmse(rival)) < _CLEARLY * ratios.ratio(ratios.rmse(point))
    return (
        [front.Candidate("unconstrained", None, rival)]
        if lower and not campaign.keeps(rival[None])[0]
        else []
    )


def _listed(
    found: list[front.Candidate],
    ratios: ByRmse,
    campaign: Campaign,
    uniform: np.ndarray,
    predicted: Mapping[str, FittedMetric],
) -> tuple[np.ndarray, list[Candidate]]:
    """The distinct settings, and a record of each candidate."""
    space, default = ratios.space, ratios.space.default_point()
    to_beat = None if default is None else ratios.rmse(default)
    points, listed = np.empty((0, len(space))), []
    for kind, name, point in found:
        same = np.flatnonzero(repeats(points, point[None], uniform))
        row = int(same[0]) if len(same) else len(points)
        points = points if len(same) else np.vstack([points, point])
        rmse = ratios.rmse(points[row])
        candidate = Candidate(
            aim=kind,
            field=name,
            label=_LABELS[kind].format(name),
            parameters=space.setting(space.from_unit(points[row])),
            nroy=bool(campaign.keeps(points[row][None])[0]),
            ratio=ratios.ratio(rmse),
            rmse=rmse,
            beats_default=to_beat is not None and all(rmse[each] < to_beat[each] for each in rmse),
            row=row + 1,
        )
        if name and name in predicted:
            candidate["prediction"] = float(predicted[name].median(points[row][None])[0])
        listed.append(candidate)
    return points, listed


def _best(
    point: np.ndarray,
    ranking: Ranking,
    ratios: ByRmse,
    region: Region,
    draws: Draws,
    campaign: Campaign,
    tradeoffs: Tradeoffs,
) -> Best:
    """The summary's record of `point`, which is the first of the trade-offs' candidates."""
    space, fields, first = ranking.space, ranking.fields, tradeoffs["candidates"][0]
    default, (misfit, sd) = space.default_point(), ranking.forecast(point)
    means, weather = _replicated(ranking)
    trusted = means if weather else ranking.runs  # the best of many single runs is mostly the luckiest
    confirmed = {run for run, real in trusted.items() if real <= misfit * _AS_GOOD + sd}
    if confirmed and region.crashes:  # a run that finished where others crash was lucky too
        runs, points = sorted(confirmed), next(iter(ranking.used.values())).points
        risky = region.crashes(np.array([points[run][: len(space)] for run in runs]))
        confirmed = {run for run, likely in zip(runs, risky, strict=True) if not likely}
    return Best(
        by=ranking.by,
        cautious=ranking.cautious,
        parameters=first["parameters"],
        intervals=region.intervals(draws.likely, point),
        moves=_moves(point, fields, space),
        nroy=first["nroy"],
        score=float(campaign.score(point[None])[0]),
        at_limit=_at_limit(space, point),
        ratio=first["ratio"],
        default_ratio=None if default is None else ratios.ratio(ratios.rmse(default)),
        misfit=misfit,
        misfit_sd=sd,
        default_misfit=None if default is None else ranking.forecast(default)[0],
        weather_sd=weather,
        fields={name: _field(field, point, default) for name, field in fields.items()},
        best_run=_best_run(ranking.runs | means, ratios, confirmed),
        acceptable_runs=_acceptable_runs(fields),
        tradeoffs=tradeoffs,
        notes=[],
    )


def _replicated(ranking: Ranking) -> tuple[dict[str, float], float | None]:
    """For each run with replicates, their mean misfit; and one run's sd about that, if there are any."""
    points, runs = next(iter(ranking.used.values())).points, list(ranking.runs)
    if not runs or not (groups := replicate_groups(np.array([points[run] for run in runs]))):
        return {}, None
    misfits = np.array(list(ranking.runs.values()))
    sd = float(np.sqrt(np.mean(weather_in(misfits[:, None], groups) ** 2)))
    return {runs[row]: float(misfits[rows].mean()) for rows in groups for row in rows}, sd


def _best_run(misfits: dict[str, float], ratios: ByRmse, confirmed: set[str]) -> BestRun | None:
    """Only among runs that every field has, since the ratio needs them all."""
    whole = [run for run in misfits if all(run in field.runs for field in ratios.fields.values())]
    if not whole:
        return None
    run = min(confirmed.intersection(whole) or whole, key=lambda each: (misfits[each], whole.index(each)))
    rmse = {name: field.runs[run] for name, field in ratios.fields.items()}
    return BestRun(
        run=run, ratio=ratios.ratio(rmse), rmse=rmse, misfit=misfits[run], as_good=run in confirmed
    )


def _acceptable_runs(fields: Mapping[str, FieldRmse]) -> list[str] | None:
    outside = [field.runs for field in fields.values() if field.is_range]
    return [run for run in outside[0] if all(each.get(run) == 0 for each in outside)] if outside else None


def _moves(point: np.ndarray, fields: Mapping[str, FieldRmse], space: Space) -> dict[str, Move]:
    """What each parameter's change buys: it alone is put back, and each field's RMSE is predicted again."""
    home = space.setting(space.from_unit(np.full(len(space), 0.5))) | space.default_setting
    points = np.vstack(
        [point, np.where(np.eye(len(space), dtype=bool), space.to_unit(space.row(home)), point)]
    )
    ratios = {name: field.expected(points) / field.reference for name, field in fields.items()}
    return {
        parameter: {
            "from": home[parameter],
            "buys": {name: each[j] - each[0] for name, each in ratios.items()},
        }
        for j, parameter in enumerate(space.names, 1)
    }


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
    """The ends are taken through `to_unit`, since a whole number sits in the middle of its stretch."""
    lower, upper = space.to_unit(np.array([space.lower, space.upper]))
    return {
        name: "min" if point[j] < 0.5 else "max"
        for j, name in enumerate(space.names)
        if name not in space.categories and min(point[j] - lower[j], upper[j] - point[j]) < _AT_LIMIT
    }


def _default(campaign: Campaign, space: Space) -> Default | None:
    """None unless every parameter has a default."""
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
    """What a reader should know before relying on the best setting. `earlier` counts the waves searched."""
    notes, last = [], best["tradeoffs"]["candidates"][-1]
    if not best["nroy"]:
        notes.append(
            "NROY space is empty wherever there are runs, so this is the setting expected to do best in"
            f" {f'what wave {earlier} left' if earlier else 'the whole box'}. It can be run from best.csv."
        )
    if default and not default["nroy"] and (best["default_misfit"] or np.inf) < best["misfit"]:
        notes.append(
            "The default setting is expected to do better than anything left, but is ruled out by"
            f" {listing(default['ruled_out_by'])}."
        )
    if last["aim"] == "unconstrained":
        notes.append(
            f"This wave rules out a setting whose mean RMSE ratio is lower, {last['ratio']:.3f} against"
            f" {best['ratio']:.3f}; it is the last row of best.csv. Matching weighs a misfit by the"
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
            f"Expected RMSE has a low rank correlation with that of held-out runs for {listing(doubtful)},"
            " so the forecast is doubtful."
        )
    return notes
