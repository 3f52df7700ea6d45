"""Errors that nobody states: a smoothed sigma and a fitted correlation.

A discrepancy is learnt from how the observations differ from the runs, and the model's weather from how
replicates differ from one another.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy

from nroy.maths.covariance.ordering import coarse_to_fine, conditioning_sets, positions
from nroy.maths.covariance.terms import KERNELS, Covariance, Distance, KernelTerm
from nroy.maths.covariance.vecchia import inverse_cholesky

# These are judgements, which benchmarks/twins.py tests as a whole.
FEWEST_CELLS = 30  # values to fit a correlation to
VECTORS = 12  # with more, the many that hold little bias make the leading ones seem surer than they are
KERNEL = "matern32"
PATTERNS = 3  # of the ensemble, which the parameters are taken to account for
FLOOR = 0.01  # of the mean variance, at every cell, so that none is trusted without limit
NUGGETS = (0.02, 0.9)  # the least keeps W far from singular
_SCALES = (0.01, 30.0)  # of a discrepancy's sigma, against the smoothed residual
_WIDTH = 2.5  # cells over which the squared residual is smoothed,
_COARSEST = 40  # on a grid thought of as having no more than this many along an axis
_NEIGHBOURS = (10, 3, 2)  # fewer than the sparse solver's, since the likelihood is needed some 100 times
_REGRESSIONS = 1000  # that the likelihood is made of, so that its cost does not grow with the grid


@dataclass(frozen=True)
class Direction:
    """Axes of the grid that share one correlation length."""

    name: str
    units: str
    distance: Distance  # at a length of 1
    kind: Literal["line", "circle", "surface", "labels"] = "line"


@dataclass(frozen=True)
class Discrepancy:
    """A learnt term of W."""

    sigma: np.ndarray  # at the cells in use
    lengths: dict[str, float]  # by direction
    nugget: float

    def term(self, directions: list[Direction], factor: float = 1.0) -> KernelTerm:
        distances = tuple(
            replace(each.distance, places=each.distance.places / self.lengths[each.name])
            for each in directions
        )
        return KernelTerm(factor * self.sigma, KERNEL, distances, self.nugget)

    def correlation(self, direction: Direction) -> float:
        """Between cells that are 1 apart along it."""
        return (1 - self.nugget) * float(KERNELS[KERNEL](np.array(1 / self.lengths[direction.name])))


@dataclass(frozen=True)
class Variability(Discrepancy):
    """The weather in one run. It has no lengths if there were too few values to fit them."""

    freedom: int  # the replicates, less one for each of their settings

    def term(self, directions: list[Direction], factor: float = 1.0) -> KernelTerm:
        return super().term(directions if self.lengths else [], factor)

    def pooled(self, other: "Variability") -> "Variability":
        """With an estimate from other replicates on the same cells. The surer one gives the correlation."""
        freedom = self.freedom + other.freedom
        variance = (self.freedom * self.sigma**2 + other.freedom * other.sigma**2) / freedom
        surer = self if self.freedom >= other.freedom else other
        return replace(surer, sigma=np.sqrt(variance), freedom=freedom)


def replicate_groups(x: np.ndarray) -> list[np.ndarray]:
    """The rows of each setting that was run more than once. Rounding undoes a trip through a log scale."""
    _, setting, counts = np.unique(x.round(12), axis=0, return_inverse=True, return_counts=True)
    return [np.flatnonzero(setting == each) for each in np.flatnonzero(counts > 1)]


def weather_in(runs: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """Independent draws of one run's weather: k replicates have k - 1 orthonormal contrasts."""
    return np.concatenate([scipy.linalg.helmert(len(rows)) @ (runs[rows] - runs[rows[0]]) for rows in groups])


def learn_variability(mask: np.ndarray, directions: list[Direction], draws: np.ndarray) -> Variability:
    """A few draws cannot span a map, so only their local size and their smoothness are taken from them."""
    squares = np.mean(draws**2, axis=0)
    sigma = np.sqrt(np.maximum(_local_mean(squares, directions, mask), FLOOR * squares.mean()))
    if draws.size < FEWEST_CELLS or not directions:
        return Variability(sigma, {}, 0.0, len(draws))
    fitted = _likeliest(Covariance(mask), directions, sigma, (1.0, 1.0), draws)
    return Variability(sigma, fitted.lengths, fitted.nugget, len(draws))


def learn_discrepancy(
    stated: Covariance, directions: list[Direction], runs: np.ndarray, observed: np.ndarray
) -> Discrepancy:
    """`runs` and `observed` are less the runs' mean. The `stated` errors are a fixed part of W."""
    shape = sigma_map(stated.mask, directions, runs, observed)
    with_spread = replace(stated, roots=(runs / np.sqrt(len(runs) - 1), *stated.roots))
    return _likeliest(with_spread, directions, shape, _SCALES, observed[None])


