"""Models to tune in the race. The first four helped to choose the method; the last three played no part.

The Lorenz settings follow Gjini, Morzfeld, Dunbar and Schneider (arXiv:2511.15853).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numba import njit

SAMPLED = 400  # runs at the truth from which a chaotic model's climate and weather are taken
JUDGED = 40  # runs that give a tuned chaotic model's climate


@dataclass(frozen=True)
class Problem:
    """Points are in the unit cube. With no `sigma` the model is chaotic, and its weather is the error."""

    model: Callable
    box: np.ndarray  # (2, d)
    truth: np.ndarray
    runs: int  # in a wave
    sigma: float | np.ndarray | None = None

    def run(self, points, rng):
        return np.array([self.model(self.box[0] + x * np.ptp(self.box, axis=0), rng) for x in points])

    def _repeated(self, point, count, seed):
        return self.run([point] * (count if self.sigma is None else 1), np.random.default_rng(seed))

    @cached_property
    def _true_runs(self):
        return self._repeated(self.truth, SAMPLED, 11)

    @cached_property
    def covariance(self):
        """A sample's correlations are shrunk by a tenth, since some outputs nearly repeat others."""
        if self.sigma is not None:
            return np.diag(np.broadcast_to(self.sigma, self._true_runs.shape[1]) ** 2)
        sample = np.cov(self._true_runs, rowvar=False)
        return sample * (0.9 + 0.1 * np.eye(len(sample)))

    def whitened(self, misses):
        return np.linalg.solve(np.linalg.cholesky(self.covariance), misses.T).T

    def observed(self, seed):
        rng = np.random.default_rng([seed, 12])
        return rng.multivariate_normal(self._true_runs.mean(0), self.covariance, method="cholesky")

    def error(self, point):
        """From the true climate to the tuned model's: a root mean square, in sigmas."""
        miss = self._repeated(point, JUDGED, 13).mean(0) - self._true_runs.mean(0)
        return float(np.sqrt(np.mean(self.whitened(miss) ** 2)))

    def with_any_truth(self, seed):
        return replace(self, truth=np.random.default_rng([seed, 14]).random(len(self.truth)))


@njit
def trajectory(tendency, state, settings, step, spin_up, length):
    """By the classical Runge-Kutta scheme."""
    states, stages = np.empty((spin_up + length, len(state))), np.empty((4, len(state)))
    for t in range(len(states)):
        tendency(state, settings, stages[0])
        for k, share in enumerate((0.5, 0.5, 1.0)):
            tendency(state + share * step * stages[k], settings, stages[k + 1])
        state = states[t] = state + step * (stages[0] + 2 * (stages[1] + stages[2]) + stages[3]) / 6
    return states[spin_up:]


@njit
def butterfly(state, settings, out):
    (x, y, z), (rho, beta) = state, settings
    out[0], out[1], out[2] = 10 * (y - x), rho * x - y - x * z, x * y - beta * z


@njit
def latitude_circle(x, forcing, out):
    for k in range(-1, len(x) - 1):
        out[k] = x[k - 1] * (x[k + 1] - x[k - 2]) + forcing[k] - x[k]


@njit
def coupled_circles(state, settings, out):
    (forcing, coupling, speed, size), x, y, dy = settings, state[:8], state[8:], out[8:]
    latitude_circle(x, np.full(8, forcing), out[:8])
    for j in range(-2, 78):
        sector = j % 80 // 10
        dy[j] = speed * (size * y[j + 1] * (y[j - 1] - y[j + 2]) + coupling * x[sector] / 10 - y[j])
        out[sector] -= coupling * speed * y[j] / 10


def lorenz63(logs, rng):
    """Means, variances and covariances over ten time units."""
    states = trajectory(butterfly, rng.normal([0, 0, 25]), np.exp(logs), 0.01, 3000, 1000)
    return np.append(states.mean(0), np.cov(states, rowvar=False)[np.tril_indices(3)])


def lorenz96(forcing, rng):
    """Each site has a forcing of its own, and gives its mean and sd."""
    states = trajectory(latitude_circle, rng.standard_normal(40), forcing, 0.02, 200, 2500)
    return np.append(states.mean(0), states.std(0))


def two_scales(settings, rng):
    """The five first and second moments of Schneider and others (2017)."""
    start = rng.standard_normal(88) * np.repeat([1, 0.1], [8, 80])
    x, y = np.hsplit(trajectory(coupled_circles, start, settings, 0.002, 1500, 5000), [8])
    return np.array([np.mean(each) for each in (x, y, x**2, x.repeat(10, axis=1) * y, y**2)])


