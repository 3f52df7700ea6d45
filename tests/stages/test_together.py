"""Waves whose fields are judged together, from a table and a map."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from nroy import Study
from nroy.diagnostics import exploration
from nroy.planning.plan import Plan
from nroy.reading.configuration import make_config
from nroy.stages.sample_posterior import sample_posterior

import helpers
from helpers import RANGES, TRUTH, run_stages, summary

pytestmark = pytest.mark.slow


def metrics(table):
    a, b, c = table["a"], np.log10(table["b"]) / 2, (table["c"] + 2) / 4
    columns = {
        "rain": a + b * c,
        "wind": a - b,
        "ice": a + np.sin(2 * c),
        "snow": b + c**2,
        "level": a**2 + a,
    }
    return columns | {"peak": np.exp(7 * a + b), "rain_mm": 1000 * columns["rain"]}


def stated(name, sigma=0.15, off=0.0):
    return {
        "observations": float(metrics(TRUTH)[name] + off * sigma),
        "error": {"observation": {"sigma": sigma}},
    }


def content(fields, **keys):
    wave = {"design": "design.csv", "ensemble": ["metrics.csv", "ensemble.nc"]}
    base = {
        "edition": 3,
        "parameters": RANGES,
        "waves": [wave],
        "truth": TRUTH,
        "matching": {"samples": 20000},
    }
    return base | {"fields": fields, "next_design": {"runs": 12}} | keys


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    helpers.write_study(Path(), runs=32)
    design = helpers.design(32)
    table = pd.DataFrame({"run": design.run} | metrics(design))
    table.loc[[3, 17], "wind"] = np.nan  # so that the fields' folds differ
    table.to_csv("metrics.csv", index=False)


def kinds(found):
    return {each["kind"] for each in found["findings"]}


def test_every_kind_of_field_adds_up_through_the_workflow(table):
    fields = {
        "tas": {"observations": "obs.nc", "error": {"discrepancy": "learn"}, "rmse_at_most": 1.2},
        "warmth": {"variable": "tas", "observations": "obs.nc", "error": {"observation": {"sigma": 6}}},
        "wind": stated("wind", off=0.5),
        "snow": stated("snow", off=-1),
        "peak": stated("peak", sigma=60, off=0.3),
        "ice": {"observations": {"min": 1.1, "max": 1.9}},
    }
    apart = {"apart": {"reuse_emulators": True, "matching": {"together": False}}}
    helpers.write_config(Path(), content(fields, scenarios=apart))
    helpers.snakemake(
        Path(), *(f"results/{name}/wave1/summary.json" for name in ("default", "apart")), cores=1
    )
    found, alone = summary(), summary(scenario="apart")
    together = found["together"]
    assert found["fields"]["peak"]["range"]["warped"] and alone["together"] is None
    assert set(together["fields"]) == set(fields) - {"ice"} and not together["contradictions"]
    assert found["truth"]["nroy"] and 0 < found["nroy_fraction"] < alone["nroy_fraction"]
    assert found["campaign_level"] == alone["campaign_level"]
    assert sum(each["share"] for each in together["fields"].values()) == pytest.approx(1)
    samples = xr.load_dataset("results/default/wave1/samples.nc")
    reopened = Study().evaluate(samples.parameters.values)
    np.testing.assert_allclose(reopened.score, samples.score, rtol=1e-6)
    assert reopened.nroy.mean() == pytest.approx(found["nroy_fraction"], abs=0.005)
    own = np.max([reopened[f"{name}_score"] for name in fields], axis=0)
    assert np.sum(own < 1) > 1.2 * reopened.nroy.sum()


def test_a_repeat_changes_nothing_and_a_field_adds_what_a_rerun_without_it_shows(table):
    fields = {"rain": stated("rain"), "wind": stated("wind"), "level": stated("level")}

    def wave(fields):
        plan = run_stages(content(fields))
        sample_posterior(plan.sample_posterior(plan.folder("default", 1)))
        return summary(), xr.load_dataset("results/default/wave1/posterior.nc").parameters.values[:, 0].std()

    (once, spread), (twice, again) = wave(fields), wave(fields | {"rain_mm": stated("rain_mm", 150)})
    assert twice["together"]["repeats"] == {"rain_mm": "rain"} and "repeated_field" in kinds(twice) - kinds(
        once
    )
    assert twice["nroy_fraction"] == pytest.approx(once["nroy_fraction"], rel=0.02)
    assert twice["together"]["fields"]["rain_mm"] == {
        "share": 0,
        "left_without": pytest.approx(twice["nroy_fraction"], rel=0.01),
    }
    assert again == pytest.approx(spread, rel=0.06)
    run_stages(content({name: fields[name] for name in ("rain", "wind")}))
    without = once["together"]["fields"]["level"]["left_without"]
    assert (
        without == pytest.approx(summary()["nroy_fraction"], rel=0.15)
        and without > 1.3 * once["nroy_fraction"]
    )


def test_one_likelihood_beside_a_range_is_judged_as_without_together(table):
    fields, found = {"rain": stated("rain"), "ice": {"observations": {"min": 1.1, "max": 1.9}}}, []
    for together in (True, False):
        run_stages(content(fields, matching={"samples": 5000, "together": together}))
        found.append(summary())
    assert found[0] == found[1]


def test_an_empty_space_blames_the_field_that_the_others_contradict(table):
    fields = {name: stated(name, 0.03) for name in ("rain", "wind", "ice", "snow")}
    run_stages(content(fields | {"level": stated("level", 0.03, off=-28)}, matching={"samples": 2000}))
    found = summary()
    assert found["status"] == "empty" and found["advice"]["fields"] == ["level"]
    assert "Without level, the other fields can all be met" in found["reason"]
    assert [each["field"] for each in found["reasons"] if each["kind"] == "field_to_blame"] == ["level"]
    pairs = [each["fields"] for each in found["together"]["contradictions"]]
    assert ["ice", "level"] in pairs and all("level" in pair for pair in pairs)
    assert "contradicting_fields" in kinds(found)


@pytest.mark.parametrize(
    "keys",
    [{"edition": 2, "matching": {}}, {"edition": 3, "matching": {"bound": "calibrated"}}],
    ids=["edition 2", "edition 3"],
)
def test_a_tiny_later_space_is_searched_from_the_last_one_despite_a_limit(table, monkeypatch, keys):
    field = {"observations": "obs.nc", "error": {"observation": {"sigma": 1}}, "rmse_at_most": 0.6}
    study = content({"tas": field | {"basis": {"vectors": 3}}}, **keys)
    study["matching"] = keys["matching"] | {"samples": 300}
    run_stages(study)
    monkeypatch.setattr(exploration, "search", lambda *_, **__: pytest.fail("the whole box was searched"))
    plan = Plan(make_config(study | {"waves": 2 * study["waves"]}))
    helpers.run_wave(plan, plan.folder("default", 2))
    assert summary(wave=2)["sampler"] == "subset simulation" and summary(wave=2)["truth"]["nroy"]