def _likeliest(
    known: Covariance,
    directions: list[Direction],
    shape: np.ndarray,
    scales: tuple[float, float],
    draws: np.ndarray,
) -> Discrepancy:
    """The term, with a sigma of `shape` times one of `scales`, that with `known` best explains the draws."""
    # Of a stated matrix only the diagonal counts here, so the new term takes in what that correlates.
    fixed = known.scaled + tuple(KernelTerm(np.sqrt(np.abs(each.diagonal()))) for each in known.matrices)
    ranges = np.log([scales, NUGGETS, *(_length_range(each, known.mask) for each in directions)])
    start = np.concatenate([[0.0, np.log(0.05)], ranges[2:].mean(1)])

    def candidate(logs: np.ndarray, cells: np.ndarray | slice = slice(None)) -> Discrepancy:
        scale, nugget, *lengths = np.exp(logs).tolist()
        return Discrepancy(
            scale * shape[cells], {d.name: v for d, v in zip(directions, lengths, strict=True)}, nugget
        )

    def fit(logs: np.ndarray, steps: int) -> np.ndarray:
        """By Vecchia's likelihood, with the neighbours that the lengths in `logs` give."""
        whole = Covariance(known.mask, (candidate(logs).term(directions),))
        sets = np.arange(len(shape))[:, None]
        if directions:
            sets = conditioning_sets(positions(whole), _NEIGHBOURS, _REGRESSIONS)
        cells = np.unique(sets[sets >= 0])  # no other cell enters the likelihood
        sets = np.where(sets < 0, -1, np.searchsorted(cells, sets))
        mask = np.zeros(known.mask.shape, bool)
        mask.flat[np.flatnonzero(known.mask)[cells]] = True
        others = tuple(replace(term, sigma=term.sigma[cells]) for term in fixed)
        fields = np.vstack([rows[:, cells] for rows in (*known.roots, draws)]).T.copy()

        def cost(logs: np.ndarray) -> float:
            covariance = Covariance(mask, (*others, candidate(logs, cells).term(directions)))
            return deviance(covariance, sets, fields, len(draws)) / len(sets)

        options = {"maxiter": steps, "ftol": 1e-4, "eps": 1e-6}
        return scipy.optimize.minimize(cost, logs, method="L-BFGS-B", bounds=ranges, options=options).x

    return candidate(fit(fit(start, 4), 25))  # twice, since which cells are neighbours depends on the lengths


def deviance(covariance: Covariance, sets: np.ndarray, fields: np.ndarray, draws: int = 1) -> float:
    """-2 log likelihood, less a constant, under W + F F': the mean over the last `draws` columns of `fields`.

    F is the other columns.
    """
    sd = np.sqrt(covariance.scaled_variance())
    factor, left = inverse_cholesky(covariance, sets)
    white = factor @ (fields / sd[:, None])
    # The last block of this factor gives 1 plus each quadratic form; the other pivots give the determinant.
    lower = np.linalg.cholesky(np.eye(white.shape[1]) + white.T @ white)
    determinant = np.log(left * sd[sets[:, -1]] ** 2).sum() + 2 * np.log(lower.diagonal()[:-draws]).sum()
    return float(determinant + np.sum(lower[-draws:, -draws:] ** 2) / draws - 1)


def sigma_map(
    mask: np.ndarray, directions: list[Direction], runs: np.ndarray, observed: np.ndarray
) -> np.ndarray:
    """The local size of what the ensemble's first patterns leave of the observations."""
    squares, vectors = np.linalg.eigh(runs @ runs.T)
    patterns = vectors[:, -PATTERNS:].T @ runs
    residual = observed - np.linalg.lstsq(patterns.T, observed, rcond=1e-7)[0] @ patterns
    least = max(FLOOR * np.mean(residual**2), 1e-8 * squares.sum() / runs.size)
    return np.sqrt(_local_mean(residual**2, directions, mask) + least)


def _local_mean(values: np.ndarray, directions: list[Direction], mask: np.ndarray) -> np.ndarray:
    """Ones are smoothed alike and divide the rest, so that coasts and edges do not pull it down."""
    sums = np.zeros((2, *mask.shape))
    sums[0, mask], sums[1, mask] = values, 1
    for direction in directions:
        sums = _smoothed(sums, direction, mask)
    return sums[0, mask] / sums[1, mask]


def _in_use(direction: Direction, mask: np.ndarray) -> np.ndarray:
    """Which of its places have a cell in use."""
    axes = direction.distance.axes
    others = (axis for axis in range(mask.ndim) if axis not in axes)
    return np.asarray(mask.transpose(*axes, *others).any(tuple(range(len(axes), mask.ndim))))


def _smoothed(values: np.ndarray, direction: Direction, mask: np.ndarray) -> np.ndarray:
    """Local sums of (some, *grid) values along one direction."""
    axes, used = [axis + 1 for axis in direction.distance.axes], _in_use(direction, mask)
    if direction.kind == "labels":
        return values
    if direction.kind != "surface":
        mode = "wrap" if direction.kind == "circle" else "constant"
        return scipy.ndimage.gaussian_filter1d(
            values, _WIDTH * max(1, used.sum() / _COARSEST), axes[0], mode=mode
        )
    # Gathered at evenly spread cells, about two apart, and handed back by weights that fall smoothly to zero.
    places = direction.distance.places[used]
    hubs = places[coarse_to_fine(places)[: max(min(len(places), _COARSEST**2) // 4, 2)]]
    gaps, nearest = scipy.spatial.KDTree(hubs).query(places, min(round(np.pi * _WIDTH**2), len(hubs)))
    weights = (1 - (gaps / (1.001 * gaps[:, -1:] + np.finfo(float).tiny)) ** 2) ** 3
    starts = np.arange(len(places) + 1) * nearest.shape[1]
    share = scipy.sparse.csr_array((weights.ravel(), nearest.ravel(), starts), (len(places), len(hubs)))
    result = np.zeros_like(values)
    source, target = (np.moveaxis(each, axes, range(len(axes))) for each in (values, result))
    local = source[used]
    target[used] = (share @ (share.T @ local.reshape(len(places), -1))).reshape(local.shape)
    return result


def _length_range(direction: Direction, mask: np.ndarray) -> tuple[float, float]:
    """From where neighbours are unrelated to where the furthest cells are much alike."""
    if direction.kind == "labels":
        return 0.2, 5.0
    places = direction.distance.places[_in_use(direction, mask)]
    extent = float(np.linalg.norm(np.ptp(places, axis=0))) or 1.0
    return 0.1 * extent / len(places) ** (0.5 if direction.kind == "surface" else 1), extent
