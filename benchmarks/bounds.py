"""How often each edition keeps the truth, and how much space it leaves: a table of docs/bounds.md.

Train on 62 runs; take each other run plus noise drawn from W as the observations; see whether its own
parameters stay in NROY space. The default splits and seasons played no part in the choice of the method.
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from nroy.config.study import DEFAULT
from nroy.diagnostics.judging import Criterion, matcher_for, observed_anew
from nroy.maths.basis.vectors import BasisSettings, candidate_basis, chi2_bound
from nroy.maths.basis.whitened import Whitened
from nroy.maths.covariance.terms import Covariance, Distance, KernelTerm
from nroy.maths.emulators.selection import with_vectors
from nroy.maths.matching.likelihood import GATE_SHARE, POOL, scores_at
from nroy.maths.matching.matchers import WaveMatcher
from nroy.maths.matching.together import Evidence, Observed, rules_for
from nroy.maths.sampling.rejection import box_points
from nroy.maths.space import Encoding
from nroy.reading.configuration import make_config
from nroy.stages.fit_emulators import fit_reduced
from nroy.storage.basis_file import Reduced

import made_up
from common import COORDS, SHARED, print_table, toy_ensemble

ERRORS = {"tight": 0.3, "loose": 2.0, "correlated": 1.0}  # sigma, over the ensemble's typical spread
LENGTHS = {"plev": 10000, "lat": 10, "lon": 15, "year": 10}
DATA = ["E3SM", "FAMOUS", "toy", "series", "blow-ups", "scalars"]
EDITIONS = (2, 3)
THREE = "E3SM's three fields in one wave"
TRAINING, DRAWS, MAPPED = 62, 10, 12  # runs; noise draws a held-out run; runs whose space is measured


@dataclass(frozen=True)
class Case:
    data: str
    error: str
    split: int
    season: str


def load(case, rng):
    """Points, fields by name, and which runs may stand for the truth."""
    if case.data == "toy":
        x, runs, _ = toy_ensemble((250,), case.split)
        return x, {"toy": xr.DataArray(runs, COORDS, ("run", "lat", "lon"))[:, ::3, ::3]}, np.ones(250, bool)
    if case.data == "series":
        x, field = made_up.yearly_series(250, rng)
        return x, {"series": field}, np.ones(250, bool)
    if case.data == "blow-ups":
        x, field, unstable = made_up.blowing_up(250, rng)
        return x, {"blow-ups": field}, ~unstable  # the real world has not blown up
    if case.data == "scalars":
        x, fields, sound = load(replace(case, data="E3SM"), rng)
        return (
            x,
            {name: field.mean("plev").isel(lat=[rng.integers(24)]) for name, field in fields.items()},
            sound,
        )
    folder, names = ("famous_forest", ["broadleaf", "needleleaf"])
    if case.data == "E3SM":
        folder, names = ("e3sm_zonal", ["RELHUM", "T", "U"])
    values = pd.read_csv(SHARED / folder / "design.csv", index_col="run").to_numpy()
    runs = xr.load_dataset(SHARED / folder / "ensemble.nc")
    runs = runs.sel(season=case.season) if "season" in runs.dims else runs
    x = (values - values.min(0)) / np.ptp(values, axis=0)
    return x, {name: runs[name] for name in names}, np.ones(len(x), bool)


def whiten(field, error, sound):
    """In these coordinates, noise drawn from W is standard normal."""
    mask = field.notnull().all("run").values
    runs = field.values[:, mask].astype(float)
    term = KernelTerm(np.full(mask.sum(), ERRORS[error] * np.sqrt(runs[sound].var(0).mean())))
    if error == "correlated":
        distances = [
            Distance((k,), field[dim].values[:, None] / LENGTHS[dim]) for k, dim in enumerate(field.dims[1:])
        ]
        term = KernelTerm(term.sigma, "gaussian", tuple(distances), 0.1)
    return np.linalg.solve(np.linalg.cholesky(Covariance(mask, (term,)).dense()), runs.T).T


def defaults(edition):
    field = {"observations": "none", "error": {"observation": {"sigma": 1}}}
    raw = {"parameters": {"x": {"min": 0, "max": 1}}, "waves": [{"runs": 9}], "fields": {"f": field}}
    return make_config(raw | {"edition": edition}).settings[DEFAULT, 1]


def spanned(training, held, rng):
    """The runs and noisy observations along the training runs, and the length of what lies outside them."""
    mean = training.mean(0)
    training, observed = training - mean, held - mean + rng.standard_normal((DRAWS, *held.shape))
    axes = np.linalg.svd(training, full_matrices=False)[2]
    inside = observed @ axes.T
    outside = np.sqrt(np.maximum(np.sum(observed**2, -1) - np.sum(inside**2, -1), 0))
    runs = np.pad(training @ axes.T, ((0, 0), (0, 1)))
    observed = np.concatenate([inside, outside[..., None]], axis=-1)
    return Whitened(runs, observed[0, 0], runs[:0], training @ training.T, held.shape[1]), observed


class Trained:
    """One field in one edition, and its coefficients for each draw of each held-out run."""

    def __init__(self, edition, x, whitened, observed):
        config = defaults(edition)
        field, self.matching = config.fields["f"], config.matching
        settings = with_vectors(BasisSettings(**field.basis.model_dump()), whitened, x, Encoding())
        basis, rows = candidate_basis(whitened, settings, "svd"), np.arange(len(x))
        self.reduced, self.pool = (
            Reduced(whitened, basis, settings, rows, x, x[:0]),
            box_points(0, 0, POOL, x.shape[1]),
        )
        self.fit, projection = (
            fit_reduced(self.reduced, field.emulator, 0, Encoding()),
            self.reduced.projection(),
        )
        self.targets, self.errors = projection.coefficients(observed), projection.errors(observed)

    def criterion(self, fields=1):
        return Criterion.of(self.matching, fields, 0, self.pool)

    def anew(self, matcher, run):
        """Against the first draw of a held-out run."""
        return observed_anew(matcher, self.targets[0, run], self.errors[0, run], self.pool)


def log_left(waves, points):
    """Where no point is kept, one is counted, which understates the smaller space's advantage."""
    return np.mean([np.log(max(np.sum(wave.score(points, 1.0) < 1), 1) / len(points)) for wave in waves])


