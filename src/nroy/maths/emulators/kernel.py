"""The compiled hot loop: emulator predictions and coefficient implausibilities for many points.

For one emulator, stack a point's correlations r with the n runs on its trend terms h. One
lower-triangular matrix (`Process.triangle`) maps [r; h] to numbers whose signed squares sum to the
variance; a last row gives the mean.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from nroy.maths.emulators.gp import Emulators
from nroy.maths.emulators.simd import LANES, absolute, exp2, fma, larger, load, scratch, splat, store

TILE = 1024  # points held in cache while all emulators pass over them
_LOG2_E = math.log2(math.e)


class Packed(NamedTuple):
    """q emulators laid out for the kernel."""

    runs: np.ndarray  # (q, n, d) training inputs times `stretch`
    stretch: np.ndarray  # (q, d) sqrt5 beta
    panels: np.ndarray  # (q, rows / 4, rows, 4) the triangle, four rows at a time
    signs: np.ndarray  # (rows,) -1 for runs, +1 for trend terms, 0 for padding and the mean
    nugget: np.ndarray  # (q,)
    scale: np.ndarray  # (q,)
    slopes: int  # trend terms after the constant: 0 or d


def pack(emulators: Emulators) -> Packed:
    (n, d), q = emulators.x.shape, len(emulators.nugget)
    slopes = d if emulators.linear else 0
    size = n + 1 + slopes
    rows = (size + 4) // 4 * 4
    triangles = np.zeros((q, rows, rows))
    for k, process in enumerate(emulators.processes):
        triangles[k, :size, :size] = process.triangle
        triangles[k, -1, :size] = process.mean_weights(emulators.y[:, k])
    stretch = math.sqrt(5) * emulators.beta
    return Packed(
        np.ascontiguousarray(emulators.x * stretch[:, None, :]),
        np.ascontiguousarray(stretch),
        np.ascontiguousarray(triangles.reshape(q, -1, 4, rows).transpose(0, 1, 3, 2)),
        np.repeat([-1.0, 1.0, 0.0], [n, size - n, rows - size]),
        np.array(emulators.nugget),
        np.array(emulators.scale),
        slopes,
    )


def predict(packed: Packed, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances, each (points, q)."""
    q = len(packed.scale)
    mean, variance = np.empty((2, len(points), q))
    _run(packed, _checked(packed, points), np.zeros(q), np.eye(q), np.ones(q), True, np.inf, mean, variance)
    return mean, variance


def implausibility(
    packed: Packed, points: np.ndarray, target: np.ndarray, noise: np.ndarray, cutoff: float = np.inf
) -> np.ndarray:
    """C = (target - mean)' (diag(variance) + noise)^-1 (target - mean) at each point.

    Exact where it is below `cutoff`. Elsewhere the work stops early, at a value from `cutoff` up to C.
    """
    sd = np.sqrt(np.diag(noise))
    correlation = noise / np.outer(sd, sd)
    diagonal = bool(np.abs(correlation - np.eye(len(sd))).max() < 1e-11)
    # diag(ceiling) - noise is positive semi-definite, so partial sums with it never exceed C.
    ceiling = np.diag(noise) * (1.0 if diagonal else np.linalg.eigvalsh(correlation)[-1] * (1 + 1e-9))
    unused = np.empty((0, 0))
    target, noise = np.array(target, dtype=float), np.array(noise, dtype=float, order="C")
    return _run(packed, _checked(packed, points), target, noise, ceiling, diagonal, cutoff, unused, unused)


def _checked(packed: Packed, points: np.ndarray) -> np.ndarray:
    """The compiled code checks no index, so shapes are checked here."""
    if points.ndim != 2 or points.shape[1] != packed.stretch.shape[1]:
        raise ValueError(f"points must have shape (m, {packed.stretch.shape[1]}), not {points.shape}")
    return np.require(points, dtype=float, requirements=["C", "W"])


