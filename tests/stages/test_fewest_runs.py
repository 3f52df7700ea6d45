"""Edition 3's best setting, its intervals, the rows drawn near it and the advice, against exact answers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm, qmc

from nroy import Match, NroyError, Study
from nroy.reading.configuration import make_config

from crashing_model import KINDS, in_corner, rainfall
from helpers import run_stages, summary

UNIT = {name: {"min": 0, "max": 1} for name in "abc"}
# A linear model. Its first output has large numbers and a larger error, and is observed three sigmas off.
SLOPES = np.array([[1000, 500, 0], [1, -1, 0], [0, 1, 1], [1, 0, -1], [0.5, 0.5, 0.5]])
SIGMA = np.array([100, 0.03, 0.03, 0.03, 0.03])
OBSERVED = SLOPES @ [0.6, 0.4, 0.55] + [300, 0.01, -0.02, 0.01, 0]


def design(runs, parameters="abc", seed=0):
    x = qmc.LatinHypercube(len(parameters), rng=seed).random(runs)
    return pd.DataFrame(x, columns=list(parameters)).rename_axis("run").reset_index()


def next_design(wave=1):
    return pd.read_csv(f"results/default/wave{wave}/next_design.csv")


def study_of(waves, fields, parameters=UNIT, **keys):
    usual = {"edition": 3, "matching": {"samples": 20_000}}
    return usual | {"parameters": parameters, "waves": waves, "fields": fields} | keys


def linear_wave(table, number=1):
    table.to_csv(f"design{number}.csv", index=False)
    outputs = table[list("abc")].to_numpy() @ SLOPES.T
    xr.Dataset({"y": (("run", "output"), outputs)}, {"run": table.run.to_list()}).to_netcdf(f"y{number}.nc")
    return {"design": f"design{number}.csv", "ensemble": f"y{number}.nc"}


def linear_study(**keys):
    xr.Dataset({"y": ("output", OBSERVED)}).to_netcdf("observed.nc")
    xr.Dataset({"y": ("output", SIGMA)}).to_netcdf("sigma.nc")
    field = {"observations": "observed.nc", "error": {"observation": {"sigma": {"path": "sigma.nc"}}}}
    return study_of([linear_wave(design(20))], {"y": field}, **keys)


def exact_posterior(prior_mean=0.5, prior_sd=np.inf):
    """Means and sds, by weighted least squares."""
    whitened, precision = SLOPES / SIGMA[:, None], np.ones(3) / np.square(prior_sd)
    covariance = np.linalg.inv(whitened.T @ whitened + np.diag(precision))
    mean = covariance @ (whitened.T @ (OBSERVED / SIGMA) + precision * prior_mean)
    return mean, np.sqrt(np.diag(covariance))


def table_study(table, fields, parameters=UNIT, **keys):
    table.to_csv("table.csv", index=False)
    return study_of([{"design": "table.csv", "ensemble": "table.csv"}], fields, parameters, **keys)


def number(value, sigma):
    return {"observations": value, "error": {"observation": {"sigma": sigma}}}


def test_the_likeliest_setting_and_its_intervals_are_those_of_weighted_least_squares(here):
    run_stages(linear_study())
    best, (mean, sd) = summary()["best"], exact_posterior()
    assert best["by"] == "likelihood" and list(best["parameters"].values()) == pytest.approx(mean, abs=0.002)
    ends = mean[:, None] + sd[:, None] * norm.ppf([0.05, 0.95])
    np.testing.assert_allclose(list(best["intervals"].values()), ends, atol=0.4 * sd.min())
    assert best["misfit"] == pytest.approx(np.std((SLOPES @ mean - OBSERVED) / SIGMA, mean=0), rel=0.01)

    other = next(each for each in best["tradeoffs"]["candidates"] if each["aim"] == "by_rmse")
    assert other["ratio"] < best["ratio"] and other["parameters"]["a"] > mean[0] + 2 * sd[0]
    row = pd.read_csv("results/default/wave1/best.csv").iloc[other["row"] - 1]
    assert row[list("abc")].to_dict() == pytest.approx(other["parameters"])

    runs, observed = xr.load_dataset("y1.nc").y, xr.load_dataset("observed.nc").y
    error = {"observation": {"sigma": {"path": "sigma.nc"}}}
    match = Match(design(20), runs, observed, parameters=UNIT, error=error, edition=3)
    assert match.best == pytest.approx(best["parameters"], abs=0.002) and Study().best == best["parameters"]


def test_a_prior_moves_the_best_setting_and_rules_nothing_out(here):
    run_stages(linear_study())
    flat = summary()["nroy_fraction"]
    run_stages(linear_study(parameters=UNIT | {"c": {"min": 0, "max": 1, "likely": [0.45, 0.51]}}))
    mean, _ = exact_posterior([0.5, 0.5, 0.48], [np.inf, np.inf, 0.03 / norm.ppf(0.95)])
    assert list(summary()["best"]["parameters"].values()) == pytest.approx(mean, abs=0.003)
    assert exact_posterior()[0][2] - mean[2] > 0.02 and summary()["nroy_fraction"] == flat
    assert next_design().c[:10].mean() == pytest.approx(mean[2], abs=0.012)


@pytest.mark.parametrize("by", ["rmse", "likelihood"])
def test_only_a_slope_that_the_runs_vouch_for_takes_a_parameter_to_its_limit(here, by):
    table = design(30, "abcdef")
    table["y"] = table.a + np.random.default_rng(1).normal(0, 0.1, len(table))
    parameters = {name: {"min": 0, "max": 1} for name in "abcdef"}
    run_stages(table_study(table, {"y": number(1.6, 0.25)}, parameters, best={"by": by}))
    best = summary()["best"]
    assert best["parameters"]["a"] > 0.9 and set(best["at_limit"]) <= {"a"}
    assert best["intervals"]["a"][0] < best["parameters"]["a"] <= best["intervals"]["a"][1]
    assert all(np.ptp(best["intervals"][name]) > 0.6 for name in "bcdef")


@pytest.mark.parametrize("by", ["rmse", "likelihood"])
def test_a_share_of_the_rows_lies_near_the_best_setting_and_the_rest_represent_the_space(here, by):
    table = design(24).eval("y = a + 0.2 * b").eval("z = b - 0.1 * c")
    fields = {"y": number(0.7, 0.04), "z": number(0.45, 0.04)}
    run_stages(table_study(table, fields, best={"by": by}, next_design={"runs": 60, "exploit": 0.5}))
    rows = next_design().eval("miss = ((a + 0.2 * b - 0.7) ** 2 + (b - 0.1 * c - 0.45) ** 2) ** 0.5")
    uniform = xr.load_dataset("results/default/wave1/samples.nc").nroy_parameters.values
    misses = np.hypot(uniform @ [1, 0.2, 0] - 0.7, uniform @ [0, 1, -0.1] - 0.45)
    assert len(rows) == 60 and Study().evaluate(rows[list("abc")]).nroy.all()
    assert rows.miss[:30].mean() < 0.8 * misses.mean()
    assert rows.miss[30:].mean() == pytest.approx(misses.mean(), rel=0.1)
    assert np.ptp(rows.c[:30]) > 0.7  # which the observations leave free


def test_rows_near_the_best_setting_are_valid_new_and_clear_of_crashes(here):
    table = design(70, ["a", "b", "steps", "scheme"])
    table["steps"] = 1 + (8 * table.steps).astype(int)
    table["scheme"] = np.array(KINDS["scheme"]["values"])[(3 * table.scheme).astype(int)]
    table["rain"] = rainfall(table).mask(in_corner(table))
    table["sum"] = (table.a + table.b).mask(in_corner(table))
    fields = {"rain": {"observations": {"min": 1.2, "max": 1.45}}, "sum": number(1.25, 0.05)}
    keys = {"constraints": ["a < 0.9"], "next_design": {"runs": 20, "exploit": 1}}
    run_stages(table_study(table, fields, KINDS, **keys))
    rows, intervals = next_design(), summary()["best"]["intervals"]
    assert len(rows) == 20 and not pd.concat([rows, table]).duplicated(["a", "b", "steps", "scheme"]).any()
    assert rainfall(rows).between(1.2, 1.45).mean() >= 0.8 and (rows.a + rows.b - 1.25).abs().mean() < 0.08
    assert rows.steps.dtype == int and rows.a.max() < 0.9 and not in_corner(rows[["a", "b"]] - 0.08).any()
    assert intervals["scheme"][0] == "morrison" and "kessler" not in intervals["scheme"]
    assert all(isinstance(end, int) for end in intervals["steps"])


def test_good_settings_are_offered_at_both_ends_of_a_prediction(here):
    table = design(24).eval("y = a - b").eval("warming = 2 + a + b")
    run_stages(table_study(table, {"y": number(0.4, 0.02), "warming": {"match": False}}))
    ends = {each["aim"]: each for each in summary()["best"]["tradeoffs"]["candidates"]}
    for aim, warming in (("lowest", 2.4), ("highest", 3.6)):
        a, b, _ = ends[aim]["parameters"].values()
        assert ends[aim]["nroy"] and ends[aim]["field"] == "warming" and abs(a - b - 0.4) < 0.06
        assert ends[aim]["prediction"] == pytest.approx(2 + a + b, abs=0.01)
        assert 2 + a + b == pytest.approx(warming, abs=0.1)


def test_with_nothing_left_among_the_runs_the_best_setting_is_still_the_nearest(here):
    table = design(24).eval("y = a + 0.2 * b")
    run_stages(table_study(table, {"y": number(-0.7, 0.02)}, UNIT | {"b": {"min": -5, "max": 1}}))
    best = summary()["best"]
    assert summary()["status"] == "ok" and not best["nroy"] and "wherever there are runs" in best["notes"][0]
    assert best["parameters"]["a"] < 0.05 and -0.5 < best["parameters"]["b"] < 0.1


def test_the_campaign_sets_each_forecast_beside_its_run_and_says_when_to_stop(here):
    content = linear_study(next_design={"runs": 10})
    run_stages(content)
    first = summary()
    assert first["next_step"]["action"] == "confirm_best"
    content["waves"].append(linear_wave(next_design(), 2))
    run_stages(content)
    second, real = summary(wave=2), (SLOPES @ next_design().iloc[0, 1:].to_numpy(float) - OBSERVED) / SIGMA
    before, row = second["campaign"]
    assert (before["runs"], row["runs"], second["runs"]) == (20, 30, 30)
    assert row["forecast"]["misfit"] == first["best"]["misfit"] and before["forecast"] is None
    assert row["result"]["runs"] == [next_design().run[0]]
    assert row["result"]["misfit"] == pytest.approx(np.sqrt(np.mean(real**2)))
    assert row["best_run"]["misfit"] < before["best_run"]["misfit"]
    assert row["nroy_fraction"] == second["nroy_fraction"] and second["next_step"]["action"] == "stop"


def test_unsure_emulators_call_for_another_wave(here):
    table = design(12).eval("y = sin(5 * a) * b + c ** 2")
    run_stages(table_study(table, {"y": number(0.6, 0.002)}))
    step = summary()["next_step"]
    assert step["action"] == "another_wave" and step["expected_gain"] > 0.8


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"next_design": {"exploit": 50}}, "give 0 to 1, as 0.5 for half, not 50"),
        ({"parameters": {"a": {"min": 0, "max": 1, "likely": [0.5, 2]}}}, r"parameters\.a.*likely"),
        ({"best": {"by": "likelihood"}}, "needs stated errors, and y has `discrepancy: learn`"),
    ],
)
def test_bad_input_gets_one_message(here, keys, message):
    fields = {"y": {"observations": "observed.nc", "error": {"discrepancy": "learn"}}}
    with pytest.raises(NroyError, match=message) as raised:
        make_config(study_of([{"design": "design.csv", "ensemble": "y.nc"}], fields) | keys)
    assert len(str(raised.value).splitlines()) <= 2
