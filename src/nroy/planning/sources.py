"""Where a wave's design is. Its runs come from the simulator (simulated.py) or the user (supplied.py)."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

from nroy.config.study import DEFAULT, StudyConfig
from nroy.errors import NroyError, listing
from nroy.limits import MAX_RUNS
from nroy.maths.space import Value
from nroy.planning.issued import IssuedDesign
from nroy.planning.workflow import Workflow
from nroy.reading.tables.designs import Design, read_runs, run_key, space_for
from nroy.stages.jobs import WaveRuns
from nroy.storage.designs import issued_folder, require_parameters
from nroy.storage.folders import WaveFolder


class WaveSource(ABC):
    """A design is the user's own table, or *ours*: made by nroy, from `runs` or as a `next_design.csv`.

    With `runs` or a simulator it gets a fixed copy, which no rule produces once it exists. So nothing
    upstream can make Snakemake replace it, or run the simulator again.
    """

    simulated: bool

    def __init__(
        self, study: StudyConfig, number: int, workflow: Workflow, earlier: Mapping[int, "WaveSource"]
    ) -> None:
        self.study, self.number, self.workflow, self.earlier = study, number, workflow, earlier
        self.wave, self.results = study.config.waves[number - 1], str(Path(study.config.results))
        self.excluded = set(map(run_key, self.wave.exclude))
        self.named = self._named_next_design()
        self.ours = self.wave.design is None or self.named is not None
        previous = WaveFolder(self.results, DEFAULT, number - 1) if number > 1 else None
        self.drawn_from = self.named or previous
        self.issued_for = self.drawn_from.wave + 1 if self.drawn_from else 1
        fixed = self.wave.design is None or (self.ours and self.simulated)
        self.copy = IssuedDesign(study, number, self.named, self._designs_run) if fixed else None

    @property
    def files(self) -> list[str]:
        """The user's files of runs."""
        return []

    @property
    def receipts(self) -> list[str]:
        """Those of the simulator's jobs."""
        return []

    @property
    @abstractmethod
    def designed_to_be_run(self) -> bool:
        """Whether the workflow has still to design this wave, and would then run it too."""

    @abstractmethod
    def _designs_run(self) -> Collection[str]:
        """The names of the issued designs that there is output of."""

    @property
    def design(self) -> str:
        return self.copy.path if self.copy else self.wave.design or ""

    @property
    def unissued(self) -> bool:
        """Whether the fixed copy was still to be made when planning began."""
        return self.copy is not None and self.copy.unissued

    def _named_next_design(self) -> WaveFolder | None:
        """The wave whose `next_design.csv` this one names. An edited one is refused before it is lost."""
        if self.wave.design is None:
            return None
        path = Path(self.wave.design).resolve()
        wave = re.fullmatch(r"wave(\d+)", path.parent.name)
        if path.name != "next_design.csv" or not wave or path.parents[2] != Path(self.results).resolve():
            return None
        folder = WaveFolder(self.results, unquote(path.parents[1].name), int(wave[1]))
        if folder.wave >= self.number or folder.scenario not in self.study.scenarios:
            raise NroyError(
                f"{self.wave.design} is not the design of an earlier wave of this study. Copy it out of"
                f" {self.results}."
            )
        content = path.read_bytes() if path.exists() else b""
        copies = issued_folder(self.results).glob("*.csv")
        if content.count(b"\n") > 1 and not any(copy.read_bytes() == content for copy in copies):
            raise NroyError(
                f"{self.wave.design} has been edited, and nroy rewrites that file. Move it out of "
                f"{self.results} and point `design` at it there."
            )
        return folder

    def _await_design(self) -> None:
        """Before a design is read, since a rule of the user's may have yet to make it."""
        if self.workflow.has_rule(self.design):
            self.workflow.await_design(self.number)

    @cached_property
    def table(self) -> Design:
        self._await_design()
        design = self._read([self.design])
        if len(design.ids) > MAX_RUNS:
            raise NroyError(
                f"{self.design} has {len(design.ids):,} runs, and the limit is {MAX_RUNS:,}. Shorten it."
            )
        return design

    def _read(self, paths: Sequence[str | Path]) -> Design:
        for path in paths if self.ours else ():
            require_parameters(path, self.study.space)
        return read_runs(paths, self.study.space, self.wave.exclude)

    @cached_property
    def defaults(self) -> dict[str, Value]:
        """Those that stand in for parameters which the design lacks."""
        self._await_design()
        return space_for(self.study.space, self._designs_read()).default_setting

    def _designs_read(self) -> Sequence[str | Path]:
        return [self.design]

    @property
    def size(self) -> int:
        """How many runs the design has, or is likely to."""
        if not self.unissued and (self.copy or not self.ours):
            return len(self.table.ids)
        if self.copy and self.copy.kept:
            drawn = self.copy.kept.drawn
        elif self.named:
            asked = self.study.settings[self.named.scenario, self.named.wave].next_design.runs
            drawn = asked or self.earlier[self.named.wave].size
        else:
            drawn = self.wave.runs or 0
        return drawn + self.wave.replicates

    @property
    def _proxies(self) -> set[str]:
        """The keys of the runs that stand for observations."""
        fields = [field for each in self.study.settings.values() for field in each.fields.values()]
        return {run_key(field.observations.run) for field in fields if field.observations.run}

    def check(self) -> None:
        """Refuses, before any run is paid for, replicates that cannot be designed."""
        space = self.study.space
        if self.wave.replicates and not self.copy:
            raise NroyError(
                "`replicates` is for a wave that nroy designs from `runs`. In a table of your own, repeat a"
                " row under other run ids."
            )
        if self.wave.replicates and self.unissued and not self.drawn_from and space.defaults is None:
            lacking = listing(name for name in space.names if name not in space.default_setting)
            raise NroyError(f"`replicates` runs the default setting again. Give {lacking} a `default`.")

    @cached_property
    def waiting_for(self) -> list[str]:
        """What has to arrive before this wave can be matched. The first wave's own design must be there."""
        if not self.ours and not self.workflow.can_make(self.design):
            if self.number > 1 and not Path(self.design).exists():
                return [self.design]
            _ = self.table  # so that a faulty one is refused now
        return self._missing_output()

    def _missing_output(self) -> list[str]:
        return []

    def waiting_message(self) -> str:
        return f"Wave {self.number} waits for {listing(self.waiting_for, 4)}."

    def runs(self) -> WaveRuns:
        """What ingest needs to know."""
        wave = self.wave
        return WaveRuns(
            None if self.ours and not self.simulated else self.design,
            tuple(wave.ensemble),
            tuple(self.receipts),
            self.results,
            self.issued_for,
            wave.validation,
            tuple(wave.exclude),
            wave.max_missing,
        )
