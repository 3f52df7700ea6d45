"""Figures of a field's basis and emulators."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nroy.maths.basis.vectors import candidate_basis
from nroy.maths.matching.validation import NORMAL_95, coefficient_scores, standardised
from nroy.report.sheet import PAGE_WIDTH, Axis, Box, Sheet
from nroy.report.style import BLUE, DIM, GREEN, INK, ORANGE, PALE, PALE_AMBER, PALE_BLUE, Mark
from nroy.storage.basis_file import Reduced


def _titled(sheet: Sheet, tile: int, title: str, head: int = 46) -> Box:
    (x, y), (width, height) = sheet.corner(tile), sheet.tile
    sheet.text(x + 66, y + 12, title, size=12, bold=True, room=width - 70)
    return x + 66, y + head, width - 86, height - head - 40


def truncation_figure(reduced: Reduced, about: Mapping[str, Any]) -> Sheet:
    """The paper's VarMSE plot, with its two scales side by side."""
    sheet, whitened, used = Sheet(PAGE_WIDTH / 2, 290, 2, 2), reduced.whitened, reduced.basis
    marks = {"SVD": Mark("line", BLUE, 1.5), "rotated": Mark("dashes", ORANGE, 1.5)}
    bases = [
        used if method == used.method else candidate_basis(whitened, reduced.settings, method)
        for method in ("svd", "rotated")
    ]
    bound = about["field_bound"] / whitened.cells
    errors = [np.maximum(basis.error_curve(whitened) / whitened.cells, 1e-3 * bound) for basis in bases]
    reached = max(about["reconstruction_error"] / whitened.cells, 1e-3 * bound)
    x = Axis(0, len(bases[0].spread) + 1, "number of vectors", whole=True)
    limit, dot = Mark("dashes", INK, 1), Mark("dot", INK, 4)
    y = Axis.around(*errors, bound, reached, label="reconstruction error per cell", log=True)
    with sheet.plot(_titled(sheet, 0, "How close the basis can come to the observations"), x, y) as plot:
        for curve, mark in zip(errors, marks.values(), strict=True):
            plot.line(np.arange(len(curve)) + 1, curve, mark)
        plot.line([x.start, x.end], bound, limit)
        plot.mark(used.q, reached, dot)
    y = Axis(0, 102, "variance explained (%)")
    with sheet.plot(_titled(sheet, 1, "How much of the ensemble it describes"), x, y) as plot:
        for basis, mark in zip(bases, marks.values(), strict=True):
            plot.line(np.arange(len(basis.spread)) + 1, 100 * basis.explained, mark)
        plot.mark(used.q, 100 * about["variance_explained"], dot)
    note = "used, with basis uncertainty" if reduced.settings.uncertainty else "used"
    sheet.legend(66, 32, marks | {"bound": limit, note: dot}, 530)
    return sheet


@dataclass(frozen=True)
class Trial:
    """Runs that were predicted without being seen. Arrays are (runs, outputs)."""

    actual: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


_TRIALS = {"training runs, each left out": (BLUE, PALE_BLUE), "validation runs": (ORANGE, PALE_AMBER)}


def _predicted_against_actual(sheet: Sheet, box: Box, trials: Sequence[Trial], label: str) -> None:
    axis = Axis.around(*(each[:, 0] for trial in trials for each in (trial.actual, trial.mean)))
    with sheet.plot(box, replace(axis, label=label), replace(axis, label="predicted")) as plot:
        for trial, (_, pale) in zip(trials, _TRIALS.values(), strict=False):
            ends = trial.mean[:, :1] + np.sqrt(trial.variance[:, :1]) * [-NORMAL_95, NORMAL_95, np.nan]
            plot.line(np.repeat(trial.actual[:, 0], 3), ends.ravel(), Mark("line", pale, 1))
        plot.line([axis.start, axis.end], [axis.start, axis.end], Mark("line", DIM, 0.5))
        for trial, (colour, _) in zip(trials, _TRIALS.values(), strict=False):
            plot.dots(trial.actual[:, 0], trial.mean[:, 0], Mark("dot", colour, 1.8))


