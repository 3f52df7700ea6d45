"""Where each wave's runs come from, and whether they have arrived."""

import math
import re
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from nroy.config.study import DEFAULT, StudyConfig
from nroy.errors import NroyError, listing
from nroy.limits import MAX_RUNS, missing_allowed
from nroy.reading.locate import files_by_run, is_per_run, matching_files, path_for
from nroy.reading.tables.designs import Design, read_design, run_key
from nroy.stamps import digest
from nroy.storage.designs import issued_files, issued_folder, read_designs
from nroy.storage.folders import WaveFolder


class WaveSource:
    """A design is the user's own table, or *ours*: made by nroy, from `runs` or as a `next_design.csv`.

    With `runs` or a simulator it gets a fixed copy, which no rule produces once it exists. So nothing
    upstream can make Snakemake replace it, or run the simulator again.
    """

    def __init__(self, study: StudyConfig, number: int) -> None:
        self.study, self.number = study, number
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
                asdict(study.space),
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
        asked = self.study.settings[self.named.scenario, self.named.wave].next_runs
        return asked or WaveSource(self.study, self.named.wave).size

    @property
    def receipts(self) -> list[str]:
        jobs = math.ceil(self.size / self.simulator.runs_per_job) if self.simulator else 0
        return [
            str(Path(self.results, "runs", f"wave{self.number}", f"job{k}.json")) for k in range(1, jobs + 1)
        ]

    @cached_property
    def _found(self) -> dict[str, list[str]]:
        return files_by_run(self.wave.ensemble, [] if self.ours else self.table.ids)

    @cached_property
    def _expected(self) -> list[str]:
        """The run ids that files are looked for under. Output may show which design of ours was run."""
        if self.ours and (designs := issued_files(self.results, self.issued_for, self._found)):
            return read_designs(designs, self.study.space).ids
        return [] if self.named or self.unissued else self.table.ids

    @cached_property
    def files(self) -> list[str]:
        """This wave's own, so that other waves' output in the same folder does not make it run again."""
        whole = [path for each in self.wave.ensemble if not is_per_run(each) for path in matching_files(each)]
        if not any(map(is_per_run, self.wave.ensemble)):
            return whole
        proxies = [
            field.observations.run for each in self.study.settings.values() for field in each.fields.values()
        ]
        own = set(map(run_key, [*self._expected, *filter(None, proxies)]))
        return whole + [path for run, paths in self._found.items() if run in own for path in paths]

    @cached_property
    def waiting_for(self) -> list[str]:
        """What has to arrive before this wave can be matched."""
        if not self.ours and not Path(self.design).exists():
            return [self.design]
        if self.simulator:
            return []
        if not self.wave.ensemble:
            return ["its output: name it under `ensemble`, or give a `simulator`"]
        whole = [pattern for pattern in self.wave.ensemble if not is_per_run(pattern)]
        if whole:
            return [pattern for pattern in whole if not matching_files(pattern)]
        excluded = set(map(run_key, self.wave.exclude))
        ids = [run for run in self._expected if run_key(run) not in excluded]
        missing = [run for run in ids if run_key(run) not in self._found]
        if len(missing) < len(ids) and len(missing) <= missing_allowed(self.wave.max_missing, len(ids)):
            return []
        return [path_for(self.wave.ensemble[0], run) for run in missing] or list(self.wave.ensemble)

    def waiting_message(self) -> str:
        lines = [f"Wave {self.number} waits for {listing(self.waiting_for, 4)}."]
        if Path(self.design).exists():
            lines.append(f"Its design is {self.design}.")
        if Path(self.design).exists() and self._found:
            lines.append(
                f"There is output for run {listing(self._found, 3)}. Output must bear the design's ids; "
                "raise the wave's `max_missing` to go on with part of it."
            )
        return " ".join(lines)

    def describe(self) -> dict[str, Any]:
        """What ingest needs to know."""
        about = self.wave.model_dump(include={"validation", "exclude", "max_missing"})
        if self.simulator:
            return about | {"design": self.design, "receipts": self.receipts}
        if self.ours:  # the output's run ids say which of the issued designs it belongs to
            return about | {
                "ensemble": self.wave.ensemble,
                "results": self.results,
                "issued_for": self.issued_for,
            }
        return about | {"ensemble": self.wave.ensemble, "design": self.design}

    @property
    def user_files(self) -> list[str]:
        return self.files + ([] if self.ours else [self.design])
