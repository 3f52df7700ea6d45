import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from nroy import Study
from nroy.errors import NroyError
from nroy.planning.plan import Plan
from nroy.reading.configuration import make_config

import helpers
from crashing_model import KINDS, in_corner, rainfall

WAVE = {"design": "design.csv", "ensemble": ["metrics.csv", "ensemble.nc"]}
SIGMA = {"observation": {"sigma": 0.05}}


def metrics(table):
    a, b, c = table["a"], np.log10(table["b"]), table["c"]
    return {"flux": a + 0.3 * b, "carbon": 100 * np.exp(2.5 * c + a), "warming": 2 + 3 * a}


@pytest.fixture
def tables(study):
    design = helpers.design()
    table = design.assign(**metrics(design))
    table.loc[table.run == 5, "flux"] = np.nan
    table.to_csv("both.csv", index=False)
    table.drop(columns=list("abc"))[::-1].to_csv("metrics.csv", index=False)
    return table


def content(wave=WAVE, **fields):
    return helpers.CONFIG | {"waves": [wave], "fields": fields}


@pytest.mark.parametrize("form", ["beside NetCDF", "the design", "workbook", "a table a run"])
def test_a_metric_is_paired_with_the_design_by_run(tables, form):
    wave = WAVE
    if form == "the design":
        wave = {"design": "both.csv", "ensemble": "both.csv"}
    elif form == "workbook":
        tables.to_excel("both.xlsx", index=False)
        wave = {"design": "both.xlsx", "ensemble": "both.xlsx"}
    elif form == "a table a run":
        for run, row in tables.groupby("run"):
            row[["flux", "warming"]].to_csv(f"run{run}.csv", index=False)
        wave = WAVE | {"ensemble": "run{run}.csv"}
    data = helpers.ingested(content(wave, flux={"observations": "9e-1", "error": SIGMA}), "flux")
    np.testing.assert_allclose(data.runs[:, 0], data.x[:, 0] + 0.6 * data.x[:, 1])
    assert data.observations.tolist() == [0.9] and len(data.ids) == 23 and len(data.designed) == 24
    assert (
        list(data.details["failed"]) == ["5"]
        and "Run 5 is left out: it failed" in data.details["warnings"][0].text
    )


def test_a_number_takes_the_units_and_transform_of_averaged_runs(tables):
    field = {"observations": {"value": 7, "units": "degC"}, "error": SIGMA, "transform": "log10"}
    data = helpers.ingested(content(tas=field | {"average": ["lat", "lon"]}))
    np.testing.assert_allclose(data.observations, np.log10(280.15))
    with pytest.raises(NroyError, match="needs one value a run, and the runs have 96, along lat, lon"):
        helpers.ingested(content(tas=field))


def test_a_metric_may_be_observed_in_a_file_or_by_a_proxy(tables):
    xr.Dataset({"flux": 0.8}).to_netcdf("flux.nc")
    Path("flux.csv").write_text("carbon,flux\n1,0.8\n")
    for observations, value in (("flux.nc", 0.8), ("flux.csv", 0.8), ({"run": 3}, tables.flux[2])):
        data = helpers.ingested(content(flux={"observations": observations, "error": SIGMA}), "flux")
        assert data.observations[0] == pytest.approx(value)


@pytest.mark.parametrize(
    ("field", "message"),
    [
        ({"observations": {"min": 3, "max": 1}}, "fields.flux.observations: min, 3, must be below max, 1"),
        ({"observations": [1, 3]}, r"or a range as \{min"),
        ({"observations": 1}, "fields.flux.error: this key is required"),
        ({"observations": {"min": 1, "value": 2}}, "give either path"),
        ({"observations": {"min": 1}, "error": {"observation": {"sigma": "5%"}}}, "give sigma as a number"),
        ({"observations": {"min": 1}, "variable": "flx"}, "no column flx.*run, flux.*Nor is it a variable"),
        ({"observations": {"min": 1}, "average": "lat"}, "Remove `select`, `average`"),
        ({"match": False}, "Give at least one to match"),
    ],
)
def test_what_is_wrong_with_a_metric_is_named(tables, field, message):
    with pytest.raises(NroyError, match=message):
        helpers.ingested(content(flux=field), "flux")


