"""A field's runs against its observations, for the section on outputs."""

from functools import partial

import numpy as np

from nroy.report import page
from nroy.report.field_figures import Line, Panel, error_band, field_figure, limits_of, lines_figure
from nroy.report.results import Figures, Output, Wave
from nroy.report.sections.common import for_every_slice
from nroy.report.style import GREY, INK, ORANGE, SKY, Mark, number, percent, quantity, with_units

_TRIED = 64  # corners of the box, and as many points inside it, at which a field's reach is emulated
_NOTICEABLE = 0.005  # of a field's area


def reach(output: Output) -> np.ndarray:
    """Each cell's lowest and highest value, in the runs and as emulated over the box that they span."""
    x, maps = output.reduced.x, output.maps
    shares = np.random.default_rng(0).random((2 * _TRIED, x.shape[1]))
    shares[:_TRIED] = shares[:_TRIED].round()
    coefficients = output.emulators.predict(x.min(0) + shares * np.ptp(x, axis=0))[0]
    parts = (coefficients @ each for each in np.array_split(maps.vectors, 1 + len(maps.mean) // 4096, axis=1))
    low, high = maps.mean + np.hstack([[each.min(0), each.max(0)] for each in parts])
    return np.array([np.minimum(low, output.runs.low), np.maximum(high, output.runs.high)])


def blocks(wave: Wave, output: Output, figures: Figures) -> list[page.Block]:
    maps, ends = output.maps, reach(output)
    gap, area = np.clip(maps.observations, *ends) - maps.observations, maps.layout.area
    beyond, far = area @ (gap != 0), area @ (np.abs(gap) > 2 * maps.error_sd)
    words = f"In {'almost ' * bool(beyond)}every cell, some setting reaches the observations."
    if missed := bool(beyond > _NOTICEABLE or far):
        span = " within the span of this wave's runs" * (wave.folder.wave > 1)
        words = (
            f"In {percent(beyond)} of this field, the model cannot reach the observations at any"
            f" setting{span}."
        )
        words += f" That alone makes an RMSE of {quantity(number(np.sqrt(area @ gap**2)), maps.units)}."
        if far and not maps.discrepancy:
            words += f" In {percent(far)}, it misses by more than twice the error."
    if _uniform(maps.error_sd):
        words += f" The error allowed for is {quantity(number(maps.error_sd[0]), maps.units)} everywhere."
    if output.view.is_line:
        return [page.text(words), *_lines(wave, output, ends, figures)]
    return [page.text(words), *_maps(output, gap if missed else None, figures)]


def _uniform(sigma: np.ndarray) -> bool:
    return bool(np.ptp(sigma) <= 1e-9 * sigma[0])


def _lines(wave: Wave, output: Output, ends: np.ndarray, figures: Figures) -> list[page.Block]:
    maps = output.maps
    lines = [
        error_band(maps.observations, maps.error_sd),
        Line("runs", output.runs.sample, Mark("line", GREY, 0.5)),
        Line("the model's reach", ends, Mark("dashes", SKY, 1)),
        Line("observed", maps.observations, Mark("line", INK, 2)),
    ]
    if "best" in wave.points:
        lines.append(Line("best", output.predict(wave.points["best"]), Mark("line", ORANGE, 1.5)))
    draw = partial(lines_figure, units=maps.units, lines=lines)
    return for_every_slice(
        output, figures, "match", draw, f"{len(output.runs.sample)} runs over the observations."
    )


def _maps(output: Output, gap: np.ndarray | None, figures: Figures) -> list[page.Block]:
    maps, view = output.maps, output.view
    bias = maps.mean - maps.observations
    signed, (low, high) = limits_of(bias, signed=True), limits_of(maps.observations)
    about_zero = bool(min(-low, high) > 0.2 * max(-low, high))  # as a wind is
    panels = [
        Panel("Observations", maps.observations, maps.units, about_zero),
        Panel("Ensemble mean: bias", bias, maps.units, True, signed),
    ]
    caption = "Bias is the model less the observations."
    if gap is not None:
        panels.append(Panel("Out of reach", gap, maps.units, True, signed))
        caption += (
            " Out of reach is the bias that is left in each cell at the setting that suits that cell best."
        )
    if not _uniform(sigma := maps.discrepancy.sigma if maps.discrepancy else maps.error_sd):
        title = "Learnt discrepancy: sigma" if maps.discrepancy else "Stated error: sigma"
        panels.append(Panel(title, sigma, maps.units, limits=(0, limits_of(sigma)[1])))
    if len(panels) == 3 and view.kind == "map" and len(view.labels) == 1:
        panels.append(
            Panel("From the lowest run to the highest", output.runs.high - output.runs.low, maps.units)
        )
    caption += " Grey cells are not used." * (not maps.layout.mask.all())
    return for_every_slice(output, figures, "match", partial(field_figure, panels=panels), caption)


def learnt(wave: Wave) -> list[page.Block]:
    """What was learnt of the discrepancies, and what that assumes."""
    found = {name: about["learnt"] for name, about in wave.summary["fields"].items() if "learnt" in about}
    rows = [
        [
            with_units(name, wave.outputs[name].maps.units),
            f"{number(each['sigma'])} ({number(each['sigma_min'], 2)} to {number(each['sigma_max'], 2)})",
            ", ".join(
                _length(key, value, each["length_units"][key]) for key, value in each["lengths"].items()
            ),
            ", ".join(f"{key} {value:.2f}" for key, value in each["correlations"].items()),
            percent(each["nugget"]),
            page.Cell(text="kept from an earlier wave" * each["kept"], tone="quiet"),
        ]
        for name, each in found.items()
    ]
    if not rows:
        return []
    between = "Correlation between" * any(row[3] for row in rows)
    return [
        page.heading("The learnt discrepancy"),
        page.text(next(iter(found.values()))["assumes"]),
        page.table(
            "How far the best model is taken to stay from the observations. Each field's figure shows where.",
            ["Field", "Sigma: RMS (range)", "Correlation lengths", between, "Uncorrelated share", ""],
            rows,
        ),
    ]


def _length(name: str, value: float, units: str) -> str:
    value, units = (value / 100, "hPa") if units == "Pa" else (value, units)
    return f"{number(value)} km" if name == "km" else f"{name} {quantity(number(value), units)}"
