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


def next_design(
    ground: Ground, runs: int, criterion: Criterion, validation: int = 0, best: np.ndarray | None = None
) -> np.ndarray:
    """The best setting unless it has been run, then spread points, then `validation` uniform ones.

    No row repeats another or an existing run. If too few settings are left for that, there are fewer rows.
    """
    encode, pool = ground.encoding, distinct(ground.uniform)
    first = pool[:0] if best is None else ground.unused(best[None])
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
        weights = np.r_[np.ones(len(first)), np.full(len(old), min(1, runs / 2 / max(len(old), 1)))]
        spread, sample = spread[: max(_COMPARED, 4 * runs)], ground.uniform[:_COMPARED]
        rows = representative_subset(
            encode(spread), count, encode(sample), encode(np.vstack([first, old])), weights
        )
    return np.vstack([first, spread[rows], pool[:validation]])
