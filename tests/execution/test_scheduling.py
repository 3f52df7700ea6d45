"""Sums over chunks on threads, a running scheduler and workers from a stand-in queue, all on loopback."""

import contextlib
import dataclasses
import os
import pickle
import signal
import socket
import subprocess
import sys
import time
from dataclasses import asdict
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from distributed.security import Security

from nroy.errors import NroyError
from nroy.execution import scheduling
from nroy.execution.jobqueue import worker_jobs
from nroy.execution.scheduling import compute
from nroy.execution.sums import ChunkedSum, PartialSums
from nroy.maths.emulators.gp_fit import fit_emulators
from nroy.maths.matching.bounds import ImplausibilityBound
from nroy.maths.matching.matchers import Campaign, FieldMatcher, WaveMatcher
from nroy.maths.sampling.rejection import rejection_task

slow = pytest.mark.slow
LOOPBACK = {"scheduler_options": {"host": "127.0.0.1"}, "worker_extra_args": ["--host", "127.0.0.1"]}
# A job is a process group, and has its number. A file named `hold` keeps jobs queued; `full` refuses one.
SBATCH = """
if [ -e full ]; then rm full; echo "too many jobs" >&2; exit 1; fi
script=$(mktemp job-XXXXXX); cp "$1" $script
if [ -e hold ]; then echo 0; exit; fi
setsid bash $script > $script.log 2>&1 < /dev/null &
echo $! | tee -a running
"""
SCANCEL = "echo $1 >> cancelled; grep -qx $1 running && kill -KILL -$1"


@pytest.fixture
def queue(tmp_path, monkeypatch):
    """Stand-ins for sbatch and scancel, and a working directory whose name a shell would split."""
    folder = tmp_path / "Jo's study"
    folder.mkdir()
    for name, body in {"sbatch": SBATCH, "scancel": SCANCEL}.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.chdir(folder)
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "100ms"}):
        yield folder


def on_queue(task, wait=120, jobs=1, **options):
    queue = {"kind": "slurm", "jobs": jobs, "options": LOOPBACK | {"nanny": False} | options}
    return compute(task, 1, {"scheduler": None, "jobqueue": queue, "wait_seconds": wait}, "")


def scripts():
    return [path.read_text() for path in Path().glob("job-??????")]


def keys(folder="."):
    return list(Path(folder).glob(".nroy-key-*"))


def numbers(count):
    """Lists are added by joining, so the sum shows any chunk that is lost, repeated or out of order."""
    return ChunkedSum(lambda shared, k: [shared + k], 100, [(k,) for k in range(count)])


def with_walltime(task, chunks):
    """Each job is killed outright when one of its workers comes to start more than so many chunks."""
    term = task.term

    def mortal(shared, *chunk):
        with Path(f"done-{os.getpid()}").open("a+") as done:
            done.seek(0)
            if len(done.readlines()) == chunks:
                time.sleep(1)
                os.killpg(0, signal.SIGKILL)
            print(chunk, file=done)
        return term(shared, *chunk)

    return dataclasses.replace(task, term=mortal)


def test_partial_sums_keep_the_order_and_hold_one_value_for_each_gap():
    for seed in range(20):
        sums, seen = PartialSums(), set()
        for k in np.random.default_rng(seed).permutation(30).tolist():
            sums.add(k, [k])
            seen.add(k)
            assert len(sums._from) == len(sums._start_of) == sum(k - 1 not in seen for k in seen)
        assert sums.total() == list(range(30))


def test_local_evaluation_listens_on_nothing():
    def ports(shared=None):
        return [each.laddr for each in psutil.Process().net_connections() if each.status == "LISTEN"]

    before = ports()
    assert set(compute(ChunkedSum(ports, 0, [()] * 3), 2, {}, "")) <= set(before)
    assert compute(numbers(23), 2, {}, "") == list(range(100, 123))


@pytest.fixture
def running():
    """The `compute` section for a scheduler with two workers, all in this process."""
    ports = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **ports, **options) as cluster:
        yield {"scheduler": cluster.scheduler_address, "jobqueue": None, "wait_seconds": 60}


