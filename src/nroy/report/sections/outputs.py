"""The runs against the observations."""

from typing import Any

import numpy as np

from nroy.report import page, verdict
from nroy.report.metric_figures import Strip, metrics_figure
from nroy.report.results import Figures, Output, Wave
from nroy.report.sections import fields
from nroy.report.sections.common import FIELDS_UNFOLDED, long_table, titled
from nroy.report.style import number, percent, with_units


def section(wave: Wave, figures: Figures) -> page.Block:
    gridded = [output for output in wave.outputs.values() if not output.is_scalar]
    strips = [_strip(wave, output) for output in wave.outputs.values()]
    strips += [_unmatched_strip(wave, name) for name in wave.summary.get("predictions") or {}]
    caption = "Each dot is a run."
    if any(output.is_scalar and not output.range for output in wave.outputs.values()):
        caption += " An observed number's target is ±2 sigma."
    if gridded:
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
        *fields.learnt(wave),
    ]
    for output in gridded:
        blocks += titled(output.name, fields.blocks(wave, output, figures), len(gridded) > FIELDS_UNFOLDED)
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
