"""Every kind of field, error and parameter gives the same verdicts through Snakemake as through `Match`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import qmc

from nroy import Match, Study

import helpers

pytestmark = pytest.mark.slow

PARAMETERS = {
    "a": {"min": 0, "max": 1, "default": 0.5, "likely": [0.3, 0.9]},
    "b": {"min": 1, "max": 100, "scale": "log", "default": 10},
    "n": {"min": 1, "max": 4, "type": "integer", "default": 2},
    "scheme": {"values": ["dry", "moist", "wet"], "default": "dry"},
    "g": {"value": 9.8},
    "rest": {"formula": "1 - a"},
}
CONSTRAINTS = ["rest * n < 3.8"]
CORRELATED = {"sigma": {"path": "sigma.nc"}, "kernel": "matern32", "length": {"km": 2000}, "nugget": 0.1}
# The first scenario's fields are judged each on its own. Ranges are calibrated together, and a skewed number
# is matched as a range, so that has a scenario to itself. So has a map whose errors are all estimated.
FIELDS = {
    "default": {
        "map": {
            "variable": "tas",
            "observations": "obs.nc",
            "error": {
                "observation": [CORRELATED, {"sigma": "0.1%"}, {"samples": "control.nc", "dimension": "run"}],
                "discrepancy": {"sigma": {"value": 0.2, "regions": [{"lat": {"max": -40}, "value": 0.4}]}},
            },
            "rmse_at_most": "default",
        },
        "zonal": {
            "variable": "tas",
            "average": "lon",
            "select": {"lat": {"min": -60}},
            "transform": "log",
            "observations": "obs.nc",
            "error": {"observation": {"matrix": "matrix.npy"}},
        },
        "stations": {
            "variable": "tas + offset",
            "regrid": "linear",
            "observations": {"path": "stations.csv", "variable": "t"},
            "error": {"observation": {"sigma": 0.5}},
        },
        "figures": {"variable": "y", "observations": 0.32, "error": {"observation": {"sigma": 0.01}}},
        "y": {"observations": {"min": 0.29, "max": 0.31}},
    },
    "skewed": {"burst": {"observations": 3.0, "error": {"observation": {"sigma": 0.3}}}},
    "learnt": {
        "tas": {"observations": "obs.nc", "error": {"observation": "variability", "discrepancy": "learn"}}
    },
}
PREDICTED = {"warming": {"variable": "y", "match": False}}


def settings(count, seed):
    x = qmc.LatinHypercube(4, rng=seed).random(count)
    scheme = np.array(PARAMETERS["scheme"]["values"])[(3 * x[:, 3]).astype(int)]
    return pd.DataFrame(
        {"a": x[:, 0], "b": 100 ** x[:, 1], "n": 1 + (4 * x[:, 2]).astype(int), "scheme": scheme}
    )


def write_runs():
    """Thirty settings, and the default three times under different weather."""
    default = {name: each["default"] for name, each in PARAMETERS.items() if "default" in each}
    table = pd.concat([settings(30, 1), pd.DataFrame([default] * 3)], ignore_index=True)
    table.insert(0, "run", range(1, len(table) + 1))
    maps = helpers.ensemble(table.assign(c=0.4 * table.n - (table.scheme == "wet")))
    maps += np.random.default_rng(0).normal(0, 0.05, maps.shape)
    metrics = {"y": 0.2 + 0.2 * table.a + 0.002 * np.log10(table.b) / 2, "burst": np.exp(7 * table.a - 2)}
    runs = xr.Dataset({"tas": maps} | {name: ("run", values) for name, values in metrics.items()})
    runs["offset"] = xr.ones_like(maps).assign_attrs(units="K")
    table.to_csv("design.csv", index=False)
    runs.to_netcdf("ensemble.nc")
    helpers.observations().to_netcdf("obs.nc")
    (helpers.observations() * 0 + 0.5).to_netcdf("sigma.nc")
    (0.1 * maps[:4]).to_netcdf("control.nc")
    np.save("matrix.npy", 1e-6 * (0.9 * np.eye(7) + 0.1))
    places = pd.DataFrame({"lat": [-45, -5, 12, 33, 61], "lon": [20, 100, 170, 250, 310]})
    places["t"] = helpers.model(**helpers.TRUTH).interp(places.to_xarray()).values + 1
    places.to_csv("stations.csv", index=False)
    return table, runs


@pytest.mark.parametrize("edition", [2, 3])
def test_the_workflow_and_match_agree(here, edition):
    design, runs = write_runs()
    usual = FIELDS["default"] | PREDICTED
    content = {
        "edition": edition,
        "parameters": PARAMETERS,
        "constraints": CONSTRAINTS,
        "waves": [{"design": "design.csv", "ensemble": "ensemble.nc"}],
        "fields": usual,
        "matching": {"samples": 4000, "level_for": "field", "together": False},
        "scenarios": {
            name: {"fields": dict.fromkeys(usual) | FIELDS[name], "matching": {"together": edition == 3}}
            for name in ("skewed", "learnt")
        },
    }
    helpers.write_config(here, content)
    # The report is made too, since `figures` is also the name of its folder.
    targets = [f"results/{name}/wave1/summary.json" for name in FIELDS] + [
        "results/default/wave1/report.html"
    ]
    helpers.snakemake(here, *targets[: None if edition == 3 else -1])
    points = settings(2000, 2)
    for scenario, fields in FIELDS.items():
        found, kept = Study("results", scenario=scenario).evaluate(points), {}
        for name, field in fields.items():
            options = {"variable": name} | field
            if isinstance(observations := options.pop("observations"), str):
                observations = xr.load_dataset(observations)
            elif name == "stations":
                observations, options["observed"] = pd.read_csv(observations["path"]), {"variable": "t"}
            options |= {"parameters": PARAMETERS, "constraints": CONSTRAINTS, "edition": edition}
            direct = Match(design, runs, observations, **options).evaluate(points)
            kept[name] = direct.nroy.values
            assert 0 < kept[name].mean() < 0.95, name
            for result in ("implausibility", "rmse"):
                if (key := f"{options['variable']}_{result}") in direct:
                    np.testing.assert_allclose(
                        found[f"{name}_{result}"], direct[key], rtol=1e-6, err_msg=name
                    )
        np.testing.assert_array_equal(found.nroy, np.all(list(kept.values()), axis=0), scenario)
        assert found.nroy.any()
        if "y" in kept:
            assert kept["y"].mean() == pytest.approx(0.1, abs=0.02)
            assert helpers.summary()["fields"]["y"]["range"]["max"] == 0.31
    assert helpers.summary(scenario="skewed")["fields"]["burst"]["range"]["warped"]
