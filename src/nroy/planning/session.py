"""One invocation of Snakemake: its configuration, its plan, and the functions that rules call."""

import atexit
import gc
import json
import os
import re
import sys
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any, NoReturn
from urllib.parse import unquote

from nroy.config.study import DEFAULT_FILE
from nroy.errors import ERROR_MARK, NroyError
from nroy.execution.warm_start import Server
from nroy.planning.closing import Closing
from nroy.planning.plan import Plan
from nroy.planning.resources import Needs
from nroy.planning.workflow import Workflow
from nroy.reading.configuration import make_config, read_layers, with_ranges
from nroy.stages.running import Sealed
from nroy.stamps import digest
from nroy.storage.files import write_bytes
from nroy.storage.folders import WaveFolder, escaped
from nroy.storage.provenance import is_current

CONFIGURATION, RETRIES = "NROY_CONFIGURATION", "NROY_RETRIES"  # passed on to batch jobs
_PRELOADED = (  # in the order in which a rerun needs them, a few tenths of a second at a time
    "snakemake.iocontainers",
    "nroy.stages.find_basis",
    "numba",
    "scipy.linalg",
    "nroy.execution.numba_ready",
    "scipy.optimize",
    "nroy.stages.evaluate_wave",
    "dask.threaded",
    "nroy.stages.design_runs",
    "nroy.stages.report_wave",
)
_FOR_NEW_RUNS = ("nroy.stages.fit_emulators", "scipy.stats", "nroy.stages.ingest_field", "dask.array")
_DEEPEST = 30  # users' rules in a row


def one_of(names: Iterable[object]) -> str:
    """A wildcard constraint that matches exactly these."""
    return "|".join(map(re.escape, sorted(map(str, names)))) or "(?!)"


def _stop(error: NroyError) -> NoReturn:
    print(f"{ERROR_MARK}{error}", file=sys.stderr)
    sys.exit(1)


