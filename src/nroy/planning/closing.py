"""The last words on the terminal, after Snakemake's own: the verdict, or the errors that scrolled past."""

import atexit
import contextlib
import sys
import time
from pathlib import Path
from typing import Literal

from nroy.config.study import DEFAULT
from nroy.errors import ERROR_MARK, NroyError
from nroy.planning.plan import EXTRAS, Plan
from nroy.planning.workflow import Snakemake
from nroy.report.verdict import terminal_lines
from nroy.stages.running import STARTED
from nroy.storage.files import read_json

_AFTER_A_KILL = (
    "Another snakemake is running in this folder, or one was killed here. If none is running, give your"
    " command once with `--unlock`, and then with `--rerun-incomplete`. Finished runs and results are kept."
)


class Closing:
    def __init__(self, plan: Plan, snakemake: Snakemake) -> None:
        self.plan, self.home, self.others_locks = plan, Path.cwd(), snakemake.locks()
        self.began = time.time() - 1  # some file systems keep whole seconds
        self.outcome: Literal["idle", "refused", "running", "succeeded", "failed"] = "idle"
        if snakemake.main:
            atexit.register(self._print)  # no handler follows a refusal, or a run with nothing to do

    def _print(self) -> None:
        heading = [f"In {self.home}:"] if Path.cwd() != self.home else []  # as after `--directory`
        with contextlib.suppress(OSError, NroyError), contextlib.chdir(self.home):
            if lines := self._lines():
                print("\n" + "\n".join(heading + lines), file=sys.stderr)

    def _lines(self) -> list[str]:
        """A lock that was there before and is there still means that Snakemake refused to start."""
        if self.outcome == "failed":
            return self._errors()
        if self.outcome == "idle" and self.others_locks & Snakemake.locks():
            return [_AFTER_A_KILL]
        lines = self._verdicts() if self.outcome == "succeeded" else []
        if self.plan.waiting and self.outcome in ("idle", "succeeded"):
            lines.append(self.plan.waiting.waiting_message())
        return lines

    def _errors(self) -> list[str]:
        """From the logs of this invocation's jobs."""
        errors = []
        for path in sorted(Path(self.plan.results, "logs").rglob("*.log")):
            text = path.read_text("utf-8", "replace") if path.stat().st_mtime >= self.began else ""
            if ERROR_MARK in text:
                errors.append(text[text.index(ERROR_MARK) :].strip())
            elif text == STARTED:
                errors.append(
                    f"{ERROR_MARK}the job of {path} was killed, most likely for lack of memory or time. Use"
                    " fewer cores, or add `--retries 1`, which doubles what a batch job asks for."
                )
        return errors

    def _verdicts(self) -> list[str]:
        """Each scenario's last wave, and the default's at the very end."""
        plan, lines = self.plan, []
        everything = set(plan.workflow.targets()) <= {"all", "study", *EXTRAS}
        last = plan.waiting.number - 1 if plan.waiting else len(plan.sources)

        def current(path: Path) -> bool:
            return path.exists() and (everything or path.stat().st_mtime >= self.began)

        for scenario in sorted(plan.study.scenarios, key=lambda name: name == DEFAULT):
            folders = [plan.folder(scenario, k) for k in range(1, last + 1)]
            if done := [folder for folder in folders if current(folder.path / "report.html")]:
                lines += terminal_lines(read_json(done[-1].summary), done[-1], brief=scenario != DEFAULT)
                table = Path(plan.results, "scenarios", f"wave{done[-1].wave}", "report.html")
                if scenario == DEFAULT and plan.config.scenarios and current(table):
                    lines.append(f"Scenarios side by side: {table}")
        return lines
