"""The likelihood bound's threshold on S.

For stated errors it comes from runs that the folds held out, taken as observations. Those have no bias, so
for a learnt discrepancy it comes from Markov's inequality.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from nroy.maths.basis.vectors import BasisSettings, Projection, chi2_bound
from nroy.maths.basis.whitened import Whitened
from nroy.maths.emulators.folds import Fit, covariance_of
from nroy.maths.matching.bounds import LikelihoodBound, score_unit
from nroy.maths.matching.calibration import calibrated_bound, lomax_excess
from nroy.maths.matching.density import LONG_TAILED, Density, Mixture, is_diagonal
from nroy.maths.matching.implausibility import Comparison, Uncorrelated
from nroy.maths.matching.validation import Trial, fold_numbers, trials_of

# These and `usual_scale` are judgements. benchmarks/bounds.py tests them on splits that chose nothing.
POOL = 1024  # points over which the density is averaged
DRAWS = 2500  # noisy observations in all, over the held-out runs
TAIL = 0.3  # the share of scores taken to follow an exponential tail
PRIOR_RUNS = 40  # how many runs of that tail its usual scale is worth
FEW_RUNS = 15  # fewer cannot show a tail
GATE_SHARE = 0.1  # of the chance of a mistake
# Runs crowd if a quarter are as near to another as the nearest hundredth of the pool is to any. A judgement.
_CROWD, _NEAR = 0.25, 0.01
# Bias along the basis cannot be told from a change of parameters, so its size is unknown however well the
# rest is learnt. Real biases lie mostly along the leading vectors, so large scales weigh most.
# benchmarks/twins.py tests the scales and their weights.
_SCALES = 2.0 ** np.arange(11)  # of the noise's variance
_WEIGHTS = np.sqrt(_SCALES) / np.sqrt(_SCALES).sum()
NOISE_SCALES: Mixture = tuple((1.0, float(s), float(w)) for s, w in zip(_SCALES, _WEIGHTS, strict=True))


@dataclass(frozen=True)
class HeldOutScores:
    """S at each held-out run's own parameters."""

    scores: np.ndarray  # (draws, runs)
    fold: np.ndarray  # (runs,)
    usual_scale: float  # of the tail
    tail: float = TAIL
    doubted: bool = False  # whether they cannot stand for the space that is judged

    def standing(self, x: np.ndarray, inside: np.ndarray, crowded: bool = False) -> Self:
        """Only the runs, at x, that lie `inside` the space that is judged, and one for each setting.

        A run far from the pool has a very negative S, and would drag the threshold down.
        """
        first = np.isin(range(len(x)), np.unique(x, axis=0, return_index=True)[1])
        too_few = bool(not inside.all() and np.sum(first & inside) < FEW_RUNS)
        used = first if too_few else first & inside
        return replace(self, scores=self.scores[:, used], fold=self.fold[used], doubted=too_few or crowded)

    def threshold(self, level: float, without: int = -1) -> float:
        """If the runs are doubted it is at least Markov's, for a mean that the Gaussian estimate doubles."""
        seen = self._quantile(level, without)
        return max(seen, math.log(2 / (1 - level))) if self.doubted else seen

    def _quantile(self, level: float, without: int) -> float:
        """The value that a new run's S stays under with probability `level`.

        The tail's scale would rest on a few runs, and the space left grows exponentially with it. So it is
        drawn towards its usual value, and no one run counts for much. Two runs that disagree overrule that.
        """
        scores = self.scores[:, self.fold != without]
        start, least = np.quantile(scores, [1 - self.tail, max(0.0, level - 1.5 / scores.shape[1])])
        above = scores > start
        if level < 1 - self.tail or not above.any():
            return float(np.quantile(scores, level))
        runs = above.sum() ** 2 / np.sum(above.sum(0) ** 2)  # in effect
        seen = np.minimum(scores[above] - start, 4 * self.usual_scale).mean()
        scale = (runs * seen + PRIOR_RUNS * self.usual_scale) / (runs + PRIOR_RUNS)
        return float(max(least, start + lomax_excess(scale, runs + PRIOR_RUNS, (1 - level) / self.tail)))

    def wrongly_ruled_out(self, level: float) -> float:
        """Each fold is judged by a threshold from the others, or the rate would be right by construction."""
        others = np.array([self.threshold(level, without=k) for k in range(self.fold.max() + 1)])
        return float(np.mean(self.scores >= others[self.fold]))


