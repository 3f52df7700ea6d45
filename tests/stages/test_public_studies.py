"""E3SM and FAMOUS against a proxy run: edition 1 gives what the first release gave, and edition 2 less."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import nroy

import helpers

pytestmark = pytest.mark.slow


def test_e3sm(shared, here):
    folder = shared / "e3sm_zonal"
    correlated = {"kernel": "gaussian", "length": {"lat": 10, "plev": 10000}, "nugget": 0.1}
    wave = {"design": str(folder / "design.csv"), "ensemble": str(folder / "ensemble.nc"), "validation": 187}
    content = {
        "parameters": str(folder / "ranges.csv"),
        "waves": [wave | {"exclude": [63]}],
        "fields": {
            name: {
                "observations": {"run": 63},
                "select": {"season": "JJA"},
                "error": {"observation": {"sigma": sigma} | correlated},
            }
            for name, sigma in (("RELHUM", 3), ("T", 1))
        },
    }
    assert_editions(content, 0.5226)


def test_famous(shared, here):
    (here / "data").symlink_to(shared)
    assert_editions(yaml.safe_load((helpers.ROOT / "config/famous.yaml").read_text()), 0.5069)
    about = helpers.summary()["fields"]["broadleaf"]
    assert about["cells"] == 836 and about["constant_cells"] > 0


def assert_editions(content, released):
    left = []
    for edition in (1, 2):
        helpers.run_stages(content | {"edition": edition, "matching": {"samples": 100_000}})
        assert helpers.summary()["truth"]["nroy"]
        left.append(helpers.summary()["nroy_fraction"])
    assert left[0] == pytest.approx(released, abs=0.015)  # other processors move the fits a little
    assert left[1] < 0.8 * left[0]


def test_tightening_a_sigma_never_enlarges_the_space(shared):
    design = pd.read_csv(shared / "famous_forest/design.csv")
    runs = xr.load_dataset(shared / "famous_forest/ensemble.nc").broadleaf
    ranges = {name: {"min": design[name].min(), "max": design[name].max()} for name in design.columns[1:]}
    points = {
        name: np.random.default_rng(k).uniform(*each.values(), 4000)
        for k, (name, each) in enumerate(ranges.items())
    }
    left = [
        nroy.Match(
            design[1:63],
            runs[1:63],
            runs[0],
            parameters=ranges,
            error={"observation": {"sigma": sigma}},
            edition=2,
        )
        .evaluate(points)
        .nroy.mean()
        .item()
        for sigma in (0.3, 0.1, 0.05, 0.03, 0.02, 0.01)
    ]
    assert all(tighter < 1.1 * looser for looser, tighter in pairwise(left)) and left[-1] < left[0], left
