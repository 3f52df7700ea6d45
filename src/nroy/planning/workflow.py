"""What a plan needs of the workflow around it, and all that nroy asks of Snakemake beyond its manual.

tests/workflow/test_snakemake.py fails when a release of Snakemake changes any of that.
"""

import shlex
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from nroy.reading.locate import matching_files
from nroy.storage.folders import WaveFolder, escaped

_DEEPEST = 30  # users' rules in a row; more is taken for a circle


class Workflow:
    """On its own it stands for no workflow at all, as under `nroy check`: no rule can make a file."""

    def targets(self) -> Collection[str]:
        """As given on the command line."""
        return ()

    def has_rule(self, path: str) -> bool:
        """Whether one of the user's rules has this output."""
        return False

    def can_make(self, path: str) -> bool:
        """Whether such a rule also has, or can be given, its inputs."""
        return False

    def files_for(self, pattern: str) -> list[str]:
        """The files that a pattern stands for, or the one that such a rule will make."""
        return matching_files(pattern) or ([pattern] if self.can_make(pattern) else [])

    def hint(self, path: str) -> str:
        """What to add when a file is missing."""
        return f" If a rule of yours makes it, run `snakemake --cores 1 {shlex.quote(path)}` first."

    def await_summary(self, folder: WaveFolder) -> None:
        """Called before a summary is read. In a workflow, planning starts again once it is up to date."""

    def await_design(self, wave: int) -> None:
        """The same, before reading a design that a rule makes."""


class Snakemake(Workflow):
    """Made from a Snakefile's `workflow` and `checkpoints`, while nroy's own rules are being read."""

    def __init__(self, workflow: Any, checkpoints: Any) -> None:
        self._workflow, self._checkpoints = workflow, checkpoints
        self._rules_folder = str(workflow.current_basedir)
        self.main: bool = workflow.is_main_process  # and not a batch job, which parses the Snakefile again

    # The command line and the Snakefile

    def given_files(self) -> list[str]:
        """Those of `--configfile`."""
        return list(map(str, self._workflow.config_settings.configfiles))

    def declared_files(self) -> list[str]:
        """Those of the `configfile:` lines that have been read so far."""
        return list(map(str, self._workflow.configfiles[len(self.given_files()) :]))

    def given_values(self) -> dict[str, Any]:
        """Those of `--config`."""
        return dict(self._workflow.config_settings.config or {})

    def targets(self) -> Collection[str]:
        return self._workflow.dag_settings.targets

    def is_asked_for(self, rule: str, output: str) -> bool:
        """Whether the command line forces this job, or names its output."""
        asked = self._workflow.dag_settings
        named = {str(Path(each)) for each in (*asked.forcerun, *asked.targets)}
        return asked.forceall or rule in named or output in named

    def latency_wait(self) -> int:
        """The seconds of `--latency-wait`; 0 where no job will run, as under `--report`."""
        settings = self._workflow.execution_settings
        return settings.latency_wait if settings else 0

    # Which jobs run

    def force(self, output: str) -> None:
        """Have a job redone. Snakemake's triggers miss imported code, and are lost with `.snakemake/`."""
        if self._workflow.dag is not None:
            self._workflow.dag.forcefiles.add(output)

    @staticmethod
    def never_rerun(path: str) -> str:
        """An input that nothing makes: Snakemake then drops the job, and takes its output as it is.

        `ancient` is not enough. A newer script, as after any upgrade, would still start the job.
        """
        return f"{path}.already-run"

    def add_attempt(self, rule: str) -> int:
        """Give a rule one retry more than the user asked for, which is returned."""
        found = self._workflow.get_rule(rule)
        found.restart_times += 1
        return found.restart_times - 1

    def keep_handlers(self) -> None:
        """Snakemake holds one handler for each event. A user's is to follow nroy's, and not replace it."""

        def adding(register: Callable[..., None], ours: Callable[[], object]) -> Callable[..., None]:
            return lambda theirs: register(lambda log: (ours(), theirs(log)))

        workflow = self._workflow
        for event in ("onstart", "onsuccess", "onerror"):
            setattr(workflow, event, adding(getattr(workflow, event), workflow.globals[event]))

    @staticmethod
    def locks() -> set[Path]:
        """What a running Snakemake holds in this folder, and a killed one leaves."""
        return set(Path(".snakemake", "locks").glob("*.lock"))

    def await_summary(self, folder: WaveFolder) -> None:
        if self.main:
            self._checkpoints.evaluate_wave.get(scenario=escaped(folder.scenario), wave=folder.wave)

    def await_design(self, wave: int) -> None:
        if self.main:
            self._checkpoints.await_design.get(wave=wave)

    # The user's rules

    def has_rule(self, path: str) -> bool:
        return any(not self._is_own(rule) for rule in self._makers(path))

    def can_make(self, path: str, depth: int = 0) -> bool:
        if "*" in path:  # a rule would take it for the value of a wildcard
            return False
        from_nroy = depth > 0 and any(self._is_own(rule) for rule in self._makers(path))
        rules = [rule for rule in self._makers(path) if not self._is_own(rule)]
        return from_nroy or (depth < _DEEPEST and any(self._has_inputs(rule, path, depth) for rule in rules))

    def hint(self, path: str) -> str:
        return " The rule that makes it lacks an input." if self.has_rule(path) else ""

    def _is_own(self, rule: Any) -> bool:
        return str(rule.basedir) == self._rules_folder

    def _makers(self, path: str) -> list[Any]:
        return [rule for rule in self._workflow.rules if rule.is_producer(str(Path(path)))]

    def _has_inputs(self, rule: Any, path: str, depth: int) -> bool:
        try:
            inputs = rule.expand_input(rule.get_wildcards(str(Path(path))))[0]
        except Exception:  # the user's input function: Snakemake will say what is wrong with it
            return True
        return all(
            each.is_storage or Path(each).exists() or self.can_make(each, depth + 1) for each in inputs
        )
