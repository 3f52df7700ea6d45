"""How often ordinary uniform designs get a false finding, and what constraints cost."""

import numpy as np
from scipy.stats import qmc

from nroy.diagnostics.coverage import Tried, survey_settings
from nroy.maths.coverage import Coverage
from nroy.maths.sampling.first_design import first_design
from nroy.maths.sampling.next_design import Ground, next_design
from nroy.maths.space import Space

from common import print_table

SIZES = ((2, 10), (3, 20), (6, 60), (10, 30), (20, 100), (40, 50))  # parameters and runs
WAVES = 500  # of each size; a tenth as many of the designs that are dear to make
SEED = 100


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


def first_with_prior(d, runs, rng):
    space = box(d, constraints=("p0 < p1",), likely={"p0": (2.0, 4.0), "p1": (4.0, 7.0)})
    return space, first_design(space, runs, rng), None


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
    for design in (independent, hypercube, with_integers, constrained, first_with_prior, later_wave):
        waves = WAVES // 10 if design in (first_with_prior, later_wave) else WAVES
        counts = [sum(has_finding(*design(*size, rng)) for _ in range(waves)) for size in SIZES]
        share = sum(counts) / (waves * len(SIZES))
        rows.append([design.__name__.replace("_", " "), waves, *counts, f"{share:.2%}"])
    print_table(["design", "waves of each size", *(f"d {d}, n {n}" for d, n in SIZES), "share"], rows)


if __name__ == "__main__":
    false_findings()
