"""Simulate: runs of the user's model, and a receipt that says what came of each."""

import hashlib
import json
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from nroy.errors import NroyError, listing, repeated
from nroy.execution.shell import fill_command, run_command, signal_in
from nroy.reading.tables.designs import read_runs, run_key
from nroy.stages.jobs import SimulateJob
from nroy.storage.designs import Setting
from nroy.storage.files import read_json, write_bytes, write_json
from nroy.storage.runs import OUTPUT, PARAMETERS, RECIPE, Outcome, Runs, run_folder, run_seed
from nroy.storage.templates import Template

INVOCATION = "NROY_INVOCATION"  # a name that all the jobs of one `snakemake` share
_CANCEL_SECONDS = 2  # a judgement, as is the next
_POLL_SECONDS = 0.5
_FAILURE = "failure.json"  # so that no retry, nor the job after a pilot, pays for a failure again
_KILLED = "its job was killed before the run had finished, most likely for lack of time or memory."


@dataclass(frozen=True)
class Recipe:
    """How a run is made. Its text is kept with each run, so that a later change can be told."""

    command: str
    templates: Sequence[Template]

    @classmethod
    def read(cls, command: str, paths: Sequence[str], parameters: Sequence[str]) -> "Recipe":
        """Refuses what would spoil every run."""
        templates = [Template.read(path, parameters) for path in paths]
        if twice := repeated(each.path.name for each in templates):
            raise NroyError(f"two templates are named {listing(twice)}, and share a folder. Rename one.")
        if "{output}" not in command and not any("output" in each.names for each in templates):
            raise NroyError(
                "the model is not told where to write. Put {output} in the command, or {{ output }} in a"
                " template."
            )
        return cls(command, templates)

    @cached_property
    def text(self) -> bytes:
        lines = [f"# {each.path.name} {hashlib.sha256(each.content).hexdigest()}" for each in self.templates]
        return "\n".join([self.command, *sorted(lines)]).encode()

    def made(self, folder: Path) -> bool:
        """Whether it was the last to be tried in this run's folder."""
        return (folder / RECIPE).exists() and (folder / RECIPE).read_bytes() == self.text


class Batch:
    """One job's rows of a design. `latency` is how many seconds output may take to appear."""

    def __init__(self, job: SimulateJob, receipt: str, threads: int = 1, latency: float = 0) -> None:
        self.job, self.threads, self.latency = job, threads, latency
        self.runs = Runs(Path(receipt).parent, job.space)
        self.recipe = Recipe.read(job.command, job.files, job.space.columns)
        design, barred = read_runs([job.design], job.space, job.exclude), set(map(run_key, job.exclude))
        rows = list(zip(design.ids, design.settings, strict=True))[slice(*job.rows)]
        self.settings = {run: setting for run, setting in rows if run_key(run) not in barred}

    def known(self, run: str) -> Outcome | None:
        """A finished run is never repeated. Nor is a failed one, within one invocation."""
        if folder := self.runs.finished(run, self.settings[run]):
            other = (folder / RECIPE).exists() and not self.recipe.made(folder)
            return {"run": run, "output": str(folder / OUTPUT), "other_command": other}
        note = self._folder(run) / _FAILURE
        if note.exists() and (failed := read_json(note))["invocation"] == os.environ.get(INVOCATION, ""):
            return {"run": run, "failure": failed["failure"]}
        return None

    def outcome(self, run: str) -> Outcome:
        """Makes the run, unless it is known."""
        if known := self.known(run):
            return known
        outcome = self._make(run, self.settings[run])
        if outcome.get("signal") == "SIGINT":
            raise NroyError(f"run {run} was interrupted. Finished runs are kept; run snakemake again.")
        if "failure" in outcome:
            print(f"Run {run} failed: {outcome['failure']}", file=sys.stderr)
            # Cancelling a job signals its processes one by one. If the model was first, this one is next.
            time.sleep(_CANCEL_SECONDS)
            if "signal" not in outcome:  # a killed run may do better on a retry
                note = {"invocation": os.environ.get(INVOCATION), "failure": outcome["failure"]}
                write_json(self._folder(run) / _FAILURE, note)
        return outcome

    def give_up(self, run: str) -> Outcome:
        """For a run that its job never finished."""
        write_bytes(self._folder(run) / RECIPE, self.recipe.text)
        write_bytes(self._folder(run) / PARAMETERS, json.dumps(self.settings[run], indent=2).encode())
        return {"run": run, "failure": _KILLED}

    def _folder(self, run: str) -> Path:
        return run_folder(self.runs.path, run, self.settings[run])

    def _make(self, run: str, setting: Setting) -> Outcome:
        """Output gets its final name only after success, so that half a file is never taken for a run."""
        job, folder = self.job, self._folder(run)
        line, partial = self._prepare(run, setting, folder)
        seconds = job.timeout_minutes and 60 * job.timeout_minutes
        status = run_command(line, folder / "log.txt", self.threads, job.pipefail, seconds)
        if status == 0 and _appears(partial, self.latency):
            _keep(partial, folder / OUTPUT)
            return {"run": run, "output": str(folder / OUTPUT)}
        if shutil.disk_usage(folder).free < 2**20:  # no fault of this run, so it must not count as failed
            raise NroyError(f"the disk that holds {folder} is full. Free some space and run again.")
        outcome: Outcome = {"run": run}
        cause = f"exited with status {status}" if status else "wrote no output"
        if status is None:
            cause = f"was ended after timeout_minutes, {job.timeout_minutes:g}"
        elif status == 0 and partial.is_symlink():
            cause = f"left only a link to {partial.resolve()}, where there is no output"
        elif killer := signal_in(status):
            outcome["signal"] = killer
            cause = f"was killed by {killer}" if status < 0 else f"{cause}, as when killed by {killer}"
        last = _last_line(folder / "log.txt")
        outcome["failure"] = f"the simulator {cause} ({last}); see {folder / 'log.txt'}."
        return outcome

    def _prepare(self, run: str, setting: Setting, folder: Path) -> tuple[str, Path]:
        """The command line, and where it is to write. Nothing of an earlier attempt is left in its way."""
        write_bytes(folder / PARAMETERS, json.dumps(setting, indent=2).encode())
        write_bytes(folder / RECIPE, self.recipe.text)
        (folder / _FAILURE).unlink(missing_ok=True)
        directory = folder.absolute() / "work"
        for abandoned in (directory, *folder.glob("partial-*")):
            shutil.rmtree(abandoned, ignore_errors=True)
        # A new name each time, since a model that outlived its job may still be writing.
        partial = Path(tempfile.mkdtemp(prefix="partial-", dir=folder)).absolute() / OUTPUT
        values = {
            "run": run,
            "seed": str(run_seed(self.job.wave, run)),
            "directory": str(directory),
            "output": str(partial),
            "threads": str(self.threads),
        }
        if "{directory}" in self.recipe.command or self.recipe.templates:
            directory.mkdir(exist_ok=True)
        for template in self.recipe.templates:
            write_bytes(directory / template.path.name, template.filled({**values, **setting}))
            (directory / template.path.name).chmod(template.path.stat().st_mode | 0o200)
        paths = {"parameters": str(folder.absolute() / PARAMETERS), "python": sys.executable}
        return fill_command(self.recipe.command, values | paths), partial


