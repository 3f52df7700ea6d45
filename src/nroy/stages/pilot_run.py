"""The pilot: one run is made and read before a wave's others are paid for."""

from pathlib import Path

from nroy.errors import NroyError
from nroy.reading.ensemble import observed_files, simulated_output
from nroy.reading.grids.fields import NoUsableRun, read_fields
from nroy.reading.stated import acceptable_range, observed_value
from nroy.reading.tables.designs import run_key
from nroy.stages.jobs import PILOT_TRIES, PilotJob, Reading
from nroy.stages.simulate_runs import Batch
from nroy.storage.files import write_json
from nroy.storage.runs import Outcome

_WAYS_ON = "To go on regardless, list the run under the wave's `exclude`, or set `simulator.pilot: false`."


def pilot_run(job: PilotJob, output: str, threads: int = 1, latency: float = 0) -> None:
    """A model may well crash at one setting, so a few are tried before the command is blamed."""
    batch = Batch(job.simulation, output, threads, latency)
    made_first = sorted(batch.settings, key=lambda run: "output" not in (batch.known(run) or {}))
    outcomes: list[Outcome] = []
    for run in made_first[:PILOT_TRIES]:
        outcomes.append(outcome := batch.outcome(run))
        problem = outcome.get("failure") or _unusable(outcome, job.readings)
        if problem is None:
            write_json(output, {"runs": outcomes})
            return
    raise NroyError(
        f"the pilot tried {len(outcomes)} runs and got no result, so no other was started. In run {run},"
        f" {problem} Mend the model or its command, and run snakemake again. {_WAYS_ON}"
    )


def _unusable(outcome: Outcome, readings: tuple[Reading, ...]) -> str | None:
    """Why ingest would leave this run out. What would spoil every run is refused."""
    for reading in readings:
        try:
            if problem := _read(outcome["run"], outcome["output"], reading):
                return problem
        except NoUsableRun as error:
            return str(error)
        except NroyError as error:
            raise NroyError(
                f"the pilot run cannot be read for fields.{reading.name}, so no other was started: {error}"
                f" The run is kept. If the model was at fault, delete {Path(outcome['output']).parent} to"
                f" have it made again. {_WAYS_ON}"
            ) from None
    return None


def _read(run: str, path: str, reading: Reading) -> str | None:
    """Through ingest's own functions, observations included, so that the two cannot disagree."""
    extraction, source = reading.extraction, reading.observations
    found = simulated_output({run_key(run): path}, extraction.variable)
    if not found.files:
        return found.failures[run_key(run)]
    observed = observed_files(source.path, source.variable or extraction.variable) if source.path else None
    layout = read_fields(found.files, observed, source, extraction).layout
    if source.value is not None:
        observed_value(source, layout, extraction.transform)
    elif source.is_range:
        acceptable_range(source, layout, extraction.transform)
    return None