def alone(field, truths, points):
    """How often the edition's bound keeps the truth, and the paper's two bounds on the same emulators."""
    matcher, level = matcher_for(field.reduced, field.fit, field.criterion()), field.matching.level
    mean, covariance = field.fit.emulators.predict_full(truths)
    misses = (field.targets - mean).transpose(1, 2, 0)
    own = np.sum(misses * np.linalg.solve(covariance + matcher.noise, misses), axis=1).T
    scores = scores_at(matcher.uncorrelated, field.targets, truths, field.pool)
    kept = (own < matcher.bound.value) & (scores < matcher.bound.threshold)
    anew = [field.anew(matcher, run) for run in range(MAPPED)]
    assert all((each.score(truths[[k]])[0] < 1) == kept[0, k] for k, each in enumerate(anew))
    return {
        "kept": kept.mean(),
        "log_left": log_left(anew, points),
        "coefficient": np.mean(own < chi2_bound(field.fit.basis.q, level)),
        "field": np.mean(own + field.errors < chi2_bound(field.reduced.whitened.cells, level)),
    }


def in_one_wave(fields, truths, points):
    """Edition 3 adds the fields' evidence up."""
    first = next(iter(fields.values()))
    criterion, rule = first.criterion(len(fields)), None
    if first.matching.together:
        criterion = replace(criterion, own_share=GATE_SHARE)
    matchers = {name: matcher_for(f.reduced, f.fit, criterion) for name, f in fields.items()}
    if first.matching.together:
        runs = first.reduced.rows.astype(str), np.ones(TRAINING, bool)
        evidence = {
            name: Evidence(matchers[name], f.fit, f.reduced.whitened, f.reduced.settings, *runs)
            for name, f in fields.items()
        }
        (rule,) = rules_for(evidence, [list(fields)], criterion.joint_level(len(fields)), first.pool, 0)
    waves = []
    for run in range(len(truths)):
        anew = {name: f.anew(matchers[name], run) for name, f in fields.items()}
        together = rule and Observed(anew, first.pool).rule(list(fields), rule.threshold)
        waves.append(WaveMatcher(anew, together=together))
    kept = [wave.score(truth[None])[0] < 1 for wave, truth in zip(waves, truths, strict=True)]
    return {"kept": np.mean(kept), "log_left": log_left(waves[:MAPPED], points)}


