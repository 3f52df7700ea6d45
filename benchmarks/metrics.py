"""Tables of metrics: JULES against its authors' ranges, and a made-up model that crashes in a corner.

python benchmarks/metrics.py jules [REPEATS]
python benchmarks/metrics.py skewed [SEEDS]
python benchmarks/metrics.py crashes [SEEDS]
"""

import sys
import tempfile
from contextlib import chdir

import numpy as np
import pandas as pd
import xarray as xr
import yaml

from nroy import Match, Study
from nroy.planning.plan import Plan
from nroy.reading.configuration import make_config
from nroy.stages.evaluate_wave import evaluate_wave
from nroy.stages.issue_design import issue_design

from common import ROOT, SHARED, print_table
from crashing_model import KINDS, in_corner, rainfall
from helpers import run_field

FIRST_SEED = 100  # the method was chosen on lower ones
PARTS = 4


def match_last_wave(config):
    plan = Plan(make_config(config | {"matching": {"samples": 20_000}}))
    folder = plan.folder("default", len(config["waves"]))
    for name in plan.fields(folder):
        run_field(plan, folder, name)
    evaluate_wave(plan.evaluate_wave(folder), plan.config.compute)
    return Study()


def jules(repeats=2):
    """Each repeat holds out each quarter of the runs in turn. A run that crashed is not acceptable."""
    config = yaml.safe_load((ROOT / "config/jules.yaml").read_text().replace("data/", f"{SHARED}/"))
    config["fields"] = {name: field for name, field in config["fields"].items() if "observations" in field}
    design, metrics = (
        pd.read_csv(config["waves"][0][key], index_col="run") for key in ("design", "ensemble")
    )
    inside = [
        metrics[name].between(field["observations"]["min"], field["observations"].get("max", np.inf))
        for name, field in config["fields"].items()
    ]
    acceptable, parts, left = pd.concat(inside, axis=1).all(axis=1), [], []
    for seed in range(FIRST_SEED, FIRST_SEED + repeats):
        for held in np.array_split(np.random.default_rng(seed).permutation(design.index), PARTS):
            with tempfile.TemporaryDirectory() as folder, chdir(folder):
                waves = [config["waves"][0] | {"exclude": held.tolist()}]
                study = match_last_wave(config | {"waves": waves, "seed": seed})
                score = pd.Series(study.evaluate(design.loc[held]).score.values, held)
            left.append(study.summary["nroy_fraction"])
            parts.append(
                pd.DataFrame(
                    {"good": acceptable[held], "kept": score < 1, "best": score.rank(pct=True) <= 0.25}
                )
            )
            print(f"seed {seed}: {left[-1]:.1%} left", file=sys.stderr)
    runs = pd.concat(parts)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        whole = match_last_wave(config).summary
    print(f"With all runs, {whole['nroy_fraction']:.1%} is left. {whole['failures']['text']}\n")
    print_table(
        ["splits", "box left", "acceptable runs kept", "acceptable: best-scored quarter", "the rest"],
        [
            [
                len(left),
                f"{np.mean(left):.1%} ({min(left):.1%} to {max(left):.1%})",
                f"{runs.kept[runs.good].sum()} of {runs.good.sum()}",
                f"{runs.good[runs.best].mean():.1%}",
                f"{runs.good[~runs.best].mean():.1%}",
            ]
        ],
    )


