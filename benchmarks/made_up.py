"""Made-up models of other kinds than the toy. Each gives points of the unit cube and their output."""

import numpy as np
import pandas as pd
import xarray as xr


def yearly_series(runs, rng):
    """Warming over 150 years: smooth, of rank 3, with 3 parameters."""
    x, years = rng.random((runs, 3)), np.arange(1870.0, 2020)
    age = (years - years[0]) / 150
    feedback, uptake, aerosol = (0.6 + 1.4 * x[:, 0], 0.4 + 0.8 * x[:, 1], 0.2 + 1.3 * x[:, 2])
    strengths = [
        1 / (feedback + uptake),
        -aerosol / (feedback + uptake),
        uptake / feedback / (feedback + uptake),
    ]
    patterns = [
        3 * age**3,
        np.exp(-(((years - 1985) / 45) ** 2)),
        0.8 * age**2 * (1 - age) + 0.3 * np.sin(9 * age) * age,
    ]
    return x, xr.DataArray(np.transpose(strengths) @ patterns, {"year": years}, ("run", "year"))


def blowing_up(runs, rng):
    """A masked ocean with 6 parameters. One run in 20 goes unstable somewhere; also says which."""
    x, lat, lon = rng.random((runs, 6)), np.linspace(-70, 70, 18), np.arange(0, 360, 12.0)
    north, east = np.meshgrid(np.radians(lat), np.radians(lon), indexing="ij")
    a, b, c, d, e, f = x.T[:, :, None, None]
    fields = (
        (2 + 2 * a) * np.cos(north) ** 2
        + np.exp(b) * np.sin(east) * np.cos(north) / 2
        + np.tanh(3 * (north - c + 0.5)) / 2
        + d * (1 + a) * np.cos(2 * east + 1.5 * e) / 2
        + 0.3 * f * np.sin(3 * north)
        + rng.normal(0, 0.04, (runs, *north.shape))
    )
    unstable = rng.permutation(runs) < runs // 20
    for run in np.flatnonzero(unstable):
        fields[run] += rng.uniform(5, 30) * np.exp(
            -4 * (north - rng.uniform(-1, 1)) ** 2 + 2 * np.cos(east - rng.uniform(0, 7)) - 2
        )
    fields[:, np.sin(2 * east) * np.cos(3 * north) > 0.4] = np.nan
    return x, xr.DataArray(fields, {"lat": lat, "lon": lon}, ("run", "lat", "lon")), unstable


def metric_table(runs, parameters, metrics, rng):
    """Metrics of three shared drivers and a few parameters each, with some weather. Some are skewed."""
    x = rng.random((runs, parameters))
    centred = 2 * x - 1
    drivers = np.sin(
        centred @ rng.normal(0, 1.2 / np.sqrt(parameters), (parameters, 3)) + rng.normal(0, 0.5, 3)
    )
    columns = {}
    for k in range(metrics):
        a, b, c = centred.T[rng.permutation(parameters)[:3]]
        value = drivers @ rng.normal(0.5, 0.7, 3) + rng.normal(0, 0.5, 4) @ [a, b, a * c, c**2]
        value = value / value.std() + rng.normal(0, 0.05, runs)
        columns[f"m{k}"] = np.exp(0.7 * value) if k % 4 == 3 else value
    return x, pd.DataFrame(columns)
