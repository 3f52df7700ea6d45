"""A wave's files, the commands that read them, and its advice."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import chi2

from nroy import NroyError, Study
from nroy.commands.cli import main

import helpers
from helpers import LAT, config, run_stages, summary

CORRELATED = {"sigma": 0.5, "kernel": "exponential", "length": {"lat": 30}, "nugget": 0.2}
W = helpers.dense_error(0.5, np.exp(-np.abs(LAT[:, None] - LAT) / 30), np.eye(12), nugget=0.2)
RUNS = helpers.ensemble(helpers.design()).values.reshape(24, -1)


def evaluated(*words, command="evaluate"):
    helpers.design(40, seed=5).to_csv("points.csv", index=False)
    assert main([command, "points.csv", "--output", "out.nc", *words]) == 0
    return xr.load_dataset("out.nc")


def discarded_covariance(vectors, w):
    """The runs' covariance outside the kept vectors, which are orthonormal under w."""
    left = (RUNS - RUNS.mean(0)) @ (np.eye(len(w)) - np.linalg.solve(w, vectors.T) @ vectors)
    return np.cov(left.T)


@pytest.mark.parametrize("method", ["svd", "rotated"])
@pytest.mark.parametrize("covariance", ["independent", "full"])
def test_stored_results_give_the_mahalanobis_distance_even_with_reused_emulators(study, method, covariance):
    field = {
        "error": {"observation": CORRELATED},
        "basis": {"method": method, "vectors": 3},
        "emulator": {"covariance": covariance},
    }
    quick = {"reuse_emulators": True, "fields": {"tas": {"error": {"discrepancy": {"sigma": 0.7}}}}}
    run_stages(config(**field) | {"scenarios": {"quick": quick}})
    basis = xr.load_dataset("results/default/wave1/tas/basis.nc")
    assert basis.vectors.dims == ("vector", "lat", "lon")
    vectors, z = basis.vectors.values.reshape(3, -1), (helpers.observations() - basis["mean"]).values.ravel()
    for scenario, w in (("default", W), ("quick", W + 0.49 * np.eye(96))):
        out, about = evaluated("--scenario", scenario), summary(scenario=scenario)["fields"]["tas"]
        variances = (
            out.tas_coefficient_covariance.values
            if covariance == "full"
            else map(np.diag, out.tas_coefficient_variance.values)
        )
        w = w + discarded_covariance(vectors, W)
        misses = z - out.tas_coefficient_mean.values @ vectors
        brute = [
            miss @ np.linalg.solve(w + vectors.T @ v @ vectors, miss)
            for miss, v in zip(misses, variances, strict=True)
        ]
        np.testing.assert_allclose(out.tas_implausibility, brute, rtol=1e-8)
        np.testing.assert_allclose(
            out.tas_implausibility - out.tas_coefficient_implausibility, about["reconstruction_error"]
        )
        np.testing.assert_array_equal(out.nroy, out.tas_coefficient_implausibility < about["bound"])
    assert (
        len({Path(f"results/{name}/wave1/tas/emulator.nc").read_bytes() for name in ("default", "quick")})
        == 1
    )


