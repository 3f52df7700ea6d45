"""Jobs that run as forks of the server."""

import os
import stat
import subprocess
import sys
import time
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")

JOB = """
import os, sys, time
from nroy.execution import warm_start
if (status := warm_start.hand_over()) is not None:
    print("status", status)
    warm_start.end(0)
print(os.getcwd(), os.environ["WHAT"], "colorsys" in sys.modules, os.getpid(), flush=True)
if os.environ["WHAT"] == "die":
    os.kill(os.getpid(), 9)
time.sleep(60 * (os.environ["WHAT"] == "wait"))
warm_start.end(3)
"""
MAIN = """
import json, os, sys, time
from nroy.execution.warm_start import Server
Server(["no_such_module"]).offer(["colorsys"])
time.sleep(0.5)
print(os.environ["NROY_WARM_SERVER"], flush=True)
sys.stdin.read()
"""


def alive(pid):
    status = Path(f"/proc/{pid}/stat")
    return status.exists() and status.read_text().split()[2] != "Z"


def test_a_fork_has_the_jobs_surroundings_and_shares_its_fate(tmp_path):
    (tmp_path / "job.py").write_text(JOB)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

    def job(what):
        environment = os.environ | {"NROY_WARM_SERVER": server, "WHAT": what}
        return subprocess.Popen([sys.executable, "job.py"], cwd=tmp_path, env=environment, **pipes)

    with subprocess.Popen([sys.executable, "-c", MAIN], **pipes) as main:
        server = main.stdout.readline()
        folder = Path(server.split('"')[3]).parent
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700
        words = job("work").communicate()[0].split()
        assert words[:2] + words[4:] == [str(tmp_path), "work", "status", "3"]
        assert job("die").communicate()[0].endswith("status -1\n")
        with job("wait") as waiting:
            *_, preloaded, fork = waiting.stdout.readline().split()
            assert preloaded == "True" and int(fork) != waiting.pid
            waiting.kill()
        deadline = time.monotonic() + 20
        while alive(fork) and time.monotonic() < deadline:
            time.sleep(0.02)
        assert not alive(fork)
    assert not folder.exists()
    with job("alone") as alone:  # with the server gone, a job runs by itself
        assert alone.stdout.read().split()[1:] == ["alone", "False", str(alone.pid)]
