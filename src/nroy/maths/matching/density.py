"""The compiled density of c(z) given x, under a mixture of Gaussians that differ in scale.

Component k has covariance a_k Var[c(x)] + b_k Psi^-1 and weight w_k. D = -log p leaves out the terms that no
point changes, so that it is 0 for a perfect match by an exact emulator, and never less.
"""

import math

import numpy as np
from numba import njit

from nroy.maths.emulators.kernel import solve_block
from nroy.maths.emulators.simd import LANES, load, scratch, splat, store

Mixture = tuple[tuple[float, float, float], ...]  # a, b and w of each component; every b is 1 or more
GAUSSIAN: Mixture = ((1.0, 1.0, 1.0),)
# The noise is as stated, but an emulator can be far more wrong than it says; and rarely, so can the noise.
# The scales and weights are judgements, which benchmarks/bounds.py tests.
LONG_TAILED: Mixture = ((0.6, 1, 0.5), (1.5, 1, 0.4), (4, 1, 0.09), (30, 1, 0.009), (1000, 30, 0.001))
_FACTORS = 8  # variances multiplied together before a logarithm is taken; more could underflow


def is_diagonal(noise: np.ndarray) -> bool:
    """To within the rounding of a basis that is orthonormal under W: 1e-10 in its smallest vectors."""
    sd = np.sqrt(np.diag(noise))
    return bool(np.abs(noise / np.outer(sd, sd) - np.eye(len(sd))).max() < 1e-8)


class Density:
    """A mixture laid out for the compiled loop, with every coefficient in units of its noise."""

    def __init__(self, noise: np.ndarray, mixture: Mixture) -> None:
        sd = np.sqrt(np.diag(noise))
        correlation = np.empty((0, 0)) if is_diagonal(noise) else noise / np.outer(sd, sd)
        plain = (1, 1, 0)  # gives C, and takes no part in the mixture
        scales = np.array([plain, *((a, b, math.log(w)) for a, b, w in mixture)], dtype=float)
        scales[:, 2] += np.linalg.slogdet(correlation)[1] / 2
        self._fixed = (1 / sd, np.ascontiguousarray(correlation), scales)

    def misfits(
        self, target: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """C and D at each point, from the means and variances, (q, points), of uncorrelated coefficients."""
        return _misfits(
            np.ascontiguousarray(mean),
            np.ascontiguousarray(variance),
            np.array(target, float),
            *map(np.array, self._fixed),
        )


@njit(cache=True, nogil=True, error_model="numpy")
def _misfits(
    mean: np.ndarray,
    variance: np.ndarray,
    target: np.ndarray,
    weight: np.ndarray,
    correlation: np.ndarray,
    scales: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """LANES points at a time. `correlation` is empty if the noise is diagonal."""
    (q, m), components = mean.shape, len(scales)
    distance, deviance = np.empty(m), np.empty(m)
    miss, spread, out = scratch(q * LANES), scratch(q * LANES), scratch(2 * LANES)
    matrix = scratch((q + 2) * q * LANES if len(correlation) else 0)
    logs = np.empty((components, LANES))
    for first in range(0, m, LANES):
        count = min(LANES, m - first)
        for k in range(q):
            for lane in range(count):
                miss[k * LANES + lane] = (target[k] - mean[k, first + lane]) * weight[k]
                spread[k * LANES + lane] = variance[k, first + lane] * weight[k] ** 2
        for c in range(components):
            a, b = scales[c, 0], scales[c, 1]
            logs[c] = scales[c, 2]
            total = splat(0.0)
            if len(correlation):
                for k in range(q):
                    store(matrix, (q * q + k) * LANES, load(miss, k * LANES))
                    store(matrix, (k * q + k) * LANES, load(spread, k * LANES) * a)
                solve_block(matrix, correlation * b, out)
                total = load(out, 0)
            for start in range(0, q, _FACTORS):
                precision = splat(1.0)
                for k in range(start, min(q, start + _FACTORS)):
                    if len(correlation):
                        inverse = load(matrix, ((q + 1) * q + k) * LANES)
                    else:
                        inverse = 1.0 / (load(spread, k * LANES) * a + b)
                        total = total + load(miss, k * LANES) * load(miss, k * LANES) * inverse
                    precision = precision * inverse
                store(out, 0, precision)
                for lane in range(count if c else 0):
                    logs[c, lane] += math.log(out[lane]) / 2
            store(out, 0, total)
            for lane in range(count):
                logs[c, lane] -= out[lane] / 2
                if not c:
                    distance[first + lane] = out[lane]
        for lane in range(count):
            top, share = -np.inf, 0.0
            for c in range(1, components):
                top = max(top, logs[c, lane])
            for c in range(1, components):
                if logs[c, lane] > top - 37:  # the rest are lost in rounding
                    share += math.exp(logs[c, lane] - top)
            deviance[first + lane] = -top - math.log(share)
    return distance, deviance
