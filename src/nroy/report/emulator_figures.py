"""Figures of a field's basis and emulators."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure, SubFigure

from nroy.maths.basis.vectors import candidate_basis
from nroy.maths.matching.validation import NORMAL_95, coefficient_scores, standardised
from nroy.report.drawing import (
    BLUE,
    DIM,
    GREEN,
    INK,
    ORANGE,
    PAGE_WIDTH,
    PALE,
    PALE_AMBER,
    PALE_BLUE,
    Axis,
    Box,
    add_axes,
    band,
    legend,
    line,
    mark,
    ring,
    styled,
    symbol,
    tiles,
    write,
)
from nroy.storage.basis_file import Reduced

_TRIALS = {"training runs, each left out": (BLUE, PALE_BLUE), "validation runs": (ORANGE, PALE_AMBER)}


@dataclass(frozen=True)
class Trial:
    """Runs that were predicted without being seen. Arrays are (runs, outputs)."""

    actual: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def _titled(tile: SubFigure, title: str, head: int = 46) -> Box:
    """Writes the title, and gives the box that is left under `head`."""
    write(tile, 66, 12, title, 12)
    return 66, head, tile.bbox.width - 86, tile.bbox.height - head - 40


@styled
def truncation_figure(name: str, reduced: Reduced, about: Mapping[str, Any]) -> Figure:
    """The paper's VarMSE plot, with its two scales side by side."""
    figure, (left, right) = tiles(PAGE_WIDTH / 2, 290, 2, 2)
    whitened, used = reduced.whitened, reduced.basis
    looks = {"SVD": line(BLUE), "rotated": line(ORANGE, dashed=True)}
    bases = [
        used if method == used.method else candidate_basis(whitened, reduced.settings, method)
        for method in ("svd", "rotated")
    ]
    bound = about["field_bound"] / whitened.cells
    floor = 1e-3 * bound  # an exact fit has no place on a logarithmic axis
    errors = [np.maximum(basis.error_curve(whitened) / whitened.cells, floor) for basis in bases]
    reached = max(about["reconstruction_error"] / whitened.cells, floor)
    x = Axis(0, len(bases[0].spread) + 1, "number of vectors", whole=True)
    y = Axis.around(*errors, bound, reached, label="reconstruction error per cell", log=True)
    close = add_axes(left, _titled(left, f"{name}: how close the basis can come to the observations"), x, y)
    y = Axis(0, 102, "variance explained (%)")
    wide = add_axes(right, _titled(right, f"{name}: how much of the ensemble it describes"), x, y)
    for basis, curve, look in zip(bases, errors, looks.values(), strict=True):
        close.plot(np.arange(len(curve)) + 1, curve, **look)
        wide.plot(np.arange(len(basis.spread)) + 1, 100 * basis.explained, **look)
    limit, dot = line(INK, 1, dashed=True), symbol(INK, 8)
    close.axhline(bound, **limit)
    mark(close, used.q, reached, dot)
    mark(wide, used.q, 100 * about["variance_explained"], dot)
    note = "used, with basis uncertainty" if reduced.settings.uncertainty else "used"
    legend(left, 66, 26, looks | {"bound": limit, note: dot})
    return figure


def _predicted_against_actual(tile: SubFigure, box: Box, trials: Sequence[Trial], label: str) -> None:
    axis = Axis.around(*(each[:, 0] for trial in trials for each in (trial.actual, trial.mean)))
    axes = add_axes(tile, box, replace(axis, label=label), replace(axis, label="predicted"))
    axes.plot([axis.start, axis.end], [axis.start, axis.end], **line(DIM, 0.5))
    for trial, (colour, pale) in zip(trials, _TRIALS.values(), strict=False):
        ends = trial.mean[:, :1] + np.sqrt(trial.variance[:, :1]) * [-NORMAL_95, NORMAL_95, np.nan]
        axes.plot(np.repeat(trial.actual[:, 0], 3), ends.ravel(), **line(pale, 1), zorder=1)
        axes.plot(trial.actual[:, 0], trial.mean[:, 0], **symbol(colour, 4))


@styled
def validation_figure(name: str, trials: Sequence[Trial]) -> Figure:
    """Of a field's coefficients: the training runs, and then any validation runs."""
    figure, (first, second, third) = tiles(PAGE_WIDTH / 3, 300, 3, 3)
    sd = max(trials[0].actual[:, 0].std(ddof=1), 1e-150)
    scaled = [Trial(each.actual / sd, each.mean / sd, each.variance / sd**2) for each in trials]
    box = _titled(first, f"{name}: first coefficient, with 95% intervals")
    _predicted_against_actual(first, box, scaled, "actual (ensemble sd)")
    colours = {label: colour for label, (colour, _) in list(_TRIALS.items())[: len(trials)]}
    legend(first, 50, 26, {label: symbol(colour, 6) for label, colour in colours.items()})
    numbers = np.arange(trials[0].actual.shape[1]) + 1
    x = Axis(0.4, len(numbers) + 0.6, "vector", whole=True)
    errors = [standardised(each.actual, each.mean, each.variance).clip(-10, 10) for each in trials]
    bars = add_axes(second, _titled(second, "Variance that each emulator predicts"), x, Axis(0, 100, "%"))
    y = Axis.around(*errors, [-3, 3], label="error over predicted sd")
    dots = add_axes(third, _titled(third, "Errors: 95% should be in the band"), x, y)
    dots.axhspan(-NORMAL_95, NORMAL_95, **band(PALE))
    for k, (trial, error, colour) in enumerate(zip(trials, errors, colours.values(), strict=True)):
        places = numbers + 0.38 * (k - (len(trials) - 1) / 2)
        skills = 100 * np.maximum(coefficient_scores(trial.actual, trial.mean, trial.variance)["skill"], 0)
        bars.vlines(places, 0, skills, colour, linewidth=0.36 * box[2] / (x.end - x.start))
        dots.plot(np.tile(places, len(error)), error.ravel(), **symbol(colour, 3))
    return figure


@styled
def metrics_validation_figure(metrics: Mapping[str, Sequence[Trial]]) -> Figure:
    """Each metric's predicted values against its actual ones, in its own units."""
    columns = 4 if len(metrics) < 12 else 5
    figure, parts = tiles(PAGE_WIDTH / columns, 200, len(metrics), columns)
    for tile, (title, trials) in zip(parts, metrics.items(), strict=True):
        _predicted_against_actual(tile, _titled(tile, title, 24), trials, "actual")
    return figure


@styled
def projections_figure(name: str, results: Sequence[Mapping[str, Any]]) -> Figure:
    """Each run's implausibility when projected in L2 against that in W, for several errors."""
    results = [each for each in results if "refused" not in each]
    figure, parts = tiles(PAGE_WIDTH / 4, 300, len(results), 4)
    rings = {"best in L2": symbol(GREEN, 8, "s"), "best in W": ring(ORANGE, 16)}
    for tile, each in zip(parts, results, strict=True):
        x = Axis.around(each["l2"], label=f"C of {name}, projected in L2", log=True)
        y = Axis.around(each["w"], label="C, projected in W", log=True)
        axes = add_axes(tile, _titled(tile, each["error"], 62), x, y)
        write(tile, 66, 30, f"rank correlation {each['rank_correlation']:.3f}", 11, "normal")
        axes.plot(each["l2"], each["w"], **symbol(BLUE, 4))
        for key, look in zip(("l2", "w"), rings.values(), strict=True):
            run = np.argmin(each[key])
            mark(axes, each["l2"][run], each["w"][run], look)
    legend(parts[0], 66, 42, rings)
    return figure
