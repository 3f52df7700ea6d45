"""A wave whose runs the user supplies, by hand or by a rule: its files, and whether enough have arrived."""

from collections.abc import Collection, Sequence
from functools import cached_property
from pathlib import Path

from nroy.errors import listing
from nroy.limits import missing_allowed
from nroy.maths.space import Value
from nroy.planning.sources import WaveSource
from nroy.reading.locate import files_by_run, is_per_run, matching_files, path_for
from nroy.reading.tables.designs import run_key
from nroy.reading.tables.metrics import listed_runs
from nroy.reading.tables.sheets import is_table
from nroy.storage.designs import issued_files, issued_folder


class SuppliedWave(WaveSource):
    """Its `ensemble` has patterns with `{run}`, tables with a row a run, and NetCDF files of many runs."""

    simulated = False

    @cached_property
    def _per_run(self) -> list[str]:
        return list(filter(is_per_run, self.wave.ensemble))

    @cached_property
    def _whole(self) -> list[str]:
        return [each for each in self.wave.ensemble if not is_per_run(each)]

    @cached_property
    def _tables(self) -> list[str]:
        return list(filter(is_table, self._whole))

    @property
    def designed_to_be_run(self) -> bool:
        return self._run_by_rule and not self._issued

    @property
    def _run_by_rule(self) -> bool:
        """Whether one of the user's rules would make the runs of a design of ours."""
        any_run = f"w{self.issued_for}-00000000-001"
        return self.ours and any(self.workflow.has_rule(path_for(each, any_run)) for each in self._per_run)

    @cached_property
    def _found(self) -> dict[str, list[str]]:
        """Each run's own files, by its key."""
        return files_by_run(self._per_run, [] if self.ours or not self._per_run else self.table.ids)

    @cached_property
    def _listed(self) -> set[str] | None:
        """The runs that the tables have rows for. None if none can be read, or a rule may add to them."""
        found = [listed_runs(path) for each in self._tables for path in matching_files(each)]
        if not found or None in found or any(map(self.workflow.can_make, self._tables)):
            return None
        return {run for runs in found for run in runs or ()}

    @cached_property
    def _issued(self) -> list[Path]:
        """The designs of ours that there is output of."""
        if not self.ours:
            return []
        return issued_files(self.results, self.issued_for, {*self._found, *(self._listed or ())})

    @cached_property
    def _perhaps_run(self) -> list[Path]:
        """The same; or all that were issued, if the ids are in NetCDF, which only ingest opens."""
        gridded = any(matching_files(each) for each in self._whole if each not in self._tables)
        if self.ours and gridded and not self._issued:
            return sorted(issued_folder(self.results).glob(f"w{self.issued_for}-*.csv"))
        return self._issued

    def _designs_run(self) -> list[str]:
        return [path.stem for path in self._perhaps_run]

    def _designs_read(self) -> Sequence[str | Path]:
        return self._perhaps_run or [self.design]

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

    @property
    def _wanted(self) -> list[str]:
        return [run for run in self._expected if run_key(run) not in self.excluded]

    @cached_property
    def _by_run(self) -> dict[str, list[str]]:
        """Each run's files, with those that the user's rules can make."""
        files = {run: list(paths) for run, paths in self._found.items()}
        for run in self._wanted:
            for path in (path_for(pattern, run) for pattern in self._per_run):
                if not matching_files(path) and self.workflow.can_make(path):
                    files.setdefault(run_key(run), []).append(path)
        return files

    @cached_property
    def files(self) -> list[str]:
        """This wave's own, so that other waves' output in the same folder does not make it run again."""
        whole = [path for each in self._whole for path in self.workflow.files_for(each)]
        if not self._per_run:
            return whole
        own = {*map(run_key, self._expected), *self._proxies}
        return whole + sorted(path for run, paths in self._by_run.items() if run in own for path in paths)

    @cached_property
    def claims(self) -> dict[tuple[Path, str], dict[str, Value]]:
        """The setting that this wave pairs with each run of each file. Ids that nroy issued cannot clash."""
        if self.ours:
            return {}
        whole = [Path(path).resolve() for each in self._whole for path in matching_files(each)]
        return {
            (path, key): setting
            for key, setting in zip(map(run_key, self.table.ids), self.table.settings, strict=True)
            if key not in self.excluded
            for path in (*whole, *(Path(each).resolve() for each in self._found.get(key, ())))
        }

    def _missing_output(self) -> list[str]:
        """With a NetCDF file of many runs, only ingest can tell which of them are missing."""
        if not self.wave.ensemble:
            return ["its output: name it under `ensemble`, or give a `simulator`"]
        absent = [pattern for pattern in self._whole if not self.workflow.files_for(pattern)]
        if absent or self._whole != self._tables:
            return absent
        if self._per_run and (missing := self._too_many_missing(self._by_run)) is not None:
            return [path_for(self._per_run[0], run) for run in missing] or self._per_run
        # One table may gather all waves' rows.
        later = (self.ours or self.number > 1) and self._listed is not None
        if later and (missing := self._too_many_missing(self._listed or ())) is not None:
            table = self._tables[0]
            return [f"a row for run {run} in {table}" for run in missing] or [f"its runs' rows in {table}"]
        return []

    def _too_many_missing(self, arrived: Collection[str]) -> list[str] | None:
        """The runs that have not arrived, or None if the wave can go on without them."""
        ids = self._wanted
        missing = [run for run in ids if run_key(run) not in arrived]
        enough = len(missing) < len(ids) and len(missing) <= missing_allowed(self.wave.max_missing, len(ids))
        return None if enough else missing

    def waiting_message(self) -> str:
        """With where the design is, and any output that did not count."""
        if self.unissued and Path(self.design).exists() and not self._run_by_rule:  # it was issued just now
            return SuppliedWave(self.study, self.number, self.workflow, self.earlier).waiting_message()
        lines = [super().waiting_message()]
        if Path(self.design).exists():
            lines.append(f"Its design is {self.design}.")
        if Path(self.design).exists() and self._found:
            lines.append(
                f"There is output for run {listing(self._found, 3)}. Output must bear the design's ids; "
                "raise the wave's `max_missing` to go on with part of it."
            )
        return " ".join(lines)