@slow
def test_a_running_scheduler_gives_the_same_sum_and_shows_progress(running, monkeypatch, capsys):
    monkeypatch.setattr("nroy.execution.parallel._SECONDS", 0)
    assert compute(numbers(40), 1, running, "") == list(range(100, 140))
    assert "100%" in capsys.readouterr().err


@slow
def test_what_is_shared_is_sent_once(running):
    def sent(count):
        task = ChunkedSum(lambda shared, k: [len(shared)], os.urandom(10**6), [(k,) for k in range(count)])
        sizes, send = [], Client._send_to_scheduler
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                Client,
                "_send_to_scheduler",
                lambda self, message: (sizes.append(len(pickle.dumps(message))), send(self, message)),
            )
            assert compute(task, 1, running, "") == [10**6] * count
        return sum(sizes)

    assert 10**6 < sent(30) < 1.2 * 10**6


@slow
def test_errors_on_workers_and_workers_with_other_code_are_reported(running, monkeypatch):
    with pytest.raises(NroyError, match="did not finish the evaluation: ZeroDivisionError"):
        compute(ChunkedSum(lambda shared, k: [1 / k], 0, [(1,), (0,)]), 1, running, "")
    monkeypatch.setattr(scheduling, "source_digest", lambda: "older")
    with pytest.raises(NroyError, match="another version"):
        compute(numbers(2), 1, running, "")
    with pytest.raises(NroyError, match="another version"):  # as for a worker that joins later
        scheduling._term(0, (1,), max, "newer")


@pytest.mark.parametrize(
    ("scheme", "advice"), [("tcp", "evaluate locally.$"), ("tls", "distributed.comm.tls")]
)
def test_an_unreachable_scheduler_is_a_clear_error(monkeypatch, scheme, advice):
    monkeypatch.setattr(scheduling, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # held, but not listening
        address = f"{scheme}://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(NroyError, match=f"no Dask scheduler answers at {address}.*{advice}"):
            compute(numbers(1), 1, {"scheduler": address, "jobqueue": None, "wait_seconds": 5}, "")


@slow
def test_an_evaluation_outlives_its_first_workers(queue):
    x = np.random.default_rng(0).random((60, 3))
    field = FieldMatcher(
        fit_emulators(x, np.sin(3 * x)), np.full(3, 0.6), np.eye(3) / 20, 0, ImplausibilityBound(12)
    )
    task = rejection_task(Campaign((WaveMatcher({"f": field}),)), 0, 70_000, 3, 10_000)
    local, found = compute(task, 1, {}, ""), on_queue(with_walltime(task, 4))
    assert local.found > 0
    np.testing.assert_equal(asdict(found), asdict(local))
    # Had the first job's results died with it, no job could have finished.
    done = [line for path in queue.glob("done-*") for line in path.read_text().splitlines()]
    assert sorted(done) == sorted(map(str, task.chunks)) and len(scripts()) == 2
    assert not keys() and not any("PRIVATE KEY" in path.read_text() for path in queue.glob("job-*"))
    assert set(Path("running").read_text().split()) == set(Path("cancelled").read_text().split())


@slow
def test_a_job_of_several_workers_is_replaced_even_if_the_queue_refuses_at_first(queue, capsys):
    options = {"cores": 2, "processes": 2, "nanny": True, "job_script_prologue": ["touch full"]}
    task = with_walltime(numbers(5), 2)
    assert on_queue(task, **options) == list(range(100, 105))
    assert "will be asked again" in capsys.readouterr().err and len(scripts()) >= 2


@slow
def test_jobs_that_finish_no_chunk_are_not_replaced_for_ever(queue):
    with pytest.raises(NroyError, match=r"ended 3 times without finishing a chunk.*walltime"):
        on_queue(with_walltime(numbers(2), 0))
    assert len(scripts()) == 3 and not keys()


@slow
def test_jobs_that_cannot_start_are_not_submitted_again(queue):
    with pytest.raises(NroyError, match=r"no worker for 1 s\. See the logs"):
        on_queue(numbers(2), wait=1, jobs=2, python="false")
    assert len(scripts()) == 2 and not keys()


@slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no worker could be started.*too many jobs"),
        ({"walltme": "1:00"}, "no worker could be started.*walltme"),
        ({"security": {"key": "a.pem"}}, "no worker could be started.*key"),
        ({"shared_temp_directory": "absent"}, "key cannot be kept in .*absent.*shared_temp_directory"),
    ],
)
def test_a_refused_job_or_bad_options_are_clear_errors(queue, options, message):
    Path("full").touch()
    with pytest.raises(NroyError, match=message):
        on_queue(numbers(2), **options)
    assert not keys()