def test_a_scenario_may_change_the_form_of_observations_and_a_new_range_refits_nothing(tables):
    scenarios = {
        "wider": {"fields": {"flux": {"observations": {"max": 2}}}},
        "number": {"fields": {"flux": {"observations": {"value": 1}, "error": SIGMA}}},
    }
    plan = Plan(
        make_config(content(flux={"observations": {"min": 0.5, "max": 1}}) | {"scenarios": scenarios})
    )
    observed = [plan.study.settings[name, 1].fields["flux"].observations.describe() for name in scenarios]
    assert observed == ["0.5 to 2", "1"]
    assert plan.default_fit(plan.folder("wider", 1), "flux")


@pytest.mark.slow
@pytest.mark.parametrize("edition", [1, 2])
def test_metrics_mix_with_a_map_in_one_wave(tables, edition):
    truth = metrics(helpers.TRUTH)
    fields = {
        "tas": {"observations": "obs.nc", "error": {"observation": {"sigma": 5}}, "basis": {"vectors": 2}},
        "flux": {"observations": float(truth["flux"]), "error": {"observation": {"sigma": "3%"}}},
        "carbon": {"observations": {"min": 500, "max": 3000}},
        "warming": {"match": False},
        "map": {"variable": "tas", "match": False, "basis": {"vectors": 2}},
    }
    helpers.run_stages(content(**fields) | {"edition": edition, "truth": helpers.TRUTH}, report=edition == 2)
    summary, study = helpers.summary(), Study()
    assert summary["truth"]["nroy"] and sorted(summary["fields"]) == ["carbon", "flux", "tas"]
    assert summary["fields"]["carbon"]["range"]["warped"] and summary["failures"]["auc"] is None

    points = helpers.design(3000, seed=5)
    real, verdicts = pd.DataFrame(metrics(points)), study.evaluate(points)
    good = real.carbon.between(500, 3000) & (abs(real.flux / truth["flux"] - 1) < 0.06)
    assert verdicts.nroy[good.to_numpy()].mean() > 0.97 and verdicts.nroy.mean() < 3 * good.mean()

    predicted, warming = study.predict(points[:200], draws=1), summary["predictions"]["warming"]
    assert np.median(abs(predicted.carbon_mean / real.carbon[:200] - 1)) < 0.3
    assert np.median(abs(predicted.carbon_draws[:, 0] / real.carbon[:200] - 1)) < 0.3
    np.testing.assert_allclose(predicted.warming_mean, real.warming[:200], atol=0.05)
    assert predicted.map_mean.shape == (200, 8, 12)
    np.testing.assert_allclose(list(warming["box"].values()), [3.5, 2.075, 4.925], atol=0.05)
    expected = real.warming[verdicts.nroy.values].quantile([0.5, 0.025, 0.975])
    np.testing.assert_allclose(list(warming["nroy"].values()), expected, atol=0.15)


@pytest.mark.slow
def test_predictions_of_a_share_with_a_heap_at_zero_stay_where_its_runs_are(here):
    def cover(table, seed):
        weather = np.random.default_rng(seed).normal(0, 0.4, len(table))
        return np.tanh(np.maximum(3 * table["a"] - 1 + weather, 0) ** 2)

    design, new = helpers.design(120), helpers.design(4000, seed=5)
    design.assign(cover=cover(design, 0), loss=-cover(design, 0), **metrics(design)).to_csv(
        "both.csv", index=False
    )
    fields = {"cover": {"match": False}, "loss": {"match": False}, "warming": {"observations": {"min": 3.2}}}
    helpers.run_stages(content({"design": "both.csv", "ensemble": "both.csv"}, **fields) | {"edition": 3})
    found, real = helpers.summary()["predictions"], cover(new, 1)
    for where, rows in (("box", slice(None)), ("nroy", Study().evaluate(new).nroy.values)):
        median, lower, upper = found["cover"][where].values()
        assert lower >= 0 and upper < 1.01 and found["loss"][where]["upper_95"] <= 0
        np.testing.assert_allclose([lower, upper], real[rows].quantile([0.025, 0.975]), atol=0.1)
        assert np.mean(real[rows] < median) == pytest.approx(0.5, abs=0.1)  # few runs lie near it


