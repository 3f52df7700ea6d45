"""How often real ensembles are said to have bad runs, and how often faults put into them are found.

python benchmarks/bad_runs.py [DRAWS [SEED]]

Each draw takes 40 runs of one output of E3SM, FAMOUS or JULES, with one more as the observations.
"""

import sys
from collections import Counter

import numpy as np
import pandas as pd
import xarray as xr

from nroy.reading.bad_runs import BAD_RUN_KINDS, Ensemble, run_findings

from common import SHARED, print_table

RUNS = 40


def outputs(name):
    """The settings and the values, (runs, cells), of each output of a public ensemble."""
    design = pd.read_csv(SHARED / name / "design.csv", index_col="run")
    if name == "jules_metrics":
        table = pd.read_csv(SHARED / name / "metrics.csv", index_col="run").dropna()
        return [(design.loc[table.index].values, table[[key]].values) for key in table]
    fields = [each for each in xr.load_dataset(SHARED / name / "ensemble.nc").values() if "run" in each.dims]
    flat = [each.transpose("run", ...).values.reshape(len(design), -1).astype(float) for each in fields]
    return [(design.values, runs[:, np.isfinite(runs).all(0)]) for runs in flat]


def faults(runs, rng):
    """For each fault, the kind that should report it, and the runs with it put in."""

    def first(count, values):
        return np.vstack([np.broadcast_to(values, runs[:count].shape), runs[count:]])

    third = RUNS // 3
    yield "none", None, runs
    yield "3 copies", "copied_runs", first(3, runs[0])
    yield "a third blown up", "blown_up", first(third, runs[:third] * 10 ** rng.uniform(3, 9, (third, 1)))
    if runs.shape[1] == 1:
        yield "a third at a penalty", "penalty_value", first(third, 1e30)
    else:
        yield "3 maps of zeros", "blank_runs", first(3, 0.0)


def main(draws=300, seed=1):
    rows, origins = [], [(1, str(k)) for k in range(RUNS)]
    for name in ("e3sm_zonal", "famous_forest", "jules_metrics"):
        rng, fields, reported = np.random.default_rng(seed), outputs(name), Counter()
        for draw in range(draws):
            x, values = fields[draw % len(fields)]
            truth, *chosen = rng.choice(len(x), RUNS + 1, replace=False)
            for fault, kind, runs in faults(values[chosen], rng):
                findings = run_findings(Ensemble(runs, x[chosen], origins, 1, {}), values[truth])
                kinds = {each.kind for each in findings} & BAD_RUN_KINDS
                reported[fault] += kind in kinds if kind else bool(kinds)
        rows += [[name, fault, f"{count / draws:.0%}"] for fault, count in reported.items()]
    print_table(["ensemble", "fault put in", "draws with a finding"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
