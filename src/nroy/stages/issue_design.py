"""The fixed design of a configured wave."""

from pathlib import Path

import numpy as np

from nroy.errors import NroyError
from nroy.maths.sampling.design import distinct, maximin_hypercube, maximin_subset
from nroy.maths.space import Space
from nroy.stages.design_runs import EXHAUSTED, choose_runs, write_design
from nroy.stages.jobs import DesignJob, IssueJob
from nroy.storage.designs import hand_out
from nroy.storage.files import read_json, write_bytes

_TRIED = 20_000  # settings, in place of repeated ones


def issue_design(job: IssueJob, output: str, named: str | None = None) -> None:
    """A new design, or a copy of the `next_design.csv` that the wave has `named`."""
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
    points = np.concatenate([maximin_hypercube(size, len(job.space), rng) for size in sizes if size])
    if job.space.discrete.all():
        points = _without_repeats(job.space.snap(points), job.space, rng)
    hand_out(output, job.results, 1, job.space, points, {"nroy_fraction": 1.0, "nroy_fraction_error": 0.0})


def _without_repeats(points: np.ndarray, space: Space, rng: np.random.Generator) -> np.ndarray:
    """Discrete settings may coincide. Each repeat gives way to an unused setting far from the others."""
    kept = distinct(points)
    if len(kept) == len(points):
        return points
    lower, upper = np.array([space.lower, space.upper], dtype=int)
    values = rng.integers(lower, upper, (_TRIED + 4 * len(points), len(space)), endpoint=True)
    unused = distinct(np.vstack([kept, space.to_unit(values)]))[len(kept) :]
    if (settings := len(kept) + len(unused)) < len(points):
        raise NroyError(
            f"the parameters have only {settings} different settings, so {len(points)} runs would repeat"
            " some. Lower `runs`."
        )
    rows = maximin_subset(space.encoding(unused), len(points) - len(kept), space.encoding(kept))
    return np.vstack([kept, unused[rows]])
