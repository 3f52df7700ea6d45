"""Biased twins: a held-out run plus a bias that no setting removes, as the observations."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter, zoom

from common import COORDS, SHARED, toy_ensemble

TRAINING = 62


@dataclass(frozen=True)
class Twin:
    source: str
    about: str
    x: np.ndarray  # the training runs, in the unit cube
    runs: xr.DataArray
    truth: np.ndarray
    unbiased: xr.DataArray  # the held-out run
    bias: np.ndarray


@cache
def _ensemble(source):
    if source == "toy":
        x, runs, _ = toy_ensemble((TRAINING + 40,))
        return x, xr.Dataset({"tas": (("run", "lat", "lon"), runs)}, COORDS)
    folder = SHARED / {"E3SM": "e3sm_zonal", "FAMOUS": "famous_forest"}[source]
    values = pd.read_csv(folder / "design.csv", index_col="run").to_numpy()
    return (values - values.min(0)) / np.ptp(values, axis=0), xr.load_dataset(folder / "ensemble.nc")


@cache
def _real_bias(name, top):
    """E3SM's: the reanalysis less the best run of each season, from the surface up to `top`."""
    misses = xr.load_dataset(SHARED / "e3sm_zonal/obs.nc")[name] - _ensemble("E3SM")[1][name]
    misses = misses.sel(plev=slice(None, top))
    best = (misses**2).mean(["plev", "lat"]).argmin("run")
    return misses.isel(run=best).fillna(0).transpose("season", "plev", "lat").values.astype(float)


def _e3sm(rng):
    """Its real bias, at full size or 0.3, moved between seasons and hemispheres."""
    name, top = rng.choice(["T", "U", "RELHUM"]), rng.choice([10000, 10000, 0])
    seasons = np.sort(rng.permutation(4)[: rng.choice([1, 1, 2, 4])])
    bias = _real_bias(name, top)[(seasons + rng.integers(4)) % 4, :, :: rng.choice([1, -1])]
    field = _ensemble("E3SM")[1][name].isel(season=seasons).sel(plev=slice(None, top))
    size = rng.choice([0.3, 1])
    return field, size * bias, f"{name}, {len(seasons)} seasons, bias {size}"


def _map(source, rng):
    """These have no observations, so a bias is made: half or twice the runs' spread, in root mean square."""
    data = _ensemble(source)[1]
    field = data[rng.choice(list(data.data_vars))]
    shape, spread = field.shape[1:], np.sqrt(float(field.var("run").mean()))
    kind, size = rng.choice(["displaced", "patchy", "E3SM's"]), rng.choice([0.5, 2])
    if kind == "displaced":  # the model's features are in the wrong place
        run = field.values[rng.integers(len(field))]
        bias = np.nan_to_num(np.roll(run, (rng.choice([-1, 1]), rng.choice([-2, 2])), (0, 1)) - run)
    elif kind == "patchy":  # smooth, and large in a few places
        widths = shape[0] / rng.uniform(8, 30), shape[0] / 8
        values, sizes = (gaussian_filter(rng.normal(size=shape), w, mode=("reflect", "wrap")) for w in widths)
        bias = values * np.exp(sizes / sizes.std())
    else:  # a real bias's pattern, stretched over the map
        section = _real_bias(rng.choice(["T", "U", "RELHUM"]), 10000)[rng.integers(4)].T
        bias = zoom(section, np.divide(shape, section.shape))
    bias *= size * spread / np.sqrt(np.mean(bias[field[0].notnull()] ** 2))
    return field, bias, f"{field.name}, {kind}, bias {size}"


def twin(number):
    """Half are from E3SM, and a quarter each from FAMOUS and the toy. The number decides everything."""
    rng, source = np.random.default_rng([12, number]), ("E3SM", "FAMOUS", "E3SM", "toy")[number % 4]
    field, bias, about = _e3sm(rng) if source == "E3SM" else _map(source, rng)
    x = _ensemble(source)[0]
    held, *rows = rng.permutation(len(x))[: TRAINING + 1]
    runs = field.isel(run=rows).assign_coords(run=np.arange(TRAINING))
    return Twin(source, about, x[rows], runs, x[held], field.isel(run=held, drop=True), bias)


def three_field_twins(number, count):
    """E3SM's three fields, with their real biases moved alike. Gives a design and its runs, and twins of it.

    Each twin is a truth and its observations.
    """
    rng, (x, runs) = np.random.default_rng([13, number]), _ensemble("E3SM")
    seasons = np.sort(rng.permutation(4)[: rng.choice([1, 1, 2, 4])])
    runs = runs[["RELHUM", "T", "U"]].isel(season=seasons).sel(plev=slice(None, 10000))
    rows, held = np.split(rng.permutation(len(x))[: TRAINING + count], [TRAINING])
    shift, flip, size, twins = rng.integers(4), rng.choice([1, -1]), rng.choice([0.3, 1]), []
    for run in held:
        observed = runs.isel(run=run, drop=True).astype(float)
        for name, field in observed.items():
            field += size * _real_bias(name, 10000)[(seasons + shift) % 4, :, ::flip]
        twins.append((x[run], observed))
    return x[rows], runs.isel(run=rows).assign_coords(run=np.arange(TRAINING)), twins
