"""Time axes as models and averaging tools leave them. The field is the month's number unless stated."""

import numpy as np
import pytest
import xarray as xr
from small_files import DAYS, DJF, JJA, along, assert_means, monthly, months, on_map, read, said, series

from nroy.errors import NroyError

pytestmark = pytest.mark.usefixtures("here")
SUMMER, WINTER = ({"select": {"season": season}, "average": ["time"]} for season in ("JJA", "DJF"))
NUMBER, BOUNDS = months()
YEAR = np.average(NUMBER, weights=DAYS)


def with_step(bounds, at, value=99):
    ends = np.insert(BOUNDS, at, bounds, 0)
    return series(np.insert(NUMBER, at, value), ends[:, 1], ends)


@pytest.mark.parametrize(
    ("run", "word"),
    [
        (with_step([0, 0], 0), "no length"),
        (with_step([181, 181], 6), "no length"),
        (with_step(BOUNDS[6], 6), "repeated"),
        (series(NUMBER, BOUNDS[:, 1], BOUNDS * (NUMBER != 7)[:, None]), "no bounds"),
        (with_step([181, 190], 6), "overlaps"),
        (with_step([0, 365], 12), "overlaps"),
        (with_step([151, 243], 3), "overlaps"),
        (series([*NUMBER[:6], 99, *NUMBER[6:]], BOUNDS.mean(1)[np.r_[:7, 6:12]]), "repeated"),
        ([monthly(stamp=1), series([99], [365.0], [[0, 365]])], "overlaps"),
        (
            [with_step([0, 0], 0).isel(time=slice(7)), with_step([181, 181], 6).isel(time=slice(6, None))],
            "no length",
        ),
        ([monthly(stamp=1).isel(time=slice(5)), series(NUMBER[5:], BOUNDS[5:, 1])], "no bounds"),
    ],
)
def test_an_odd_step_spoils_no_other(run, word):
    assert_means(read(run, monthly(), average=["time"]), YEAR)
    fields = read(run, monthly(), **SUMMER)
    assert_means(fields, JJA)
    assert word in said(fields)


def test_two_files_with_one_step_are_refused():
    with pytest.raises(NroyError, match=r"hold the same time step \(1991-07-16\)"):
        read([monthly().isel(time=slice(7)), monthly().isel(time=slice(6, None))], monthly(), **SUMMER)


def test_running_means_are_all_kept():
    running = series(NUMBER, BOUNDS.mean(1), BOUNDS + np.array([-30, 30]))
    fields = read(running, monthly(), **SUMMER)
    assert_means(fields, JJA)
    assert "running means" in said(fields)


ANNUAL = series([1, 2], [365.0, 730], [[0, 365], [365, 730]])
SEASONS = series([3, 6, 9, 12], [105.0, 197, 288, 379], [[59, 151], [151, 243], [243, 334], [334, 424]])


@pytest.mark.parametrize(
    ("run", "select"),
    [
        (ANNUAL, {"season": "JJA"}),
        (ANNUAL.isel(time=[0]), {"season": "DJF"}),
        (ANNUAL, {"month": 7}),
        (ANNUAL, {"time": {"min": "1991-06", "max": "1991-08"}}),
        (SEASONS, {"month": 7}),
        (SEASONS, {"season": "JJAS"}),
        (series([1], [1825.0], [[0, 3650]]), {"year": 1996}),
    ],
)
def test_nothing_is_taken_from_longer_means(run, select):
    with pytest.raises(NroyError, match=r"means over \d+ days, and do not lie within"):
        read(run, monthly(10), select=select, average=["time"])


def test_whole_steps_can_be_selected():
    assert_means(read(SEASONS, monthly(), **WINTER), 12, DJF)
    assert_means(read(ANNUAL, monthly(2), select={"season": "ANN", "year": 1992}, average=["time"]), 2, YEAR)
    assert "a year apart" in said(read(series([1, 2], [182.0, 547]), monthly(), **SUMMER))
    assert_means(read(monthly(), monthly(), select={"month": {"min": 12, "max": 2}}, average=["time"]), DJF)