@pytest.mark.slow
def test_a_skewed_metric_observed_as_a_number_keeps_a_truth_in_its_tail(tables):
    field = {"observations": 20_000, "error": {"observation": {"sigma": "10%"}}}
    helpers.run_stages(content(carbon=field), report=True)
    points = helpers.design(4000, seed=5)
    real, verdicts = metrics(points)["carbon"].to_numpy(), Study().evaluate(points)
    close = abs(real - 20_000) < 4000
    assert verdicts.nroy[close].mean() > 0.97 and verdicts.nroy[real < 4000].mean() < 0.01
    assert np.median(abs(verdicts.carbon_rmse / abs(real - 20_000) - 1)) < 0.05
    assert verdicts.carbon_implausibility[close].max() < 9 < verdicts.carbon_implausibility[real < 4000].min()
    assert "20000 ± 2000" in Path("results/default/wave1/report.html").read_text()
    data = helpers.ingested(content(carbon=field) | {"matching": {"bound": "field"}}, "carbon")
    assert not data.warp and "far from Gaussian" in data.details["warnings"][-1].text


@pytest.mark.slow
def test_perfect_emulators_would_leave_just_the_acceptable_settings(tables):
    helpers.run_stages(content(carbon={"observations": {"min": 500, "max": 1000}}))
    summary, real = helpers.summary(), pd.DataFrame(metrics(helpers.design(5000, seed=5)))
    left = summary["nroy_fraction"] * summary["left_by_perfect_emulators"]
    assert left == pytest.approx(real.carbon.between(500, 1000).mean(), rel=0.25)


@pytest.mark.slow
def test_a_range_that_no_setting_reaches_empties_the_space(tables):
    fields = {"flux": {"observations": {"min": 5}}, "warming": {"match": False}}
    helpers.run_stages(content(**fields), report=True)
    summary = helpers.summary()
    assert summary["status"] == "empty" and summary["predictions"]["warming"]["nroy"] is None
    assert "flux" in summary["reason"] and "sigma" not in summary["reason"]


TRUE_SETTING = {"a": 0.4, "b": 0.75, "steps": 3, "scheme": "morrison"}


def run_model(design):
    """The corner matches as well as the truth does, so that only the failures can keep designs out of it."""
    values = {"rain": rainfall(design), "ice": design.b**2 * design.solar / 1361}
    return pd.DataFrame(values).mask(in_corner(design)).assign(run=design.run)


@pytest.mark.slow
def test_two_waves_of_a_model_with_every_kind_of_parameter_and_a_corner_where_it_crashes(here):
    from nroy.stages.issue_design import issue_design

    waves = [{"runs": 60, "ensemble": "metrics.csv"}, {"runs": 30, "ensemble": "metrics.csv"}]
    fields = {
        "rain": {"observations": 1.37, "error": SIGMA},
        "ice": {"observations": {"min": 0.45, "max": 0.9}},
    }
    study = helpers.CONFIG | {"edition": 2, "parameters": KINDS, "fields": fields, "truth": TRUE_SETTING}
    designs = []
    for wave in (1, 2):
        plan = Plan(make_config(study | {"waves": waves[:wave]}))
        issue_design(plan.issue_design(wave), plan.sources[wave].design)
        if wave == 2:  # the table has only the first wave's rows so far
            assert Plan(plan.study).last_wave() == 1
        designs.append(pd.read_csv(plan.sources[wave].design))
        pd.concat(map(run_model, designs)).to_csv("metrics.csv", index=False)
        helpers.run_stages(study | {"waves": waves[:wave]})
    first, second = helpers.summary(wave=1), helpers.summary(wave=2)
    assert second["truth"]["nroy"] and second["nroy_fraction"] < 0.1
    assert json.dumps(second["truth"]["parameters"]).endswith(
        '"steps": 3, "scheme": "morrison", "solar": 1361}'
    )
    assert first["failures"]["predictable"] and first["failures"]["avoided_share"] > 0.25
    assert {each["name"] for each in first["failures"]["parameters"]} == {"a", "b"}
    for design in (designs[1], pd.read_csv("results/default/wave2/next_design.csv")):
        assert design.steps.dtype.kind == "i" and design.steps.between(1, 8).all()
        assert set(design.scheme) <= set(KINDS["scheme"]["values"]) and set(design.solar) == {1361}
        assert in_corner(design).mean() <= 0.15  # against 40% of NROY space
