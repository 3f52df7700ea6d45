"""The last words on the terminal, after Snakemake's own: the verdict, or the errors that scrolled past."""

import atexit
import contextlib
import sys
import time
from pathlib import Path

from nroy.config.study import DEFAULT
from nroy.errors import ERROR_MARK, NroyError
from nroy.planning.plan import EXTRAS, Plan
from nroy.report.verdict import terminal_lines
from nroy.storage.files import read_json


class Closing:
    def __init__(self, plan: Plan, speak: bool) -> None:
        self.plan, self.began, self.home = plan, time.time() - 1, Path.cwd()
        self.outcome = "idle"
        if speak:
            atexit.register(self._print)

    def _print(self) -> None:
        elsewhere = Path.cwd() != self.home  # Snakemake has left the study's folder by now
        with contextlib.suppress(OSError, NroyError), contextlib.chdir(self.home):
            if lines := self._lines():
                print("\n" + "\n".join([f"In {self.home}:"] * elsewhere + lines), file=sys.stderr)

    def _lines(self) -> list[str]:
        plan = self.plan
        if self.outcome == "failed":
            logs = [
                path
                for path in Path(plan.results, "logs").rglob("*.log")
                if path.stat().st_mtime >= self.began
            ]
            texts = [path.read_text("utf-8", "replace").partition(ERROR_MARK) for path in sorted(logs)]
            return [mark + text.strip() for _, mark, text in texts if mark]
        lines = self._verdicts() if self.outcome == "succeeded" else []
        if plan.waiting and self.outcome in ("idle", "succeeded"):
            lines.append(plan.waiting.waiting_message())
        return lines

    def _verdicts(self) -> list[str]:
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
