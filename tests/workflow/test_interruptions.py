"""SIGKILL in every stage, and a full disk."""

import os
import shlex
import signal
import subprocess

import pytest

import helpers
from helpers import snakemake

pytestmark = pytest.mark.slow

# Loaded by every Python the workflow starts. It kills the whole workflow as a chosen file is being written.
SABOTAGE = """
import os, pathlib, signal
replace = pathlib.Path.replace
def die(self, target):
    if pathlib.Path(target).match(os.environ["KILL_AT"]):
        os.truncate(self, 10)
        os.killpg(0, signal.SIGKILL)
    return replace(self, target)
pathlib.Path.replace = die
"""
STAGES = [
    "designs/wave1_*.csv",
    "runs/wave1/*-005_*/output.nc",
    "data.nc",
    "basis.nc",
    "emulator.nc",
    "summary.json",
    "next_design.csv",
    "report.html",
]


def test_killed_in_every_stage_it_ends_as_an_unbroken_run(tmp_path):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    for folder in (whole, broken):
        helpers.write_config(folder, helpers.simulated({"runs": 10}, runs_per_job=10))
        helpers.observations().to_netcdf(folder / "obs.nc")
    snakemake(whole)
    (tmp_path / "sitecustomize.py").write_text(SABOTAGE)
    for stage in STAGES:
        environment = os.environ | {"PYTHONPATH": f"{tmp_path}:{helpers.ROOT}/src", "KILL_AT": stage}
        command = helpers.snakemake_command("--rerun-incomplete")
        done = subprocess.run(
            command, cwd=broken, env=environment, start_new_session=True, capture_output=True, timeout=300
        )
        assert done.returncode == -signal.SIGKILL, (stage, done.stderr.decode())
        assert not [path for path in broken.glob("results/**/*") if path.match(stage)]
        if stage == "data.nc":  # the first refusal names both steps of the cure
            last = snakemake(broken, status=1).splitlines()[-1]
            assert "`--unlock`" in last and "`--rerun-incomplete`" in last
        snakemake(broken, "--unlock")
    snakemake(broken, "--rerun-incomplete")
    helpers.assert_same_results(whole, broken)
    assert len((broken / "calls.txt").read_text().splitlines()) == 11  # only the run that was cut is repeated
    assert (broken / "results/default/wave1/report.html").read_text() == (
        whole / "results/default/wave1/report.html"
    ).read_text()


def test_a_full_disk_gives_a_clear_error(study):
    (study / "results").mkdir()
    mount = "mount -t tmpfs -o size=100k tmpfs results"  # in a private namespace, which ends with the command
    private = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    if subprocess.run(shlex.join([*private, mount]), shell=True, capture_output=True).returncode:
        pytest.skip("this machine does not allow a private tmpfs")
    script = (
        f"{mount}; {shlex.join(helpers.snakemake_command())}; echo status $?; find results -type f ! -name"
        " '*.log' ! -name '*.json'"
    )
    done = subprocess.run([*private, script], capture_output=True, text=True, timeout=300)
    assert "disk or your quota is full" in done.stderr and "Traceback" not in done.stderr
    assert done.stdout.split() == ["status", "1", "results/default/wave1/tas/data.nc"]
