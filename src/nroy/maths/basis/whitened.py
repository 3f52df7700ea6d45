"""Runs and observations as short vectors whose dot products are those of the fields under W^-1."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Whitened:
    """Fields centred on the training mean. In these coordinates the error is standard normal."""

    runs: np.ndarray  # (n, r)
    target: np.ndarray  # (r,) the observations
    validation: np.ndarray  # (v, r)
    plain: np.ndarray  # (n, n) unweighted dot products of the runs
    cells: int

    @classmethod
    def from_gram(cls, gram: np.ndarray, plain: np.ndarray, cells: int) -> Self:
        """`gram` is over the n training runs, then any validation runs, then the observations."""
        sizes = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
        # Equal sizes first: observations far from the ensemble must not swamp its small directions.
        values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
        coordinates = (sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0)))[:, -cells:]
        n = len(plain)
        return cls(coordinates[:n], coordinates[-1], coordinates[n:-1], plain, cells)

    def without(self, held: np.ndarray) -> Self:
        """Train on the other runs; the held ones become the validation runs."""
        runs = np.delete(self.runs, held, axis=0)
        mean = runs.mean(0)
        plain = np.delete(np.delete(self.plain, held, axis=0), held, axis=1)
        plain = plain - plain.mean(0) - plain.mean(1)[:, None] + plain.mean()
        return type(self)(runs - mean, self.target - mean, self.runs[held] - mean, plain, self.cells)

    def observing(self, products: np.ndarray, square: float) -> Self:
        """With other observations, given their dot products with the runs and with themselves."""
        inside = np.linalg.lstsq(self.runs, products, rcond=1e-7)[0]
        runs, validation = (np.pad(each, ((0, 0), (0, 1))) for each in (self.runs, self.validation))
        target = np.append(inside, np.sqrt(max(square - inside @ inside, 0)))
        return replace(self, runs=runs, validation=validation, target=target)

    def loosened(self, factor: float) -> Self:
        """The same fields when every error's standard deviation is `factor` times larger."""
        runs, target, validation = self.runs / factor, self.target / factor, self.validation / factor
        return replace(self, runs=runs, target=target, validation=validation)