def validation_figure(trials: Sequence[Trial]) -> Sheet:
    """Of a field's coefficients: the training runs, and then any validation runs."""
    sheet, sd = Sheet(PAGE_WIDTH / 3, 300, 3, 3), max(trials[0].actual[:, 0].std(ddof=1), 1e-150)
    scaled = [Trial(each.actual / sd, each.mean / sd, each.variance / sd**2) for each in trials]
    box = _titled(sheet, 0, "First coefficient, with 95% intervals")
    _predicted_against_actual(sheet, box, scaled, "actual (ensemble sd)")
    legend = {label: Mark("dot", colour, 3) for label, (colour, _) in list(_TRIALS.items())[: len(trials)]}
    sheet.legend(60, 32, legend, 340)
    numbers = np.arange(trials[0].actual.shape[1]) + 1
    x = Axis(0.4, len(numbers) + 0.6, "vector", whole=True)
    places = [numbers + 0.38 * (k - (len(trials) - 1) / 2) for k in range(len(trials))]
    colours = [colour for colour, _ in _TRIALS.values()]
    with sheet.plot(_titled(sheet, 1, "Variance that each emulator predicts"), x, Axis(0, 100, "%")) as plot:
        for trial, own, colour in zip(trials, places, colours, strict=False):
            skills = coefficient_scores(trial.actual, trial.mean, trial.variance)["skill"]
            for place, skill in zip(own, skills, strict=True):
                plot.block([place - 0.18, place + 0.18], [0, 100 * max(skill, 0)], colour)
    errors = [standardised(each.actual, each.mean, each.variance).clip(-10, 10) for each in trials]
    y = Axis.around(*errors, [-3, 3], label="error over predicted sd")
    with sheet.plot(_titled(sheet, 2, "Errors: 95% should be in the band"), x, y) as plot:
        plot.block([x.start, x.end], [-NORMAL_95, NORMAL_95], PALE)
        for error, own, colour in zip(errors, places, colours, strict=False):
            plot.dots(np.tile(own, len(error)), error, Mark("dot", colour, 1.3))
    return sheet


def metrics_validation_figure(metrics: Mapping[str, Sequence[Trial]]) -> Sheet:
    """Each metric's predicted values against its actual ones, in its own units."""
    columns = 4 if len(metrics) < 12 else 5
    sheet = Sheet(PAGE_WIDTH / columns, 200, len(metrics), columns)
    for tile, (title, trials) in enumerate(metrics.items()):
        _predicted_against_actual(sheet, _titled(sheet, tile, title, 24), trials, "actual")

    return sheet


def projections_figure(results: Sequence[Mapping[str, Any]]) -> Sheet:
    """Each run's implausibility when projected in L2 against that in W, for several errors."""
    results = [each for each in results if "refused" not in each]
    sheet = Sheet(PAGE_WIDTH / 4, 300, len(results), 4)
    rings = {"best in L2": Mark("square", GREEN, 4), "best in W": Mark("ring", ORANGE, 8)}
    for tile, each in enumerate(results):
        x = Axis.around(each["l2"], label="C, projected in L2", log=True)
        y = Axis.around(each["w"], label="C, projected in W", log=True)
        box = _titled(sheet, tile, each["error"], 62)
        sheet.text(box[0], box[1] - 32, f"rank correlation {each['rank_correlation']:.3f}")
        with sheet.plot(box, x, y) as plot:
            plot.dots(each["l2"], each["w"], Mark("dot", BLUE, 2))
            for key, mark in zip(("l2", "w"), rings.values(), strict=True):
                plot.mark(each["l2"][each[key].argmin()], each["w"][each[key].argmin()], mark)
    sheet.legend(66, 48, rings, 230)
    return sheet
