"""Differential-evolution moves for a population of points in the unit cube."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit, logit

# Given proposals and the current values at their origins: the proposals' values, and which to accept.
Judge = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# Straight steps suit a thin tilted region, steps in logit(x) one pressed into a corner of the cube, and
# steps in a few parameters one that is curved or wide in some of them.
_KINDS = ("straight", "logit", "few", "straight", "logit")
_ACCEPTANCE = 0.25  # near the best for random walks in many dimensions
_JUMPS = 0.05  # share of moves that take a whole difference, which can carry a point to another region


class Population:
    """Points, a value for each, and step sizes that adapt between sweeps."""

    def __init__(self, points: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> None:
        self.points, self.values, self.rng = points, values, rng
        self.steps = dict.fromkeys(_KINDS, 1 / math.sqrt(2 * points.shape[1])) | {"few": 1.0}

    def resample(self, weights: np.ndarray, size: int | None = None) -> None:
        """Systematic resampling. It keeps relatives together: stepping along one's own kin biases a move."""
        size = size or len(weights)
        marks = (self.rng.random() + np.arange(size)) / size * weights.sum()
        chosen = np.searchsorted(np.cumsum(weights)[:-1], marks, side="right")
        self.points, self.values = self.points[chosen], self.values[chosen]

    def move(self, judge: Judge, sweeps: int) -> None:
        """Each half in turn steps along differences between points of the other, so proposals are symmetric.

        A proposal outside the cube is rejected, never clipped.
        """
        half = len(self.points) // 2
        for sweep in range(sweeps):
            kind, accepted = _KINDS[sweep % len(_KINDS)], 0
            for mine, theirs in ((slice(half), slice(half, None)), (slice(half, None), slice(half))):
                points, values = self.points[mine], self.values[mine]
                proposals, allowed = self._propose(kind, points, self.points[theirs])
                tried = np.flatnonzero(allowed & np.all((proposals > 0) & (proposals < 1), axis=1))
                new, accept = judge(proposals[tried], values[tried])
                moved = tried[accept]
                points[moved], values[moved] = proposals[moved], new[accept]
                accepted += len(moved)
            change = math.exp(2 * (accepted / len(self.points) - _ACCEPTANCE))
            self.steps[kind] = min(2.0, self.steps[kind] * change)

    def _propose(self, kind: str, points: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Proposals, and which of them pass the Metropolis test for the change of variables."""
        rng = self.rng
        pairs = rng.integers(len(others), size=(2, len(points)))
        a, b = (logit(others) if kind == "logit" else others).take(pairs, axis=0)
        size, jump, shake = rng.random((3, len(points), 1))
        step = np.where(jump < _JUMPS, 1.0, self.steps[kind] * (0.5 + size))
        if kind == "logit":
            proposals = expit(logit(points) + step * (a - b))
            stretch = np.prod(proposals * (1 - proposals) / (points * (1 - points)), axis=1)
            return proposals, rng.random(len(points)) < stretch
        noise = rng.random(points.shape)
        # The shake separates identical points, whatever the region's size.
        moves = step * (a - b) + 10 ** (-14 + 10 * shake) * (noise - 0.5)
        if kind == "few":
            moves *= rng.random(points.shape) < 2 / points.shape[1]
        return points + moves, np.ones(len(points), bool)
