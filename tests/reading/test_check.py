import re

import pytest
from small_files import monthly

from nroy.commands.check import check
from nroy.errors import NroyError

import helpers


def checked(content):
    return "\n".join(check(helpers.make_config(content)))


def test_check_shows_what_it_used_of_both_sides(study):
    def flux(dataset, level, units, **attrs):
        dataset = dataset.assign_coords(level=((), level, {"units": units}))
        return dataset.assign(tas=dataset.v.assign_attrs(attrs))

    runs = flux(monthly(2, 1), 85000, "Pa", positive="up")
    runs["tas"] = (runs.tas + helpers.design().set_index("run").a.to_xarray()).assign_attrs(
        units="W m-2", positive="up"
    )
    runs.to_netcdf("ensemble.nc")
    flux(monthly(3), 850, "hPa", positive="down").assign(
        tas=lambda d: d.tas.assign_attrs(units="mW/m2")
    ).to_netcdf("obs.nc")
    observations = {"path": "obs.nc", "select": {"year": 1993, "season": None}}
    select = {"season": "JJA", "year": 1992, "lat": {"min": 0}, "lon": {"min": 200, "max": 10}}
    text = checked(helpers.config(observations=observations, select=select, average=["time"]))
    rows = [re.split(r"\s{2,}", line.strip()) for line in text.splitlines()]
    start = rows.index(["runs", "observations"])
    assert rows[start + 1 : start + 6] == [
        ["dates", "1992-06-01 to 1992-08-31, Jun, Jul, Aug, 3 steps", "1993-01-01 to 1993-12-31, 12 steps"],
        ["level", "level 85000 Pa", "level 850 hPa"],
        ["region", "lat 20 to 60, lon 240 to 0", "lat 20 to 60, lon 240 to 0"],
        ["sign", "positive up", "positive down"],
        ["units", "W m-2", "mW/m2"],
    ]


def test_check_mentions_a_newer_edition_only_to_edition_1(study):
    assert checked(helpers.config()).count("edition: 3") == 1
    assert "edition" not in checked(helpers.config() | {"edition": 2})


def test_check_refuses_a_field_that_never_varies(study):
    (helpers.ensemble(helpers.design()) * 0 + 280).to_netcdf("ensemble.nc")
    with pytest.raises(NroyError, match="the same in every training run"):
        checked(helpers.config())


def test_check_says_each_warning_once_and_names_the_fields_unless_it_holds_for_all(study):
    table = helpers.design().assign(x=lambda t: t.a, y=lambda t: t.b, z=lambda t: t.c)
    table.loc[3, ["x", "y"]] = None
    table[["run", "x", "y", "z"]].to_csv("metrics.csv", index=False)
    content = helpers.CONFIG | {"waves": [{"design": "design.csv", "ensemble": "metrics.csv"}]}
    for names, start in (("xy", "warning: Run 4"), ("xyz", "warning: x, y: Run 4")):
        lines = checked(content | {"fields": {name: {"observations": {"min": 0.5}} for name in names}})
        (warning,) = [line for line in lines.splitlines() if "is left out" in line]
        assert warning.startswith(start) and "No problems" not in lines


def test_check_describes_an_error_in_a_modellers_words(study):
    correlated = {"sigma": 0.5, "kernel": "gaussian", "length": {"lat": 20, "lon": 20}}
    text = checked(helpers.config(error={"observation": correlated}))
    assert "error: sigma 0.5, correlated between cells" in text and "Kronecker" not in text
    assert "correlated" not in checked(helpers.config())


def test_check_shows_constraints_and_what_the_design_leaves_unexplored(study):
    parameters = helpers.RANGES | {"a": {"min": 0, "max": 2}, "d": {"formula": "2 * c"}}
    text = checked(helpers.config() | {"parameters": parameters, "constraints": ["d < 5"]})
    assert "3 parameters, and 1 by formula" in text and "constraint: d < 5" in text
    assert text.count("No run has a above") == 1