@pytest.mark.parametrize(("early", "shift"), [(1, 0), (1e-3, 0), (60, 0), (1e-5, 1)])
def test_the_last_second_is_of_its_month_but_rounding_is_not(early, shift):
    run = series(NUMBER + shift, BOUNDS[:, 1] * 86400 - early, units="seconds since 1991-01-01")
    assert_means(read(run, monthly(), **SUMMER), JJA)


def test_bounds_that_are_named_but_absent():
    fields = read(monthly(stamp=1)[["v"]], monthly()[["v"]], **WINTER)
    assert_means(fields, DJF)
    assert len(fields.warnings) == 1 and "In the runs, the time bounds (ends) are absent" in said(fields)
    fields = read(monthly(stamp=0)[["v"]], monthly(), **WINTER)
    assert_means(fields, DJF)
    assert "taken at its word" in said(fields)


def test_bounds_in_their_own_units_or_repeated_for_each_run():
    run = monthly(stamp=1)
    run["ends"] = ((run.ends + 365) * 24).assign_attrs(units="hours since 1990-01-01")
    assert_means(read(run, monthly(), **WINTER), DJF)
    joined = monthly(stamp=1).expand_dims(member=1)
    assert joined.ends.dims == ("member", "time", "two")
    assert_means(read(joined, monthly(), **WINTER), DJF)


@pytest.mark.parametrize(
    ("units", "stamps"),
    [
        *(
            (units, BOUNDS.mean(1))
            for units in (
                "days since 1991-01-01 00:00:00 utc",
                "Days Since 1991-1-1T00:00:00Z",
                "days since 1991-01",
                "day since 1991/01/01",
                "days since 01-JAN-1991",
                "days since 1991-01-01_00:00:00",
                "days since 19910101",
                "days since 1991-01-01 00:00:00 +00:00",
            )
        ),
        ("nanoseconds since 1991-01-01", BOUNDS.mean(1) * 86400e9),
        ("YYYYMM", 199100 + NUMBER),
        ("day as %Y%m%d.%f", 19910015.5 + 100 * NUMBER),
    ],
)
def test_spellings_of_time_units(units, stamps):
    assert_means(read(series(NUMBER, stamps, units=units), monthly(), **SUMMER), JJA)


def test_packed_dates_with_bounds():
    firsts = np.append(19910001 + 100 * NUMBER, 19920101)
    run = series(NUMBER, firsts[1:], np.column_stack([firsts[:-1], firsts[1:]]), units="day as %Y%m%d.%f")
    assert_means(read(run, monthly(), **WINTER), DJF)


def test_dates_given_only_as_text():
    def dated(**texts):
        bare = along("Time", NUMBER, NUMBER).drop_vars("Time")
        return bare.assign({name: ("Time", np.array(each, "S64")) for name, each in texts.items()})

    firsts = [f"{1 + k // 12:04d}-{k % 12 + 1:02d}-01_00:00:00" for k in range(13)]
    wrf, mpas = dated(Times=firsts[:-1]), dated(xtime_endMonthly=firsts[1:], xtime_startMonthly=firsts[:-1])
    for run in (wrf, mpas, [wrf.isel(Time=[k]) for k in range(11, -1, -1)]):
        assert_means(read(run, monthly(), **WINTER), DJF)
    assert_means(read(wrf, on_map(3), select={"Time": 2}), 3)  # still by position


def climatology(month_pairs, values, stamps, link="climatology"):
    bounds = [[BOUNDS[a - 1, 0], BOUNDS[b - 1, 1] + 365 * (19 + (b < a))] for a, b in month_pairs]
    return series(values, stamps, bounds, link)


def in_year_zero(dataset):
    return dataset.assign_coords(time=dataset.time.assign_attrs(units="days since 0000-01-01"))


EACH_MONTH = [(month, month) for month in range(1, 13)]


