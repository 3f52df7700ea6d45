"""Finding NROY space: by rejection where it is large enough, and down a ladder where it is not."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import betaincinv, stdtrit

from nroy.execution.parallel import process_map
from nroy.execution.scheduling import compute
from nroy.maths.matching.matchers import Campaign
from nroy.maths.sampling.rejection import FEW_FIELDS, Tally, lowest_by_pair, rejection_task
from nroy.maths.sampling.subset_simulation import POPULATIONS, SIZE, Leaders, Region, find_region, spread_from
from nroy.maths.space import Space
from nroy.storage.folders import WaveFolder
from nroy.storage.netcdf import Record, read_record
from nroy.storage.predictions import add_verdicts, category_legend

ENOUGH_TO_COUNT = 100  # with fewer, the ladder's estimate of the volume is the better one
ENOUGH_TO_DESIGN = 1000  # points to choose a design among: a judgement
_STORED_BOX_POINTS = 10_000
_DEAR = 3e7  # parameters times the cost of a point, beyond which a search among many fields takes minutes
_SEARCHING = "Searching for a tiny NROY space"


@dataclass(frozen=True)
class Exploration:
    """NROY space, as it was found."""

    tally: Tally
    method: str
    points: np.ndarray  # uniform in NROY space
    nearest: np.ndarray  # low-scoring points, the closest first
    fraction: float
    error: float  # standard error
    interval: tuple[float, float]  # 95%


@dataclass(frozen=True)
class Entering:
    """What the earlier waves left: uniform points, its volume, and that volume's standard error."""

    points: np.ndarray
    fraction: float
    error: float


def _population_size(campaign: Campaign, d: int) -> int:
    """The stated error widens to match."""
    fields = [field for wave in campaign.waves for field in wave.fields.values()]
    dear = len(campaign.waves[-1].fields) > FEW_FIELDS and d * sum(field.cost for field in fields) > _DEAR
    return min(SIZE, max(160, 3 * d)) if dear else SIZE


def search(
    campaign: Campaign, d: int, seed: int, threads: int, mix: bool = True, leaders: Leaders | None = None
) -> Region:
    """From the whole box."""
    size = _population_size(campaign, d)
    score = Campaign(campaign.waves[::-1]).score  # near NROY space the last wave rejects most
    starts = leaders.rung(size) if leaders else None
    if starts is None and campaign.space.constrained:  # so that the volume is a share of what is allowed
        parts = np.split(campaign.space.sample(seed, POPULATIONS * size), POPULATIONS)
        starts = [Region(part, score(part, np.inf), 1.0, 0.0) for part in parts]
    with process_map(threads, _SEARCHING) as mapper:
        return find_region(score, d, seed, mapper, mix, size, starts, threads)


def _last_score(campaign: Campaign, points: np.ndarray, ceiling: float) -> np.ndarray:
    """The last wave's, and infinite where an earlier wave rules the point out."""
    scores = campaign.waves[-1].score(points, ceiling)
    live = np.flatnonzero(scores < ceiling)
    scores[live[~Campaign(campaign.waves[-2::-1]).keeps(points[live])]] = np.inf
    return scores


def search_within(
    campaign: Campaign, entering: Entering, seed: int, threads: int, mix: bool = True
) -> Region:
    """From what the earlier waves left. Far outside it, the last wave's emulators can mislead a search."""
    d, score = entering.points.shape[1], partial(_last_score, campaign)
    size, points = _population_size(campaign, d), entering.points
    points = points[Campaign(campaign.waves[:-1]).keeps(points)]  # storing them may round some out
    if len(points) < POPULATIONS:
        return Region(points[:0], np.empty(0), 0.0, 0.0)
    parts = (np.resize(part, (size, d)) for part in np.array_split(points, POPULATIONS))
    starts = [Region(part, score(part, np.inf), entering.fraction, 0.0) for part in parts]
    with process_map(threads, _SEARCHING) as mapper:
        region = find_region(score, d, seed, mapper, mix, size, starts, threads)
    return replace(region, error=math.hypot(region.error, region.volume * entering.error / entering.fraction))


