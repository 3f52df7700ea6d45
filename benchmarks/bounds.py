"""How often each bound keeps the truth, and at what cost in space: the tables of docs/bounds.md.

Train on 62 runs; take each other run plus noise drawn from W as the observations; see whether its own
parameters stay in NROY space.
"""

import argparse
import itertools
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from nroy.maths.basis.vectors import BasisSettings, Projection, candidate_basis, chi2_bound
from nroy.maths.basis.whitened import Whitened
from nroy.maths.covariance.terms import Covariance, Distance, KernelTerm
from nroy.maths.emulators import kernel
from nroy.maths.emulators.folds import fit_field
from nroy.maths.emulators.gp_fit import fit_emulators
from nroy.maths.matching.calibration import calibrated_bound

from common import COORDS, SHARED, print_table, toy_ensemble

FIELDS = {
    "RELHUM": "e3sm_zonal",
    "T": "e3sm_zonal",
    "U": "e3sm_zonal",
    "broadleaf": "famous_forest",
    "needleleaf": "famous_forest",
}
ERRORS = {"tight": 0.3, "loose": 2.0, "correlated": 1.0}  # sigma, over the ensemble's typical spread
LENGTHS = {"plev": 10000, "lat": 10, "lon": 15}
TRAINING, LEVEL, DRAWS, POINTS, ROTATED_CASES = 62, 0.995, 20, 10_000, 10
KINDS = ("field", "coefficient", "calibrated")
SETTINGS = BasisSettings()


def load(name):
    if name == "toy":  # played no part in the choice of the method
        x, runs, _ = toy_ensemble((250,))
        return x, xr.DataArray(runs, COORDS, ("run", "lat", "lon"))[:, ::3, ::3]
    values = pd.read_csv(SHARED / FIELDS[name] / "design.csv", index_col="run").to_numpy()
    field = xr.load_dataset(SHARED / FIELDS[name] / "ensemble.nc")[name]
    return (values - values.min(0)) / np.ptp(values, axis=0), (
        field.sel(season="JJA") if "season" in field.dims else field
    )


def whiten(field, error):
    """In these coordinates, noise drawn from W is standard normal."""
    mask = field.notnull().all("run").values
    runs = field.values[:, mask].astype(float)
    term = KernelTerm(np.full(mask.sum(), ERRORS[error] * np.sqrt(runs.var(0).mean())))
    if error == "correlated":
        distances = [
            Distance((k,), field[dim].values[:, None] / LENGTHS[dim]) for k, dim in enumerate(field.dims[1:])
        ]
        term = KernelTerm(term.sigma, "gaussian", tuple(distances), 0.1)
    return np.linalg.solve(np.linalg.cholesky(Covariance(mask, (term,)).dense()), runs.T).T


def judge(x, whitened, method, truths, observed, points, joint):
    """Whether each truth is kept, and the log shares of `points` kept under the two on C."""
    fitter = partial(fit_emulators, joint=joint)
    fit = fit_field(x, whitened, candidate_basis(whitened, SETTINGS, method), SETTINGS, fitter)
    projection = Projection(whitened, fit.basis, True)
    # Var[c] is diagonal along these axes at every point, so C is a plain sum.
    axes = np.linalg.eigh(fit.emulators.covariance)[1] if joint else np.eye(fit.basis.q)
    packed = kernel.pack(replace(fit.emulators, y=fit.emulators.y @ axes))
    limits = [
        chi2_bound(whitened.cells, LEVEL),
        chi2_bound(fit.basis.q, LEVEL),
        calibrated_bound(whitened, fit, SETTINGS, LEVEL, 0),
    ]
    targets, errors = projection.coefficients(observed) @ axes, projection.errors(observed)
    mean, variance = kernel.predict(packed, truths)
    own = np.sum((targets - mean) ** 2 / (1 + variance), axis=-1)
    mean, variance = kernel.predict(packed, points)
    box = np.array([np.sum((target - mean) ** 2 / (1 + variance), axis=1) for target in targets[0]])
    kept = {kind: own + errors * (kind == "field") < limit for kind, limit in zip(KINDS, limits, strict=True)}
    return kept, np.log([(np.sum(box < limit, axis=1) + 1) / (len(points) + 1) for limit in limits[1:]]).T


def setting(name, error, split, joint):
    with threadpool_limits(1):
        x, field = load(name)
        rng = np.random.default_rng([split, list(ERRORS).index(error)])
        order = rng.permutation(len(x))
        x, runs = x[order], whiten(field, error)[order]
        runs -= runs[:TRAINING].mean(0)
        observed = runs[TRAINING:] + rng.standard_normal((DRAWS, *runs[TRAINING:].shape))
        training, points = runs[:TRAINING], rng.random((POINTS, x.shape[1]))
        # Coordinates along the training runs, and one more for the length of what lies outside them.
        axes = np.linalg.svd(training, full_matrices=False)[2]
        inside = observed @ axes.T
        observed = np.concatenate(
            [inside, np.linalg.norm(observed - inside @ axes, axis=-1, keepdims=True)], axis=-1
        )
        coordinates = np.pad(training @ axes.T, ((0, 0), (0, 1)))
        whitened = Whitened(
            coordinates, observed[0, 0], coordinates[:0], training @ training.T, runs.shape[1]
        )
        results = {"svd": [judge(x[:TRAINING], whitened, "svd", x[TRAINING:], observed, points, joint)]}
        results["rotated"] = [  # the whole fit depends on the observations, so each case is a fit of its own
            judge(
                x[:TRAINING],
                replace(whitened, target=observed[0, k]),
                "rotated",
                x[[TRAINING + k]],
                observed[:1, [k]],
                points,
                joint,
            )
            for k in range(ROTATED_CASES)
        ]
    return [
        {
            "field_name": name,
            "error": error,
            "split": split,
            "basis": basis,
            "cases": sum(len(logs) for _, logs in each),
        }
        | {kind: np.mean([kept[kind] for kept, _ in each]) for kind in KINDS}
        | dict(
            zip(("log_textbook", "log_left"), np.concatenate([logs for _, logs in each]).mean(0), strict=True)
        )
        for basis, each in results.items()
    ]


def row(label, part):
    kept = [f"{np.average(part[kind], weights=part.cases):.1%}" for kind in KINDS]
    return [
        *label,
        part.cases.sum(),
        *kept,
        f"{part.calibrated.min():.1%}",
        f"{np.exp(part.log_left.mean()):.0%}",
        f"{np.exp(np.mean(part.log_left - part.log_textbook)):.2f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, nargs="+", default=[201, 202, 203], help="a seed for each")
    parser.add_argument("--full", action="store_true", help="emulators with `covariance: full`")
    arguments = parser.parse_args()
    cases = list(itertools.product([*FIELDS, "toy"], ERRORS, arguments.splits, [arguments.full]))
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame([each for rows in pool.map(setting, *zip(*cases, strict=True)) for each in rows])
    header = ["cases", *KINDS, "worst split", "space left", "over that under chi2(q)"]
    svd = table[table.basis == "svd"]
    print_table(
        ["field", "error", *header],
        [row(key, part) for key, part in svd.groupby(["field_name", "error"], sort=False)],
    )
    table["data"] = np.where(table.field_name == "toy", "toy", "E3SM and FAMOUS")
    print_table(
        ["data", "basis", *header],
        [row(key, part) for key, part in table.groupby(["data", "basis"], sort=False)],
    )


if __name__ == "__main__":
    main()
