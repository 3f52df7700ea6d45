"""Whole waves of large fields, and of many runs, parameters and fields, for docs/performance.md."""

import argparse
import compileall
import tempfile
from pathlib import Path

import numpy as np

from nroy.storage.files import csv_bytes, read_json

from common import ROOT, hardware, print_table, release, snakemake, write_study

ONE_TERM = {
    "observation": {"sigma": 0.5, "kernel": "matern32", "length": {"lat": 3, "lon": 3}, "nugget": 0.05}
}
TWO_TERMS = ONE_TERM | {
    "discrepancy": {"sigma": 1, "kernel": "exponential", "length": {"lat": 10, "lon": 20}}
}
IN_KM = ONE_TERM | {"discrepancy": {"sigma": 1, "kernel": "exponential", "length": {"km": 1000}}}
ON_MESH = {"observation": {"sigma": 0.5, "kernel": "matern32", "length": {"km": 500}, "nugget": 0.05}}
LEARN = {"discrepancy": "learn"}
MASKED = {"lats": 180, "masked": 0.3}
WIDE = {"metrics": 30, "runs": 500, "parameters": 45}
SIZES = {
    "large": {
        "10^5 cells": {"lats": 224},
        "10^6 cells": {"lats": 708},
        "1 degree, 30% masked, two terms": MASKED | {"error": TWO_TERMS},
        "1 degree, 30% masked, one term in km": MASKED | {"error": IN_KM},
    },
    "meshes": {
        "a mesh of 20,000 cells": {"mesh": 20_000, "error": ON_MESH},
        "a mesh of 200,000 cells": {"mesh": 200_000, "error": ON_MESH},
    },
    "learn": {
        "`learn`": {"error": LEARN, "bias": 0.3},
        "`learn`, 1 degree, 30% masked": MASKED | {"error": LEARN, "bias": 0.3},
        "`learn`, a mesh of 200,000 cells": {"mesh": 200_000, "error": LEARN, "bias": 0.3},
    },
    "many": {
        "620 runs": {"runs": 620},
        "40 parameters": {"parameters": 40},
        "10 fields": {"fields": 10},
    },
    "wide": {
        "500 runs, 45 parameters, 30 metrics": WIDE,
        "the same in release 0.2": WIDE | {"commit": "c900f0d"},
        "the same in edition 3": WIDE | {"edition": 3},
    },
}
RULES = ["ingest_field", "find_basis", "fit_emulators", "evaluate_wave", "report_wave"]


