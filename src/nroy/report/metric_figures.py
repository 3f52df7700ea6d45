"""Runs against their targets, wave by wave, and one field's RMSE against another's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nroy.report.sheet import PAGE_WIDTH, Axis, Sheet
from nroy.report.style import BLUE, GREY, INK, PALE_AMBER, PALE_BLUE, Mark

_RUN, _EARLIER = Mark("dot", BLUE, 1.6), Mark("dot", GREY + 2, 1.6)
_TARGET, _OBSERVED, _PREDICTED = Mark("band", PALE_AMBER), Mark("line", INK, 1.5), Mark("band", PALE_BLUE)


@dataclass
class Strip:
    """One number for each run."""

    title: str
    runs: dict[int, np.ndarray]  # by wave
    observed: float | None = None
    target: tuple[float, float] | None = None  # an open end is infinite
    predicted: tuple[float, float] | None = None  # over NROY space, for what is not matched
    settings: dict[str, float] = field(default_factory=dict)  # emulated, by kind of mark


def _axis(strip: Strip) -> Axis:
    """A few runs that blew up are left at the edge, so that they do not squeeze the others."""
    values = np.concatenate(list(strip.runs.values()))
    low, high = np.quantile(values, [0.05, 0.95])
    usual = values[np.abs(values - (low + high) / 2) <= 3 * (high - low)] if high > low else values
    ends = [end for end in strip.target or () if abs(end - np.median(values)) <= 3 * np.ptp(usual)]
    if strip.target and not ends and not strip.target[0] <= np.median(values) <= strip.target[1]:
        ends = [min(strip.target, key=lambda end: abs(end - np.median(values)))]
    known = [strip.observed] if strip.observed is not None else []
    return Axis.around(usual, ends, known, strip.predicted or (), list(strip.settings.values()))


def metrics_figure(strips: Sequence[Strip], waves: int, marks: Mapping[str, Mark]) -> Sheet:
    """A small panel each, with a row of runs for each wave and the emulated settings under them."""
    columns = 3 if len(strips) < 9 else 4
    row, foot = (34 if waves == 1 else 22), 18 * any(strip.settings or strip.predicted for strip in strips)
    width, height = PAGE_WIDTH / columns, max(96, 52 + waves * row + foot)
    sheet = Sheet(width, height, len(strips) + 1, columns)
    legend = {"runs": replace(_RUN, size=2.5)}
    for label, mark, key in (
        ("observed", _OBSERVED, "observed"),
        ("target", _TARGET, "target"),
        ("95% of what is left", _PREDICTED, "predicted"),
    ):
        if any(getattr(strip, key) is not None for strip in strips):
            legend[label] = mark
    legend |= {f"{kind}, emulated": marks[kind] for strip in strips for kind in strip.settings}
    x, y = sheet.corner(len(strips))
    sheet.legend(x + 20, y + 30, legend, width - 24)
    y_axis = Axis(waves * row + foot, 0, names={(k - 0.5) * row: f"wave {k}" for k in range(1, waves + 1)})
    left = 52 if waves > 1 else 20
    for tile, strip in enumerate(strips):
        (x, y), axis = sheet.corner(tile), _axis(strip)
        sheet.text(x + left, y + 13, strip.title, size=12, bold=True, room=width - left - 8)
        box = (x + left, y + 24, width - left - 20, y_axis.start)
        with sheet.plot(box, axis, y_axis, "xy" if waves > 1 else "x") as plot:
            if strip.target:
                plot.block(strip.target, [0, y_axis.start], _TARGET.colour)
            if strip.predicted:
                plot.block(strip.predicted, [waves * row + 3, y_axis.start - 3], _PREDICTED.colour)
            for wave, values in strip.runs.items():
                levels = row * (wave - 0.85 + 0.7 * (np.arange(len(values)) * 0.618034 % 1))
                inside = (values >= axis.start) & (values <= axis.end)
                mark = _RUN if wave == waves else _EARLIER
                plot.dots(
                    values[inside],
                    levels[inside],
                    replace(mark, size=1.2 if len(values) > 200 else mark.size),
                )
                for value, level in zip(values[~inside], levels[~inside], strict=True):
                    plot.mark(np.clip(value, axis.start, axis.end), level, Mark("cross", mark.colour, 2.5))
            if strip.observed is not None:
                plot.line(strip.observed, [0, y_axis.start], _OBSERVED)
            for kind, value in strip.settings.items():
                plot.mark(value, y_axis.start - foot / 2, marks[kind])
    return sheet


@dataclass(frozen=True)
class Tradeoff:
    labels: tuple[str, str]
    runs: np.ndarray  # (runs, 2) real RMSEs
    candidates: dict[int, tuple[float, float]]  # expected, by row of best.csv
    settings: dict[str, tuple[float, float]]


def tradeoffs_figure(pairs: Sequence[Tradeoff], marks: Mapping[str, Mark]) -> Sheet:
    """The better half of the runs set the axes, since the front lies at their lower left."""
    sheet, ring = Sheet(PAGE_WIDTH / 3, 340, len(pairs), 3), Mark("ring", INK, 4)
    for tile, pair in enumerate(pairs):
        x, y = sheet.corner(tile)
        emulated = np.array([*pair.candidates.values(), *pair.settings.values()])
        near = [np.quantile(pair.runs, [0, 0.75], axis=0), emulated] if len(pair.runs) else [emulated]
        across, up = (Axis.around(np.concatenate(near)[:, k], label=pair.labels[k]) for k in (0, 1))
        with sheet.plot((x + 70, y + 42, 310, 256), across, up) as plot:
            plot.dots(pair.runs[:, 0], pair.runs[:, 1], Mark("dot", GREY + 1, 2))
            for row, point in pair.candidates.items():
                plot.dots(*point, ring)
                plot.label(*point, str(row))
            for kind, point in pair.settings.items():
                plot.mark(*point, marks[kind])
    legend = {"runs": Mark("dot", GREY + 1, 2.5), "rows of best.csv": ring}
    sheet.legend(70, 10, legend | {kind: marks[kind] for kind in pairs[0].settings}, 320)
    return sheet
