"""Emulators that share one kernel, so that every direction of an ensemble can be afforded.

Output j has covariance s_j K + t_j N about an unknown constant, where N is diagonal. One eigendecomposition
of K serves all outputs, whatever each one's share of noise. One that is only noise has s_j near 0.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from nroy.maths.emulators import shared_kernel
from nroy.maths.emulators.shared_kernel import Panels, Predictor
from nroy.maths.space import Encoding


def matern(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Matern 5/2 correlation of each two rows, and its slope by their squared distance."""
    squares = np.sum(nodes**2, axis=1)
    r = np.sqrt(5 * np.maximum(squares + squares[:, None] - 2 * nodes @ nodes.T, 0))
    decay = np.exp(-r)
    return (1 + r * (1 + r / 3)) * decay, -5 / 6 * (1 + r) * decay


def with_centre(placed: np.ndarray) -> np.ndarray:
    return np.vstack([placed, np.zeros(placed.shape[1])])


def less_centre(covariance: np.ndarray) -> np.ndarray:
    """From the covariance of some values and a last one, that of their differences from it."""
    return covariance[:-1, :-1] - covariance[-1, :-1] - covariance[:-1, -1:] + covariance[-1, -1]


@dataclass(frozen=True)
class Frame:
    """Inputs measured from the runs' mean, in units of the runs' extent."""

    centre: np.ndarray  # (inputs,)
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, inputs: np.ndarray) -> Self:
        return cls(inputs.mean(0), inputs.min(0), inputs.max(0))

    @property
    def extent(self) -> np.ndarray:
        return np.where(self.upper > self.lower, self.upper - self.lower, 1)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return (inputs - self.centre) / self.extent

    def features(self, inputs: np.ndarray) -> np.ndarray:
        """What a log amplitude is a sum of: a constant, slopes and a bowl. They level off where runs end."""
        placed = self(inputs.clip(self.lower, self.upper))
        return np.column_stack([np.ones(len(placed)), placed, np.mean(placed**2, axis=1)])