class Session(Workflow):
    """A batch job parses the Snakefile again on its node. It is given a frozen copy of the configuration,
    so that an edit made while it waits cannot reach it.

    nroy reads the files itself: Snakemake would merge in defaults, miss repeated keys and take 1e-3 as text.
    """

    def __init__(self, workflow: Any, checkpoints: Any) -> None:
        self.workflow, self.checkpoints, self.main = workflow, checkpoints, workflow.is_main_process
        self._server = Server(_PRELOADED) if self.main else None  # it imports while Snakemake plans
        self._rules_folder = str(workflow.current_basedir)
        given, frozen = workflow.config_settings, Path(os.environ.get(CONFIGURATION, ""))
        try:
            if not self.main and frozen.is_file():
                self.raw = json.loads(frozen.read_bytes())
            else:
                self.raw = read_layers(given.configfiles, dict(given.config or {}))
            study = make_config(self.raw, str(next(iter(given.configfiles), DEFAULT_FILE)))
            self.raw = with_ranges(self.raw)
            self._text = json.dumps(self.raw, indent=2, default=str)
            self._copy = Path(study.config.results, "logs", "configurations", f"{digest(self._text)}.json")
            if not self.main and frozen.name and not frozen.is_file() and frozen.name != self._copy.name:
                raise NroyError("the configuration was edited while this job waited. Run snakemake again.")
            self.plan = Plan(study, self)
        except NroyError as error:
            _stop(error)
        if self.main:
            os.environ[CONFIGURATION], os.environ[RETRIES] = str(self._copy.absolute()), "0"
            workflow.register_envvars(CONFIGURATION, RETRIES)
        atexit.register(gc.freeze)  # or collecting the libraries' objects takes half a second at the end
        self.closing = Closing(self.plan, speak=self.main)

    def start(self) -> None:
        """Before any job runs, and never in a dry run."""
        self.closing.outcome = "running"
        os.environ[RETRIES] = str(self.workflow.get_rule("simulate_runs").restart_times)
        compute = self.plan.config.compute  # a job that starts workers must be able to clear up after them
        local = self.workflow.local_exec and not (compute.jobqueue or compute.scheduler)
        if self._server and local:
            rules = {job.rule.name for job in self.workflow.dag.needrun_jobs()}
            self._server.offer(_FOR_NEW_RUNS if "ingest_field" in rules or self.plan.config.simulator else ())
        elif self._server:
            self._server.stop()
        try:
            if not self._copy.exists():
                write_bytes(self._copy, self._text.encode())
        except NroyError as error:
            _stop(error)

    def keep_handlers(self) -> None:
        """Snakemake holds one handler for each event. A user's is to follow nroy's, and not replace it."""

        def adding(register: Callable[..., None], ours: Callable[[], object]) -> Callable[..., None]:
            return lambda theirs: register(lambda log: (ours(), theirs(log)))

        for event in ("onstart", "onsuccess", "onerror"):
            setattr(self.workflow, event, adding(getattr(self.workflow, event), self.workflow.globals[event]))

    def retries(self) -> int:
        return int(os.environ.get(RETRIES, 0))

    def design_to_simulate(self, wave: int, job: int) -> list[str]:
        """For a finished wave, a file that cannot be made: Snakemake then takes its receipts as they are."""
        source, asked = self.plan.sources[wave], self.workflow.dag_settings
        forced = (
            not self.main
            or asked.forceall
            or asked.forcerun
            or any("runs" in Path(each).parts for each in asked.targets)
        )
        return [source.design + ".already-run" * (not forced and source.settled)]

    def targets(self) -> Collection[str]:
        return self.workflow.dag_settings.targets

    def await_summary(self, folder: WaveFolder) -> None:
        if self.main:
            self.checkpoints.evaluate_wave.get(scenario=escaped(folder.scenario), wave=folder.wave)

    def await_design(self, wave: int) -> None:
        if self.main:
            self.checkpoints.await_design.get(wave=wave)

    def _is_own(self, rule: Any) -> bool:
        return str(rule.basedir) == self._rules_folder

    def _makers(self, path: str) -> list[Any]:
        return [rule for rule in self.workflow.rules if rule.is_producer(str(Path(path)))]

    def has_rule(self, path: str) -> bool:
        return any(not self._is_own(rule) for rule in self._makers(path))

    def can_make(self, path: str, depth: int = 0) -> bool:
        from_nroy = depth > 0 and any(self._is_own(rule) for rule in self._makers(path))
        rules = [rule for rule in self._makers(path) if not self._is_own(rule)]
        return from_nroy or (depth < _DEEPEST and any(self._has_inputs(rule, path, depth) for rule in rules))

    def hint(self, path: str) -> str:
        return " The rule that makes it lacks an input." * self.has_rule(path)

    def _has_inputs(self, rule: Any, path: str, depth: int) -> bool:
        try:
            inputs = rule.expand_input(rule.get_wildcards(str(Path(path))))[0]
        except Exception:  # the user's input function: Snakemake will say what is wrong with it
            return True
        return all(
            each.is_storage or Path(each).exists() or self.can_make(each, depth + 1) for each in inputs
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
            return method(*arguments)
        except NroyError as error:
            self.closing.outcome = "refused"
            _stop(error)

    def planned(self, method: Callable[..., Any]) -> Callable[[Any], Any]:
        """A rule's function that gives the paths that the plan names."""
        return lambda wildcards: self._ask(method, wildcards)

    def settings(self, method: Callable[..., Any]) -> Callable[[Any], Sealed]:
        """The same for the record of its settings."""
        return lambda wildcards: Sealed(self._ask(method, wildcards))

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
            dag = self.workflow.dag
            if self.main and dag is not None and Path(path).exists() and not is_current(path, settings):
                dag.forcefiles.add(path)
            return []

        return check

    def threads(self, need: Callable[..., Needs]) -> Callable[[Any], int]:
        return lambda wildcards: self._needs(need, wildcards).threads

    def memory(self, need: Callable[..., Needs]) -> Callable[[Any, Any, int], int]:
        return lambda wildcards, input, attempt: self._needs(need, wildcards).memory(attempt)

    def minutes(self, need: Callable[..., Needs]) -> Callable[[Any, Any, int], int]:
        return lambda wildcards, input, attempt: self._needs(need, wildcards).minutes(attempt)

    def _needs(self, need: Callable[..., Needs], wildcards: Any) -> Needs:
        return self._ask(lambda *where: need(self.plan, *where), wildcards)
