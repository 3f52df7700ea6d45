"""A field's learnt discrepancy and weather: on its grid, from wave to wave, and in words."""

from dataclasses import replace
from typing import TypedDict, TypeVar

import numpy as np
import scipy

from nroy.config.error_terms import Error
from nroy.config.fields import Extraction
from nroy.errors import NroyError
from nroy.grid import Layout
from nroy.maths.basis.vectors import NEVER_VARIES
from nroy.maths.covariance.learning import (
    FEWEST_CELLS,
    KERNEL,
    Discrepancy,
    Variability,
    learn_discrepancy,
    learn_variability,
    replicate_groups,
    weather_in,
)
from nroy.maths.covariance.ordering import positions
from nroy.maths.covariance.terms import Covariance
from nroy.reading.errors.covariance import build_covariance, directions_of

ASSUMES = (
    "The model's error is taken to be large where the runs miss the observations, and smooth over these"
    " lengths. Error that looks like a change of parameters cannot be measured, so a wide range of sizes is"
    " allowed for it. Even so, a bias that the parameters can mimic exactly is tuned away."
)

Term = TypeVar("Term", bound=Discrepancy)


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
    error: Error,
    layout: Layout,
    extraction: Extraction,
    runs: np.ndarray,
    observations: np.ndarray,
    variability: Variability | None = None,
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
    unscaled = error.model_copy(update={"factor": 1.0})
    stated = build_covariance(unscaled, layout, extraction, observations, variability=variability)
    mean = runs.mean(0)
    return learn_discrepancy(stated, directions_of(layout), runs - mean, observations - mean)


def measure_variability(
    layout: Layout, x: np.ndarray, runs: np.ndarray, earlier: Variability | None = None
) -> Variability:
    """From the replicates among `runs`, pooled with what `earlier` found in other runs on these cells."""
    groups = replicate_groups(x)
    draws = weather_in(runs, groups) if groups else runs[:0]
    if draws.any():
        own = learn_variability(layout.mask, directions_of(layout), draws)
        return own.pooled(earlier) if earlier else own
    if earlier:
        return earlier
    if groups:
        raise NroyError(
            "error: `variability` is the spread between replicates, and they are all identical. Give each its"
            " own weather, as with {seed} in the simulator's command; or, if the model has none, a sigma."
        )
    raise NroyError(
        "error: `variability` is the spread between replicates, and no two runs have equal parameters, failed"
        " ones aside. Give the wave `replicates: 4`, or more if those failed; or add runs of one setting with"
        " other seeds; or give a sigma instead."
    )


def carried_over(
    discrepancy: Discrepancy, old: Layout, was: np.ndarray, new: Layout, observations: np.ndarray
) -> Discrepancy | None:
    """On a later wave's cells. None if the observations that it was learnt from have changed."""
    if (moved := on_new_cells(discrepancy, old, new)) is None:
        return None
    shared, tolerance = old.mask & new.mask, 1e-3 * discrepancy.sigma.min()
    return moved if np.allclose(was[shared[old.mask]], observations[shared[new.mask]], 0, tolerance) else None


def on_new_cells(term: Term, old: Layout, new: Layout) -> Term | None:
    """Under a later wave's mask, where new cells take a neighbour's sigma. None if the grid is another."""
    if (old.grid.dims, old.grid.shape) != (new.grid.dims, new.grid.shape):
        return None
    directions, known = directions_of(new), old.mask[new.mask]
    if not known.any() or (term.lengths and {each.name for each in directions} != set(term.lengths)):
        return None
    sigma = old.on_grid(term.sigma)[new.mask]
    if not known.all():
        places = np.argwhere(new.mask)
        if term.lengths:
            places = positions(
                Covariance(new.mask, (replace(term, sigma=np.ones(len(sigma))).term(directions),))
            )
        sigma[~known] = sigma[known][scipy.spatial.KDTree(places[known]).query(places[~known])[1]]
    return replace(term, sigma=sigma)


def describe_learnt(discrepancy: Discrepancy, layout: Layout, kept: bool) -> Learnt:
    """A length means nothing between names such as seasons, so those get a correlation."""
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
