"""A discrepancy's covariance, learnt from how the observations differ from the runs."""

from dataclasses import dataclass, replace

import numpy as np

from nroy.maths.covariance.ordering import coarse_to_fine, conditioning_sets, positions
from nroy.maths.covariance.terms import KERNELS, Covariance, Distance, KernelTerm
from nroy.maths.covariance.vecchia import inverse_cholesky

FEWEST_CELLS = 30
VECTORS = 12  # with more, the many that hold little bias make the leading ones seem surer than they are
KERNEL = "matern32"
PATTERNS = 3  # of the ensemble, which the parameters are taken to account for
FLOOR = 0.01  # of the mean variance, at every cell
NUGGETS = (0.02, 0.9)
_WIDTH = 2.5  # cells over which the squared residual is smoothed,
_COARSEST = 40  # on a grid thought of as having no more than this many along an axis
_NEIGHBOURS = (10, 3, 2)
_REGRESSIONS = 1000  # that the likelihood is made of


@dataclass(frozen=True)
class Direction:
    """Axes of the grid that share one correlation length."""

    name: str
    units: str
    distance: Distance  # at a length of 1
    kind: str = "line"  # or "circle", "surface" or "labels"


@dataclass(frozen=True)
class Discrepancy:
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


def learn_discrepancy(
    stated: Covariance, directions: list[Direction], runs: np.ndarray, observed: np.ndarray
) -> Discrepancy:
    """`runs` and `observed` are less the runs' mean. The `stated` errors are a fixed part of W."""
    from scipy.optimize import minimize

    shape = sigma_map(stated.mask, directions, runs, observed)
    # Of a stated matrix only the diagonal counts here, so the discrepancy takes in what that correlates.
    fixed = stated.scaled + tuple(KernelTerm(np.sqrt(np.abs(each.diagonal()))) for each in stated.matrices)
    ranges = np.log([(0.01, 30.0), NUGGETS, *(_length_range(each, stated.mask) for each in directions)])
    logs = np.concatenate([[0.0, np.log(0.05)], ranges[2:].mean(1)])

    def discrepancy(logs: np.ndarray, cells: np.ndarray | slice = slice(None)) -> Discrepancy:
        scale, nugget, *lengths = np.exp(logs).tolist()
        return Discrepancy(
            scale * shape[cells], {d.name: v for d, v in zip(directions, lengths, strict=True)}, nugget
        )

    def fit(logs: np.ndarray, steps: int) -> np.ndarray:
        whole = Covariance(stated.mask, (discrepancy(logs).term(directions),))
        sets = np.arange(len(shape))[:, None]
        if directions:
            sets = conditioning_sets(positions(whole), _NEIGHBOURS, _REGRESSIONS)
        cells = np.unique(sets[sets >= 0])  # no other cell enters the likelihood
        sets = np.where(sets < 0, -1, np.searchsorted(cells, sets))
        mask = np.zeros(stated.mask.shape, bool)
        mask.flat[np.flatnonzero(stated.mask)[cells]] = True
        others = tuple(replace(term, sigma=term.sigma[cells]) for term in fixed)
        spread = [runs[:, cells] / np.sqrt(len(runs) - 1), *(root[:, cells] for root in stated.roots)]
        fields = np.vstack([*spread, observed[cells]]).T.copy()

        def cost(logs: np.ndarray) -> float:
            term = discrepancy(logs, cells).term(directions)
            return deviance(Covariance(mask, (*others, term)), sets, fields) / len(sets)

        options = {"maxiter": steps, "ftol": 1e-4, "eps": 1e-6}
        return minimize(cost, logs, method="L-BFGS-B", bounds=ranges, options=options).x

    return discrepancy(fit(fit(logs, 4), 25))  # which cells are neighbours depends on the lengths


def deviance(covariance: Covariance, sets: np.ndarray, fields: np.ndarray) -> float:
    """-2 log likelihood, less a constant, of `fields`' last column under W + F F', F being the others."""
    sd = np.sqrt(covariance.scaled_variance())
    factor, left = inverse_cholesky(covariance, sets)
    white = factor @ (fields / sd[:, None])
    # The last pivot of I + white' white is 1 plus the quadratic form; the others make up the determinant.
    pivots = np.linalg.cholesky(np.eye(white.shape[1]) + white.T @ white).diagonal()
    return float(
        np.log(left * sd[sets[:, -1]] ** 2).sum() + 2 * np.log(pivots[:-1]).sum() + pivots[-1] ** 2 - 1
    )


def sigma_map(
    mask: np.ndarray, directions: list[Direction], runs: np.ndarray, observed: np.ndarray
) -> np.ndarray:
    """The local size of what the ensemble's first patterns leave of the observations."""
    squares, vectors = np.linalg.eigh(runs @ runs.T)
    patterns = vectors[:, -PATTERNS:].T @ runs
    residual = observed - np.linalg.lstsq(patterns.T, observed, rcond=1e-7)[0] @ patterns
    sums = np.zeros((2, *mask.shape))
    sums[0, mask], sums[1, mask] = residual**2, 1
    for direction in directions:
        sums = _smoothed(sums, direction, mask)
    least = max(FLOOR * np.mean(residual**2), 1e-8 * squares.sum() / runs.size)
    return np.sqrt(sums[0, mask] / sums[1, mask] + least)


def _in_use(direction: Direction, mask: np.ndarray) -> np.ndarray:
    """Which of its places have a cell in use."""
    axes = direction.distance.axes
    others = (axis for axis in range(mask.ndim) if axis not in axes)
    return np.asarray(mask.transpose(*axes, *others).any(tuple(range(len(axes), mask.ndim))))


def _smoothed(values: np.ndarray, direction: Direction, mask: np.ndarray) -> np.ndarray:
    """Local sums of (some, *grid) values along one direction."""
    from scipy.ndimage import gaussian_filter1d
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

    axes, used = [axis + 1 for axis in direction.distance.axes], _in_use(direction, mask)
    if direction.kind == "labels":
        return values
    if direction.kind != "surface":
        mode = "wrap" if direction.kind == "circle" else "constant"
        return gaussian_filter1d(values, _WIDTH * max(1, used.sum() / _COARSEST), axes[0], mode=mode)
    # Gathered at evenly spread cells, about two apart, and handed back by weights that fall smoothly to zero.
    places = direction.distance.places[used]
    hubs = places[coarse_to_fine(places)[: max(min(len(places), _COARSEST**2) // 4, 2)]]
    gaps, nearest = KDTree(hubs).query(places, min(round(np.pi * _WIDTH**2), len(hubs)))
    weights = (1 - (gaps / (1.001 * gaps[:, -1:] + np.finfo(float).tiny)) ** 2) ** 3
    starts = np.arange(len(places) + 1) * nearest.shape[1]
    share = csr_array((weights.ravel(), nearest.ravel(), starts), (len(places), len(hubs)))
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