def skewed(seeds=4):
    """Held-out runs in the top 15%, with noise, as observed numbers. A loose `rmse_at_most` bars the warp."""
    x = pd.DataFrame(np.random.default_rng(0).random((300, 4)), columns=list("abcd")).rename_axis("run")
    cube = {name: {"min": 0, "max": 1} for name in x}
    folder = SHARED / "jules_metrics"
    carbon = pd.read_csv(folder / "metrics.csv", index_col="run").cVeg_lnd_sum.dropna()
    land = pd.read_csv(folder / "design.csv", index_col="run").loc[carbon.index]
    cases = {
        "exponential": (x, np.exp(3 * x.a + 4 * x.b * x.c + x.d), cube, 40, 10),
        "mostly zero": (x, 100 * np.maximum(x.a * x.d + x.b - 0.8, 0) ** 2 * np.exp(2 * x.c), cube, 50, 3),
        "JULES's vegetation carbon": (land, carbon, str(folder / "ranges.csv"), 300, 40),
    }
    rows = []
    for name, (design, values, parameters, runs, sigma) in cases.items():
        rows.append([name, runs])
        for options in ({"rmse_at_most": 1e30}, {}):
            verdicts = []
            for seed in range(FIRST_SEED, FIRST_SEED + seeds):
                rng = np.random.default_rng(seed)
                train, held = np.split(rng.permutation(values.index), [runs])
                match = Match(
                    design.loc[train],
                    xr.DataArray(values[train].rename("metric")),
                    values.mean(),
                    parameters=parameters,
                    error={"observation": {"sigma": sigma}},
                    edition=2,
                    **options,
                )
                for run in held[values[held] > values.quantile(0.85)]:
                    observed = values[run] + rng.normal(0, sigma)
                    kept = match.against(observed).evaluate(design.loc[[run, *held[:100]]]).nroy.values
                    verdicts.append([kept[0], kept[1:].mean()])
            truths, left = np.transpose(verdicts)
            rows[-1] += [f"{truths.sum():.0f} of {len(truths)}", f"{left.mean():.0%}"]
    print_table(["metric", "runs", "own scale: kept", "left", "arcsinh: kept", "left"], rows)


def made_up(table):
    return pd.DataFrame({"rain": rainfall(table), "ice": np.exp(3 * table["b"]) * table["solar"] / 1361})


def crashes(seeds=20):
    """Two waves of 60 and 30 runs. The truth is drawn afresh beside the corner, which matches as well."""
    rows = []
    for seed in range(FIRST_SEED, FIRST_SEED + seeds):
        rng, designs = np.random.default_rng(seed), []
        truth = {"a": rng.uniform(0, 0.6), "b": rng.uniform(0.6, 1), "steps": int(rng.integers(1, 9))}
        truth["scheme"] = str(rng.choice(KINDS["scheme"]["values"]))
        rain, ice = made_up(pd.DataFrame([truth | {"solar": 1361}])).iloc[0]
        fields = {
            "rain": {"observations": rain + rng.normal(0, 0.05), "error": {"observation": {"sigma": 0.05}}},
            "ice": {"observations": {"min": ice * rng.uniform(0.7, 1), "max": ice * rng.uniform(1, 1.4)}},
        }
        config = {
            "edition": 2,
            "seed": seed,
            "parameters": KINDS,
            "truth": truth,
            "fields": fields,
            "waves": [],
        }
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            for wave, runs in enumerate((60, 30), 1):
                config["waves"].append({"runs": runs, "ensemble": "metrics.csv", "max_missing": 0.7})
                plan = Plan(make_config(config))
                issue_design(plan.issue_design(wave), plan.sources[wave].design)
                designs.append(pd.read_csv(plan.sources[wave].design, index_col="run"))
                tried = pd.concat(designs)
                made_up(tried).mask(in_corner(tried)).to_csv("metrics.csv")
                summary = match_last_wave(config).summary
            first = Study(wave=1)
            box = pd.DataFrame({name: rng.random(5000) for name in "ab"}).assign(
                steps=rng.integers(1, 9, 5000), scheme=rng.choice(KINDS["scheme"]["values"], 5000)
            )
            share = in_corner(box[first.evaluate(box).nroy.values]).mean()
        rows.append([summary["truth"]["nroy"], summary["nroy_fraction"], share, in_corner(designs[1]).mean()])
    kept, left, share, crashed = np.array(rows, dtype=float).T
    print_table(
        ["truth kept", "box left (median)", "corner's share of wave 1's NROY space", "of the second design"],
        [
            [
                f"{kept.sum():.0f} of {seeds}",
                f"{np.median(left):.1%}",
                f"{share.mean():.0%}",
                f"{crashed.mean():.1%} (worst {crashed.max():.0%})",
            ]
        ],
    )


if __name__ == "__main__":
    {"jules": jules, "skewed": skewed, "crashes": crashes}[sys.argv[1]](*map(int, sys.argv[2:]))
