"""Simulate: runs of the user's model. Their output is outside Snakemake's control, so it is never deleted."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import TypedDict

from nroy.errors import NroyError, listing
from nroy.maths.space import Value
from nroy.reading.tables.designs import read_design
from nroy.stages.jobs import SimulateJob
from nroy.storage.files import write_bytes, write_json
from nroy.storage.folders import run_folder

_CANCEL_SECONDS = 2


class Outcome(TypedDict, total=False):
    """A run's entry in the receipt. It has either `output` or `failure`."""

    run: str
    output: str
    other_command: bool  # an earlier command made the output
    failure: str
    signal: str  # what killed it


def simulate_runs(job: SimulateJob, output: str, threads: int = 1, last_attempt: bool = True) -> None:
    """Run the job's rows of the design, and write a receipt that says what came of each.

    Before the last attempt a run that a signal killed fails the job, so that it is retried with more memory.
    """
    space, rows, command = job.space, job.rows, job.command
    table, outcomes = read_design(job.design, space), []
    for name, row in zip(table.ids[slice(*rows)], table.values[slice(*rows)], strict=True):
        values = space.setting(row)
        outcome = _simulate(run_folder(Path(output).parent, name, values), name, values, command, threads)
        outcomes.append(outcome)
        if outcome.get("signal") == "SIGINT":
            raise NroyError(f"run {name} was interrupted. Finished runs are kept; run snakemake again.")
        if "failure" in outcome:
            print(f"Run {name} failed: {outcome['failure']}", file=sys.stderr)
    killed = [outcome["run"] for outcome in outcomes if "signal" in outcome]
    if killed and not last_attempt:
        raise NroyError(
            f"run {listing(killed, 3)} was killed, and will be tried again with twice the memory and time."
            " Finished runs are kept."
        )
    if any("failure" in outcome for outcome in outcomes):
        # Cancelling a job signals its processes one by one. If the simulator was first, this one is next.
        time.sleep(_CANCEL_SECONDS)
    if killed:
        print(
            f"Run {listing(killed, 3)} is left out, with no retry left. If it lacked memory, raise"
            " simulator.mem_mb or --retries, and add `--forcerun simulate_runs`.",
            file=sys.stderr,
        )
    write_json(output, {"runs": outcomes})


def fill_command(command: str, values: dict[str, str]) -> str:
    """Each value becomes one shell word, whether or not the user put quotes round its placeholder."""
    quote = ""

    def replace(match: re.Match[str]) -> str:
        nonlocal quote
        if match[1]:
            return quote + shlex.quote(values[match[1]]) + quote  # step out of any open quotation
        if match[0] in ("'", '"') and quote in ("", match[0]):
            quote = "" if quote else match[0]
        return match[0]

    return re.sub(r"(?<!\$)\{(" + "|".join(values) + r")\}|\\.|['\"]", replace, command)


def _simulate(folder: Path, name: str, values: dict[str, Value], command: str, threads: int) -> Outcome:
    finished, record, log = folder / "output.nc", folder / "command.txt", folder / "log.txt"
    if finished.exists():
        return {
            "run": name,
            "output": str(finished),
            "other_command": record.exists() and record.read_bytes() != command.encode(),
        }
    write_bytes(folder / "parameters.json", json.dumps(values, indent=2).encode())
    write_bytes(record, command.encode())
    for abandoned in folder.glob("partial-*"):
        shutil.rmtree(abandoned, ignore_errors=True)
    partial = Path(tempfile.mkdtemp(prefix="partial-", dir=folder)).absolute() / "output.nc"
    paths = {"parameters": str(folder.absolute() / "parameters.json"), "output": str(partial)}
    line = fill_command(command, paths | {"run": name, "python": sys.executable, "threads": str(threads)})
    environment = {
        key: str(threads) if key.endswith("_THREADS") else value for key, value in os.environ.items()
    }
    with log.open("wb") as file:
        status = subprocess.run(
            line, shell=True, stdin=subprocess.DEVNULL, stdout=file, stderr=file, env=environment
        ).returncode
    if status == 0 and partial.exists() and partial.stat().st_size:
        partial.replace(finished)
        if not any(partial.parent.iterdir()):
            partial.parent.rmdir()
        return {"run": name, "output": str(finished)}
    if shutil.disk_usage(folder).free < 2**20:  # no fault of this run, so it must not be recorded as failed
        raise NroyError(f"the disk that holds {folder} is full. Free some space and run again.")
    outcome: Outcome = {"run": name}
    cause = f"exited with status {status}" if status else "wrote no output"
    if killer := _signal_in(status):
        outcome["signal"] = killer
        cause = f"was killed by {killer}" if status < 0 else f"{cause}, as when killed by {killer}"
    last = next(
        (line for line in reversed(log.read_text(errors="replace").splitlines()) if line.strip()),
        "no message",
    )
    outcome["failure"] = f"the simulator {cause} ({last.strip()[:200]}); see {log}."
    return outcome


def _signal_in(status: int) -> str | None:
    """Python reports signal n as -n. A shell, srun or mpirun reports it as 128 + n."""
    number = -status if status < 0 else status - 128
    names = {each.value: each.name for each in signal.Signals}
    return names.get(number, f"signal {number}" if status < 0 else None)
