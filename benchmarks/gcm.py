"""The study in examples/plasim from end to end, and then its best setting really run beside the default.

python benchmarks/gcm.py FOLDER [SEED ...]

It needs gfortran, make and pip. A campaign takes some 25 core-minutes. Whatever FOLDER holds is kept, so an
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
from nroy.stamps import digest
from nroy.storage.basis_file import read_maps

from common import ROOT, SHARED, print_table

EXAMPLE = ROOT / "examples/plasim"
CONFIG = yaml.safe_load((EXAMPLE / "config/config.yaml").read_text())
DEFAULT = {name: each["default"] for name, each in CONFIG["parameters"].items()}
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


def trial_runs(folder, setting, seeds):
    """The outputs of those that finish."""
    directory = folder / "trials" / digest(setting)
    directory.mkdir(parents=True, exist_ok=True)
    for template in map(Path, CONFIG["simulator"]["templates"]):
        (directory / template.name).write_bytes(in_template(setting, folder / template))
    outputs = {seed: directory / f"{seed}.nc" for seed in seeds}
    for seed, output in outputs.items():
        if not output.exists():
            python(folder, "plasim.py", "run", directory, output, seed, check=False)
    return [xr.load_dataset(output) for output in outputs.values() if output.exists()]


def real_rmse(runs, wave):
    """(runs, fields). The observations are those that `wave` put on the model's grid."""
    columns = []
    for field in CONFIG["fields"]:
        maps = read_maps(str(wave / field / "basis.nc"))
        misses = np.array([run[field].values[maps.layout.mask] - maps.observations for run in runs])
        columns.append(np.sqrt(misses**2 @ maps.layout.area))
    return np.transpose(columns)


def main(folder, seeds):
    prepare(folder)
    rows, by_field = [], []
    for seed in seeds:
        wave = campaign(folder, seed)
        summary = json.loads((wave / "summary.json").read_text())
        best = summary["best"]
        default = real_rmse(trial_runs(folder, DEFAULT, DEFAULT_SEEDS), wave)
        tuned = real_rmse(trial_runs(folder, best["parameters"], BEST_SEEDS), wave)
        forecasts = [best["fields"][key] for key in CONFIG["fields"]]
        expected = np.array([each["rmse"] / each["default_rmse"] for each in forecasts]) - 1
        real = tuned.mean(0) / default.mean(0) - 1
        ratios = [(runs / default.mean(0)).mean(1) for runs in (tuned, default)]
        error = np.sqrt(sum(each.var(ddof=1) / len(each) for each in ratios))
        changes = f"{expected.mean():+.1%}", f"{real.mean():+.1%}", f"{error:.1%}"
        rows.append([seed, *changes, len(BEST_SEEDS) - len(tuned), len(best["at_limit"])])
        for key, *pair in zip(CONFIG["fields"], expected, real, strict=True):
            about = summary["fields"][key]
            shares = f"{about['variability']:.0%}", f"{about['skill']['r2']:.0%}"
            by_field.append([seed, key, *(f"{each:+.1%}" for each in pair), *shares])
    header = "forecast change in RMSE", "real change"
    print_table(["seed", *header, "its standard error", "crashes", "parameters at a limit"], rows)
    print_table(["seed", "field", *header, "weather's share", "R2"], by_field)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), [int(seed) for seed in sys.argv[2:]] or [1, 2])
