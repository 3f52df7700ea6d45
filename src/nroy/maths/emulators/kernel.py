"""The compiled hot loop: emulator predictions and coefficient implausibilities for many points.

For one emulator, stack a point's correlations r with the n runs on its trend terms h. One
lower-triangular matrix (`Process.triangle`) maps [r; h] to numbers whose signed squares sum to the
variance; a last row gives the mean. Coefficients that share a correlation share all but that row.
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
    """Processes laid out for the kernel: one for each coefficient, or one that all q share."""

    columns: np.ndarray  # the inputs that are read; the first a of them enter the correlation
    runs: np.ndarray  # (processes, n, a) training inputs times `stretch`
    stretch: np.ndarray  # (processes, a) sqrt5 beta
    panels: np.ndarray  # (processes, rows / 4, rows, 4) the triangle, four rows at a time
    signs: np.ndarray  # (rows,) -1 for runs, +1 for trend terms, 0 for padding and the mean
    weights: np.ndarray  # (q / 4, rows, 4) the means' rows if the process is shared; else there are none
    nugget: np.ndarray  # (processes,)
    scale: np.ndarray  # (q,)
    slopes: int  # trend terms after the constant: 0, or one for each input
    inputs: int


def pack(emulators: Emulators) -> Packed:
    """The kernel takes inputs: give it `emulators.encoding(points)`."""
    x, q = emulators.encoding(emulators.x), len(emulators.nugget)
    (n, d), shared = x.shape, emulators.joint and q > 1
    processes = emulators.processes[: 1 if shared else q]
    active = emulators.beta.any(0)
    columns = np.concatenate([np.flatnonzero(active), np.flatnonzero(~active & emulators.linear)])
    slopes = d if emulators.linear else 0
    size = n + 1 + slopes
    rows = (size + 4) // 4 * 4
    order = np.concatenate([np.arange(n + 1), n + 1 + columns[:slopes]])
    means = math.ceil(q / 4) * 4 if shared else 0
    triangles, weights = np.zeros((len(processes), rows, rows)), np.zeros((means, rows))
    for k, process in enumerate(processes):
        triangles[k, :size, :size] = process.triangle[:, order]
        triangles[k, -1, :size] = process.mean_weights(emulators.y[:, k])[order]
    if shared:
        weights[:q, :size] = processes[0].mean_weights(emulators.y)[order].T
    stretch = math.sqrt(5) * emulators.beta[: len(processes), active]
    return Packed(
        columns,
        np.ascontiguousarray(x[:, active] * stretch[:, None, :]),
        np.ascontiguousarray(stretch),
        np.ascontiguousarray(triangles.reshape(len(processes), -1, 4, rows).transpose(0, 1, 3, 2)),
        np.repeat([-1.0, 1.0, 0.0], [n, size - n, rows - size]),
        np.ascontiguousarray(weights.reshape(-1, 4, rows).transpose(0, 2, 1)),
        np.array(emulators.nugget[: len(processes)]),
        np.array(emulators.scale),
        slopes,
        d,
    )


def moments(packed: Packed, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances, each (q, points)."""
    q = len(packed.scale)
    mean, variance = np.empty((2, q, len(inputs)))
    _run(packed, _checked(packed, inputs), np.zeros(q), np.eye(q), np.ones(q), True, np.inf, mean, variance)
    return mean, variance


