"""Finding NROY space: by rejection where it is large enough, and down a ladder where it is not."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv, stdtrit

from nroy.execution.parallel import process_map
from nroy.execution.scheduling import compute
from nroy.maths.matching.matchers import Campaign
from nroy.maths.sampling.rejection import FEW_FIELDS, Tally, box_points, rejection_task
from nroy.maths.sampling.subset_simulation import POPULATIONS, SIZE, Leaders, Region, find_region, spread_from
from nroy.maths.space import Space
from nroy.storage.folders import WaveFolder
from nroy.storage.netcdf import read_record

ENOUGH_TO_COUNT = 100  # with fewer, the ladder's estimate of the volume is the better one
ENOUGH_TO_DESIGN = 1000
_DEAR = (
    3e7  # parameters times the cost of a point, beyond which a search among many fields would take minutes
)


@dataclass(frozen=True)
class Exploration:
    tally: Tally
    method: str
    points: np.ndarray  # uniform in NROY space
    nearest: np.ndarray  # low-scoring points, the closest first
    fraction: float
    error: float  # standard error
    interval: tuple[float, float]  # 95%


def search(
    campaign: Campaign, d: int, seed: int, threads: int, mix: bool = True, leaders: Leaders | None = None
) -> Region:
    fields = [field for wave in campaign.waves for field in wave.fields.values()]
    dear = len(campaign.waves[-1].fields) > FEW_FIELDS and d * sum(field.cost for field in fields) > _DEAR
    size = min(SIZE, max(160, 3 * d)) if dear else SIZE  # the stated error widens to match
    with process_map(threads, "Searching for a tiny NROY space") as mapper:
        # Near NROY space the last wave rejects most, so it goes first.
        score = Campaign(campaign.waves[::-1]).score
        return find_region(score, d, seed, mapper, mix, size, leaders, threads)


def explore(
    campaign: Campaign, d: int, samples: int, seed: int, threads: int, where: dict[str, Any]
) -> Exploration:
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
    if found < ENOUGH_TO_COUNT:
        region = search(campaign, d, seed, threads, leaders=tally.leaders)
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
    fraction = found / samples
    lower = betaincinv(found, samples - found + 1, 0.025) if found else 0.0  # Clopper and Pearson
    upper = betaincinv(found + 1, samples - found, 0.975) if found < samples else 1.0
    error = max(math.sqrt(fraction * (1 - fraction) / samples), 1 / samples)
    return Exploration(tally, method, points, nearest, fraction, error, (lower, upper))


def entering_points(folder: WaveFolder, space: Space, seed: int, most: int) -> np.ndarray:
    """Uniform points of what the earlier waves left."""
    if not folder.earlier:
        return box_points(seed, 0, most, len(space))
    return space.to_unit(read_record(folder.earlier[-1].samples)["nroy_parameters"][:most])