@slow
def test_a_client_without_the_keys_is_refused(queue):
    def admitted(address, security):
        with (
            contextlib.suppress(OSError),
            Client(address, security=security, timeout=1, set_as_default=False) as client,
        ):
            return client.run_on_scheduler(os.getpid) == os.getpid()
        return False

    Path("hold").touch()
    with worker_jobs("slurm", 1, LOOPBACK) as jobs:
        (key,), address, stranger = keys(queue), jobs.cluster.scheduler_address, Security.temporary()
        assert key.stat().st_mode & 0o777 == 0o600
        assert key.name in scripts()[0] and key.read_text().splitlines()[5] not in scripts()[0]
        assert not admitted(address.replace("tls://", "tcp://"), Security())
        stranger.tls_ca_file = str(key)  # it trusts the scheduler, so any refusal is the scheduler's
        assert not admitted(address, stranger)
        assert admitted(address, Security(tls_ca_file=str(key), tls_client_cert=str(key)))
    assert not keys()


@slow
@pytest.mark.parametrize(
    ("options", "scheme", "key"),
    [
        ({"security": True}, "tls", ".nroy-key-"),
        ({"protocol": "tls://"}, "tls", ".nroy-key-"),
        ({"shared_temp_directory": "$SCRATCH"}, "tls", "/scratch/.nroy-key-"),
        ({"scheduler_options": {"host": "127.0.0.1", "contact_address": "127.0.0.1:1"}}, "tls", ".nroy-key-"),
        ({"security": False}, "tcp", None),
        ({"security": None}, "tcp", None),
        ({"protocol": "tcp://"}, "tcp", None),
        ({"scheduler_options": {"host": "tcp://127.0.0.1"}}, "tcp", None),
        ({"worker_extra_args": ["--protocol tcp"]}, "tcp", None),
    ],
)
def test_choices_of_security_and_protocol_are_kept(queue, monkeypatch, capsys, options, scheme, key):
    Path("hold").touch()
    Path("scratch").mkdir()
    monkeypatch.setenv("SCRATCH", str(queue / "scratch"))
    with worker_jobs("slurm", 1, LOOPBACK | options) as jobs:
        assert jobs.cluster.scheduler_address.startswith(scheme)
    (script,) = scripts()
    assert f"dask_worker {scheme}://127.0.0.1:" in script
    assert key in script if key else "--tls" not in script
    assert ("has no keys" in capsys.readouterr().err) == (key is None)


@slow
def test_the_users_own_keys_are_used(queue):
    Path("hold").touch()
    made, own = Security.temporary(), str(queue / "own.pem")
    Path(own).write_text(made.tls_client_key + made.tls_client_cert)
    roles = ("client", "scheduler", "worker")
    named = {"tls_ca_file": own} | {f"tls_{role}_{part}": own for role in roles for part in ("cert", "key")}
    site = {f"distributed.comm.tls.{key}": own for key in ("ca-file", *(f"{role}.cert" for role in roles))}
    for options, settings in (
        ({"security": named}, {}),
        ({"protocol": "tls"}, site),
    ):
        with dask.config.set(settings), worker_jobs("slurm", 1, LOOPBACK | options) as jobs:
            assert jobs.cluster.scheduler_address.startswith("tls") and not keys()
            assert jobs.cluster.security.tls_ca_file == own


@slow
def test_a_cancelled_evaluation_cancels_its_jobs_and_removes_its_key(queue):
    Path("hold").touch()
    program = f"""
import glob, os, time
from nroy.execution.jobqueue import worker_jobs
with worker_jobs("slurm", 2, {LOOPBACK}):
    assert glob.glob(".nroy-key-*")
    os.kill(os.getpid(), 15)
    time.sleep(60)
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=120).returncode == 128 + signal.SIGTERM
    assert not keys() and len(Path("cancelled").read_text().split()) == 2