@pytest.mark.parametrize("bound", ["field", "coefficient", "calibrated"])
def test_summary_and_design(study, bound):
    run_stages(
        config()
        | {
            "matching": {"samples": 20000, "bound": bound, "level": 0.99},
            "truth": helpers.TRUTH,
            "next_design": {"runs": 15},
        }
    )
    found, design = summary(), pd.read_csv("results/default/wave1/next_design.csv")
    about = found["fields"]["tas"]
    assert (found["format"], found["wave"], found["scenario"], found["status"], found["runs"]) == (
        3,
        1,
        "default",
        "ok",
        24,
    )
    textbook = chi2.ppf(0.99, 96 if bound == "field" else about["vectors"])
    assert (
        about["bound"] >= textbook * (1 - 1e-12)
        if bound == "calibrated"
        else about["bound"] == pytest.approx(textbook)
    )
    assert set(about["wrongly_ruled_out"]) == {"field", "coefficient", "calibrated"}
    x = np.random.default_rng(9).random((20000, 3))
    share = Study().evaluate(np.column_stack([x[:, 0], 100 ** x[:, 1], 4 * x[:, 2] - 2])).nroy.mean()
    assert abs(share - found["nroy_fraction"]) < 5 * found["nroy_fraction_error"] and found["truth"]["nroy"]
    assert (
        list(design) == ["run", "a", "b", "c"]
        and design.run.nunique() == 15
        and Study().evaluate(design).nroy.all()
    )
    samples = xr.load_dataset("results/default/wave1/samples.nc")
    np.testing.assert_array_equal(samples.nroy, Study().evaluate(samples.parameters.values).nroy)
    assert samples.format == 3 and list(samples.parameter) == ["a", "b", "c"]


def test_predicted_fields(study):
    run_stages(config(basis={"vectors": 4}))
    out, table = evaluated("--draws", "400", command="predict"), helpers.design(40, seed=5)
    assert (
        out.tas_draws.dims == ("point", "draw", "lat", "lon")
        and out.tas_mean.units == "K"
        and out.lat.units == "degrees_north"
    )
    errors = (out.tas_mean.values - helpers.ensemble(table).values) / out.tas_sd.values
    assert np.mean(np.abs(errors) < 2) > 0.75 and out.tas_sd.mean() < 0.2 * RUNS.std(0).mean()
    vectors = xr.load_dataset("results/default/wave1/tas/basis.nc").vectors.values.reshape(4, -1)
    variance = evaluated().tas_coefficient_variance.values @ vectors**2 + np.diag(
        discarded_covariance(vectors, np.eye(96) / 4)
    )
    np.testing.assert_allclose(out.tas_sd.values.reshape(40, -1) ** 2, variance, rtol=1e-6)
    assert float(((out.tas_draws - out.tas_mean) / out.tas_sd).std()) == pytest.approx(1, abs=0.03)


def test_fields_on_different_grids_and_tolerate(study):
    fields = {
        "map": config(variable="tas")["fields"]["tas"],
        "band": config(variable="tas", select={"lat": {"min": 0}})["fields"]["tas"],
        "mean": config(variable="tas", average=["lat", "lon"])["fields"]["tas"],
        "wrong": config(variable="tas", observations="wrong.nc", average=["lon"])["fields"]["tas"],
    }
    (helpers.observations() + 30).assign_attrs(units="K").to_netcdf("wrong.nc")
    run_stages(config() | {"fields": fields, "matching": {"samples": 50000, "tolerate": 1}}, report=True)
    out, about = evaluated(), summary()["fields"]
    over = sum(
        (out[f"{name}_coefficient_implausibility"] >= about[name]["bound"]).astype(int) for name in fields
    )
    np.testing.assert_array_equal(out.nroy, over <= 1)
    assert about["wrong"]["rules_out"] == 1 and about["wrong"]["rules_out_alone"] == pytest.approx(
        summary()["nroy_fraction"]
    )
    predicted = evaluated(command="predict")
    assert [predicted[f"{name}_mean"].shape for name in fields] == [(40, 8, 12), (40, 4, 12), (40,), (40, 8)]


def beyond_the_box(a):
    helpers.model(a, 6, 0.7).to_netcdf("obs.nc")


@pytest.mark.parametrize(
    ("bound", "method"),
    [("calibrated", "auto"), ("calibrated", "rotated"), ("coefficient", "svd"), ("field", "auto")],
)
def test_the_suggested_factor_reopens_an_empty_space_and_less_does_not(study, bound, method):
    beyond_the_box(3.0)

    def with_sigma(factor):
        content = config(error={"observation": {"sigma": 0.1 * factor}}, basis={"method": method})
        run_stages(content | {"matching": {"samples": 5000, "bound": bound}})
        return summary()

    first = with_sigma(1)
    assert first["status"] == "empty" and first["nroy_fraction"] == 0 and first["advice"]["fields"] == ["tas"]
    assert first["certainly_empty"] == (bound == "field")
    assert Path("results/default/wave1/next_design.csv").read_text() == "run,a,b,c\n"
    factor = first["advice"]["error_factor"]
    assert (with_sigma(factor)["status"], with_sigma(0.9 * factor)["status"]) == ("ok", "empty")


