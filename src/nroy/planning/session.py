"""What the Snakefile calls: loading the plan, and the last words on the terminal."""

import atexit
import contextlib
import re
import sys
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

from nroy.config.study import DEFAULT
from nroy.errors import NroyError
from nroy.execution.job import ERROR_MARK
from nroy.planning.plan import EXTRAS, Plan
from nroy.planning.sources import WaveSource
from nroy.reading.configuration import load_config
from nroy.report.verdict import terminal_lines
from nroy.storage.files import read_json


def load_plan(
    files: Sequence[str | Path], overrides: dict[str, Any], targets: Callable[[], Collection[str]]
) -> Plan:
    """Reads the files itself: Snakemake would merge in defaults, miss repeated keys and take 1e-3 as text."""
    try:
        return Plan(load_config(files, overrides), targets)
    except NroyError as error:
        print(f"{ERROR_MARK}{error}", file=sys.stderr)
        sys.exit(1)


def one_of(names: Iterable[str]) -> str:
    """A wildcard constraint that matches exactly these."""
    return "|".join(map(re.escape, sorted(names))) or "(?!)"


class Closing:
    """Prints after Snakemake's own last lines: the verdict, or the errors that scrolled past."""

    def __init__(self, plan: Plan, speak: bool) -> None:
        self.plan, self.began, self.folder = plan, time.time() - 1, Path.cwd()
        self.outcome = "idle"
        if speak:
            atexit.register(self._print)

    def _print(self) -> None:
        elsewhere = Path.cwd() != self.folder  # Snakemake has left the study's folder by now
        with contextlib.suppress(OSError, NroyError), contextlib.chdir(self.folder):
            if lines := self._lines():
                print("\n" + "\n".join([f"In {self.folder}:"] * elsewhere + lines), file=sys.stderr)

    def _lines(self) -> list[str]:
        plan = self.plan
        if self.outcome == "failed":
            logs = [
                path
                for path in Path(plan.results, "logs").rglob("*.log")
                if path.stat().st_mtime >= self.began
            ]
            texts = [path.read_text(encoding="utf-8").partition("\n")[2].strip() for path in sorted(logs)]
            lines = [text for text in texts if text.startswith(ERROR_MARK)]
        else:
            lines = self._verdicts() if self.outcome == "succeeded" else []
            if plan.ready < len(plan.sources) and self.outcome in ("idle", "succeeded"):
                lines.append(WaveSource(plan.study, plan.ready + 1).waiting_message())
        return lines

    def _verdicts(self) -> list[str]:
        plan, lines = self.plan, []
        everything = set(plan.targets()) <= {"all", *EXTRAS}

        def current(path: Path) -> bool:
            return path.exists() and (everything or path.stat().st_mtime >= self.began)

        for scenario in sorted(plan.study.scenarios, key=lambda name: name == DEFAULT):
            folders = [plan.folder(scenario, k) for k in range(1, plan.ready + 1)]
            if done := [folder for folder in folders if current(folder.path / "report.html")]:
                lines += terminal_lines(read_json(done[-1].summary), done[-1], brief=scenario != DEFAULT)
                table = Path(plan.results, "scenarios", f"wave{done[-1].wave}", "report.html")
                if scenario == DEFAULT and plan.config.scenarios and current(table):
                    lines.append(f"Scenarios side by side: {table}")
        return lines
