"""How often ordinary uniform designs get a false finding, and what constraints cost."""

import time
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.stats import qmc

import nroy
from nroy.diagnostics.coverage import Tried, survey_settings
from nroy.maths.coverage import Coverage
from nroy.maths.matching.matchers import Campaign
from nroy.maths.sampling.next_design import Ground, next_design
from nroy.maths.sampling.rejection import tally_chunk
from nroy.maths.space import Space

from common import COORDS, EXAMPLE, SPACE, print_table, toy_ensemble

SIZES = ((2, 10), (3, 20), (6, 60), (10, 30), (20, 100), (40, 50))  # parameters and runs
WAVES = 500  # of each size; a tenth as many of the designs that are dear to make
SEED = 100
# Nearly the whole box meets these, so that the emulators have as many points to judge with them as without.
CONSTRAINTS = [
    "ice_albedo > land_albedo",
    "diffusivity * westerly_wind < 2.39",
    "sqrt(hadley_boost) < lapse_rate",
]


def box(d, **more):
    return Space(
        tuple(f"p{j}" for j in range(d)), (1.0,) * d, (9.0,) * d, tuple(j % 3 == 2 for j in range(d)), **more
    )


def independent(d, runs, rng):
    return box(d), rng.random((runs, d)), None


def hypercube(d, runs, rng):
    return box(d), qmc.LatinHypercube(d, rng=rng).random(runs), None


def with_integers(d, runs, rng):
    space = box(d, integers=("p0",))
    return space, space.snap(rng.random((runs, d))), None


def constrained(d, runs, rng):
    space = box(d, constraints=("p0 < p1",))
    return space, space.sample(int(rng.integers(2**32)), runs), None


def later_wave(d, runs, rng):
    """nroy's next design in a tilted slab that holds a tenth of the box."""
    points = rng.random((30_000, d))
    along = points @ rng.normal(size=d)
    start = rng.uniform(0, 0.9)
    low, high = np.quantile(along, [start, start + 0.1])
    left, space = points[(along > low) & (along < high)], box(d)
    return space, next_design(Ground(left, points[:0], space.encoding), runs, "maximin"), left


def has_finding(space, runs, left):
    earlier, entering = (None, space.sample(0, 4000)) if left is None else (Coverage(space), left)
    return bool(survey_settings(space, [Tried(runs, {})], earlier, entering)[1])


def false_findings():
    rng, rows = np.random.default_rng(SEED), []
    for design in (independent, hypercube, with_integers, constrained, later_wave):
        waves = WAVES // 10 if design is later_wave else WAVES
        counts = [sum(has_finding(*design(*size, rng)) for _ in range(waves)) for size in SIZES]
        share = sum(counts) / (waves * len(SIZES))
        rows.append([design.__name__.replace("_", " "), waves, *counts, f"{share:.2%}"])
    print_table(["design", "waves of each size", *(f"d {d}, n {n}" for d, n in SIZES), "share"], rows)


def seconds(wave):
    """Of CPU, to tally a million points as `evaluate_wave` does."""
    start = time.process_time()
    tally_chunk(Campaign((wave,)), SEED, 0, 10**6, len(SPACE))
    return time.process_time() - start


def cost_of_constraints():
    """With the example's 62 runs; the best of five."""
    x, runs, observed = toy_ensemble((62,))
    ids, grid = np.arange(len(x)), tuple(COORDS)
    design = {"run": ids} | dict(zip(SPACE.names, SPACE.from_unit(x).T, strict=True))
    ensemble = xr.DataArray(runs, COORDS | {"run": ids}, ("run", *grid), "tas")
    rows = []
    for edition in (2, 3):
        keys = {
            "parameters": EXAMPLE["parameters"],
            "error": {"observation": {"sigma": 1}},
            "edition": edition,
        }
        match = nroy.Match(
            design, ensemble, xr.DataArray(observed, COORDS, grid), constraints=CONSTRAINTS, **keys
        )
        (bound,) = match._campaign.waves
        free = replace(bound, coverage=Coverage(SPACE))
        without, under = np.min([[seconds(free), seconds(bound)] for _ in range(5)], axis=0)
        rows.append([edition, f"{without:.2f}", f"{under:.2f}", f"{under / without - 1:+.1%}"])
    print_table(["edition", "seconds without", f"with {len(CONSTRAINTS)} constraints", "added"], rows)


if __name__ == "__main__":
    false_findings()
    cost_of_constraints()
