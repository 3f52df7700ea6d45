import numpy as np
import pytest
import xarray as xr

from nroy import Study

import helpers


@pytest.mark.slow
def test_a_wave_of_one_parameter_and_one_vector(here):
    table = helpers.design(8)[["run", "a"]]
    table.to_csv("design.csv", index=False)
    sites = xr.DataArray([1.0, 2], {"site": [1, 2]})
    (table.set_index("run").a.to_xarray() * sites).rename("tas").to_netcdf("ensemble.nc")
    (0.5 * sites).rename("tas").to_netcdf("obs.nc")
    content = helpers.config(error={"observation": {"sigma": 0.1}})
    helpers.run_stages(content | {"parameters": {"a": {"min": 0, "max": 1}}})
    kept = Study().evaluate({"a": [0.2, 0.45, 0.55, 0.8]}).nroy
    np.testing.assert_array_equal(kept, [False, True, True, False])
