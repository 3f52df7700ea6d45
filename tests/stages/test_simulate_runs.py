"""What becomes of runs that fail, are killed or are interrupted."""

import json
import pickle
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from nroy.errors import NroyError
from nroy.execution.shell import fill_command
from nroy.planning.plan import Plan
from nroy.reading.configuration import make_config
from nroy.stages import simulate_runs as stage
from nroy.stages.pilot_run import pilot_run

import helpers

RECEIPT = Path("runs/job1.json")


def job(second):
    """Three runs, of which the second does this before it writes its output."""
    helpers.design(3).to_csv("design.csv", index=False)
    command = f"echo {{run}} >> calls; if [ {{run}} = 2 ]; then {second}; fi; cp {{parameters}} {{output}}"
    content = helpers.simulated({"design": "design.csv"}, command=command)
    return Plan(make_config(content)).simulate_runs(1, 1)


def calls():
    return Path("calls").read_text().split()


def outcomes():
    return json.loads(RECEIPT.read_text())["runs"]


@pytest.fixture(autouse=True)
def prompt(study, monkeypatch):
    monkeypatch.setattr(stage, "_CANCEL_SECONDS", 0)


KILLS = {
    "kill -KILL $$": "was killed by SIGKILL",
    "kill -TERM $$": "was killed by SIGTERM",
    "kill -40 $$": "was killed by signal 40",
    "sh -c 'kill -KILL $$' || exit": "status 137, as when killed by SIGKILL",
    "echo half > {output}; exit 139": "status 139, as when killed by SIGSEGV",
}


@pytest.mark.parametrize(("kill", "cause"), KILLS.items())
def test_a_killed_run_is_left_out_only_at_the_last_attempt(kill, cause):
    with pytest.raises(NroyError, match="run 2 was killed, and will be tried again"):
        stage.simulate_runs(job(kill), RECEIPT, last_attempt=False)
    assert not RECEIPT.exists() and len(list(Path("runs").glob("*/output.nc"))) == 2
    stage.simulate_runs(job(kill), RECEIPT, last_attempt=True)
    assert calls() == ["1", "2", "3", "2"]
    assert ["output" in run for run in outcomes()] == [True, False, True] and cause in outcomes()[1][
        "failure"
    ]


@pytest.mark.parametrize("status", [0, 1, 127, 128, 255])
def test_a_run_that_fails_by_itself_asks_for_no_retry(status):
    stage.simulate_runs(job(f"exit {status}"), RECEIPT, last_attempt=False)
    assert ["failure" in run for run in outcomes()] == [False, True, False]
    assert "killed" not in outcomes()[1]["failure"]


def test_a_link_that_leads_nowhere_is_named():
    stage.simulate_runs(job("ln -s scratch/y.nc {output}; exit"), RECEIPT)
    assert "left only a link to /" in outcomes()[1]["failure"] and "scratch/y.nc" in outcomes()[1]["failure"]


def test_an_interrupted_run_stops_the_job_even_at_the_last_attempt():
    with pytest.raises(NroyError, match="run 2 was interrupted"):
        stage.simulate_runs(job("exit 130"), RECEIPT, last_attempt=True)
    assert calls() == ["1", "2"] and not RECEIPT.exists()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "ending"), [("TERM", "kill -TERM $$"), ("INT", "exit 1")])
