"""The first design: a maximin Latin hypercube, shaped by the prior and kept within the constraints."""

import numpy as np

from nroy.maths.sampling.design import maximin_hypercube, maximin_subset
from nroy.maths.space import Space

_POOL = 4000  # allowed points from which rows that break a constraint are replaced


def first_design(space: Space, runs: int, rng: np.random.Generator) -> np.ndarray:
    """Unit points. With no `likely` and no constraint, they are the hypercube itself."""
    even = maximin_hypercube(runs, len(space), rng)
    points = _with_ends(space.to_prior(even), even)
    allowed = space.allows(points)
    if allowed.all():
        return points
    pool = space.sample(int(rng.integers(2**32)), max(_POOL, 4 * runs))
    shaped = space.to_prior(pool)
    shaped = np.where(space.allows(shaped)[:, None], shaped, pool)
    # They are spread before the prior shapes them, or the farthest points would all lie in its tails.
    return np.vstack([points[allowed], shaped[maximin_subset(pool, np.sum(~allowed), even[allowed])]])


def _with_ends(shaped: np.ndarray, even: np.ndarray) -> np.ndarray:
    """Each parameter's lowest and highest row stay near its ends, since a wave judges only where it has runs.

    Below ten rows, that would leave too little of the prior.
    """
    if len(even) < 10:
        return shaped
    lowest, highest = even == even.min(0), even == even.max(0)
    return np.where(lowest, np.minimum(shaped, even), np.where(highest, np.maximum(shaped, even), shaped))
