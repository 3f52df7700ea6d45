"""The table of docs/performance.md: each figure beside its baseline, at the paper's size. About 5 minutes."""

import argparse
import compileall
import json
import os
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from nroy.config.error_terms import Error
from nroy.config.fields import Extraction
from nroy.grid import Coordinate, Grid, Layout
from nroy.maths.basis.vectors import BasisSettings, Projection, candidate_basis
from nroy.maths.basis.whitened import Whitened
from nroy.maths.covariance.solvers import solver_for
from nroy.maths.emulators.gp_fit import fit_emulators
from nroy.maths.matching.bounds import ImplausibilityBound
from nroy.maths.matching.likelihood import likelihood_bound
from nroy.maths.matching.matchers import Campaign, FieldMatcher, WaveMatcher
from nroy.maths.sampling.rejection import box_points, rejection_task
from nroy.reading.errors.covariance import build_covariance

import baseline
from common import (
    COORDS,
    EXAMPLE,
    LAT,
    LON,
    ROOT,
    SPACE,
    hardware,
    print_table,
    snakemake,
    timed,
    toy_ensemble,
    write_study,
)

POINTS, RUNS, VECTORS = 10**6, 62, 14
FIELD = EXAMPLE["fields"]["temperature"]


def our_basis(runs, observations):
    coords = {name: Coordinate((name,), values, role=name) for name, values in (("lat", LAT), ("lon", LON))}
    layout = Layout(Grid(("lat", "lon"), (64, 128), coords), np.ones((64, 128), bool), "K", {})
    covariance = build_covariance(Error(**FIELD["error"]), layout, Extraction(variable="tas"))
    fields = np.vstack([runs, observations]) - runs.mean(0)
    whitened = Whitened.from_gram(
        solver_for(covariance).gram(fields), fields[:-1] @ fields[:-1].T, fields.shape[1]
    )
    svd, rotated = (
        candidate_basis(whitened, BasisSettings(vectors=VECTORS), method) for method in ("svd", "rotated")
    )
    return whitened, svd, Projection(whitened, svd, False), (rotated.weights[:, :VECTORS].T @ fields[:-1])


def peak_flops():
    matrix = np.random.default_rng(0).random((2000, 2000))
    other = matrix.copy()
    return 2 * 2000**3 / timed(lambda: matrix @ other, 15)[1]


@dataclass(frozen=True)
class Baseline:
    """Its seconds in each step, and what the comparison needs of its results."""

    basis: float
    fits: float
    evaluation: float
    error: float

    @property
    def whole(self):
        return self.basis + self.fits + self.evaluation


def measure_baseline(x, runs, observations):
    sigma = np.repeat(np.where(LAT <= -54, 3.33, 0.333), len(LON))
    (coefficients, target, error), basis = timed(
        lambda: baseline.basis(LAT, LON, sigma, runs, observations, VECTORS), 2
    )
    models, fits = timed(lambda: baseline.fit(x, coefficients))
    points = box_points(0, 0, POINTS, len(SPACE))
    chunk = baseline.best_chunk(models, target, points)
    evaluation = timed(lambda: baseline.implausibility(models, target, points, chunk), 2)[1]
    print(
        f"The baseline: basis {basis:.2f} s, fits {fits:.2f} s, evaluation {evaluation:.2f} s in chunks of"
        f" {chunk}."
    )
    return Baseline(basis, fits, evaluation, error)


def arithmetic(x, runs, observations, bare):
    """The table's rows for nroy's hot loops."""
    theirs, error = bare.evaluation, bare.error
    (whitened, basis, projection, _), basis_seconds = timed(lambda: our_basis(runs, observations), 5)
    assert abs(projection.error / error - 1) < 1e-8
    points = box_points(0, 0, POINTS, len(SPACE))

    def matcher(**options):
        emulators = fit_emulators(x, basis.coefficients(whitened), **options)
        return FieldMatcher(emulators, projection.target, projection.noise, error).prepared()

    field = matcher()
    exact, exact_seconds = timed(lambda: field.coefficient(points), 3)
    newer = {}
    for name, each in (
        ("one correlation", matcher(linear=True, joint=True)),
        ("a correlation a vector", field),
    ):
        judge = each.under(likelihood_bound(each, points, 0.0, np.inf)).prepared()
        newer[name] = timed(lambda judge=judge: judge.score(points), 3)[1]
    n, d = x.shape
    # Multiplications, fused or not, each taking the slot of a multiply-add: the triangle, then correlations.
    flops = 2 * POINTS * VECTORS * ((n + 1) * (n + 4) / 2 + n * (3 * d + 13))
    narrow = Campaign(
        (WaveMatcher({"tas": field.under(ImplausibilityBound(float(np.quantile(exact, 0.009))))}),)
    )
    kept, member_seconds = timed(lambda: narrow.keeps(points), 3)
    assert np.array_equal(kept, exact < narrow.waves[0].fields["tas"].bound.value)
    wide = Campaign(
        (WaveMatcher({"tas": field.under(ImplausibilityBound(float(exact.max()) * 2))}),)
    )  # nothing stops early
    in_turn = [  # so that a busy spell on the machine slows both
        timed(lambda k=k: rejection_task(wide, 0, POINTS, d).compute(scheduler="threads", num_workers=k))[1]
        for k in (1, 2) * 5
    ]
    one, two = min(in_turn[::2]), min(in_turn[1::2])
    print(
        f"Counting multiplications alone, the kernel runs at {flops / exact_seconds / peak_flops():.0%} of"
        " this core's matrix-product rate.\n"
    )
    return [
        ratio("exact implausibility, one core", theirs, exact_seconds, "6 times"),
        *(
            share(f"edition 2's exact score, {name}, against that", exact_seconds, seconds, "1.3")
            for name, seconds in newer.items()
        ),
        ratio(f"membership, {kept.mean():.1%} kept, identical verdicts", theirs, member_seconds, "25 times"),
        ratio("evaluation, two cores against one", one, two, "1.7 times"),
        ratio("W and basis, with rotation", bare.basis, basis_seconds, "50 times"),
    ]


