"""Subset simulation: uniform points in a region too small for rejection, and its volume.

Independent populations each descend a ladder of ceilings on the score, down to 1. The volume is the
product of the shares that survive each rung, and the populations' disagreement is its error.
"""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import repeat

import numpy as np

from nroy.maths.sampling.moves import Judge, Population

Score = Callable[[np.ndarray, float], np.ndarray]  # of points, exact below a ceiling

# Judgements. tests/maths/test_sampling.py checks the volumes and their errors on regions of known size.
POPULATIONS = 8
SIZE = 600
SURVIVING = 0.3  # at each rung
SMALLEST = 1e-60  # the volume at which a search gives up


@dataclass(frozen=True)
class Region:
    points: np.ndarray  # uniform in the region; if it was not found, the lowest-scoring points
    scores: np.ndarray
    volume: float
    error: float  # standard error of the volume


@dataclass(frozen=True)
class Leaders:
    """The lowest-scoring of `among` uniform points, in their own order. They save a ladder's first rungs."""

    points: np.ndarray
    scores: np.ndarray
    among: int

    def __add__(self, later: "Leaders") -> "Leaders":
        if not later.among:
            return self
        points, scores = np.vstack([self.points, later.points]), np.append(self.scores, later.scores)
        return Leaders(points, scores, self.among + later.among).lowest()

    def lowest(self, count: int = POPULATIONS * SIZE + 1) -> "Leaders":
        """Of equal scores, the first."""
        if len(self.scores) <= count:
            return self
        rows = np.flatnonzero(self.scores <= np.partition(self.scores, count)[count])
        rows = np.sort(rows[np.argsort(self.scores[rows], kind="stable")[:count]])
        return Leaders(self.points[rows], self.scores[rows], self.among)

    def rung(self, size: int) -> list[Region] | None:
        """For each population, uniform points below one ceiling of 1 or more. None if there is none such."""
        count = POPULATIONS * size
        some = self.lowest(count + 1)
        below = some.scores < some.scores.max(initial=0)
        if below.sum() < count or some.scores.max() < 1:
            return None
        volume = count / self.among
        parts = (np.split(each[below], POPULATIONS) for each in (some.points, some.scores))
        error = volume * math.sqrt((1 - volume) / size)
        return [Region(points, scores, volume, error) for points, scores in zip(*parts, strict=True)]


def _below(score: Score, ceiling: float) -> Judge:
    """Accepts every proposal under the ceiling, which keeps the points uniform there."""

    def judge(proposals: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = score(proposals, ceiling)
        return scores, scores < ceiling

    return judge


def _descend(score: Score, d: int, size: int, rng: np.random.Generator, start: Region | None) -> Region:
    """One population, rung by rung. Its volume is 0 if it stalls above 1."""
    if start is None:
        points = rng.random((size, d))
        start = Region(points, score(points, np.inf), 1.0, 0.0)
    population = Population(start.points, start.scores, rng)
    volume, variance = start.volume, (start.error / start.volume) ** 2
    while True:
        scores = population.values
        # With the ceiling at the next point's score, the product of shares is unbiased.
        ceiling = max(1.0, float(np.sort(scores)[round(SURVIVING * size)]))
        alive, best = scores < ceiling, scores.min()
        # Near a smooth or pointed minimum, less than d times the spread of the scores is left to gain.
        stalled = best - 1 > (d + 2) * (scores.max() - best)
        if stalled or not alive.any() or volume < SMALLEST:
            return Region(population.points, scores, 0.0, 0.0)
        volume *= alive.mean()
        variance += 1 / alive.sum() - 1 / size
        population.resample(alive.astype(float))
        population.move(_below(score, ceiling), 6 + 2 * d)
        if ceiling == 1:
            return Region(population.points, population.values, volume, volume * math.sqrt(variance))


def find_region(
    score: Score,
    d: int,
    seed: int,
    mapper: Callable[..., Iterable[Region]] = map,
    mix: bool = True,
    size: int = SIZE,
    starts: list[Region] | None = None,
    threads: int = 1,
) -> Region:
    """Look for the points of the unit cube that score below 1. Without `mix` they may repeat.

    Each population may have a start: `size` uniform points of a larger region.
    """
    *streams, rng = np.random.default_rng([seed, 1]).spawn(POPULATIONS + 1)
    parts = list(mapper(partial(_descend, score, d, size), streams, starts or [None] * POPULATIONS))
    volumes = np.array([part.volume for part in parts])
    points, scores = np.concatenate([p.points for p in parts]), np.concatenate([p.scores for p in parts])
    if not volumes.any():
        order = np.argsort(scores, kind="stable")
        return Region(points[order], scores[order], 0.0, 0.0)
    within = math.hypot(*(part.error for part in parts)) / POPULATIONS
    error = max(within, volumes.std(ddof=1) / math.sqrt(POPULATIONS))
    population = Population(points, scores, rng)
    population.resample(np.repeat(volumes, size))
    if mix:
        with ThreadPoolExecutor(threads) as pool:

            def shared(points: np.ndarray, ceiling: float) -> np.ndarray:
                return np.concatenate([*pool.map(score, np.array_split(points, threads), repeat(ceiling))])

            population.move(_below(shared, 1.0), 20 + 4 * d * size // SIZE)
    order = rng.permutation(len(points))
    return Region(population.points[order], population.values[order], float(volumes.mean()), float(error))


def spread_from(score: Score, seeds: np.ndarray, size: int, seed: int) -> np.ndarray:
    """`size` points of the region from fewer uniform ones. The fewer there are, the longer they mix."""
    population = Population(seeds, score(seeds, 1.0), np.random.default_rng([seed, 2]))
    population.resample(np.ones(len(seeds)), size)
    population.move(_below(score, 1.0), (10 + 2 * seeds.shape[1]) * (1 if len(seeds) >= 100 else 5))
    return population.rng.permutation(population.points)
