"""One study on this machine, on a one-node Slurm and on stand-ins for PBS. The results must be equal."""

import os
import re
import shutil
import subprocess

import pytest

import helpers

pytestmark = pytest.mark.slow
PROFILES = helpers.ROOT / "workflow/profiles"
# The pilot makes the first run, and one job the others.
# The third is killed once, as if short of memory, and the fifth every time.
MODEL = """
run=${1##*-}; echo $run >> calls; echo $2 >> seeds; test "$FROM_THE_LOGIN_SHELL" = yes || exit 1
if [ $run = 005 ] || { [ $run = 003 ] && mkdir killed; }; then kill -KILL $$; fi
shift 2; exec "$@"
"""
# As with PBS, a job has the caller's environment only if -V asks for it.
QSUB = """
echo "$@" >> submitted.txt; clean="env -i"
for word; do [ "$word" = -V ] && clean=; done
$clean sh "$word" > /dev/null 2>&1 < /dev/null &
echo $!
"""
SUMMARY, DESIGN = "results/default/wave1/summary.json", "results/default/wave1/next_design.csv"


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


def write_study(folder, **more):
    options = {"runs_per_job": 12, "mem_mb": 700, "minutes_per_run": 0.25, "pilot": True}
    content = helpers.simulated({"runs": 10, "replicates": 2}, **options)
    content["parameters"] = {name: each | {"default": 1} for name, each in content["parameters"].items()}
    content["simulator"]["command"] = "sh model.sh {run} {seed} " + content["simulator"]["command"]
    helpers.write_config(folder, content | more)
    helpers.observations().to_netcdf(folder / "obs.nc")
    (folder / "model.sh").write_text(MODEL)


def assert_killed_runs_were_retried(folder):
    assert (folder / "calls").read_text().split() == [f"{run:03}" for run in (*range(1, 11), 1, 2, 3, 5)]
    seeds = (folder / "seeds").read_text().split()
    assert len(set(seeds)) == 12 and seeds[12:] == [seeds[2], seeds[4]]
    given = (folder / "calls.txt").read_text().splitlines()
    assert given.count('{"a": 1.0, "b": 1.0, "c": 1.0}') == 2
    summary = helpers.summary(folder)
    assert summary["runs"] == 11 and sum("killed by SIGKILL" in text for text in summary["warnings"]) == 1


@pytest.fixture(scope="module", autouse=True)
def login_shell():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FROM_THE_LOGIN_SHELL", "yes")
        yield


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    write_study(folder)
    helpers.snakemake(folder, SUMMARY, DESIGN, "--workflow-profile", PROFILES / "laptop", "--retries", 1)
    return folder


def test_a_killed_simulator_is_retried(local):
    assert_killed_runs_were_retried(local)


def test_the_slurm_profile_with_workers_from_the_queue(slurm, local, tmp_path):
    options = {"scheduler_options": {"host": "127.0.0.1"}, "worker_extra_args": ["--host", "127.0.0.1"]}
    queue = {"chunk_size": 3000, "jobqueue": {"kind": "slurm", "options": options}, "wait_seconds": 120}
    write_study(tmp_path, compute=queue)
    flags = [
        *("--workflow-profile", PROFILES / "slurm", "--slurm-status-command", "squeue"),
        *("--seconds-between-status-checks", 1, "--slurm-init-seconds-before-status-checks", 1),
        *("--max-threads", 1),  # the node may have only two cores, and a worker needs one
    ]
    output = slurm(tmp_path, *helpers.snakemake_command(SUMMARY, DESIGN, *flags))
    assert output.count("has been submitted with SLURM jobid") >= 5
    (log,) = tmp_path.glob("slurm-*.out")
    assert re.search(r"Registered to: +tls://127", log.read_text()) and not list(tmp_path.glob(".nroy-key-*"))
    assert_killed_runs_were_retried(tmp_path)
    helpers.assert_same_results(local, tmp_path)


def test_the_pbs_profile_with_stand_ins_for_its_commands(local, tmp_path, monkeypatch):
    (tmp_path / "bin").mkdir()
    for name, body in {"qsub": QSUB, "qdel": "true"}.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
    write_study(tmp_path)
    flags = ["--workflow-profile", PROFILES / "pbs", "--seconds-between-status-checks", 1]
    helpers.snakemake(tmp_path, SUMMARY, DESIGN, *flags)
    submitted = (tmp_path / "submitted.txt").read_text()
    asked = re.findall(r"nroy_simulate_runs .*ncpus=1:mem=(\d+)mb -l walltime=(\d+)", submitted)
    assert asked == [("700", "480"), ("1400", "960")]
    assert "select=1:ncpus=2:mem=" in submitted and "design_runs" not in submitted
    assert_killed_runs_were_retried(tmp_path)
    helpers.assert_same_results(local, tmp_path)
