"""Local jobs start as forks of a process that has already imported the libraries, which saves a second each.

A rule's script hands itself over, through a socket in a folder that only the user can enter, and waits. The
fork runs that script with the job's own folder, environment and streams, and ends if the job is killed.
"""

import atexit
import contextlib
import json
import os
import runpy
import select
import signal
import socket
import sys
import threading
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

SWITCH = "NROY_WARM_START"  # set it to 0 to have every job start afresh
_SERVER = "NROY_WARM_SERVER"
_report: list[socket.socket] = []  # in a fork, where its status goes


class Server:
    """It imports the modules in turn, serves with as many as it has got to, and ends with this process."""

    def __init__(self, modules: Sequence[str]) -> None:
        import shutil
        import subprocess
        import tempfile

        self._process = None
        os.environ.pop(_SERVER, None)
        if sys.platform != "linux" or os.environ.get(SWITCH) == "0":  # elsewhere, forking is not safe
            return
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as listener:
            folder = tempfile.mkdtemp(prefix="nroy-")
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            self._address = str(Path(folder, "jobs"))
            listener.bind(self._address)
            listener.listen(256)
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(listener.fileno()), *modules],
                bufsize=0,
                stdin=subprocess.PIPE,
                pass_fds=[listener.fileno()],
            )
            atexit.register(self.stop)

    def offer(self, more_modules: Sequence[str] = ()) -> None:
        """To the jobs that this process starts from now on."""
        if self._process and self._process.stdin:
            with contextlib.suppress(OSError):
                self._process.stdin.write(" ".join(more_modules).encode())
                os.environ[_SERVER] = json.dumps([sys.executable, self._address])

    def stop(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()


def hand_over() -> int | None:
    """Have the server run this script. Gives its exit status; None if it has to run here; -1 if it died."""
    python, address = json.loads(os.environ.pop(_SERVER, '["", ""]'))
    if _report or python != sys.executable:
        return None
    with socket.socket(socket.AF_UNIX) as server:
        try:
            server.connect(address)
            socket.send_fds(server, [b"."], [0, 1, 2])
            server.sendall(json.dumps([sys.argv[0], str(Path.cwd()), dict(os.environ)]).encode() + b"\n")
            if not server.recv(1):
                return None
        except OSError:
            return None
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # the fork then ends too
        status = server.recv(1)
    return status[0] if status else -1


def end(status: int) -> NoReturn:
    """Every file is closed by now, and taking the libraries apart would add half a second."""
    sys.stdout.flush()
    sys.stderr.flush()
    for job in _report:
        job.sendall(bytes([status]))
    os._exit(status)


def _run(job: socket.socket) -> NoReturn:
    def end_with_job() -> None:
        with contextlib.suppress(OSError):
            job.recv(1)
        os._exit(1)

    try:
        for number, stream in enumerate(socket.recv_fds(job, 1, 3)[1]):
            os.dup2(stream, number)
        script, folder, environment = json.loads(job.makefile("rb").readline())
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        job.sendall(b".")
        _report.append(job)
        threading.Thread(target=end_with_job, daemon=True).start()
        runpy.run_path(script, run_name="__main__")
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(1)


def serve(listener: socket.socket, modules: list[str]) -> None:
    import gc
    import importlib

    from nroy.execution.threads import use_one_thread_for_libraries

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    use_one_thread_for_libraries()
    gc.set_threshold(100_000)
    while True:
        ready = select.select([listener, sys.stdin], [], [], 0 if modules else 0.1)[0]
        if sys.stdin in ready:
            if not (more := os.read(sys.stdin.fileno(), 4096)):
                return
            modules += more.decode().split()
        elif ready:
            with listener.accept()[0] as job:
                gc.freeze()
                if not os.fork():
                    listener.close()
                    _run(job)
        elif modules:
            with contextlib.suppress(Exception):  # a job that needs it will say what is wrong
                importlib.import_module(modules.pop(0))
        with contextlib.suppress(ChildProcessError):
            os.waitpid(-1, os.WNOHANG)


if __name__ == "__main__":
    from nroy.execution import warm_start  # the copy that jobs import

    warm_start.serve(socket.socket(fileno=int(sys.argv[1])), sys.argv[2:])
