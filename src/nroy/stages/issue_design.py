"""The fixed design of a configured wave."""

import tempfile
from pathlib import Path

import numpy as np

from nroy.errors import NroyError
from nroy.maths.sampling.design import distinct, maximin_subset
from nroy.maths.sampling.first_design import first_design
from nroy.maths.space import Space, Value
from nroy.reading.tables.designs import read_settings
from nroy.stages.design_runs import EXHAUSTED, choose_runs, write_design
from nroy.stages.jobs import DesignJob, IssueJob
from nroy.storage.designs import Origin, drawn_ids, hand_out, issue, origins, write_settings
from nroy.storage.files import read_json, write_bytes

_TRIED = 20_000  # settings from which repeated ones are replaced; a judgement
_WHOLE_BOX = Origin(nroy_fraction=1.0, nroy_fraction_error=0.0)


def issue_design(job: IssueJob, output: str, named: str | None = None, kept: str | None = None) -> None:
    """A new design, or a copy of the `next_design.csv` that the wave has `named`, and then its replicates.

    `kept` is the wave's design so far, if it has runs and lacks only replicates.
    """
    if not job.replicates:
        return _draw(job, output, named)
    with tempfile.TemporaryDirectory() as folder:  # the output must never be there without its replicates
        drawn = kept or str(Path(folder, "design.csv"))
        if not kept:
            _draw(job, drawn, named)
        runs = read_settings(drawn, job.space)
    present = len(runs) - len(drawn_ids(list(runs)))
    setting = list(runs.values())[-1] if present else _to_replicate(job, list(runs.values()))
    wave = job.drawn_from.wave + 1 if job.drawn_from else 1
    origin = next(iter(origins(job.results, list(runs)[:1])), _WHOLE_BOX)
    added = issue(job.results, wave, job.space, [setting] * (job.replicates - present), origin, present + 1)
    write_settings(output, job.space, {**runs, **added})


def _to_replicate(job: IssueJob, designed: list[dict[str, Value]]) -> dict[str, Value]:
    """The default in the first wave, and later the best setting so far."""
    space = job.space
    if job.drawn_from is None:
        return space.setting(space.row(space.default_setting))
    best = read_json(job.drawn_from.summary).get("best")
    if not best:
        raise NroyError(
            f"wave {job.drawn_from.wave} has no best setting to run again. Remove this wave's `replicates`."
        )
    # The design's own row of the best setting may differ in its last digit, and is to be one of the twins.
    row = space.row(best["parameters"])
    twins = (each for each in designed if np.allclose(space.row(each), row, rtol=1e-12, atol=0))
    return next(twins, space.setting(row))


def _draw(job: IssueJob, output: str, named: str | None) -> None:
    """The design without its replicates: in the whole box, or in what an earlier wave left."""
    if job.drawn_from is None:
        _first(job, output)
    elif read_json(job.drawn_from.summary)["status"] == "empty":
        raise NroyError(
            "NROY space is empty, so there is nowhere to design runs. See the previous wave's report."
        )
    elif named:
        write_bytes(output, Path(named).read_bytes())
    else:
        sized = job.next_design.model_copy(update={"runs": job.runs})
        points = choose_runs(DesignJob(job.drawn_from, sized), job.validation)
        if len(points) < (job.runs or 0):
            raise NroyError(
                f"only {len(points)} new runs can be designed, not {job.runs}: {EXHAUSTED}. Lower `runs`, or"
                " remove this wave."
            )
        write_design(job.drawn_from, points, output)


def _first(job: IssueJob, output: str) -> None:
    """A maximin Latin hypercube, followed by a second one for validation."""
    assert job.runs is not None
    rng, sizes = np.random.default_rng([job.seed, 7]), (job.runs - job.validation, job.validation)
    points = np.concatenate([first_design(job.space, size, rng) for size in sizes if size])
    if job.space.discrete.all():
        points = _without_repeats(job.space.snap(points), job.space, rng)
    hand_out(output, job.results, 1, job.space, points, _WHOLE_BOX)


def _without_repeats(points: np.ndarray, space: Space, rng: np.random.Generator) -> np.ndarray:
    """Discrete settings may coincide. Each repeat gives way to an unused setting far from the others."""
    kept = distinct(points)
    if len(kept) == len(points):
        return points
    lower, upper = np.array([space.lower, space.upper], dtype=int)
    values = rng.integers(lower, upper, (_TRIED + 4 * len(points), len(space)), endpoint=True)
    unused = distinct(np.vstack([kept, space.to_unit(values)]))[len(kept) :]
    unused = unused[space.allows(unused)]
    if (settings := len(kept) + len(unused)) < len(points):
        raise NroyError(
            f"the parameters have only {settings} different settings, so {len(points)} runs would repeat"
            " some. Lower `runs`."
        )
    rows = maximin_subset(space.encoding(unused), len(points) - len(kept), space.encoding(kept))
    return np.vstack([kept, unused[rows]])
