"""config/e3sm.yaml against what the runs really did: the figures of docs/studies.md.

Real RMSEs are worked out here with xarray and the file's latitude weights, not by nroy.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import yaml
from scipy.stats import spearmanr

from nroy import Study

from common import ROOT, SHARED, print_table, snakemake

DATA = SHARED / "e3sm_zonal"
FIELDS = ["RELHUM", "T", "U"]


def real_rmse(name):
    """Of each field in this file, over the tropospheric cells that every run has."""
    runs, observed, model = (xr.load_dataset(DATA / f"{each}.nc") for each in ("ensemble", "obs", name))
    used = runs[FIELDS].notnull().all("run") & (runs.plev >= 10000)
    squares = ((model[FIELDS] - observed[FIELDS]) ** 2).where(used)
    return np.sqrt(squares.weighted(runs.gw).mean(["season", "plev", "lat"])).to_pandas()


def report(results):
    design = pd.read_csv(DATA / "design.csv", index_col="run")
    real, control, tuned = (real_rmse(name) for name in ("ensemble", "control", "autotuned"))
    real, held = real[FIELDS], np.arange(len(design)) >= 125
    better, rows = (real < control).all(axis=1).to_numpy(), []
    for scenario in ("default", "no_worse"):
        study = Study(results, scenario=scenario)
        kept, summary = study.evaluate(design).nroy.values, study.summary
        counts = [f"{kept[runs].sum()} of {runs.sum()}" for runs in (better, better & held)]
        default = "kept" if summary["default"]["nroy"] else "ruled out"
        rows.append([f"`{scenario}`", f"{summary['nroy_fraction']:.1%}", *counts, default])
    print_table(
        ["scenario", "space left", "runs kept that beat the control", "held out", "the default"], rows
    )

    study = Study(results)
    expected, best = study.evaluate(design[held]), study.summary["best"]
    ranking = [spearmanr(expected[f"{name}_rmse"], real[name][held]).statistic for name in FIELDS]
    beyond = []  # as many as `rmse_at_most` would wrongly rule out, were each run's own RMSE the limit
    for name in FIELDS:
        margin = study.summary["fields"][name]["rmse"]["margin"] * expected[f"{name}_rmse_sd"].values
        beyond.append(np.sum(real[name][held] < expected[f"{name}_rmse"].values - margin))
    print_table(
        [f"of {held.sum()} held-out runs", *FIELDS],
        [
            ["rank correlation", *(f"{each:.3f}" for each in ranking)],
            ["better than the margin allows", *beyond],
        ],
    )

    default = pd.Series({name: best["fields"][name]["default_rmse"] for name in FIELDS})
    closest = (real / control).mean(axis=1).idxmin()
    settings = [
        ("control run, real", control, control),
        ("autotuned run, real", tuned, control),
        (f"best of the 250 runs ({closest}), real", real.loc[closest], control),
        ("default setting, expected", default, default),
        *(
            (f"{each['label']}, expected", pd.Series(each["rmse"]), default)
            for each in best["tradeoffs"]["candidates"]
        ),
    ]
    print_table(
        ["RMSE", *FIELDS, "mean ratio"],
        [
            [label, *(f"{rmse[name]:.3f}" for name in FIELDS), f"{(rmse / against).mean():.3f}"]
            for label, rmse, against in settings
        ],
    )
    print("Best setting:", {name: float(f"{value:.3g}") for name, value in best["parameters"].items()})
    print("Its RMSEs' sds:", {name: round(best["fields"][name]["rmse_sd"], 3) for name in FIELDS})
    print("At a limit:", best["at_limit"], "\nPairs:", best["tradeoffs"]["pairs"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", help="finished results of the study, in place of running it")
    parser.add_argument("--cores", type=int, default=2)
    arguments = parser.parse_args()
    if arguments.results:
        return report(arguments.results)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "data").symlink_to(SHARED)
        config = yaml.safe_load((ROOT / "config/e3sm.yaml").read_text())
        snakemake(Path(folder), config, cores=arguments.cores)
        report(Path(folder, "results"))


if __name__ == "__main__":
    main()
