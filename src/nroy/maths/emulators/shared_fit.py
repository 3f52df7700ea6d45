"""Fitting emulators that share a kernel: the mode of the kernel's posterior, over all outputs at once.

The constants were chosen on held-out runs of E3SM, FAMOUS, JULES and the toy, and on the first four problems
of benchmarks/race.py, with splits and seeds that the documented figures do not use.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy
from scipy.special import logsumexp, ndtri, softmax

from nroy.maths.emulators.folds import Fit, Fold, Split
from nroy.maths.emulators.shared import (
    Frame,
    Kernel,
    SharedEmulators,
    Spectrum,
    left_out_misses,
    less_centre,
    matern,
    with_centre,
)
from nroy.maths.space import Encoding

NUGGETS = np.logspace(-7, 4, 34)  # t_j / s_j, from all but exact to all but noise
TIE = 0.55  # the sd of log inverse ranges about their mean; JULES's skill is lower at 0.3 and at 0.7
MANY_RUNS = 250  # beyond it, a kernel for each fold is too dear
_AMPLITUDE_SDS = (0.3, 0.5)  # of the logs of the signal's and the noise's; at 1, the races go worse
_OUTPUTS_TO_TRUST = 10  # with fewer, amplitudes are held nearer to 1, or they follow single runs
# Outputs, for each run, that shape the kernel; and that shape the turn and the widening. Later ones follow
# single runs: with all of them, FAMOUS's skill falls by half.
_SHAPING, _LEADING = 0.5, 0.25
_STEPS = 40
_LIMIT = 7.0  # on each unknown, which keeps a line search from overflowing


class Posterior:
    """Of a kernel, given outputs y (n, q) at inputs (n, d). Each output's scale and nugget are averaged over.

    The unknowns are log beta and log slope, less their prior means, and the amplitudes' weights, whitened.
    """

    def __init__(self, inputs: np.ndarray, y: np.ndarray, linear: bool) -> None:
        self.d, self.linear = inputs.shape[1], linear
        self.y = y[:, np.ptp(y, axis=0) > 0][:, : math.ceil(_SHAPING * len(y))]
        self.frame = Frame.of(inputs)
        self.placed, features = self.frame(inputs), self.frame.features(inputs)
        # From standard normals to weights, under which slopes and bowl each move a log amplitude by about 1.
        sds = np.diag(np.append(np.full(self.d, 3 / math.sqrt(self.d)), 12))
        centred = np.vstack([-features[:, 1:].mean(0) @ sds, sds])
        self.colour = min(1, self.y.shape[1] / _OUTPUTS_TO_TRUST) * centred
        self.features = features @ self.colour
        self.size = 3 * (self.d + 1)

    def kernel(self, unknowns: np.ndarray) -> Kernel:
        d = self.d
        sizes = np.exp(unknowns[: d + 1]) / math.sqrt(d)
        weights = self.colour @ unknowns[d + 1 :].reshape(-1, 2) * _AMPLITUDE_SDS
        return Kernel(self.frame, sizes[:d], float(sizes[d]) if self.linear else 0.0, weights)

    def cost(self, unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log posterior, and its gradient."""
        kernel, placed, d = self.kernel(unknowns), self.placed, self.d
        signal, noise = np.exp(self.features @ unknowns[d + 1 :].reshape(-1, 2) * _AMPLITUDE_SDS).T
        nodes, sizes = with_centre(placed * kernel.beta), np.outer(signal, signal)
        correlation, slopes = matern(nodes)
        curved = less_centre(correlation) * sizes
        straight = kernel.slope**2 * placed @ placed.T
        value, by_entry, by_noise = _misfit(Spectrum.of(curved + straight, noise), self.y)

        by_correlation = np.pad(by_entry * sizes, (0, 1))
        by_correlation[-1] = by_correlation[:, -1] = -by_correlation.sum(1)
        by_square = by_correlation * slopes
        by_beta = 4 * (by_square.sum(1) @ nodes**2 - np.sum(nodes * (by_square @ nodes), axis=0))
        by_amplitude = 2 * np.column_stack([np.sum(by_entry * curved, axis=1), by_noise * noise**2])
        by_weight = self.features.T @ by_amplitude * _AMPLITUDE_SDS
        gradient = np.concatenate([by_beta, [2 * np.sum(by_entry * straight)], by_weight.ravel()])

        mean = unknowns[:d].mean()
        pull = np.concatenate([(unknowns[:d] - mean) / TIE**2 + mean / d, unknowns[d:]])
        return value + unknowns @ pull / 2, gradient + pull

    def mode(self) -> Kernel:
        """From the prior's own, so that no fold starts from a fit that saw its held-out runs."""
        start = np.zeros(self.size)
        if not self.y.size:
            return self.kernel(start)
        options = {"maxiter": _STEPS, "maxcor": 20, "ftol": 1e-5}
        bounds = [(-_LIMIT, _LIMIT)] * self.size
        found = scipy.optimize.minimize(self.cost, start, jac=True, bounds=bounds, options=options)
        return self.kernel(found.x)