def made_up(lats=64, mesh=0, runs=62, parameters=13, masked=0.0, bias=0.0):
    """20 waves on the sphere, each with a smooth response to the parameters, and weather.

    Gives points, their fields, coordinates and dimensions. The last point is the truth, and has the bias.
    """
    rng = np.random.default_rng(0)
    if mesh:
        lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, mesh))), rng.uniform(0, 360, mesh)
        y, dims, coords = np.radians(lat), ("cell",), {"lat": ("cell", lat), "lon": ("cell", lon)}
    else:
        lat, lon = (np.arange(lats) + 0.5) * 180 / lats - 90, np.arange(2 * lats) * 180 / lats
        y, dims, coords = np.radians(lat)[:, None], ("lat", "lon"), {"lat": lat, "lon": lon}
    x = np.radians(lon)
    patterns = np.array(
        [np.cos(k % 5 * x + k) * np.cos((1 + k // 5) * y + k) / (1 + k / 4) for k in range(21)], "f4"
    )
    points = np.vstack([rng.random((runs, parameters)), np.full(parameters, 0.4)])
    responses = np.tanh(3 * (points - 0.5) @ rng.normal(size=(parameters, 20)) / parameters**0.5)
    values = np.tensordot(responses.astype("f4"), patterns[1:], 1)
    values += 0.02 * rng.standard_normal(values.shape, "f4")
    values[-1] += bias * np.sin(9 * x + 3 * np.sin(5 * y)) * np.cos(7 * y) * np.exp(np.cos(x - 2 * y))
    land = patterns[7] + patterns[13] + patterns[19]
    values[:, land > np.quantile(land, 1 - masked)] = np.nan
    return points, values, coords, dims


def wave(fields=1, error=ONE_TERM, **size):
    points, values, coords, dims = made_up(**size)
    names = [f"p{k}" for k in range(points.shape[1])]
    field = {"variable": "tas", "observations": "observations.nc", "error": error}
    config = {
        "edition": 2,
        "parameters": {name: {"min": 0, "max": 1} for name in names},
        "waves": [{"design": "design.csv", "ensemble": "ensemble.nc"}],
        "fields": {f"field{k}": field for k in range(fields)},
        "next_design": {"runs": 62},
    }
    with tempfile.TemporaryDirectory() as folder:
        write_study(Path(folder), names, points[:-1], values[:-1], values[-1], coords, dims)
        return snakemake(Path(folder), config)


def table_wave(metrics, runs, parameters, commit=None, edition=2):
    """A made-up model: each metric bends with ten parameters, leans a little on all, and has weather."""
    rng = np.random.default_rng(0)
    points = np.vstack([rng.random((runs, parameters)), np.full(parameters, 0.4)]) - 0.5
    values = 0.05 * points @ rng.normal(size=(parameters, metrics)) + rng.normal(0, 0.02, (runs + 1, metrics))
    for column in values.T:
        active = points[:, rng.choice(parameters, 10, replace=False)]
        column += np.tanh(active @ rng.normal(size=(10, 3))).sum(1) + 2 * active[:, 0] * active[:, 1]
    names, outputs = [f"p{k}" for k in range(parameters)], [f"m{k}" for k in range(metrics)]
    config = {
        "edition": edition,
        "parameters": {name: {"min": -0.5, "max": 0.5} for name in names},
        "waves": [{"design": "runs.csv", "ensemble": "runs.csv"}],
        "fields": {
            name: {
                "observations": float(column[-1]),
                "error": {"observation": {"sigma": float(0.3 * column.std())}},
            }
            for name, column in zip(outputs, values.T, strict=True)
        },
        "next_design": {"runs": 62},
    }
    rows = [[k, *row] for k, row in enumerate(np.hstack([points, values])[:-1].tolist(), 1)]
    checkout = release(commit) if commit else ROOT
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "runs.csv").write_bytes(csv_bytes([["run", *names, *outputs], *rows]))
        # One metric first, untimed, so that neither release pays for compiling its kernels.
        first = {"fields": {"m0": config["fields"]["m0"]}, "results": "first", "matching": {"samples": 1000}}
        snakemake(Path(folder), config | first, "first/default/wave1/summary.json", checkout=checkout)
        run = snakemake(Path(folder), config, checkout=checkout)
        left = read_json(Path(folder, "results/default/wave1/summary.json"))["nroy_fraction"]
        print(f"The metrics leave {left:.2g} of the box.\n")
        return run


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(SIZES), help=f"any of {', '.join(SIZES)}")
    sizes = {name: size for table in parser.parse_args().tables for name, size in SIZES[table].items()}
    print(hardware(), "\n")
    compileall.compile_dir(ROOT / "src", quiet=1)  # as an install does
    usual = min((wave() for _ in range(3)), key=lambda run: run.seconds)
    runs = {"the usual wave": usual} | {
        name: (table_wave if "metrics" in size else wave)(**size)
        for name, size in sizes.items()
        if "commit" not in size or release(size["commit"])
    }
    rows = [
        [
            name,
            *(f"{run.jobs[rule]:.1f}" for rule in RULES),
            f"{run.seconds:.0f} s",
            f"{run.seconds / usual.seconds:.1f}",
            f"{run.peak_mb:.0f} MB",
        ]
        for name, run in runs.items()
    ]
    print_table(["", *RULES, "whole wave", "ratio", "largest job"], rows)
    if set(SIZES["wide"]) <= set(runs):
        now, then, third = (runs[name].seconds for name in SIZES["wide"])
        print(f"The wide study takes {now / then:.2f} times as long as in release 0.2; the goal is 1.5.")
        print(f"Edition 3 takes {third / now:.2f} times as long as edition 2; the goal is 1.")


if __name__ == "__main__":
    main()
