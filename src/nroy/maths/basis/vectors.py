"""Bases for the runs, and projection on them in W. Every vector is a weighted sum of centred runs."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from scipy.special import chdtri

from nroy.errors import NroyError
from nroy.maths.basis.rotation import rotate
from nroy.maths.basis.whitened import Whitened

NEVER_VARIES = "the field is the same in every run, so it says nothing of the parameters. Remove it."
MOST_VECTORS = 100  # under `all`. A judgement: later ones have been noise, and each costs time and a map
_RANK_TOLERANCE = 1e-6  # a Gram matrix resolves singular values down to about 1e-8 of the largest


def chi2_bound(freedom: int, level: float) -> float:
    return float(chdtri(freedom, 1 - level))


@dataclass(frozen=True)
class BasisSettings:
    """The `basis` section of a field, as docs/configuration.md describes it."""

    method: str = "auto"
    variance: float = 0.9
    vectors: int | Literal["auto", "all"] | None = None
    weighted: bool = True
    uncertainty: bool = True
    rotated_vectors: int = 3
    rotated_variance: float = 0.1

    @property
    def count(self) -> int | None:
        """The number of vectors, where it was given or has been chosen."""
        return self.vectors if isinstance(self.vectors, int) else None


@dataclass(frozen=True)
class Basis:
    """All k directions of the ensemble, of which the first q are kept."""

    weights: np.ndarray  # (n, k): vector j is weights[:, j] @ runs
    spread: np.ndarray  # (k,) sample variance of each coefficient
    q: int
    rotated: int = 0  # how many leading vectors were rotated

    @property
    def method(self) -> str:
        return "rotated" if self.rotated else "svd"

    @property
    def explained(self) -> np.ndarray:
        """The share of the ensemble's variance in the first 1, 2, ... k vectors."""
        return np.cumsum(self.spread) / self.spread.sum()

    def vectors(self, whitened: Whitened) -> np.ndarray:
        return self.weights.T @ whitened.runs

    def coefficients(self, whitened: Whitened, fields: np.ndarray | None = None) -> np.ndarray:
        """Fields, by default the training runs, projected in W: (fields, q)."""
        return np.linalg.lstsq(
            self.vectors(whitened)[: self.q].T, (whitened.runs if fields is None else fields).T
        )[0].T

    def error_curve(self, whitened: Whitened) -> np.ndarray:
        """R with the first 1, 2, ... k vectors, without basis uncertainty."""
        axes = np.linalg.qr(self.vectors(whitened).T)[0]
        along = axes.T @ whitened.target
        beyond = np.append(np.cumsum(along[:0:-1] ** 2)[::-1], 0)
        return beyond + np.sum((whitened.target - axes @ along) ** 2)

    def truncated(self, settings: BasisSettings) -> Self:
        """With `q` set. Fewer than are asked for are kept only if the runs span no more."""
        if settings.vectors == "all":
            return replace(self, q=min(MOST_VECTORS, len(self.spread)))
        enough = int(np.searchsorted(self.explained, settings.variance - 1e-12)) + 1
        return replace(self, q=min(settings.count or max(enough, self.rotated), len(self.spread)))


def svd_basis(whitened: Whitened, weighted: bool = True) -> Basis:
    """The whole SVD basis: orthonormal under W^-1, or plainly if not `weighted`."""
    if weighted:
        left, sizes, _ = np.linalg.svd(whitened.runs, full_matrices=False)
    else:
        squares, left = np.linalg.eigh(whitened.plain)
        left, sizes = left[:, ::-1], np.sqrt(np.maximum(squares[::-1], 0))
    rank = min(int(np.sum(sizes > _RANK_TOLERANCE * sizes[0])), len(left) - 1, whitened.cells)
    if rank == 0:
        raise NroyError(NEVER_VARIES)
    left, sizes = left[:, :rank], sizes[:rank]
    left = left * np.sign(left[np.abs(left).argmax(0), np.arange(rank)])  # LAPACK's signs are arbitrary
    return Basis(left / sizes, sizes**2 / (len(left) - 1), rank)


def rotated_basis(svd: Basis, target: np.ndarray, settings: BasisSettings) -> Basis:
    """Rotate a weighted SVD basis towards observations whose coefficients on it are `target`."""
    most = min(settings.rotated_vectors, settings.count or settings.rotated_vectors)
    turn, count = rotate(svd.spread / svd.spread.sum(), target, settings.rotated_variance, most)
    return Basis(svd.weights @ turn, svd.spread @ turn**2, svd.q, count).truncated(settings)


def candidate_basis(whitened: Whitened, settings: BasisSettings, method: str) -> Basis:
    """The truncated basis of one method, `svd` or `rotated`."""
    if method == "svd":
        return svd_basis(whitened, settings.weighted).truncated(settings)
    svd = svd_basis(whitened)
    return rotated_basis(svd, svd.vectors(whitened) @ whitened.target, settings)


def choose_basis(whitened: Whitened, settings: BasisSettings, level: float | None) -> Basis:
    """The basis the settings ask for. `auto` rotates only if that ends a terminal case."""
    if settings.method != "auto":
        return candidate_basis(whitened, settings, settings.method)
    assert level is not None
    for method in ("svd", "rotated"):
        basis = candidate_basis(whitened, settings, method)
        if Projection(whitened, basis, settings.uncertainty).error <= chi2_bound(whitened.cells, level):
            return basis
    return candidate_basis(whitened, settings, "svd")


class Projection:
    """Projection on the kept vectors in W, enlarged by the discarded ones if `uncertainty`."""

    def __init__(self, whitened: Whitened, basis: Basis, uncertainty: bool) -> None:
        vectors = basis.vectors(whitened)
        whiten = np.eye(len(whitened.target))
        self.log_enlargement = 0.0  # log |enlarged W| - log |W|
        if uncertainty and basis.q < len(vectors):
            rest = vectors[basis.q :] * np.sqrt(basis.spread[basis.q :, None])
            _, sizes, axes = np.linalg.svd(rest, full_matrices=False)
            whiten -= axes.T * (1 - 1 / np.hypot(1, sizes)) @ axes  # Woodbury, as a square root
            self.log_enlargement = float(np.log1p(sizes**2).sum())
        axes, upper = np.linalg.qr(whiten @ vectors[: basis.q].T)
        inverse = np.linalg.inv(upper)
        self._project = whiten @ axes @ inverse.T
        self._leave = whiten - whiten @ axes @ axes.T
        self.noise: np.ndarray = inverse @ inverse.T  # Psi^-1
        self.target = self.coefficients(whitened.target)  # c(z)
        self.error = float(self.errors(whitened.target))  # R

    def coefficients(self, fields: np.ndarray) -> np.ndarray:
        return fields @ self._project

    def errors(self, fields: np.ndarray) -> np.ndarray:
        """Reconstruction errors of (..., r) fields."""
        return np.sum((fields @ self._leave) ** 2, axis=-1)
