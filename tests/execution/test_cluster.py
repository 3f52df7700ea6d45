"""The profiles, on a one-node Slurm and on stand-ins for PBS. Results must equal the local ones."""

import os
import shutil
import subprocess

import pytest
import yaml

import helpers

pytestmark = pytest.mark.slow
PROFILES = helpers.ROOT / "workflow/profiles"


@pytest.fixture(scope="module")
def slurm(tmp_path_factory, unavailable):
    """Runs a command where it can reach a one-node Slurm."""
    tool = helpers.ROOT.parent / "shared/tools/slurm"
    if not (
        tool.exists()
        and shutil.which("slurmctld")
        and shutil.which("munged")
        and shutil.which("ip")
        and os.geteuid() == 0
    ):
        unavailable("a test Slurm needs root, shared/tools/slurm, and Debian's slurm-wlm, munge and iproute2")
    state = f"/tmp/nroy-slurm-{os.getpid()}"  # munge wants every parent folder open to all
    environment = os.environ | {"SLURM_TEST_DIR": state, "SLURM_TEST_NS": f"nroy_{os.getpid()}"}
    environment.pop("OMP_NUM_THREADS", None)  # nproc obeys it, and the node would get one CPU
    environment["PATH"] = os.pathsep.join([os.path.dirname(helpers.sys.executable), environment["PATH"]])  # noqa: PTH120

    def call(*words, folder=None):
        done = subprocess.run(
            ["bash", tool, *words],
            cwd=folder,
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=480,
        )
        assert done.returncode == 0, done.stdout[-6000:]
        return done.stdout

    try:
        call("up")
        yield lambda folder, *words: call("run", *words, folder=folder)
    finally:
        call("down")
        shutil.rmtree(state)


def test_the_example_through_the_slurm_profile(slurm, tmp_path):
    example = yaml.safe_load((helpers.ROOT / "config/config.yaml").read_text())
    example["simulator"]["runs_per_job"] = 56
    for name in ("local", "slurm"):
        helpers.write_config(tmp_path / name, example)
    helpers.snakemake(tmp_path / "local", "--workflow-profile", PROFILES / "laptop")
    summary = helpers.summary(tmp_path / "local")
    assert summary["truth"]["nroy"] and summary["nroy_fraction"] < 0.5
    flags = [
        "--workflow-profile",
        PROFILES / "slurm",
        "--slurm-status-command",
        "squeue",
        "--seconds-between-status-checks",
        "1",
    ]
    output = slurm(
        tmp_path / "slurm",
        *helpers.snakemake_command(*flags, "--slurm-init-seconds-before-status-checks", "1"),
    )
    assert output.count("has been submitted with SLURM jobid") >= 4
    helpers.assert_same_results(tmp_path / "local", tmp_path / "slurm")


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    helpers.write_study(folder)
    helpers.snakemake(folder)
    return folder


def test_evaluation_on_a_slurm_cluster(slurm, local, tmp_path):
    options = {"scheduler_options": {"host": "127.0.0.1"}, "worker_extra_args": ["--host", "127.0.0.1"]}
    queue = {
        "chunk_size": 3000,
        "jobqueue": {"kind": "slurm", "jobs": 2, "options": options},
        "wait_seconds": 120,
    }
    helpers.write_study(tmp_path, helpers.CONFIG | {"compute": queue})
    slurm(tmp_path, *helpers.snakemake_command())
    assert any("Registered to" in log.read_text() for log in tmp_path.glob("slurm-*.out"))
    helpers.assert_same_results(local, tmp_path)


def test_the_pbs_profile_with_stand_ins_for_its_commands(local, tmp_path, monkeypatch):
    (tmp_path / "bin").mkdir()
    scripts = {
        "qsub": (
            'echo "$@" >> submitted.txt; for last; do :; done; sh "$last" > /dev/null 2>&1 < /dev/null &'
            " echo $$"
        ),
        "qdel": "true",
    }
    for name, body in scripts.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
    helpers.write_study(tmp_path)
    helpers.snakemake(
        tmp_path, "--workflow-profile", PROFILES / "pbs", "--seconds-between-status-checks", "1"
    )
    submitted = (tmp_path / "submitted.txt").read_text()
    assert (
        "select=1:ncpus=2:mem=" in submitted and "walltime=" in submitted and "design_runs" not in submitted
    )
    helpers.assert_same_results(local, tmp_path)
