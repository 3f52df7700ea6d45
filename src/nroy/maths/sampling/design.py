"""Space-filling designs in the unit cube."""

import numpy as np


def repeats(points: np.ndarray, runs: np.ndarray, region: np.ndarray) -> np.ndarray:
    """Which points are one of the runs again, to within a sliver of the extent of `region`, some points."""
    sliver = min(1e-3, 1e-6 ** (1 / points.shape[1])) * np.ptp(region, axis=0) + 1e-12
    found = np.zeros(len(points), bool)
    for run in runs:
        near = np.flatnonzero(np.abs(points[:, 0] - run[0]) <= sliver[0])
        found[near] |= np.all(np.abs(points[near] - run) <= sliver, axis=1)
    return found


def maximin_subset(pool: np.ndarray, runs: int) -> np.ndarray:
    """`runs` distinct rows of the pool, far from one another.

    Farthest-point selection, then each chosen point is swapped for a better one while there is any.
    """
    squares = np.sum((pool := pool - pool.mean(0)) ** 2, axis=1)

    def distances(row: int) -> np.ndarray:
        return squares + squares[row] - 2 * (pool @ pool[row])

    chosen, nearest = [int(squares.argmin())], np.full(len(pool), np.inf)
    owner = np.zeros(len(pool), int)  # which of the chosen points is the nearest

    def claim(slot: int) -> None:
        new = distances(chosen[slot])
        owner[new < nearest] = slot
        np.minimum(nearest, new, out=nearest)

    claim(0)
    while len(chosen) < runs:
        chosen.append(int(nearest.argmax()))
        claim(len(chosen) - 1)
    for _ in range(3 if runs > 1 else 0):
        for slot in range(runs):
            orphans, others = np.flatnonzero(owner == slot), np.delete(np.arange(runs), slot)
            rows = np.array(chosen)[others]
            gaps = squares[orphans, None] + squares[rows] - 2 * pool[orphans] @ pool[rows].T
            owner[orphans], nearest[orphans] = others[gaps.argmin(1)], gaps.min(1)
            chosen[slot] = int(nearest.argmax())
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
