"""The best setting beside the default, and the trade-offs around it."""

from typing import TYPE_CHECKING

import numpy as np

from nroy.errors import listing
from nroy.report import page
from nroy.report.results import Output, Wave
from nroy.report.sections.common import (
    SHORT_TABLE,
    Figures,
    by_influence,
    is_idle,
    long_table,
    marks_key,
    target_text,
    titled,
)
from nroy.report.wording import change, digits_for, number, range_text, value_text

if TYPE_CHECKING:
    from nroy.diagnostics.best import Best

_MOST_COLUMNS = 8


def section(wave: Wave, figures: Figures) -> page.Block:
    best = wave.summary.get("best")
    if not best:
        return page.section(
            "Best", page.text("No output has any `weight`, so no setting is best."), anchor="best"
        )
    blocks = [page.text(_introduction(wave, best)), *(page.text(note, "step") for note in best["notes"])]
    if (run := best["best_run"]) and 0 < run["ratio"] < 0.99 * best["ratio"]:
        words = (
            f"Run {run['run']}, which is already made, is closer to the observations than this setting is"
            f" expected to be: its mean RMSE ratio is {run['ratio']:.3f} against {best['ratio']:.3f}. The"
            " emulators cannot tell how much of that is chance."
        )
        blocks.append(page.text(words, "step"))
    blocks += [*_parameters(wave, best), *_scores(wave, best)]
    for output in wave.gridded:
        blocks += titled(wave, output, figures.slices("best", output))
    return page.section("Best", *blocks, *_tradeoffs(wave, best, figures), anchor="best")


def _introduction(wave: Wave, best: "Best") -> str:
    ranges = sum(output.range is not None for output in wave.outputs.values())
    aim = "has the lowest expected RMSE" + ", on average over the outputs" * (len(wave.outputs) > 1)
    if ranges == len(wave.outputs):
        aim = f"is expected to stray least outside the acceptable range{'s' * (ranges > 1)}"
    elif ranges:
        aim += "; for a range, only the distance outside it counts"
    return (
        f"Of the settings {'that are left' if best['nroy'] else 'searched'}, this one {aim}. It is the first"
        " row"
        " of best.csv. Its figures come from the emulators, so run it to confirm them."
    )


def _parameters(wave: Wave, best: "Best") -> list[page.Block]:
    space, rows = wave.space, []
    others = [kind for kind in ("default", "truth") if kind in wave.settings]
    idle = [is_idle(wave, j) for j in range(len(space))]
    for j in by_influence(wave):
        name = space.names[j]
        remarks = [f"at its {best['at_limit'][name]}imum"] if name in best["at_limit"] else []
        remarks += ["hardly matters"] * idle[j]
        rows.append(
            [
                name,
                value_text(space, name, best["parameters"][name]),
                *(value_text(space, name, wave.summary[kind]["parameters"][name]) for kind in others),
                page.Cell(bars=[], marks={kind: point[j] for kind, point in wave.points.items()}),
                range_text(space, j),
                page.Cell(text=", ".join(remarks), tone="quiet" if idle[j] else "bad"),
            ]
        )

    caption = (
        "The setting, with the most influential parameters first."
        if len(space) > SHORT_TABLE
        else "The setting."
    )
    if best["at_limit"]:
        caption += " A parameter at a limit may want a wider range, or may be making up for another error."
    if space.fixed:
        caption += f" Fixed: {listing((f'{name} = {value}' for name, value in space.fixed.items()), 20)}."
    header = [
        "Parameter",
        "Best",
        *map(str.title, others),
        marks_key(wave.points),
        "Range",
        "",
    ]
    return long_table(caption, header, rows, idle.count(False), "which hardly matter")


def _change(ratio: float) -> page.Cell:
    return page.Cell(text=change(ratio), tone="bad" if ratio > 1.0005 else "good")