@njit
def _predict_tile(
    packed: Packed, k: int, x: np.ndarray, count: int, work: np.ndarray, out: np.ndarray
) -> None:
    """Emulator k at `count` points. x is (blocks, d, LANES); out gets TILE means, then TILE variances."""
    runs, stretch, panels, signs = packed.runs[k], packed.stretch[k], packed.panels[k], packed.signs
    n, d = runs.shape
    stretched = len(signs) * LANES  # where the stretched points sit in `work`, after [r; h]
    thirds = 3.0**-d
    store(work, n * LANES, splat(1.0))
    for block in range((count + LANES - 1) // LANES):
        for j in range(d):
            column = load(x, (block * d + j) * LANES)
            store(work, stretched + j * LANES, column * stretch[j])
            if packed.slopes:
                store(work, (n + 1 + j) * LANES, column)
        for i in range(n):
            product, total = splat(thirds), splat(0.0)
            for j in range(d):
                u = absolute(load(work, stretched + j * LANES) - runs[i, j])
                total = fma(u, -_LOG2_E, total)
                v = u + 1.5
                product = product * fma(v, v, 0.75)  # 3 (1 + u + u^2 / 3)
            store(work, i * LANES, product * exp2(total))
        variance, last = splat(1.0 + packed.nugget[k]), splat(0.0)
        for panel in range(len(panels)):
            first = second = third = last = splat(0.0)
            for i in range(4 * panel + 4):
                r = load(work, i * LANES)
                first = fma(r, panels[panel, i, 0], first)
                second = fma(r, panels[panel, i, 1], second)
                third = fma(r, panels[panel, i, 2], third)
                last = fma(r, panels[panel, i, 3], last)
            if signs[4 * panel + 3] < 0:
                variance = variance - fma(first, first, fma(second, second, fma(third, third, last * last)))
            else:
                variance = fma(first * signs[4 * panel], first, variance)
                variance = fma(second * signs[4 * panel + 1], second, variance)
                variance = fma(third * signs[4 * panel + 2], third, variance)
                variance = fma(last * signs[4 * panel + 3], last, variance)
        store(out, block * LANES, last)
        store(out, TILE + block * LANES, larger(variance, packed.nugget[k]) * packed.scale[k])


@njit
def _solve_block(matrix: np.ndarray, noise: np.ndarray, out: np.ndarray) -> None:
    """r' (diag(v) + noise)^-1 r by an LDL' factorisation in each lane.

    `matrix` is (q + 2, q, LANES) and holds v on its diagonal and r in row q; row q + 1 is for pivots.
    """
    q = len(noise)
    total = splat(0.0)
    pivots = (q + 1) * q * LANES
    for i in range(q + 1):
        row = i * q * LANES
        for j in range(i):
            value = load(matrix, row + j * LANES) if i == q else splat(noise[i, j])
            for k in range(j):
                value = value - load(matrix, row + k * LANES) * load(matrix, (j * q + k) * LANES)
            store(matrix, row + j * LANES, value)
        explained = splat(0.0)
        for j in range(i):
            value = load(matrix, row + j * LANES)
            factor = value * load(matrix, pivots + j * LANES)
            explained = fma(value, factor, explained)
            store(matrix, row + j * LANES, factor)
        if i < q:
            store(matrix, pivots + i * LANES, 1.0 / (load(matrix, row + i * LANES) + noise[i, i] - explained))
        total = explained
    store(out, 0, total)


@njit(cache=True, nogil=True, error_model="numpy")
def _run(
    packed: Packed,
    points: np.ndarray,
    target: np.ndarray,
    noise: np.ndarray,
    ceiling: np.ndarray,
    diagonal: bool,
    cutoff: float,
    means: np.ndarray,
    variances: np.ndarray,
) -> np.ndarray:
    (m, d), q = points.shape, len(target)
    result = np.zeros(m)
    x, work, out = scratch(TILE * d), scratch((len(packed.signs) + d) * LANES), scratch(2 * TILE)
    matrix = scratch(0 if diagonal else (q + 2) * q * LANES)
    history = np.empty((0 if diagonal else q, 2, TILE))
    live = np.empty(TILE, np.intp)
    for start in range(0, m, TILE):
        count, laid_out = min(TILE, m - start), -1
        for i in range(count):
            live[i] = i
        for k in range(q):
            if count != laid_out:
                laid_out = count
                for i in range(count):
                    place = i // LANES * LANES * d + i % LANES
                    for j in range(d):
                        x[place + j * LANES] = points[start + live[i], j]
            _predict_tile(packed, k, x, count, work, out)
            kept = 0
            for i in range(count):
                here, miss, variance = live[i], target[k] - out[i], out[TILE + i]
                if len(means):
                    means[start + here, k], variances[start + here, k] = out[i], variance
                if not diagonal:
                    history[k, 0, here], history[k, 1, here] = miss, variance
                result[start + here] += miss * miss / (variance + ceiling[k])
                live[kept] = here
                kept += result[start + here] < cutoff
            count = kept
        for first in range(0, 0 if diagonal else count, LANES):
            for k in range(q):
                for lane in range(LANES):
                    here = live[min(first + lane, count - 1)]
                    matrix[(q * q + k) * LANES + lane] = history[k, 0, here]
                    matrix[(k * q + k) * LANES + lane] = history[k, 1, here]
            _solve_block(matrix, noise, out)
            for lane in range(min(LANES, count - first)):
                result[start + live[first + lane]] = out[lane]
    return result
