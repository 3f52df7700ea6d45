"""Fields judged together: their likelihoods are multiplied, and Pratt's rule is applied once.

    S(x) = sum_f w_f D_f(x) + log mean exp(-sum_f w_f D_f(x'))          keep x if S(x) < threshold

The threshold comes from held-out runs, the same run in every field, so it covers emulators that err together.
Errors that fields share are allowed for in two ways: stated ones are partly shared in those trials, and
learnt ones, which cannot be tried, get a power w below 1. docs/bounds.md gives the reasons and the figures.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag, polar
from scipy.special import logsumexp

from nroy.maths.basis.vectors import BasisSettings
from nroy.maths.basis.whitened import Whitened
from nroy.maths.emulators.folds import Fit
from nroy.maths.matching.bounds import Bound, LikelihoodBound, Together, score_unit
from nroy.maths.matching.density import LONG_TAILED, Density
from nroy.maths.matching.implausibility import Uncorrelated
from nroy.maths.matching.likelihood import (
    DRAWS,
    POOL,
    HeldOutScores,
    gaussian_log_mean,
    is_crowded,
    log_densities,
    log_mean,
    rotation_allowance,
    stand_ins,
    usual_scale,
)
from nroy.maths.matching.matchers import FieldMatcher
from nroy.maths.matching.ranges import RangeBound, fold_scale
from nroy.maths.matching.validation import trials_of

# These were chosen on the first seeds of benchmarks/together.py, and are tested on its later ones.
SHARED = 0.15  # the correlation between fields' stated errors that the threshold allows for
SHARED_BIAS = 0.13  # and between learnt ones
_TAIL = 0.1  # of a sum of metrics
_STEEPER = 0.75  # on the usual scale, which then is within a seventh of chi-squared's for 2 to 8 directions
_LONGER = 1.25  # for maps. With the usual scale, three of E3SM's keep 97% of truths in benchmarks/bounds.py
# Judgements. Independent observations of one quantity come as close as this about one time in nine.
_SAME_RUNS = 0.01  # the most of a repeat's variance that its original may leave unexplained
_SAME_OBSERVATIONS = 0.2  # and the most, in sigmas, by which it may miss the repeat's observations


@dataclass(frozen=True)
class Evidence:
    """A field that has a likelihood, and the runs that its emulators were tried on."""

    matcher: FieldMatcher
    fit: Fit
    whitened: Whitened
    settings: BasisSettings
    ids: Sequence[str]  # of the training runs; fields may have lost different ones
    inside: np.ndarray  # which of them lie in the space that is judged


def find_repeats(fields: Mapping[str, Evidence]) -> dict[str, str]:
    """Each field that says nothing new, and the one that it repeats. Of a pair, the sharper counts.

    Runs that agree are not enough: two observations of related outputs are two pieces of evidence.
    """
    values = {name: _in_sigmas(field) for name, field in fields.items()}
    # Rounded, so that ties keep the fields' order.
    spread = {name: float(f"{runs.var(0).sum():.3g}") for name, (runs, _) in values.items()}
    repeats: dict[str, str] = {}
    distinct: list[str] = []
    for name in sorted(fields, key=lambda name: -spread[name]):
        for other in distinct:
            _, mine, theirs = np.intersect1d(fields[name].ids, fields[other].ids, return_indices=True)
            if _follows(values[name][0][mine], values[name][1], values[other][0][theirs], values[other][1]):
                repeats[name] = other
                break
        else:
            distinct.append(name)
    return repeats


def _in_sigmas(field: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """The runs, (n, q), and the observations, (q,), in units of the error."""
    matcher, y = field.matcher, field.fit.emulators.y
    if isinstance(bound := matcher.bound, RangeBound):
        return bound.values(y) / bound.stated_sigma, np.array([bound.observed]) / bound.stated_sigma
    whiten = np.linalg.inv(np.linalg.cholesky(matcher.noise)).T
    return y @ whiten, matcher.target @ whiten


def _follows(runs: np.ndarray, observed: np.ndarray, other_runs: np.ndarray, other: np.ndarray) -> bool:
    """Whether the other field, turned and scaled, gives both this field's runs and its observations.

    Any linear map would be too much: a field with a vector for each run can be mapped to every other.
    """
    if len(runs) < 3:
        return False
    centre, other_centre = runs.mean(0), other_runs.mean(0)
    runs, other_runs = runs - centre, other_runs - other_centre
    left, sizes, right = np.linalg.svd(other_runs.T @ runs, full_matrices=False)  # as in Procrustes' problem
    slopes = left @ right * sizes.sum() / (np.sum(other_runs**2) or 1.0)
    unexplained = np.sum((runs - other_runs @ slopes) ** 2)
    gap = np.sqrt(np.mean((observed - centre - (other - other_centre) @ slopes) ** 2))
    return bool(unexplained < _SAME_RUNS * np.sum(runs**2) and gap < _SAME_OBSERVATIONS)


@dataclass(frozen=True)
class _Predictions:
    """What some emulators of a field with stated errors predict over the pool. Observations are (m, q)."""

    mean: np.ndarray  # (q, pool) along uncorrelated axes
    variance: np.ndarray
    noise: np.ndarray  # (q, q)

    def over_pool(self, observed: np.ndarray) -> np.ndarray:
        """D for each observation at each point of the pool."""
        batches = log_densities(observed, self.mean, self.variance, self.noise)
        return np.concatenate([-log_mean(logs, 1) - math.log(logs.shape[1]) for logs in batches])

    def paired(self, observed: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """D for each observation under moments of its own, (q, m)."""
        return Density(self.noise, LONG_TAILED).misfits(np.zeros(len(mean)), mean - observed.T, variance)[1]

    def as_gaussian(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The observations on the scale of `mean`, and the log of that change of scale's Jacobian."""
        return observed, np.zeros(len(observed))


