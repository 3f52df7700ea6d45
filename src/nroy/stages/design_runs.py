"""Design: the runs to do next, spread through NROY space."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from nroy.diagnostics.failures import Failures, find_failures
from nroy.maths.sampling.design import distinct
from nroy.maths.sampling.next_design import Ground, next_design
from nroy.maths.space import Space
from nroy.stages.jobs import DesignJob
from nroy.storage.data_file import read_designed
from nroy.storage.designs import hand_out
from nroy.storage.files import read_json
from nroy.storage.folders import WaveFolder
from nroy.storage.netcdf import read_record

EXHAUSTED = "every other setting in NROY space has been run"


def design_runs(job: DesignJob, output: str) -> None:
    """An empty NROY space gives a table with no rows."""
    summary = read_json(job.folder.summary)
    points, runs = choose_runs(job), job.next_design.runs or summary["design_size"]
    if summary["status"] == "ok" and len(points) < runs:
        print(f"{output} has {len(points)} rows, not {runs}: {EXHAUSTED}.", file=sys.stderr)
    write_design(job.folder, points, output)


def write_design(folder: WaveFolder, points: np.ndarray, output: str) -> None:
    summary = read_json(folder.summary)
    origin = {key: summary[key] for key in ("scenario", "digest", "nroy_fraction", "nroy_fraction_error")}
    hand_out(output, folder.results, folder.wave + 1, Space.from_dict(summary["ranges"]), points, origin)


def choose_runs(job: DesignJob, validation: int = 0) -> np.ndarray:
    """Points of the unit cube. The last `validation` are uniform, not spread."""
    folder, summary = job.folder, read_json(job.folder.summary)
    space, runs = Space.from_dict(summary["ranges"]), job.next_design.runs or summary["design_size"]
    uniform = space.to_unit(read_record(folder.samples)["nroy_parameters"])
    if not len(uniform):
        return uniform
    if len(distinct(uniform)) < 4 * runs and not space.discrete.all():
        from nroy.maths.sampling.subset_simulation import spread_from
        from nroy.storage.waves import read_campaign

        score = read_campaign([*folder.earlier, folder]).score
        uniform = space.snap(spread_from(score, uniform, 8 * runs, summary["seed"]))
    ground = Ground(
        uniform, np.vstack([_designed(wave) for wave in (*folder.earlier, folder)]), space.encoding
    )
    if (summary.get("failures") or {}).get("predictable"):
        ground = _clear_of_crashes(ground, find_failures(folder, space, summary["seed"]), runs)
    best = summary.get("best") if job.next_design.include_best else None
    point = space.to_unit(space.row(best["parameters"])) if best else None
    return next_design(ground, runs, job.next_design.criterion, validation, point)


def _designed(folder: WaveFolder) -> np.ndarray:
    field = next(iter(read_json(folder.summary)["fields"].values()))
    return read_designed(str(Path(folder.results, field["data"])))


def _clear_of_crashes(ground: Ground, failures: Failures, runs: int) -> Ground:
    """Where that would leave too little to choose from, the least risky points are kept."""
    safe = ground.uniform[~failures.likely(ground.uniform)]
    if len(safe) and len(ground.unused(distinct(safe))) >= 2 * runs:
        return replace(ground, uniform=safe)
    unused = ground.unused(distinct(ground.uniform))
    least = np.sort(np.argsort(failures.risk(unused), kind="stable")[: max(runs, len(distinct(safe)))])
    return replace(ground, uniform=unused[least]) if len(unused) else ground
