"""Emulators of wide tables: how honest their intervals and skill are. For docs/metrics.md.

python benchmarks/intervals.py [SPLITS [FIRST]]
"""

import sys

import numpy as np
from threadpoolctl import threadpool_limits
from together import EDITIONS, FIRST, fitted_wave, in_unit_cube, jules_runs, scratch

from nroy.diagnostics.ranges import read_metric_fit
from nroy.maths.matching.validation import NORMAL_95, cross_validation

from common import print_table


def fitted(x, metrics, edition):
    """Each metric is observed as its first run, with an error of a third of its spread."""
    fields = {
        name: {
            "observations": float(runs.iloc[0]),
            "error": {"observation": {"sigma": float(runs.std() / 3)}},
        }
        for name, runs in metrics.items()
    }
    metrics.reset_index(drop=True).rename_axis("run").to_csv("metrics.csv")
    return fitted_wave(in_unit_cube(x, "metrics.csv", fields, edition))


def on_new_runs(metric, x, values):
    """The coverage, the real skill and the reported one, all on the scale that is emulated."""
    maps, (mean, variance) = metric.maps, metric.matcher.predict(x)
    actual = (maps.warp(values[:, None]) - maps.mean) / maps.vectors[0]
    return (
        np.mean(np.abs(actual - mean) < NORMAL_95 * np.sqrt(variance)),
        1 - np.sum((actual - mean) ** 2) / np.sum(actual**2),
        cross_validation(metric.reduced.whitened, metric.fit)["skill"],
    )


def main(splits=2, first=FIRST):
    """Means over its 13 metrics. All the runs that did not train are new."""
    (x, metrics), rows = jules_runs(), []
    for runs in (100, 200):
        for edition in EDITIONS:
            found = []
            for seed in range(first, first + splits):
                training, new = np.split(np.random.default_rng([16, runs, seed]).permutation(len(x)), [runs])
                with scratch():
                    folder = fitted(x[training], metrics.iloc[training], edition)[1].folder
                    found += [
                        on_new_runs(read_metric_fit(folder, name), x[new], values.to_numpy()[new])
                        for name, values in metrics.items()
                    ]
            coverage, real, reported = np.mean(found, axis=0)
            rows.append([runs, edition, f"{coverage:.1%}", f"{real:.2f}", f"{reported:.2f}"])
            print(*rows[-1], file=sys.stderr)
    print_table(["runs", "edition", "new runs in 95% intervals", "real skill", "reported skill"], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))