@dataclass(frozen=True)
class _WarpedPredictions(_Predictions):
    """The moments are on the warped scale, and the observations in the metric's own units."""

    bound: RangeBound

    @classmethod
    def of(cls, bound: RangeBound, mean: np.ndarray, variance: np.ndarray) -> Self:
        """From the moments of the coefficient."""
        centre, scale = bound.warped(mean.T, variance.T)
        noise = np.mean((bound.stated_sigma * bound.warp.slope(bound.warp.inverse(centre))) ** 2)
        return cls(centre[None], scale[None] ** 2, np.array([[noise]]), bound)

    def over_pool(self, observed: np.ndarray) -> np.ndarray:
        return self.bound.deviance(observed, self.mean, np.sqrt(self.variance))

    def paired(self, observed: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return self.bound.deviance(observed[:, 0], *self.bound.warped(mean.T, variance.T))

    def as_gaussian(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        local = self.bound.stated_sigma * self.bound.warp.slope(observed[:, 0])
        return self.bound.warp(observed), np.log(local / math.sqrt(self.noise[0, 0]))


def _predictions(bound: Bound, axes: Uncorrelated, pool: np.ndarray) -> _Predictions:
    if isinstance(bound, RangeBound):
        return _WarpedPredictions.of(bound.restated(0.0, 1 / axes.turn[0, 0]), *axes.moments(pool))
    return _Predictions(*axes.moments(pool), axes.noise)


class _Product:
    """Some fields with stated errors, over the pool, for m sets of observations at once."""

    def __init__(self, fields: Sequence[_Predictions], observed: Sequence[np.ndarray]) -> None:
        pairs = list(zip(fields, observed, strict=True))
        self.deviances = np.array([field.over_pool(own) for field, own in pairs])  # (fields, m, pool)
        values, jacobians = zip(*(field.as_gaussian(own) for field, own in pairs), strict=True)
        mean = np.vstack([field.mean for field in fields])
        self._owner = np.repeat(np.arange(len(fields)), [len(field.mean) for field in fields])
        self._miss, self._jacobians = np.hstack(values) - mean.mean(1), np.array(jacobians)
        self._signal = np.atleast_2d(np.cov(mean, bias=True))
        self._noise = block_diag(*(field.noise for field in fields))
        self._blur = self._noise + np.diag(np.concatenate([field.variance.mean(1) for field in fields]))

    def log_mean(self, counted: np.ndarray) -> np.ndarray:
        """Of the product of the `counted` fields' densities, with a Gaussian estimate added."""
        rows = counted[self._owner]
        block = np.ix_(rows, rows)
        smooth = gaussian_log_mean(
            self._miss[:, rows], (self._signal + self._blur)[block], self._noise[block]
        )
        pooled = log_mean(-np.tensordot(counted.astype(float), self.deviances, 1), 1)
        return np.logaddexp(pooled, smooth + counted @ self._jacobians)

    def usual_scale(self, counted: np.ndarray, parameters: int) -> float:
        """Of the tail of S, for the `counted` fields."""
        block = np.ix_(counted[self._owner], counted[self._owner])
        return usual_scale(self._signal[block], self._blur[block], parameters)


class Observed:
    """The fields against their real observations, from which the rule for any group of them follows."""

    def __init__(self, fields: Mapping[str, FieldMatcher], pool: np.ndarray) -> None:
        pool = pool[:POOL]
        self._fields, self._parameters = fields, pool.shape[1]
        self._learnt = {name: field.judge(pool)[1] for name, field in fields.items() if field.is_learnt}
        self.stated = [name for name in fields if name not in self._learnt]
        if stated := [fields[name] for name in self.stated]:
            predictions = [_predictions(field.bound, field.uncorrelated, pool) for field in stated]
            self._product = _Product(predictions, [_observations(field) for field in stated])

    def counted(self, names: Sequence[str]) -> np.ndarray:
        """Which of the fields with stated errors are among these."""
        return np.isin(self.stated, names)

    def usual_scale(self, names: Sequence[str]) -> float:
        """Of the tail of S, for those of these fields whose errors are stated."""
        return self._product.usual_scale(self.counted(names), self._parameters)

    def rule(self, names: Sequence[str], threshold: float) -> Together:
        """Learnt fields are averaged as the stated ones weigh the pool, which keeps Markov's bound."""
        counted, learnt = self.counted(names), [name for name in names if name in self._learnt]
        total, weights, power = 0.0, np.zeros(1), 1.0
        if counted.any():
            total, weights = self._product.log_mean(counted)[0], -self._product.deviances[counted, 0].sum(0)
        if learnt:
            deviances = np.array([self._learnt[name] for name in learnt])
            power, weights = _learnt_power(deviances), np.broadcast_to(weights, deviances.shape[1])
            total += logsumexp(weights - power * deviances.sum(0)) - logsumexp(weights)
        directions = min(sum(len(self._fields[name].target) for name in names), self._parameters)
        powers = {name: power if name in learnt else 1.0 for name in names}
        return Together(powers, threshold, float(total), score_unit(directions))


def _observations(field: FieldMatcher) -> np.ndarray:
    """As `_Predictions` takes them."""
    if isinstance(field.bound, RangeBound):
        return np.array([[field.bound.observed]])
    return field.target[None] @ field.uncorrelated.turn


def _learnt_power(deviances: np.ndarray) -> float:
    """One over what correlated terms add to the variance of a sum. A field that says little adds little."""
    sizes = deviances.std(1) + np.finfo(float).eps
    return float(1 / (1 - SHARED_BIAS + SHARED_BIAS * sizes.sum() ** 2 / (sizes @ sizes)))


@dataclass(frozen=True)
class _StandIns:
    """Runs that some emulators of a field have not seen, with noise, in place of its observations."""

    predictions: _Predictions
    runs: np.ndarray  # their numbers among all fields' runs
    observed: np.ndarray  # (runs, draws, q)
    deviance: np.ndarray  # (runs, draws) at each run's own parameters


class _Runs:
    """All fields' runs under one numbering, and noise for them that the fields partly share.

    The shared part does most harm if it looks like a change of parameters. So it moves each field as the
    leading patterns of all the fields' runs do.
    """

    def __init__(self, fields: Sequence[Evidence], d: int, seed: int) -> None:
        self.ids = np.unique(np.concatenate([field.ids for field in fields]))
        self.x = np.empty((len(self.ids), d))
        self.inside, outputs = np.empty(len(self.ids), bool), []
        for field in fields:
            y, rows = field.fit.emulators.y, self.numbers(field)
            self.x[rows], self.inside[rows] = field.fit.emulators.x[:, :d], field.inside
            outputs.append(np.zeros((len(self.ids), y.shape[1])))
            outputs[-1][rows] = y / np.linalg.norm(y)
        patterns = np.linalg.svd(np.hstack(outputs), full_matrices=False)[0]
        self._patterns = patterns * np.sign(patterns[np.abs(patterns).argmax(0), range(patterns.shape[1])])
        self.rng, self.draws = np.random.default_rng([seed, 15]), math.ceil(DRAWS / len(self.ids))
        most = max(each.shape[1] for each in outputs)
        self._shared = self.rng.standard_normal((self.draws, len(self.ids), most))

    def numbers(self, field: Evidence) -> np.ndarray:
        """Of the field's training runs."""
        return np.searchsorted(self.ids, field.ids)

    def noise(self, runs: np.ndarray, trained: np.ndarray, y: np.ndarray, size: int) -> np.ndarray:
        """Standard normal, (draws, runs, size), along a basis that gives the runs `trained` their y."""
        noise, q = (
            self.rng.standard_normal((self.draws, len(runs), size)),
            min(y.shape[1], self._shared.shape[2]),
        )
        shared = self._shared[:, runs, :q] @ polar(self._patterns[trained, :q].T @ (y - y.mean(0))[:, :q])[0]
        noise[..., :q] = math.sqrt(1 - SHARED) * noise[..., :q] + math.sqrt(SHARED) * shared
        return noise


def _stand_ins(field: Evidence, runs: _Runs, pool: np.ndarray) -> Iterator[_StandIns]:
    """From each fold. A run that only other fields have is drawn from this field's emulators."""
    fit, bound, numbers = field.fit, field.matcher.bound, runs.numbers(field)

    def tried(
        own: Bound, axes: Uncorrelated, held: np.ndarray, x: np.ndarray, observed: np.ndarray
    ) -> _StandIns:
        predictions, observed = _predictions(own, axes, pool), observed.transpose(1, 0, 2)
        mean, variance = (each.repeat(runs.draws, axis=1) for each in axes.moments(x))
        deviance = predictions.paired(observed.reshape(-1, observed.shape[2]), mean, variance)
        return _StandIns(predictions, held, observed, deviance.reshape(len(held), -1))

    for trial in trials_of(field.whitened, fit):
        fold, held = trial.fold, numbers[trial.fold.held]
        trained = np.delete(numbers, fold.held)
        if isinstance(bound, RangeBound):
            noise = runs.noise(held, trained, bound.values(np.delete(fit.emulators.y, fold.held, 0)), 1)
            observed = bound.values(fit.emulators.y[fold.held]) + bound.stated_sigma * noise
            axes = Uncorrelated.of(fold.emulators, np.eye(1))
            yield tried(bound.restated(*fold_scale(fit, fold)), axes, held, trial.x, observed)
        else:
            noise = runs.noise(held, trained, fold.emulators.y, len(fold.basis.spread))
            axes, observed = stand_ins(trial, field.settings, noise)
            yield tried(bound, axes, held, trial.x, observed @ axes.turn)
    lacking = np.setdiff1d(range(len(runs.ids)), numbers[np.concatenate([fold.held for fold in fit.folds])])
    if len(lacking):
        axes, y = field.matcher.uncorrelated, fit.emulators.y
        mean, variance = axes.moments(runs.x[lacking])
        drawn = mean.T + np.sqrt(variance.T) * runs.rng.standard_normal((runs.draws, *mean.T.shape))
        if isinstance(bound, RangeBound):
            observed = bound.values(drawn / axes.turn[0, 0]) + bound.stated_sigma * runs.noise(
                lacking, numbers, bound.values(y), 1
            )
        else:
            noise = runs.noise(lacking, numbers, y @ axes.turn, len(mean))
            observed = drawn + noise @ np.linalg.cholesky(axes.noise).T
        yield tried(bound, axes, lacking, runs.x[lacking], observed)


def _held_out_scores(
    fields: Sequence[Evidence], groups: np.ndarray, pool: np.ndarray, runs: _Runs
) -> tuple[np.ndarray, np.ndarray]:
    """S, (groups, draws, runs), for masks (groups, fields); and each run's fold in the first field.

    Runs that every field holds out together are scored together.
    """
    parts = [list(_stand_ins(field, runs, pool)) for field in fields]
    folds, places = np.empty((2, len(runs.ids), len(fields)), int)
    for k, own in enumerate(parts):
        for number, part in enumerate(own):
            folds[part.runs, k], places[part.runs, k] = number, np.arange(len(part.runs))
    scores = np.empty((len(groups), len(runs.ids), runs.draws))
    for combination in np.unique(folds, axis=0):
        rows = np.flatnonzero((folds == combination).all(1))
        chosen = [
            (own[number], places[rows, k])
            for k, (own, number) in enumerate(zip(parts, combination, strict=True))
        ]
        observed = [np.concatenate(part.observed[place]) for part, place in chosen]
        product = _Product([part.predictions for part, _ in chosen], observed)
        own_deviances = np.array([part.deviance[place].ravel() for part, place in chosen])
        for k, counted in enumerate(groups):
            scores[k, rows] = (counted @ own_deviances + product.log_mean(counted)).reshape(len(rows), -1)
    return scores.transpose(0, 2, 1), folds[:, 0]


def _with_tail(trials: HeldOutScores, fields: Sequence[Evidence]) -> HeldOutScores:
    """A sum of metrics is near chi-squared, whose tail turns exponential late, and is steeper by then.

    Maps miss the same runs, each in many directions. Their tail is longer, as their bulk already shows.
    """
    if all(len(field.matcher.target) == 1 for field in fields):
        return replace(trials, usual_scale=max(1.0, _STEEPER * trials.usual_scale), tail=_TAIL)
    bulk = float(np.ptp(np.quantile(trials.scores, [0.7, 0.9])))
    return replace(trials, usual_scale=max(trials.usual_scale, _LONGER * bulk))


def rules_for(
    fields: Mapping[str, Evidence], groups: Sequence[Sequence[str]], level: float, pool: np.ndarray, seed: int
) -> list[Together]:
    """For each group of these fields, the rule that keeps the truth with probability `level`.

    What learnt fields add to S at the truth has an exponential with mean 1 at most, whatever the stated ones
    say. So it is no worse than a standard exponential variable, and one is added to each trial.
    """
    observed = Observed({name: field.matcher for name, field in fields.items()}, pool)
    rules = [observed.rule(names, -math.log(1 - level)) for names in groups]
    tried = [k for k, names in enumerate(groups) if observed.counted(names).any()]
    if not tried:
        return rules
    stated = [fields[name] for name in observed.stated]
    counted, runs = np.array([observed.counted(groups[k]) for k in tried]), _Runs(stated, pool.shape[1], seed)
    scores, folds = _held_out_scores(stated, counted, pool[:POOL], runs)
    learnt = runs.rng.standard_exponential(scores.shape[1:])
    allowances = np.array(
        [
            rotation_allowance(field.whitened, field.fit, field.settings, level, seed)
            if isinstance(field.matcher.bound, LikelihoodBound)
            else 0.0
            for field in stated
        ]
    )
    crowded = any(is_crowded(field.fit, field.inside, pool[:POOL]) for field in stated)
    for k, own, group in zip(tried, scores, counted, strict=True):
        mixed = group.sum() < len(groups[k])
        trials = HeldOutScores(own + learnt if mixed else own, folds, observed.usual_scale(groups[k]))
        trials = _with_tail(trials.standing(runs.x, runs.inside, crowded), stated)
        rules[k] = replace(
            rules[k],
            threshold=trials.threshold(level) + float(group @ allowances),
            wrongly_ruled_out=trials.wrongly_ruled_out(level),
        )
    return rules
