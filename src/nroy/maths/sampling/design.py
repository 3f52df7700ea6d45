"""Space-filling designs in the unit cube."""

import numpy as np

_CHUNK = 256  # points whose distances are held at once


def repeats(points: np.ndarray, runs: np.ndarray, region: np.ndarray) -> np.ndarray:
    """Which points are one of the runs again, to within a sliver of the extent of `region`, some points."""
    sliver = min(1e-3, 1e-6 ** (1 / points.shape[1])) * np.ptp(region, axis=0) + 1e-12
    found = np.zeros(len(points), bool)
    for run in runs:
        near = np.flatnonzero(np.abs(points[:, 0] - run[0]) <= sliver[0])
        found[near] |= np.all(np.abs(points[near] - run) <= sliver, axis=1)
    return found


def distinct(points: np.ndarray) -> np.ndarray:
    """The first of each set of equal rows, in their order."""
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]


def _squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(len(a), len(b)). Centre the points first: this loses digits far from the origin."""
    return np.maximum(np.sum(a**2, axis=1)[:, None] + np.sum(b**2, axis=1) - 2 * a @ b.T, 0)


def _chunks(points: np.ndarray) -> list[np.ndarray]:
    return [points[start : start + _CHUNK] for start in range(0, len(points), _CHUNK)]


def among(points: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """Which points are as near to a sample of distinct points as most of its own are to one another."""
    points, sample = points - sample.mean(0), sample - sample.mean(0)
    usual = np.quantile(np.partition(_squared_distances(sample[:_CHUNK], sample), 1)[:, 1], 0.95)
    return np.concatenate([_squared_distances(part, sample).min(1) <= usual for part in _chunks(points)])


def representative_subset(
    pool: np.ndarray, runs: int, sample: np.ndarray, existing: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """`runs` distinct rows of the pool that, with the weighted `existing` points, are spread as `sample` is.

    They make the energy distance between the two small: rows are added in turn, then swapped for better ones.
    """
    pool, sample, existing = (points - pool.mean(0) for points in (pool, sample, existing))
    squares = np.sum(pool**2, axis=1)

    def distances(row: int) -> np.ndarray:
        return np.sqrt(np.maximum(squares + squares[row] - 2 * (pool @ pool[row]), 0))

    to_sample = np.concatenate([np.sqrt(_squared_distances(part, sample)).mean(1) for part in _chunks(pool)])
    to_design = np.concatenate(
        [np.sqrt(_squared_distances(part, existing)) @ weights for part in _chunks(pool)]
    )
    chosen: list[int] = []
    for step in range(4 * runs):
        if step >= runs:
            to_design -= distances(chosen.pop(0))
        energy = (weights.sum() + len(chosen) + 1) * to_sample - to_design
        energy[chosen] = np.inf
        chosen.append(int(energy.argmin()))
        to_design += distances(chosen[-1])
    return np.array(chosen, dtype=int)


def maximin_subset(pool: np.ndarray, runs: int, existing: np.ndarray | None = None) -> np.ndarray:
    """`runs` distinct rows of the pool, far from one another and from any `existing` points.

    Farthest-point selection, then each chosen point is swapped for a better one while there is any.
    """
    centre, room = pool.mean(0), np.full(len(pool), np.inf)
    squares = np.sum((pool := pool - centre) ** 2, axis=1)
    for part in () if existing is None else _chunks(existing - centre):
        np.minimum(room, _squared_distances(pool, part).min(1), out=room)

    def distances(row: int) -> np.ndarray:
        return squares + squares[row] - 2 * (pool @ pool[row])

    chosen = [int(room.argmax() if np.isfinite(room[0]) else squares.argmin())]
    nearest = np.full(len(pool), np.inf)
    owner = np.zeros(len(pool), int)  # which of the chosen points is the nearest

    def claim(slot: int) -> None:
        new = distances(chosen[slot])
        owner[new < nearest] = slot
        np.minimum(nearest, new, out=nearest)

    claim(0)
    while len(chosen) < runs:
        chosen.append(int(np.minimum(nearest, room).argmax()))
        claim(len(chosen) - 1)
    for _ in range(3 if runs > 1 else 0):
        for slot in range(runs):
            orphans, others = np.flatnonzero(owner == slot), np.delete(np.arange(runs), slot)
            rows = np.array(chosen)[others]
            gaps = squares[orphans, None] + squares[rows] - 2 * pool[orphans] @ pool[rows].T
            owner[orphans], nearest[orphans] = others[gaps.argmin(1)], gaps.min(1)
            chosen[slot] = int(np.minimum(nearest, room).argmax())
            claim(slot)
    return np.array(chosen)


def maximin_hypercube(runs: int, d: int, rng: np.random.Generator) -> np.ndarray:
    """A Latin hypercube whose closest pairs are pushed apart by swaps within columns."""
    from scipy.stats import qmc

    points = qmc.LatinHypercube(d, rng=rng).random(runs)
    if runs < 3 or d < 2:
        return points

    def crowding(row: int) -> np.ndarray:
        squares = np.sum((points - points[row]) ** 2, axis=1)
        squares[row] = np.inf
        return squares**-10.0  # Morris and Mitchell's criterion, which the closest pairs dominate

    pairs = np.array([crowding(row) for row in range(runs)])
    totals = pairs.sum(1)
    for _ in range(6000):
        a = int(totals.argmax()) if rng.random() < 0.5 else int(rng.integers(runs))
        b, column = int(rng.integers(runs)), int(rng.integers(d))
        points[[a, b], column] = points[[b, a], column]
        new = np.array([crowding(a), crowding(b)])
        if a != b and new.sum() < pairs[[a, b]].sum():
            totals += new.sum(0) - pairs[[a, b]].sum(0)
            totals[[a, b]], pairs[[a, b]], pairs[:, [a, b]] = new.sum(1), new, new.T
        else:
            points[[a, b], column] = points[[b, a], column]
    return points
