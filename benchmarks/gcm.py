"""The study in examples/plasim from end to end, and then its best setting really run beside the default.

python benchmarks/gcm.py FOLDER [SEED ...]

It needs gfortran, make and pip. A campaign takes some 20 core-minutes. Whatever FOLDER holds is kept, so an
interrupted benchmark goes on from where it stopped.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import xarray as xr
import yaml

from nroy.commands.export import in_template
from nroy.storage.basis_file import read_maps

from common import ROOT, SHARED, print_table

EXAMPLE = ROOT / "examples/plasim"
CONFIG = yaml.safe_load((EXAMPLE / "config/config.yaml").read_text())
DEFAULT_SEEDS, BEST_SEEDS = range(1001, 1009), range(2001, 2007)  # of the weather; no campaign sees them


def python(folder, *words, check=True):
    return subprocess.run([sys.executable, *map(str, words)], cwd=folder, check=check)


def prepare(folder):
    if not folder.exists():
        shutil.copytree(EXAMPLE, folder)
        shutil.copy(SHARED / "ncep_june/NCEP_06_climo.nc", folder)
    if not (folder / "model/1_may.restart").exists():
        python(folder, "plasim.py", "build")


def campaign(folder, seed):
    """The folder of its last wave."""
    settings = f"seed={seed}", f"results=seed{seed}"
    python(folder, "-m", "snakemake", "-s", ROOT / "Snakefile", "--cores", 1, "--config", *settings)
    return folder / f"seed{seed}/default/wave{len(CONFIG['waves'])}"


def real_rmse(folder, name, setting, seeds, wave):
    """(runs, fields), for the runs that finish. The observations are on the model's grid in `wave`."""
    directory, rows = folder / "trials" / name, []
    directory.mkdir(parents=True, exist_ok=True)
    for template in map(Path, CONFIG["simulator"]["templates"]):
        (directory / template.name).write_bytes(in_template(setting, folder / template))
    observed = {field: read_maps(str(wave / field / "basis.nc")) for field in CONFIG["fields"]}
    for seed in seeds:
        output = directory / f"{seed}.nc"
        if not output.exists():
            python(folder, "plasim.py", "run", directory, output, seed, check=False)
        if output.exists():
            run = xr.load_dataset(output)
            misses = (
                (run[key].values[maps.layout.mask] - maps.observations, maps)
                for key, maps in observed.items()
            )
            rows.append([np.sqrt(maps.layout.area @ miss**2) for miss, maps in misses])
    return np.array(rows)


def main(folder, seeds):
    prepare(folder)
    usual, rows, by_field = {key: each["default"] for key, each in CONFIG["parameters"].items()}, [], []
    for seed in seeds:
        wave = campaign(folder, seed)
        best = json.loads((wave / "summary.json").read_text())["best"]
        default = real_rmse(folder, "default", usual, DEFAULT_SEEDS, wave)
        tuned = real_rmse(folder, f"best{seed}", best["parameters"], BEST_SEEDS, wave)
        expected = np.array(
            [best["fields"][key]["rmse"] / best["fields"][key]["default_rmse"] for key in CONFIG["fields"]]
        )
        ratios = [(runs / default.mean(0)).mean(1) for runs in (tuned, default)]
        error = np.sqrt(sum(each.var(ddof=1) / len(each) for each in ratios))
        changes = f"{expected.mean() - 1:+.1%}", f"{ratios[0].mean() - 1:+.1%}", f"{error:.1%}"
        rows.append([seed, *changes, len(BEST_SEEDS) - len(tuned), len(best["at_limit"])])
        for key, forecast, real in zip(
            CONFIG["fields"], expected, tuned.mean(0) / default.mean(0), strict=True
        ):
            by_field.append([seed, key, f"{forecast - 1:+.1%}", f"{real - 1:+.1%}"])
    header = "forecast change in RMSE", "real change"
    print_table(["seed", *header, "its standard error", "crashes", "parameters at a limit"], rows)
    print_table(["seed", "field", *header], by_field)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), [int(seed) for seed in sys.argv[2:]] or [1, 2])
