"""The fixed design of a configured wave."""

from pathlib import Path

import numpy as np

from nroy.errors import NroyError
from nroy.maths.sampling.design import maximin_hypercube
from nroy.stages.design_runs import design_runs
from nroy.stages.jobs import DesignJob, IssueJob
from nroy.storage.designs import hand_out
from nroy.storage.files import read_json, write_bytes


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
        design_runs(DesignJob(job.drawn_from, sized), output, job.validation)


def _first(job: IssueJob, output: str) -> None:
    """A maximin Latin hypercube, followed by a second one for validation."""
    assert job.runs is not None
    rng, sizes = np.random.default_rng([job.seed, 7]), (job.runs - job.validation, job.validation)
    points = np.concatenate([maximin_hypercube(size, len(job.space), rng) for size in sizes if size])
    hand_out(output, job.results, 1, job.space, points, {"nroy_fraction": 1.0, "nroy_fraction_error": 0.0})
