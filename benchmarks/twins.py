"""How often `discrepancy: learn` keeps the truth of a biased twin, and its cost where there is no bias.

The method was chosen on twins numbered under 1000.
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from nroy import Match

from common import print_table
from twin_cases import twin

POINTS = 20_000
NOISE = 0.3  # of the runs' spread, where there is no bias


def verdicts(number):
    """For each way to match it: whether the truth is kept, and the share of the box left."""
    case, rng = twin(number), np.random.default_rng(number)
    names = [f"p{k}" for k in range(len(case.truth))]
    points = pd.DataFrame([case.truth, *rng.random((POINTS, len(names)))], columns=names)

    def judged(observed, error):
        match = Match(
            pd.DataFrame(case.x, columns=names).rename_axis("run"),
            case.runs,
            observed,
            parameters={name: {"min": 0, "max": 1} for name in names},
            error=error,
            edition=2,
        )
        kept = match.evaluate(points).nroy.values
        return kept[0], max(kept[1:].mean(), 0.5 / POINTS)

    def moved(by):
        return case.unbiased.copy(data=case.unbiased.values + by)

    sigma = NOISE * np.sqrt(float(case.runs.var("run").mean()))
    noisy, stated = moved(rng.normal(0, sigma, case.bias.shape)), {"observation": {"sigma": sigma}}
    size = float(np.sqrt(np.mean(case.bias[case.unbiased.notnull()] ** 2)))
    with threadpool_limits(1):
        found = [
            judged(moved(case.bias), {"discrepancy": "learn"}),
            judged(moved(case.bias), {"discrepancy": {"sigma": size}}),
            judged(noisy, stated | {"discrepancy": "learn"}),
            judged(noisy, stated),
        ]
    print(
        number, case.source, case.about, *(f"{kept:d} {left:.3g}," for kept, left in found), file=sys.stderr
    )
    return case.source, np.array(found, float)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--twins", type=int, default=120)
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--cores", type=int, default=2)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.cores) as pool:
        results = list(pool.map(verdicts, range(arguments.first, arguments.first + arguments.twins)))
    rows = []
    for source in ("E3SM", "FAMOUS", "toy", "all"):
        kept, left = np.array([found for each, found in results if source in (each, "all")]).T
        cells = (
            f"{k.sum():.0f}, {100 * np.exp(np.log(v).mean()):.2g}%" for k, v in zip(kept, left, strict=True)
        )
        rows.append([source, kept.shape[1], *cells])
    print("Truths kept, and the geometric mean of the box left:\n")
    ways = [
        "bias: `learn`",
        "bias: its true size, uncorrelated",
        "no bias: `learn`",
        "no bias: no discrepancy",
    ]
    print_table(["data", "twins", *ways], rows)


if __name__ == "__main__":
    main()
