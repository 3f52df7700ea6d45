"""Expected RMSE, `rmse_at_most` and the best setting of a whole wave, against the model itself."""

import copy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nroy import Match, NroyError, Study

import helpers
from helpers import config, model, run_stages, summary

DEFAULTS = {"a": 0.3, "b": 20.0, "c": -0.5}
RANGES = {name: ends | {"default": DEFAULTS[name]} for name, ends in helpers.RANGES.items()}
WAVE = Path("results/default/wave1")


def loose(**field):
    """A study with defaults, whose errors rule out nothing."""
    content = config(**{"error": {"observation": {"sigma": 30}}, "basis": {"vectors": 4}} | field)
    return content | {"parameters": copy.deepcopy(RANGES), "matching": {"samples": 4000}}


def real_rmse(table):
    misses = np.array([model(row.a, row.b, row.c).values for row in table.itertuples()])
    squares = np.mean((misses - helpers.observations().values) ** 2, axis=2)
    return np.sqrt(np.average(squares, axis=1, weights=np.cos(np.radians(helpers.LAT))))


def two_fields(low, high, **more):
    """Two fields of one variable, observed at different settings."""
    content = loose()
    for name, setting in (("first", low), ("second", high)):
        model(**setting).to_netcdf(f"{name}.nc")
        content["fields"][name] = content["fields"]["tas"] | {"variable": "tas", "observations": f"{name}.nc"}
        content["fields"][name] |= more.get(name, {})
    del content["fields"]["tas"]
    return content


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["independent", "full"])
def test_expected_rmse_is_that_of_drawn_fields_and_close_to_new_runs(study, covariance):
    content = loose(emulator={"covariance": covariance})
    run_stages(content)
    new = helpers.design(12, seed=5)
    found = Study().evaluate(new)
    assert found.tas_rmse.units == "K" and found.tas_rmse.values == pytest.approx(real_rmse(new), rel=0.04)
    draws = Study().predict(new, draws=3000).tas_draws
    squares = (
        ((draws - helpers.observations()) ** 2).weighted(np.cos(np.radians(draws.lat))).mean(("lat", "lon"))
    )
    assert found.tas_rmse.values == pytest.approx(np.sqrt(squares.mean("draw")), rel=0.003)
    assert found.tas_rmse_sd.values == pytest.approx(np.sqrt(squares).std("draw"), rel=0.5)
    field = {key: value for key, value in content["fields"]["tas"].items() if key != "observations"}
    table = helpers.design()
    match = Match(table, helpers.ensemble(table), helpers.observations(), parameters=RANGES, **field)
    for name in ("tas_rmse", "tas_rmse_sd"):
        assert match.evaluate(new)[name].values == pytest.approx(found[name].values, rel=1e-5)


def test_rmse_follows_a_transform(study):
    run_stages(loose(transform="log"))
    new = helpers.design(5, seed=5)
    found = Study().evaluate(new).tas_rmse
    assert found.units == "log(K)" and found.values == pytest.approx(real_rmse(new) / 281.5, rel=0.05)


def test_results_of_format_1_give_rmse(tmp_path):
    shutil.unpack_archive(helpers.ROOT / "tests/data/format1.tar.xz", tmp_path, filter="data")
    old, truth = Study(tmp_path / "results"), pd.DataFrame([helpers.TRUTH])
    assert old.evaluate(truth).tas_rmse.values == pytest.approx(real_rmse(truth), rel=0.1)