def test_terminal_advice_finds_the_misfit_and_the_factor(study):
    observed = helpers.observations()
    observed[6, 3] += 12
    observed.to_netcdf("obs.nc")

    def with_factor(factor):
        run_stages(config(error={"observation": {"sigma": 0.5}, "factor": factor}))
        return summary()["fields"]["tas"]

    about = with_factor(1)
    advice = about["advice"]
    assert about["terminal"] and "lat 50, lon 90" in advice["misfit"] and not advice["rotation_helps"]
    assert about["held_out_terminal"] < 0.05 and "Terminal case" in summary()["warnings"][-1]
    assert [with_factor(share * advice["error_factor"])["terminal"] for share in (1, 0.9)] == [False, True]


def test_poor_and_overconfident_emulators_are_warned_of(study):
    runs = helpers.ensemble(helpers.design())
    runs.assign_coords(run=np.random.default_rng(0).permutation(runs.run)).to_netcdf("ensemble.nc")
    run_stages(config())
    assert "emulators are poor" in summary()["warnings"][0]
    runs[-6:] += 3 * np.cos(np.radians(runs.lat))  # something changed in the validation runs
    runs.to_netcdf("ensemble.nc")
    run_stages(config() | {"waves": [helpers.CONFIG["waves"][0] | {"validation": 6}]})
    assert "overconfident" in summary()["warnings"][0] and "validation runs" in summary()["warnings"][0]
    assert "covariance: full" in summary()["warnings"][0]


def test_validation_error_is_the_w_norm_per_cell(study):
    run_stages(
        config(error={"observation": CORRELATED})
        | {"waves": [helpers.CONFIG["waves"][0] | {"validation": [2, 9]}]}
    )
    misses = Study().predict(helpers.design().iloc[[1, 8]]).tas_mean.values.reshape(2, -1) - RUNS[[1, 8]]
    found = summary()["fields"]["tas"]["validation"]["validation_runs"]["fields"]["errors_per_cell"]
    np.testing.assert_allclose(found, np.sum(misses * np.linalg.solve(W, misses.T).T, 1) / 96, rtol=1e-6)


def test_repeated_rows_an_idle_parameter_and_one_direction_of_variation(study):
    table = pd.concat([helpers.design(12), helpers.design(12)[:3].assign(run=[13, 14, 15])])
    table.to_csv("design.csv", index=False)
    runs = helpers.observations() + xr.DataArray(table.a.values - 0.5, {"run": table.run.values})
    runs.rename("tas").to_netcdf("ensemble.nc")
    run_stages(config(basis={"vectors": 3}), report=True)
    found = summary()
    assert found["fields"]["tas"]["vectors"] == 1 and any("span only 1" in text for text in found["warnings"])
    assert found["parameters"]["a"]["share"] < 0.5 < 0.95 < found["parameters"]["c"]["share"]


