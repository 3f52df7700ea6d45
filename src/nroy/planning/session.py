"""One invocation of Snakemake: its configuration, its plan, and the functions that rules call."""

import json
import os
import re
import sys
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NoReturn
from urllib.parse import unquote

from nroy.config.study import DEFAULT_FILE
from nroy.errors import ERROR_MARK, NroyError
from nroy.planning import resources
from nroy.planning.closing import Closing
from nroy.planning.plan import Plan
from nroy.planning.resources import Needs, Request
from nroy.planning.workflow import Snakemake
from nroy.reading.configuration import is_for_nroy, make_config, read_layers, study_files, with_ranges
from nroy.stages.simulate_runs import INVOCATION
from nroy.stamps import digest
from nroy.storage.files import write_bytes
from nroy.storage.provenance import is_current

# Batch jobs get these from the main process: its configuration, its `--retries`, and a name for it.
CONFIGURATION, RETRIES = "NROY_CONFIGURATION", "NROY_RETRIES"
VARIABLES = (CONFIGURATION, RETRIES, INVOCATION)


def one_of(names: Iterable[object]) -> str:
    """A wildcard constraint that matches exactly these."""
    return "|".join(map(re.escape, sorted(map(str, names)))) or "(?!)"


def _stop(error: NroyError) -> NoReturn:
    """Snakemake would wrap an exception in a traceback."""
    print(f"{ERROR_MARK}{error}", file=sys.stderr)
    sys.exit(1)


class Session:
    """A batch job parses the Snakefile again on its node. It is given a frozen copy of the configuration,
    so that an edit made while it waits cannot reach it.

    nroy reads the files itself: Snakemake would merge in defaults, miss repeated keys and take 1e-3 as text.
    """

    def __init__(self, workflow: Any, checkpoints: Any) -> None:
        self.snakemake = snakemake = Snakemake(workflow, checkpoints)
        self._declared, frozen = snakemake.declared_files(), Path(os.environ.get(CONFIGURATION, ""))
        try:
            if not snakemake.main and frozen.is_file():
                self._files, raw = [str(frozen)], json.loads(frozen.read_bytes())
            else:
                self._files = study_files(self._declared, snakemake.given_files()) or [DEFAULT_FILE]
                raw = read_layers(self._files, snakemake.given_values())
            study = make_config(raw, self._files[0])
            self.raw = with_ranges(raw)
            self._text = json.dumps(self.raw, indent=2, default=str)
            self._copy = Path(study.config.results, "logs", "configurations", f"{digest(self._text)}.json")
            if not snakemake.main and not frozen.is_file() and frozen.name not in ("", self._copy.name):
                raise NroyError("the configuration was edited while this job waited. Run snakemake again.")
            self.plan = Plan(study, snakemake)
        except NroyError as error:
            _stop(error)
        ours = {CONFIGURATION: str(self._copy.absolute()), RETRIES: "0", INVOCATION: uuid.uuid4().hex}
        os.environ.update({name: ours[name] for name in ours if snakemake.main or name not in os.environ})
        self.closing = Closing(self.plan, snakemake)

    def start(self) -> None:
        """Before any job runs, and never in a dry run."""
        self.closing.outcome = "running"
        os.environ[RETRIES] = str(self.snakemake.add_attempt("simulate_runs"))
        try:
            if not self._copy.exists():
                write_bytes(self._copy, self._text.encode())
        except NroyError as error:
            _stop(error)

    def _refuse_late_files(self) -> None:
        """A `configfile:` line below the `include:` is read only after the plan has been made."""
        late = self.snakemake.declared_files()[len(self._declared) :]
        self._declared += late
        if not late or not self.snakemake.main:
            return
        read = {Path(file).resolve() for file in self._files}
        for file in late:
            if Path(file).resolve() not in read and is_for_nroy(file) and not self.snakemake.given_files():
                raise NroyError(
                    f'`configfile: "{file}"` comes too late for nroy, which has read {self._files[0]}. Move'
                    " that line of the Snakefile above the `include:`."
                )

    def _ask(self, method: Callable[..., Any], wildcards: Any) -> Any:
        """Call one of the plan's methods for the job with these wildcards."""
        given = {key: unquote(value) for key, value in wildcards.items()}
        if "scenario" in given:
            field = [given["field"]] if "field" in given else []
            arguments: list[Any] = [self.plan.folder(given["scenario"], int(given["wave"])), *field]
        else:
            arguments = [int(given[key]) for key in ("wave", "job") if key in given]
        try:
            self._refuse_late_files()
            return method(*arguments)
        except NroyError as error:
            self.closing.outcome = "refused"
            _stop(error)

    def planned(self, method: Callable[..., Any]) -> Callable[[Any], Any]:
        """A rule's function that gives what the plan names: paths, or the record of a job's settings."""
        return lambda wildcards: self._ask(method, wildcards)

    def users(self, method: Callable[..., list[str]]) -> Callable[[Any], list[str]]:
        """The same for the user's files. Those that Snakemake would misread are left to the provenance."""
        return lambda wildcards: [
            str(Path(path)) for path in self._ask(method, wildcards) if not set(path) & set("{}<>")
        ]

    def redo_unless_made_by(
        self, method: Callable[..., Any], output: str | Path
    ) -> Callable[[Any], list[str]]:
        """An input function that adds no file. It forces the job if no record vouches for its output."""

        def check(wildcards: Any) -> list[str]:
            path, settings = str(output).format(**dict(wildcards.items())), self._ask(method, wildcards)
            if self.snakemake.main and Path(path).exists() and not is_current(path, settings):
                self.snakemake.force(path)
            return []

        return check

    def design_to_simulate(self, wave: int, job: int) -> list[str]:
        """A job that has had its turn at all its runs is left alone, unless the command line asks for it."""
        source = self.plan.simulated[wave]
        asked = not self.snakemake.main or self.snakemake.is_asked_for("simulate_runs", source.receipt(job))
        return [source.design if asked or not source.is_done(job) else Snakemake.never_rerun(source.design)]

    def attempts_left(self, attempt: int) -> int:
        """A simulator's job's, with this one. 0 in the extra attempt, which only clears up after a kill."""
        return max(int(os.environ[RETRIES]) + 2 - attempt, 0)

    def threads(self, need: Callable[..., Needs]) -> Callable[[Any, Any, int], int]:
        """A rule's function. It names `input`, so that Snakemake asks again once the inputs are there."""
        return lambda wildcards, input, attempt: self._needs(need, wildcards, attempt).threads

    def memory(self, need: Callable[..., Needs]) -> Callable[[Any, Any, int], int]:
        return lambda wildcards, input, attempt: self._needs(need, wildcards, attempt).mem_mb

    def minutes(self, need: Callable[..., Needs]) -> Callable[[Any, Any, int], int]:
        return lambda wildcards, input, attempt: self._needs(need, wildcards, attempt).minutes

    def _needs(self, need: Callable[..., Needs], wildcards: Any, attempt: int) -> Request:
        if need is resources.simulate and not self.attempts_left(attempt):
            return Needs().request(1)
        return self._ask(lambda *where: need(self.plan, *where), wildcards).request(attempt)