def test_the_best_setting_beats_every_other_and_can_be_run(study):
    run_stages(loose() | {"matching": {"samples": 4000}})
    best, default = summary()["best"], summary()["default"]
    table = pd.read_csv(WAVE / "best.csv")
    assert list(table) == ["run", "a", "b", "c"]
    assert table.iloc[0, 1:].to_dict() == pytest.approx(best["parameters"])
    tas, at_default = best["fields"]["tas"], real_rmse(pd.DataFrame([DEFAULTS]))[0]
    assert Study().evaluate(str(WAVE / "best.csv")).tas_rmse[0] == pytest.approx(tas["rmse"])
    assert tas["rmse"] < Study().evaluate(helpers.design(3000)).tas_rmse.min()
    assert real_rmse(table)[0] < 1.01 * real_rmse(pd.DataFrame([helpers.TRUTH]))[0]
    assert tas["default_rmse"] == pytest.approx(at_default, rel=0.03)
    assert best["ratio"] == pytest.approx(tas["rmse"] / tas["default_rmse"]) and best["at_limit"] == {}
    runs = real_rmse(helpers.design())
    assert best["best_run"]["run"] == str(runs.argmin() + 1)
    assert best["best_run"]["rmse"]["tas"] == pytest.approx(runs.min(), rel=1e-3)
    assert default["nroy"] and default["ruled_out_by"] == [] and default["parameters"] == DEFAULTS


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["default", 0.7])
def test_rmse_at_most_rules_out_only_what_is_worse_and_lasts_into_later_waves(study, limit):
    content = loose(rmse_at_most=limit)
    content["waves"].append(content["waves"][0] | {"fields": {"tas": {"rmse_at_most": None}}})
    run_stages(content)
    new = helpers.design(200, seed=5)
    real, kept = real_rmse(new), Study(wave=2).evaluate(new).nroy.values
    at_most = real_rmse(pd.DataFrame([DEFAULTS]))[0] if limit == "default" else limit
    assert kept[real <= at_most].all() and not kept[real > 1.25 * at_most].any()
    assert summary()["nroy_fraction"] == pytest.approx(kept.mean(), abs=0.07) and 0.05 < kept.mean() < 0.8
    assert summary(wave=2)["default"]["ruled_out_by"] == ["tas (rmse_at_most)"] * (limit != "default")


def test_rmse_at_most_default_needs_defaults(study):
    with pytest.raises(NroyError, match="give a, b, c a `default`"):
        run_stages(config(rmse_at_most="default"))


def test_opposed_fields_are_traded_off_by_weight(study):
    low, high = ({"a": a, "b": 6.0, "c": 0.7} for a in (0.0, 1.0))
    run_stages(two_fields(low, high, second={"weight": 20}))
    best = summary()["best"]
    pair, candidates = best["tradeoffs"]["pairs"][0], best["tradeoffs"]["candidates"]
    assert pair["fields"] == ["first", "second"] and pair["correlation"] < -0.2
    a = {(each["aim"], each["field"]): each["parameters"]["a"] for each in candidates}
    assert a["only", "first"] < 0.1 < a["even", None] < 0.9 < a["best", None]
    table = pd.read_csv(WAVE / "best.csv")
    assert [table.a[each["row"] - 1] for each in candidates] == pytest.approx(list(a.values()))
    assert not table.duplicated(["a", "b", "c"]).any()


def test_a_parameter_at_its_limit_is_named(study):
    model(1.4, 6, -3).to_netcdf("obs.nc")
    run_stages(loose())
    assert summary()["best"]["at_limit"] == {"a": "max", "c": "min"}


def test_an_empty_space_still_has_a_best_setting(study):
    low, high = ({"a": a, "b": 6.0, "c": 0.7} for a in (0.1, 0.9))
    tight = {"error": {"observation": {"sigma": 0.2}}}
    run_stages(two_fields(low, high, first=tight, second=tight))
    found = summary()
    best = found["best"]
    assert found["status"] == "empty" and not best["nroy"] and "empty" in best["notes"][0]
    assert best["ratio"] < 1 and len(pd.read_csv(WAVE / "best.csv")) > 1
    assert found["default"]["wave"] == 1 and found["default"]["ruled_out_by"] == ["first", "second"]


def test_a_better_setting_that_is_ruled_out_is_offered_too(study):
    low, high = ({"a": a, "b": 6.0, "c": 0.7} for a in (0.1, 0.9))
    tight = {"error": {"observation": {"sigma": 0.3}}, "weight": 0}
    run_stages(two_fields(low, high, first=tight))
    best = summary()["best"]
    rival = best["tradeoffs"]["candidates"][-1]
    assert best["nroy"] and best["parameters"]["a"] < 0.3 and 0.9 < best["score"] < 1
    assert rival["aim"] == "unconstrained" and not rival["nroy"]
    assert rival["parameters"]["a"] == pytest.approx(0.9, abs=0.03) and "trust the RMSE" in best["notes"][-1]


def test_with_no_weight_there_is_no_best(study):
    run_stages(loose(weight=0))
    assert summary()["best"] is None and (WAVE / "best.csv").read_text() == "run,a,b,c\n"
