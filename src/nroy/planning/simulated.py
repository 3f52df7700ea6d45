"""A wave that the simulator runs: its jobs, and which of them have had their turn."""

import math
from functools import cached_property
from pathlib import Path

from nroy.config.compute import Simulator
from nroy.errors import NroyError
from nroy.limits import MAX_RUNS
from nroy.maths.space import Value
from nroy.planning.sources import WaveSource
from nroy.reading.tables.designs import Design, run_key
from nroy.stages.jobs import SimulateJob
from nroy.stages.simulate_runs import Recipe
from nroy.storage.designs import design_names
from nroy.storage.files import read_json
from nroy.storage.runs import Outcome, Runs


class SimulatedWave(WaveSource):
    simulated = True

    @property
    def simulator(self) -> Simulator:
        assert self.study.config.simulator is not None
        return self.study.config.simulator

    @cached_property
    def stored(self) -> Runs:
        return Runs(Path(self.results, "runs", f"wave{self.number}"), self.study.space)

    @property
    def designed_to_be_run(self) -> bool:
        return self.unissued

    def _designs_run(self) -> list[str]:
        return design_names(self.stored.with_output())

    def check(self) -> None:
        """Also refuses faulty templates."""
        super().check()
        _ = self._recipe

    @cached_property
    def _recipe(self) -> Recipe | None:
        """None if a rule of the user's makes a template, which is then checked by the job."""
        templates = self.simulator.templates
        if any(not Path(path).exists() and self.workflow.can_make(path) for path in templates):
            return None
        try:
            return Recipe.read(self.simulator.command, templates, self.study.space.columns)
        except NroyError as error:
            raise NroyError(f"simulator: {error}") from None

    def simulation(self, job: int | None = None) -> SimulateJob:
        """One job's rows, or else all of them. An excluded run is made only if it stands for observations."""
        simulator, size = self.simulator, self.simulator.runs_per_job
        return SimulateJob(
            self.study.space,
            self.design,
            ((job - 1) * size, job * size) if job else (0, MAX_RUNS),
            simulator.command,
            self.number,
            tuple(simulator.templates),
            tuple(run for run in self.wave.exclude if run_key(run) not in self._proxies),
            simulator.pipefail,
            simulator.timeout_minutes,
        )

    @cached_property
    def _done(self) -> dict[int, bool]:
        """By job, as it was when first asked, since Snakemake asks again after a checkpoint."""
        return {}

    def is_done(self, job: int) -> bool:
        """Whether the simulator has had its turn at this job's runs, so that no upgrade should repeat one.

        A receipt is judged by what it says, which also holds for one that has no record of provenance.
        """
        if job not in self._done:
            try:
                self._done[job] = not self.workflow.has_rule(self.design) and self._has_receipt(job)
            except NroyError:
                self._done[job] = False
        return self._done[job]

    def _has_receipt(self, job: int) -> bool:
        """One that speaks of this job's rows as they are now, and of no others."""
        if self.unissued and not (self.copy and self.copy.kept):
            return False
        table, simulation = self._so_far, self.simulation(job)
        if self.unissued and simulation.rows[1] > len(table.ids):  # replicates are about to join this job
            return False
        rows = dict(list(zip(table.ids, table.settings, strict=True))[slice(*simulation.rows)])
        outcomes = {each["run"]: each for each in read_json(self.receipt(job))["runs"]}
        barred = self.excluded - self._proxies
        return set(outcomes) <= set(rows) and all(
            run in outcomes and self._still_holds(outcomes[run], setting)
            for run, setting in rows.items()
            if run_key(run) not in barred
        )

    @cached_property
    def _so_far(self) -> Design:
        """The design without any replicates that are about to be added."""
        return self._read([self.copy.kept.path]) if self.copy and self.copy.kept else self.table

    def _still_holds(self, outcome: Outcome, setting: dict[str, Value]) -> bool:
        """Whether it is of this setting, and was right about today's command and templates."""
        folders, recipe = self.stored.folders(outcome["run"], setting), self._recipe
        if "output" in outcome:
            folders = [each for each in folders if each == Path(outcome["output"]).parent]
        other = outcome.get("other_command", False)
        return recipe is not None and any(recipe.made(each) != other for each in folders)

    def receipt(self, job: int) -> str:
        return str(self.stored.path / f"job{job}.json")

    @property
    def receipts(self) -> list[str]:
        jobs = math.ceil(self.size / self.simulator.runs_per_job)
        return [self.receipt(job) for job in range(1, jobs + 1)]
