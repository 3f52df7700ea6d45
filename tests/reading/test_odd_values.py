"""Fractions of land, directions, marks for missing values, masks that move, and round-off."""

import shutil

import numpy as np
import pytest
import xarray as xr
from small_files import assert_means, kinds, on_map, read, read_runs, said, series

from nroy.errors import NroyError

pytestmark = pytest.mark.usefixtures("here")
EVERYWHERE = {"average": ["lat", "lon"]}
LAND = np.array([1, 0.2, 0])


@pytest.mark.parametrize(
    ("values", "attrs", "held", "mean"),
    [
        ([2, 8, np.nan], {}, {"landfrac": LAND}, 3),
        ([2, 8, 8], {}, {"landfrac": [1, 0.1, 0.1]}, 3),
        ([2, 8, np.nan], {}, {"landfrac": [1, 0.2, np.nan]}, 3),
        ([2, 8, 0], {"cell_methods": "area: mean where land time: mean"}, {"sftlf": 100 * LAND}, 3),
        ([2, 8, np.nan], {"cell_methods": "area: mean"}, {"landfrac": LAND}, 3),
        ([np.nan, 9, 0], {}, {"sftlf": 100 * LAND}, 4),
        ([np.nan, 9, 0], {}, {"LANDFRAC": LAND, "OCNFRAC": 1 - LAND}, 4),
        ([2, 8, 5], {}, {"LANDFRAC": LAND, "OCNFRAC": 1 - LAND}, 5),  # the atmosphere's
        ([2, 8, 5], {}, {"LANDFRAC": [0.5, 0.2, 0]}, 5),
        ([2, 8, np.nan], {"cell_methods": "area: mean where land over all_area_types"}, {"sftlf": LAND}, 5),
    ],
)
def test_a_mean_of_land_or_sea_is_weighted_by_its_fraction(values, attrs, held, mean):
    run = on_map(np.array(values), **attrs).assign(
        {name: on_map(np.array(each)).v for name, each in held.items()}
    )
    fields = read(run, on_map(np.array(values)), **EVERYWHERE)
    assert_means(fields, mean)
    assert ("fraction" in said(fields)) == (mean != 5)


WIND = {"units": "degree", "standard_name": "wind_from_direction"}


def test_directions_lie_together_and_beside_the_observations():
    runs = [on_map(angle, **WIND) for angle in (340, 355, 10)]
    for observed, first in ((2, -20), (358, 340)):
        fields = read_runs(runs, on_map(observed, **WIND))
        np.testing.assert_allclose(fields.runs[:, 0], first + np.array([0, 15, 30]))
        np.testing.assert_allclose(fields.observations, observed)
    np.testing.assert_allclose(read_runs(runs, {"value": -3}, **EVERYWHERE).runs[:, 0], [-20, -5, 10])
    assert kinds(read_runs([on_map(angle, **WIND) for angle in (0, 100, 200)])) == ["directions_wrap"]


def test_directions_are_averaged_and_interpolated_round_the_circle():
    run = series([350, 30], [0.5, 1.5])
    run.v.attrs = {"units": "degrees", "long_name": "Mean wave direction"}
    assert_means(read(run, on_map(np.radians(10), units="rad"), average=["time"]), 10)
    observed = on_map(
        np.array([[170], [210]]), lat=(-40, 0), units="degree", standard_name="wind_to_direction"
    )
    assert_means(read(on_map(10, **WIND), observed, regrid="linear"), 10)
    with pytest.raises(NroyError, match="is a direction, which wraps round"):
        read(run, run, transform="sqrt")


def marked(mark, base=10.0):
    values = base + np.arange(12.0).reshape(4, 3)
    values[0, 0] = mark
    return on_map(values)


@pytest.mark.parametrize(
    "mark",
    [np.float32(3.4e33), -9999, np.float32(-999.9), -99, 99999, np.float32(1e20), -1e34, -32767, -(2**30)],
)
def test_a_mark_that_is_not_declared(mark):
    for run, observed in ((marked(mark), marked(10)), (marked(10), marked(mark))):
        fields = read(run, observed, memory=True)
        assert_means(fields, 11 + np.arange(11))
        assert kinds(fields) == ["undeclared_fill"]


