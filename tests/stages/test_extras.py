"""`compare` and `posterior` in edition 2, with every kind of field and parameter."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import multivariate_normal

from nroy import Study
from nroy.maths.matching.likelihood import NOISE_SCALES
from nroy.stages.compare import emulators
from nroy.stages.compare.methods import compare_methods
from nroy.stages.fit_cells import fit_cells
from nroy.stages.sample_posterior import sample_posterior
from nroy.storage.waves import read_campaign

import helpers

WAVE = Path("results/default/wave1")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A learnt map, a scalar, a range and a prediction, over two numbers and a category."""
    folder = tmp_path_factory.mktemp("extras")
    table = helpers.design(30).assign(c=np.tile([-1.0, 0.0, 0.7], 10))
    runs = helpers.ensemble(table)
    bias = 0.4 * np.cos(np.radians(3 * runs.lon)) * np.cos(np.radians(runs.lat))
    tas = helpers.model(**helpers.TRUTH)
    mean = {"variable": "tas", "average": ["lat", "lon"]}
    content = helpers.config(error={"discrepancy": "learn"}) | {"edition": 2, "matching": {"samples": 4000}}
    content["parameters"]["c"] = {"values": [-1.0, 0.0, 0.7]}
    content["fields"] |= {
        "level": mean | {"observations": "obs.nc", "error": {"observation": {"sigma": 0.3}}},
        "mild": mean | {"observations": {"max": 281.8}},
        "watched": mean | {"match": False},
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        table.to_csv("design.csv", index=False)
        runs.to_netcdf("ensemble.nc")
        tas.copy(data=(tas + bias).values).to_netcdf("obs.nc")
        plan = helpers.run_stages(content)
        yield plan, plan.folder("default", 1)


@pytest.mark.slow
def test_the_best_setting_and_the_design_suit_every_kind(finished):
    best = helpers.summary()["best"]
    assert set(best["fields"]) == {"tas", "level", "mild"} and "c" not in best["at_limit"]
    assert best["parameters"]["c"] == 0.7 and best["parameters"]["a"] == pytest.approx(0.62, abs=0.05)
    for name in ("best.csv", "next_design.csv"):
        assert set(pd.read_csv(WAVE / name).c) <= {-1, 0, 0.7}
    assert Study().evaluate(str(WAVE / "next_design.csv")).nroy.all()


@pytest.mark.slow
def test_compare_takes_a_learnt_field_and_skips_single_numbers(finished, monkeypatch):
    plan, folder = finished
    monkeypatch.setattr(emulators, "TIMED_SAMPLES", (1000,))
    fit_cells(plan.fit_cells(folder, "tas"), plan.data(folder, "tas"), folder.file("tas", "cells.nc"))
    compare_methods(plan.compare_methods(folder))
    found = json.loads((WAVE / "compare.json").read_text())
    assert found["skipped"] == ["level", "mild", "watched"] and list(found["fields"]) == ["tas"]
    tas, about = found["fields"]["tas"], helpers.summary()["fields"]["tas"]
    assert tas["emulators"]["svd"]["nroy_fraction"] == pytest.approx(1 - about["rules_out"], abs=0.03)
    assert len(tas["projections"]) == 4 and all("rank_correlation" in each for each in tas["projections"])


@pytest.mark.slow
def test_the_posterior_under_learn_averages_over_the_noise(finished):
    plan, folder = finished
    sample_posterior(plan.sample_posterior(folder))
    found, draws = json.loads((WAVE / "posterior.json").read_text()), xr.load_dataset(WAVE / "posterior.nc")
    a, c = found["parameters"]["a"], found["parameters"]["c"]
    assert a["lower_95"] < helpers.TRUTH["a"] < a["upper_95"] and c["values"]["0.7"] > 0.8
    fields, some = read_campaign([folder]).waves[0].fields, draws.isel(draw=slice(None, None, 500))
    points, tas = plan.study.space.to_unit(some.parameters.values), fields.pop("tas")
    mean, variance = tas.predict(points)
    mixed = [
        sum(w * multivariate_normal.pdf(tas.target, m, v + s * tas.noise) for _, s, w in NOISE_SCALES)
        for m, v in zip(mean, tas.emulators.full(variance), strict=True)
    ]
    expected = np.log(mixed) - sum(field.deviance(points) for field in fields.values()) / 2
    assert np.ptp(some.log_likelihood.values - expected) < 1e-4 < np.ptp(expected)
