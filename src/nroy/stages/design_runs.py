"""Design: the runs to do next, spread through NROY space."""

import numpy as np

from nroy.maths.sampling.design import maximin_subset
from nroy.maths.space import Space
from nroy.stages.jobs import DesignJob
from nroy.storage.designs import hand_out
from nroy.storage.files import read_json
from nroy.storage.netcdf import read_record


def design_runs(job: DesignJob, output: str, validation: int = 0) -> None:
    """An empty NROY space gives a table with no rows. The last `validation` rows are uniform, not spread."""
    folder, runs = job.folder, job.next_design.runs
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