def study(case):
    with threadpool_limits(1):
        rng = np.random.default_rng([case.split, list(ERRORS).index(case.error)])
        x, fields, sound = load(case, rng)
        order = rng.permutation(len(x))
        training, held = order[:TRAINING], order[TRAINING:][sound[order[TRAINING:]]]
        size = {"toy": 20_000, "blow-ups": 4000, "series": 4000}.get(case.data, 2000)
        points, rows = rng.random((size, x.shape[1])), []
        runs = {name: whiten(field, case.error, sound) for name, field in fields.items()}
        spans = {name: spanned(each[training], each[held], rng) for name, each in runs.items()}
        for edition in EDITIONS:
            trained = {name: Trained(edition, x[training], *each) for name, each in spans.items()}
            found = {name: alone(field, x[held], points) for name, field in trained.items()}
            if case.data == "E3SM":
                found[THREE] = in_one_wave(trained, x[held], points)
            about = vars(case) | {"edition": edition, "cases": len(held)}
            rows += [about | {"name": name} | each for name, each in found.items()]
    print(*(list(row.values()) for row in rows), sep="\n", file=sys.stderr)
    return rows


def row(label, part):
    older, newer = (part[part.edition == edition] for edition in EDITIONS)

    def kept(rows, column="kept"):
        return "" if rows[column].isna().any() else f"{np.average(rows[column], weights=rows.cases):.1%}"

    shares = kept(older, "field"), kept(older, "coefficient"), kept(older), kept(newer)
    left = (f"{100 * np.exp(each.log_left.mean()):.2g}%" for each in (older, newer))
    return [label, older.cases.sum(), *shares, *left]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-split", type=int, default=801, help="the seed of the first")
    parser.add_argument("--seasons", nargs="+", default=["DJF", "MAM", "SON"], help="of E3SM, in turn")
    parser.add_argument("--data", nargs="+", default=DATA, choices=DATA)
    parser.add_argument("--splits", type=int, default=1, help="for each kind of error")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--output", help="a CSV file for the result of every split")
    arguments = parser.parse_args()
    cases = [
        Case(data, error, arguments.first_split + k, arguments.seasons[(j + k) % len(arguments.seasons)])
        for data in arguments.data
        for j, error in enumerate(ERRORS)
        for k in range(arguments.splits)
    ]
    with ProcessPoolExecutor(arguments.workers) as pool:
        table = pd.DataFrame([each for rows in pool.map(study, cases) for each in rows])
    if arguments.output:
        table.to_csv(arguments.output)
    single = table[table.name != THREE]
    parts = [
        *single.groupby("data", sort=False),
        ("all of these", single),
        (THREE, table[table.name == THREE]),
    ]
    kept = ["kept by `field`", "by `coefficient`", "in edition 2", "in edition 3"]
    print_table(
        ["data", "truths", *kept, "left in edition 2", "in edition 3"],
        [row(*each) for each in parts if len(each[1])],
    )


if __name__ == "__main__":
    main()
