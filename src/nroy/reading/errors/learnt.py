"""A field's learnt discrepancy: on its grid, from wave to wave, and in words."""

from dataclasses import replace
from typing import TypedDict

import numpy as np

from nroy.config.error_terms import Error
from nroy.config.fields import Extraction
from nroy.errors import NroyError
from nroy.grid import Layout
from nroy.maths.basis.vectors import NEVER_VARIES
from nroy.maths.covariance.learning import FEWEST_CELLS, KERNEL, Discrepancy, learn_discrepancy
from nroy.maths.covariance.ordering import positions
from nroy.maths.covariance.terms import Covariance
from nroy.reading.errors.covariance import directions_of, stated_covariance

ASSUMES = (
    "The model's error is taken to be large where the runs miss the observations, and smooth over these"
    " lengths. Error that looks like a change of parameters cannot be seen. It is taken to be 1 to 32 times"
    " as large as the rest, so a bias that the parameters can mimic exactly is still tuned away."
)


class Learnt(TypedDict):
    """`fields.<name>.learnt` in the summary."""

    sigma: float  # root mean square over the area, in the field's units, before `factor`
    sigma_min: float
    sigma_max: float
    kernel: str
    lengths: dict[str, float]  # by coordinate, or `km`
    length_units: dict[str, str]  # for the same keys; may be empty
    correlations: dict[str, float]  # between any two names along a coordinate such as season
    nugget: float
    kept: bool  # whether it was taken from an earlier wave
    assumes: str


def learn(
    error: Error, layout: Layout, extraction: Extraction, runs: np.ndarray, observations: np.ndarray
) -> Discrepancy:
    """`factor` plays no part, or the discrepancy would shrink to make up for it."""
    if (cells := len(observations)) < FEWEST_CELLS:
        raise NroyError(
            f"error.discrepancy: `learn` needs at least {FEWEST_CELLS} cells to tell the model's bias from"
            f" its parameters, and this field has {'one value' if cells == 1 else cells}. Say how far the"
            " best model may miss, as in discrepancy: {sigma: 1} or {sigma: 10%}, or `average` less."
        )
    if not np.ptp(runs, axis=0).any():
        raise NroyError(NEVER_VARIES)
    stated = stated_covariance(error.model_copy(update={"factor": 1.0}), layout, extraction, observations)
    mean = runs.mean(0)
    return learn_discrepancy(stated, directions_of(layout), runs - mean, observations - mean)


def carried_over(
    discrepancy: Discrepancy, old: Layout, was: np.ndarray, new: Layout, observations: np.ndarray
) -> Discrepancy | None:
    """On a later wave's cells, given the same grid and observations. New cells take a neighbour's sigma."""
    from scipy.spatial import KDTree

    directions = directions_of(new)
    if (old.grid.dims, old.grid.shape) != (new.grid.dims, new.grid.shape):
        return None
    shared = old.mask & new.mask
    same = np.allclose(
        was[shared[old.mask]], observations[shared[new.mask]], 0, 1e-3 * discrepancy.sigma.min()
    )
    if not (shared.any() and same) or {each.name for each in directions} != set(discrepancy.lengths):
        return None
    sigma, known = old.on_grid(discrepancy.sigma)[new.mask], shared[new.mask]
    if not known.all():
        places = np.argwhere(new.mask)
        if directions:
            places = positions(
                Covariance(new.mask, (replace(discrepancy, sigma=known * 1.0).term(directions),))
            )
        sigma[~known] = sigma[known][KDTree(places[known]).query(places[~known])[1]]
    return replace(discrepancy, sigma=sigma)


def describe_learnt(discrepancy: Discrepancy, layout: Layout, kept: bool) -> Learnt:
    directions, lengths, sigma = directions_of(layout), discrepancy.lengths, discrepancy.sigma
    measured = [each for each in directions if each.kind != "labels"]
    return {
        "sigma": float(np.sqrt(layout.area @ sigma**2)),
        "sigma_min": float(sigma.min()),
        "sigma_max": float(sigma.max()),
        "kernel": KERNEL,
        "lengths": {each.name: lengths[each.name] for each in measured},
        "length_units": {each.name: each.units for each in measured},
        "correlations": {
            each.name: discrepancy.correlation(each) for each in directions if each.kind == "labels"
        },
        "nugget": discrepancy.nugget,
        "kept": kept,
        "assumes": ASSUMES,
    }
