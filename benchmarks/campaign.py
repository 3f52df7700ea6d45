"""Three waves of the built-in example, in editions 2 and 3: the space that each leaves, over seeds.

The stages run in this process, and so does the toy.
"""

import argparse
import contextlib
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import zip_longest
from pathlib import Path

import yaml
from scipy.stats import gmean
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
    return summaries


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(4))
    parser.add_argument("--editions", type=int, nargs="+", default=(2, 3))
    parser.add_argument("--samples", type=int, default=100_000)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    config, rows = yaml.safe_load((ROOT / "config/three_waves.yaml").read_text()), []
    config["matching"] = config.get("matching", {}) | {"samples": given.samples}
    for edition in given.editions:
        with ProcessPoolExecutor(given.workers) as pool:
            campaigns = list(pool.map(partial(campaign, config | {"edition": edition}), given.seeds))
        left = [[wave["nroy_fraction"] for wave in waves] for waves in campaigns]
        print(f"Edition {edition}, by seed: {left}", file=sys.stderr)
        means = (gmean(each) for each in zip_longest(*left, fillvalue=0))
        kept = sum(waves[-1]["truth"]["nroy"] for waves in campaigns)
        rows.append([edition, *(f"{each:.2g}" for each in means), f"{kept} of {len(campaigns)}"])
    print_table(["edition", "wave 1", "wave 2", "wave 3", "truth kept"], rows)


if __name__ == "__main__":
    main()
