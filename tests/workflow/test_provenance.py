"""Results belong to the configuration, whatever becomes of `.snakemake/` or of the file while jobs wait."""

import contextlib
import os
import shutil
import subprocess
import tarfile
from pathlib import Path

import pytest

from nroy.planning.plan import Plan
from nroy.reading.configuration import make_config

import helpers
from helpers import config, jobs_in, snakemake, summary, write_config

pytestmark = pytest.mark.slow

BASIS = "results/default/wave1/tas/basis.nc"


def sigma_used(folder):
    return float(helpers.xr.load_dataset(Path(folder, BASIS)).error_sd.mean())


def test_a_study_copied_without_snakemakes_folder(tmp_path):
    first, copy = tmp_path / "first", tmp_path / "copy"
    helpers.write_study(first)
    snakemake(first, BASIS)
    shutil.copytree(first, copy, ignore=shutil.ignore_patterns(".snakemake"))
    assert "Nothing to be done" in snakemake(copy, BASIS)

    write_config(copy, config(error={"observation": {"sigma": 5}}))
    before = {path: path.stat().st_mtime_ns for path in (copy / "results").rglob("*")}
    assert jobs_in(snakemake(copy, BASIS, "--dry-run")) == {"find_basis default 1 tas"}
    assert before == {path: path.stat().st_mtime_ns for path in (copy / "results").rglob("*")}
    snakemake(copy, BASIS)
    assert sigma_used(copy) == 5

    shutil.rmtree(copy / ".snakemake")
    (helpers.observations() + 1).to_netcdf(copy / "obs.nc")
    os.utime(copy / "obs.nc", (1e9, 1e9))
    assert "ingest_field default 1 tas" in jobs_in(snakemake(copy, BASIS, "--dry-run"))


# The job "waits" while the configuration is edited, and the edit is undone once it has run.
QSUB = """#!/bin/sh
cp config/config.yaml kept.yaml
sed -i 's/sigma: 0.5/sigma: 5/' config/config.yaml
grep -q 'sigma: 5' config/config.yaml && echo edited >> edits.txt
env -i PATH="$PATH" PYTHONPATH="$PYTHONPATH" HOME="$HOME" sh "$1" >> queue.log 2>&1
cp kept.yaml config/config.yaml
echo 1
"""


def test_an_edit_while_jobs_wait_does_not_reach_them(study):
    Path("qsub").write_text(QSUB)
    Path("qsub").chmod(0o755)
    queue = ("--executor", "cluster-generic", "--cluster-generic-submit-cmd", "./qsub", "--jobs", "1")
    snakemake(study, BASIS, *queue, "--seconds-between-status-checks", "1")
    assert Path("edits.txt").read_text() == "edited\n" * 2
    assert sigma_used(study) == 0.5
    assert "Nothing to be done" in snakemake(study, BASIS)


@pytest.mark.parametrize("release", ["ae0add1", "c900f0d"], ids=["0.1", "0.2"])
def test_a_study_of_an_earlier_release_is_redone_but_for_its_designs_and_runs(tmp_path, release):
    study, old = tmp_path / "study", tmp_path / "old"
    archive = subprocess.run(["git", "archive", release], cwd=helpers.ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this checkout does not hold that release")
    (tmp_path / "old.tar").write_bytes(archive.stdout)
    with tarfile.open(tmp_path / "old.tar") as file:
        file.extractall(old, filter="data")
    write_config(study, helpers.simulated({"runs": 16}, fails_above=0.875, runs_per_job=16))
    helpers.observations().to_netcdf(study / "obs.nc")
    targets = ("results/default/wave1/next_design.csv",)
    subprocess.run(
        helpers.snakemake_command("--snakefile", old / "Snakefile", *targets),
        cwd=study,
        env=os.environ | {"PYTHONPATH": str(old / "src")},
        capture_output=True,
        check=True,
    )
    kept = [study / "calls.txt", *(study / "results/designs").rglob("*.csv")]
    before, earlier = [path.read_bytes() for path in kept], summary(study)
    redone = {job.split()[0] for job in jobs_in(snakemake(study, *targets))}
    assert redone == {"ingest_field", "find_basis", "fit_emulators", "evaluate_wave", "design_runs"}
    assert [path.read_bytes() for path in kept] == before  # not even the two failed runs were tried again
    assert summary(study)["nroy_fraction"] == earlier["nroy_fraction"]
    assert summary(study)["fields"]["tas"]["bound"] == pytest.approx(earlier["fields"]["tas"]["bound"])

    content = helpers.simulated({"runs": 16}, fails_above=0.875, runs_per_job=16)
    edited = dict(reversed((content["parameters"] | {"a": {"min": 0, "max": 2}}).items()))
    with contextlib.chdir(study):
        source = Plan(make_config(content | {"parameters": edited})).sources[1]
        assert study / source.design in kept and source.is_done(1)