def simulate_runs(
    job: SimulateJob, output: str, threads: int = 1, last_attempt: bool = True, latency: float = 0
) -> None:
    """Before the last attempt a run that a signal killed fails the job, to be retried with more memory."""
    note = {"invocation": os.environ.get(INVOCATION), "error": None}
    write_json(_attempt_note(output), note)
    try:
        outcomes = _outcomes(Batch(job, output, threads, latency), last_attempt)
    except (Exception, KeyboardInterrupt) as error:
        write_json(_attempt_note(output), note | {"error": str(error) or "interrupted."})
        raise
    write_json(output, {"runs": outcomes})
    _attempt_note(output).unlink()


def _outcomes(batch: Batch, last_attempt: bool) -> list[Outcome]:
    """Every run has its turn before a killed one fails the job, so that a retry makes only that."""
    outcomes = [batch.outcome(run) for run in batch.settings]
    if killed := [outcome["run"] for outcome in outcomes if "signal" in outcome]:
        if not last_attempt:
            raise NroyError(
                f"run {listing(killed, 3)} was killed, and will be tried again with twice the memory and"
                " time. Finished runs are kept."
            )
        _say_left_out(killed)
    return outcomes


def leave_out_unfinished(job: SimulateJob, output: str) -> None:
    """After a job's last attempt has failed. If it was killed, write the receipt that it could not."""
    path = _attempt_note(output)
    note = read_json(path) if path.exists() else None
    if note is None or note["invocation"] != os.environ.get(INVOCATION):
        raise NroyError("a job of the simulator never started. See Snakemake's messages above.")
    if note["error"]:
        raise NroyError(note["error"])
    batch = Batch(job, output)
    outcomes = [batch.known(run) or batch.give_up(run) for run in batch.settings]
    if killed := [outcome["run"] for outcome in outcomes if outcome.get("failure") == _KILLED]:
        _say_left_out(killed)
    write_json(output, {"runs": outcomes})
    path.unlink()


def _attempt_note(receipt: str) -> Path:
    """It outlasts a job that fails, and holds an error unless the job was killed."""
    return Path(receipt).with_name(f"attempt_{Path(receipt).name}")


def _say_left_out(killed: Sequence[str]) -> None:
    print(
        f"Run {listing(killed, 3)} is left out, with no retry left. If it lacked memory or time, raise"
        " simulator.mem_mb, minutes_per_run or --retries, and add `--forcerun simulate_runs`.",
        file=sys.stderr,
    )


def _appears(path: Path, seconds: float) -> bool:
    """On a shared file system, what another node wrote may show late, and in part at first."""

    def size() -> int:
        list(path.parent.iterdir())  # listing a folder makes NFS look again
        return path.stat().st_size if path.exists() else 0

    deadline, earlier = time.monotonic() + seconds, size()
    if earlier:
        return True
    while earlier or time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
        if (now := size()) and now == earlier:
            return True
        earlier = now
    return False


def _keep(partial: Path, finished: Path) -> None:
    """A relative link would dangle if it were moved, so it is made anew."""
    if partial.is_symlink() and not partial.readlink().is_absolute():
        target = os.path.relpath(partial.resolve(), finished.parent.resolve())
        partial.unlink()
        partial.symlink_to(target)
    partial.replace(finished)
    if not any(partial.parent.iterdir()):
        partial.parent.rmdir()


def _last_line(log: Path) -> str:
    """A model's log may be far too long to read whole."""
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - 2**16, 0))
        lines = file.read().decode(errors="replace").strip().splitlines()
    return lines[-1].strip()[:200] if lines else "no message"
