"""A mean depends on the field, and not on how a file writes it down."""

import cftime
import numpy as np
import xarray as xr
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from small_files import read

SEEDED = settings(
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
LAT, LON, PLEV = np.array([-67.5, -22.5, 22.5, 67.5]), np.arange(6) * 60.0 + 15, np.array([85000.0, 50000])
BASINS = np.array(["atlantic", "pacific", "indian"])
DIMS = ("time", "basin", "plev", "lat", "lon")
VALUES = np.random.default_rng(0).uniform(1e-5, 9e-5, (14, 3, 2, 4, 6))  # from November 1999
CALENDARS = {
    "noleap": ["noleap", "365_day", "NO_LEAP", "NOLEAP", "365", "gregorian_noleap"],
    "360_day": ["360_day", "THIRTY_DAY_MONTHS", "360", "360d"],
    "standard": ["standard", "gregorian", "Gregorian", "proleptic_gregorian"],
    "all_leap": ["all_leap", "366_day"],
}
UNITS = {"kg m-2 s-1": 1, "mm/day": 86400, "kg/m2s": 1, "mm H2O/s": 1, "10^-3 m/hr": 3600, "g cm-2 d-1": 8640}
SEASONS = {"DJF": [12, 1, 2], "JJAS": [6, 7, 8, 9], "ANN": range(1, 13)}


def month_starts(calendar):
    return [cftime.datetime(1999 + k // 12, k % 12 + 1, 1, calendar=calendar) for k in range(10, 25)]


@st.composite
def files(draw, calendar):
    """VALUES in one to three files, and the size of their unit."""
    units, sign = draw(st.sampled_from(list(UNITS))), draw(st.sampled_from([1, -1]))
    level_units, size = draw(st.sampled_from([("Pa", 1), ("hPa", 100), ("millibars", 100)]))
    west = draw(st.sampled_from([0, -180, -280, 20]))
    field = xr.Dataset(
        {
            "v": (
                DIMS,
                VALUES * UNITS[units] * sign,
                {"units": units, "positive": "down" if sign > 0 else "up"},
            )
        },
        {
            "sector": ("basin", BASINS),
            "plev": ("plev", PLEV / size, {"units": level_units}),
            "lat": LAT,
            "lon": (LON - west) % 360 + west,
        },
    ).sortby("lon")
    backwards = draw(st.sets(st.sampled_from(["plev", "lat", "lon"])))
    field = field.isel({dim: slice(None, None, -1) for dim in backwards})
    field = field.isel(basin=draw(st.permutations(range(3))))
    field = field.transpose(*draw(st.permutations(DIMS)))
    stamp, bounded = draw(
        st.sampled_from([(0, True), (0.5, True), (1, True), (0, False), (0.4, False), (1 - 1e-6, False)])
    )
    parts = []
    for rows in np.split(np.arange(14), sorted(draw(st.sets(st.integers(1, 13), max_size=2)))):
        since = draw(
            st.sampled_from(
                ["days since 1850-01-01", "hours since 2000-1-1 0:0:0", "seconds since 1999-11-01"]
            )
        )
        edges = cftime.date2num(month_starts(calendar), since, calendar).astype(float)
        bounds = np.column_stack([edges[:-1], edges[1:]])[rows]
        attrs = {"units": since, "calendar": draw(st.sampled_from(CALENDARS[calendar]))}
        part = field.isel(time=rows).assign_coords(time=("time", bounds @ [1 - stamp, stamp], attrs))
        parts.append(part.assign(time_bnds=(("time", "two"), bounds)) if bounded else part)
    return draw(st.permutations(parts)), UNITS[units] * sign, size


@SEEDED
@given(st.data(), st.sampled_from(list(CALENDARS)), st.sampled_from(list(SEASONS)))
def test_a_mean_does_not_depend_on_how_files_are_written(here, data, calendar, season):
    (run, unit, level_unit), (observed, _, _) = data.draw(files(calendar)), data.draw(files(calendar))
    select = {"season": season, "plev": 50000 / level_unit, "lon": {"min": -120, "max": 80}}
    fields = read(run, observed, select=select, average=["time", "lat", "lon"])

    days = [start.daysinmonth * (start.month in SEASONS[season]) for start in month_starts(calendar)[:-1]]
    in_time = np.average(VALUES[:, :, 1][..., [0, 1, 4, 5]], 0, days).mean(-1)
    wanted = dict(zip(BASINS, unit * np.average(in_time, 1, np.cos(np.radians(LAT))), strict=True))
    wanted = [wanted[name] for name in fields.layout.grid.coords["sector"].values]
    np.testing.assert_allclose([fields.runs[0], fields.observations], [wanted, wanted], rtol=1e-9)


@settings(SEEDED, max_examples=20)
@given(st.data())
def test_observations_land_on_the_runs_cells(here, data):
    (run, _, _), (observed, _, _) = data.draw(files("noleap")), data.draw(files("standard"))
    fields = read(run, observed)
    assert fields.runs.size == VALUES.size
    np.testing.assert_allclose(fields.observations, fields.runs[0], rtol=1e-9)
