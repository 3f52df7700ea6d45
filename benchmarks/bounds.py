"""How often each edition keeps the truth, and how much space it leaves: the tables of docs/bounds.md.

Train on 62 runs; take each other run plus noise drawn from W as the observations; see whether its own
parameters stay in NROY space. The default splits and seasons played no part in the choice of the method.
"""

import argparse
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
from nroy.maths.matching.implausibility import coefficient_implausibility
from nroy.maths.matching.likelihood import POOL, scores_at
from nroy.maths.sampling.rejection import box_points
from nroy.maths.space import Encoding
from nroy.reading.configuration import make_config
from nroy.stages.fit_emulators import fit_reduced
from nroy.storage.basis_file import Reduced

import made_up
from common import COORDS, SHARED, print_table, toy_ensemble

ERRORS = {"tight": 0.3, "loose": 2.0, "correlated": 1.0}  # sigma, over the ensemble's typical spread
LENGTHS = {"plev": 10000, "lat": 10, "lon": 15, "year": 10}
SPLITS = {
    "E3SM": 3,
    "FAMOUS": 6,
    "toy": 2,
    "series": 3,
    "blow-ups": 3,
    "scalars": 2,
}  # for each kind of error
TRAINING, DRAWS, MAPPED = 62, 20, 24  # runs; noise draws a held-out run; runs whose space is measured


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


def judge(edition, fields, x, whitened, truths, observed, points):
    """Which truths and which points are kept: by this field alone, and as one of so many `fields`."""
    config = defaults(edition)
    field, pool = config.fields["f"], box_points(0, 0, POOL, x.shape[1])
    settings = with_vectors(BasisSettings(**field.basis.model_dump()), whitened, x, Encoding())
    reduced = Reduced(
        whitened, candidate_basis(whitened, settings, "svd"), settings, np.arange(len(x)), x, x[:0]
    )
    fit, projection = fit_reduced(reduced, field.emulator, 0, Encoding()), reduced.projection()
    targets, errors = projection.coefficients(observed), projection.errors(observed)
    mean, variance = fit.emulators.predict(truths)
    own = coefficient_implausibility(targets - mean, fit.emulators.full(variance), projection.noise)
    textbook = {
        "coefficient": np.mean(own < chi2_bound(fit.basis.q, config.matching.level)),
        "field": np.mean(own + errors < chi2_bound(whitened.cells, config.matching.level)),
        "vectors": fit.basis.q,
    }
    verdicts = []
    for count in sorted({1, fields if edition == 2 else 1}):
        criterion = Criterion.of(config.matching, count, 0, pool)
        matcher = matcher_for(reduced, fit, criterion)
        kept = own < matcher.bound.value
        if matcher.bound.kind == "likelihood":
            kept &= scores_at(matcher.uncorrelated, targets, truths, pool) < matcher.bound.threshold
        anew = [observed_anew(matcher, targets[0, k], errors[0, k], pool) for k in range(MAPPED)]
        assert all((each.score(truths[[k]])[0] < 1) == kept[0, k] for k, each in enumerate(anew))
        verdicts.append((kept, np.array([each.score(points, 1.0) < 1 for each in anew])))
    return verdicts[0], verdicts[-1], textbook


def measured(kept, inside):
    """Where no point is kept, one is counted, which understates the smaller space's advantage."""
    return {
        "cases": kept.shape[1],
        "kept": kept.mean(),
        "log_left": np.log(np.maximum(inside.sum(1), 1) / inside.shape[1]).mean(),
    }


def study(case):
    with threadpool_limits(1):
        rng = np.random.default_rng([case.split, list(ERRORS).index(case.error)])
        x, fields, sound = load(case, rng)
        order = rng.permutation(len(x))
        training, held = order[:TRAINING], order[TRAINING:][sound[order[TRAINING:]]]
        size = {"toy": 100_000, "blow-ups": 40_000, "series": 40_000}.get(case.data, 5000)
        points, rows, together = rng.random((size, x.shape[1])), [], {1: [], 2: []}
        for name, field in fields.items():
            runs = whiten(field, case.error, sound)
            whitened, observed = spanned(runs[training], runs[held], rng)
            for edition in (1, 2):
                count = len(fields) if case.data == "E3SM" else 1
                alone, shared, textbook = judge(
                    edition, count, x[training], whitened, x[held], observed, points
                )
                rows.append({"name": name, "edition": edition} | measured(*alone) | textbook)
                together[edition].append(shared)
        for edition, verdicts in together.items() if case.data == "E3SM" else ():
            every = (np.all(each, axis=0) for each in zip(*verdicts, strict=True))
            rows.append({"name": "all three", "edition": edition} | measured(*every))
    return [vars(case) | row for row in rows]


def row(label, part):
    first, second = (part[part.edition == edition] for edition in (1, 2))

    def kept(rows, column="kept"):
        return "" if rows[column].isna().any() else f"{np.average(rows[column], weights=rows.cases):.1%}"

    left = [np.exp(each.log_left.mean()) for each in (first, second)]
    columns = [
        kept(first, "field"),
        kept(first, "coefficient"),
        kept(first),
        kept(second),
        f"{second.kept.min():.1%}",
    ]
    return [
        label,
        first.cases.sum(),
        *columns,
        *(f"{100 * each:.2g}%" for each in left),
        f"{left[0] / left[1]:.2f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-split", type=int, default=801, help="the seed of the first")
    parser.add_argument("--seasons", nargs="+", default=["DJF", "MAM", "SON"], help="of E3SM, in turn")
    parser.add_argument("--data", nargs="+", default=list(SPLITS), choices=list(SPLITS))
    parser.add_argument("--workers", type=int)
    parser.add_argument("--output", help="a CSV file for the result of every split")
    arguments = parser.parse_args()
    cases = [
        Case(data, error, arguments.first_split + k, arguments.seasons[k % len(arguments.seasons)])
        for data in arguments.data
        for error in ERRORS
        for k in range(SPLITS[data])
    ]
    with ProcessPoolExecutor(arguments.workers) as pool:
        table = pd.DataFrame([each for rows in pool.map(study, cases) for each in rows])
    if arguments.output:
        table.to_csv(arguments.output)
    single = table[table.name != "all three"]
    parts = [
        *single.groupby("data", sort=False),
        ("E3SM and FAMOUS", single[single.data.isin(["E3SM", "FAMOUS"])]),
        ("all of these", single),
        ("E3SM, three fields together", table[table.name == "all three"]),
    ]
    header = [
        "data",
        "held-out runs",
        "kept: field",
        "coefficient",
        "edition 1",
        "edition 2",
        "its worst split",
    ]
    print_table(
        [*header, "left: edition 1", "edition 2", "times less"],
        [row(*each) for each in parts if len(each[1])],
    )


if __name__ == "__main__":
    main()
