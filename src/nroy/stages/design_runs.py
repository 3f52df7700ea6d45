"""Design: the runs to do next, spread through NROY space."""

from pathlib import Path
from typing import Any

import numpy as np

from nroy.errors import NroyError
from nroy.maths.sampling.design import maximin_hypercube, maximin_subset
from nroy.maths.space import Space
from nroy.storage.designs import hand_out
from nroy.storage.files import read_json, write_bytes
from nroy.storage.folders import WaveFolder
from nroy.storage.netcdf import read_record


def run(output: str, where: list[Any], runs: int | None, threads: int, validation: int = 0) -> None:
    """An empty NROY space gives a table with no rows. The last `validation` rows are uniform, not spread."""
    folder = WaveFolder(*where)
    summary = read_json(folder.summary)
    space, runs = Space.from_dict(summary["ranges"]), runs or summary["design_size"]
    points = pool = space.to_unit(read_record(folder.samples)["nroy_parameters"])
    if len(pool):
        if len(np.unique(pool, axis=0)) < 4 * runs:
            from nroy.maths.sampling.subset_simulation import spread_from
            from nroy.storage.waves import read_campaign

            pool = spread_from(
                read_campaign([*folder.earlier, folder]).score, pool, 8 * runs, summary["seed"]
            )
        pool = pool[np.sort(np.unique(pool, axis=0, return_index=True)[1])]
        spread = pool[validation:]
        points = np.concatenate([spread[maximin_subset(spread, runs - validation)], pool[:validation]])
    origin = {key: summary[key] for key in ("scenario", "digest", "nroy_fraction", "nroy_fraction_error")}
    hand_out(output, folder.results, folder.wave + 1, space, points, origin)


def later(
    output: str, where: list[Any], threads: int, runs: int | None, validation: int, source: str | None
) -> None:
    """The design of a configured wave: a new one, or a fixed copy of the `next_design.csv` it names."""
    if read_json(WaveFolder(*where).summary)["status"] == "empty":
        raise NroyError(
            "NROY space is empty, so there is nowhere to design runs. See the previous wave's report."
        )
    if source:
        write_bytes(output, Path(source).read_bytes())
    else:
        run(output, where, runs, threads, validation)


def first(
    output: str, results: str, ranges: dict[str, Any], runs: int, validation: int, seed: int, threads: int
) -> None:
    """A maximin Latin hypercube, followed by a second one for validation."""
    space, rng = Space.from_dict(ranges), np.random.default_rng([seed, 7])
    points = np.concatenate(
        [maximin_hypercube(size, len(space), rng) for size in (runs - validation, validation) if size]
    )
    hand_out(output, results, 1, space, points, {"nroy_fraction": 1.0, "nroy_fraction_error": 0.0})
