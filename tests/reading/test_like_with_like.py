"""Time means, periods and anomalies that mean the same on both sides."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from small_files import (
    DAYS,
    along,
    assert_means,
    kinds,
    monthly,
    months,
    on_map,
    read,
    read_runs,
    said,
    series,
)

from nroy.config.fields import Extraction, Observations
from nroy.config.overrides import override
from nroy.errors import NroyError
from nroy.reading.stated import acceptable_range, observed_value

pytestmark = pytest.mark.usefixtures("here")
SEASONS = 10 - 10 * np.cos(np.pi * np.arange(12) / 6)
YEAR = np.average(SEASONS, weights=DAYS)
MEAN, ALIGNED = {"average": ["time"]}, {"average": ["time"], "align_time": True}
WINTER = [0, 1, 10, 11]


def climate(count, warming=0.0, first=1991, bounded=True, **attrs):
    """So many months from January. It warms by a step at each new year."""
    bounds, year = months(count // 12 + 1)[1][:count], np.arange(count) // 12
    values, units = np.resize(SEASONS, count) + warming * year, f"days since {first:04d}-01-01"
    dataset = series(values, bounds.mean(1), bounds if bounded else None, units=units)
    dataset.v.attrs |= attrs
    return dataset


@pytest.mark.parametrize(
    ("run", "observed"),
    [
        (climate(36), climate(36).drop_isel(time=[0, 1, 10, 11, 12, 13, 22, 23])),
        (climate(15), climate(24)),
        (climate(24, first=1), climate(28, bounded=False)),
        (climate(15), on_map(YEAR)),
        (on_map(YEAR), climate(15)),
        (climate(15), along("month", np.arange(1, 13), SEASONS)),
        (climate(15), series([YEAR] * 2, [182.5, 547.5], [[0, 365], [365, 730]])),
    ],
)
def test_months_count_once_or_the_difference_is_found(run, observed):
    aligned = read(run, observed, **ALIGNED)
    assert_means(aligned, YEAR)
    assert not aligned.warnings
    plain = read(run, observed, **MEAN)
    assert abs(plain.runs[0, 0] - plain.observations[0]) > 0.1
    assert kinds(plain) == ["unlike_sampling"]


@pytest.mark.parametrize("lacking", ["observations", "runs"])
@pytest.mark.parametrize("first", [1991, 1])
def test_a_winter_that_one_side_lacks_in_some_cells(lacking, first):
    run, observed = climate(12, first=first), climate(12)
    (run if lacking == "runs" else observed).v[WINTER, 2:] = np.nan
    rest = np.average(np.delete(SEASONS, WINTER), weights=np.delete(DAYS, WINTER))
    assert_means(read(run, observed, **ALIGNED), np.repeat([YEAR, rest], 6))
    assert "unlike_sampling" in kinds(read(run, observed, **MEAN))


def test_gaps_carry_through_regridding_and_averages_over_space():
    observed = climate(12).interp(lat=[-60, -40, -20, 20, 40, 60])
    observed.v[WINTER, 3:] = np.nan
    rest = np.average(np.delete(SEASONS, WINTER), weights=np.delete(DAYS, WINTER))
    assert_means(read(climate(12), observed, regrid="linear", **ALIGNED), np.repeat([YEAR, rest], 6))
    zonal = observed.sel(lat=[-60, -20, 20, 60]).isel(lon=0, drop=True)
    assert_means(
        read(climate(12), zonal, average=["time", "lon"], align_time=True), np.repeat([YEAR, rest], 2)
    )


def test_runs_are_masked_date_by_date_where_they_have_the_observed_dates():
    run, observed = climate(48, warming=1), climate(48, warming=1).isel(time=slice(12, None))
    observed.v[:12, 0] = np.nan
    assert_means(read(run, observed, **ALIGNED), YEAR + np.repeat([2.5, 2, 2, 2], 3))
    own = {"select": {"year": [1993, 1994]}}  # on purpose
    assert_means(read(run, observed, own, **ALIGNED), YEAR + 1.5, YEAR + 2.5)


def test_daily_runs_against_gappy_months():
    daily = series(np.repeat(SEASONS, DAYS), np.arange(365) + 0.5)
    assert_means(read(daily, climate(12).isel(time=[2, 6]), **ALIGNED), (SEASONS[2] + SEASONS[6]) / 2)


def test_a_span_chosen_by_date_keeps_its_weights_against_a_ready_mean():
    fields = read(climate(24), on_map(), select={"time": {"min": "1991-01", "max": "1992-03"}}, **ALIGNED)
    assert_means(fields, np.average(np.resize(SEASONS, 15), weights=np.resize(DAYS, 15)), 1)


def test_no_month_in_common_is_refused():
    with pytest.raises(NroyError, match="none of the months that the runs have"):
        read(climate(3), climate(12).isel(time=[5, 6]), **ALIGNED)


def test_whole_years_give_the_plain_mean_and_no_finding():
    days = np.array([31, 29, *DAYS[2:], *DAYS])
    edges = np.cumsum([0.0, *days])
    run = series(
        np.arange(24.0),
        edges[1:],
        np.column_stack([edges[:-1], edges[1:]]),
        units="days since 1992-01-01",
        calendar="standard",
    )
    for field in (MEAN, ALIGNED):
        fields = read(run, run, **field)
        assert_means(fields, np.average(np.arange(24), weights=days))
        assert not said(fields)
    assert not read(run, climate(24, first=1992), **MEAN).warnings


@settings(derandomize=True, database=None, deadline=None, phases=[Phase.generate], max_examples=25)
@given(
    st.integers(0, 2**31),
    st.integers(12, 40),
    st.sampled_from([1, 1991, 1992]),
    st.booleans(),
    st.floats(0, 0.9),
)
def test_an_aligned_mean_does_not_depend_on_which_steps_are_lacking(seed, count, first, bounded, share):
    """Each cell has its own climate, and keeps each calendar month in at least one year."""
    rng = np.random.default_rng(seed)
    cycle = rng.normal(size=(12, 4, 3))
    run, observed = climate(count, first=first), climate(36, bounded=bounded)
    run.v[:], observed.v[:] = np.resize(cycle, run.v.shape), np.resize(cycle, observed.v.shape)
    kept = np.repeat(np.arange(3), 12)[:, None, None] == np.tile(rng.integers(3, size=(12, 1, 1)), (3, 1, 1))
    observed["v"] = observed.v.where(kept | (rng.random(observed.v.shape) > share))
    observed = observed.isel(time=kept.ravel() | (rng.random(36) > share))
    assert_means(read(run, observed, memory=True, **ALIGNED), np.average(cycle, 0, DAYS).ravel())


@pytest.mark.parametrize("align_time", [False, True])
@pytest.mark.parametrize(
    ("run", "observed", "select", "found"),
    [
        (climate(24), climate(48), True, True),
        (climate(48), climate(24), True, True),
        (climate(24), climate(24, first=1993), True, True),
        (climate(24), on_map(), True, True),
        (climate(48), climate(12), False, True),
        (climate(24), climate(48), False, False),
        (climate(24), climate(24), True, False),
        (climate(48), on_map(), True, False),
    ],
)
def test_a_period_that_one_side_hardly_covers(run, observed, select, found, align_time):
    years = {"year": {"min": 1991, "max": 1994}} if select else {}
    fields = read(run, observed, memory=True, select=years, align_time=align_time, **MEAN)
    assert kinds(fields) == (["unlike_period"] if found else [])


def yearly(values, first=0):
    starts = 365.0 * (first + np.arange(len(values)))
    return series(values, starts + 182.5, np.column_stack([starts, starts + 365]))


def test_series_are_paired_over_whole_years_that_both_have():
    observed = yearly(YEAR + np.arange(1, 6), first=1).drop_isel(time=1)
    fields = read(climate(54, warming=1), observed, average=["lat", "lon"], align_time=True)
    assert_means(fields, YEAR + np.array([1, 3]))
    gappy = climate(36, warming=1)
    gappy.v[14] = np.nan
    assert_means(
        read(yearly(YEAR + np.arange(3)), gappy, average=["lat", "lon"], align_time=True),
        YEAR + np.array([0, 2]),
    )
    with pytest.raises(NroyError, match="align_time: true"):
        read(climate(54), observed)


def test_a_winter_belongs_to_the_year_in_which_it_ends():
    observed = along("year", [1991, 1992, 1993], [0, 1, 2])
    fields = read(
        climate(36, warming=1), observed, select={"season": "DJF"}, average=["lat", "lon"], align_time=True
    )
    winter = np.average(SEASONS[[11, 0, 1]] + [-1, 0, 0], weights=[31, 31, 28])
    assert_means(fields, winter + np.array([1, 2]), [1, 2])


BASE = {"year": {"min": 1991, "max": 1992}}


def record(count=48, first=1991):
    """Anomalies from 1991, without the seasons."""
    dataset = climate(count, first=first, units="degC", long_name="temperature anomaly relative to 1991")
    dataset.v[:] = (first - 1991 + np.arange(count) // 12)[:, None, None]
    return dataset


def test_absolute_runs_meet_a_record_of_anomalies():
    run = climate(48, warming=1)
    run["v"] += 273 + run.lat / 10
    later = {"select": {"year": {"min": 1993}}, "anomaly": BASE}
    fields = read(run, record(), **later)
    assert_means(fields, np.repeat([1.5, 2.5], 12 * 12))
    assert not fields.warnings and fields.layout.difference
    assert_means(read(run, record(), **later, average=["time", "lat", "lon"]), 2)
    assert_means(read(run, on_map(2, units="degC", long_name="SST anomaly"), **later, **MEAN), 2)
    assert kinds(read(run, on_map(2), **later, **MEAN)) == ["anomaly_on_one_side"]
    assert not read(run, on_map(2), {"anomaly": "already"}, **later, **MEAN).warnings


def test_each_side_may_have_its_own_base_period():
    own = {"select": {"year": 1994}, "anomaly": {"year": 1991}}
    assert_means(
        read(climate(48, 1, first=1), record(), own, select={"year": 4}, anomaly={"year": 1}, **MEAN), 3
    )


def test_a_base_period_that_is_not_covered():
    field = {"select": {"year": 1994}, "anomaly": BASE, **MEAN}
    assert kinds(read(climate(48), record(24, first=1993), **field)) == ["unlike_period"]
    assert kinds(read(climate(48), climate(36, first=1992), **field)) == ["unlike_period"]
    with pytest.raises(NroyError, match=r"anomaly: there is no year in that range.*anomaly: already"):
        read(climate(48), climate(24, first=1993), **field)
    with pytest.raises(NroyError, match="anomaly: it has no series of dates"):
        read(on_map(), on_map(), anomaly=BASE)


@pytest.mark.parametrize(
    "attrs",
    [
        {"long_name": "SST anomaly"},
        {"long_name": "Anomalies (1961-90)"},
        {"standard_name": "air_temperature_anomaly"},
    ],
)
def test_anomalies_on_one_side(attrs):
    assert (
        kinds(read(on_map(), on_map(**attrs)))
        == kinds(read(on_map(**attrs), on_map()))
        == ["anomaly_on_one_side"]
    )
    assert not read(on_map(**attrs), on_map(**attrs)).warnings
    assert not read(on_map(), on_map(**attrs), anomaly="already").warnings


@pytest.mark.parametrize(
    ("attrs", "field", "zero"),
    [
        ({"standard_name": "air_temperature_anomaly"}, {}, 0),
        ({"units_metadata": "temperature: difference"}, {}, 0),
        ({"cell_methods": "time: standard_deviation"}, {}, 0),
        ({}, {"anomaly": BASE}, 0),
        ({}, {"variable": "v - v / 2"}, 0),
        ({"standard_name": "air_temperature"}, {}, 273.15),
    ],
)
def test_a_stated_difference_in_celsius_gains_nothing(attrs, field, zero):
    layout = read_runs([climate(24, **attrs)], average=["time", "lat", "lon"], **field).layout
    assert observed_value(Observations(value=1.2, units="degC"), layout, None) == pytest.approx(1.2 + zero)
    assert acceptable_range(Observations(min=1, max=2, units="degC"), layout, None) == pytest.approx(
        (1 + zero, 2 + zero)
    )


def test_a_base_period_is_checked_and_replaced_whole():
    with pytest.raises(ValueError, match="give the base period"):
        Extraction(variable="v", anomaly={"min": 1850, "max": 1900})
    assert override({"anomaly": BASE}, {"anomaly": {"time": "2000"}}) == {"anomaly": {"time": "2000"}}


@pytest.mark.parametrize("years", [1, 4])
def test_monthly_means_of_daily_maxima_are_a_series(years):
    number, bounds = months(years)
    run = series(np.arange(len(number)) // 12 + 1, bounds.mean(1), bounds, link="climatology")
    run.v.attrs["cell_methods"] = "time: maximum within days time: mean over days"
    assert_means(
        read(run, run, select={"year": {"min": 1990 + years - years // 4}}, **MEAN), years - years // 4 / 2
    )
    with pytest.raises(NroyError, match="there is no year at 1980"):
        read(climate(12, first=1980), run, select={"year": 1980}, **MEAN)


def pair(a, b, **attrs):
    return xr.merge([a.rename(v="A"), b.rename(v="B")], compat="override")


@pytest.mark.parametrize(
    ("formula", "units", "observed", "value"),
    [
        ("A + B", ("mm/day", "mm/day"), "mm/day", 7),
        ("A - B", ("cm", "mm"), "cm", 2.6),
        ("A + B", ("mm/s", "kg m-2 s-1"), "mm/s", 7),
        ("sqrt(A**2 + B**2)", ("m/s", "m s-1"), "m s-1", 5),
        ("A * B", ("kg/kg", "m/s"), "m/s", 12),
        ("A / B", ("m", "s"), "m s-1", 0.75),
        ("(A + B) / 2", ("K", "degC"), "K", 140.075),
        ("A - B", ("K", "K"), "degC", -1),
        ("A * cos(B)", ("m", "degrees"), "m", 3 * np.cos(np.radians(4))),
    ],
)
def test_formulae_carry_their_units(formula, units, observed, value):
    run = pair(on_map(3, units=units[0]), on_map(4, units=units[1]))
    fields = read(run, on_map(value, units=observed), {"variable": "v"}, variable=formula)
    assert_means(fields, value)
    assert not fields.warnings


def test_a_formula_is_worked_out_at_each_step_across_files():
    a, b = climate(12).rename(v="A"), climate(12).rename(v="B")
    files = [a, b.isel(time=slice(5)), b.isel(time=slice(5, None)), on_map(2, units="1").rename(v="C")]
    assert_means(read(files, files, variable="A * B * C", **MEAN), 2 * np.average(SEASONS**2, weights=DAYS))
    with pytest.raises(NroyError, match="A and B differ along time"):
        read([a, climate(12, first=1992).rename(v="B")], files, variable="A + B")


def test_a_number_that_may_convert_units_is_asked_about():
    run, own = on_map(2e-8, units="m/s"), {"variable": "v"}
    assert kinds(read(run, on_map(units="mm/day"), own, variable="v * 86400000")) == ["formula_units"]
    fields = read(run, on_map(1.728, units="mm/day"), own, variable="v * 86400000", units="mm/day")
    assert_means(fields, 1.728)
    assert not fields.warnings


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("A + B", "terms in K and in m cannot be added"),
        ("A + Bb", "no variable 'Bb'"),
        ("A + ", "ends too soon"),
        ("A > 1", "true or false"),
    ],
)
def test_formulae_that_are_refused(formula, message):
    with pytest.raises(NroyError, match=message):
        read(pair(on_map(), on_map(units="m")), on_map(), {"variable": "v"}, variable=formula)


@pytest.mark.parametrize("name", ["sst_anomaly", "tas_anom", "tempanomaly"])
def test_an_anomaly_is_known_by_its_name(name):
    fields = read(on_map(), on_map(units="degC").rename(v=name), {"variable": name})
    assert_means(fields, 1)
    assert kinds(fields) == ["anomaly_on_one_side"]
    assert not read(on_map(), on_map(long_name="anomaly correlation")).warnings


def test_steps_without_values_do_not_cover_a_period():
    observed = monthly(4)
    observed.v[24:] = np.nan
    assert kinds(read(monthly(4), observed, average=["time"], align_time=True)) == ["unlike_period"]


@pytest.mark.parametrize(
    ("steps", "select", "found"),
    [
        (13, {"year": {"min": 1991, "max": 1992}}, True),
        (24, {"year": {"min": 1991, "max": 1992}, "season": "JJA"}, False),
        (14, {"time": {"min": "1991-11", "max": "1992-02"}}, False),
    ],
)
def test_a_selected_period_is_counted_in_months(steps, select, found):
    run = monthly(2).isel(time=slice(steps))
    fields = read(run, on_map(), select=select, average=["time"], align_time=True)
    assert ("unlike_period" in kinds(fields)) == found


@pytest.mark.parametrize(("middle", "attrs"), [(0, {}), (0.5, {"units": "year"})])
def test_a_time_of_plain_years_meets_a_table(middle, attrs):
    run = xr.Dataset(
        {"v": ("time", [1.0, 2, 4, 8])}, {"time": ("time", np.arange(2001, 2005) + middle, attrs)}
    )
    Path("obs.csv").write_text("year,v\n2001,11\n2002,12\n2004,18\n")
    assert_means(read(run, "obs.csv", anomaly={"year": {"min": 2001, "max": 2002}}), [-0.5, 0.5, 6.5])