@dataclass(frozen=True)
class Kernel:
    """The covariance of a(x) (g(u) - g(0)) + slopes . u + b(x) noise, where u is x in the frame.

    g has the Matern correlation of |beta (u - u')|. The amplitudes a and b let a model be wild or noisy in
    one part of the box without blurring the rest. Without g(0), a would be a free trend, and overfit.
    """

    frame: Frame
    beta: np.ndarray  # (inputs,) inverse ranges
    slope: float  # the sd of each
    weights: np.ndarray  # (features, 2) of log a and log b

    def amplitudes(self, inputs: np.ndarray) -> np.ndarray:
        """a and b, (2, points)."""
        return np.exp(self.frame.features(inputs) @ self.weights).T

    def over(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """K between these inputs, and the root of N's diagonal."""
        placed = self.frame(inputs)
        signal, noise = self.amplitudes(inputs)
        nodes = with_centre(placed * self.beta)
        curved = less_centre(matern(nodes)[0]) * np.outer(signal, signal)
        return curved + self.slope**2 * placed @ placed.T, noise


@dataclass(frozen=True)
class Spectrum:
    """K over the runs, with the unknown constant taken out: `vectors` turn it into diag(values), N into I."""

    values: np.ndarray  # (n - 1,)
    vectors: np.ndarray  # (n, n - 1)
    average: np.ndarray  # (n,) the weights that estimate the constant if all is noise
    log_size: float  # half the log determinant of N, and of the constant's precision

    @classmethod
    def of(cls, covariance: np.ndarray, noise_sd: np.ndarray) -> Self:
        level = 1 / noise_sd
        size = np.linalg.norm(level)
        axis, scaled = level / size, covariance * level * level[:, None]
        along = scaled @ axis
        # The constant's axis is given the eigenvalue -1, so that it comes first and can be dropped.
        along -= (axis @ along - 1) / 2 * axis
        values, vectors = np.linalg.eigh(scaled - np.outer(axis, along) - np.outer(along, axis))
        log_size = float(np.log(noise_sd).sum() + np.log(size))
        return cls(np.maximum(values[1:], 0), vectors[:, 1:] * level[:, None], axis**2, log_size)


@dataclass(frozen=True)
class SharedEmulators:
    """An `Emulator`. The independent outputs are the coefficients times `turn`."""

    x: np.ndarray  # (n, d) in the unit cube
    y: np.ndarray  # (n, q)
    kernel: Kernel
    turn: np.ndarray  # (q, q) orthogonal, so that it leaves white errors white
    nugget: np.ndarray  # (q,) t_j / s_j
    scale: np.ndarray  # (q,) s_j
    encoding: Encoding = field(default_factory=Encoding)

    joint = True

    @property
    def linear(self) -> bool:
        return self.kernel.slope > 0

    @property
    def fingerprint(self) -> bytes:
        return self.y.tobytes() + self.kernel.beta.tobytes()

    @cached_property
    def _predictor(self) -> Predictor:
        """Kriging with an unknown constant, as matrices that act on a point's correlations with the runs."""
        covariance, noise = self.kernel.over(self.encoding(self.x))
        spectrum, placed = Spectrum.of(covariance, noise), self.kernel.frame(self.encoding(self.x))
        signal = self.kernel.amplitudes(self.encoding(self.x))[0]
        y, average = self.y @ self.turn, spectrum.average
        precision = 1 / (spectrum.values + self.nugget[:, None])
        # A point's covariances with the runs, less those of the runs' average with them.
        with_average = covariance @ average
        centred = np.column_stack([np.diag(signal), -signal, self.kernel.slope**2 * placed, -with_average])
        parts, cross = spectrum.vectors.T @ centred, -2 * average @ centred
        cross[-1] -= average @ with_average
        means = (y.T @ spectrum.vectors * precision) @ parts
        means[:, -1] += average @ y
        shrinkage = precision * self.scale[:, None]
        if len(shrinkage) == 1:  # one sum of squares is had from a triangle, at half the work
            parts, shrinkage = np.linalg.qr(np.sqrt(shrinkage).T * parts, "r"), np.ones_like(shrinkage)
        frame, nodes = self.kernel.frame, with_centre(placed * self.kernel.beta)
        return Predictor(
            frame=np.array([frame.centre, frame.extent, frame.lower, frame.upper]),
            beta=np.array(self.kernel.beta),
            slope=float(self.kernel.slope),
            weights=np.array(self.kernel.weights, order="C"),
            distances=Panels.of(np.column_stack([-2 * nodes, np.sum(nodes**2, axis=1), np.ones(len(nodes))])),
            with_centre=matern(nodes)[0][-1].copy(),
            rows=Panels.of(np.vstack([parts, cross, means])),
            shrinkage=Panels.of(shrinkage),
            scale=np.array(self.scale),
            noise=self.scale * self.nugget,
            constant_noise=float(1 / np.sum(noise**-2)),
        )

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances of the independent outputs, each (q, points)."""
        inputs = np.require(self.encoding(points), dtype=float, requirements=["C", "W"])
        if inputs.shape[1:] != self.kernel.beta.shape:  # the compiled code checks no index
            raise ValueError(f"points must have shape (m, {self.x.shape[1]}), not {points.shape}")
        return shared_kernel.moments(self._predictor, inputs)

    def lasting(self, points: np.ndarray) -> np.ndarray:
        """The part of those variances that no more runs would remove."""
        noise = self.kernel.amplitudes(self.encoding(points))[1]
        return np.outer(self.scale * self.nugget, noise**2)

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients' means and variances, each (points, q)."""
        mean, variance = self.moments(points)
        return mean.T @ self.turn.T, variance.T @ self.turn.T**2

    def predict_full(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.moments(points)
        return mean.T @ self.turn.T, (self.turn * variance.T[:, None, :]) @ self.turn.T

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances, each (n, q), at these hyperparameters."""
        spectrum = Spectrum.of(*self.kernel.over(self.encoding(self.x)))
        miss, precision = left_out_misses(spectrum, self.y @ self.turn, self.nugget)
        return self.y - miss @ self.turn.T, (self.scale / precision) @ self.turn.T**2


def left_out_misses(spectrum: Spectrum, y: np.ndarray, nugget: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each run less its prediction from the others, and that one's precision over 1 / s_j (Dubrule)."""
    vectors, inverse = spectrum.vectors, 1 / (spectrum.values[:, None] + nugget)
    precision = vectors**2 @ inverse
    return vectors @ (vectors.T @ y * inverse) / precision, precision