@pytest.mark.parametrize(
    "observed",
    [
        climatology(EACH_MONTH, NUMBER, BOUNDS.mean(1)),
        climatology(EACH_MONTH, NUMBER, BOUNDS[:, 1]),
        climatology(EACH_MONTH, NUMBER, BOUNDS.mean(1) + 19 * 365, "bounds"),
        climatology([(3, 5), (6, 8), (9, 11), (12, 2)], [0, 0, 0, DJF], [105.0, 197, 288, 380]),
        climatology([(12, 2)], [DJF], [3650.0]),
        climatology(EACH_MONTH, NUMBER, BOUNDS.mean(1)).pipe(in_year_zero),
        along("month", np.arange(1, 13), NUMBER),
        along("month", [*["Dec", "January", "feb", "JUL"]], [12, 1, 2, 7]),
        along("season", ["JJA", "DJF"], [0, DJF]),
        series([DJF], [182.5], [[0, 365]]),
        series([DJF], [3650.0], [[334, 7300 + 59]]),
    ],
)
def test_observations_that_are_averaged_already(observed):
    assert_means(read(monthly(3), observed, select={"season": "DJF", "year": 1991}, average=["time"]), DJF)


@pytest.mark.parametrize(
    ("observed", "select", "message"),
    [
        (climatology([(1, 1)], [1], [15.0]), {"month": 7}, "no time|no month at 7"),
        (
            climatology([(1, 1)], [1], [15.0]),
            {"season": "DJF"},
            "runs are of Dec, Jan, Feb, and the obs.* of Jan",
        ),
        (climatology([(1, 1)], [1], [15.0]), {}, "runs are of all months"),
        (climatology([(6, 8)], [1], [197.0]), {"season": "DJF"}, "it has Jun, Jul, Aug"),
        (series([1], [182.5], [[0, 365]]), {"season": "JJA"}, "means over 365 days"),
        (on_map().assign_coords(season="DJF"), {"month": [6, 7, 8]}, "observations of Dec, Jan, Feb"),
        (on_map().assign_coords(month=1), {"season": "JJA"}, "observations of Jan"),
        (series([1], [182.5]), {"season": "DJF"}, "`select` of their own"),
    ],
)
def test_one_step_of_other_months_is_refused_unless_meant(observed, select, message):
    with pytest.raises(NroyError, match=message):
        read(monthly(), observed, select=select, average=["time"])
    assert (
        read(monthly(), observed, {"select": {"month": None}}, select=select, average=["time"]).observations[
            0
        ]
        == 1
    )


def test_a_season_that_lacks_a_month_is_pointed_out():
    fields = read(monthly(), monthly().isel(time=slice(7)), **SUMMER)
    assert "runs are of Jun, Jul, Aug, and the observations of Jun, Jul." in fields.warnings[0].text


def test_observations_of_other_years():
    run, observed = monthly(3, 1, units="days since 0001-01-01"), monthly(3)
    run["v"] += xr.DataArray(np.repeat([100, 0, 0], 12), dims="time")
    observed["v"] += xr.DataArray(np.repeat([0, 0, 100], 12), dims="time")
    select = {"year": {"min": 2, "max": 3}}
    with pytest.raises(NroyError, match=r"1991 to 1993.*`select` of their own"):
        read(run, observed, select=select, average=["time"])
    for own in ({"year": [1991, 1992]}, {"time": {"max": "1992-12"}}):
        assert_means(read(run, observed, {"select": own}, select=select, average=["time"]), YEAR)
    assert_means(read(run, observed, {"select": own}, select=select), np.repeat(np.tile(NUMBER, 2), 12))
    with pytest.raises(NroyError, match="no coordinate 'yaer'"):
        read(run, observed, {"select": {"yaer": 1991}}, average=["time"])


def test_era5s_two_versions():
    final = monthly().v.where(monthly().time < 300)
    observed = xr.concat([final, monthly().v.where(final.isnull())], "expver").assign_coords(expver=[1, 5])
    observed = observed.to_dataset()
    assert_means(read(monthly(), observed, average=["time"]), YEAR)
    assert_means(read(monthly(), observed, {"select": {"expver": 1}}, **SUMMER), JJA)
    assert_means(read(monthly(), observed, select={"expver": 1, "season": "JJA"}, average=["time"]), JJA)


def test_runs_that_are_a_mean_already():
    fields = read(on_map(JJA), monthly(), **SUMMER)
    assert_means(fields, JJA)
    assert "`season` applies to the observations only" in fields.warnings[0].text