def predict(packed: Packed, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances, each (points, q)."""
    mean, variance = moments(packed, inputs)
    return np.ascontiguousarray(mean.T), np.ascontiguousarray(variance.T)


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
    if points.ndim != 2 or points.shape[1] != packed.inputs:
        raise ValueError(f"points must have shape (m, {packed.inputs}), not {points.shape}")
    return np.require(points, dtype=float, requirements=["C", "W"])


@njit
def _predict_tile(
    packed: Packed, k: int, x: np.ndarray, count: int, work: np.ndarray, out: np.ndarray
) -> None:
    """Process k at `count` points; x is (blocks, columns, LANES).

    out gets TILE variances in units of the process variance, then TILE means for each output.
    """
    runs, stretch, panels, signs = packed.runs[k], packed.stretch[k], packed.panels[k], packed.signs
    (n, d), columns, weights = runs.shape, len(packed.columns), packed.weights
    stretched = len(signs) * LANES  # where the stretched points sit in `work`, after [r; h]
    powers = stretched + d * LANES  # and after them, each correlation's power of 2
    thirds = 3.0**-d
    store(work, n * LANES, splat(1.0))
    for block in range((count + LANES - 1) // LANES):
        for j in range(columns):
            column = load(x, (block * columns + j) * LANES)
            if j < d:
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
            store(work, i * LANES, product)
            store(work, powers + i * LANES, total)
        # An exponential is one long chain of operations. In a loop of their own, those of several runs
        # overlap, which makes the whole kernel a fifth faster with AVX2's narrow registers.
        for i in range(n):
            store(work, i * LANES, load(work, i * LANES) * exp2(load(work, powers + i * LANES)))
        variance, last = splat(1.0 + packed.nugget[k]), splat(0.0)
        for panel in range(len(panels)):
            first = second = third = last = splat(0.0)
            for i in range(4 * panel + 4 if 4 * panel + 3 < n else len(signs)):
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
        store(out, block * LANES, larger(variance, packed.nugget[k]))
        store(out, TILE + block * LANES, last)
        for panel in range(len(weights)):
            first = second = third = last = splat(0.0)
            for i in range(len(signs)):
                r = load(work, i * LANES)
                first = fma(r, weights[panel, i, 0], first)
                second = fma(r, weights[panel, i, 1], second)
                third = fma(r, weights[panel, i, 2], third)
                last = fma(r, weights[panel, i, 3], last)
            place = (1 + 4 * panel) * TILE + block * LANES
            store(out, place, first)
            store(out, place + TILE, second)
            store(out, place + 2 * TILE, third)
            store(out, place + 3 * TILE, last)


@njit
def solve_block(matrix: np.ndarray, noise: np.ndarray, out: np.ndarray) -> None:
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
    """C at each point; or if `means` has room, the moments in its place.

    A tile of points passes through the processes in turn, and drops those that have reached `cutoff`.
    """
    m, d, q, shared = len(points), len(packed.columns), len(target), len(packed.weights) > 0
    result = np.zeros(m)
    x, work = scratch(TILE * d), scratch((2 * len(packed.signs) + d) * LANES)
    out = scratch((2 + 4 * len(packed.weights)) * TILE)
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
                        x[place + j * LANES] = points[start + live[i], packed.columns[j]]
            if not (shared and k):
                _predict_tile(packed, k, x, count, work, out)
            own, scale, kept = (1 + k if shared else 1) * TILE, packed.scale[k], 0
            if len(means):
                for i in range(count):
                    means[k, start + i], variances[k, start + i] = out[own + i], out[i] * scale
                continue
            for i in range(count):
                here, miss, variance = live[i], target[k] - out[own + i], out[i] * scale
                if not diagonal:
                    history[k, 0, here], history[k, 1, here] = miss, variance
                result[start + here] += miss * miss / (variance + ceiling[k])
                live[kept] = here
                if shared or result[start + here] < cutoff:  # a shared process has no work left to save
                    kept += 1
            count = kept
        for first in range(0, 0 if diagonal else count, LANES):
            for k in range(q):
                for lane in range(LANES):
                    here = live[min(first + lane, count - 1)]
                    matrix[(q * q + k) * LANES + lane] = history[k, 0, here]
                    matrix[(k * q + k) * LANES + lane] = history[k, 1, here]
            solve_block(matrix, noise, out)
            for lane in range(min(LANES, count - first)):
                result[start + live[first + lane]] = out[lane]
    return result
