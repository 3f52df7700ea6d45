"""Each job's inputs and arguments. A job is given only what it depends on, so an edit redoes only that."""

import json
from collections.abc import Callable, Collection, Sequence
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import Any

from nroy.config.messages import Problems
from nroy.config.study import DEFAULT, StudyConfig
from nroy.errors import NroyError
from nroy.planning.sources import WaveSource
from nroy.reading.locate import matching_files
from nroy.stamps import code_stamp, files_stamp
from nroy.storage.files import read_json
from nroy.storage.folders import WaveFolder

EXTRAS = ("compare", "posterior")
EXAMPLE = "nroy:example"  # as `observations`: the toy model at its true setting, plus noise


@dataclass(frozen=True)
class Job:
    stage: str
    subject: str  # for messages
    arguments: dict[str, Any]
    inputs: Sequence[str] = ()  # made by other jobs
    files: Sequence[str] = ()  # the user's
    versioned: bool = True  # whether an upgrade redoes it

    @property
    def params(self) -> str:
        """One string with sorted keys: Snakemake then sees every change, and no change in a reordering."""
        stamps = [files_stamp(self.files), code_stamp() if self.versioned else ""]
        return json.dumps(
            {"stage": self.stage, "subject": self.subject, "arguments": self.arguments, "stamps": stamps},
            sort_keys=True,
        )


