"""The likelihood bound's threshold on S.

For stated errors it comes from runs that the folds held out, taken as observations. Those have no bias, so
for a learnt discrepancy it comes from Markov's inequality.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from nroy.maths.basis.vectors import BasisSettings, Projection, chi2_bound
from nroy.maths.basis.whitened import Whitened
from nroy.maths.emulators.folds import Fit
from nroy.maths.matching.bounds import LikelihoodBound
from nroy.maths.matching.calibration import calibrated_bound, lomax_excess
from nroy.maths.matching.density import Mixture
from nroy.maths.matching.implausibility import Comparison, Uncorrelated
from nroy.maths.matching.validation import Trial, fold_numbers, trials_of

# These and `_usual_scale` are judgements. benchmarks/bounds.py tests them on splits that chose nothing.
POOL = 1024  # points over which the density is averaged
DRAWS = 2500  # noisy observations in all, over the held-out runs
TAIL = 0.3  # the share of scores taken to follow an exponential tail
PRIOR_RUNS = 40  # how many runs of that tail its usual scale is worth
GATE_SHARE = 0.1  # of the chance of a mistake
# The noise is as stated, but an emulator can be far more wrong than it says; and rarely, so can the noise.
LONG_TAILED: Mixture = ((0.6, 1, 0.5), (1.5, 1, 0.4), (4, 1, 0.09), (30, 1, 0.009), (1000, 30, 0.001))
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

    def threshold(self, level: float, without: int = -1) -> float:
        """The value that a new run's S stays under with probability `level`.

        The tail's scale would rest on a few runs, and the space left grows exponentially with it. So it is
        drawn towards its usual value, and no one run counts for much. Two runs that disagree overrule that.
        """
        scores = self.scores[:, self.fold != without]
        start, least = np.quantile(scores, [1 - TAIL, max(0.0, level - 1.5 / scores.shape[1])])
        above = scores > start
        if level < 1 - TAIL or not above.any():
            return float(np.quantile(scores, level))
        runs = above.sum() ** 2 / np.sum(above.sum(0) ** 2)  # in effect
        seen = np.minimum(scores[above] - start, 4 * self.usual_scale).mean()
        scale = (runs * seen + PRIOR_RUNS * self.usual_scale) / (runs + PRIOR_RUNS)
        return float(max(least, start + lomax_excess(scale, runs + PRIOR_RUNS, (1 - level) / TAIL)))

    def wrongly_ruled_out(self, level: float) -> float:
        """Each fold is judged by a threshold from the others, or the rate would be right by construction."""
        others = np.array([self.threshold(level, without=k) for k in range(self.fold.max() + 1)])
        return float(np.mean(self.scores >= others[self.fold]))


def _log_mean(logs: np.ndarray, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """Not SciPy's logsumexp: these exponentials are most of the work, and single precision serves."""
    top = logs.max(axis, keepdims=True)
    shares = np.exp(np.maximum((logs - top).astype(np.float32), -40))
    return np.log(shares.mean(axis), dtype=float) + top.squeeze(axis)


def relative_to(field: Comparison, pool: np.ndarray, bound: LikelihoodBound) -> LikelihoodBound:
    """The bound for this field's observations. Nothing else in it depends on them."""
    log_mean = _log_mean(-field.misfits(pool[:POOL], bound.mixture)[1])
    if bound.smoothed:
        axes = field.uncorrelated
        log_mean = np.logaddexp(
            log_mean, _smooth_mean(field.target[None] @ axes.turn, *axes.moments(pool[:POOL]), axes.noise)[0]
        )
    return replace(bound, log_mean=float(log_mean))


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
    covariance, q = np.add(*_spreads(mean, variance, noise)), len(mean)
    miss = observed - mean.mean(1)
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
    unit = chi2_bound(len(field.target), 0.995) / 2  # so that scores run much as C over its bound does
    return relative_to(field, pool, LikelihoodBound(gate, threshold, 0.0, unit, mixture, smoothed))


def learnt_bound(field: Comparison, level: float, pool: np.ndarray) -> LikelihoodBound:
    """Under the mixture, exp(S) at the truth has mean 1, and Markov's inequality gives the threshold."""
    gate = float(_SCALES[-1]) * chi2_bound(len(field.target), 1 - GATE_SHARE * (1 - level))
    return likelihood_bound(field, pool, -math.log(1 - level), gate, NOISE_SCALES)


def calibrated_likelihood(
    field: Comparison,
    whitened: Whitened,
    fit: Fit,
    settings: BasisSettings,
    level: float,
    seed: int,
    pool: np.ndarray,
) -> LikelihoodBound:
    """The bound for stated errors."""
    trials = held_out_scores(field, whitened, fit, settings, pool, seed)
    gate_level = 1 - GATE_SHARE * (1 - level)
    gate, threshold = calibrated_bound(whitened, fit, settings, gate_level, seed), trials.threshold(level)
    if fit.basis.rotated:  # it gathers the noise of all directions, which the folds' draws do not show
        unturned = replace(fit, basis=replace(fit.basis, rotated=0))
        threshold += (gate - calibrated_bound(whitened, unturned, settings, gate_level, seed)) / 2
    return replace(
        likelihood_bound(field, pool, threshold, gate, smoothed=True),
        wrongly_ruled_out=trials.wrongly_ruled_out(level),
    )


def _usual_scale(field: Comparison, pool: np.ndarray) -> float:
    """It grows with the number of directions in which the field tells settings apart."""
    axes = field.uncorrelated
    signal, blur = _spreads(*axes.moments(pool[:POOL]), axes.noise)
    directions = min(np.trace(np.linalg.solve(signal + blur, signal)), pool.shape[1])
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
    return HeldOutScores(np.concatenate(scores, axis=1), fold_numbers(fit), _usual_scale(whole, pool))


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
    log_mean = np.logaddexp(_pool_means(flat, *over_pool, axes), _smooth_mean(flat, *over_pool, axes.noise))
    mean, variance = axes.moments(x)
    misses = np.tile(mean, len(observed)) - flat.T
    own = axes.density(LONG_TAILED).misfits(np.zeros(len(mean)), misses, np.tile(variance, len(observed)))[1]
    return (log_mean + own).reshape(observed.shape[:2])


def _pool_means(
    observed: np.ndarray, mean: np.ndarray, variance: np.ndarray, axes: Uncorrelated
) -> np.ndarray:
    """The log of the mean density over the points, for each of many observations."""
    if not axes.diagonal:
        return np.array(
            [_log_mean(-axes.density(LONG_TAILED).misfits(each, mean, variance)[1]) for each in observed]
        )
    own = np.diag(axes.noise)[:, None]
    mean, variance, observed = mean / np.sqrt(own), variance / own, observed / np.sqrt(own.T)
    powers, forms = np.hstack([observed**2, observed, np.ones((len(observed), 1))]), []
    for a, b, weight in LONG_TAILED:  # each log density is a quadratic in the observations
        precision = 1 / (a * variance + b)
        constant = math.log(weight) + np.sum(np.log(precision) - mean**2 * precision, axis=0) / 2
        forms.append(np.vstack([-precision / 2, mean * precision, constant]))
    stacked = np.hstack(forms)
    in_cache = np.array_split(powers, -(-len(powers) // 16))
    return np.concatenate([_log_mean(rows @ stacked, 1) for rows in in_cache]) + math.log(len(forms))
