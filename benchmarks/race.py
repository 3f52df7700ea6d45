"""How near the true climate a tuned model comes for the same model runs: nroy against three peers.

python benchmarks/race.py errors [PROBLEM ...]   # needs the extra `race`
python benchmarks/race.py truths [PROBLEM ...]   # truths from the whole box: are they kept, and covered?
python benchmarks/race.py workflow PROBLEM       # the same campaign through Snakemake
"""

import argparse
import contextlib
import io
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from race_problems import PROBLEMS
from scipy.stats import gmean, qmc

from nroy.planning.plan import Plan
from nroy.reading.configuration import make_config
from nroy.storage.files import read_json

from common import print_table, run_wave, snakemake

WAVES = 4


def start(problem, seed):
    """Every method that works in waves has the same first one."""
    points = qmc.LatinHypercube(len(problem.truth), rng=seed).random(problem.runs)
    return points, np.random.default_rng([seed, 15])


def smoother(problem, seed, waves):
    """ES-MDA. It must be told beforehand how many waves there will be."""
    from iterative_ensemble_smoother import ESMDA

    (points, rng), method = (
        start(problem, seed),
        ESMDA(problem.covariance, problem.observed(seed), waves, seed),
    )
    for _ in range(waves):
        method.prepare_assimilation(Y=problem.run(points, rng).T, truncation=1.0)
        points = np.clip(method.assimilate_batch(X=points.T).T, 0, 1)
    return points.mean(0)


def transform_kalman(problem, seed, waves):
    """ETKI, with steps of 1: the ensemble's mean takes a Kalman update, and its spread the symmetric root."""
    (points, rng), observed = start(problem, seed), problem.observed(seed)
    for _ in range(waves):
        misses = problem.whitened(observed - problem.run(points, rng))
        scale = np.sqrt(problem.runs - 1)
        left, sizes, right = np.linalg.svd((misses.mean(0) - misses) / scale, full_matrices=False)
        spread = points - points.mean(0)
        along = left.T @ spread
        shift = (sizes / (1 + sizes**2) * (right @ misses.mean(0))) @ along / scale
        points = np.clip(points + shift + (left * (1 / np.hypot(1, sizes) - 1)) @ along, 0, 1)
    return points.mean(0)


def least_squares(problem, seed, waves):
    """DFO-LS. It has as many runs, but makes them one after another."""
    import dfols

    (_, rng), observed, d = start(problem, seed), problem.observed(seed), len(problem.truth)
    return dfols.solve(
        lambda point: problem.whitened(problem.run([point], rng)[0] - observed),
        np.full(d, 0.5),
        bounds=(np.zeros(d), np.ones(d)),
        rhobeg=0.25,
        maxfun=waves * problem.runs,
        objfun_has_noise=problem.sigma is None,
    ).x


PEERS = {"ES-MDA": smoother, "ETKI": transform_kalman, "DFO-LS": least_squares}


def in_process(config):
    plan = Plan(make_config(config))
    run_wave(plan, plan.folder("default", len(config["waves"])))