def ratio(name, theirs, ours, goal):
    return [name, f"{theirs:.3g} s", f"{ours:.3g} s", f"{theirs / ours:.3g} times", goal]


def share(name, theirs, ours, goal, unit="s"):
    return [name, f"{theirs:.4g} {unit}", f"{ours:.4g} {unit}", f"{ours / theirs:.2f} of it", goal]


STUDY = {
    "edition": 2,
    "parameters": EXAMPLE["parameters"],
    "waves": [{"design": "design.csv", "ensemble": "ensemble.nc", "validation": 49}],
    "fields": {
        "temperature": {key: FIELD[key] for key in ("variable", "error")}
        | {"observations": "observations.nc"}
    },
    "next_design": {"runs": RUNS},
}


def fresh(folder, config, checkout=ROOT):
    shutil.rmtree(folder / "results", ignore_errors=True)
    return snakemake(folder, config, checkout=checkout)


def fastest(runs):
    return min(runs, key=lambda run: run.seconds)


def with_new_error(folder, sigma):
    error = {"observation": {"sigma": {"value": sigma}}}
    changed = {"fields": {"temperature": {"error": error}}, "reuse_emulators": True}
    return snakemake(folder, STUDY | {"scenarios": {"quick": changed}}, "results/quick/wave1/report.html")


def waves(folder, bare):
    """The table's rows for whole waves, and the runs behind them. The editions take turns."""
    compileall.compile_dir(ROOT / "src", quiet=1)  # as an install does
    os.environ["NUMBA_CACHE_DIR"] = str(folder / "compiled")
    first, pairs = fresh(folder, STUDY), []
    for _ in range(3):
        pairs.append([fresh(folder, STUDY | {"edition": edition}) for edition in (3, 2)])
    third, whole = map(fastest, zip(*pairs, strict=True))
    fraction = json.loads((folder / "results/default/wave1/summary.json").read_text())["nroy_fraction"]
    print(f"NROY space is {fraction:.2g} of the box in edition 2.")
    again = fastest(with_new_error(folder, sigma) for sigma in (0.4, 0.45, 0.5))
    rows = [
        share(
            "whole wave on two cores, against the baseline's arithmetic", bare.whole, whole.seconds, "0.45"
        ),
        share("rerun with `reuse_emulators`, against the same", bare.whole, again.seconds, "0.3"),
        share("whole wave in edition 3, against edition 2", whole.seconds, third.seconds, "1.3"),
        share("largest job of the whole wave, against 1 GB", 1000, whole.peak_mb, "1", "MB"),
    ]
    return rows, {"first wave, compiling": first, "whole wave": whole, "rerun": again, "edition 3": third}


def many_points(folder):
    """The rows that show time to grow no faster than the points, and memory not at all."""
    flags = ("results/default/wave1/summary.json", "--forcerun", "evaluate_wave")
    small, middle, large = (
        snakemake(folder, STUDY | {"matching": {"samples": samples}}, *flags)
        for samples in (10**6, 10**7, 10**8)
    )
    seconds = 10 * middle.jobs["evaluate_wave"], large.jobs["evaluate_wave"]
    return [
        share("10^8 points, against ten times 10^7", *seconds, "1"),
        share("peak memory at 10^8 points, against 10^6", small.peak_mb, large.peak_mb, "1.5", "MB"),
    ]


def print_jobs(runs):
    rules = list(runs["whole wave"].jobs)
    print("Seconds in each job:\n")
    print_table(
        ["run", *rules, "Snakemake, and starting Python and its imports"],
        [
            [
                name,
                *(f"{run.jobs.get(rule, 0):.1f}" for rule in rules),
                f"{run.seconds - sum(run.jobs.values()):.1f}",
            ]
            for name, run in runs.items()
        ],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="time only the baseline and whole waves")
    quick = parser.parse_args().quick
    kernels = {each["architecture"] for each in threadpool_info() if "architecture" in each}
    print(f"{hardware()}; BLAS kernels for {', '.join(sorted(kernels)) or 'an unknown CPU'}\n")
    x, runs, observations = toy_ensemble()
    training = x[:RUNS], runs[:RUNS].reshape(RUNS, -1), observations.ravel()
    with threadpool_limits(1):
        bare = measure_baseline(*training)
        rows = [] if quick else arithmetic(*training, bare)
    with tempfile.TemporaryDirectory() as folder:
        write_study(Path(folder), SPACE.names, SPACE.from_unit(x), runs, observations, COORDS)
        of_waves, timings = waves(Path(folder), bare)
        rows += of_waves if quick else of_waves + many_points(Path(folder))
    print_jobs(timings)
    print_table(["figure", "baseline", "nroy", "ratio", "goal"], rows)


if __name__ == "__main__":
    main()
