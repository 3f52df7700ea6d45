"""A study's own rules, beside nroy's."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest

from nroy.commands.cli import main

import helpers
from helpers import config, jobs_in, summary, write_config

pytestmark = pytest.mark.slow


def new_study(content, rules):
    assert main(["init", "."]) == 0
    write_config(Path(), content)
    with Path("Snakefile").open("a") as file:
        file.write("\n\n" + rules)


def run(*words, status=0):
    return helpers.snakemake(".", "--snakefile", "Snakefile", *words, status=status)


def test_the_documented_rules_make_the_ensemble_and_observations(here):
    page = (helpers.ROOT / "docs/own_rules.md").read_text()
    rules = re.findall(r"```snakemake\n(.*?)```", page, re.DOTALL)
    content = config(observations="obs.nc") | {"user": {"offset": 273.15}}
    content["waves"] = [{"design": "design.csv", "ensemble": "ens.nc"}]
    handlers = [f'{event}:\n    shell("touch {event}.txt")\n' for event in ("onstart", "onsuccess")]
    new_study(content, "\n\n".join(rules + handlers))
    helpers.design().to_csv("design.csv", index=False)
    Path("raw").mkdir()
    (helpers.observations() - 273.15).to_netcdf("raw/station_analysis.nc")
    assert "Wave 1 waits for ens.nc" in run()  # the rule is there, but its input is not
    helpers.ensemble(helpers.design()).to_netcdf("raw/history.nc")
    assert run().splitlines()[-1] == "Report: results/default/wave1/report.html"
    assert Path("onstart.txt").exists() and Path("onsuccess.txt").exists()
    assert list(Path("results/logs/configurations").iterdir())  # so nroy's own `onstart` ran too
    assert 0 < summary()["nroy_fraction"] < 0.01  # so the offset under `user` was added
    assert "Nothing to be done" in run()
    run("space_left.txt")
    assert float(Path("space_left.txt").read_text()) == summary()["nroy_fraction"]

    write_config(here, content | {"user": {"offset": 273.0}})
    planned = {job.split()[0] for job in jobs_in(run("--dry-run"))}
    assert {"observations", "ingest_field", "evaluate_wave"} <= planned and "ensemble" not in planned
    write_config(here, content | {"fields": config(observations="other.nc")["fields"]})
    assert "fields.tas: there is no file other.nc. Paths start at" in run(status=1)


MODEL = """
rule model:
    output: "out/{run}.nc"
    shell: "cp ready/{wildcards.run}.nc {output}"
"""


def test_rules_make_a_design_its_runs_and_an_error_file(here):
    content = config(error={"observation": {"sigma": {"path": "sigma.nc"}}})
    content["waves"] = [{"design": "design.csv", "ensemble": "out/{run}.nc"}]
    copying = 'rule copy:\n    output: "{name,design.csv|sigma.nc}"\n'
    copying += '    shell: "cp ready/{wildcards.name} {output}"\n'
    new_study(content, copying + MODEL)
    Path("ready").mkdir()
    helpers.design(10).to_csv("ready/design.csv", index=False)
    helpers.observations().to_netcdf("obs.nc")
    (helpers.observations() * 0 + 0.5).to_netcdf("ready/sigma.nc")
    for field in helpers.ensemble(helpers.design(10)):
        field.to_netcdf(f"ready/{int(field.run)}.nc")
    run("results/default/wave1/tas/basis.nc")
    assert len(list(Path("out").glob("*.nc"))) == 10
    assert not {
        job for job in jobs_in(run("--dry-run")) if job.startswith(("model", "copy", "ingest", "find"))
    }


def test_a_rule_runs_the_design_that_nroy_issues(here):
    helpers.model(**helpers.TRUTH).to_netcdf("obs.nc")
    rule = MODEL.replace("ready/{wildcards.run}.nc", "obs.nc")
    new_study(config() | {"waves": [{"runs": 8, "ensemble": "out/{run}.nc"}]}, rule)
    run("results/default/wave1/tas/data.nc")
    ids = helpers.pd.read_csv(next(Path("results/designs").glob("wave1_*.csv"))).run
    assert sorted(path.stem for path in Path("out").iterdir()) == sorted(ids)
    assert "Nothing to be done" in run("results/default/wave1/tas/data.nc")


def test_an_unexpected_traceback_reaches_the_log(study):
    (study / "site").mkdir()
    (study / "site/sitecustomize.py").write_text(
        "import sys\nif sys.orig_argv[-1].endswith('ingest_field.py'):\n"
        "    import nroy.stages.ingest_field as stage\n    stage.ingest = lambda job: job.netCDF4\n"
    )
    command = f"PYTHONPATH=site:$PYTHONPATH {shlex.join(helpers.snakemake_command())}"
    done = subprocess.run(command, shell=True, capture_output=True, text=True)
    log = "results/logs/default/wave1/tas/ingest_field.log"
    assert done.returncode == 1 and log in done.stderr.splitlines()[-1], done.stderr
    assert "Traceback" in Path(log).read_text() and "netCDF4" in Path(log).read_text()
