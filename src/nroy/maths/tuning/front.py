"""What to aim for when fields pull against each other: settings on the front between their own bests."""

from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np

from nroy.maths.tuning.rmse import rank_correlations
from nroy.maths.tuning.search import Aim, Search

Kind = Literal[
    "best", "even", "favours", "only", "unconstrained", "by_rmse", "by_likelihood", "lowest", "highest"
]

# Judgements.
OPPOSED = -0.2  # the rank correlation below which two fields pull against each other
_FAVOURED = 3  # fields, at most, that are given a candidate between the best setting and their own
_POLISHED = 8  # with more fields, each one's own best is only looked up among the points already tried
_STARTS = 3
_NEARLY_LARGEST = 200  # the power of a mean that stands for the largest term
_TIE_BREAK = 1e-4  # the other fields' weight in a field's own best, which keeps it on the front


class Pair(NamedTuple):
    correlation: float
    first: int
    second: int


class Candidate(NamedTuple):
    kind: Kind
    field: str | None
    point: np.ndarray


def pairs_of(terms: np.ndarray) -> list[Pair]:
    """The rank correlation of each two columns that vary, the most opposed first."""
    correlations = rank_correlations(terms)
    pairs = (Pair(float(correlations[a, b]), a, b) for a, b in combinations(range(terms.shape[1]), 2))
    return sorted(pair for pair in pairs if np.isfinite(pair.correlation))


def candidates(
    search: Search,
    weights: np.ndarray,
    pairs: list[Pair],
    targets: np.ndarray,
    names: list[str],
    rival: np.ndarray | None = None,
) -> list[Candidate]:
    """The best setting, then the trade-offs. Only `targets`, a mask of fields, have a best of their own.

    A `rival`, chosen by another criterion, takes the place of each candidate that it beats at its own aim.
    """
    weights, alone = weights / weights.sum(), np.eye(len(weights))
    aims: list[tuple[Kind, int | None, Aim, int]] = [("best", None, Aim(weights), _STARTS)]
    if np.count_nonzero(weights) > 1:
        aims.append(("even", None, Aim((weights > 0).astype(float), _NEARLY_LARGEST), 1))
        used = [pair for pair in pairs if weights[pair.first] and weights[pair.second]]
        opposed = dict.fromkeys(k for pair in used if pair.correlation < OPPOSED for k in pair[1:])
        aims += [("favours", k, Aim(weights + alone[k]), 1) for k in list(opposed)[:_FAVOURED]]
    if len(weights) > 1:
        starts = int(len(weights) <= _POLISHED)
        aims += [
            ("only", int(k), Aim(alone[k] + _TIE_BREAK * weights), starts) for k in np.flatnonzero(targets)
        ]
    for _, _, aim, starts in aims:
        search.descend(aim, starts)

    def pick(aim: Aim) -> np.ndarray:
        point = search.lowest(aim)
        return point if rival is None else min(rival, point, key=lambda x: aim(search.terms_at(x[None]))[0])

    # Only now are they picked, since one aim's search may have found what is best for another.
    return [Candidate(kind, None if k is None else names[k], pick(aim)) for kind, k, aim, _ in aims]
