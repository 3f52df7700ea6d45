"""Each job's inputs and arguments. A job is given only what it depends on, so an edit redoes only that."""

import json
from collections.abc import Callable, Collection, Sequence
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import Any

from nroy.config.messages import Problems
from nroy.config.setup import DEFAULT, Setup
from nroy.errors import NroyError
from nroy.planning.sources import WaveSource
from nroy.reading.locate import matching_files
from nroy.stamps import code_stamp, files_stamp
from nroy.storage.files import read_json
from nroy.storage.folders import Place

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
        self, setup: Setup, targets: Callable[[], Collection[str]] = tuple, problems: Problems | None = None
    ) -> None:
        """Refuses a study whose files have problems, unless given somewhere to collect them."""
        self.setup, self.config, self.targets = setup, setup.config, targets
        self.results = str(Path(setup.config.results))
        self.ranges = asdict(setup.space)
        self.example_observations = str(Path(self.results, "example", "observations.nc"))
        self.sources = {k: WaveSource(setup, k) for k in range(1, len(self.config.waves) + 1)}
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
        for (_, wave), settings in self.setup.settings.items():
            for name, each in settings.fields.items():
                for path in filter(None, [*each.error.files, each.observations.path]):
                    if wave <= self.ready and path != EXAMPLE and not matching_files(path):
                        problems.add(
                            f"fields.{name}: there is no file {path}. Paths start at the working directory,"
                            f" {Path.cwd()}."
                        )

    def place(self, scenario: str, wave: int | str) -> Place:
        return Place(self.results, scenario, int(wave))

    def reachable(self, summary_of: Callable[[Place], Any]) -> int:
        """The ready waves, short of any that would have to be designed in an empty space.

        `summary_of` is called before a summary is read; the workflow waits for its checkpoint there.
        """
        for number in range(1, self.ready + 1):
            source = self.sources[number]
            if source.unissued and source.simulator and not self.can_design(source, summary_of):
                return number - 1
        return self.ready

    def can_design(self, source: WaveSource, summary_of: Callable[[Place], Any]) -> bool:
        if source.drawn_from is None:
            return True
        summary_of(source.drawn_from)
        return read_json(source.drawn_from.summary)["status"] == "ok"

    def all_targets(self, summary_of: Callable[[Place], Any]) -> list[str]:
        last = self.reachable(summary_of)
        places = [self.place(scenario, k) for scenario in self.setup.scenarios for k in range(1, last + 1)]
        targets = [place.file(name) for place in places for name in ("report.html", "next_design.csv")]
        if last and len(self.setup.scenarios) > 1:
            targets.append(str(Path(self.results, "scenarios", f"wave{last}", "report.html")))
        following = self.sources.get(last + 1)
        if following and following.unissued and last == self.ready and self.can_design(following, summary_of):
            targets.append(following.design)
        return targets

    def extra_targets(self, summary_of: Callable[[Place], Any]) -> list[str]:
        last = self.place(DEFAULT, self.reachable(summary_of))
        asked = [last.file(f"{name}.json") for name in EXTRAS if name in self.targets() and last.wave]
        return self.all_targets(summary_of) + asked

    def extras(self, place: Place) -> list[str]:
        """Once made, a comparison or posterior stays in the report and is kept up to date."""
        asked = place.scenario == DEFAULT and place.wave == self.ready
        return [
            name
            for name in EXTRAS
            if (asked and name in self.targets()) or Path(place.file(f"{name}.json")) in self._made
        ]

    def _subject(self, place: Place, name: str = "") -> str:
        return ", ".join(
            [f"scenario {place.scenario}"] * (place.scenario != DEFAULT)
            + [f"wave {place.wave}"]
            + [name] * bool(name)
        )

    def issue_design(self, wave: int | str) -> Job:
        source, subject = self.sources[int(wave)], f"the design of wave {wave}"
        validation = source.wave.validation if isinstance(source.wave.validation, int) else 0
        arguments = {"output": source.design, "runs": source.wave.runs, "validation": validation}
        if (origin := source.drawn_from) is None:
            return Job(
                "design:first",
                subject,
                arguments | {"results": self.results, "ranges": self.ranges, "seed": self.config.seed},
            )
        named = origin.file("next_design.csv") if source.named else None
        inputs = [named] if named else [origin.summary, origin.samples]
        return Job("design:later", subject, arguments | {"where": astuple(origin), "source": named}, inputs)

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
            "simulate",
            f"wave {wave}",
            arguments,
            [source.design],
            [] if source.ours else [source.design],
            versioned=False,
        )

    def observe_example(self) -> Job:
        return Job(
            "example",
            "the example's observations",
            {"output": self.example_observations, "seed": self.config.seed},
        )

    def ingest(self, place: Place, name: str) -> Job:
        fields = self.setup.settings[place.scenario, place.wave].fields
        observations = fields[name].observations
        trains_on = (
            list(range(place.wave, 0, -1)) if self.sources[place.wave].wave.include_earlier else [place.wave]
        )
        sources = [
            self.sources[k] for k in sorted({*trains_on, *([observations.wave] if observations.run else [])})
        ]
        everywhere = [
            each.observations
            for k in range(1, place.wave + 1)
            for each in self.setup.settings[place.scenario, k].fields.values()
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
            "output": place.file(name, "data.nc"),
            "ranges": self.ranges,
            "wave": place.wave,
            "waves": {str(source.number): source.describe() for source in sources},
            "trains_on": trains_on,
            "recipe": fields[name].recipe.model_dump(),
            "observations": observations.model_dump(),
            "proxies": sorted(
                {(each.wave, each.run) for each in everywhere if each.run and each.wave in trains_on}
            ),
        }
        return Job("ingest", self._subject(place, name), arguments, inputs, files)

    def data(self, place: Place, name: str) -> str:
        """A scenario that reads a field as the default does uses the default's file."""
        usual = self.place(DEFAULT, place.wave)
        settings = self.setup.settings[place.scenario, place.wave]
        shared = name in self.setup.settings[DEFAULT, place.wave].fields and (
            settings.reuse or _same(self.ingest(place, name), self.ingest(usual, name))
        )
        return (usual if shared else place).file(name, "data.nc")

    def _own_basis(self, place: Place, name: str) -> Job:
        settings = self.setup.settings[place.scenario, place.wave]
        each, data = settings.fields[name], self.data(place, name)
        arguments: dict[str, Any] = {
            "output": place.file(name, "basis.nc"),
            "data": data,
            "error": each.error.model_dump(),
            "recipe": each.recipe.model_dump(),
            "settings": each.basis.model_dump(),
            "level": settings.matching.level if each.basis.method == "auto" else None,
        }
        inputs = [data]
        if settings.reuse:
            arguments["reuse"] = self.place(DEFAULT, place.wave).file(name, "basis.nc")
            inputs.append(arguments["reuse"])
        elif self.sources[place.wave].wave.include_earlier and place.earlier:
            arguments["earlier"] = astuple(place.earlier[-1])
            inputs.append(place.earlier[-1].summary)
        return Job("basis", self._subject(place, name), arguments, inputs, each.error.files)

    def _shares_basis(self, place: Place, name: str) -> bool:
        usual = self.place(DEFAULT, place.wave)
        in_default = place != usual and name in self.setup.settings[DEFAULT, place.wave].fields
        return in_default and _same(self._own_basis(place, name), self._own_basis(usual, name))

    def _copy(self, place: Place, name: str, file: str) -> Job:
        source = self.place(DEFAULT, place.wave).file(name, file)
        return Job(
            "copy", self._subject(place, name), {"output": place.file(name, file), "source": source}, [source]
        )

    def basis(self, place: Place, name: str) -> Job:
        return (
            self._copy(place, name, "basis.nc")
            if self._shares_basis(place, name)
            else self._own_basis(place, name)
        )

    def emulate(self, place: Place, name: str) -> Job:
        settings, usual = (
            self.setup.settings[scenario, place.wave] for scenario in (place.scenario, DEFAULT)
        )
        emulator = settings.fields[name].emulator
        if settings.reuse or (
            self._shares_basis(place, name)
            and (emulator, settings.seed) == (usual.fields[name].emulator, usual.seed)
        ):
            return self._copy(place, name, "emulator.nc")
        paths = {"data": self.data(place, name), "basis": place.file(name, "basis.nc")}
        arguments = {
            "output": place.file(name, "emulator.nc"),
            "emulator": emulator.model_dump(),
            "seed": settings.seed,
        }
        return Job("emulate", self._subject(place, name), arguments | paths, list(paths.values()))

    def fields(self, place: Place) -> list[str]:
        """In sorted order, so that reordering them in the file redoes nothing."""
        return sorted(self.setup.settings[place.scenario, place.wave].fields)

    def _fits(self, place: Place) -> list[str]:
        return [place.file(name, file) for name in self.fields(place) for file in ("basis.nc", "emulator.nc")]

    def evaluate(self, place: Place) -> Job:
        settings, truth = self.setup.settings[place.scenario, place.wave], self.config.truth
        arguments = {
            "where": astuple(place),
            "ranges": self.ranges,
            "data": [
                (name, str(Path(self.data(place, name)).relative_to(self.results)))
                for name in self.fields(place)
            ],
            "matching": settings.matching.model_dump(),
            "truth": truth and self.setup.space.row(truth).tolist(),
            "seed": settings.seed,
        }
        inputs = self._fits(place) + [
            path for each in place.earlier[-1:] for path in (each.summary, each.samples)
        ]
        return Job("evaluate", self._subject(place), arguments, inputs)

    def design(self, place: Place) -> Job:
        runs = self.setup.settings[place.scenario, place.wave].next_runs
        arguments = {"output": place.file("next_design.csv"), "where": astuple(place), "runs": runs}
        return Job("design", self._subject(place), arguments, [place.summary, place.samples])

    def report(self, place: Place) -> Job:
        extras = self.extras(place)
        inputs = [place.summary, place.samples, place.file("next_design.csv"), *self._fits(place)]
        inputs += [place.file(f"{name}.json") for name in extras]
        return Job("report", self._subject(place), {"where": astuple(place), "extras": extras}, inputs)

    def compare_scenarios(self, wave: int | str) -> Job:
        places = [self.place(scenario, wave) for scenario in (DEFAULT, *sorted(self.config.scenarios))]
        arguments = {
            "folder": str(Path(self.results, "scenarios", f"wave{wave}")),
            "places": [astuple(each) for each in places],
        }
        return Job(
            "scenarios",
            "the scenarios",
            arguments,
            [path for each in places for path in (each.summary, each.samples)],
        )

    def fit_cells(self, place: Place, name: str) -> Job:
        linear = self.setup.settings[place.scenario, place.wave].fields[name].emulator.mean == "linear"
        arguments = {"output": place.file(name, "cells.nc"), "data": self.data(place, name), "linear": linear}
        return Job("cells", self._subject(place, name), arguments, [self.data(place, name)])

    def compare(self, place: Place) -> Job:
        fields = self.setup.settings[place.scenario, place.wave].fields
        sections = {
            name: each.model_dump(include={"error", "emulator"}) | {"recipe": each.recipe.model_dump()}
            for name, each in fields.items()
        }
        inputs = [
            place.summary,
            *self._fits(place),
            *(place.file(name, "cells.nc") for name in self.fields(place)),
        ]
        files = [path for each in fields.values() for path in each.error.files]
        return Job(
            "compare", self._subject(place), {"where": astuple(place), "fields": sections}, inputs, files
        )

    def posterior(self, place: Place) -> Job:
        return Job(
            "posterior",
            self._subject(place),
            {"where": astuple(place)},
            [place.summary, place.samples, *self._fits(place)],
        )


def _same(a: Job, b: Job) -> bool:
    return a.arguments | {"output": ""} == b.arguments | {"output": ""}
