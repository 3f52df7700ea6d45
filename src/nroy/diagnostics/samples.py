"""A wave's samples.nc: points of the box with their verdicts, points of NROY space, and a map of scores."""

import numpy as np

from nroy.diagnostics.exploration import Exploration
from nroy.maths.matching.matchers import Campaign
from nroy.maths.sampling.rejection import box_points, lowest_by_pair
from nroy.maths.space import Space
from nroy.storage.netcdf import Record
from nroy.storage.predictions import add_verdicts, category_legend

_STORED_BOX_POINTS = 10_000


def samples_record(campaign: Campaign, space: Space, found: Exploration, samples: int, seed: int) -> Record:
    points, record = box_points(seed, 0, min(samples, _STORED_BOX_POINTS), len(space)), Record()
    record.add("parameter", "parameter", space.names)
    record.add(
        "parameters",
        "point parameter",
        space.from_unit(points),
        long_name="the first points of the whole box",
        **category_legend(space),
    )
    add_verdicts(record, campaign, points)
    record.add(
        "nroy_parameters",
        "nroy_point parameter",
        space.from_unit(found.points),
        long_name="uniform points of NROY space",
        **category_legend(space),
    )
    lowest, view = found.tally.lowest, np.array([np.zeros(len(space)), np.ones(len(space))])
    if len(found.points) > found.tally.found:  # too small for the box's points to map, so zoom in on it
        margin = 0.1 * np.ptp(found.points, axis=0)
        view = np.clip([found.points.min(0) - margin, found.points.max(0) + margin], 0, 1)
        lowest = lowest_by_pair((found.points - view[0]) / np.ptp(view, axis=0), campaign.score(found.points))
    elif len(found.nearest) > 1:
        lowest = np.minimum(lowest, lowest_by_pair(found.nearest, campaign.score(found.nearest)))
    record.add("view", "end parameter", view, long_name="the part of the unit cube that lowest_score covers")
    record.add("lowest_score", "pair row_bin column_bin", lowest, long_name="implausibility over its bound")
    return record
