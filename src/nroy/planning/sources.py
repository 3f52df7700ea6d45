"""Where each wave's runs come from, and whether they have arrived."""

import math
import re
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

from nroy.config.study import DEFAULT, StudyConfig
from nroy.errors import NroyError, listing
from nroy.limits import MAX_RUNS, missing_allowed
from nroy.planning.workflow import Workflow
from nroy.reading.locate import files_by_run, is_per_run, matching_files, path_for
from nroy.reading.tables.designs import Design, read_design, run_key
from nroy.reading.tables.metrics import listed_runs
from nroy.reading.tables.sheets import is_table
from nroy.stages.jobs import SimulateJob, WaveRuns
from nroy.stamps import digest
from nroy.storage.designs import issued_files, issued_folder, read_designs
from nroy.storage.files import read_json
from nroy.storage.folders import WaveFolder, run_folder


class WaveSource:
    """A design is the user's own table, or *ours*: made by nroy, from `runs` or as a `next_design.csv`.

    With `runs` or a simulator it gets a fixed copy, which no rule produces once it exists. So nothing
    upstream can make Snakemake replace it, or run the simulator again.
    """

    def __init__(self, study: StudyConfig, number: int, workflow: Workflow) -> None:
        self.study, self.number, self.workflow = study, number, workflow
        self.wave, self.results = study.config.waves[number - 1], str(Path(study.config.results))
        self.simulator = None if self.wave.ensemble else study.config.simulator
        self.named = self._named_next_design()
        self.ours = self.wave.design is None or self.named is not None
        self.drawn_from = self.named or (
            WaveFolder(self.results, DEFAULT, number - 1) if number > 1 else None
        )
        self.issued_for = self.drawn_from.wave + 1 if self.drawn_from else 1
        self.key = digest(
            [
                number,
                study.space.without_defaults().as_dict(),
                self.wave.runs,
                self.named and (self.named.scenario, self.named.wave),
            ],
            6,
        )
        fixed = self.ours and (self.named is None or self.simulator is not None)
        copy = str(Path(self.results, "designs", f"wave{number}_{self.key}.csv"))
        self.design = copy if fixed else self.wave.design or ""
        self.unissued = fixed and not Path(copy).exists()

    def _named_next_design(self) -> WaveFolder | None:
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

    @cached_property
    def table(self) -> Design:
        if self.workflow.has_rule(self.design):
            self.workflow.await_design(self.number)
        design = read_design(self.design, self.study.space)
        if len(design.ids) > MAX_RUNS:
            raise NroyError(
                f"{self.design} has {len(design.ids):,} runs, and the limit is {MAX_RUNS:,}. Shorten it."
            )
        return design

    @property
    def size(self) -> int:
        """How many runs the design has, or is likely to."""
        if self.named is None or (self.simulator and not self.unissued):
            return self.wave.runs or len(self.table.ids)
        asked = self.study.settings[self.named.scenario, self.named.wave].next_design.runs
        return asked or WaveSource(self.study, self.named.wave, self.workflow).size

    @property
    def designed_to_be_run(self) -> bool:
        """Whether the workflow has still to design this wave, and would then run it too."""
        return self.unissued if self.simulator else self._run_by_rule and not self._issued

    def simulation(self, job: int) -> SimulateJob:
        assert self.simulator is not None
        size = self.simulator.runs_per_job
        return SimulateJob(
            self.study.space.without_defaults(),
            self.design,
            ((job - 1) * size, job * size),
            self.simulator.command,
        )

    @cached_property
    def settled(self) -> bool:
        """Whether the simulator has had its turn at every run, so that not even an upgrade should repeat one.

        Receipts are judged by what they say, which also holds for those that have no record of provenance.
        """
        if not self.simulator or self.unissued or self.workflow.has_rule(self.design):
            return False
        try:
            design = read_design(self.design, self.study.space)
            receipts = self._receipts(len(design.ids))
            runs = [run for path in receipts for run in read_json(path)["runs"]]
        except NroyError:
            return False
        if [run["run"] for run in runs] != design.ids:
            return False
        for run, row in zip(runs, design.values, strict=True):
            folder = run_folder(Path(receipts[0]).parent, run["run"], self.study.space.setting(row))
            record = folder / "command.txt"
            other = not record.exists() or record.read_bytes() != self.simulator.command.encode()
            if other != run.get("other_command", False) or Path(run.get("output", record)).parent != folder:
                return False
        return True

    @property
    def receipts(self) -> list[str]:
        return self._receipts(self.size) if self.simulator else []

    def _receipts(self, runs: int) -> list[str]:
        assert self.simulator is not None
        jobs = range(1, math.ceil(runs / self.simulator.runs_per_job) + 1)
        return [str(Path(self.results, "runs", f"wave{self.number}", f"job{k}.json")) for k in jobs]

    @property
    def _per_run(self) -> list[str]:
        return list(filter(is_per_run, self.wave.ensemble))

    @property
    def _run_by_rule(self) -> bool:
        """Whether one of the user's rules would make the runs of a design of ours."""
        any_run = f"w{self.issued_for}-00000000-001"
        return self.ours and any(self.workflow.has_rule(path_for(each, any_run)) for each in self._per_run)

    @cached_property
    def _found(self) -> dict[str, list[str]]:
        return files_by_run(self._per_run, [] if self.ours or not self._per_run else self.table.ids)

    @cached_property
    def _tables(self) -> list[str]:
        """The patterns that stand for tables with a row for each run."""
        return [each for each in self.wave.ensemble if not is_per_run(each) and is_table(each)]

    @cached_property
    def _listed(self) -> set[str] | None:
        """The runs that those have a row for. None if there are none to read, or a rule may add to them."""
        found = [listed_runs(path) for each in self._tables for path in matching_files(each)]
        if not found or None in found or any(map(self._can_make, self._tables)):
            return None
        return {run for runs in found for run in runs or ()}

    @cached_property
    def _issued(self) -> list[Path]:
        """The designs of ours that there is output of."""
        if not self.ours:
            return []
        return issued_files(self.results, self.issued_for, {*self._found, *(self._listed or ())})

    @cached_property
    def _expected(self) -> list[str]:
        """The run ids that files are looked for under. Output may show which design of ours was run."""
        if self._issued:
            return read_designs(self._issued, self.study.space).ids
        if self._run_by_rule:
            self.workflow.await_design(self.number)
        elif self.named or self.unissued:
            return []
        return self.table.ids

    @cached_property
    def _by_run(self) -> dict[str, list[str]]:
        """Each run's files, with those that the user's rules can make."""
        files = {run: list(paths) for run, paths in self._found.items()}
        excluded = set(map(run_key, self.wave.exclude))
        for run in self._expected if self._per_run else ():
            for path in (path_for(pattern, run) for pattern in self._per_run):
                if run_key(run) not in excluded and not matching_files(path) and self._can_make(path):
                    files.setdefault(run_key(run), []).append(path)
        return files

    def _can_make(self, path: str) -> bool:
        return "*" not in path and self.workflow.can_make(path)

    def _whole(self, pattern: str) -> list[str]:
        return matching_files(pattern) or [pattern] * self._can_make(pattern)

    @cached_property
    def files(self) -> list[str]:
        """This wave's own, so that other waves' output in the same folder does not make it run again."""
        whole = [path for each in self.wave.ensemble if not is_per_run(each) for path in self._whole(each)]
        if not self._per_run:
            return whole
        proxies = [
            field.observations.run for each in self.study.settings.values() for field in each.fields.values()
        ]
        own = set(map(run_key, [*self._expected, *filter(None, proxies)]))
        return whole + sorted(path for run, paths in self._by_run.items() if run in own for path in paths)

    @cached_property
    def waiting_for(self) -> list[str]:
        """What has to arrive before this wave can be matched."""
        if not self.ours and not self._can_make(self.design):
            if self.number > 1 and not Path(self.design).exists():
                return [self.design]
            _ = self.table
        if self.simulator:
            return []
        if not self.wave.ensemble:
            return ["its output: name it under `ensemble`, or give a `simulator`"]
        whole = [pattern for pattern in self.wave.ensemble if not is_per_run(pattern)]
        absent = [pattern for pattern in whole if not self._whole(pattern)]
        if absent or whole != self._tables:
            return absent
        if self._per_run and (missing := self._too_many_missing(self._by_run)) is not None:
            return [path_for(self._per_run[0], run) for run in missing] or self._per_run
        # One table may gather all waves' rows.
        later = (self.ours or self.number > 1) and self._listed is not None
        if later and (missing := self._too_many_missing(self._listed or ())) is not None:
            return [f"a row for run {run} in {self._tables[0]}" for run in missing] or [
                f"its runs' rows in {self._tables[0]}"
            ]
        return []

    def _too_many_missing(self, arrived: Collection[str]) -> list[str] | None:
        """The runs that have not arrived, or None if the wave can go on without them."""
        excluded = set(map(run_key, self.wave.exclude))
        ids = [run for run in self._expected if run_key(run) not in excluded]
        missing = [run for run in ids if run_key(run) not in arrived]
        enough = len(missing) < len(ids) and len(missing) <= missing_allowed(self.wave.max_missing, len(ids))
        return None if enough else missing

    def waiting_message(self) -> str:
        if self.unissued and Path(self.design).exists() and not self._run_by_rule:  # it was issued just now
            return WaveSource(self.study, self.number, self.workflow).waiting_message()
        lines = [f"Wave {self.number} waits for {listing(self.waiting_for, 4)}."]
        if Path(self.design).exists():
            lines.append(f"Its design is {self.design}.")
        if Path(self.design).exists() and self._found:
            lines.append(
                f"There is output for run {listing(self._found, 3)}. Output must bear the design's ids; "
                "raise the wave's `max_missing` to go on with part of it."
            )
        return " ".join(lines)

    def runs(self) -> WaveRuns:
        """What ingest needs to know."""
        wave = self.wave
        return WaveRuns(
            None if self.ours and not self.simulator else self.design,
            tuple(wave.ensemble),
            tuple(self.receipts),
            self.results,
            self.issued_for,
            wave.validation,
            tuple(wave.exclude),
            wave.max_missing,
        )
