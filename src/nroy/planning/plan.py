"""Each job's inputs and settings. A job is given only what it depends on, so an edit redoes only that."""

import os
from dataclasses import replace
from pathlib import Path

from nroy.config.fields import Extraction, Field, Observations
from nroy.config.messages import Problems
from nroy.config.study import DEFAULT, StudyConfig, WaveConfig
from nroy.errors import NroyError, listing
from nroy.planning.simulated import SimulatedWave
from nroy.planning.sources import WaveSource
from nroy.planning.supplied import SuppliedWave
from nroy.planning.workflow import Workflow
from nroy.stages import jobs
from nroy.storage.files import read_json
from nroy.storage.folders import WaveFolder
from nroy.storage.runs import agree

EXTRAS = ("compare", "posterior")
EXAMPLE = "nroy:example"  # as `observations`: the toy model at its true setting, plus noise


class Plan:
    """Nothing here looks for the study's files until it is asked, since the user's rules may make them."""

    def __init__(self, study: StudyConfig, workflow: Workflow | None = None) -> None:
        self.study, self.config, self.workflow = study, study.config, workflow or Workflow()
        self.results = str(Path(study.config.results))
        self.example_observations = str(Path(self.results, "example", "observations.nc"))
        self.sources: dict[int, WaveSource] = {}
        for number, wave in enumerate(self.config.waves, 1):
            kind = SimulatedWave if self.config.simulator and not wave.ensemble else SuppliedWave
            self.sources[number] = kind(study, number, self.workflow, self.sources)
        self.simulated = {k: each for k, each in self.sources.items() if isinstance(each, SimulatedWave)}
        self.supplied = {k: each for k, each in self.sources.items() if isinstance(each, SuppliedWave)}
        self.unissued_keys = [
            each.copy.key for each in self.sources.values() if each.copy and each.copy.is_new
        ]
        self.waiting: WaveSource | None = None  # the first wave that was found to lack its runs
        self._made = {path for name in EXTRAS for path in Path(self.results).glob(f"*/wave*/{name}.json")}

    def folder(self, scenario: str, wave: int) -> WaveFolder:
        return WaveFolder(self.results, scenario, wave)

    def settings(self, folder: WaveFolder) -> WaveConfig:
        return self.study.settings[folder.scenario, folder.wave]

    def fields(self, folder: WaveFolder) -> list[str]:
        """In sorted order, so that reordering them in the file redoes nothing."""
        return sorted(self.settings(folder).fields)

    def _field(self, folder: WaveFolder, name: str) -> Field:
        return self.settings(folder).fields[name]

    def _usual(self, folder: WaveFolder) -> WaveFolder:
        return self.folder(DEFAULT, folder.wave)

    # Which waves can be matched now

    def last_wave(self, problems: Problems | None = None) -> int:
        """The last that has its runs or will get them, short of any to be designed in an empty space.

        Refuses a study whose files have problems, unless given somewhere to collect them.
        """
        found, last = problems or Problems(), 0
        for number, source in self.sources.items():
            try:
                source.check()
                if source.designed_to_be_run and not self._can_design(source):
                    break
                if source.waiting_for:
                    self.waiting = source
                    break
                if number in self.supplied:
                    self._refuse_shared_output(self.supplied[number])
            except NroyError as error:
                found.add(f"waves[{number}]: {error}")
                break
            self._check_files(number, found)
            if problems is None:
                found.stop_if_any("The study")
            last = number
        if problems is None:
            found.stop_if_any("The study")
        return last

    def _refuse_shared_output(self, source: SuppliedWave) -> None:
        """Two designs that both count from 1 would pair the first wave's output with the second's rows."""
        for number in (k for k in self.supplied if k < source.number):
            earlier = self.supplied[number].claims
            clashes = [key for key, own in source.claims.items() if not agree(earlier.get(key, own), own)]
            if clashes and any(
                each in self._extractions(number) for each in self._extractions(source.number)
            ):
                raise NroyError(
                    f"run {listing(dict.fromkeys(run for _, run in clashes), 3)} of"
                    f" {os.path.relpath(clashes[0][0])} is also in wave {number}, at another setting, and one"
                    " output cannot belong to two. Give this wave's runs ids of their own, or its own"
                    " `ensemble`."
                )

    def _extractions(self, wave: int) -> list[Extraction]:
        """Waves that read different variables or selections may share a file and its ids."""
        return [field.extraction for field in self.study.settings[DEFAULT, wave].fields.values()]

    def _check_files(self, wave: int, problems: Problems) -> None:
        """The observations and error files, which no wave waits for."""
        for scenario in self.study.scenarios:
            for name, each in self.study.settings[scenario, wave].fields.items():
                for path in filter(None, [*each.error.files, each.observations.path]):
                    if path != EXAMPLE and not self.workflow.files_for(path):
                        problems.add(
                            f"fields.{name}: there is no file {path}. Paths start at the working directory,"
                            f" {Path.cwd()}.{self.workflow.hint(path)}"
                        )

    def _can_design(self, source: WaveSource) -> bool:
        """Whether the space that it is to fill is known, and not empty."""
        if source.drawn_from is None:
            return True
        self.workflow.await_summary(source.drawn_from)
        return (
            Path(source.drawn_from.summary).exists()
            and read_json(source.drawn_from.summary)["status"] == "ok"
        )

    def all_targets(self) -> list[str]:
        """The reports and next designs of the waves that can be matched, and the design of one that waits."""
        last = self.last_wave()
        folders = [self.folder(scenario, k) for scenario in self.study.scenarios for k in range(1, last + 1)]
        targets = [folder.file(name) for folder in folders for name in ("report.html", "next_design.csv")]
        if last and len(self.study.scenarios) > 1:
            targets.append(str(Path(self.results, "scenarios", f"wave{last}", "report.html")))
        # A wave that goes on without its new replicates still hands them out.
        targets += [self.sources[k].design for k in range(1, last + 1) if self.kept_design(k)]
        following = self.sources.get(last + 1)
        if following and (
            self._can_design(following) if following.unissued else self.workflow.can_make(following.design)
        ):
            targets.append(following.design)
        return targets

    def extra_targets(self) -> list[str]:
        """The same, with what `compare` and `posterior` add to the last wave."""
        last = self.folder(DEFAULT, self.last_wave())
        asked = [
            last.file(f"{name}.json") for name in EXTRAS if name in self.workflow.targets() and last.wave
        ]
        return self.all_targets() + asked

    # Designs and runs

    def design(self, wave: int) -> list[str]:
        return [self.sources[wave].design]

    def design_origin(self, wave: int) -> list[str]:
        """The summary and samples of the space that the design fills."""
        origin = self.sources[wave].drawn_from
        return [origin.summary, origin.samples] if origin else []

    def named_design(self, wave: int) -> list[str]:
        named = self.sources[wave].named
        return [named.file("next_design.csv")] if named else []

    def kept_design(self, wave: int) -> list[str]:
        copy = self.sources[wave].copy
        return [copy.kept.path] if copy and copy.kept else []

    def issue_design(self, wave: int) -> jobs.IssueJob:
        source = self.sources[wave]
        validation = source.wave.validation if isinstance(source.wave.validation, int) else 0
        return jobs.IssueJob(
            self.results,
            self.study.space,
            source.wave.runs,
            validation,
            self.config.seed,
            source.drawn_from,
            self.settings(source.drawn_from or self.folder(DEFAULT, 1)).next_design,
            source.wave.replicates,
            source.copy.request if source.copy else "",
        )

    def templates(self, *where: int) -> list[str]:
        return list(self.config.simulator.templates) if self.config.simulator else []

    def pilot_receipt(self, wave: int, job: int) -> list[str]:
        source = self.simulated[wave]
        return [str(source.stored.path / "pilot.json")] if source.simulator.pilot else []

    def _readings(self, wave: int) -> dict[tuple[WaveFolder, str], jobs.Reading]:
        """Each different way in which a scenario reads one of the wave's fields."""
        readings: dict[tuple[WaveFolder, str], jobs.Reading] = {}
        for folder in (self.folder(scenario, wave) for scenario in self.study.scenarios):
            for name in self.fields(folder):
                reading = jobs.Reading(
                    name, self._field(folder, name).extraction, self._observed(folder, name)
                )
                if reading not in readings.values():
                    readings[folder, name] = reading
        return readings

    def pilot_observations(self, wave: int) -> list[str]:
        return sorted({path for where in self._readings(wave) for path in self.observations(*where)})

    def pilot_run(self, wave: int) -> jobs.PilotJob:
        files = (*self.templates(), *self.pilot_observations(wave))
        return jobs.PilotJob(self.simulated[wave].simulation(), tuple(self._readings(wave).values()), files)

    def simulate_runs(self, wave: int, job: int) -> jobs.SimulateJob:
        return self.simulated[wave].simulation(job)

    def observe_example(self) -> jobs.ObserveJob:
        return jobs.ObserveJob(self.config.seed)

    # A field of a wave

    def _trains_on(self, folder: WaveFolder) -> tuple[int, ...]:
        earlier = self.sources[folder.wave].wave.include_earlier
        return tuple(range(folder.wave, 0, -1)) if earlier else (folder.wave,)

    def _sources_read(self, folder: WaveFolder, name: str) -> list[WaveSource]:
        """The waves that train the field, and the one whose run stands for its observations."""
        observations = self._field(folder, name).observations
        waves = {*self._trains_on(folder), *([observations.wave] if observations.run else [])}
        return [self.sources[k] for k in sorted(waves)]

    def designs(self, folder: WaveFolder, name: str) -> list[str]:
        """Only the user's. One of ours never changes under its ids, and must not be made again for ingest."""
        return [source.design for source in self._sources_read(folder, name) if not source.ours]

    def ensemble(self, folder: WaveFolder, name: str) -> list[str]:
        """The user's files of runs, or the simulator's receipts."""
        return [
            path for source in self._sources_read(folder, name) for path in source.files + source.receipts
        ]

    def observations(self, folder: WaveFolder, name: str) -> list[str]:
        path = self._field(folder, name).observations.path
        if path == EXAMPLE:
            return [self.example_observations]
        return self.workflow.files_for(path) if path else []

    def _observed(self, folder: WaveFolder, name: str) -> Observations:
        observations = self._field(folder, name).observations
        if observations.path == EXAMPLE:
            return observations.model_copy(update={"path": self.example_observations})
        return observations

    def ingest_field(self, folder: WaveFolder, name: str) -> jobs.IngestJob:
        """Its space has only the defaults that a design needs, so editing another reads nothing again."""
        field, trains_on = self._field(folder, name), self._trains_on(folder)
        sources = self._sources_read(folder, name)
        defaults = {key: value for source in sources for key, value in source.defaults.items()}
        everywhere = [
            each.observations for k in (*folder.earlier, folder) for each in self.settings(k).fields.values()
        ]
        return jobs.IngestJob(
            replace(self.study.space.without_defaults(), default_setting=defaults),
            folder.wave,
            {source.number: source.runs() for source in sources},
            trains_on,
            field.extraction,
            self._observed(folder, name),
            tuple(
                sorted({(each.wave, each.run) for each in everywhere if each.run and each.wave in trains_on})
            ),
            (*self.designs(folder, name), *self.ensemble(folder, name), *self.observations(folder, name)),
            unwarped=field.needs_own_scale(self.settings(folder).matching.bound),
        )

    def data(self, folder: WaveFolder, name: str) -> str:
        """A scenario that reads a field as the default does uses the default's file."""
        usual = self._usual(folder)
        shared = (
            folder == usual
            or self.settings(folder).reuse
            or (
                name in self.settings(usual).fields
                and self.ingest_field(folder, name) == self.ingest_field(usual, name)
            )
        )
        return (usual if shared else folder).field_file(name, "data.nc")

    def error_files(self, folder: WaveFolder, name: str) -> list[str]:
        return [
            path
            for pattern in self._field(folder, name).error.files
            for path in self.workflow.files_for(pattern)
        ]

    def _own_basis(self, folder: WaveFolder, name: str) -> jobs.BasisJob:
        """As if no other scenario had one to share."""
        settings, field = self.settings(folder), self._field(folder, name)
        wave = self.sources[folder.wave].wave
        admits = wave.include_earlier and not wave.trains_on_all and folder.earlier and not settings.reuse
        return jobs.BasisJob(
            field.error,
            field.extraction,
            field.basis,
            settings.matching.level if field.basis.method == "auto" else None,
            folder.earlier[-1] if admits else None,
            settings.reuse,
            next(iter(self.learnt_in(folder, name)), None),
        )

    def learnt_in(self, folder: WaveFolder, name: str) -> list[str]:
        """The basis.nc of the last wave that estimated this field's errors, if they are to be built on."""
        error = self._field(folder, name).error
        wanted = error.has_variability or (error.learns and not error.relearn)
        for earlier in reversed(folder.earlier if wanted else []):
            if name in self.settings(earlier).fields and self._field(earlier, name).error.estimated:
                maker = self._usual(earlier) if self._shares_basis(earlier, name) else earlier
                return [maker.field_file(name, "basis.nc")]
        return []

    def _shares_basis(self, folder: WaveFolder, name: str) -> bool:
        """Whether the default scenario finds the very same one, which is then only copied."""
        usual = self._usual(folder)
        return (
            folder != usual
            and name in self.settings(usual).fields
            and self.data(folder, name) == self.data(usual, name)
            and self._own_basis(folder, name) == self._own_basis(usual, name)
        )

    def find_basis(self, folder: WaveFolder, name: str) -> jobs.BasisJob | jobs.CopyJob:
        if self._shares_basis(folder, name):
            return jobs.CopyJob(self._usual(folder).field_file(name, "basis.nc"))
        return self._own_basis(folder, name)

    def default_basis(self, folder: WaveFolder, name: str) -> list[str]:
        """For a scenario that copies it, or keeps its vectors."""
        needed = self.settings(folder).reuse or self._shares_basis(folder, name)
        return [self._usual(folder).field_file(name, "basis.nc")] if needed else []

    def admitting_summary(self, folder: WaveFolder, name: str) -> list[str]:
        """The previous wave's, if its NROY space decides which earlier runs are trained on."""
        earlier = self._own_basis(folder, name).earlier
        return [earlier.summary] if earlier else []

    def fit_emulators(self, folder: WaveFolder, name: str) -> jobs.EmulatorJob | jobs.CopyJob:
        """A copy of the default scenario's fit where that holds, or `reuse_emulators` says that it does."""

        def own(folder: WaveFolder) -> jobs.EmulatorJob:
            return jobs.EmulatorJob(
                self._field(folder, name).emulator, self.settings(folder).seed, self.study.space.encoding
            )

        usual = self._usual(folder)
        if self.settings(folder).reuse or (self._shares_basis(folder, name) and own(folder) == own(usual)):
            return jobs.CopyJob(usual.field_file(name, "emulator.nc"))
        return own(folder)

    def basis_to_emulate(self, folder: WaveFolder, name: str) -> list[str]:
        return [] if self.default_fit(folder, name) else [folder.field_file(name, "basis.nc")]

    def default_fit(self, folder: WaveFolder, name: str) -> list[str]:
        job = self.fit_emulators(folder, name)
        return [job.source] if isinstance(job, jobs.CopyJob) else []

    def fit_cells(self, folder: WaveFolder, name: str) -> jobs.CellsJob:
        return jobs.CellsJob(self._field(folder, name).emulator.mean == "linear")

    # A wave

    def bases(self, folder: WaveFolder) -> list[str]:
        return [folder.field_file(name, "basis.nc") for name in self.fields(folder)]

    def emulators(self, folder: WaveFolder) -> list[str]:
        return [folder.field_file(name, "emulator.nc") for name in self.fields(folder)]

    def cell_fits(self, folder: WaveFolder) -> list[str]:
        return [folder.field_file(name, "cells.nc") for name in self.fields(folder)]

    def previous_wave(self, folder: WaveFolder) -> list[str]:
        return [path for each in folder.earlier[-1:] for path in (each.summary, each.samples)]

    def evaluate_wave(self, folder: WaveFolder) -> jobs.EvaluateJob:
        settings, truth, space = self.settings(folder), self.config.truth, self.study.space
        return jobs.EvaluateJob(
            folder,
            space,
            {name: settings.fields[name] for name in self.fields(folder)},
            {
                name: str(Path(self.data(folder, name)).relative_to(self.results))
                for name in self.fields(folder)
            },
            settings.matching,
            space.row(truth).tolist() if truth else None,
            settings.seed,
            settings.best,
        )

    def design_runs(self, folder: WaveFolder) -> jobs.DesignJob:
        return jobs.DesignJob(folder, self.settings(folder).next_design)

    def report_wave(self, folder: WaveFolder) -> jobs.ReportJob:
        """Once made, a comparison or posterior stays in the report and is kept up to date."""
        asked = set(EXTRAS) & set(self.workflow.targets())
        if asked and (folder.scenario != DEFAULT or folder.wave != self.last_wave()):
            asked = set()
        extras = [name for name in EXTRAS if name in asked or Path(folder.file(f"{name}.json")) in self._made]
        return jobs.ReportJob(folder, tuple(extras))

    def extras(self, folder: WaveFolder) -> list[str]:
        return [folder.file(f"{name}.json") for name in self.report_wave(folder).extras]

    def compare_methods(self, folder: WaveFolder) -> jobs.CompareJob:
        return jobs.CompareJob(folder, self.evaluate_wave(folder).fields)

    def sample_posterior(self, folder: WaveFolder) -> jobs.PosteriorJob:
        return jobs.PosteriorJob(folder)

    def compare_scenarios(self, wave: int) -> jobs.ScenariosJob:
        return jobs.ScenariosJob(
            tuple(self.folder(each, wave) for each in (DEFAULT, *sorted(self.config.scenarios)))
        )

    def summaries(self, wave: int) -> list[str]:
        return [folder.summary for folder in self.compare_scenarios(wave).folders]

    def samples(self, wave: int) -> list[str]:
        return [folder.samples for folder in self.compare_scenarios(wave).folders]
