"""The error term `variability` on Lorenz 96: is the truth kept, and is the weather's share right?

python benchmarks/weather.py [WAVES [FIRST_SEED [EDITION]]]

Each wave has 30 settings and 4 replicates of the box's middle. The observations are one more run, at a
setting drawn from the whole box, so that weather is their only error.
"""

import sys

import numpy as np
import xarray as xr
from scipy.stats import qmc

from nroy import Match

from common import print_table

SITES, SETTINGS, REPLICATES = 40, 30, 4
STEP, SPIN_UP, STEPS = 0.025, 200, 3000  # a step is three hours, by Lorenz's reckoning
BOX = {"forcing": (6, 12), "wave": (-4, 4), "damping": (0.8, 1.2)}
PARAMETERS = {name: {"min": low, "max": high} for name, (low, high) in BOX.items()}


def time_means(unit, rng):
    """(runs, sites): Lorenz's ring, with a forcing that has a wave round it, from random starts."""
    forcing, wave, damping = qmc.scale(unit, *np.array(list(BOX.values())).T).T
    drive = forcing + wave * np.sin(2 * np.pi * np.arange(SITES) / SITES)[:, None]

    def tendency(x):
        return (np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - damping * x + drive

    x, total = rng.normal(2, 3, drive.shape), 0
    for step in range(SPIN_UP + STEPS):
        a = tendency(x)
        b = tendency(x + STEP / 2 * a)
        c = tendency(x + STEP / 2 * b)
        x = x + STEP / 6 * (a + 2 * b + 2 * c + tendency(x + STEP * c))
        if step >= SPIN_UP:
            total = total + x
    return total.T / STEPS


def real_weather():
    """Its variance over the box, from many pairs of runs, and its share of all the variance."""
    rng = np.random.default_rng(0)
    first, second = np.split(time_means(np.tile(rng.random((1000, len(BOX))), (2, 1)), rng), 2)
    variance = np.mean((first - second) ** 2) / 2
    return variance, variance / first.var(0).mean()


def wave(seed):
    """The design, its runs, the observations, and the true setting."""
    rng = np.random.default_rng(seed)
    unit = np.vstack(
        [qmc.LatinHypercube(len(BOX), rng=rng).random(SETTINGS), np.full((REPLICATES, len(BOX)), 0.5)]
    )
    truth = rng.random((1, len(BOX)))
    means = time_means(np.vstack([unit, truth]), rng)
    ring = {"lon": ("lon", np.arange(SITES) * 360 / SITES, {"units": "degrees_east"})}
    ids = np.arange(1, len(unit) + 1)
    runs = xr.DataArray(means[:-1], ring | {"run": ids}, ("run", "lon"), name="x")
    return {"run": ids} | in_columns(unit), runs, xr.DataArray(means[-1], ring, "lon", name="x"), truth


def in_columns(unit):
    return dict(zip(BOX, qmc.scale(unit, *np.array(list(BOX.values())).T).T, strict=True))


def judge(case, error, edition, seed):
    design, runs, observed, truth = case
    match = Match(design, runs, observed, parameters=PARAMETERS, error=error, edition=edition, seed=seed)
    points = np.vstack([truth, np.random.default_rng(seed).random((2000, len(BOX)))])
    kept, about = match.table(in_columns(points))["nroy"].values, match.summary
    return kept[0], kept[1:].mean(), about["variability"], about["terminal"], about["reconstruction_error"]


def main(waves=100, first_seed=1000, edition=3):
    variance, share = real_weather()
    errors = {"`variability`": "variability", "the real sigma, stated": {"sigma": variance**0.5}}
    results = {label: [] for label in errors}
    for seed in range(first_seed, first_seed + waves):
        case = wave(seed)
        for label, term in errors.items():
            results[label].append(judge(case, {"observation": term}, edition, seed))
    rows = []
    for label, each in results.items():
        kept, left, shares, terminal, _ = np.array(each, float).T
        rows.append([label, f"{kept.sum():.0f} of {waves}", f"{left.mean():.1%}", f"{terminal.sum():.0f}"])
    print_table(["error", "truths kept", "mean share of the box left", "terminal cases"], rows)
    print(
        f"Weather's share: really {share:.1%}; measured {shares.mean():.1%} on average, and off by"
        f" {np.abs(shares / share - 1).mean():.0%} of the real share in a typical wave."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
