"""Emulating each cell. Theorem 1 does not hold, so implausibility is cell by cell."""

import time
from dataclasses import dataclass

import numpy as np

from nroy.maths.emulators import kernel
from nroy.maths.emulators.gp import Emulators, Process

SIGMAS = 3.0
CELLS_OVER = 0.05  # by Pukelsheim's rule, the truth is expected beyond three sigma at no more than this share
_CHUNK = 256  # cells


@dataclass(frozen=True)
class CellPrediction:
    mean: np.ndarray  # (points, cells)
    variance: np.ndarray
    seconds: float  # of prediction alone

    def implausibility(self, observations: np.ndarray, error_variance: np.ndarray) -> np.ndarray:
        return np.abs(observations - self.mean) / np.sqrt(self.variance + error_variance)

    def keeps(self, observations: np.ndarray, error_variance: np.ndarray) -> np.ndarray:
        return np.mean(self.implausibility(observations, error_variance) > SIGMAS, axis=1) <= CELLS_OVER


def predict_own(emulators: Emulators, points: np.ndarray) -> CellPrediction:
    """Each cell with its own hyperparameters, a few at a time since each needs an n x n matrix."""
    mean, variance = np.empty((2, len(points), emulators.y.shape[1]))
    seconds = 0.0
    for first in range(0, mean.shape[1], _CHUNK):
        cells = slice(first, first + _CHUNK)
        packed = kernel.pack(
            Emulators(
                emulators.x,
                emulators.y[:, cells],
                emulators.beta[cells],
                emulators.nugget[cells],
                emulators.linear,
            )
        )
        start = time.perf_counter()
        mean[:, cells], variance[:, cells] = kernel.predict(packed, points)
        seconds += time.perf_counter() - start
    return CellPrediction(mean, variance, seconds)


def predict_shared(process: Process, y: np.ndarray, points: np.ndarray) -> CellPrediction:
    weights, scale = (
        process.mean_weights(y),
        np.sum(process.residuals(y) ** 2, axis=0) / (process.freedom - 2),
    )
    start = time.perf_counter()
    features, unit = process.at(points)
    return CellPrediction(features @ weights, unit[:, None] * scale, time.perf_counter() - start)
