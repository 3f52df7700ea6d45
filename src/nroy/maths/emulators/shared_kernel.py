"""The compiled prediction of emulators that share a kernel: three matrix products, LANES points at a time.

With u a point in the runs' frame, the first gives its squared distances from the runs. The second takes
[correlations; u; 1] to its parts along the spectrum, a cross term and the means. The third takes the squared
parts to what the runs remove from each variance. shared.py has the model, and builds the matrices.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numba import njit

from nroy.maths.emulators.simd import LANES, exp2, fma, larger, load, root, scratch, splat, store

_LOG2_E = math.log2(math.e)


class Panels(NamedTuple):
    """A matrix, four rows at a time, which is as many sums as the registers hold."""

    entries: np.ndarray  # (rows / 4, columns, 4)
    starts: np.ndarray  # (rows / 4,) the first column that is not all zero

    @classmethod
    def of(cls, matrix: np.ndarray) -> Self:
        padded = np.pad(matrix, ((0, -len(matrix) % 4), (0, 0)))
        entries = np.ascontiguousarray(padded.reshape(-1, 4, matrix.shape[1]).transpose(0, 2, 1))
        return cls(entries, entries.any(2).argmax(1))


class Predictor(NamedTuple):
    """What is worked out once for all points."""

    frame: np.ndarray  # (4, inputs) the runs' mean, extent, least and greatest
    beta: np.ndarray
    slope: float
    weights: np.ndarray  # (inputs + 2, 2) of the log amplitudes
    distances: Panels  # take [beta u; 1; |beta u|^2] to squared distances from the runs and the centre
    with_centre: np.ndarray  # (n + 1,) their correlations with the centre
    rows: Panels
    shrinkage: Panels
    scale: np.ndarray  # (q,) s_j
    noise: np.ndarray  # (q,) t_j
    constant_noise: float  # the constant's variance, in units of t_j


@njit
def _multiply(matrix: Panels, vectors: np.ndarray, out: np.ndarray) -> None:
    """`vectors` has LANES numbers for each column of the matrix, and `out` gets as many for each row."""
    entries = matrix.entries
    for panel in range(len(entries)):
        first = second = third = fourth = splat(0.0)
        for i in range(np.uintp(matrix.starts[panel]), np.uintp(entries.shape[1])):  # unsigned: no wrapping
            vector = load(vectors, np.intp(i) * LANES)
            first = fma(vector, entries[panel, i, 0], first)
            second = fma(vector, entries[panel, i, 1], second)
            third = fma(vector, entries[panel, i, 2], third)
            fourth = fma(vector, entries[panel, i, 3], fourth)
        store(out, 4 * panel * LANES, first)
        store(out, (4 * panel + 1) * LANES, second)
        store(out, (4 * panel + 2) * LANES, third)
        store(out, (4 * panel + 3) * LANES, fourth)


@njit(error_model="numpy")
def _place(ready: Predictor, inputs: np.ndarray, placed: np.ndarray, amplitudes: np.ndarray) -> None:
    """Fills u, and the amplitudes a and b, for up to LANES points. As `Frame` and `Kernel` have them."""
    frame, weights, d = ready.frame, ready.weights, inputs.shape[1]
    for lane in range(len(inputs)):
        signal, noise, bowl = weights[0, 0], weights[0, 1], 0.0
        for j in range(d):
            placed[j * LANES + lane] = (inputs[lane, j] - frame[0, j]) / frame[1, j]
            within = (min(max(inputs[lane, j], frame[2, j]), frame[3, j]) - frame[0, j]) / frame[1, j]
            signal, noise = signal + weights[j + 1, 0] * within, noise + weights[j + 1, 1] * within
            bowl += within**2 / d
        amplitudes[lane] = math.exp(signal + weights[d + 1, 0] * bowl)
        amplitudes[LANES + lane] = math.exp(noise + weights[d + 1, 1] * bowl)


@njit(cache=True, nogil=True)
def moments(ready: Predictor, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances, each (q, points), at contiguous inputs of the right width."""
    (m, d), n, q = inputs.shape, len(ready.with_centre) - 1, len(ready.scale)
    mean, variance = np.empty((q, m)), np.empty((q, m))
    amplitudes, stretched, prior = scratch(2 * LANES), scratch((d + 2) * LANES), scratch(LANES)
    squares, column = scratch((n + 4) * LANES), scratch((n + d + 2) * LANES)
    found, removed = scratch((n + q + 3) * LANES), scratch((q + 3) * LANES)
    placed = column[(n + 1) * LANES :]
    store(placed, d * LANES, splat(1.0))
    store(stretched, d * LANES, splat(1.0))
    for start in range(0, m, LANES):
        _place(ready, inputs[start : start + LANES], placed, amplitudes)
        signal, length, stretched_length = load(amplitudes, 0), splat(0.0), splat(0.0)
        for j in range(d):
            u = load(placed, j * LANES)
            v = u * ready.beta[j]
            store(stretched, j * LANES, v)
            length, stretched_length = fma(u, u, length), fma(v, v, stretched_length)
        store(stretched, (d + 1) * LANES, stretched_length)
        _multiply(ready.distances, stretched, squares)
        near = splat(0.0)
        for i in range(n + 1):  # the centre comes last
            r = root(larger(load(squares, i * LANES) * 5.0, 0.0))
            near = fma(fma(r, 1 / 3, 1.0), r, 1.0) * exp2(r * -_LOG2_E)
            store(column, i * LANES, (near - ready.with_centre[i]) * signal)
        _multiply(ready.rows, column, found)
        for i in range(n - 1):
            store(found, i * LANES, load(found, i * LANES) * load(found, i * LANES))
        _multiply(ready.shrinkage, found, removed)
        curved = (1.0 - near) * signal * signal * 2.0
        store(prior, 0, fma(length, ready.slope**2, curved) + load(found, (n - 1) * LANES))
        for k in range(q):
            for lane in range(min(LANES, m - start)):
                mean[k, start + lane] = found[(n + k) * LANES + lane]
                left = ready.scale[k] * prior[lane] - removed[k * LANES + lane]  # negative only by rounding
                lasting = ready.noise[k] * (amplitudes[LANES + lane] ** 2 + ready.constant_noise)
                variance[k, start + lane] = max(left, 0.0) + lasting
    return mean, variance
