"""Running a user's command: its placeholders, its shell, its time limit, and how it ended."""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path

import psutil

from nroy.execution.parallel import THREAD_VARIABLES

_GRACE_SECONDS = 5  # from SIGTERM to SIGKILL, for a launcher such as mpirun to end its ranks; a judgement
_CLOSERS = {'"': '"', "'": "'", "`": "`", "$(": ")", "(": ")", "#": "\n"}
_MARKS = r"""\\.|\$\(|['"`()\n]|(?<!\S)#"""  # an escaped character, or one of those


def fill_command(command: str, values: Mapping[str, str]) -> str:
    """Each value becomes one shell word, whatever quotes or `$(...)` the user put round its placeholder."""
    within = [""]  # what is open so far, innermost last

    def replace(match: re.Match[str]) -> str:
        """Fills in a placeholder, or notes what a mark opens or closes."""
        mark, inner = match[0], within[-1]
        if match[1]:
            return _as_word(values[match[1]], inner)
        if inner == "'" and mark.endswith("'"):  # in single quotes, a backslash is only a backslash
            mark = "'"
        if mark == _CLOSERS.get(inner):
            within.pop()
        elif mark in _CLOSERS and inner not in ("'", "#") and (inner != '"' or mark in ("$(", "`")):
            within.append(mark)
        return match[0]

    return re.sub(r"(?<!\$)\{(" + "|".join(values) + r")\}|" + _MARKS, replace, command)


def _as_word(value: str, within: str) -> str:
    if re.fullmatch(r"[\w@%+=:,./-]+", value):
        return value
    if within == "'":
        return value.replace("'", "'\\''")
    return re.sub(r'["$`\\]', r"\\\g<0>", value) if within == '"' else shlex.quote(value)


def run_command(line: str, log: Path, threads: int, pipefail: bool, seconds: float | None) -> int | None:
    """Gives the exit status, or None if the command took too long and was ended."""
    bash = ["bash", "-o" if pipefail else "+o", "pipefail", "-c", line]
    environment = dict.fromkeys(THREAD_VARIABLES, str(threads)) | dict(os.environ)
    if environment.get("HDF5_PLUGIN_PATH", "").endswith("netCDF4/plugins"):
        del environment["HDF5_PLUGIN_PATH"]  # importing netCDF4 set it, and it would hide the model's own
    with log.open("wb") as file, unwinding_when_cancelled():
        # With no limit it stays in the job's process group, and so shares the job's fate even under SIGKILL.
        group = None if seconds is None else 0
        process = subprocess.Popen(
            bash, stdin=subprocess.DEVNULL, stdout=file, stderr=file, env=environment, process_group=group
        )
        try:
            return process.wait(seconds)
        except subprocess.TimeoutExpired:
            return None
        finally:
            if process.returncode is None:
                _end_family(process.pid)
                process.wait()


def _end_family(leader: int) -> None:
    """Its group holds processes whose parent has gone; its descendants, those that left the group."""
    family = [psutil.Process(leader), *psutil.Process(leader).children(recursive=True)]
    for number in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, number)
        for process in family:
            with contextlib.suppress(psutil.Error):
                process.send_signal(number)
        if number == signal.SIGTERM:
            family = psutil.wait_procs(family, _GRACE_SECONDS)[1]


def signal_in(status: int) -> str | None:
    """Python reports signal n as -n. A shell, srun or mpirun reports it as 128 + n."""
    number = -status if status < 0 else status - 128
    names = {each.value: each.name for each in signal.Signals}
    return names.get(number, f"signal {number}" if status < 0 else None)


@contextlib.contextmanager
def unwinding_when_cancelled() -> Iterator[None]:
    """By default these signals end Python at once, which would leave behind whatever it has started."""

    def leave(number: int, frame: object) -> None:
        for each in taken:  # a batch system may send it again during the clearing up
            signal.signal(each, signal.SIG_IGN)
        sys.exit(128 + number)

    in_main = threading.current_thread() is threading.main_thread()
    taken = [n for n in (signal.SIGTERM, signal.SIGHUP) if in_main and signal.getsignal(n) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, leave)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
