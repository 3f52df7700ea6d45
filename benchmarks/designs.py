"""What each criterion for the next design does to the following wave: the table of docs/tuning.md.

A first wave is matched in edition 2. Each criterion then designs a second in what it left.
"""

import argparse

import numpy as np
from bounds import defaults
from threadpoolctl import threadpool_limits

from nroy.diagnostics.judging import Criterion, matcher_for
from nroy.example.model import TRUTH, surface_temperature
from nroy.maths.basis.vectors import BasisSettings, candidate_basis
from nroy.maths.basis.whitened import Whitened
from nroy.maths.emulators.selection import with_vectors
from nroy.maths.matching.likelihood import POOL
from nroy.maths.sampling.design import maximin_hypercube
from nroy.maths.sampling.next_design import Ground, next_design
from nroy.maths.sampling.subset_simulation import spread_from
from nroy.maths.space import Encoding
from nroy.stages.fit_emulators import fit_reduced
from nroy.storage.basis_file import Reduced

from common import SPACE, print_table

CRITERIA = ("maximin", "representative")
FIRST_SEED = 100  # the criterion was chosen on seeds below this, and on 3 and 6 parameters
BOX, POINTS = 100_000, 10_000


def toy(rng):
    """The model, in units of an independent error; the truth; and the runs in a wave."""

    def model(points):
        settings = map(SPACE.setting, SPACE.from_unit(points))
        return np.array([surface_temperature(setting)[::4, ::4].ravel() for setting in settings]) / 3

    return model, SPACE.to_unit(SPACE.row(TRUTH)), 62


def ripples(rng, d, runs):
    """Ten patterns whose strengths are waves and steps along random directions, with a little weather."""
    directions = rng.normal(size=(d, 10)) * np.geomspace(2.5, 0.6, d)[:, None]
    phases, patterns = rng.uniform(0, 6, 10), rng.normal(size=(10, 100)) * np.geomspace(6, 1, 10)[:, None]

    def model(points):
        along = (points - 0.5) @ directions
        strengths = np.sin(along + phases) + np.tanh(3 * along[:, ::-1]) / 2
        return strengths @ patterns + rng.normal(0, 0.2, (len(points), 100))

    return model, rng.random(d), runs


MODELS = {
    "the toy, coarse": toy,
    "made up, 4 parameters": lambda rng: ripples(rng, 4, 30),
    "made up, 8 parameters": lambda rng: ripples(rng, 8, 50),
}


def matched(x, runs, observed, entering, seed):
    config = defaults(2)
    field = config.fields["f"]
    fields = np.vstack([runs, observed]) - runs.mean(0)
    gram = fields @ fields.T
    whitened = Whitened.from_gram(gram, gram[:-1, :-1], len(observed))
    settings = with_vectors(BasisSettings(**field.basis.model_dump()), whitened, x, Encoding())
    basis = candidate_basis(whitened, settings, "svd")
    reduced = Reduced(whitened, basis, settings, np.arange(len(x)), x, x[:0])
    fit = fit_reduced(reduced, field.emulator, seed, Encoding())
    return matcher_for(reduced, fit, Criterion.of(config.matching, 1, seed, entering[:POOL]))


def trial(name, seed):
    """By criterion and `include_earlier`: the log share left, and whether the truth is kept."""
    rng = np.random.default_rng(seed)
    model, truth, size = MODELS[name](rng)
    x, box = maximin_hypercube(size, len(truth), rng), rng.random((BOX, len(truth)))
    runs, observed = model(x), model(truth[None])[0]
    observed = observed + rng.standard_normal(len(observed))
    first = matched(x, runs, observed, box, seed)
    if first.score(truth[None])[0] >= 1:
        return None  # the first wave lost it
    left, earlier = box[first.score(box, 1.0) < 1], first.score(x) < 1
    left = left[:POINTS] if len(left) >= POINTS else spread_from(first.score, left, POINTS, seed)

    def outcome(x, runs):
        kept = matched(x, runs, observed, left, seed).score(np.vstack([truth, left]), 1.0) < 1
        return np.log((kept[1:].sum() + 0.5) / POINTS), kept[0]

    results = []
    for criterion in CRITERIA:
        new = next_design(Ground(left, x, Encoding()), size, criterion)
        alone = both = outcome(new, output := model(new))
        if earlier.any():
            both = outcome(np.vstack([new, x[earlier]]), np.vstack([output, runs[earlier]]))
        results.append([alone, both])
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=12)
    seeds, rows = range(FIRST_SEED, FIRST_SEED + parser.parse_args().seeds), []
    for name in MODELS:
        trials = np.array([found for seed in seeds if (found := trial(name, seed))])
        for k, earlier in enumerate(("no", "yes")):
            logs, kept = trials[:, :, k].T
            gain = logs[1] - logs[0]
            ratio, low, high = np.exp(
                gain.mean() + np.array([0, -2, 2]) * gain.std(ddof=1) / len(gain) ** 0.5
            )
            shares = [f"{share:.1%}" for share in np.exp(logs.mean(1))]
            truths = f"{kept[0].sum():.0f} and {kept[1].sum():.0f} of {len(trials)}"
            rows.append([name, earlier, *shares, f"{ratio:.2f} ({low:.2f} to {high:.2f})", truths])
    print_table(["model", "`include_earlier`", *CRITERIA, "ratio (95% interval)", "truth kept"], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
