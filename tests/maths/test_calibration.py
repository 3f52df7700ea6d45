from functools import partial

import numpy as np
import pytest
from scipy import stats

from nroy.diagnostics.judging import Criterion, matcher_for
from nroy.maths.basis.vectors import BasisSettings, candidate_basis, choose_basis
from nroy.maths.basis.whitened import Whitened
from nroy.maths.emulators.folds import fit_field
from nroy.maths.emulators.gp_fit import fit_emulators
from nroy.maths.matching.calibration import held_out_rates, predictive_quantile
from nroy.storage.basis_file import Reduced


def test_the_quantile_covers_new_runs_where_the_plain_one_does_not():
    rng, runs = np.random.default_rng(0), stats.t(5)
    samples = runs.rvs((2000, 1, 62), random_state=rng)
    assert np.mean([runs.cdf(predictive_quantile(each, 0.995)) for each in samples]) > 0.99
    assert np.mean([runs.cdf(np.quantile(each, 0.995)) for each in samples]) < 0.985


def world(seed, signal, runs=40, cells=150):
    """A model with weather, in units of the error."""
    rng = np.random.default_rng(seed)
    x, slopes, patterns = rng.random((runs + 25, 4)), rng.normal(size=(4, 6)), rng.normal(size=(6, cells))
    fields = signal * (np.tanh(2 * (x - 0.5) @ slopes) @ patterns + 0.2 * rng.normal(size=(len(x), cells)))
    fields -= fields[:runs].mean(0)
    for new in range(runs, len(x)):
        both = np.vstack([fields[:runs], fields[new] + rng.normal(size=cells)])
        yield x[:runs], Whitened.from_gram(both @ both.T, both[:-1] @ both[:-1].T, cells), x[[new]]


def test_a_rotated_basis_keeps_the_truth_only_under_the_calibrated_bound():
    settings, kept, claimed = BasisSettings("rotated", vectors=3), {"calibrated": [], "coefficient": []}, None
    for x, whitened, truth in world(0, 0.15):
        fit = fit_field(x, whitened, candidate_basis(whitened, settings, "rotated"), settings, fit_emulators)
        for kind, verdicts in kept.items():
            reduced = Reduced(whitened, fit.basis, settings, np.arange(len(x)), x, x[:0])
            verdicts.append(matcher_for(reduced, fit, Criterion(kind, 0.995, 0, x)).score(truth)[0] < 1)
        claimed = claimed or held_out_rates(whitened, fit, settings, 0.995, 0)
    assert np.mean(kept["calibrated"]) >= 0.96 and claimed["calibrated"] < 0.03
    assert np.mean(kept["coefficient"]) < 0.5 and claimed["coefficient"] > 0.5


def test_folds_never_see_their_held_out_runs():
    x, whitened, _ = next(world(1, 1.0))
    settings = BasisSettings("svd")
    fit = partial(fit_field, x, settings=settings, fitter=fit_emulators)
    before = fit(whitened=whitened, basis=candidate_basis(whitened, settings, "svd"))
    assert sorted(np.concatenate([fold.held for fold in before.folds])) == list(range(40))
    runs = whitened.runs.copy()
    runs[before.folds[0].held] *= 3
    changed = Whitened(
        runs - runs.mean(0), whitened.target, whitened.validation, whitened.plain, whitened.cells
    )
    after = fit(whitened=changed, basis=candidate_basis(changed, settings, "svd"))
    np.testing.assert_allclose(after.folds[0].emulators.y, before.folds[0].emulators.y, atol=1e-8)


@pytest.mark.parametrize(
    ("inside", "outside", "method"), [(0, 0, "svd"), (30, 0, "rotated"), (30, 30, "svd")]
)
def test_auto_rotates_only_to_end_a_terminal_case(inside, outside, method):
    _, whitened, _ = next(world(2, 1.0))
    axes = np.linalg.svd(whitened.runs)[2]
    moved = Whitened(
        whitened.runs,
        20 * axes[0] + inside * axes[30] + outside * axes[-1],
        whitened.validation,
        whitened.plain,
        whitened.cells,
    )
    assert choose_basis(moved, BasisSettings(), 0.995).method == method