def test_a_later_wave_only_narrows_and_may_train_on_earlier_runs(study):
    run_stages(config(error={"observation": {"sigma": 2}}))
    table = pd.read_csv("results/default/wave1/next_design.csv")
    table.to_csv("second.csv", index=False)
    helpers.ensemble(table).to_netcdf("second.nc")
    second = {
        "design": "second.csv",
        "ensemble": "second.nc",
        "include_earlier": True,
        "fields": {"tas": {"error": {"observation": {"sigma": 9}}}},
    }
    run_stages(
        config(error={"observation": {"sigma": 2}}) | {"waves": [*helpers.CONFIG["waves"], second]},
        report=True,
    )
    first, last = evaluated("--wave", "1"), evaluated()
    alone = last.tas_coefficient_implausibility < summary(wave=2)["fields"]["tas"]["bound"]
    assert (alone & ~first.nroy).any() and last.nroy.equals(alone & first.nroy)
    assert summary(wave=2)["runs"] == 24 + Study(wave=1).evaluate(helpers.design()).nroy.sum() > 24
    assert not any("extrapolate" in text for text in summary(wave=2)["warnings"])
    run_stages(config())  # wave 2 no longer rests on this wave 1
    assert Study().summary["wave"] == 1


def test_runs_confined_to_a_corner_warn_of_extrapolation(study):
    table = helpers.design(seed=3).assign(a=lambda t: 0.6 + t.a / 20, b=lambda t: 5 + t.b / 50)
    table.to_csv("second.csv", index=False), helpers.ensemble(table).to_netcdf("second.nc")
    run_stages(
        config(error={"observation": {"sigma": 3}})
        | {"waves": [*helpers.CONFIG["waves"], {"design": "second.csv", "ensemble": "second.nc"}]}
    )
    assert any("extrapolate" in text for text in summary(wave=2)["warnings"])


def test_commands_explain_what_is_missing(study, capsys):
    def refusal(*words):
        assert main(["evaluate", "design.csv", "--output", "out.nc", *words]) == 1
        return capsys.readouterr().err

    assert "Run snakemake first" in refusal()
    plan = run_stages(config())
    assert "Its scenarios are default" in refusal("--scenario", "x") and "Choose from 1 to 1" in refusal(
        "--wave", "2"
    )
    folder = plan.folder("default", 1)
    job = plan.find_basis(folder, "tas")
    looser = replace(job, error=job.error.model_copy(update={"factor": 2}))
    helpers.find_basis(looser, plan.data(folder, "tas"), folder.file("tas", "basis.nc"))
    assert "out of date" in refusal()
    Path("results/default/wave1/tas/basis.nc").write_bytes(b"half")
    assert "missing or damaged" in refusal()
    Path("results/default/wave1/summary.json").write_text('{"format": 99}')
    with pytest.raises(NroyError, match="Upgrade nroy"):
        Study()


def test_check_says_what_it_understood_and_lists_all_problems(study, capsys):
    helpers.write_config(study, config(error={"observation": CORRELATED}, select={"lat": {"min": 0}}))
    assert main(["check"]) == 0
    printed = capsys.readouterr().out
    for line in (
        "24 training",
        "lat 4 x lon 12",
        "48 kept, 0 dropped",
        "units",
        "correlated between cells",
        "condition number",
        "expected memory",
    ):
        assert line in printed
    singular = {"observation": {"sigma": 1, "kernel": "gaussian", "length": {"lat": 900}}}
    changes = {
        "a": {"variable": "tos"},
        "b": {"variable": "tas", "error": singular},
        "c": {"observations": "none.nc"},
    }
    helpers.write_config(
        study,
        config() | {"fields": {name: config(**change)["fields"]["tas"] for name, change in changes.items()}},
    )
    assert main(["check"]) == 1
    printed = capsys.readouterr().err
    assert all(part in printed for part in ("3 problems", "no variable 'tos'", "singular", "no file none.nc"))
    assert not Path("results").exists()


def test_output_replaces_only_its_own_kind(study, capsys):
    run_stages(config())
    for name, words in (("ensemble.nc", "did not write"), ("design.csv", "is NetCDF")):
        before = Path(name).read_bytes()
        assert main(["evaluate", "design.csv", "--output", name]) == 1
        assert words in capsys.readouterr().err and Path(name).read_bytes() == before
    kept = int(evaluated().nroy.sum())
    assert f"In NROY space: {kept} of 40." in capsys.readouterr().out
    assert "nroy" not in evaluated(command="predict")
