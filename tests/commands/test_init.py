import os
import re
from pathlib import Path

import pytest
import xarray as xr

from nroy.commands import cli
from nroy.reading.configuration import load_config

import helpers


@pytest.fixture
def files(study):
    design = helpers.design().assign(steps=[1, 2, 4] * 8, scheme=["on", "p3"] * 12, solar=1361)
    table = design.assign(npp=60 * design.a + design.c, tiny=1e-9 * design.b, status="ok")
    design.to_csv("design.csv", index=False)
    table.to_csv("both.csv", index=False)
    table[["run", "npp", "tiny", "status"]].to_csv("metrics.csv", index=False)


def drafted(*words, edit=None):
    """The study, once `nroy check` has passed it. With an `edit`, it must not pass before."""
    assert cli.main(["init", "s", *words]) == 0
    os.chdir("s")
    if edit:
        assert cli.main(["check"]) == 1
        path = Path("config/config.yaml")
        path.write_text(path.read_text().replace(*edit))
    assert cli.main(["check"]) == 0
    study = load_config()
    assert study.config.edition == 3
    return study.space, study.settings["default", 1].fields


def test_a_table_of_metrics_and_parameters_of_every_kind(files, capsys):
    edit = '"npp": {match: false}', '"npp": {observations: {min: 20, max: 40}}'
    space, fields = drafted("--design", "design.csv", "--ensemble", "metrics.csv", edit=edit)
    assert (space.integers, space.categories, space.fixed) == (
        ("steps",),
        {"scheme": ("on", "p3")},
        {"solar": 1361},
    )
    assert {name: field.kind for name, field in fields.items()} == {"npp": "range", "tiny": "predicted"}
    assert "Give at least one to match" in capsys.readouterr().err
    span = re.search(r'"tiny": .* (\S+) to (\S+)', Path("config/config.yaml").read_text())
    assert 1e-9 < float(span[1]) < float(span[2]) < 1e-7


def test_an_observed_number_gets_no_invented_error(files, capsys):
    words = "--design", "design.csv", "--ensemble", "metrics.csv", "--variable", "npp", "--observations", "30"
    _, fields = drafted(
        *words, edit=("# error: {observation: {sigma: SD}}", "error: {observation: {sigma: 2}}")
    )
    assert "fields.npp.error" in capsys.readouterr().err
    assert (fields["npp"].observations.value, fields["npp"].error.observation[0].sigma.value) == (30, 2)


def test_a_draft_with_guessed_ranges_has_no_clean_bill_until_it_is_reviewed(files, capsys):
    drafted("--design", "design.csv", "--ensemble", "ensemble.nc", "--observations", "obs.nc")
    printed, path = capsys.readouterr().out, Path("config/config.yaml")
    assert "still a draft, marked CHECK at line 6." in printed and "No problems found" not in printed
    path.write_text(path.read_text().replace("# CHECK:", "#"))
    assert cli.main(["check"]) == 0 and "still a draft" not in capsys.readouterr().out


def test_one_file_with_a_table_of_targets(files):
    Path("targets.csv").write_text("metric,value,sigma,min,max\nnpp,30,2.5,,\ntiny,,,,2e-8\n")
    space, fields = drafted("--ensemble", "both.csv", "--observations", "targets.csv")
    assert space.names == ("a", "b", "c", "steps", "scheme")
    assert fields["npp"].observations.value == 30 and fields["npp"].error.observation[0].sigma.value == 2.5
    assert fields["tiny"].observations.describe() == "at most 2e-08"


def test_real_observations_get_a_learnt_discrepancy_and_defaults_are_taken(files):
    Path("default.csv").write_text("run,a,b,c,steps,scheme\ndefault,0.5,10,2.5,2,p3\n")
    ensembles = ["--ensemble", "ensemble.nc", "--ensemble", "metrics.csv"]
    space, fields = drafted(
        "--design", "design.csv", *ensembles, "--observations", "obs.nc", "--defaults", "default.csv"
    )
    assert fields["tas"].error.learns and fields["npp"].kind == "predicted"
    assert space.defaults.tolist() == [0.5, 10, 2.5, 2, 1]


def test_a_field_called_t_is_kept_and_a_coordinate_is_not(files):
    for run in helpers.ensemble(helpers.design()):
        content = {"T": run.drop_vars("run"), "Z": ("level", [1.0, 2.0]), "ice": run.mean().drop_vars("run")}
        xr.Dataset(content).to_netcdf(f"run{int(run.run)}.nc")
    _, fields = drafted("--design", "design.csv", "--ensemble", "run{run}.nc", "--proxy", "3")
    assert list(fields) == ["T"] and not fields["T"].error.learns


def test_parameters_are_never_guessed_from_among_metrics(files, capsys):
    assert cli.main(["init", "s", "--ensemble", "both.csv"]) == 1
    assert "Say which are which" in capsys.readouterr().err and not Path("s").exists()
