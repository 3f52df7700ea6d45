"""The simulator's runs. Each has a folder outside Snakemake's control, so that it is never deleted."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TypedDict

from nroy.errors import NroyError
from nroy.maths.space import Space, Value
from nroy.reading.tables.designs import Design, run_key
from nroy.stamps import digest
from nroy.storage.designs import Setting, design_names

OUTPUT, PARAMETERS, RECIPE = "output.nc", "parameters.json", "command.txt"  # in a run's folder
_SAME = 1e-8  # a spreadsheet that saves a design again keeps about nine digits


class Outcome(TypedDict, total=False):
    """A run's entry in a job's receipt. It has either `output` or `failure`."""

    run: str
    output: str
    other_command: bool  # an earlier command or template made the output
    failure: str
    signal: str  # what killed it


def run_folder(wave_folder: Path, run: str, setting: Setting) -> Path:
    """Named for the id and the parameters, so that output is never taken for that of other values."""
    return wave_folder / f"{re.sub(r'[^A-Za-z0-9_-]', '_', run)[:60]}_{digest([run, setting], 8)}"


def run_seed(wave: int, run: str) -> int:
    """From 1 to 2^31 - 1, which any model's integer holds. No edit of the configuration changes it."""
    return int(digest([wave, run], 8), 16) % (2**31 - 1) + 1


@dataclass(frozen=True)
class Runs:
    """One wave's folder of runs, under today's parameters. Those may have changed since a run was made."""

    path: Path
    space: Space

    def folders(self, run: str, setting: Setting) -> list[Path]:
        """Those in which this run was started at this setting."""
        own = run_folder(self.path, run, setting)
        others = [each for each in self._by_id[own.name.rpartition("_")[0]] if each != own]
        found = [each for each in others if self._is_of(each, run, setting)]
        return [own, *found] if own.exists() else found

    def finished(self, run: str, setting: Setting) -> Path | None:
        """The folder that holds its output."""
        return next((each for each in self.folders(run, setting) if (each / OUTPUT).exists()), None)

    def with_output(self) -> list[str]:
        """The ids of finished runs, as far as their folders' names spell them."""
        return [
            run for run, folders in self._by_id.items() if any((each / OUTPUT).exists() for each in folders)
        ]

    @cached_property
    def _by_id(self) -> dict[str, list[Path]]:
        folders = defaultdict(list)
        for folder in sorted(self.path.glob("*_????????")):
            folders[folder.name.rpartition("_")[0]].append(folder)
        return folders

    def _is_of(self, folder: Path, run: str, setting: Setting) -> bool:
        given = _given(folder)
        if run_folder(self.path, run, given) != folder or not agree(given, setting):
            return False
        if set(given) - set(setting) and not design_names([run]):
            return False  # the user's own row now stands for another setting; one that nroy issued cannot
        added = [name for name in self.space.names if name not in given]
        return all(setting[name] == self.space.default_setting.get(name) for name in added)


def _given(folder: Path) -> dict[str, Value]:
    """What the model was given; nothing, if that record is lost."""
    try:
        return dict(json.loads((folder / PARAMETERS).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def agree(given: Setting, setting: Setting) -> bool:
    """On the parameters that both have."""

    def same(a: Value, b: Value) -> bool:
        return a == b if isinstance(a, str) or isinstance(b, str) else math.isclose(a, b, rel_tol=_SAME)

    return bool(given) and all(same(given[name], setting[name]) for name in given if name in setting)


def require_own_runs(design: Design, outputs: Mapping[str, str]) -> None:
    """The last guard against a design that was edited after its runs were planned. Both go by `run_key`."""
    for run, setting in zip(design.ids, design.settings, strict=True):
        if run_key(run) in outputs:
            folder = Path(outputs[run_key(run)]).parent
            if folder != run_folder(folder.parent, run, setting) and not agree(_given(folder), setting):
                raise NroyError(
                    f"run {run} was made before its row of the design changed. Run snakemake again."
                )
