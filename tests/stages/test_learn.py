"""`discrepancy: learn`: what is learnt, and what becomes of it."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from nroy import Match
from nroy.config.error_terms import Error
from nroy.config.fields import Extraction
from nroy.errors import NroyError
from nroy.grid import Coordinate, Grid, Layout
from nroy.maths.covariance.learning import deviance
from nroy.maths.covariance.ordering import conditioning_sets, positions
from nroy.reading.errors.covariance import build_covariance
from nroy.reading.errors.learnt import carried_over, describe_learnt, learn
from nroy.storage.basis_file import read_maps

import helpers

LEARN, FIELD = {"discrepancy": "learn"}, Extraction(variable="v")


def layout_of(kind):
    rng = np.random.default_rng(0)
    if kind == "mesh":
        places = {"lat": rng.uniform(0, 50, 700), "lon": rng.uniform(0, 60, 700)}
        grid = Grid(("cell",), (700,), {k: Coordinate(("cell",), v, role=k) for k, v in places.items()})
    else:
        axes = {
            "map": {"lat": np.arange(-58.0, 60, 4), "lon": np.arange(0.0, 360, 10)},
            "series": {"year": np.arange(600.0)},
            "seasons": {"season": np.array(["DJF", "MAM", "JJA", "SON"]), "depth": np.arange(200.0)},
            "sites": {"site": np.array([f"s{k}" for k in range(60)])},
        }[kind]
        coords = {k: Coordinate((k,), v, role=k if k in ("lat", "lon") else "") for k, v in axes.items()}
        grid = Grid(tuple(axes), tuple(map(len, axes.values())), coords)
    return Layout(grid, rng.random(grid.shape) > 0.15, "K", {})


def drawn(layout, length, sigma=2.0):
    """Runs of low rank, and observations that are off by a draw of a known error."""
    rng, term = np.random.default_rng(1), {"sigma": sigma, "nugget": 0.03}
    term |= {"kernel": "matern32", "length": length} if length else {}
    w = build_covariance(Error(discrepancy=term), layout, FIELD).dense()
    runs = rng.normal(size=(21, 4)) @ rng.normal(size=(4, len(w)))
    return runs[1:], runs[0] + np.linalg.cholesky(w) @ rng.normal(size=len(w))


@pytest.mark.parametrize(
    ("kind", "length"),
    [("map", {"lat": 6, "lon": 40}), ("series", {"year": 4}), ("mesh", {"km": 400}), ("sites", {})],
)
def test_a_known_error_is_recovered(kind, length):
    layout = layout_of(kind)
    found = describe_learnt(learn(Error(**LEARN), layout, FIELD, *drawn(layout, length)), layout, False)
    assert found["lengths"] == pytest.approx(length, rel=0.35)
    assert found["sigma"] == pytest.approx(2, rel=0.35)


@pytest.mark.parametrize("shared", [False, True])
def test_a_bias_that_seasons_share_is_not_counted_four_times(shared):
    layout = replace(layout_of("seasons"), mask=np.ones((4, 200), bool))
    runs, observed = drawn(layout, {"depth": 4})
    observed += np.tile(5 * np.sin(np.arange(200) / 3) * np.cos(np.arange(200) / 7), 4) * shared
    found = describe_learnt(learn(Error(**LEARN), layout, FIELD, runs, observed), layout, False)
    assert (found["correlations"]["season"] > 0.25) == shared


def test_a_stated_error_is_not_learnt_again_and_the_factor_changes_nothing():
    layout = layout_of("series")
    case = drawn(layout, {"year": 4})
    stated = {"sigma": 2, "kernel": "matern32", "length": {"year": 4}, "nugget": 0.03}
    beside = learn(Error(**LEARN, observation=stated), layout, FIELD, *case)
    assert np.sqrt(np.mean(beside.sigma**2)) < 1
    scaled = Error(**LEARN, observation=stated, factor=3)
    np.testing.assert_array_equal(learn(scaled, layout, FIELD, *case).sigma, beside.sigma)
    variance = build_covariance(scaled, layout, FIELD, case[1], beside).variance()
    np.testing.assert_allclose(variance, 9 * (4 + beside.sigma**2))


def test_the_likelihood_is_the_dense_one_when_every_earlier_cell_is_a_neighbour():
    layout = replace(layout_of("series"), mask=np.arange(600) < 30)
    term = {"sigma": 2, "kernel": "matern32", "length": {"year": 4}, "nugget": 0.1}
    covariance = build_covariance(Error(discrepancy=term), layout, FIELD)
    fields = np.random.default_rng(0).normal(size=(30, 6))
    whole, z = covariance.dense() + fields[:, :-1] @ fields[:, :-1].T, fields[:, -1]
    expected = np.linalg.slogdet(whole)[1] + z @ np.linalg.solve(whole, z)
    assert deviance(covariance, conditioning_sets(positions(covariance), (30,)), fields) == pytest.approx(
        expected
    )


def test_a_later_mask_keeps_the_sigmas_and_other_observations_do_not():
    old = layout_of("series")
    runs, observed = drawn(old, {"year": 4})
    found, new = learn(Error(**LEARN), old, FIELD, runs, observed), replace(old, mask=np.arange(600) > 9)
    later = np.nan_to_num(old.on_grid(observed))[new.mask]
    sigma, before = (
        new.on_grid(carried_over(found, old, observed, new, later).sigma),
        old.on_grid(found.sigma),
    )
    np.testing.assert_array_equal(sigma[old.mask & new.mask], before[old.mask & new.mask])
    alone = [k for k in range(11, 599) if old.mask[k - 1 : k + 2].tolist() == [True, False, True]]
    assert alone and all(sigma[k] in (before[k - 1], before[k + 1]) for k in alone)
    assert carried_over(found, old, observed, new, later + 1) is None


def biased():
    truth = helpers.model(**helpers.TRUTH)
    return truth + np.exp(-(((truth.lat - 30) / 25) ** 2) - ((truth.lon - 120) / 50) ** 2)


def match(observed, **options):
    table = helpers.design()
    return Match(table, helpers.ensemble(table), observed, parameters=helpers.RANGES, **options)


@pytest.mark.slow
@pytest.mark.parametrize("edition", [1, 2])
def test_a_bias_costs_a_stated_error_the_truth_but_not_a_learnt_one(edition):
    truth, others = {k: [v] for k, v in helpers.TRUTH.items()}, helpers.design(300, 5).drop(columns="run")
    assert (
        not match(biased(), error={"observation": {"sigma": 0.1}}, edition=edition).evaluate(truth).nroy.all()
    )
    learnt = match(biased(), error=LEARN | {"observation": {"sigma": 0.1}}, edition=edition)
    assert learnt.evaluate(truth).nroy.all() and learnt.evaluate(others).nroy.mean() < 0.9
    assert not learnt.summary["terminal"]
    exact = learnt.against(helpers.model(**helpers.TRUTH))
    assert exact.evaluate(truth).nroy.all() and exact.evaluate(others).nroy.mean() < 0.6
    assert exact.summary["learnt"]["sigma"] < learnt.summary["learnt"]["sigma"] / 3


def test_where_it_cannot_work_it_says_what_to_give():
    with pytest.raises(NroyError, match=r"at least 30 cells.*has one value.*sigma: 1"):
        match(biased(), error=LEARN, average=["lat", "lon"])
    with pytest.raises(NroyError, match=r"at least 30 cells.*has 8\."):
        match(biased(), error=LEARN, average=["lon"])
    with pytest.raises(NroyError, match="only `likelihood`"):
        match(biased(), error=LEARN, bound="field")
    for error in ({"observation": "learn"}, {"observation": {"sigma": 1}, "relearn": True}):
        with pytest.raises(NroyError, match="`discrepancy: learn`"):
            match(biased(), error=error)


@pytest.mark.slow
def test_later_waves_keep_it_unless_told_otherwise(here):
    content = helpers.config(error=LEARN) | {"matching": {"samples": 2000}}
    helpers.write_study(here, content)
    biased().rename("tas").to_netcdf("obs.nc")
    table = helpers.design(20, 7).assign(run=range(101, 121), a=lambda each: 0.5 + each.a / 4)
    table.to_csv("second.csv", index=False)
    helpers.ensemble(table).to_netcdf("second.nc")
    content["waves"].append({"design": "second.csv", "ensemble": "second.nc"})
    content["scenarios"] = {
        "afresh": {"fields": {"tas": {"error": {"relearn": True}}}},
        "loose": {"fields": {"tas": {"error": {"factor": 2}}}, "reuse_emulators": True},
    }
    plan = helpers.run_stages(content)
    first, second, afresh, loose = (
        read_maps(plan.folder(*where).file("tas", "basis.nc"))
        for where in (("default", 1), ("default", 2), ("afresh", 2), ("loose", 2))
    )
    np.testing.assert_array_equal(second.error_sd, first.error_sd)
    np.testing.assert_allclose(loose.error_sd, 2 * first.error_sd)
    assert not np.allclose(afresh.error_sd, first.error_sd, rtol=1e-3)
    assert helpers.summary()["left_by_perfect_emulators"] > 0.8  # the bias is what keeps the space wide
    records = [helpers.summary(wave=wave)["fields"]["tas"]["learnt"] for wave in (1, 2)]
    assert not records[0]["kept"] and records[1] == records[0] | {"kept": True}
    assert helpers.summary(scenario="loose")["nroy_fraction"] > helpers.summary()["nroy_fraction"]
    sigma = xr.load_dataset(plan.folder("default", 1).file("tas", "basis.nc")).learnt_sd
    assert sigma.sel(lat=30, lon=120) > 2 * sigma.sel(lat=-70, lon=300)