def explore(
    campaign: Campaign,
    entering: Entering,
    samples: int,
    seed: int,
    threads: int,
    where: dict[str, Any],
    within_first: bool = False,
) -> Exploration:
    """Count uniform points of the box; if too few are kept, search. `where` is the `compute` section.

    A later wave is searched both from what the earlier ones left and from the whole box, until one finds
    something. The whole box comes first only under the paper's bounds, and not if `within_first`.
    """
    d = entering.points.shape[1]
    tally = compute(
        rejection_task(campaign, seed, samples, d, where.get("chunk_size")),
        threads,
        where,
        f"Evaluating {samples:,} points",
    )
    found, points, nearest = tally.found, tally.points, tally.closest[None]
    if campaign.certainly_empty:
        return Exploration(tally, "rejection", points, nearest, 0.0, 0.0, (0.0, 0.0))
    method = "rejection" if found else "subset simulation"
    searches = [partial(search, campaign, d, seed, threads, leaders=tally.leaders)]
    if len(campaign.waves) > 1 and entering.fraction:
        within = partial(search_within, campaign, entering, seed, threads)
        searches.insert(1 if campaign.waves[-1].stops_early and not within_first else 0, within)
    for attempt in searches if found < ENOUGH_TO_COUNT else ():
        region = attempt()
        nearest = np.concatenate([nearest, region.points])
        nearest = nearest[np.argsort(campaign.score(nearest), kind="stable")]
        if region.volume:
            spread = math.exp(stdtrit(POPULATIONS - 1, 0.975) * region.error / region.volume)
            interval = (region.volume / spread, min(1.0, region.volume * spread))
            return Exploration(
                tally, "subset simulation", region.points, nearest, region.volume, region.error, interval
            )
    if 0 < found < ENOUGH_TO_DESIGN:
        points = spread_from(campaign.score, points, 2 * ENOUGH_TO_DESIGN, seed)
    samples = max(tally.drawn, 1)
    fraction = found / samples
    lower = betaincinv(found, samples - found + 1, 0.025) if found else 0.0  # Clopper and Pearson
    upper = betaincinv(found + 1, samples - found, 0.975) if found < samples else 1.0
    error = max(math.sqrt(fraction * (1 - fraction) / samples), 1 / samples)
    return Exploration(tally, method, points, nearest, fraction, error, (lower, upper))


def entering_points(folder: WaveFolder, space: Space, seed: int, most: int) -> np.ndarray:
    """Uniform points of what the earlier waves left."""
    if not folder.earlier:
        return space.sample(seed, most)
    return space.to_unit(read_record(folder.earlier[-1].samples)["nroy_parameters"][:most])


def samples_record(campaign: Campaign, space: Space, found: Exploration, samples: int, seed: int) -> Record:
    """samples.nc: points of the box with their verdicts, points of NROY space, and a map of scores."""
    points, record = space.sample(seed, min(samples, _STORED_BOX_POINTS)), Record()
    record.add("parameter", "parameter", space.names)
    record.add(
        "parameters",
        "point parameter",
        space.from_unit(points),
        long_name="the first points of the whole box",
        **category_legend(space),
    )
    add_verdicts(record, campaign, points)
    record.add(
        "nroy_parameters",
        "nroy_point parameter",
        space.from_unit(found.points),
        long_name="uniform points of NROY space",
        **category_legend(space),
    )
    lowest, view = found.tally.lowest, np.array([np.zeros(len(space)), np.ones(len(space))])
    if len(found.points) > found.tally.found:  # too small for the box's points to map, so zoom in on it
        margin = 0.1 * np.ptp(found.points, axis=0)
        view = np.clip([found.points.min(0) - margin, found.points.max(0) + margin], 0, 1)
        lowest = lowest_by_pair((found.points - view[0]) / np.ptp(view, axis=0), campaign.score(found.points))
    elif len(found.nearest) > 1:
        lowest = np.minimum(lowest, lowest_by_pair(found.nearest, campaign.score(found.nearest)))
    record.add("view", "end parameter", view, long_name="the part of the unit cube that lowest_score covers")
    record.add("lowest_score", "pair row_bin column_bin", lowest, long_name="implausibility over its bound")
    return record
