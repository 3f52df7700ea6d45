"""A small model and study, and ways to run it: through Snakemake, or stage by stage in this process."""

import copy
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import yaml
from scipy.stats import qmc

from nroy.planning.plan import Plan
from nroy.reading.configuration import load_config, make_config
from nroy.stages.design_runs import design_runs
from nroy.stages.evaluate_wave import evaluate_wave
from nroy.stages.find_basis import find_basis
from nroy.stages.fit_emulators import fit_emulators
from nroy.stages.ingest_field import ingest, ingest_field
from nroy.stages.jobs import CopyJob
from nroy.stages.report_wave import report_wave
from nroy.storage.files import copy_file

ROOT = Path(__file__).resolve().parent.parent
LAT, LON = np.linspace(-70, 70, 8), np.arange(12) * 30.0
RANGES = {"a": {"min": 0, "max": 1}, "b": {"min": 1, "max": 100, "scale": "log"}, "c": {"min": -2, "max": 2}}
TRUTH = {"a": 0.62, "b": 6.0, "c": 0.7}
CONFIG = {
    "parameters": RANGES,
    "waves": [{"design": "design.csv", "ensemble": "ensemble.nc"}],
    "fields": {"tas": {"observations": "obs.nc", "error": {"observation": {"sigma": 0.5}}}},
    "matching": {"samples": 20000},
}


def model(a, b, c):
    lat, lon, b = np.radians(LAT)[:, None], np.radians(LON), np.log10(b)
    smooth = (
        3 * a * np.cos(lat)
        + b * np.sin(lon)
        + 0.5 * c * np.sin(2 * lat) * (1 + a)
        + np.cos(lon + a * b) * lat
    )
    weather = np.random.default_rng(int(1e6 * a)).normal(0, 0.03, smooth.shape)
    return xr.DataArray(
        280 + smooth + weather,
        coords={
            "lat": ("lat", LAT, {"units": "degrees_north"}),
            "lon": ("lon", LON, {"units": "degrees_east"}),
        },
        dims=("lat", "lon"),
        name="tas",
        attrs={"units": "K"},
    )


def design(runs=24, seed=1):
    x = qmc.LatinHypercube(3, rng=seed).random(runs)
    return pd.DataFrame({"run": range(1, runs + 1), "a": x[:, 0], "b": 100 ** x[:, 1], "c": 4 * x[:, 2] - 2})


def ensemble(table):
    runs = [model(row.a, row.b, row.c) for row in table.itertuples()]
    return xr.concat(runs, xr.DataArray(list(table.run), dims="run", name="run"))


def observations():
    truth = model(**TRUTH)
    return truth.copy(data=truth.values + np.random.default_rng(2).normal(0, 0.5, truth.shape))


def config(**field):
    """The small study's configuration, with these keys of its field replaced."""
    result = copy.deepcopy(CONFIG)
    result["fields"]["tas"] |= field
    return result


def write_config(folder, content):
    (folder / "config").mkdir(parents=True, exist_ok=True)
    (folder / "config/config.yaml").write_text(yaml.safe_dump(content, sort_keys=False))


def write_study(folder, content=CONFIG, runs=24):
    write_config(folder, content)
    design(runs).to_csv(folder / "design.csv", index=False)
    ensemble(design(runs)).to_netcdf(folder / "ensemble.nc")
    observations().to_netcdf(folder / "obs.nc")


def ingested(content, name="tas"):
    plan = Plan(make_config(content))
    return ingest(plan.ingest_field(plan.folder("default", 1), name))


def run_field(plan, folder, name):
    data, basis, emulator = (
        plan.data(folder, name),
        folder.file(name, "basis.nc"),
        folder.file(name, "emulator.nc"),
    )
    if data == folder.file(name, "data.nc"):
        ingest_field(plan.ingest_field(folder, name), data)
    if isinstance(job := plan.find_basis(folder, name), CopyJob):
        copy_file(job.source, basis)
    else:
        find_basis(job, data, basis, *plan.default_basis(folder, name))
    if isinstance(job := plan.fit_emulators(folder, name), CopyJob):
        copy_file(job.source, emulator)
    else:
        fit_emulators(job, data, basis, emulator)


def run_wave(plan, folder, report=False):
    for name in plan.fields(folder):
        run_field(plan, folder, name)
    evaluate_wave(plan.evaluate_wave(folder), plan.config.compute)
    design_runs(plan.design_runs(folder), folder.file("next_design.csv"))
    if report:
        report_wave(plan.report_wave(folder))


def run_stages(content, report=False):
    """Every wave and scenario of a study whose files are in the working directory. Returns the plan."""
    write_config(Path(), content)
    plan = Plan(load_config())
    plan.last_wave()
    for scenario, wave in plan.study.settings:
        run_wave(plan, plan.folder(scenario, wave), report)
    return plan


def summary(folder=".", wave=1, scenario="default"):
    return json.loads(Path(folder, "results", scenario, f"wave{wave}", "summary.json").read_text())


def snakemake_command(*words, cores=2):
    snakefile = [] if "--snakefile" in words else ["-s", ROOT / "Snakefile"]
    return [sys.executable, "-m", "snakemake", *map(str, [*snakefile, "--cores", cores, *words])]


def snakemake(folder, *words, cores=2, status=0):
    """Everything it printed."""
    done = subprocess.run(
        snakemake_command(*words, cores=cores),
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=240,
    )
    assert done.returncode == status, done.stdout[-5000:]
    assert "Traceback" not in done.stdout, done.stdout[-5000:]
    return done.stdout


def jobs_in(output):
    """Such as "find_basis default 1 tas", for each job that Snakemake ran or would run."""
    jobs = re.findall(r"^(?:local)?(?:rule|checkpoint) (\w+):\n((?:    .*\n)*)", output, re.MULTILINE)
    wildcards = [re.search(r"wildcards: (.*)", body) for _, body in jobs]
    return {
        " ".join([rule, *re.findall(r"=([^,]*)", found[1] if found else "")])
        for (rule, _), found in zip(jobs, wildcards, strict=True)
    } - {"all"}


def dense_error(sigma, *factors, nugget=0.0):
    """sigma_i sigma_j ((1 - nugget) rho + nugget I), with rho the Kronecker product of the factors."""
    rho = factors[0] if len(factors) == 1 else np.kron(*factors)
    sigma = np.broadcast_to(sigma, len(rho))
    return np.outer(sigma, sigma) * ((1 - nugget) * rho + nugget * np.eye(len(rho)))


def assert_same_results(first, second, waves=1):
    for wave in range(1, waves + 1):
        a, b = (Path(folder, f"results/default/wave{wave}") for folder in (first, second))
        for name in ("summary.json", "next_design.csv"):
            assert (a / name).read_text() == (b / name).read_text()
        xr.testing.assert_identical(*(xr.load_dataset(folder / "samples.nc") for folder in (a, b)))


def simulated(*waves, fails_above=1, sigma=1.0, **simulator):
    """A study whose runs come from tests/simulator.py."""
    command = (
        f"{{python}} {shlex.quote(str(ROOT / 'tests/simulator.py'))} '{{parameters}}' {{output}}"
        f" {fails_above}"
    )
    content = config(error={"observation": {"sigma": sigma}}, basis={"vectors": 3})
    return content | {"waves": list(waves), "simulator": {"command": command, "runs_per_job": 8} | simulator}
