"""Results belong to the configuration, whatever becomes of `.snakemake/` or of the file while jobs wait."""

import os
import shutil
from pathlib import Path

import pytest

import helpers
from helpers import config, jobs_in, snakemake, write_config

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
