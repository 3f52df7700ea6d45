"""The likelihood bound, against SciPy's densities and against fresh observations."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, multivariate_t

from nroy.config.method import Matching
from nroy.diagnostics.judging import Criterion, matcher_for, observed_anew
from nroy.maths.basis.vectors import BasisSettings, candidate_basis
from nroy.maths.basis.whitened import Whitened
from nroy.maths.emulators import kernel
from nroy.maths.emulators.gp import Emulators
from nroy.maths.emulators.selection import EmulatorSettings, _gains, fit_chosen, with_vectors
from nroy.maths.matching.likelihood import (
    GATE_SHARE,
    LONG_TAILED,
    HeldOutScores,
    is_crowded,
    likelihood_bound,
    scores_at,
)
from nroy.maths.matching.matchers import FieldMatcher, WaveMatcher
from nroy.maths.matching.together import Evidence, Observed, find_repeats, rules_for
from nroy.maths.space import Encoding
from nroy.storage.basis_file import Reduced

AUTO = EmulatorSettings("auto", "auto", "screened")
SHARED = EmulatorSettings("auto", "shared", "screened")


def random_field(rng, joint, diagonal, q=11):
    x, root = rng.random((40, 3)), rng.normal(size=(q, 2 * q)) / 9
    beta = rng.uniform(0.5, 3, (1 if joint else q, 3)).repeat(q if joint else 1, axis=0) * [1, 0, 1]
    y = np.sin(x @ rng.normal(size=(3, q)) * 3) + rng.normal(0, 0.1, (40, q))
    noise = np.diag(rng.uniform(0.05, 2, q)) if diagonal else root @ root.T
    return FieldMatcher(Emulators(x, y, beta, np.full(q, 0.01), True, joint), y[0] + 0.3, noise, 7.0)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("diagonal", [False, True])
def test_the_compiled_density_is_a_mixture_of_gaussians(joint, diagonal):
    rng = np.random.default_rng(0)
    field, points = random_field(rng, joint, diagonal), rng.random((37, 3))
    mean, variance = field.emulators.predict(points)
    np.testing.assert_allclose(
        kernel.predict(kernel.pack(field.emulators), points), (mean, variance), atol=1e-9
    )
    np.testing.assert_allclose(field.predict(points), (mean, variance), atol=1e-9)
    perfect = multivariate_normal(cov=field.noise).logpdf(0 * field.target)
    expected = [
        perfect
        - logsumexp(
            [
                np.log(w) + multivariate_normal(m, a * v + b * field.noise).logpdf(field.target)
                for a, b, w in LONG_TAILED
            ]
        )
        for m, v in zip(mean, field.emulators.full(variance), strict=True)
    ]
    coefficient, deviance = field.misfits(points, LONG_TAILED)
    np.testing.assert_allclose(deviance, expected, rtol=1e-8)
    np.testing.assert_allclose(coefficient, field.coefficient(points), rtol=1e-8)

    pool = rng.random((50, 3))  # the folds score many observations at once, by another route
    bound = likelihood_bound(field, pool, 0, 1e9, smoothed=True)
    many = scores_at(field.uncorrelated, np.tile(field.target, (1, 37, 1)), points, pool)[0]
    np.testing.assert_allclose(many, deviance + bound.log_mean, atol=1e-4)
    middle = field.under(replace(bound, threshold=np.median(many) + 0.01))
    np.testing.assert_array_equal(middle.score(points) < 1, many < middle.bound.threshold)


def fitted(x, runs, sigma=1.0, emulator=AUTO):
    runs = (runs - runs.mean(0)) / sigma
    whitened = Whitened(runs, runs[0], runs[:0], runs @ runs.T, runs.shape[1])
    settings = with_vectors(BasisSettings("svd", vectors="auto"), whitened, x, Encoding())
    reduced = Reduced(
        whitened, candidate_basis(whitened, settings, "svd"), settings, np.arange(len(x)), x, x[:0]
    )
    return reduced, fit_chosen(x, whitened, reduced.basis, settings, emulator, Encoding())


def model(x, rng):
    signal = np.column_stack([np.sin(3 * x[:, 0]), x[:, 1] * (1 + x[:, 2]), x[:, 2] ** 2 - x[:, 3]])
    return signal @ np.random.default_rng(1).normal(0, 3, (3, 30)) + rng.normal(0, 0.3, (len(x), 30))


def test_fresh_truths_are_kept_at_the_level_in_less_space_and_strangers_are_not():
    rng = np.random.default_rng(2)
    x, truths, pool = rng.random((50, 4)), rng.random((400, 4)), rng.random((1024, 4))
    runs = model(x, rng)
    reduced, fit = fitted(x, runs)
    assert 3 <= reduced.basis.q <= 8
    projection = reduced.projection()
    targets = projection.coefficients(model(truths, rng) - runs.mean(0) + rng.standard_normal((400, 30)))
    field = matcher_for(reduced, fit, Criterion("likelihood", 0.9, 0, pool))
    kept = [
        observed_anew(field, z, 0, pool).score(truth[None])[0] < 1
        for z, truth in zip(targets, truths, strict=True)
    ]
    assert 0.85 < np.mean(kept) < 0.97
    assert np.mean(observed_anew(field, targets[0], 0, pool).score(pool) < 1) < 0.2
    assert observed_anew(field, targets[0] + 200, 0, pool).score(pool).min() > 1  # the gate


def test_no_choice_depends_on_the_size_of_the_errors_and_space_shrinks_with_them():
    rng = np.random.default_rng(3)
    x, pool = rng.random((40, 4)), rng.random((4000, 4))
    runs, choices, left = model(x, rng), set(), []
    for sigma in (8, 4, 2, 1):
        reduced, fit = fitted(x, runs, sigma)
        choices.add((reduced.basis.q, fit.emulators.linear, fit.emulators.joint))
        left.append(
            np.mean(matcher_for(reduced, fit, Criterion("likelihood", 0.995, 0, pool)).score(pool) < 1)
        )
    assert len(choices) == 1 and left == sorted(left, reverse=True) and left[-1] < left[0] / 3


def test_leaving_one_out_in_closed_form_equals_refitting():
    emulators = random_field(np.random.default_rng(8), True, True, 3).emulators
    x, y, expected = emulators.x, emulators.y, []
    for k in range(len(x)):
        others = replace(emulators, x=np.delete(x, k, 0), y=np.delete(y, k, 0))
        mean, variance = others.predict(x[[k]])
        predicted = multivariate_t(mean[0], others.full(variance)[0], 5).logpdf(y[k])
        expected.append(predicted - multivariate_t(0 * y[k], np.diag(y.var(0, ddof=1)), 5).logpdf(y[k]))
    np.testing.assert_allclose(_gains(emulators, 0.0), expected, rtol=1e-6)


def test_cross_validation_finds_separate_correlations():
    rng = np.random.default_rng(4)
    x = rng.random((48, 3))
    x = np.concatenate([x, 1 - x])  # so that the three outputs are all but uncorrelated
    whitened = np.sin(14 * x) * [30, 3, 0.3] + rng.normal(0, 1e-3, x.shape)
    assert not fitted(x, whitened)[1].emulators.joint


def test_hundreds_of_runs_are_screened():
    rng = np.random.default_rng(5)
    x, new = rng.random((160, 12)), rng.random((200, 12))

    def output(x):
        return (np.sin(5 * x[:, 2]) * x[:, 7] + x[:, 9] ** 2)[:, None]

    reduced, fit = fitted(x, output(x) + rng.normal(0, 0.01, (160, 1)))
    assert {2, 7} <= set(np.flatnonzero(fit.emulators.beta[0])) and np.count_nonzero(fit.emulators.beta) < 8
    predicted = fit.emulators.predict(new)[0] @ reduced.basis.vectors(reduced.whitened) + output(x).mean()
    assert np.std(predicted - output(new)) < 0.02
    assert all(np.any(fold.emulators.beta != fit.emulators.beta) for fold in fit.folds)


def test_one_wild_run_does_not_set_the_threshold_but_two_do():
    scores, folds = np.random.default_rng(6).exponential(1, (40, 62)), np.arange(62) % 8

    def threshold(wild):
        return HeldOutScores(scores + 100 * (np.arange(62) < wild), folds, 1.0).threshold(0.995)

    assert threshold(0) == pytest.approx(-np.log(0.005), abs=0.4)
    assert threshold(1) < 7 and threshold(2) > 100


def test_only_runs_in_the_judged_space_set_the_threshold_and_each_setting_once():
    rng = np.random.default_rng(6)
    scores, x, folds = rng.exponential(1, (40, 120)) - 3, rng.random((120, 2)), np.arange(120) % 8

    def threshold(inside, x=x, outside=-500):
        kept = np.arange(120) < inside
        return HeldOutScores(np.where(kept, scores, outside), folds, 1.0).standing(x, kept).threshold(0.995)

    first = HeldOutScores(scores[:, :30], folds[:30], 1.0).threshold(0.995)
    assert threshold(30) == first == threshold(120, np.tile(x[:30], (4, 1))) < 3
    assert threshold(5) == pytest.approx(np.log(400)) and threshold(5, outside=50) >= 50


def test_runs_that_crowd_in_one_place_do_not_cost_truths_elsewhere():
    rng = np.random.default_rng(5)
    slopes, phases = rng.normal(size=(8, 12)), rng.uniform(0, 6, 12)
    spread, truths, pool = rng.random((20, 8)), rng.random((150, 8)), rng.random((256, 8))
    x = np.vstack([spread, rng.normal(0.4, 0.05, (60, 8))])
    runs, observed = (100 * np.sin((each - 0.5) @ slopes + phases) for each in (x, truths))
    reduced, fit = fitted(x, runs, emulator=SHARED)
    field = matcher_for(reduced, fit, Criterion("likelihood", 0.995, 0, pool))
    targets = reduced.projection().coefficients(observed - runs.mean(0) + rng.normal(size=observed.shape))
    assert np.mean(scores_at(field.uncorrelated, targets[None], truths, pool) < field.bound.threshold) > 0.97
    in_crowd = np.arange(80) >= 20
    assert is_crowded(fit, np.ones(80, bool), pool) and not is_crowded(fit, ~in_crowd, pool)
    assert not is_crowded(fit, in_crowd, rng.normal(0.4, 0.05, (256, 8)))  # they fill a space that small


def test_the_sum_of_metrics_keeps_fresh_truths_at_its_level_in_less_space_than_each_alone():
    rng = np.random.default_rng(9)
    x, truths, pool = rng.random((40, 4)), rng.random((200, 4)), rng.random((256, 4))
    runs, names = model(x, rng)[:, :8], list("abcdefgh")
    observed = model(truths, rng)[:, :8] - runs.mean(0) + rng.standard_normal((200, 8))
    fits = dict(zip(names, (fitted(x, each[:, None], emulator=SHARED) for each in runs.T), strict=True))

    def waves(share):
        criterion = Criterion("likelihood", 1 - 0.05 / 8, 0, pool, share)
        fields = {name: matcher_for(*fits[name], criterion) for name in names}
        evidence = {
            name: Evidence(
                fields[name], fit, reduced.whitened, reduced.settings, range(40), np.ones(40, bool)
            )
            for name, (reduced, fit) in fits.items()
        }
        rules = rules_for(evidence, [names], criterion.joint_level(8), pool, 0) if share < 1 else []
        slopes = [reduced.projection().coefficients(np.ones(1)) for reduced, _ in fits.values()]
        for values in observed:
            anew = {
                name: observed_anew(fields[name], value * slope, 0, pool)
                for name, value, slope in zip(names, values, slopes, strict=True)
            }
            yield WaveMatcher(
                anew, together=Observed(anew, pool).rule(names, rules[0].threshold) if rules else None
            )

    together, apart = list(waves(GATE_SHARE)), itertools.islice(waves(1), 20)
    kept = [wave.score(truth[None])[0] < 1 for wave, truth in zip(together, truths, strict=True)]
    left = [np.mean([wave.score(pool) < 1 for wave in some]) for some in (together[:20], apart)]
    assert 0.92 < np.mean(kept) < 0.995 and left[0] < 0.8 * left[1]
    wave = together[0]
    np.testing.assert_array_equal(wave.score(pool, 1.0) < 1, wave.in_detail(pool).wave < 1)


def test_a_map_in_other_units_is_a_repeat_but_another_map_of_the_same_drivers_is_not():
    rng = np.random.default_rng(10)
    x = rng.random((30, 4))
    drivers = np.sin(3 * x)

    def evidence(runs):
        reduced, fit = fitted(x, runs, emulator=SHARED)  # observed as the first run, with no noise
        field = matcher_for(reduced, fit, Criterion("coefficient", 0.9, 0, x))
        return Evidence(field, fit, reduced.whitened, reduced.settings, range(30), np.ones(30, bool))

    heat, rain = (drivers * sizes @ rng.normal(size=(4, 20)) for sizes in ([3, 2, 1, 1], [1, 1, 2, 3]))
    fields = {"blurred": evidence(-heat / 2), "heat": evidence(heat), "rain": evidence(rain)}
    assert find_repeats(fields) == {"blurred": "heat"}


@pytest.mark.parametrize("tolerate", [0, 2])
def test_a_waves_risk_is_shared_and_the_order_of_its_fields_changes_no_verdict(tolerate):
    wave = Matching(level=0.99, level_for="wave", tolerate=tolerate)
    assert (1 - wave.field_level(6)) * 6 / (tolerate + 1) == pytest.approx(0.01) == wave.wave_risk(6)
    assert Matching(level=0.99).wave_risk(6) == pytest.approx(0.06)
    rng = np.random.default_rng(7)
    points, fields = rng.random((500, 3)), {}
    for k in range(5):
        field = random_field(rng, True, True, 3)
        fields[str(k)] = field.under(likelihood_bound(field, points, 0.5 - k / 4, 1e9))
    ordered = WaveMatcher(fields, tolerate).in_best_order(points)
    failures = sum(field.score(points) >= 1 for field in fields.values())
    assert ordered.order != tuple(fields) and 0 < np.mean(failures <= tolerate) < 1
    np.testing.assert_array_equal(ordered.score(points, 1.0) < 1, failures <= tolerate)
