"""Levels, positions and labels as models write them."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from small_files import along, assert_means, on_map, read, said

from nroy.errors import NroyError

pytestmark = pytest.mark.usefixtures("here")


def levels(name, places, values=None, **attrs):
    return along(name, np.array(places, float), places if values is None else values, **attrs)


def test_a_level_that_only_the_observations_have():
    observed = levels("level", [850, 500], units="hPa")
    with pytest.raises(NroyError, match=r"`select` one level \(850, 500 hPa\)"):
        read(on_map(850), observed)
    assert_means(read(on_map(850), observed, select={"level": 850}), 850)
    assert_means(read(on_map(850), observed, {"select": {"level": 850}}), 850)
    run = levels("plev", [85000, 50000], units="Pa")
    assert_means(read(run, observed, {"select": {"level": 500}}, select={"plev": 85000}), 85000, 500)


@pytest.mark.parametrize("squeeze", [False, True])
def test_single_levels_must_agree_unless_meant(squeeze):
    run, observed = levels("plev", [85000], [8], units="Pa"), levels("level", [500], [5], units="hPa")
    run, observed = (each.squeeze() if squeeze else each for each in (run, observed))
    with pytest.raises(NroyError, match=r"plev 85000 Pa.*level 500 hPa.*select: \{level: 500\}"):
        read(run, observed)
    assert_means(read(run, observed, {"select": {"level": 500}}), 8, 5)
    assert not said(read(run, levels("level", [850], units="millibars")))


def test_heights_near_the_surface_may_differ():
    def at(height, name="height"):
        return levels(name, [height], [1], units="m")

    assert not read(at(1.5), at(2)).warnings
    assert "height 2 m" in read(at(2), at(10)).warnings[0].text
    with pytest.raises(NroyError, match=r"depth 5 m.*depth 500 m"):
        read(at(5, "depth"), at(500, "depth"))


HYBRID = {"units": "hPa", "positive": "down", "formula_terms": "a: hyam b: hybm p0: P0 ps: PS"}


@pytest.mark.parametrize("field", [{"regrid": "linear"}, {}, {"select": {"lev": 850}}, {"average": ["lev"]}])
@pytest.mark.parametrize("attrs", [HYBRID, {"units": "hPa", "long_name": "hybrid level at midpoints"}])
def test_model_levels_are_not_pressure(attrs, field):
    run, observed = levels("lev", [50, 500, 850], **attrs), levels("plev", [5000, 50000, 85000], units="Pa")
    with pytest.raises(NroyError, match=r"the runs' lev holds hybrid or sigma levels.*not pressure"):
        read(run, observed, **field)


def test_model_levels_that_can_be_compared():
    run = levels("lev", [10, 50, 850], **HYBRID).assign(hybm=("lev", [0, 0, 0.8]))
    observed = levels("plev", [1000, 5000, 85000], [10, 50, 850], units="Pa")
    assert_means(read(run, observed, select={"lev": {"max": 100}}), np.repeat([10, 50], 12))
    assert_means(read(run, levels("lev", [10, 50, 850], units="hPa")), np.repeat([10, 50, 850], 12))


@pytest.mark.parametrize(
    ("name", "attrs"), [("z", {"positive": "up"}), ("depth", {}), ("Z", {"positive": "down"})]
)
def test_depths_that_count_upwards(name, attrs):
    run = levels("z_t", [0, 5000, 20000], [0, 50, 200], units="centimeters", positive="down")
    observed = levels(name, [-300, -200, -50, 0], [300, 200, 50, 0], units="m", **attrs)
    assert_means(read(run, observed), np.repeat([0, 50, 200], 12))
    assert_means(read(run, observed, select={"z_t": 5000}), 50)
    coarse = observed.isel({name: [0, 3]})
    assert_means(read(run, coarse, regrid="linear"), np.repeat([0, 50, 200], 12))
    assert_means(read(run, coarse, regrid="linear", select={"z_t": 5000}), 50)


@pytest.mark.parametrize("method", ["linear", "nearest", "conservative"])
@pytest.mark.parametrize(
    "select",
    [
        {"lat": {"min": -30, "max": 30}},
        {"lat": 10},
        {"lat": [-70, 30], "lon": 60},
        {"lon": {"min": 300, "max": 30}},
        {"lon": {"min": 150}},
        {"lon": {"max": 90}},
    ],
)
def test_selecting_changes_no_regridded_value(method, select):
    def field(lat, lon):
        return abs(lat) + 20 * np.sin(np.radians(lon))

    run = on_map(field, np.arange(-70, 71, 20), np.arange(0, 360, 30))
    observed = on_map(field, np.arange(88, -90, -4), np.arange(-178, 180, 7.2))
    whole, part = (read(run, observed, regrid=method, select=each) for each in ({}, select))
    labelled = on_map(np.arange(96).reshape(8, 12), run.lat, run.lon)
    cells = read(labelled, labelled, select=select).runs[0].astype(int)
    np.testing.assert_allclose(part.observations, whole.observations[cells])


def test_one_sided_longitudes_are_the_ensembles():
    run, observed = (
        on_map(lambda lat, lon: lon % 360, lon=lon) for lon in ([0, 90, 180, 270], [-180, -90, 0, 90])
    )
    assert_means(read(run, observed, select={"lon": {"min": 90}}), np.tile([90, 180, 270], 4))
    assert_means(read(observed, run, select={"lon": {"max": -90}}), np.tile([180, 270], 4))


def mesh(names, scale=1, **attrs):
    lat, lon = np.tile([-70.0, -20, 20, 70], 2), np.repeat([10.0, 280], 4)
    places = {name: ("cells", each * scale, attrs) for name, each in zip(names, (lat, lon), strict=True)}
    return xr.Dataset({"v": ("cells", lat + lon), **places})


@pytest.mark.parametrize(
    "run",
    [
        mesh(("latCell", "lonCell"), np.pi / 180),
        mesh(("lat", "lon"), np.pi / 180),
        mesh(("clat", "clon"), np.pi / 180, units="radian"),
    ],
)
def test_radians(run):
    shuffled = mesh(("lat", "lon")).isel(cells=[3, 0, 6, 2, 7, 1, 5, 4])
    assert_means(read(run, shuffled, select={"lat": {"min": -30, "max": 30}}), [-10, 30, 260, 300])


def test_a_small_region_near_the_origin_stays_in_degrees():
    small = mesh(("lat", "lon"), 0.01)
    assert "read as degrees" in said(read(small, small))


def curved(unset=None, east=0):
    lon, lat = np.meshgrid(np.arange(8.0) - 5 + east, np.arange(8.0) - 6)
    values = lat + 10 * lon
    values[:3, :3] = np.nan
    if unset is not None:
        lon[:3, :3] = lat[:3, :3] = unset
    return xr.Dataset(
        {"v": (("y", "x"), values)}, {"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), lon)}
    )


@pytest.mark.parametrize("unset", [-1, 0, -999])
def test_positions_left_unset_over_land(unset):
    whole = curved()
    mean = whole.v.weighted(np.cos(np.radians(whole.nav_lat))).mean().item()
    fields = read(curved(unset), curved(unset), average=["lat", "lon"])
    assert fields.runs.item() == pytest.approx(mean, rel=1e-4)
    for run, observed in ((curved(unset), whole), (whole, curved(unset).isel(y=slice(None, None, -1)))):
        assert_means(read(run, observed), whole.v.values[whole.v.notnull()])
        part = whole.v.where(whole.nav_lat >= -4.5).values
        assert_means(read(run, observed, select={"lat": {"min": -4.5}}), part[np.isfinite(part)])


def wrf(east=0, steps=3):
    grid = curved(east=east).fillna(0).rename(y="south_north", x="west_east", nav_lat="XLAT", nav_lon="XLONG")
    grid = grid.reset_coords().expand_dims(Time=steps).set_coords(["XLAT", "XLONG"])
    return grid.assign_coords(XTIME=("Time", 60.0 * np.arange(steps), {"units": "minutes since 2010-06-01"}))


def test_wrf_keeps_its_coordinates():
    values = curved().fillna(0)
    fields = read(wrf(), values, select={"lat": {"min": -1.5}}, average=["time"])
    assert_means(fields, values.v[5:].values.ravel())
    assert fields.layout.grid.coords["XLAT"].dims == ("south_north", "west_east")
    mean = values.v.weighted(np.cos(np.radians(values.nav_lat))).mean().item()
    np.testing.assert_allclose(
        read(wrf(), wrf(), average=["lat", "lon"]).runs, np.full((1, 3), mean), rtol=1e-4
    )
    with pytest.raises(NroyError, match="cells are not where the ensemble's are"):
        read(wrf(), wrf(east=40), average=["time"])
    moving = wrf().assign_coords(XLONG=wrf().XLONG + xr.DataArray([0, 1, 2], dims="Time"))
    with pytest.raises(NroyError, match="moves with time"):
        read(moving, values, average=["time"])


def test_curvilinear_observations_cannot_be_regridded():
    with pytest.raises(NroyError, match="its grid is curvilinear"):
        read(on_map(), curved(), regrid="linear")


BASINS = {"atlantic": 17.0, "pacific": 2.0, "global": 19.0, "indian": 5.0}


def basins(*names, dim="basin", label="sector", linked=True, numbered=False):
    dataset = xr.Dataset(
        {"v": (dim, [BASINS[name.lower()] for name in names]), label: (dim, np.array(names, "S9"))}
    )
    dataset = dataset.assign_coords({dim: np.arange(len(names)) + 1}) if numbered else dataset
    return dataset.set_coords(label) if linked else dataset


@pytest.mark.parametrize("numbered", [False, True])
@pytest.mark.parametrize(
    "form", [{}, {"linked": False}, {"dim": "region", "label": "name"}, {"label": "basin"}]
)
def test_basins_are_paired_by_name(form, numbered):
    run = basins("atlantic", "pacific", "global", numbered=numbered)
    form = form | {"numbered": numbered and form.get("label") != "basin"}
    assert_means(read(run, basins("Global", "indian", "Atlantic", "pacific", **form)), [17, 2, 19])
    with pytest.raises(NroyError, match="Give them the same names"):
        read(run, basins("atlantic", "indian", "global", **form))


def test_one_basin_is_the_same_in_both():
    run, observed = basins("atlantic", "pacific"), basins("pacific", "atlantic")
    for key in ("sector", "basin"):
        assert_means(read(run, observed, select={key: "pacific"}), 2)
    with pytest.raises(NroyError, match=r"is atlantic, and the observations' pacific. `select` it by name"):
        read(run, observed, select={"basin": 0})
    assert "by position" in said(read(run, observed.drop_vars("sector")))


def test_stations_are_paired_by_id_though_the_model_has_them_at_its_cells():
    def stations(order, off):
        ids = np.array([3772, 10384, 7149])[order]
        return xr.Dataset(
            {
                "v": ("n", ids / 2),
                "station_id": ("n", ids),
                "lat": ("n", ids % 90 + off),
                "lon": ("n", ids % 360.0),
            }
        )

    assert_means(read(stations([0, 1, 2], 0.0), stations([2, 0, 1], 0.3)), [1886, 5192, 3574.5])


def test_areas_come_from_the_file_or_else_the_coordinates():
    plain = on_map(lat=(-67.5, -22.5, 22.5, 67.5))
    bands = np.repeat(np.diff(np.sin(np.radians([-90, -45, 0, 45, 90]))) / 6, 3)
    layout = read(plain, plain).layout
    np.testing.assert_allclose(layout.area, bands)
    np.testing.assert_allclose(replace(layout, cell_areas=None).area, bands)
    np.testing.assert_allclose(read(plain, plain, average=["lon"]).layout.area, bands[::3] * 3)
    stated = plain.assign(areacella=(("lat", "lon"), np.arange(1, 13).reshape(4, 3)))
    np.testing.assert_allclose(read(stated, plain.where(plain.lat > 0)).layout.area, np.arange(7, 13) / 57)
    np.testing.assert_allclose(
        read(mesh(("lat", "lon")), mesh(("lat", "lon"))).layout.area, np.full(8, 1 / 8)
    )
    assert read(plain, plain, average=["lat", "lon"]).layout.area.tolist() == [1]