def _evidence(spectrum: Spectrum, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each output's log likelihood at each of NUGGETS, and its sum of squares there: both (q, nuggets)."""
    inverse = 1 / (spectrum.values + NUGGETS[:, None])
    squares = np.maximum((y.T @ spectrum.vectors) ** 2 @ inverse.T, np.finfo(float).tiny)
    return (np.log(inverse).sum(1) - len(spectrum.values) * np.log(squares)) / 2, squares


def _misfit(spectrum: Spectrum, y: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Minus the log likelihood, and its slopes by each entry of K and by N's diagonal."""
    vectors, inverse = spectrum.vectors, 1 / (spectrum.values + NUGGETS[:, None])
    logs, squares = _evidence(spectrum, y)
    chances = softmax(logs, axis=1)
    output, nugget = likely = np.nonzero(chances > 1e-6)
    sizes = np.sqrt(len(spectrum.values) * chances[likely] / squares[likely])
    solved = vectors @ ((y.T @ vectors)[output] * inverse[nugget] * sizes[:, None]).T
    by_entry = (vectors * (chances.sum(0) @ inverse)) @ vectors.T - solved @ solved.T
    by_noise = vectors**2 @ ((chances.sum(0) * NUGGETS) @ inverse) - solved**2 @ NUGGETS[nugget]
    return float(np.sum(spectrum.log_size - logsumexp(logs, axis=1))), by_entry / 2, by_noise / 2


def _nuggets(spectrum: Spectrum, y: np.ndarray) -> np.ndarray:
    return np.exp(softmax(_evidence(spectrum, y)[0], axis=1) @ np.log(NUGGETS))


def _turn(spectrum: Spectrum, y: np.ndarray) -> np.ndarray:
    """Axes along which the leading outputs' errors are uncorrelated. Every run counts alike, wild or not."""
    turn, count = np.eye(y.shape[1]), min(y.shape[1], int(_LEADING * len(y)))
    if count > 1:
        misses = left_out_misses(spectrum, y[:, :count], _nuggets(spectrum, y[:, :count]))[0]
        tiny = np.finfo(float).tiny
        misses /= np.linalg.norm(misses / (misses.std(0) + tiny), axis=1, keepdims=True) + tiny
        turn[:count, :count] = np.linalg.svd(misses, full_matrices=False)[2].T
    return turn


def fit_shared(
    x: np.ndarray,
    y: np.ndarray,
    kernel: Kernel | None = None,
    linear: bool = True,
    encoding: Encoding | None = None,
) -> SharedEmulators:
    """Under `kernel`, if that has been fitted already."""
    encoding = encoding or Encoding()
    kernel = kernel or Posterior(encoding(x), y, linear).mode()
    spectrum = Spectrum.of(*kernel.over(encoding(x)))
    turn = _turn(spectrum, y)
    nugget = _nuggets(spectrum, y @ turn)
    squares = np.sum((spectrum.vectors.T @ y @ turn) ** 2 / (spectrum.values[:, None] + nugget), axis=0)
    return SharedEmulators(x, y, kernel, turn, nugget, squares / (len(x) - 3), encoding)


def fit_shared_field(
    whole: Split,
    splits: list[Split],
    linear: bool,
    encoding: Encoding,
    mapper: Callable[..., Iterable[SharedEmulators]] = map,
) -> Fit:
    """The whole ensemble's emulators and each fold's, with variances that cover what the folds missed."""
    kernels: list[Kernel | None] = [None] * len(splits)
    if len(whole.x) > MANY_RUNS:  # each half of the folds takes its kernel from the other half's runs
        for half in np.array_split(np.arange(len(splits)), 2):
            others = np.delete(np.arange(len(whole.x)), np.concatenate([splits[k].held for k in half]))
            kernel = Posterior(encoding(whole.x[others]), whole.y[others], linear).mode()
            kernels = [kernel if k in half else each for k, each in enumerate(kernels)]
    fitter, parts = partial(fit_shared, linear=linear, encoding=encoding), [whole, *splits]
    main, *fitted = mapper(fitter, [each.x for each in parts], [each.y for each in parts], [None, *kernels])
    errors = [
        _errors(each, whole.x[split.held], split.held_y) for each, split in zip(fitted, splits, strict=True)
    ]
    # A fold is widened by what the others missed, or its coverage would be right by construction.
    folds = [
        Fold(split.held, split.basis, _widened(each, errors[:k] + errors[k + 1 :]))
        for k, (each, split) in enumerate(zip(fitted, splits, strict=True))
    ]
    return Fit(whole.basis, _widened(main, errors), folds)


def _errors(emulators: SharedEmulators, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """In standard deviations, for the leading coefficients; the many small ones would outvote them."""
    mean, variance = replace(emulators).predict(x)  # a copy, so that its n x n factors are not kept
    errors = np.abs(y - mean) / np.sqrt(variance + np.finfo(float).tiny)
    return errors[:, : math.ceil(_LEADING * len(emulators.x))].ravel()


def _widened(emulators: SharedEmulators, errors: list[np.ndarray]) -> SharedEmulators:
    """So that 95% intervals would have held 95% of these errors. They are never narrowed."""
    factor = np.quantile(np.concatenate(errors), 0.95) / ndtri(0.975) if errors else 1.0
    return replace(emulators, scale=emulators.scale * max(1.0, factor) ** 2)
