"""The posterior inside a region, by tempered sequential Monte Carlo in independent populations."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from nroy.maths.sampling.moves import Population

LogLikelihood = Callable[[np.ndarray], np.ndarray]  # minus infinity outside the region

# Judgements: enough populations that their disagreement can measure the error, and 4,000 draws in all.
POPULATIONS = 16
SIZE = 250


@dataclass(frozen=True)
class Posterior:
    points: np.ndarray  # equally weighted draws
    log_likelihood: np.ndarray
    effective_size: np.ndarray  # (d,) from how far the populations' means disagree
    best: np.ndarray
    best_log_likelihood: float


class Tempering:
    """A population that starts uniform in a region, and follows the likelihood as its power is raised.

    `allowed` masks the region, if the likelihood does not. It is asked only of moves that would be taken.
    """

    def __init__(
        self,
        likelihood: LogLikelihood,
        points: np.ndarray,
        rng: np.random.Generator,
        allowed: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self.population = Population(points.copy(), likelihood(points), rng)
        self.power, self.log_evidence = 0.0, 0.0
        self._likelihood, self._allowed = likelihood, allowed

    def raise_to(self, goal: float, size: int, sweeps: int, last_sweeps: int) -> None:
        """Each rise halves the effective size, after which the points are resampled and moved."""
        while (left := goal - self.power) > 0:
            last = self._surplus(left) >= 0
            rise = left
            if not last:
                rise = scipy.optimize.brentq(
                    self._surplus, 1e-300, left, xtol=1e-300, rtol=1e-3, maxiter=2000
                )
            self.log_evidence += rise * self.population.values.max() + np.log(self._weights(rise).mean())
            self.population.resample(self._weights(rise), size)
            self.power = goal if last else self.power + rise
            self.population.move(self._judge, last_sweeps if last else sweeps)

    def _weights(self, rise: float) -> np.ndarray:
        return np.exp(rise * (self.population.values - self.population.values.max()))

    def _surplus(self, rise: float) -> float:
        weights = self._weights(rise)
        return weights.sum() ** 2 / np.sum(weights**2) / len(weights) - 0.5

    def _judge(self, proposals: np.ndarray, current: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self._likelihood(proposals)
        accept = -self.population.rng.standard_exponential(len(values)) < self.power * (values - current)
        if self._allowed and accept.any():
            accept[accept] = self._allowed(proposals[accept])
        return values, accept


def _temper(
    likelihood: LogLikelihood, points: np.ndarray, rng: np.random.Generator
) -> tuple[Population, float]:
    """One population and its log evidence."""
    tempering, sweeps = Tempering(likelihood, points, rng), 10 + 2 * points.shape[1]
    tempering.raise_to(1.0, SIZE, sweeps, 3 * sweeps)
    return tempering.population, tempering.log_evidence


def draw_posterior(
    likelihood: LogLikelihood,
    uniform: np.ndarray,
    seed: int,
    mapper: Callable[..., Iterable[tuple[Population, float]]] = map,
) -> Posterior:
    """Draw from the posterior under a flat prior on the region, given uniform points of it."""
    *streams, rng = np.random.default_rng([seed, 3]).spawn(POPULATIONS + 1)
    starts = np.array_split(uniform, POPULATIONS)
    populations, evidence = zip(*mapper(partial(_temper, likelihood), starts, streams), strict=True)
    # A population that found more of the posterior's mass counts for more.
    weights = np.exp(np.array(evidence) - max(evidence))
    weights /= weights.sum()
    points = np.array([each.points for each in populations])
    means = points.mean(1)
    mean = weights @ means
    variance = weights @ np.mean((points - mean) ** 2, axis=1)
    populations_in_effect = 1 / (weights @ weights)
    between = weights @ (means - mean) ** 2 / max(populations_in_effect - 1, 1e-12)
    size = np.clip(variance / np.maximum(between, 1e-300), 1, SIZE * populations_in_effect)
    pooled = Population(np.concatenate(points), np.concatenate([each.values for each in populations]), rng)
    start = pooled.points[pooled.values.argmax()]
    pooled.resample(np.repeat(weights, SIZE))
    polish = scipy.optimize.minimize(
        lambda point: min(-likelihood(point[None])[0], 1e300),
        start,
        method="Nelder-Mead",
        bounds=[(0, 1)] * len(start),
        options={"adaptive": len(start) > 1, "xatol": 1e-6, "fatol": 1e-6},
    )
    return Posterior(pooled.points, pooled.values, size, polish.x, -float(polish.fun))
