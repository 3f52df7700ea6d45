"""Cells in order from coarse to fine, and the earlier cells that each is regressed on."""

import math

import numpy as np
import scipy

from nroy.maths.covariance.terms import Covariance

# Judgements. They trade time against the accuracy that benchmarks/sparse_errors.py measures.
_GROWTH = 1.25  # of the ordered cells that one search tree holds, against the tree before it
_THINNING = 8  # from one level of neighbours to the next
_UNRELATED = 3.0  # lengths between the slices of an axis along which only some terms are correlated


def positions(covariance: Covariance) -> np.ndarray:
    """(cells, some) coordinates in which the most correlated cells are the nearest."""
    index, terms = np.nonzero(np.atleast_1d(covariance.mask)), covariance.correlated
    shares = np.array([term.correlated_share * np.mean(term.sigma**2) for term in terms])
    columns = []
    for term, weight in zip(terms, np.sqrt(shares / shares.sum()), strict=True):
        columns += [weight * each.places[tuple(index[k] for k in each.axes)] for each in term.distances]
    reach = float(np.linalg.norm(np.ptp(np.hstack(columns), axis=0))) + 1
    for axis, along in enumerate(index):
        apart = shares[[axis not in term.axes for term in terms]]
        if len(apart):
            step = reach if len(apart) == len(terms) else _UNRELATED * math.sqrt(apart.sum() / shares.sum())
            columns.append(step * along[:, None])
    return np.hstack(columns)


def coarse_to_fine(points: np.ndarray) -> np.ndarray:
    """Nearly the maximin order: each ever finer box that holds no earlier point gives its most central."""
    rng = np.random.default_rng(0)
    left = rng.permutation(len(points))
    points = points - points.min(0)
    side, order = float(points.max()), left[:0]
    names = rng.integers(2**62, size=points.shape[1])  # a box is known by a hash of its place
    for _ in range(80):  # by then a box is 1e-12 of the whole, and what is left are points that coincide
        if len(left) <= len(points) // 10 or side == 0:
            break
        boxes, inside = np.divmod(points / side, 1)
        box = boxes.astype(np.int64) @ names
        free = left[~np.isin(box[left], box[order])]
        free = free[np.argsort(np.sum((inside[free] - 0.5) ** 2, axis=1), kind="stable")]
        chosen = np.isin(left, free[np.unique(box[free], return_index=True)[1]])
        order, left, side = np.concatenate([order, left[chosen]]), left[~chosen], side / math.sqrt(2)
    return np.concatenate([order, left])


def conditioning_sets(
    points: np.ndarray, counts: tuple[int, ...], most: int | None = None, threads: int = 1
) -> np.ndarray:
    """A row for each cell, coarse to fine: earlier cells (-1 if too few), and last the cell itself.

    The first of `counts` are the nearest. Each later count is of the next nearest among ever fewer and
    coarser cells, which carry the long range that a nugget hides from close neighbours. With `most` there are
    only so many rows: the coarsest cells, and a sample of the rest.
    """
    order = coarse_to_fine(points)
    points, ranks = points[order], np.arange(len(order))
    if most is not None and most < len(ranks):
        rest = np.linspace(most // 2, len(ranks) - 1, most - most // 2).astype(int)
        ranks = np.concatenate([ranks[: most // 2], rest])

    def nearest(rows: np.ndarray, among: int, count: int) -> np.ndarray:
        tree = scipy.spatial.KDTree(points[:among], balanced_tree=False)
        return tree.query(points[rows], np.arange(1, min(count, among) + 1), workers=threads)[1]

    size = sum(counts)
    sets, start = np.full((len(ranks), size), -1), 0
    while start < len(order):
        stop = min(max(int(start * _GROWTH), 2 * size), len(order))
        block = slice(*np.searchsorted(ranks, [start, stop]))
        rows = ranks[block]
        coarser = [(start // _THINNING**k, count) for k, count in enumerate(counts) if k]
        coarser = [(among, count) for among, count in coarser if among >= size]
        near = size - sum(count for _, count in coarser)
        found = nearest(rows, stop, int(1.4 * near) if start else stop)
        found = _first(found, found < rows[:, None], near)
        for among, count in coarser:
            others = nearest(rows, among, min(3 * count, size))
            found = np.hstack([found, _first(others, ~(others[:, :, None] == found[:, None]).any(2), count)])
        sets[block, : found.shape[1]], start = found, stop
    return np.column_stack([np.where(sets < 0, -1, order[sets]), order[ranks]])


def sets_in_grid_order(points: np.ndarray, count: int, threads: int = 1) -> np.ndarray:
    """As `conditioning_sets`, with the cells left in order, which suits a product of kernels on a grid."""
    cells = np.arange(len(points))
    wanted = np.arange(1, min(int(2.5 * count), len(cells)) + 1)
    found = scipy.spatial.KDTree(points, balanced_tree=False).query(points, wanted, workers=threads)[1]
    return np.column_stack([_first(found, found < cells[:, None], count), cells])


def _first(candidates: np.ndarray, allowed: np.ndarray, count: int) -> np.ndarray:
    """Each row's first `count` allowed candidates, padded with -1."""
    picks = np.argsort(~allowed, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(np.where(allowed, candidates, -1), picks, axis=1)
