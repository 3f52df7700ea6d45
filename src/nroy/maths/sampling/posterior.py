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


def _temper(
    likelihood: LogLikelihood, points: np.ndarray, rng: np.random.Generator
) -> tuple[Population, float]:
    """One population and its log evidence. Each rise of the likelihood's power halves the effective size."""
    population = Population(points.copy(), likelihood(points), rng)
    power, log_evidence = 0.0, 0.0

    def weights(rise: float) -> np.ndarray:
        return np.exp(rise * (population.values - population.values.max()))

    def surplus(rise: float) -> float:
        return weights(rise).sum() ** 2 / np.sum(weights(rise) ** 2) / len(population.values) - 0.5

    def judge(proposals: np.ndarray, current: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = likelihood(proposals)
        return values, -rng.standard_exponential(len(values)) < power * (values - current)

    while power < 1:
        last = surplus(1 - power) >= 0
        rise = 1 - power
        if not last:
            rise = scipy.optimize.brentq(surplus, 1e-300, rise, xtol=1e-300, rtol=1e-3, maxiter=2000)
        log_evidence += rise * population.values.max() + np.log(weights(rise).mean())
        population.resample(weights(rise), SIZE)
        power = 1.0 if last else power + rise
        population.move(judge, (10 + 2 * points.shape[1]) * (3 if last else 1))
    return population, log_evidence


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
