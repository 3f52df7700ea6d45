"""Replicates: the weather that they show, the error term `variability`, and skill beside weather."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import multivariate_normal

from nroy import Match
from nroy.config.error_terms import Error
from nroy.config.fields import Extraction
from nroy.errors import NroyError
from nroy.findings import findings_in
from nroy.grid import Coordinate, Grid, Layout
from nroy.maths.covariance.learning import deviance, replicate_groups
from nroy.reading.errors.covariance import build_covariance
from nroy.reading.errors.learnt import measure_variability
from nroy.storage.basis_file import read_maps
from nroy.storage.emulator_file import read_fit

import helpers

FIELD, WEATHER = Extraction(variable="v"), {"observation": "variability"}
AREA = np.cos(np.radians(helpers.LAT))[:, None] * np.ones(len(helpers.LON))
AREA /= AREA.sum()


def on_axes(**axes):
    coords = {k: Coordinate((k,), v, role=k if k in ("lat", "lon") else "") for k, v in axes.items()}
    shape = tuple(map(len, axes.values()))
    return Layout(Grid(tuple(axes), shape, coords), np.ones(shape, bool), "K", {})


def covariance_of(layout, **term):
    return build_covariance(Error(observation=term), layout, FIELD)


def study_of(sd, settings=24, replicates=4, seed=0, first=1):
    """A design whose last rows are replicates, and its runs with white weather."""
    table = helpers.design(settings, seed)
    table = pd.concat([table, pd.DataFrame([{"a": 0.5, "b": 10.0, "c": 0.0}] * replicates)])
    table["run"] = first + np.arange(len(table))
    runs = helpers.ensemble(table)
    return table, runs + np.random.default_rng(seed).normal(0, sd, runs.shape)


def saved(name, table, runs):
    table.to_csv(f"{name}.csv", index=False)
    runs.assign_attrs(units="K").to_netcdf(f"{name}.nc")
    return {"design": f"{name}.csv", "ensemble": f"{name}.nc"}


def test_the_deviance_of_several_draws_is_their_mean_log_density():
    covariance = covariance_of(on_axes(year=np.arange(6.0)), sigma=2, kernel="matern32", length={"year": 2})
    sets = np.array([[-1] * (5 - k) + list(range(k + 1)) for k in range(6)])
    fields = np.random.default_rng(0).normal(size=(6, 5))
    law = multivariate_normal(cov=covariance.dense() + fields[:, :2] @ fields[:, :2].T)
    expected = -2 * law.logpdf(fields[:, 2:].T).mean() - 6 * np.log(2 * np.pi)
    assert deviance(covariance, sets, fields, 3) == pytest.approx(expected)


def test_four_replicates_give_a_maps_sigma_and_lengths():
    layout = on_axes(lat=np.arange(-58.0, 60, 4), lon=np.arange(0.0, 360, 10))
    sigma, length = {"value": 1, "regions": [{"lat": {"min": 0}, "value": 3}]}, {"lat": 6, "lon": 25}
    w = covariance_of(layout, sigma=sigma, kernel="matern32", length=length, nugget=0.1).dense()
    rng = np.random.default_rng(0)
    runs = 50 * rng.normal(size=len(w)) + rng.normal(size=(4, len(w))) @ np.linalg.cholesky(w).T
    found = measure_variability(layout, np.zeros((4, 2)), runs)
    assert found.freedom == 3 and found.lengths == pytest.approx(length, rel=0.35)
    by_latitude = layout.on_grid(found.sigma)
    assert (by_latitude[:8].mean(), by_latitude[-8:].mean()) == pytest.approx((1, 3), rel=0.2)


def test_a_scalars_sigma_is_pooled_within_settings_and_over_waves():
    x = np.array([[0.1], [0.5], [0.1], [0.9], [0.5], [0.5]])
    runs = np.array([[1.0], [10], [3], [100], [11], [15]])
    assert [rows.tolist() for rows in replicate_groups(x)] == [[0, 2], [1, 4, 5]]
    found = measure_variability(on_axes(), x, runs)
    assert (found.sigma**2, found.freedom) == (pytest.approx([(2 + 14) / 3]), 3)
    later = measure_variability(on_axes(), x[:3], 2 * runs[:3], found)
    assert (later.sigma**2, later.freedom) == (pytest.approx([(2 + 14 + 8) / 4]), 4)


@pytest.mark.parametrize(
    ("replicates", "error", "message"),
    [
        (0, WEATHER, "no two runs have equal parameters.*replicates: 4"),
        (3, WEATHER, "all identical.*seed"),
        (3, WEATHER | {"discrepancy": "variability"}, "give `variability` once"),
        (3, {"observation": {"variability": True, "sigma": 1}}, "variability takes no other key"),
    ],
)
def test_what_cannot_show_weather_is_refused(replicates, error, message):
    with pytest.raises(NroyError, match=message):
        Match(*study_of(0, 12, replicates), helpers.observations(), parameters=helpers.RANGES, error=error)


def test_a_scalars_weather_is_not_counted_twice():
    table, runs = study_of(0, replicates=6)
    runs = runs[:, 0, 0].drop_vars(["lat", "lon"])
    runs[:] = table.a + np.random.default_rng(1).normal(0, 0.05, len(table))
    sigma, points = float(runs[-6:].std(ddof=1)), helpers.design(2000, 3)
    kept = [
        Match(table, runs, 0.5, parameters=helpers.RANGES, error=error, edition=3).table(points).nroy.values
        for error in (WEATHER, {"observation": {"sigma": sigma}})
    ]
    assert kept[0][abs(points.a - 0.5) < 0.1].all() and kept[0].mean() < 0.95 * kept[1].mean()


def test_the_r2_is_that_of_held_out_maps_weighted_by_area(study):
    helpers.run_stages(helpers.config(error={"observation": {"sigma": 0.05}}, basis={"vectors": 2}))
    runs = xr.load_dataarray("ensemble.nc").values.reshape(24, -1)
    fit, squares = read_fit("results/default/wave1/tas/emulator.nc")[0], 0
    for fold in fit.folds:
        others = np.delete(runs, fold.held, 0)
        vectors = fold.basis.weights[:, :2].T @ (others - others.mean(0))
        maps = others.mean(0) + fold.emulators.predict(fit.emulators.x[fold.held])[0] @ vectors
        squares += np.sum((runs[fold.held] - maps) ** 2 @ AREA.ravel())
    about = helpers.summary()["fields"]["tas"]
    r2 = 1 - squares / np.sum((runs - runs.mean(0)) ** 2 @ AREA.ravel())
    assert about["skill"] == {"r2": pytest.approx(r2, rel=2e-3), "of_predictable": None, "helps": "more_runs"}
    assert "variability" not in about and r2 < about["validation"]["cross_validation"]["skill"]


@pytest.mark.parametrize(
    ("sd", "sigma", "kinds", "helps"),
    [(0, 50, [], "neither"), (1.5, 1.5, ["mostly_weather"], "longer_runs")],
)
def test_weather_is_measured_and_not_taken_for_poor_emulators(study, sd, sigma, kinds, helps):
    table, runs = study_of(sd)
    content = helpers.config(error={"observation": {"sigma": sigma}}, basis={"vectors": 12})
    helpers.run_stages(content | {"waves": [saved("w1", table, runs)], "edition": 2})
    summary, repeats = helpers.summary(), runs.values[-4:]
    about, variance = summary["fields"]["tas"], np.sum(AREA * repeats.var(0, ddof=1))
    rmse = np.sqrt(np.sum(AREA * (repeats - helpers.observations().values) ** 2, axis=(1, 2)))
    assert about["variability"] == pytest.approx(variance / np.sum(AREA * runs.values.var(0, ddof=1)), 1e-2)
    assert about["weather"]["sd"] == pytest.approx(variance**0.5, rel=1e-2)
    assert about["weather"]["rmse_sd"] == pytest.approx(rmse.std(ddof=1), rel=5e-2)
    assert about["weather"]["replicates"] == [["25", "26", "27", "28"]]
    skill = about["skill"]
    assert skill["of_predictable"] == pytest.approx(min(skill["r2"] / (1 - about["variability"]), 1))
    assert skill["helps"] == helps
    assert [each.kind for each in findings_in(summary) if each.kind in ("poor_emulators", *kinds)] == kinds


@pytest.mark.parametrize(("sd", "words"), [(0.05, "only 0% is weather"), (0, "from its own {seed}")])
def test_replicates_show_when_the_emulators_are_to_blame_unless_they_are_identical(study, sd, words):
    table, runs = study_of(sd)
    runs += np.sin(300 * table.a.values)[:, None, None] * 5
    helpers.run_stages(helpers.CONFIG | {"waves": [saved("w1", table, runs)], "edition": 2})
    texts = {each.kind: each.text for each in findings_in(helpers.summary())}
    assert words in texts["poor_emulators"] and "mostly_weather" not in texts
    assert not any(re.search("(more|add|longer) runs", text, re.IGNORECASE) for text in texts.values())
    assert helpers.summary()["fields"]["tas"]["skill"]["helps"] == "more_runs"


def test_a_learnt_discrepancy_is_what_the_weather_leaves():
    table, runs = study_of(1.0)
    observed = helpers.model(**helpers.TRUTH) + np.random.default_rng(5).normal(0, 1, (8, 12))
    alone, beside = (
        Match(table, runs, observed, parameters=helpers.RANGES, error=error | {"discrepancy": "learn"})
        for error in ({}, WEATHER)
    )
    assert beside.summary["learnt"]["sigma"] < 0.7 * alone.summary["learnt"]["sigma"]


BOTH = {"observation": [{"sigma": 0.2}, "variability"]}


def two_waves(include_earlier):
    later = saved("w2", *study_of(1.5, 12, 3, seed=1, first=101)) | {"include_earlier": include_earlier}
    waves = [saved("w1", *study_of(1.5)), later]
    return helpers.config(error=BOTH) | {"waves": waves, "edition": 3, "truth": helpers.TRUTH}


def test_variability_keeps_the_truth_over_two_waves_and_agrees_with_match(study):
    helpers.run_stages(two_waves("all"))
    summary, maps = helpers.summary(wave=2), read_maps("results/default/wave2/tas/basis.nc")
    assert maps.variability.freedom == summary["fields"]["tas"]["weather"]["freedom"] == 4 + 3 - 1
    np.testing.assert_allclose(maps.error_sd, np.hypot(0.2, 1.5), rtol=0.2)
    assert summary["truth"]["nroy"] and 0 < summary["nroy_fraction"] < 0.5
    assert not summary["fields"]["tas"]["terminal"]

    match = Match(*study_of(1.5), helpers.observations(), parameters=helpers.RANGES, error=BOTH, edition=3)
    for direct in (match, match.against(helpers.observations())):
        for key in ("variability", "reconstruction_error"):
            assert direct.summary[key] == pytest.approx(helpers.summary()["fields"]["tas"][key])


@pytest.mark.slow
def test_the_workflow_pools_the_replicates_of_a_wave_that_is_not_trained_on(study):
    helpers.write_config(study, two_waves(False))
    helpers.snakemake(study, "results/default/wave2/tas/basis.nc")
    first, second = (read_maps(f"results/default/wave{k}/tas/basis.nc").variability for k in (1, 2))
    own = xr.load_dataarray("w2.nc")[-3:].var("run", ddof=1).mean()
    assert (first.freedom, second.freedom) == (3, 5)
    assert np.mean(second.sigma**2) == pytest.approx(
        (3 * np.mean(first.sigma**2) + 2 * float(own)) / 5, rel=0.03
    )
