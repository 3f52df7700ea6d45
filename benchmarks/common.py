"""What the benchmarks share: the toy at the paper's size, studies on disk, and measuring."""

import atexit
import compileall
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr
import yaml

from nroy.example.model import LAT, LON, TRUTH, observation_noise, surface_temperature
from nroy.maths.sampling.design import maximin_hypercube
from nroy.reading.configuration import load_config
from nroy.storage.files import csv_bytes

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared" / "data"
EXAMPLE = yaml.safe_load((ROOT / "config/config.yaml").read_text())
SPACE = load_config([ROOT / "config/config.yaml"]).space
COORDS = {"lat": ("lat", LAT, {"units": "degrees_north"}), "lon": ("lon", LON, {"units": "degrees_east"})}


sys.path.append(str(ROOT / "tests"))


def run_wave(plan, folder):
    """Its stages, in this process."""
    import helpers

    helpers.run_wave(plan, folder)


def hardware():
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    name = re.search(r"model name\s*: (.*)", text)
    vectors = ", AVX-512" if "avx512f" in text else ""
    return (
        f"{name[1] if name else platform.processor()}{vectors}, {os.cpu_count()} cores, Python"
        f" {platform.python_version()}"
    )


def timed(function, repeats=1):
    """The last result, and the shortest time."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def toy_ensemble(sizes=(62, 49), seed=0):
    """Points in the unit cube, their fields (runs, lat, lon), and observations."""
    rng = np.random.default_rng(seed)
    x = np.concatenate([maximin_hypercube(size, len(SPACE), rng) for size in sizes])
    runs = [surface_temperature(dict(zip(SPACE.names, row, strict=True))) for row in SPACE.from_unit(x)]
    return x, np.array(runs), surface_temperature(TRUTH) + observation_noise(rng)


def write_study(folder, names, values, runs, observations, coords, dims=None):
    """design.csv, ensemble.nc and observations.nc, with the variable `tas`."""
    folder.mkdir(parents=True, exist_ok=True)
    rows = [[k, *row] for k, row in enumerate(values.tolist(), 1)]
    (folder / "design.csv").write_bytes(csv_bytes([["run", *names], *rows]))
    dims, ids = dims or tuple(coords), {"run": np.arange(1, len(runs) + 1)}
    xr.Dataset({"tas": (("run", *dims), runs)}, coords | ids).to_netcdf(folder / "ensemble.nc")
    xr.Dataset({"tas": (dims, observations)}, coords).to_netcdf(folder / "observations.nc")


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_mb: float  # of the largest process
    jobs: dict  # seconds inside the jobs of each rule


@cache
def release(commit):
    """A checkout of an earlier release, to measure beside this one. None without the git history."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        return None
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    compileall.compile_dir(folder / "src", quiet=1)
    return folder


def snakemake(folder, config, *words, cores=2, checkout=ROOT):
    (folder / "config").mkdir(parents=True, exist_ok=True)
    (folder / "config/config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    command = [sys.executable, "-m", "snakemake", "-s", checkout / "Snakefile", "--cores", str(cores), *words]
    # Through a small launcher: a process's peak memory starts from that of the one it was forked from.
    launcher = (
        "import resource, subprocess, sys; status = subprocess.call(sys.argv[1:], stdout=sys.stderr);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(status)"
    )
    began = time.time()
    done, seconds = timed(
        lambda: subprocess.run(
            [sys.executable, "-S", "-c", launcher, *command],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(checkout / "src")},
            capture_output=True,
            text=True,
        )
    )
    if done.returncode:
        sys.exit(done.stderr[-3000:])
    jobs = {}
    for log in sorted(folder.glob("results/logs/**/*.log"), key=lambda path: path.stat().st_mtime):
        if log.stat().st_mtime > began:
            jobs[log.stem] = jobs.get(log.stem, 0) + float(
                re.search(r"finished in ([\d.]+)", log.read_text())[1]
            )
    return Run(seconds, int(done.stdout) / (1e6 if sys.platform == "darwin" else 1e3), jobs)