def is_crowded(fit: Fit, inside: np.ndarray, pool: np.ndarray) -> bool:
    """Whether the runs `inside` the pool's space lie much nearer to other runs than its points do.

    A held-out run in a crowd is easy to predict, so it flatters the emulators. Only emulators that share a
    kernel are asked, since the older kinds keep their thresholds.
    """
    if covariance_of(fit.emulators) != "shared" or not inside.any():
        return False
    x, first = np.unique(fit.emulators.x[:, : pool.shape[1]], axis=0, return_index=True)
    spreads, axes = np.linalg.eigh(np.atleast_2d(np.cov(pool, rowvar=False, bias=True)))
    whiten = axes / np.sqrt(np.maximum(spreads, np.finfo(float).tiny ** 0.5))
    runs, points = (x - pool[0]) @ whiten, (pool - pool[0]) @ whiten
    distances = scipy.spatial.distance.cdist
    apart = np.sort(distances(runs[inside[first]], runs), axis=1)[:, 1]
    return bool(np.sum(apart < np.quantile(distances(points, runs).min(1), _NEAR)) > _CROWD * len(apart))


def log_mean(logs: np.ndarray, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """Not SciPy's logsumexp: these exponentials are most of the work, and single precision serves."""
    top = logs.max(axis, keepdims=True)
    shares = np.exp(np.maximum((logs - top).astype(np.float32), -40))
    return np.log(shares.mean(axis), dtype=float) + top.squeeze(axis)


def relative_to(field: Comparison, pool: np.ndarray, bound: LikelihoodBound) -> LikelihoodBound:
    """The bound for this field's observations. Nothing else in it depends on them."""
    mean_density = log_mean(-field.misfits(pool[:POOL], bound.mixture)[1])
    if bound.smoothed:
        axes = field.uncorrelated
        mean_density = np.logaddexp(
            mean_density,
            _smooth_mean(field.target[None] @ axes.turn, *axes.moments(pool[:POOL]), axes.noise)[0],
        )
    return replace(bound, log_mean=float(mean_density))


def _spreads(mean: np.ndarray, variance: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the predictions over a pool, and that of observations about them."""
    centred = mean - mean.mean(1, keepdims=True)
    return centred @ centred.T / mean.shape[1], np.diag(variance.mean(1)) + noise


def _smooth_mean(
    observed: np.ndarray, mean: np.ndarray, variance: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The log of the mean density if the pool's predictions were spread as a Gaussian, with a wider fringe.

    With many parameters no point of the pool comes near the observations, and its own mean is mostly luck.
    """
    return gaussian_log_mean(observed - mean.mean(1), np.add(*_spreads(mean, variance, noise)), noise)


def gaussian_log_mean(miss: np.ndarray, covariance: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The log density of each row of `miss`, on the scale of D. A tenth of it is spread twice as wide."""
    q = len(noise)
    squares = np.sum(miss * np.linalg.solve(covariance, miss.T).T, axis=1)
    size = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(noise)[1]
    return np.logaddexp(math.log(0.9) - squares / 2, math.log(0.1) - squares / 8 - q * math.log(2)) - size / 2


def likelihood_bound(
    field: Comparison,
    pool: np.ndarray,
    threshold: float,
    gate: float,
    mixture: Mixture = LONG_TAILED,
    smoothed: bool = False,
) -> LikelihoodBound:
    """The bound with this threshold on S and this gate on C."""
    unit = score_unit(len(field.target))
    return relative_to(field, pool, LikelihoodBound(gate, threshold, 0.0, unit, mixture, smoothed))


def learnt_bound(field: Comparison, level: float, pool: np.ndarray, share: float = 1.0) -> LikelihoodBound:
    """Under the mixture, exp(S) at the truth has mean 1, and Markov's inequality gives the threshold."""
    gate = float(_SCALES[-1]) * chi2_bound(len(field.target), with_share(level, GATE_SHARE))
    return likelihood_bound(field, pool, -math.log(share * (1 - level)), gate, NOISE_SCALES)


def calibrated_likelihood(
    field: Comparison,
    whitened: Whitened,
    fit: Fit,
    settings: BasisSettings,
    level: float,
    seed: int,
    pool: np.ndarray,
    share: float,
    inside: np.ndarray,
) -> LikelihoodBound:
    """The bound for stated errors. Its threshold takes this `share` of the risk; its gate does not change.

    `inside` says which training runs lie in the space that the pool samples.
    """
    held, own_level = np.concatenate([fold.held for fold in fit.folds]), with_share(level, share)
    trials = held_out_scores(field, whitened, fit, settings, pool, seed)
    trials = trials.standing(fit.emulators.x[held], inside[held], is_crowded(fit, inside, pool[:POOL]))
    gate = calibrated_bound(whitened, fit, settings, with_share(level, GATE_SHARE), seed)
    threshold = trials.threshold(own_level) + rotation_allowance(whitened, fit, settings, level, seed)
    return replace(
        likelihood_bound(field, pool, threshold, gate, smoothed=True),
        wrongly_ruled_out=trials.wrongly_ruled_out(own_level),
    )


def with_share(level: float, share: float) -> float:
    """The level that takes this share of the risk."""
    return level if share == 1 else 1 - share * (1 - level)


def rotation_allowance(
    whitened: Whitened, fit: Fit, settings: BasisSettings, level: float, seed: int
) -> float:
    """What S may gain as rotation gathers the noise of all directions, which the folds' draws do not show."""
    if not fit.basis.rotated:
        return 0.0
    turned, unturned = (
        calibrated_bound(whitened, each, settings, with_share(level, GATE_SHARE), seed)
        for each in (fit, replace(fit, basis=replace(fit.basis, rotated=0)))
    )
    return (turned - unturned) / 2


def usual_scale(signal: np.ndarray, blur: np.ndarray, parameters: int) -> float:
    """Of the tail of S. It grows with the number of directions in which settings can be told apart."""
    directions = min(np.trace(np.linalg.solve(signal + blur, signal)), parameters)
    return max(0.9, 0.75 * math.sqrt(max(directions, 0)))


def held_out_scores(
    whole: Comparison, whitened: Whitened, fit: Fit, settings: BasisSettings, pool: np.ndarray, seed: int
) -> HeldOutScores:
    """Each held-out run, plus draws of noise from W, stands in for the observations."""
    rng, scores = np.random.default_rng([seed, 10]), []
    draws = math.ceil(DRAWS / len(whitened.runs))
    for trial in trials_of(whitened, fit):
        noise = rng.standard_normal((draws, len(trial.x), len(trial.fold.basis.spread)))
        axes, observed = stand_ins(trial, settings, noise)
        scores.append(scores_at(axes, observed, trial.x, pool[:POOL]))
    axes = whole.uncorrelated
    scale = usual_scale(*_spreads(*axes.moments(pool[:POOL]), axes.noise), pool.shape[1])
    return HeldOutScores(np.concatenate(scores, axis=1), fold_numbers(fit), scale)


def stand_ins(trial: Trial, settings: BasisSettings, noise: np.ndarray) -> tuple[Uncorrelated, np.ndarray]:
    """The fold's emulators, and c(z) for its held-out runs plus standard normal noise, (draws, runs, q)."""
    projection = Projection(trial.whitened, trial.fold.basis, settings.uncertainty)
    # Noise is drawn along the fold's vectors, so that rescaling W leaves the draws as they are.
    axes, upper = np.linalg.qr(trial.fold.basis.vectors(trial.whitened).T)
    axes *= np.where(upper.diagonal() < 0, -1, 1)
    observed = projection.coefficients(trial.whitened.validation + noise @ axes.T)
    return Uncorrelated.of(trial.fold.emulators, projection.noise), observed


def scores_at(axes: Uncorrelated, observed: np.ndarray, x: np.ndarray, pool: np.ndarray) -> np.ndarray:
    """S, (draws, runs), for observations (draws, runs, q) of the runs at x."""
    flat, over_pool = (observed @ axes.turn).reshape(-1, len(axes.turn)), axes.moments(pool)
    batches = log_densities(flat, *over_pool, axes.noise)
    pooled = np.concatenate([log_mean(logs, (1, 2)) + math.log(logs.shape[1]) for logs in batches])
    mean_density = np.logaddexp(pooled, _smooth_mean(flat, *over_pool, axes.noise))
    mean, variance = axes.moments(x)
    misses = np.tile(mean, len(observed)) - flat.T
    own = axes.density(LONG_TAILED).misfits(np.zeros(len(mean)), misses, np.tile(variance, len(observed)))[1]
    return (mean_density + own).reshape(observed.shape[:2])


def log_densities(
    observed: np.ndarray, mean: np.ndarray, variance: np.ndarray, noise: np.ndarray
) -> Iterator[np.ndarray]:
    """Logs of terms that sum to the density, (observations, terms, points), in batches that stay in cache."""
    if not is_diagonal(noise):
        density = Density(noise, LONG_TAILED)
        yield from (-density.misfits(each, mean, variance)[1][None, None] for each in observed)
        return
    own = np.diag(noise)[:, None]
    mean, variance, observed = mean / np.sqrt(own), variance / own, observed / np.sqrt(own.T)
    powers, forms = np.hstack([observed**2, observed, np.ones((len(observed), 1))]), []
    for a, b, weight in LONG_TAILED:  # each log density is a quadratic in the observations
        precision = 1 / (a * variance + b)
        constant = math.log(weight) + np.sum(np.log(precision) - mean**2 * precision, axis=0) / 2
        forms.append(np.vstack([-precision / 2, mean * precision, constant]))
    stacked = np.hstack(forms)
    for rows in np.array_split(powers, math.ceil(len(powers) / 16)):
        yield (rows @ stacked).reshape(len(rows), len(forms), -1)