def test_marks_are_dropped_before_a_mean_and_under_packing():
    observed = series([5, -9999, 7, -8888], np.arange(4) + 0.5)
    assert_means(read(on_map(6), observed, average=["time"]), 6)
    packed = marked(-32768, base=100).astype("i2")
    packed.v.attrs = {"scale_factor": 0.1, "add_offset": 273.0}
    assert read(marked(10), packed).observations.min() == pytest.approx(283.1)


@pytest.mark.parametrize(
    "values",
    [marked(999, base=1000), marked(-99, base=-90), marked(99.9), marked(1e20, base=9e19), on_map(9999)],
)
def test_values_that_only_look_like_marks(values):
    fields = read(values, values, memory=True)
    assert fields.runs.size == 12 and not fields.warnings


def ice(reach, **attrs):
    return on_map(np.where(np.arange(4) < reach, 1.0, np.nan)[:, None], units="m", **attrs)


@pytest.mark.parametrize(
    "runs",
    [
        [ice(reach) for reach in (4, 1, 3, 4, 1, 4, 4)],
        [ice(reach, standard_name="sea_ice_thickness") for reach in (4, 4, 1)],
    ],
)
def test_a_mask_that_follows_the_parameters_is_no_crash(runs):
    fields = read_runs(runs, ice(4))
    assert not fields.left_out and fields.runs.shape == (len(runs), 3) and kinds(fields) == ["mask_varies"]
    filled = read_runs(runs, ice(3), missing_as=0)
    np.testing.assert_array_equal(filled.runs, [run.v[:3].fillna(0).values.ravel() for run in runs])
    assert not filled.warnings


def test_one_run_with_few_cells_is_still_left_out():
    fields = read_runs([ice(4), ice(1), *[ice(4)] * 4], ice(4))
    assert list(fields.left_out) == ["2"] and fields.runs.shape == (5, 12)


def test_round_off_below_zero_under_a_square_root():
    dry = on_map(np.array([4, -1e-22, -1e-6]))
    assert_means(read(dry, on_map(-1e-22), transform="sqrt"), np.tile([2, 0, 0], 4), 0)
    with pytest.raises(NroyError, match=r"the first is -0\.01 in run 1"):
        read(on_map(np.array([4, -0.01, 0])), dry, transform="sqrt")


def test_a_packed_store_with_shards():
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}
    on_map(295).to_zarr(
        "obs.zarr",
        zarr_format=3,
        consolidated=False,
        encoding={"v": packing | {"chunks": (1, 2), "shards": (3, 2)}},
    )
    assert_means(read(on_map(295), "obs.zarr"), 295)
    shutil.rmtree("obs.zarr/v/c/1")
    with pytest.raises(NroyError, match="lacks 2 of its chunks"):
        read(on_map(295), "obs.zarr")


@pytest.mark.parametrize("mark", [1e15, -9.99e8, np.float32(9.999e20)])
def test_a_large_round_number_is_a_mark_only_far_from_all_others(mark):
    assert_means(read(marked(mark), marked(10), memory=True), 11 + np.arange(11))
    for values in (marked(mark, base=mark / 50), on_map(lambda lat, lon: np.where(lat + lon == 60, 1e15, 0))):
        assert read(values, values, memory=True).runs.size == 12


def test_a_metric_that_is_a_mark_leaves_its_run_out():
    fields = read_runs([xr.Dataset({"v": value}) for value in (1.0, -9999, 2, 3, 3.4e33, 2.5)])
    assert fields.runs.ravel().tolist() == [1, 2, 3, 2.5] and list(fields.left_out) == ["2", "5"]
    assert not read_runs([xr.Dataset({"v": value}) for value in (-80.0, -99, -70, -95)]).left_out


def test_runs_of_zeros_under_a_logarithm_are_named():
    with pytest.raises(NroyError, match="No value of run 2 is: if they failed, `exclude`"):
        read_runs([on_map(value) for value in (1, 0, 2, 3)], transform="log")


@pytest.mark.parametrize(("name", "attrs"), [("wind_direction", {}), ("wdir", {"units": "degrees"})])
def test_a_direction_is_known_by_its_name(name, attrs):
    runs = [xr.Dataset({name: ((), angle, attrs)}) for angle in (350.0, 5.0)]
    assert read_runs(runs, {"value": 2}, variable=name).runs.ravel() == pytest.approx([-10, 5])