def campaign(problem, seed, waves=WAVES, match=in_process, **keys):
    """Each wave's summary, on edition 3's defaults. The model is run as a user would, on each next design."""
    (points, rng), names = start(problem, seed), [f"p{j:02d}" for j in range(len(problem.truth))]
    config = {
        "edition": 3,
        "seed": seed,
        "parameters": {name: {"min": 0, "max": 1} for name in names},
        "truth": dict(zip(names, problem.truth.tolist(), strict=True)),
        "waves": [],
        "fields": {"y": {"observations": "observed.nc", "error": {"observation": {"matrix": "errors.nc"}}}},
        "matching": {"samples": 20_000},
    } | keys
    design, summaries = pd.DataFrame(points, columns=names).rename_axis("run").reset_index(), []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        xr.Dataset({"y": ("output", problem.observed(seed))}).to_netcdf("observed.nc")
        xr.Dataset({"y": (("output", "other"), problem.covariance)}).to_netcdf("errors.nc")
        for wave in range(1, waves + 1):
            design.to_csv(f"design{wave}.csv", index=False)
            outputs = problem.run(design[names].to_numpy(), rng)
            runs = xr.Dataset({"y": (("run", "output"), outputs)}, {"run": design.run.to_list()})
            runs.to_netcdf(f"runs{wave}.nc")
            config["waves"].append({"design": f"design{wave}.csv", "ensemble": f"runs{wave}.nc"})
            with contextlib.redirect_stderr(io.StringIO()):
                match(config)
            summaries.append(read_json(f"results/default/wave{wave}/summary.json"))
            if summaries[-1]["status"] == "empty":  # the campaign ends, and its answer stands
                return summaries + summaries[-1:] * (waves - wave)
            design = pd.read_csv(f"results/default/wave{wave}/next_design.csv")
    return summaries


def errors_of(problem, summaries):
    found = [problem.error(np.array(list(each["best"]["parameters"].values()))) for each in summaries]
    print(np.round(found, 3), file=sys.stderr)
    return found


def errors(names, seeds, waves, **keys):
    """Geometric means over the seeds. The ratio is to the better of the two ensemble peers."""
    rows, ratios = [], []
    judged = [count for count in (2, 4) if count <= waves]
    for name in names:
        problem = PROBLEMS[name]
        own = gmean([errors_of(problem, campaign(problem, seed, waves, **keys)) for seed in seeds])
        peers = {
            count: [
                gmean([problem.error(peer(problem, seed, count)) for seed in seeds])
                for peer in PEERS.values()
            ]
            for count in judged + ([8] if len(problem.truth) >= 40 else [])
        }
        ratios.append([own[count - 1] / min(peers[count][:2]) for count in judged])
        print(name, "by wave:", own.round(2), flush=True)
        for count, theirs in peers.items():
            ours = [own[count - 1], own[count - 1] / min(theirs[:2])] if count <= waves else []
            rows.append([name, count * problem.runs, *(f"{each:.2f}" for each in (*theirs, *ours))])
    print_table(["problem", "runs", *PEERS, "nroy", "ratio"], rows)
    print("Ratios after", judged, "waves:", gmean(ratios).round(3))


def truths(names, seeds, waves, **keys):
    rows = []
    for name in names:
        kept, covered = [], []
        for seed in seeds:
            problem = PROBLEMS[name].with_any_truth(seed)
            last = campaign(problem, seed, waves, **keys)[-1]
            lower, upper = np.array(list(last["best"]["intervals"].values())).T
            kept.append(last["truth"]["nroy"])
            covered.append(np.mean((lower <= problem.truth) & (problem.truth <= upper)))
            print(name, seed, kept[-1], covered[-1], file=sys.stderr)
        rows.append([name, len(kept), sum(kept), f"{np.mean(covered):.1%}"])
    print_table(["problem", "campaigns", "truth kept", "covered by 90% intervals"], rows)


def workflow(names, seeds, waves, **keys):
    problem, rows = PROBLEMS[names[0]], []
    for route, match in (
        ("in process", in_process),
        ("Snakemake", lambda config: snakemake(Path.cwd(), config)),
    ):
        summaries = campaign(problem, seeds[0], waves, match, **keys)
        rows.append([route, *(f"{each:.6f}" for each in errors_of(problem, summaries))])
    print_table(["route", *(f"wave {wave + 1}" for wave in range(waves))], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=["errors", "truths", "workflow"])
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 8), metavar=("FIRST", "STOP"))
    parser.add_argument("--waves", type=int, default=WAVES)
    parser.add_argument("--exploit", type=float)
    given = parser.parse_args()
    keys = {} if given.exploit is None else {"next_design": {"exploit": given.exploit}}
    globals()[given.study](given.problems, range(*given.seeds), given.waves, **keys)
