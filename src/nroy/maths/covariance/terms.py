"""The terms whose sum is the error covariance W. Arrays run over the l cells in use."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "gaussian": lambda h: np.exp(-h * h),
    "exponential": lambda h: np.exp(-h),
    "matern32": lambda h: (1 + math.sqrt(3) * h) * np.exp(-math.sqrt(3) * h),
    "matern52": lambda h: (1 + math.sqrt(5) * h + 5 * h * h / 3) * np.exp(-math.sqrt(5) * h),
}

Index = dict[int, np.ndarray]  # positions along some axes of the grid, by axis


@dataclass(frozen=True)
class Distance:
    """Places whose straight-line distances are in units of the correlation length.

    Circles and spheres are embedded in the plane and in space, which keeps every kernel positive definite.
    """

    axes: tuple[int, ...]
    places: np.ndarray  # (size of each axis ..., coordinates)

    def between(self, a: Index, b: Index) -> np.ndarray:
        here, there = (self.places[tuple(index[axis] for axis in self.axes)] for index in (a, b))
        return np.sqrt(sum((here[:, None, k] - there[:, k]) ** 2 for k in range(here.shape[1])))


@dataclass(frozen=True)
class KernelTerm:
    """sigma_i sigma_j ((1 - nugget) rho_ij + nugget [i = j]), with rho a product over `distances`."""

    sigma: np.ndarray
    kernel: str = ""
    distances: tuple[Distance, ...] = ()
    nugget: float = 0.0

    @property
    def correlated_share(self) -> float:
        return 1 - self.nugget if self.distances else 0.0

    @property
    def axes(self) -> set[int]:
        """Those along which cells are correlated."""
        return {axis for distance in self.distances for axis in distance.axes}

    def rho(self, a: Index, b: Index) -> np.ndarray:
        """The factor of rho along the given axes. Along an axis with no length, cells are uncorrelated."""
        inside = [distance for distance in self.distances if set(distance.axes) <= set(a)]
        factors = [KERNELS[self.kernel](distance.between(a, b)) for distance in inside]
        factors += [a[k][:, None] == b[k] for k in a if not any(k in distance.axes for distance in inside)]
        return np.asarray(math.prod(factors), dtype=float)


@dataclass(frozen=True)
class Covariance:
    """W over the cells where `mask` is true."""

    mask: np.ndarray  # in the shape of the grid
    scaled: tuple[KernelTerm, ...] = ()
    matrices: tuple[np.ndarray, ...] = ()  # each (l, l)
    roots: tuple[np.ndarray, ...] = ()  # each (k, l), adding root' root
    zonal: tuple[int, int] | None = None  # the latitude and longitude axes, if longitudes are evenly spaced
    dense_limit: int | None = None  # the most cells to solve densely for; None for as many as fit

    @property
    def cells(self) -> int:
        return int(self.mask.sum())

    @property
    def correlated(self) -> list[KernelTerm]:
        return [term for term in self.scaled if term.correlated_share > 0 and term.sigma.any()]

    def white_variance(self) -> np.ndarray:
        """The part of the diagonal that is correlated with nothing."""
        return sum((t.sigma**2 * (1 - t.correlated_share) for t in self.scaled), np.zeros(self.cells))

    def scaled_variance(self) -> np.ndarray:
        return sum((term.sigma**2 for term in self.scaled), np.zeros(self.cells))

    def variance(self) -> np.ndarray:
        parts = [matrix.diagonal() for matrix in self.matrices] + [(root**2).sum(0) for root in self.roots]
        return sum(parts, self.scaled_variance())

    def dense(self) -> np.ndarray:
        """The l x l matrix, built in strips so that it is the only large array."""
        index = dict(enumerate(np.nonzero(np.atleast_1d(self.mask))))
        matrix = np.diag(self.white_variance())
        for start in range(0, len(matrix), 64):
            rows = slice(start, start + 64)
            strip = {axis: places[rows] for axis, places in index.items()}
            for term in self.correlated:
                sigma = term.sigma * math.sqrt(term.correlated_share)
                matrix[rows] += sigma[rows, None] * term.rho(strip, index) * sigma
            for given in self.matrices:
                matrix[rows] += given[rows]
            for root in self.roots:
                matrix[rows] += root[:, rows].T @ root
        return matrix
