from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from nroy.commands import cli
from nroy.example.model import TRUTH, surface_temperature


def test_the_runs_of_a_design_are_the_toys_under_its_ids(here, capsys):
    Path("design.csv").write_text("run,diffusivity,olr_offset\nx,0.4,204\ny,0.7,210\n")
    assert cli.main(["toy", "out", "--design", "design.csv"]) == 0
    assert sorted(path.name for path in Path("out").iterdir()) == ["ensemble.nc", "metrics.csv"]
    maps, metrics = xr.load_dataarray("out/ensemble.nc"), pd.read_csv("out/metrics.csv", index_col="run")
    np.testing.assert_array_equal(
        maps.sel(run="y"), surface_temperature(TRUTH | {"diffusivity": 0.7, "olr_offset": 210})
    )
    means = maps.weighted(np.cos(np.radians(maps.lat))).mean(["lat", "lon"]).to_pandas()
    np.testing.assert_allclose(metrics.global_mean, means)
    assert metrics.warming.between(1.5, 3.5).all()  # 3.7 W m-2 over 2.05 W m-2 K-1, and the ice's feedback
    assert cli.main(["toy", "out"]) == 1 and "nothing is overwritten" in capsys.readouterr().err
    assert not Path("out/ranges.csv").exists()


def test_a_design_for_another_model_is_refused(here, capsys):
    Path("design.csv").write_text("run,tau\n1,3600\n")
    assert cli.main(["toy", "out", "--design", "design.csv"]) == 1
    assert "none of the toy's parameters" in capsys.readouterr().err