def aquifer(waves, rng):
    """Steady heads in a strip under even recharge. The log conductivity is a cosine series."""
    places, orders = np.linspace(0, 1, 601)[1::2], np.arange(len(waves))
    resistance = np.exp(-np.cos(np.pi * np.outer(places, orders)) @ (waves / np.sqrt(1 + orders)))
    divide = np.average(places, weights=resistance)
    return np.cumsum((divide - places) * resistance)[4::10] / 30


def carbon(settings, rng):
    """Leaves, wood and soil under warming and rising CO2: three stocks and the net flux, each decade."""
    production, fertilising, to_wood, wood_years, soil_years, q10, litter_lost = settings
    rates = np.array([0.5, 1 / wood_years, 1 / soil_years])
    into = np.array([1 - to_wood, to_wood, 1 - litter_lost])
    stocks, rows = production * into / rates, []
    for year in range(100):
        growth = production * (1 + fertilising * np.log(1 + (year / 100) ** 2))
        losses = stocks * rates * [1, 1, q10 ** (0.3 * (year / 100) ** 2)]
        change = into * [growth, growth, losses[:2].sum()] - losses
        stocks = stocks + change
        rows.append([*stocks, change.sum()])
    return np.array(rows[9::10]).ravel()


def plume(settings, rng):
    """The log concentration of a tracer at 36 masts, from a source of unknown place and strength."""
    east, north, strength, heading, spreading, decay = settings
    x, y = np.meshgrid(np.linspace(1, 6, 6) - east, np.linspace(-2.5, 2.5, 6) - north)
    along, across = x * np.cos(heading) + y * np.sin(heading), y * np.cos(heading) - x * np.sin(heading)
    width = 0.5 + spreading * np.abs(along)
    return np.log(0.05 + np.exp(strength - decay * along - across**2 / (2 * width**2)) / width).ravel()


@njit
def _recharge(settings, kicks):
    growth, period, damping, skew, noise = settings
    states, warmth, depth = np.empty((len(kicks), 2)), 0.0, 0.0
    for t, kick in enumerate(kicks):
        warmth += (growth * warmth + 2 * np.pi / period * depth + skew * warmth**2 - 0.2 * warmth**3) / 24
        warmth += noise * kick / np.sqrt(24)
        depth -= (2 * np.pi / period * warmth + damping * depth) / 24
        states[t] = warmth, depth
    return states


def el_nino(settings, rng):
    """A recharge oscillator in random winds: moments and lagged products over 200 years."""
    warmth, depth = _recharge(settings, rng.standard_normal(24 * 210))[240:].T
    lagged = [np.mean(warmth[lag:] * each[:-lag]) for each in (warmth, depth) for lag in (6, 12, 24, 48)]
    return np.array([warmth.std(), depth.std(), depth.mean(), np.mean(warmth**3), *lagged])


def problem(model, lower, upper, truth, runs, sigma=None):
    lower, upper, truth = np.broadcast_arrays(lower, upper, np.array(truth, float))
    return Problem(model, np.array([lower, upper], float), (truth - lower) / (upper - lower), runs, sigma)


PROBLEMS = {
    "lorenz63": problem(lorenz63, [2.9, 0], [3.7, 2.2], np.log([28, 8 / 3]), 10),
    "two_scales": problem(two_scales, [5, 0.2, 4, 4], [16, 1.6, 14, 14], [10, 1, 10, 10], 15),
    "aquifer": problem(aquifer, -1.5, 1.5, [0.4, -0.9, 0.7, 0.2, -0.5, 1, -0.3, 0.6, -0.8, 0.1], 25, 0.02),
    "lorenz96": problem(lorenz96, 0.5, 15.5, 8 + 6 * np.sin(np.arange(40) * np.pi / 10), 50),
    "carbon": problem(
        carbon,
        [40, 0.1, 0.2, 15, 15, 1.2, 0.2],
        [80, 0.8, 0.6, 60, 80, 3, 0.7],
        [56, 0.55, 0.42, 24, 50, 1.8, 0.35],
        20,
        np.tile([3, 20, 60, 0.15], 10),
    ),
    "plume": problem(
        plume,
        [-2, -1.5, 0, -0.5, 0.05, 0],
        [0.5, 1.5, 2.5, 0.5, 0.5, 0.5],
        [-0.4, 0.7, 1.6, -0.2, 0.2, 0.15],
        20,
        0.15,
    ),
    "el_nino": problem(
        el_nino, [-1.5, 2.5, 0.1, 0, 0.5], [0.3, 7, 1.2, 0.6, 2], [-0.4, 3.8, 0.4, 0.35, 1.3], 15
    ),
}
