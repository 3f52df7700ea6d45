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
from nroy.maths.space import Value
from nroy.planning.issued import IssuedDesign
from nroy.planning.workflow import Workflow
from nroy.reading.locate import files_by_run, is_per_run, matching_files, path_for
from nroy.reading.tables.designs import Design, read_runs, run_key, space_for
from nroy.reading.tables.metrics import listed_runs
from nroy.reading.tables.sheets import is_table
from nroy.stages.jobs import SimulateJob, WaveRuns
from nroy.stages.simulate_runs import Recipe
from nroy.storage.designs import design_names, issued_files, issued_folder, require_parameters
from nroy.storage.files import read_json
from nroy.storage.folders import WaveFolder
from nroy.storage.runs import Outcome, Runs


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
        self.simulated = Runs(Path(self.results, "runs", f"wave{number}"), study.space)
        fixed = self.ours and (self.named is None or self.simulator is not None)
        self.copy = IssuedDesign(study, number, self.named, self._designs_run) if fixed else None
        self._done: dict[int, bool] = {}

    @property
    def design(self) -> str:
        return self.copy.path if self.copy else self.wave.design or ""

    @property
    def unissued(self) -> bool:
        """Whether the fixed copy was still to be made when planning began."""
        return self.copy is not None and self.copy.unissued

    def _designs_run(self) -> list[str]:
        """The names of the issued designs that there is output of."""
        if self.simulator:
            return design_names(self.simulated.with_output())
        return [path.stem for path in self._issued]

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
        design = self._read([self.design])
        if len(design.ids) > MAX_RUNS:
            raise NroyError(
                f"{self.design} has {len(design.ids):,} runs, and the limit is {MAX_RUNS:,}. Shorten it."
            )
        return design

    def _read(self, paths: list[str] | list[Path]) -> Design:
        for path in paths if self.ours else ():
            require_parameters(path, self.study.space)
        return read_runs(paths, self.study.space, self.wave.exclude)

    @cached_property
    def defaults(self) -> dict[str, Value]:
        """Those that stand in for parameters which the design lacks."""
        if self.workflow.has_rule(self.design):
            self.workflow.await_design(self.number)
        return space_for(self.study.space, self._issued or [self.design]).default_setting

    @property
    def size(self) -> int:
        """How many runs the design has, or is likely to."""
        if not self.unissued and (self.named is None or self.simulator):
            return len(self.table.ids)
        if self.copy and self.copy.kept:
            return self.copy.kept.drawn + self.wave.replicates
        if self.named is None:
            return (self.wave.runs or 0) + self.wave.replicates
        asked = self.study.settings[self.named.scenario, self.named.wave].next_design.runs
        return (asked or WaveSource(self.study, self.named.wave, self.workflow).size) + self.wave.replicates

    @property
    def designed_to_be_run(self) -> bool:
        """Whether the workflow has still to design this wave, and would then run it too."""
        return self.unissued if self.simulator else self._run_by_rule and not self._issued

    def check(self) -> None:
        """Refuses, before any run is paid for, replicates that cannot be designed and faulty templates."""
        space = self.study.space
        if self.wave.replicates and not self.copy:
            raise NroyError(
                "`replicates` is for a wave that nroy designs from `runs`. In a table of your own, repeat a"
                " row under other run ids."
            )
        if self.wave.replicates and self.unissued and not self.drawn_from and space.defaults is None:
            lacking = listing(name for name in space.names if name not in space.default_setting)
            raise NroyError(f"`replicates` runs the default setting again. Give {lacking} a `default`.")
        if self.simulator:
            _ = self._recipe

    # The simulator's runs

    @cached_property
    def _recipe(self) -> Recipe | None:
        """None if a rule of the user's makes a template, which is then checked by the job."""
        assert self.simulator is not None
        templates = self.simulator.templates
        if any(not Path(path).exists() and self._can_make(path) for path in templates):
            return None
        try:
            return Recipe.read(self.simulator.command, templates, self.study.space.columns)
        except NroyError as error:
            raise NroyError(f"simulator: {error}") from None

    def simulation(self, job: int | None = None) -> SimulateJob:
        """One job's rows, or else all of them. An excluded run is made only if it stands for observations."""
        simulator = self.simulator
        assert simulator is not None
        size, proxies = simulator.runs_per_job, set(map(run_key, self._proxies))
        return SimulateJob(
            self.study.space,
            self.design,
            ((job - 1) * size, job * size) if job else (0, MAX_RUNS),
            simulator.command,
            self.number,
            tuple(simulator.templates),
            tuple(run for run in self.wave.exclude if run_key(run) not in proxies),
            simulator.pipefail,
            simulator.timeout_minutes,
        )

    def is_done(self, job: int) -> bool:
        """Whether the simulator has had its turn at this job's runs, so that no upgrade should repeat one.

        A receipt is judged by what it says, which also holds for one that has no record of provenance.
        """
        if job not in self._done:  # as it was when first asked, since Snakemake asks again after a checkpoint
            try:
                self._done[job] = not self.workflow.has_rule(self.design) and self._has_receipt(job)
            except NroyError:
                self._done[job] = False
        return self._done[job]

    def _has_receipt(self, job: int) -> bool:
        if self.unissued and not (self.copy and self.copy.kept):
            return False
        table, simulation = self._so_far, self.simulation(job)
        if self.unissued and simulation.rows[1] > len(table.ids):  # replicates are about to join this job
            return False
        rows = dict(list(zip(table.ids, table.settings, strict=True))[slice(*simulation.rows)])
        outcomes = {each["run"]: each for each in read_json(self.receipt(job))["runs"]}
        barred = set(map(run_key, simulation.exclude))
        return set(outcomes) <= set(rows) and all(
            run in outcomes and self._still_holds(outcomes[run], setting)
            for run, setting in rows.items()
            if run_key(run) not in barred
        )

    @cached_property
    def _so_far(self) -> Design:
        return self._read([self.copy.kept.path]) if self.copy and self.copy.kept else self.table

    def _still_holds(self, outcome: Outcome, setting: dict[str, Value]) -> bool:
        """Whether it is of this setting, and was right about today's command and templates."""
        folders, recipe = self.simulated.folders(outcome["run"], setting), self._recipe
        if "output" in outcome:
            folders = [each for each in folders if each == Path(outcome["output"]).parent]
        other = outcome.get("other_command", False)
        return recipe is not None and any(recipe.made(each) != other for each in folders)

    def receipt(self, job: int) -> str:
        return str(self.simulated.path / f"job{job}.json")

    @property
    def receipts(self) -> list[str]:
        jobs = math.ceil(self.size / self.simulator.runs_per_job) if self.simulator else 0
        return [self.receipt(job) for job in range(1, jobs + 1)]

    # The user's own runs

    @property
    def _proxies(self) -> list[str]:
        """The runs that stand for observations."""
        fields = [field for each in self.study.settings.values() for field in each.fields.values()]
        return [field.observations.run for field in fields if field.observations.run]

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
            return self._read(self._issued).ids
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
        return matching_files(pattern) or ([pattern] if self._can_make(pattern) else [])

    @cached_property
    def files(self) -> list[str]:
        """This wave's own, so that other waves' output in the same folder does not make it run again."""
        whole = [path for each in self.wave.ensemble if not is_per_run(each) for path in self._whole(each)]
        if not self._per_run:
            return whole
        own = set(map(run_key, [*self._expected, *self._proxies]))
        return whole + sorted(path for run, paths in self._by_run.items() if run in own for path in paths)

    @cached_property
    def claims(self) -> dict[tuple[Path, str], dict[str, Value]]:
        """The setting that this wave pairs with each run of each file. Ids that nroy issued cannot clash."""
        if self.ours or self.simulator:
            return {}
        barred = set(map(run_key, self.wave.exclude))
        patterns = [each for each in self.wave.ensemble if not is_per_run(each)]
        whole = [Path(path).resolve() for each in patterns for path in matching_files(each)]
        return {
            (path, key): setting
            for key, setting in zip(map(run_key, self.table.ids), self.table.settings, strict=True)
            if key not in barred
            for path in (*whole, *(Path(each).resolve() for each in self._found.get(key, ())))
        }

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
