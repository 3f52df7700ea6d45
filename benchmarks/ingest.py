"""What sampling at stations and aligning gappy months cost, beside a plain time mean of the same runs.

Times are CPU seconds, the best of three. Memory is the most that Python and NumPy hold at once.
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from nroy.config.fields import Extraction, Observations
from nroy.reading.ensemble import observed_files
from nroy.reading.grids.fields import read_fields
from nroy.reading.grids.runs import RunFiles

from common import hardware, print_table

RUNS, STATIONS, YEARS = 20, 10_000, (10, 30)
LAT, LON = np.arange(-89.0, 90, 2), np.arange(1.0, 360, 2)
DAYS = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
CASES = {  # the observations' file, and the field's keys
    "plain": ("whole.nc", {}),
    "stations in NetCDF": ("stations.nc", {"regrid": "linear"}),
    "stations in a table": ("stations.csv", {"regrid": "linear"}),
    "gappy months, aligned": ("gappy.nc", {"align_time": True}),
}


def monthly_maps(years, rng):
    edges = np.cumsum([0.0, *DAYS * years])
    values = rng.standard_normal((12 * years, len(LAT), len(LON)), "f4") + 280
    about = {"units": "days since 1991-01-01", "calendar": "noleap", "bounds": "time_bnds"}
    return xr.Dataset(
        {
            "tas": (("time", "lat", "lon"), values, {"units": "K"}),
            "time_bnds": (("time", "two"), np.column_stack([edges[:-1], edges[1:]])),
        },
        {"time": ("time", (edges[:-1] + edges[1:]) / 2, about), "lat": LAT, "lon": LON},
    )


def write_files(folder, years):
    """The gappy record lacks a tenth of its months, and a fifth of the values in the others."""
    rng = np.random.default_rng(0)
    for run in range(RUNS):
        monthly_maps(years, rng).to_netcdf(folder / f"{run}.nc")
    observed = monthly_maps(years, rng)
    observed.to_netcdf(folder / "whole.nc")
    observed["tas"] = observed.tas.where(rng.random(observed.tas.shape) > 0.2)
    observed.isel(time=rng.random(12 * years) > 0.1).to_netcdf(folder / "gappy.nc")
    stations = pd.DataFrame(
        {
            "station": [f"s{k}" for k in range(STATIONS)],
            "lat": rng.uniform(-85, 85, STATIONS),
            "lon": rng.uniform(-180, 180, STATIONS),
            "tas": rng.normal(280, 1, STATIONS),
        }
    )
    stations.to_csv(folder / "stations.csv", index=False)
    stations.set_index("station").to_xarray().to_netcdf(folder / "stations.nc")


def ingest(folder, observed, keys):
    """Its CPU seconds."""
    runs = {str(run): RunFiles((str(folder / f"{run}.nc"),)) for run in range(RUNS)}
    extraction, start = Extraction(variable="tas", average=["time"], **keys), time.process_time()
    fields = read_fields(
        runs, observed_files(str(folder / observed), "tas"), Observations(path=observed), extraction
    )
    seconds = time.process_time() - start
    assert fields.runs.shape == (RUNS, STATIONS if "regrid" in keys else len(LAT) * len(LON))
    return seconds


def peak_megabytes(*arguments):
    tracemalloc.start()
    ingest(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main():
    print(
        f"{hardware()}. {RUNS} runs of monthly maps of {len(LAT) * len(LON):,} cells; {STATIONS:,}"
        " stations.\n"
    )
    rows = []
    for years in YEARS:
        with tempfile.TemporaryDirectory() as name:
            write_files(folder := Path(name), years)
            seconds = {case: min(ingest(folder, *given) for _ in range(3)) for case, given in CASES.items()}
            for case, given in CASES.items():
                ratio, peak = seconds[case] / seconds["plain"], peak_megabytes(folder, *given)
                rows.append([years, case, f"{seconds[case]:.2f}", f"{ratio:.2f}", f"{peak:.0f}"])
    print_table(["years", "observations", "CPU seconds", "times the plain", "peak MB"], rows)


if __name__ == "__main__":
    main()
