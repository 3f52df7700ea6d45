"""Small fields whose means are known, and reading them from files or from memory."""

import itertools
from pathlib import Path

import numpy as np
import xarray as xr

from nroy.config.fields import Extraction, Observations
from nroy.reading.ensemble import observed_files
from nroy.reading.grids.fields import read_fields
from nroy.reading.grids.memory import in_memory
from nroy.reading.grids.runs import RunFiles

DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
NOLEAP = {"units": "days since 1991-01-01", "calendar": "noleap"}
JJA, DJF = (
    (6 * 30 + 7 * 31 + 8 * 31) / 92,
    (12 * 31 + 31 + 2 * 28) / 90,
)  # of a field that is the month's number
_NUMBERS = itertools.count()


def on_map(values=1.0, lat=(-60, -20, 20, 60), lon=(0, 120, 240), **attrs):
    """`values` is a number, an array, or a function of latitude and longitude."""
    lat, lon = np.array(lat, float), np.array(lon, float)
    values = values(lat[:, None], lon) if callable(values) else values
    return xr.Dataset(
        {"v": (("lat", "lon"), values * np.ones((len(lat), len(lon))), {"units": "K"} | attrs)},
        {"lat": ("lat", lat, {"units": "degrees_north"}), "lon": ("lon", lon, {"units": "degrees_east"})},
    )


def along(name, places, values, **attrs):
    """A map for each place on another axis, each of one value."""
    dataset = (
        on_map().expand_dims({name: len(places)}).assign_coords({name: (name, np.asarray(places), attrs)})
    )
    return dataset.assign(v=dataset.v.copy(data=dataset.v.values * np.reshape(values, (-1, 1, 1))))


def series(values, stamps, bounds=None, link="bounds", **attrs):
    dataset = along("time", stamps, values, **NOLEAP | attrs | ({} if bounds is None else {link: "ends"}))
    return dataset if bounds is None else dataset.assign(ends=(("time", "two"), np.asarray(bounds, float)))


def months(years=1):
    """Each month's number, and its bounds in days."""
    edges = np.cumsum([0, *np.tile(DAYS, years)]).astype(float)
    return np.tile(np.arange(1.0, 13), years), np.column_stack([edges[:-1], edges[1:]])


def monthly(years=1, stamp=0.5, **attrs):
    """The month's number, with bounds, stamped this far through the month."""
    number, bounds = months(years)
    return series(number, bounds @ [1 - stamp, stamp], bounds, **attrs)


def saved(*datasets):
    paths = tuple(f"{next(_NUMBERS)}.nc" for _ in datasets)
    for dataset, path in zip(datasets, paths, strict=True):
        dataset.to_netcdf(path)
    return paths


def read(run, observed, own=None, memory=False, **field):
    """As a study would read one run. Each side is a dataset, a list of them for several files, or a path."""

    def files(given, label):
        if isinstance(given, str | Path):
            return observed_files(str(given), source.variable or extraction.variable)
        if memory:
            return RunFiles((in_memory(given, label, "v"),))
        return RunFiles(saved(*given) if isinstance(given, list) else saved(given))

    source = Observations(path="unused", **(own or {}))
    extraction = Extraction(**{"variable": "v"} | field)
    runs = {"1": files(run, "the ensemble")}
    return read_fields(runs, files(observed, "the observations"), source, extraction)


def assert_means(fields, runs, observed=None):
    """Every cell, not only their mean."""
    np.testing.assert_allclose(fields.runs[0], runs, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(
        fields.observations, runs if observed is None else observed, rtol=1e-6, atol=1e-9
    )


def said(fields):
    return " ".join([finding.text for finding in fields.warnings] + fields.notes)


def kinds(fields):
    return [finding.kind for finding in fields.warnings]


def read_runs(runs, observed=None, **field):
    """Several runs in memory, numbered from 1, against a dataset, a stated number or nothing."""
    files = {str(k): RunFiles((in_memory(run, f"run {k}", "v"),)) for k, run in enumerate(runs, 1)}
    extraction = Extraction(**{"variable": "v"} | field)
    if not isinstance(observed, xr.Dataset):
        return read_fields(files, None, Observations(**observed or {}), extraction)
    seen = RunFiles((in_memory(observed, "the observations", "v"),))
    return read_fields(files, seen, Observations(path="unused"), extraction)
