"""Uniform points of the box, judged in chunks and reduced to a tally of bounded size."""

from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np
from numba import njit

from nroy.execution.sums import ChunkedSum
from nroy.maths.matching.matchers import Campaign
from nroy.maths.sampling.subset_simulation import Leaders

# Judgements: each buys the report enough detail, at a cost that stops growing with the number of samples.
EXACT = 65_536  # points scored to the end; at later ones the work stops once a score is over its bound
DETAILED = 1_000_000  # points that every field judges, and that are mapped; later ones only get a verdict
FEW_FIELDS = 10  # with more, only the first EXACT points are
STORED = 20_000  # NROY points kept
BINS = 15  # along each parameter, for the map of lowest scores
_BATCH = 16_384


def box_points(seed: int, start: int, stop: int, d: int) -> np.ndarray:
    """Points start to stop of one endless sequence, so that they do not depend on how it is cut."""
    stream = np.random.PCG64(seed)
    stream.advance(start * d)
    return np.random.Generator(stream).random((stop - start, d))


@dataclass(frozen=True)
class Tally:
    """What is kept of some points of the box. The tallies of successive chunks add up."""

    drawn: int  # points that the constraints allow
    found: int
    points: np.ndarray  # the first STORED in NROY space
    lower: np.ndarray  # (d,) over all that were found
    upper: np.ndarray
    closest: np.ndarray  # (d,) the point with the lowest score
    closest_score: float
    judged: int  # of the first DETAILED points, how many the earlier waves left to this one
    over: np.ndarray  # (fields,) of those, how many each field finds implausible
    alone: np.ndarray  # (fields,) and how many no other field does
    lowest: np.ndarray  # (pairs, BINS, BINS) scores; has no pairs beyond the first DETAILED points
    leaders: Leaders  # among the points whose scores are all exact

    def __add__(self, later: "Tally") -> "Tally":
        best = later if later.closest_score < self.closest_score else self
        room = STORED - len(self.points)
        return Tally(
            self.drawn + later.drawn,
            self.found + later.found,
            np.concatenate([self.points, later.points[:room]]) if room else self.points,
            np.minimum(self.lower, later.lower),
            np.maximum(self.upper, later.upper),
            best.closest,
            best.closest_score,
            self.judged + later.judged,
            self.over + later.over,
            self.alone + later.alone,
            np.minimum(self.lowest, later.lowest) if len(later.lowest) else self.lowest,
            self.leaders + later.leaders,
        )


@njit(cache=True, nogil=True)
def lowest_by_pair(points: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The lowest score in each bin of each pair of parameters, in the order of `np.tril_indices`."""
    d = points.shape[1]
    bins = np.minimum(points.T * BINS, BINS - 1).astype(np.uint8).copy()
    lowest = np.full((d * (d - 1) // 2, BINS, BINS), np.inf, np.float32)
    short = scores.astype(np.float32)
    for i in range(d):
        for j in range(i):
            grid, rows, columns = lowest[i * (i - 1) // 2 + j], bins[i], bins[j]
            for p in range(len(short)):
                if short[p] < grid[rows[p], columns[p]]:
                    grid[rows[p], columns[p]] = short[p]
    return lowest


def _tally_batch(campaign: Campaign, seed: int, start: int, stop: int, d: int) -> Tally:
    """The first points are judged in detail, for the report; later ones as cheaply as can be."""
    points, wave = box_points(seed, start, stop, d), campaign.waves[-1]
    if campaign.space.constrained:
        points = points[campaign.space.allows(points)]
    over, lowest = np.zeros((len(wave.fields), 0), bool), np.empty((0, BINS, BINS), np.float32)
    leaders = Leaders(points[:0].copy(), np.empty(0), 0)
    if start < EXACT or (start < DETAILED and len(wave.fields) <= FEW_FIELDS):
        scores = Campaign(campaign.waves[:-1]).score(points, 1.0)
        live = np.flatnonzero(scores < 1) if len(campaign.waves) > 1 else slice(None)
        ceiling = np.inf if start < EXACT else 1.0
        own, by_field, *_ = wave.in_detail(points[live], ceiling)
        scores[live] = np.maximum(scores[live], own)
        ranked = np.full(len(points), np.inf)  # a score that stopped early cannot be compared
        ranked[live] = np.where(scores[live] < ceiling, scores[live], np.inf)
        mapped = np.isfinite(ranked)
        over, lowest = by_field >= 1, lowest_by_pair(points[mapped], ranked[mapped])
        if len(campaign.waves) == 1 and not wave.stops_early and not wave.limits:
            leaders = Leaders(points, scores, len(points)).lowest()
    else:
        scores = campaign.score(points, 1.0)
        ranked = np.where(scores < 1, scores, np.inf)
    kept = points[scores < 1]
    closest = points[ranked.argmin()].copy() if len(points) else np.full(d, 0.5)
    return Tally(
        len(points),
        len(kept),
        kept,
        kept.min(0, initial=1.0),
        kept.max(0, initial=0.0),
        closest,
        float(ranked.min(initial=np.inf)),
        over.shape[1],
        over.sum(1),
        (over & (over.sum(0) == 1)).sum(1),
        lowest,
        leaders,
    )


def tally_chunk(campaign: Campaign, seed: int, start: int, stop: int, d: int) -> Tally:
    """In batches that never straddle a change of detail, so that no result depends on the chunks."""
    edges = sorted(
        {*range(start, stop, _BATCH), stop, *(edge for edge in (EXACT, DETAILED) if start < edge < stop)}
    )
    return reduce(Tally.__add__, (_tally_batch(campaign, seed, a, b, d) for a, b in pairwise(edges)))


def rejection_task(
    campaign: Campaign, seed: int, samples: int, d: int, chunk_size: int | None = None
) -> ChunkedSum:
    """The tally of all points, yet to be computed."""
    for wave in campaign.waves:
        for field in wave.fields.values():
            field.prepared()
    # Verdicts alone are several times cheaper, so by default their chunks are larger.
    head = min(samples, DETAILED)
    sizes = (chunk_size or 2 * _BATCH, chunk_size or max(16 * _BATCH, samples // 4096))
    edges = [*range(0, head, sizes[0]), *range(head, samples, sizes[1]), samples]
    return ChunkedSum(tally_chunk, campaign, [(seed, a, b, d) for a, b in pairwise(edges)])
