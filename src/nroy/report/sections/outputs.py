"""The runs against the observations."""

from functools import partial
from typing import Any

import numpy as np

from nroy.report import page, verdict
from nroy.report.field_figures import Line, Panel, error_band, field_figure, limits_of, lines_figure
from nroy.report.metric_figures import Strip, metrics_figure
from nroy.report.results import Figures, Output, Wave
from nroy.report.sections.common import FIELDS_UNFOLDED, for_every_slice, long_table, titled
from nroy.report.style import GREY, INK, ORANGE, SKY, Mark, number, percent, quantity, with_units

_TRIED = 64  # corners of the box, and as many points inside it, at which a field's reach is emulated


def section(wave: Wave, figures: Figures) -> page.Block:
    fields = [output for output in wave.outputs.values() if not output.is_scalar]
    strips = [_strip(wave, output) for output in wave.outputs.values()]
    strips += [_unmatched_strip(wave, name) for name in wave.summary.get("predictions") or {}]
    caption = "Each dot is a run."
    if any(output.is_scalar and not output.range for output in wave.outputs.values()):
        caption += " An observed number's target is ±2 sigma."
    if fields:
        caption += " A field is summed up by its RMSE."
    blocks = [
        figures.add(
            "metrics",
            metrics_figure(strips, wave.folder.wave, wave.marks),
            f"{caption} Any cross at an edge is a run beyond it.",
        ),
        *_blame(wave),
        _predictions(wave),
        *_growth(wave),
    ]
    for output in fields:
        blocks += titled(output.name, _field(wave, output, figures), len(fields) > FIELDS_UNFOLDED)
    notes = [f"{name}: {note}" for name, about in wave.summary["fields"].items() for note in about["notes"]]
    if notes:
        blocks.append(
            page.fold(
                f"{verdict.count(len(notes), 'note')} on how the files were read", *map(page.text, notes)
            )
        )
    return page.section("Outputs", *blocks, anchor="outputs")


def _strip(wave: Wave, output: Output) -> Strip:
    own = {
        each.folder.wave: each.outputs[output.name] for each in wave.campaign if output.name in each.outputs
    }
    maps = output.maps
    if not output.is_scalar:
        best = (wave.summary.get("best") or {}).get("fields", {}).get(output.name, {})
        limit = output.about["rmse"]["at_most"]
        return Strip(
            with_units(f"{output.name}: RMSE", maps.units),
            {k: np.array(list(each.runs.rmse.values())) for k, each in own.items()},
            target=None if limit is None else (-np.inf, limit),
            settings={
                kind: best[key]
                for kind, key in (("default", "default_rmse"), ("best", "rmse"))
                if key in best
            },
        )
    runs = {k: each.runs.sample[:, 0] for k, each in own.items() if each.is_scalar}
    settings = {kind: output.value(point)[1] for kind, point in wave.points.items() if kind != "truth"}
    if output.range:
        return Strip(
            with_units(output.name, output.about["range"]["units"]),
            runs,
            None,
            output.range,
            settings=settings,
        )
    observed, reach = maps.observations[0], 2 * maps.error_sd[0]
    return Strip(
        with_units(output.name, maps.units),
        runs,
        observed,
        (observed - reach, observed + reach),
        settings=settings,
    )


def _unmatched_strip(wave: Wave, name: str) -> Strip:
    about = wave.summary["predictions"][name]
    runs = {
        each.folder.wave: each.unmatched[name].runs.sample[:, 0]
        for each in wave.campaign
        if name in each.unmatched
    }
    left = (about["nroy"]["lower_95"], about["nroy"]["upper_95"]) if about["nroy"] else None
    return Strip(f"{with_units(name, about['units'])}, not matched", runs, about["observed"], predicted=left)


def _blame(wave: Wave) -> list[page.Block]:
    ranked = sorted(wave.outputs.values(), key=lambda output: -output.about["rules_out"])
    ranges = any(output.range for output in ranked)
    rows = [
        [
            output.name,
            page.Cell(bars=[[0, output.about["rules_out"]], [0, output.about["rules_out_alone"]]]),
            percent(output.about["rules_out"]),
            percent(output.about["rules_out_alone"]),
            *[percent(_inside(output)) if output.range else ""] * ranges,
        ]
        for output in ranked
    ]
    whole = "the whole space" if wave.folder.wave == 1 else f"what wave {wave.folder.wave - 1} left"
    return long_table(
        f"Which output rules out how much of {whole}.",
        ["Output", "", "Rules out", "That no other does", *["Runs in its range"] * ranges],
        rows if len(rows) > 1 else [],
        10,
        "which rule out less",
    )


def _inside(output: Output) -> float:
    assert output.range
    return float(np.mean((output.runs.sample >= output.range[0]) & (output.runs.sample <= output.range[1])))


