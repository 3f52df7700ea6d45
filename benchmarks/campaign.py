"""Three waves of the built-in example on its defaults, over seeds: the table of docs/bounds.md.

The stages run in this process, and so does the toy.
"""

import argparse
import contextlib
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import yaml
from threadpoolctl import threadpool_limits

from nroy.example.__main__ import write_temperature
from nroy.example.model import surface_temperature, write_observations
from nroy.planning.plan import Plan
from nroy.reading.configuration import make_config
from nroy.reading.tables.designs import read_design
from nroy.stages.issue_design import issue_design
from nroy.storage.files import read_json

from common import ROOT, print_table, run_wave


def campaign(config, seed):
    waves = [wave | {"ensemble": "out/{run}.nc"} for wave in config["waves"]]
    study, summaries = make_config(config | {"seed": seed, "waves": waves}), []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), threadpool_limits(1):
        Path("out").mkdir()
        plan = Plan(study)
        write_observations(plan.example_observations, study.config.seed)
        for wave, source in plan.sources.items():
            issue_design(plan.issue_design(wave), source.design)
            design = read_design(source.design, study.space)
            for run, row in zip(design.ids, design.values, strict=True):
                write_temperature(f"out/{run}.nc", surface_temperature(study.space.setting(row)))
            run_wave(Plan(study), plan.folder("default", wave))
            summaries.append(read_json(plan.folder("default", wave).summary))
            if summaries[-1]["status"] == "empty":
                break
    print(
        seed,
        [(each["nroy_fraction"], each["truth"]["score"], each["warnings"]) for each in summaries],
        file=sys.stderr,
    )
    return summaries


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(10))
    parser.add_argument("--waves", type=int, default=3)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    config = yaml.safe_load((ROOT / "config/three_waves.yaml").read_text())
    config["waves"] = config["waves"][: arguments.waves]
    with ProcessPoolExecutor(arguments.workers) as pool:
        campaigns = list(pool.map(partial(campaign, config), arguments.seeds))
    rows = [
        [
            seed,
            *(f"{wave['nroy_fraction']:.2g}" for wave in waves),
            *["none"] * (arguments.waves - len(waves)),
            "kept" if waves[-1]["truth"]["nroy"] else "ruled out",
            sum(len(wave["warnings"]) for wave in waves),
        ]
        for seed, waves in zip(arguments.seeds, campaigns, strict=True)
    ]
    print_table(["seed", *(f"wave {k + 1}" for k in range(arguments.waves)), "truth", "warnings"], rows)
    first = [waves[0]["nroy_fraction"] for waves in campaigns]
    print(f"The first wave varies {max(first) / min(first):.1f}-fold.")


if __name__ == "__main__":
    main()