def test_no_failure_is_recorded_when_cancelling_reaches_the_simulator_first(name, ending):
    cancelled = job(f"(sleep 0.3; kill -{name} $PPID) & {ending}")
    Path("job.pickle").write_bytes(pickle.dumps(cancelled))
    program = f"""
import pickle, signal
from nroy.stages.simulate_runs import simulate_runs
signal.signal(signal.SIGINT, signal.default_int_handler)
simulate_runs(pickle.load(open("job.pickle", "rb")), "{RECEIPT}")
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60)
    assert done.returncode == -signal.Signals[f"SIG{name}"] and not RECEIPT.exists()


@pytest.mark.parametrize("path", ["a b'c\"d $(echo x) `y` \\ {run}", "müller/x"])
@pytest.mark.parametrize(
    "command",
    [
        "printf %s {output}",
        "printf %s '{output}'",
        'printf %s "{output}"',
        "X=; printf %s ${X}{output}",
        'printf %s "$(dirname {output}/x)"',
        'printf %s "$(dirname "$(dirname \'{output}/x/y\')")"',
        "# don't mind this\nX=(' #'); : ${#X} $#; printf %s {output}",
        ": \"it's (\" 'a\\' $((1 + (2))); printf %s {output}",
    ],
)
def test_paths_stay_one_word(command, path):
    line = fill_command(command, {"output": path, "run": "1"})
    assert subprocess.check_output(["bash", "-c", line], text=True) == path


@pytest.mark.parametrize(("path", "seen"), [("/opt/filters", "/opt/filters"), ("/env/netCDF4/plugins", "")])
def test_the_model_gets_the_users_hdf5_plugins_and_not_nroys(monkeypatch, path, seen):
    monkeypatch.setenv("HDF5_PLUGIN_PATH", path)
    stage.simulate_runs(job('printf %s "$HDF5_PLUGIN_PATH" > seen'), RECEIPT)
    assert Path("seen").read_text() == seen


def test_only_pipefail_sees_a_failure_within_a_pipe():
    piped = job("cp {parameters} {output}; (exit 3) | cat || exit")
    stage.simulate_runs(replace(piped, pipefail=True), RECEIPT)
    assert "status 3" in outcomes()[1]["failure"]
    stage.simulate_runs(piped, RECEIPT)
    assert all("output" in run for run in outcomes())


def test_one_invocation_does_not_pay_twice_for_a_failure(monkeypatch):
    for invocation, made in (("first", 3), ("first", 3), ("second", 4)):
        monkeypatch.setenv(stage.INVOCATION, invocation)
        stage.simulate_runs(job("exit 1"), RECEIPT)
        assert len(calls()) == made and "status 1" in outcomes()[1]["failure"]


def test_a_job_that_stopped_by_itself_or_never_started_leaves_no_run_out():
    with pytest.raises(NroyError, match="never started"):
        stage.leave_out_unfinished(job("exit 130"), RECEIPT)
    for attempt in (stage.simulate_runs, stage.leave_out_unfinished):
        with pytest.raises(NroyError, match="run 2 was interrupted"):
            attempt(job("exit 130"), RECEIPT)
    assert calls() == ["1", "2"] and not RECEIPT.exists()


def test_an_edited_template_marks_finished_runs_as_made_otherwise():
    for text, other in (("{{ a }}", False), ("{{ a }}", False), ("a = {{ a }}", True)):
        Path("namelist").write_text(text)
        stage.simulate_runs(replace(job(":"), files=("namelist",)), RECEIPT)
        assert {run.get("other_command", False) for run in outcomes()} == {other} and len(calls()) == 3


def test_a_pilot_gives_up_on_a_model_that_always_fails():
    content = helpers.simulated(
        {"design": "design.csv"}, command="echo 1 >> calls; false {parameters} {output}"
    )
    with pytest.raises(NroyError, match=r"the pilot tried 3 runs.*status 1"):
        pilot_run(Plan(make_config(content)).pilot_run(1), "runs/pilot.json")
    assert len(calls()) == 3


def test_a_pilot_passes_over_a_run_that_blew_up():
    helpers.observations().to_netcdf("2.nc")
    (helpers.observations() * float("nan")).to_netcdf("1.nc")
    content = helpers.simulated({"design": "design.csv"}, command="cp {run}.nc {output} # {parameters}")
    pilot_run(Plan(make_config(content)).pilot_run(1), RECEIPT)
    assert [run["run"] for run in outcomes()] == ["1", "2"]
