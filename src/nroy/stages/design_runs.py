"""Design: the runs to do next, near the best setting and spread through NROY space."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from nroy.diagnostics.failures import Failures, find_failures
from nroy.maths.sampling.design import distinct
from nroy.maths.sampling.next_design import Ground, exploiting_rows, next_design
from nroy.maths.sampling.subset_simulation import spread_from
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
    samples = read_record(folder.samples)
    uniform = space.to_unit(samples["nroy_parameters"])
    if not len(uniform):
        return uniform
    if len(distinct(uniform)) < 4 * runs and not space.discrete.all():
        from nroy.storage.waves import read_campaign  # it loads Numba, and is seldom needed

        score = read_campaign([*folder.earlier, folder]).score
        uniform = space.snap(spread_from(score, uniform, 8 * runs, summary["seed"]))
    ground = Ground(
        uniform, np.vstack([_designed(wave) for wave in (*folder.earlier, folder)]), space.encoding
    )
    failures = None
    if (summary.get("failures") or {}).get("predictable"):
        failures = find_failures(folder, space, summary["seed"], cautious="cliff" in summary["failures"])
        ground = _clear_of_crashes(ground, failures, runs)
    wanted, best = job.next_design, summary.get("best")
    if not best:
        return next_design(ground, runs, wanted.criterion, validation)
    point, near = space.to_unit(space.row(best["parameters"])), None
    if wanted.exploit:
        # The draws stay where there are runs, so part of the design is kept for where there are none.
        share = min(wanted.exploit, 0.5) if summary["coverage"] else wanted.exploit
        draws = space.to_unit(samples["exploit_parameters"])
        safe = draws[~failures.likely(draws)] if failures else draws
        count = round(share * (runs - validation)) - int(wanted.include_best)
        near = exploiting_rows(ground, safe, count, point) if len(safe) else None
    return next_design(
        ground, runs, wanted.criterion, validation, point if wanted.include_best else None, near
    )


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
