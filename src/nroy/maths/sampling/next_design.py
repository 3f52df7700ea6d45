"""Which points of NROY space to run next, given the runs that exist."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from nroy.maths.sampling.design import among, distinct, maximin_subset, repeats, representative_subset
from nroy.maths.space import Encoding

Criterion = Literal["maximin", "representative"]

_COMPARED = 3000  # points that a representative design is chosen from, and compared with


@dataclass(frozen=True)
class Ground:
    """Where a design is drawn. All points are in the unit cube, and valid for discrete parameters."""

    uniform: np.ndarray  # points of the region, in no order
    existing: np.ndarray  # every run so far
    encoding: Encoding

    def unused(self, points: np.ndarray) -> np.ndarray:
        return points[~repeats(points, self.existing, self.uniform)]


def exploiting_rows(ground: Ground, draws: np.ndarray, count: int, best: np.ndarray) -> np.ndarray:
    """Up to `count` unused draws that, with the `best` setting, are spread as all the draws are.

    Distances are taken after whitening, so that a direction which the observations pin down counts too.
    """
    pool = ground.unused(distinct(draws))
    pool = pool[~repeats(pool, best[None], ground.uniform)]
    if count < 1 or len(pool) <= count:
        return pool[: max(count, 0)]
    encoded = ground.encoding(draws)
    _, sizes, axes = np.linalg.svd(encoded - encoded.mean(0), full_matrices=False)
    varied = sizes > 1e-5 * sizes[0]

    def whitened(points: np.ndarray) -> np.ndarray:
        return ground.encoding(points) @ axes[varied].T / sizes[varied]

    return pool[
        representative_subset(whitened(pool), count, whitened(draws), whitened(best[None]), np.ones(1))
    ]


def next_design(
    ground: Ground,
    runs: int,
    criterion: Criterion,
    validation: int = 0,
    best: np.ndarray | None = None,
    exploiting: np.ndarray | None = None,
) -> np.ndarray:
    """The best setting unless it has been run, `exploiting` rows, spread ones, and `validation` uniform ones.

    No row repeats another or an existing run. If too few settings are left for that, there are fewer rows.
    """
    encode, pool = ground.encoding, distinct(ground.uniform)
    counted = first = pool[:0] if best is None else ground.unused(best[None])
    if exploiting is not None:  # these do not count, so that the others represent the region by themselves
        first = np.vstack([first, exploiting])
    if criterion == "maximin" and not len(first) and len(pool) > runs:
        # Existing runs come into it only if they must, so that a study's designs stay as they were.
        spread = pool[validation:]
        points = np.vstack([spread[maximin_subset(encode(spread), runs - validation)], pool[:validation]])
        if len(ground.unused(points)) == runs:
            return points
    pool = ground.unused(pool[~repeats(pool, first, pool)])
    if len(first) + len(pool) <= runs:
        return np.vstack([first, pool])
    spread, count = pool[validation:], runs - validation - len(first)
    if criterion == "maximin":
        rows = maximin_subset(encode(spread), count, encode(np.vstack([first, ground.existing])))[:count]
    else:
        old = ground.existing[among(encode(ground.existing), encode(pool[:_COMPARED]))]
        # Old runs count for half a design at most, since the next wave may well be trained without them.
        weights = np.r_[np.ones(len(counted)), np.full(len(old), min(1, runs / 2 / max(len(old), 1)))]
        spread, sample = spread[: max(_COMPARED, 4 * runs)], ground.uniform[:_COMPARED]
        rows = representative_subset(
            encode(spread), count, encode(sample), encode(np.vstack([counted, old])), weights
        )
    return np.vstack([first, spread[rows], pool[:validation]])
