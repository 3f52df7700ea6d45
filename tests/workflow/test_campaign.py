"""Waves over time: waiting, the simulator, and designs that were handed out."""

import json
from pathlib import Path

import pandas as pd
import pytest

from nroy import Study
from nroy.storage.data_file import read_data

import helpers
from helpers import config, jobs_in, simulated, snakemake, summary, write_config

pytestmark = pytest.mark.slow


def calls(folder):
    return (folder / "calls.txt").read_text().splitlines()


def run_by_hand(table, folder):
    folder.mkdir(exist_ok=True)
    for row in table.itertuples():
        helpers.model(row.a, row.b, row.c).to_netcdf(folder / f"{row.run}.nc")


def test_a_campaign_by_hand_never_loses_or_mispairs_a_design(here):
    helpers.observations().to_netcdf("obs.nc")
    first = {"runs": 16, "ensemble": "out/{run}.nc"}
    write_config(here, config() | {"waves": [first]})
    assert "Wave 1 waits for out/w1-" in snakemake(here)
    table = pd.read_csv(next(Path("results/designs").glob("wave1_*.csv")))
    assert sorted((16 * table.a).astype(int)) == list(range(16))
    run_by_hand(table[:3], Path("out"))
    assert f"waits for out/{table.run[3]}.nc" in snakemake(here)
    run_by_hand(table[3:], Path("out"))

    path = Path("results/default/wave1/next_design.csv")
    waves = {"waves": [first, {"design": str(path), "ensemble": "out/{run}.nc"}]}
    write_config(here, config() | waves)
    assert "Wave 2 waits for" in snakemake(here).splitlines()[-1]
    handed_out = path.read_bytes()
    table = pd.read_csv(path)
    run_by_hand(table, Path("out"))

    planned = jobs_in(snakemake(here, "--dry-run"))
    assert planned and not [job for job in planned if "default 1" in job]

    write_config(here, config(error={"observation": {"sigma": 2}}) | waves)  # second thoughts, months later
    snakemake(here)
    assert not set(pd.read_csv(path).run) & set(table.run)
    assert handed_out in [copy.read_bytes() for copy in Path("results/designs/issued").glob("*.csv")]
    data = read_data("results/default/wave2/tas/data.nc")
    assert data.ids.tolist() == table.run.tolist() and data.x[:, 0] == pytest.approx(table.a)
    assert any("extrapolate" in text for text in summary(wave=2)["warnings"])
    assert jobs_in(snakemake(here, "--dry-run")) == set()

    path.write_text(path.read_text().replace(",0.", ",0.0", 1))
    assert "has been edited" in snakemake(here, status=1)


def test_the_simulator_runs_each_design_once(tmp_path):
    folder = tmp_path / "it's a $tudy; echo"
    write_config(folder, simulated({"runs": 16}, fails_above=0.875))
    helpers.observations().to_netcdf(folder / "obs.nc")
    snakemake(folder)
    assert (
        summary(folder)["runs"] == 14
        and sum("status 1 (blew up)" in text for text in summary(folder)["warnings"]) == 2
    )

    write_config(folder, simulated({"runs": 16}, {"runs": 12}, fails_above=0.875))
    assert not [job for job in jobs_in(snakemake(folder)) if "default 1" in job]
    second = pd.DataFrame(map(json.loads, calls(folder)[16:]))
    assert len(second) == 12 and Study(folder / "results", wave=1).evaluate(second).nroy.all()
    assert jobs_in(snakemake(folder)) == set()

    write_config(folder, simulated({"runs": 16}, {"runs": 12}, fails_above=0.875, sigma=1.1))
    assert {job.split()[0] for job in jobs_in(snakemake(folder, "--dry-run"))} == {
        "find_basis",
        "fit_emulators",
        "evaluate_wave",
        "design_runs",
        "report_wave",
    }

    failed = sum(json.loads(call)["a"] > 0.875 for call in calls(folder))
    write_config(folder, simulated({"runs": 16}, {"runs": 12}, runs_per_job=5))  # the model is mended
    snakemake(folder, "--forceall", "results/default/wave2/tas/data.nc", "results/default/wave1/tas/data.nc")
    assert len(calls(folder)) == 28 + failed
    assert (
        "earlier simulator command"
        in read_data(folder / "results/default/wave1/tas/data.nc").details["warnings"][0]["text"]
    )


def test_an_empty_wave_ends_the_campaign_until_the_errors_are_loosened(here):
    helpers.model(3, 6, 0).to_netcdf("obs.nc")
    content = simulated({"runs": 12}, {"runs": 8}, sigma=0.05) | {
        "matching": {"samples": 2000, "bound": "field"}
    }
    write_config(here, content)
    assert "Every parameter setting is ruled out" in snakemake(here)
    assert len(calls(here)) == 12 and not Path("results/default/wave2").exists()
    content["fields"]["tas"]["error"]["factor"] = 2 * summary()["advice"]["error_factor"]
    write_config(here, content)
    snakemake(here)
    assert len(calls(here)) == 20 and summary(wave=2)["status"] == "ok"


def test_bad_input_ends_the_terminal_with_its_message(study):
    write_config(study, config(basis={"vector": 2}))
    assert "fields.tas.basis.vector: unknown key. Did you mean 'vectors'?" in snakemake(study, status=1)
    assert not Path("results").exists()
    write_config(study, config(variable="pr"))
    assert "wave 1, tas: ensemble.nc: no variable 'pr'" in snakemake(study, status=1).splitlines()[-1]