class Plan:
    def __init__(
        self,
        study: StudyConfig,
        targets: Callable[[], Collection[str]] = tuple,
        problems: Problems | None = None,
    ) -> None:
        """Refuses a study whose files have problems, unless given somewhere to collect them."""
        self.study, self.config, self.targets = study, study.config, targets
        self.results = str(Path(study.config.results))
        self.ranges = asdict(study.space)
        self.example_observations = str(Path(self.results, "example", "observations.nc"))
        self.sources = {k: WaveSource(study, k) for k in range(1, len(self.config.waves) + 1)}
        self.unissued_keys = [source.key for source in self.sources.values() if source.unissued]
        self._made = {path for name in EXTRAS for path in Path(self.results).glob(f"*/wave*/{name}.json")}
        found = problems or Problems()
        self.ready = self._count_ready(found)
        self._check_files(found)
        if problems is None:
            found.stop_if_any("The study")

    def _count_ready(self, problems: Problems) -> int:
        """How many waves have their output, or will get it from the simulator."""
        for number, source in self.sources.items():
            try:
                if not source.ours and (number == 1 or Path(source.design).exists()):
                    _ = source.table
                if source.waiting_for:
                    return number - 1
            except NroyError as error:
                problems.add(f"waves[{number}]: {error}")
                return number - 1
        return len(self.sources)

    def _check_files(self, problems: Problems) -> None:
        for (_, wave), settings in self.study.settings.items():
            for name, each in settings.fields.items():
                for path in filter(None, [*each.error.files, each.observations.path]):
                    if wave <= self.ready and path != EXAMPLE and not matching_files(path):
                        problems.add(
                            f"fields.{name}: there is no file {path}. Paths start at the working directory,"
                            f" {Path.cwd()}."
                        )

    def folder(self, scenario: str, wave: int | str) -> WaveFolder:
        return WaveFolder(self.results, scenario, int(wave))

    def reachable(self, summary_of: Callable[[WaveFolder], Any]) -> int:
        """The ready waves, short of any that would have to be designed in an empty space.

        `summary_of` is called before a summary is read; the workflow waits for its checkpoint there.
        """
        for number in range(1, self.ready + 1):
            source = self.sources[number]
            if source.unissued and source.simulator and not self.can_design(source, summary_of):
                return number - 1
        return self.ready

    def can_design(self, source: WaveSource, summary_of: Callable[[WaveFolder], Any]) -> bool:
        if source.drawn_from is None:
            return True
        summary_of(source.drawn_from)
        return read_json(source.drawn_from.summary)["status"] == "ok"

    def all_targets(self, summary_of: Callable[[WaveFolder], Any]) -> list[str]:
        last = self.reachable(summary_of)
        folders = [self.folder(scenario, k) for scenario in self.study.scenarios for k in range(1, last + 1)]
        targets = [folder.file(name) for folder in folders for name in ("report.html", "next_design.csv")]
        if last and len(self.study.scenarios) > 1:
            targets.append(str(Path(self.results, "scenarios", f"wave{last}", "report.html")))
        following = self.sources.get(last + 1)
        if following and following.unissued and last == self.ready and self.can_design(following, summary_of):
            targets.append(following.design)
        return targets

    def extra_targets(self, summary_of: Callable[[WaveFolder], Any]) -> list[str]:
        last = self.folder(DEFAULT, self.reachable(summary_of))
        asked = [last.file(f"{name}.json") for name in EXTRAS if name in self.targets() and last.wave]
        return self.all_targets(summary_of) + asked

    def extras(self, folder: WaveFolder) -> list[str]:
        """Once made, a comparison or posterior stays in the report and is kept up to date."""
        asked = folder.scenario == DEFAULT and folder.wave == self.ready
        return [
            name
            for name in EXTRAS
            if (asked and name in self.targets()) or Path(folder.file(f"{name}.json")) in self._made
        ]

    def _subject(self, folder: WaveFolder, name: str = "") -> str:
        return ", ".join(
            [f"scenario {folder.scenario}"] * (folder.scenario != DEFAULT)
            + [f"wave {folder.wave}"]
            + [name] * bool(name)
        )

    def issue_design(self, wave: int | str) -> Job:
        source, subject = self.sources[int(wave)], f"the design of wave {wave}"
        validation = source.wave.validation if isinstance(source.wave.validation, int) else 0
        arguments = {"output": source.design, "runs": source.wave.runs, "validation": validation}
        if (origin := source.drawn_from) is None:
            return Job(
                "design_runs:first",
                subject,
                arguments | {"results": self.results, "ranges": self.ranges, "seed": self.config.seed},
            )
        named = origin.file("next_design.csv") if source.named else None
        inputs = [named] if named else [origin.summary, origin.samples]
        return Job(
            "design_runs:later", subject, arguments | {"where": astuple(origin), "source": named}, inputs
        )

    def simulate(self, wave: int | str, job: int | str) -> Job:
        source, job = self.sources[int(wave)], int(job)
        assert source.simulator is not None
        size = source.simulator.runs_per_job
        arguments = {
            "output": source.receipts[job - 1],
            "design": source.design,
            "ranges": self.ranges,
            "rows": [(job - 1) * size, job * size],
            "command": source.simulator.command,
        }
        return Job(
            "simulate_runs",
            f"wave {wave}",
            arguments,
            [source.design],
            [] if source.ours else [source.design],
            versioned=False,
        )

    def observe_example(self) -> Job:
        return Job(
            "observe_example",
            "the example's observations",
            {"output": self.example_observations, "seed": self.config.seed},
        )

    def ingest(self, folder: WaveFolder, name: str) -> Job:
        fields = self.study.settings[folder.scenario, folder.wave].fields
        observations = fields[name].observations
        trains_on = (
            list(range(folder.wave, 0, -1))
            if self.sources[folder.wave].wave.include_earlier
            else [folder.wave]
        )
        sources = [
            self.sources[k] for k in sorted({*trains_on, *([observations.wave] if observations.run else [])})
        ]
        everywhere = [
            each.observations
            for k in range(1, folder.wave + 1)
            for each in self.study.settings[folder.scenario, k].fields.values()
        ]
        inputs, files = (
            [path for source in sources for path in source.receipts],
            [path for source in sources for path in source.user_files],
        )
        if observations.path == EXAMPLE:
            observations = observations.model_copy(update={"path": self.example_observations})
            inputs.append(self.example_observations)
        elif observations.path:
            files += matching_files(observations.path)
        arguments = {
            "output": folder.file(name, "data.nc"),
            "ranges": self.ranges,
            "wave": folder.wave,
            "waves": {str(source.number): source.describe() for source in sources},
            "trains_on": trains_on,
            "extraction": fields[name].extraction.model_dump(),
            "observations": observations.model_dump(),
            "proxies": sorted(
                {(each.wave, each.run) for each in everywhere if each.run and each.wave in trains_on}
            ),
        }
        return Job("ingest_field", self._subject(folder, name), arguments, inputs, files)

    def data(self, folder: WaveFolder, name: str) -> str:
        """A scenario that reads a field as the default does uses the default's file."""
        usual = self.folder(DEFAULT, folder.wave)
        settings = self.study.settings[folder.scenario, folder.wave]
        shared = name in self.study.settings[DEFAULT, folder.wave].fields and (
            settings.reuse or _same(self.ingest(folder, name), self.ingest(usual, name))
        )
        return (usual if shared else folder).file(name, "data.nc")

    def _own_basis(self, folder: WaveFolder, name: str) -> Job:
        settings = self.study.settings[folder.scenario, folder.wave]
        each, data = settings.fields[name], self.data(folder, name)
        arguments: dict[str, Any] = {
            "output": folder.file(name, "basis.nc"),
            "data": data,
            "error": each.error.model_dump(),
            "extraction": each.extraction.model_dump(),
            "settings": each.basis.model_dump(),
            "level": settings.matching.level if each.basis.method == "auto" else None,
        }
        inputs = [data]
        if settings.reuse:
            arguments["reuse"] = self.folder(DEFAULT, folder.wave).file(name, "basis.nc")
            inputs.append(arguments["reuse"])
        elif self.sources[folder.wave].wave.include_earlier and folder.earlier:
            arguments["earlier"] = astuple(folder.earlier[-1])
            inputs.append(folder.earlier[-1].summary)
        return Job("find_basis", self._subject(folder, name), arguments, inputs, each.error.files)

    def _shares_basis(self, folder: WaveFolder, name: str) -> bool:
        usual = self.folder(DEFAULT, folder.wave)
        in_default = folder != usual and name in self.study.settings[DEFAULT, folder.wave].fields
        return in_default and _same(self._own_basis(folder, name), self._own_basis(usual, name))

    def _copy(self, folder: WaveFolder, name: str, file: str) -> Job:
        source = self.folder(DEFAULT, folder.wave).file(name, file)
        return Job(
            "copy",
            self._subject(folder, name),
            {"output": folder.file(name, file), "source": source},
            [source],
        )

    def basis(self, folder: WaveFolder, name: str) -> Job:
        return (
            self._copy(folder, name, "basis.nc")
            if self._shares_basis(folder, name)
            else self._own_basis(folder, name)
        )

    def emulate(self, folder: WaveFolder, name: str) -> Job:
        settings, usual = (
            self.study.settings[scenario, folder.wave] for scenario in (folder.scenario, DEFAULT)
        )
        emulator = settings.fields[name].emulator
        if settings.reuse or (
            self._shares_basis(folder, name)
            and (emulator, settings.seed) == (usual.fields[name].emulator, usual.seed)
        ):
            return self._copy(folder, name, "emulator.nc")
        paths = {"data": self.data(folder, name), "basis": folder.file(name, "basis.nc")}
        arguments = {
            "output": folder.file(name, "emulator.nc"),
            "emulator": emulator.model_dump(),
            "seed": settings.seed,
        }
        return Job("fit_emulators", self._subject(folder, name), arguments | paths, list(paths.values()))

    def fields(self, folder: WaveFolder) -> list[str]:
        """In sorted order, so that reordering them in the file redoes nothing."""
        return sorted(self.study.settings[folder.scenario, folder.wave].fields)

    def _fits(self, folder: WaveFolder) -> list[str]:
        return [
            folder.file(name, file) for name in self.fields(folder) for file in ("basis.nc", "emulator.nc")
        ]

    def evaluate(self, folder: WaveFolder) -> Job:
        settings, truth = self.study.settings[folder.scenario, folder.wave], self.config.truth
        arguments = {
            "where": astuple(folder),
            "ranges": self.ranges,
            "data": [
                (name, str(Path(self.data(folder, name)).relative_to(self.results)))
                for name in self.fields(folder)
            ],
            "matching": settings.matching.model_dump(),
            "truth": truth and self.study.space.row(truth).tolist(),
            "seed": settings.seed,
        }
        inputs = self._fits(folder) + [
            path for each in folder.earlier[-1:] for path in (each.summary, each.samples)
        ]
        return Job("evaluate_wave", self._subject(folder), arguments, inputs)

    def design(self, folder: WaveFolder) -> Job:
        runs = self.study.settings[folder.scenario, folder.wave].next_runs
        arguments = {"output": folder.file("next_design.csv"), "where": astuple(folder), "runs": runs}
        return Job("design_runs", self._subject(folder), arguments, [folder.summary, folder.samples])

    def report(self, folder: WaveFolder) -> Job:
        extras = self.extras(folder)
        inputs = [folder.summary, folder.samples, folder.file("next_design.csv"), *self._fits(folder)]
        inputs += [folder.file(f"{name}.json") for name in extras]
        return Job("report_wave", self._subject(folder), {"where": astuple(folder), "extras": extras}, inputs)

    def compare_scenarios(self, wave: int | str) -> Job:
        folders = [self.folder(scenario, wave) for scenario in (DEFAULT, *sorted(self.config.scenarios))]
        arguments = {
            "output": str(Path(self.results, "scenarios", f"wave{wave}")),
            "folders": [astuple(each) for each in folders],
        }
        return Job(
            "compare_scenarios",
            "the scenarios",
            arguments,
            [path for each in folders for path in (each.summary, each.samples)],
        )

    def fit_cells(self, folder: WaveFolder, name: str) -> Job:
        linear = self.study.settings[folder.scenario, folder.wave].fields[name].emulator.mean == "linear"
        arguments = {
            "output": folder.file(name, "cells.nc"),
            "data": self.data(folder, name),
            "linear": linear,
        }
        return Job("fit_cells", self._subject(folder, name), arguments, [self.data(folder, name)])

    def compare(self, folder: WaveFolder) -> Job:
        fields = self.study.settings[folder.scenario, folder.wave].fields
        sections = {
            name: each.model_dump(include={"error", "emulator"})
            | {"extraction": each.extraction.model_dump()}
            for name, each in fields.items()
        }
        inputs = [
            folder.summary,
            *self._fits(folder),
            *(folder.file(name, "cells.nc") for name in self.fields(folder)),
        ]
        files = [path for each in fields.values() for path in each.error.files]
        return Job(
            "compare.methods",
            self._subject(folder),
            {"where": astuple(folder), "fields": sections},
            inputs,
            files,
        )

    def posterior(self, folder: WaveFolder) -> Job:
        return Job(
            "sample_posterior",
            self._subject(folder),
            {"where": astuple(folder)},
            [folder.summary, folder.samples, *self._fits(folder)],
        )


def _same(a: Job, b: Job) -> bool:
    return a.arguments | {"output": ""} == b.arguments | {"output": ""}