def _predictions(wave: Wave) -> page.Block:
    def spread(each: dict[str, float] | None) -> str:
        return (
            f"{number(each['median'], 4)} ({verdict.interval(each['lower_95'], each['upper_95'])})"
            if each
            else "n/a"
        )

    rows = [
        [
            with_units(name, each["units"]),
            spread(each["box"]),
            spread(each["nroy"]),
            percent(max(each["skill"], 0)),
        ]
        for name, each in (wave.summary.get("predictions") or {}).items()
    ]
    return page.table(
        "Predicted and never matched: the median and the 95% range, with the emulator's uncertainty.",
        ["Output", "Over the whole space", "Over what is left", "Variance predicted"],
        rows,
    )


def _growth(wave: Wave) -> list[page.Block]:
    growth = (wave.summary.get("advice") or {}).get("growth", [])
    judged = any(each["default_kept"] is not None for each in growth)
    rows: list[list[Any]] = [
        [
            f"{each['factor']:g} times",
            page.Cell(bars=[[0, each["nroy_fraction"]]] * 2),
            verdict.share(each["nroy_fraction"]),
            *["kept" if each["default_kept"] else "ruled out"] * judged,
        ]
        for each in growth
    ]
    caption = (
        "How the space would grow with larger errors. The factor that first reopens it is no estimate of the"
        " errors: what it leaves is an accident of the model's bias."
    )
    return [page.table(caption, ["Errors", "", "Space left", *["Default"] * judged], rows)]


def _reach(output: Output) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest value of each cell, in the runs and as emulated over the box that they span."""
    x, maps = output.reduced.x, output.maps
    shares = np.random.default_rng(0).random((2 * _TRIED, x.shape[1]))
    shares[:_TRIED] = shares[:_TRIED].round()
    coefficients = output.emulators.predict(x.min(0) + shares * np.ptp(x, axis=0))[0]
    parts = [coefficients @ each for each in np.array_split(maps.vectors, 1 + len(maps.mean) // 4096, axis=1)]
    low, high = (
        maps.mean + np.concatenate([end(each, axis=0) for each in parts]) for end in (np.min, np.max)
    )
    return np.minimum(low, output.runs.low), np.maximum(high, output.runs.high)


def _field(wave: Wave, output: Output, figures: Figures) -> list[page.Block]:
    maps, (low, high) = output.maps, _reach(output)
    gap, area = np.clip(maps.observations, low, high) - maps.observations, maps.layout.area
    beyond, far = area @ (gap != 0), area @ (np.abs(gap) > 2 * maps.error_sd)
    where = (
        "at any setting" if wave.folder.wave == 1 else "at any setting within the span of this wave's runs"
    )
    words = f"In {'almost ' * bool(beyond)}every cell, some setting reaches the observations."
    if missed := beyond > 0.005 or far > 0:
        badly = f"In {percent(far)}, it misses" if far else "Nowhere does it miss"
        words = (
            f"In {percent(beyond)} of this field, the model cannot reach the observations {where}. {badly}"
            " them"
            " by more than twice the error."
        )
    if not np.ptp(maps.error_sd) > 1e-9 * maps.error_sd[0]:
        words += f" The error allowed for is {quantity(number(maps.error_sd[0]), maps.units)} everywhere."
    blocks = [page.text(words), *map(page.text, _learnt(output))]
    if output.view.is_line:
        lines = [
            error_band(maps.observations, maps.error_sd),
            Line("runs", output.runs.sample, Mark("line", GREY, 0.5)),
            Line("the model's reach", np.array([low, high]), Mark("dashes", SKY, 1)),
            Line("observed", maps.observations, Mark("line", INK, 2)),
        ]
        if "best" in wave.points:
            lines.append(Line("best", output.predict(wave.points["best"]), Mark("line", ORANGE, 1.5)))
        caption = f"{len(output.runs.sample)} runs over the observations."
        return blocks + for_every_slice(
            output, figures, "match", partial(lines_figure, units=maps.units, lines=lines), caption
        )
    bias = maps.mean - maps.observations
    signed = limits_of(bias, gap, signed=True)
    panels = [
        Panel("Observations", maps.observations, maps.units, _about_zero(maps.observations)),
        Panel("Ensemble mean: bias", bias, maps.units, True, signed),
    ]
    caption = "Bias is the model less the observations."
    if missed:
        panels.append(Panel("Out of reach", gap, maps.units, True, signed))
        caption += (
            " Out of reach is the bias that is left in each cell at the setting that suits that cell best."
        )
    if np.ptp(maps.error_sd) > 1e-9 * maps.error_sd[0]:
        title = f"Sigma, as {'learnt' if output.about.get('learnt') else 'stated'}"
        panels.append(Panel(title, maps.error_sd, maps.units, limits=(0, limits_of(maps.error_sd)[1])))
        caption += " Sigma is the error that is allowed for."
    if len(panels) == 3 and output.view.kind == "map":
        panels.append(
            Panel("From the lowest run to the highest", output.runs.high - output.runs.low, maps.units)
        )
    caption += " Grey cells are not used." * (not maps.layout.mask.all())
    return blocks + for_every_slice(output, figures, "match", partial(field_figure, panels=panels), caption)


def _about_zero(values: np.ndarray) -> bool:
    """As a wind is, and a temperature in Celsius is not taken to be."""
    low, high = limits_of(values)
    return bool(min(-low, high) > 0.2 * max(-low, high))


def _learnt(output: Output) -> list[str]:
    return []
