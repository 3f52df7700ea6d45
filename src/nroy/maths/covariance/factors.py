"""Kronecker factors: the correlation of every term along one group of the grid's axes.

A factor acts on arrays shaped (before, size, after). It multiplies by each term's matrix exactly, and
offers one orthonormal basis that diagonalises a single term, and nearly diagonalises several.
"""

import math
from collections.abc import Iterable

import numpy as np
from numpy import fft

from nroy.maths.covariance.terms import KernelTerm


def _times(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Along the middle axis. With nothing after it, one matrix product replaces many with a vector."""
    return (x[..., 0] @ matrix.T)[..., None] if x.shape[-1] == 1 else matrix @ x


class DenseFactor:
    """One small matrix for each term."""

    exact = True

    def __init__(self, terms: list[KernelTerm], weights: list[float], sizes: dict[int, int]) -> None:
        index = dict(zip(sizes, np.indices(tuple(sizes.values())).reshape(len(sizes), -1), strict=True))
        self.matrices = [term.rho(index, index) for term in terms]
        blend = sum((w * matrix for w, matrix in zip(weights, self.matrices, strict=True)), np.zeros(1))
        values, self.axes = np.linalg.eigh(blend)
        if len(terms) == 1:
            self.spectra = [values / weights[0]]
        else:
            self.spectra = [np.sum(self.axes * (matrix @ self.axes), axis=0) for matrix in self.matrices]

    @staticmethod
    def bytes_needed(terms: int, sizes: dict[int, int]) -> int:
        return 8 * (terms + 5) * math.prod(sizes.values()) ** 2

    def multiply(self, term: int, x: np.ndarray) -> np.ndarray:
        return _times(self.matrices[term], x)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return _times(self.axes.T, x)

    def backward(self, x: np.ndarray) -> np.ndarray:
        return _times(self.axes, x)


class ZonalFactor:
    """Latitude and evenly spaced longitude, where correlation depends on the difference in longitude.

    A Hartley transform along longitude leaves one latitude-by-latitude block for each wavenumber. Short
    of a full circle, products use a circle twice as long, and the basis is that of the nearest circulant.
    """

    def __init__(self, terms: list[KernelTerm], weights: list[float], sizes: dict[int, int]) -> None:
        (lat, self.lats), (lon, self.lons) = sizes.items()
        rows = np.arange(self.lats)
        first = {lat: rows, lon: np.zeros_like(rows)}

        def at(term: KernelTerm, shifts: Iterable[int]) -> np.ndarray:
            return np.array([term.rho(first, {lat: rows, lon: np.full_like(rows, k)}) for k in shifts])

        wavenumber = np.minimum(np.arange(self.lons), self.lons - np.arange(self.lons))
        ends = (1 % self.lons, self.lons - 1)  # alike only if the longitudes close the circle
        self.exact = all(np.ptp(at(term, ends), axis=0).max() <= 1e-11 for term in terms)
        if self.exact:
            nearest = self.blocks = [_blocks(at(t, range(self.lons // 2 + 1))[wavenumber]) for t in terms]
        else:
            lags = [at(term, range(self.lons)) for term in terms]
            share = (np.arange(self.lons) / self.lons)[:, None, None]
            nearest = [_blocks((1 - share) * lag + share * np.roll(lag[::-1], 1, axis=0)) for lag in lags]
            self.blocks = [_blocks(np.concatenate([lag, np.zeros_like(lag[:1]), lag[:0:-1]])) for lag in lags]
        blend = sum((w * blocks for w, blocks in zip(weights, nearest, strict=True)), np.zeros(1))
        self.axes = np.linalg.eigh(blend)[1]
        self.spectra = [np.sum(self.axes * (b @ self.axes), axis=1)[wavenumber].T.ravel() for b in nearest]

    @staticmethod
    def bytes_needed(terms: int, sizes: dict[int, int]) -> int:
        lats, lons = sizes.values()
        return 8 * (3 * terms + 4) * lats**2 * lons

    def multiply(self, term: int, x: np.ndarray) -> np.ndarray:
        length = self.lons if self.exact else 2 * self.lons
        waves = _blockwise(self.blocks[term], fft.rfft(self._by_longitude(x), n=length, axis=0))
        return self._by_cell(fft.irfft(waves, n=length, axis=0)[: self.lons], x.shape)

    def forward(self, x: np.ndarray) -> np.ndarray:
        waves = _hartley(self._by_longitude(x))
        return self._by_cell(_mirrored(self.axes.transpose(0, 2, 1), waves), x.shape)

    def backward(self, x: np.ndarray) -> np.ndarray:
        return self._by_cell(_hartley(_mirrored(self.axes, self._by_longitude(x))), x.shape)

    def _by_longitude(self, x: np.ndarray) -> np.ndarray:
        grid = x.reshape(len(x), self.lats, self.lons, -1)
        return grid.transpose(2, 1, 0, 3).reshape(self.lons, self.lats, -1)

    def _by_cell(self, columns: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return columns.reshape(self.lons, self.lats, shape[0], -1).transpose(2, 1, 0, 3).reshape(shape)


def _blocks(lags: np.ndarray) -> np.ndarray:
    """From a block for each lag in longitude to one for each wavenumber. Symmetry makes them real."""
    return np.ascontiguousarray(fft.rfft(lags, axis=0).real)


def _blockwise(blocks: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Real blocks times complex waves, as one real product."""
    return (blocks @ np.ascontiguousarray(waves).view(float)).view(complex)


def _hartley(columns: np.ndarray) -> np.ndarray:
    """The orthonormal Hartley transform along the first axis, which is its own inverse."""
    waves = fft.rfft(columns, axis=0, norm="ortho")
    negative = waves[(len(columns) - 1) // 2 : 0 : -1]
    return np.concatenate([waves.real - waves.imag, negative.real + negative.imag])


def _mirrored(blocks: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Multiply each wavenumber by its block; k and -k share one."""
    half = len(blocks)
    return np.concatenate([blocks @ columns[:half], blocks[len(columns) - half : 0 : -1] @ columns[half:]])