def _scores(wave: Wave, best: "Best") -> list[page.Block]:
    """A table of the fields' RMSEs, and one of the metrics' values."""
    kinds, run = [kind for kind in ("best", "default") if kind in wave.points], best["best_run"]
    rival = "default" if "default" in kinds else "median run"
    weighted = len({each["weight"] for each in best["fields"].values()}) > 1
    observed = any(output.is_scalar and not output.range for output in wave.outputs.values())
    fields, metrics = [], []
    for name, each in best["fields"].items():
        output, weight = wave.outputs[name], [each["weight"]] * weighted
        label = output.title
        gain = _change(each["rmse"] / each["reference"]) if each["reference"] and not output.range else ""
        if output.is_scalar:
            values = [_value(output, wave.points[kind]) for kind in kinds]
            metrics.append([label, target_text(output), *values, *[gain] * observed, *weight])
        else:
            expected = [
                f"{number(each['rmse'], 4)} ± {number(each['rmse_sd'], 2)}",
                number(each["reference"], 4),
            ]
            fields.append([label, *expected, gain, *([number(run["rmse"][name], 4)] if run else []), *weight])
    far = ""
    if "default" in kinds and (wave.summary["default"]["wave"] or wave.folder.wave) < wave.folder.wave:
        far = " An earlier wave ruled out the default, so this wave's emulators extrapolate to it."
    real = [f"Best real run ({run['run']})"] if run else []
    return [
        page.table(
            f"Expected RMSE against the observations, weighted by area, ± one standard deviation.{far}",
            ["Field", "Best", rival.capitalize(), "Change", *real, *["Weight"] * weighted],
            fields,
        ),
        page.table(
            "Emulated values, with 95% intervals."
            + " Observed ones have one sigma." * observed
            + far * (not fields),
            [
                "Metric",
                "Target",
                *map(str.title, kinds),
                *[f"RMSE against the {rival}"] * observed,
                *["Weight"] * weighted,
            ],
            metrics,
        ),
    ]


def _value(output: Output, point: np.ndarray) -> page.Cell:
    low, middle, high = output.value(point)
    outside = output.range is not None and not output.range[0] <= middle <= output.range[1]
    digits = min(6, digits_for(middle, 20 * (high - low)))
    spread = (
        f"({number(low, digits)} to {number(high, digits)})"
        if output.maps.warp
        else f"± {number(high - middle, 2)}"
    )
    return page.Cell(text=f"{number(middle, digits)} {spread}{', outside' * outside}", tone="bad" * outside)


def _tradeoffs(wave: Wave, best: "Best", figures: Figures) -> list[page.Block]:
    pairs, candidates = best["tradeoffs"]["pairs"], best["tradeoffs"]["candidates"]
    if not pairs and len(candidates) < 2:
        return []
    opposed = wave.opposed
    named = listing((f"{' and '.join(each['fields'])} ({each['correlation']:.2f})" for each in opposed), 6)
    blocks = [
        page.heading("Trade-offs"),
        page.text(
            f"These pull against each other, by the rank correlation of their RMSEs: {named}."
            if opposed
            else "No two outputs pull against each other: improving one seldom worsens another."
        ),
    ]
    blocks += figures.show("tradeoffs")
    if len({each["row"] for each in candidates}) > 1:
        blocks += _candidates(wave, best, bool(opposed))
    return blocks


def _candidates(wave: Wave, best: "Best", opposed: bool) -> list[page.Block]:
    candidates = best["tradeoffs"]["candidates"]
    ratios = {
        name: np.array([each["rmse"][name] / about["reference"] for each in candidates])
        for name, about in best["fields"].items()
        if about["reference"] and not wave.outputs[name].range
    }
    varied = sorted(ratios, key=lambda name: -np.ptp(ratios[name]))[:_MOST_COLUMNS]
    shown = [name for name in ratios if name in varied]
    rows = [
        [each["label"], each["row"], f"{each['ratio']:.3f}", *(_change(ratios[name][k]) for name in shown)]
        for k, each in enumerate(candidates)
    ]
    caption = "Candidates, and by how much each changes the expected RMSE from"
    caption += " the default's." if "default" in wave.settings else " the median run's."
    if len(shown) < len(ratios):
        caption += f" The {len(shown)} outputs that vary most are shown."
    distinct = {each["row"]: each["parameters"] for each in candidates}
    settings = [
        [name, *(value_text(wave.space, name, each[name]) for each in distinct.values())]
        for name in wave.space.names
    ]
    table = page.table(caption, ["Candidate", "Row of best.csv", "Mean ratio", *shown], rows)
    values = page.table("As in best.csv.", ["Parameter", *(f"Row {row}" for row in distinct)], settings)
    if len(rows) > 12 or not opposed:
        return [page.fold(f"{len(rows)} candidates and their parameters", table, values)]
    return [table, page.fold("The candidates' parameters", values)]
