"""The best setting beside the default, what each change buys, and the other candidates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from nroy.errors import listing
from nroy.report import page, verdict
from nroy.report.results import Output, Wave
from nroy.report.sections.common import (
    LITTLE_BOUGHT,
    SHORT_TABLE,
    Figures,
    by_influence,
    is_idle,
    long_table,
    marks_key,
    parameter_cell,
    target_text,
    titled,
)
from nroy.report.space_figures import stretch
from nroy.report.wording import (
    change,
    count,
    digits_for,
    number,
    percent,
    quantity,
    range_text,
    sentences,
    value_text,
    values_between,
)

if TYPE_CHECKING:
    from nroy.diagnostics.best import Best, Candidate

_MOST_COLUMNS = 8  # of outputs
_MOST_CANDIDATES = 12  # that are shown unfolded


def section(wave: Wave, figures: Figures) -> page.Block:
    if not (best := wave.best):
        words = "No output has any `weight`, so no setting is best."
        return page.section("Best", page.text(words), anchor="best")
    blocks = [
        page.text(_introduction(wave, best)),
        *(page.text(note, "step") for note in best["notes"]),
        *_parameters(wave, best),
        _fields(wave, best),
        _metrics(wave, best),
        *_moves(wave, best),
    ]
    if runs := best["acceptable_runs"]:
        blocks.append(
            page.fold(f"Every range is met by {count(len(runs), 'run')}", page.text(", ".join(runs)))
        )
    for output in wave.gridded:
        blocks += titled(wave, output, figures.slices("best", output))
    return page.section("Best", *blocks, *_tradeoffs(wave, figures), anchor="best")


def _introduction(wave: Wave, best: Best) -> str:
    """The criterion, in the words that suit this wave's kinds of output."""
    ranges = sum(output.range is not None for output in wave.outputs.values())
    if best["by"] == "likelihood":
        aim = (
            "is the likeliest to meet every range"
            if ranges == len(wave.outputs)
            else (
                "is the likeliest: it has the least expected misfit, where a difference from the observations"
                " counts in units of the errors (sigmas), and up to about 1 is within them"
            )
        )
    elif ranges == len(wave.outputs):
        aim = "is expected to stray least outside the acceptable values"
    else:
        aim = "has the lowest expected RMSE"
        aim += ", on average over the outputs" if len(wave.outputs) > 1 else ""
        aim += "; for a range, only the distance outside it counts" if ranges else ""
    return sentences(
        f"Of the settings {'that are left' if best['nroy'] else 'searched'}, this one {aim}.",
        "Where the runs say little, a parameter stays near its likely values or the middle of its range."
        if best["cautious"] or wave.space.likely
        else None,
        "Its figures are the emulators' forecasts. `nroy export best` writes it for the model.",
    )


def _parameters(wave: Wave, best: Best) -> list[page.Block]:
    """Each value with its interval, beside the default and the truth where they are known."""
    space, rows = wave.space, []
    others = [kind for kind in ("default", "truth") if kind in wave.settings]
    for j in by_influence(wave):
        name = space.names[j]
        within: list[Any] = best["intervals"][name]
        if name in space.categories:
            words, bars = ", ".join(value_text(space, name, each) for each in within), []
        else:
            words, bars = values_between(space, name, *within), [stretch(space, j, within).tolist()]
        limit = best["at_limit"].get(name)
        rows.append(
            [
                parameter_cell(wave, name),
                value_text(space, name, best["parameters"][name]),
                words,
                *(value_text(space, name, wave.judged[kind]["parameters"][name]) for kind in others),
                page.Cell(bars=bars, marks={kind: point[j] for kind, point in wave.points.items()}),
                range_text(space, j),
                page.Cell(text=f"at its {limit}imum" if limit else "", tone="bad"),
            ]
        )
    derived = [
        f"{name} = {formula} = {value_text(space, name, best['parameters'][name])}"
        for name, formula in space.formulae.items()
    ]
    fixed = [f"{name} = {value}" for name, value in space.fixed.items()]
    caption = sentences(
        "The setting, with the most influential parameters first."
        if len(space) > SHORT_TABLE
        else "The setting.",
        "The interval, which is also the pale bar, is where the best value may lie.",
        "A parameter at a limit may want a wider range, or may be making up for another error."
        if best["at_limit"]
        else None,
        f"Derived: {listing(derived, 20)}." if derived else None,
        f"Fixed: {listing(fixed, 20)}." if fixed else None,
        f"Constraints: {listing(space.constraints, 20)}." if space.constraints else None,
    )
    header = ["Parameter", "Best", "90% interval", *map(str.title, others), marks_key(wave.points), "Range"]
    active = sum(not is_idle(wave, j) for j in range(len(space)))
    return long_table(
        caption, [*header, "" if best["at_limit"] else None], rows, active, "which have little effect"
    )


def _change(ratio: float) -> page.Cell:
    text = change(ratio)
    return page.Cell(text=text, tone={"+": "bad", "-": "good"}.get(text[0], "quiet"))


def _gained(output: Output, gain: float) -> page.Cell:
    """An RMSE falls, and a chance rises."""
    if not output.range:
        return _change(1 - gain)
    text = change(1 + gain).removesuffix("%")
    return page.Cell(text=text, tone={"+": "good", "-": "bad"}.get(text[0], "quiet"))


def _moves(wave: Wave, best: Best) -> list[page.Block]:
    """What would be lost, in each output, by putting one parameter back."""
    space, bought = wave.space, wave.bought
    largest = {name: max(abs(each[name]) for each in bought.values()) for name in best["fields"]}
    most = sorted(largest, key=lambda name: -largest[name])[:_MOST_COLUMNS]
    shown = [output for name, output in wave.outputs.items() if name in most]
    sizes = {name: max(map(abs, each.values())) for name, each in bought.items()}
    rows = [
        [
            name,
            value_text(space, name, best["moves"][name]["from"]),
            value_text(space, name, best["parameters"][name]),
            *(_gained(output, bought[name][output.name]) for output in shown),
        ]
        for name in sorted(bought, key=lambda name: -sizes[name])
    ]
    start = "the default" if "default" in wave.settings else "its default, or else the middle of its range"
    caption = sentences(
        f"What each change buys, when this parameter moves from {start}, with the others at their best.",
        f"Percentages are changes in the expected RMSE, as shares of the {verdict.rival(wave.summary)}'s."
        if not all(output.range for output in shown)
        else None,
        "For a range, it is the change in the chance of lying in it, in percentage points."
        if any(output.range for output in shown)
        else None,
        "Parameters act together, so the rows need not add up.",
        f"The {len(shown)} outputs that change most are shown." if len(shown) < len(largest) else None,
    )
    header = ["Parameter", "From", "To", *(output.label for output in shown)]
    large = sum(size >= LITTLE_BOUGHT for size in sizes.values())
    return long_table(caption, header, rows, large, f"which buy under {LITTLE_BOUGHT:.1%}")


def _extrapolated(wave: Wave) -> str | None:
    default = wave.summary["default"]
    if default and default["wave"] and default["wave"] < wave.folder.wave:
        return "An earlier wave ruled out the default, so this wave may have few runs near it."
    return None


def _weight_header(best: Best) -> str | None:
    return "Weight" if len({each["weight"] for each in best["fields"].values()}) > 1 else None


def _fields(wave: Wave, best: Best) -> page.Block:
    """A forecast beside a real run, which needs no emulator to vouch for it."""
    run, rows = best["best_run"], []
    for output in wave.gridded:
        each = best["fields"][output.name]
        rows.append(
            [
                output.title,
                verdict.with_error(each["rmse"], each["rmse_sd"]),
                number(each["reference"], 4),
                _change(each["rmse"] / each["reference"]) if each["reference"] else "",
                number(run["rmse"][output.name], 4) if run else "",
                each["weight"],
            ]
        )
    caption = "Expected RMSE against the observations, weighted by area, ± one standard deviation."
    real = f"Best real run ({run['run']})" if run else None
    header = ["Field", "Best", verdict.rival(wave.summary).capitalize(), "Change", real, _weight_header(best)]
    return page.table(sentences(caption, _extrapolated(wave)), header, rows)


def _metrics(wave: Wave, best: Best) -> page.Block:
    """A number is easier to judge by its value than by its RMSE."""
    kinds, rows = [kind for kind in ("best", "default") if kind in wave.points], []
    chances = wave.chances(wave.settings["best"][None])
    metrics = [output for output in wave.outputs.values() if output.is_scalar]
    for output in metrics:
        each = best["fields"][output.name]
        rows.append(
            [
                output.title,
                target_text(output),
                *(_value(output, wave.points[kind]) for kind in kinds),
                percent(chances[output.name][0]) if output.range else "",
                _change(each["rmse"] / each["reference"]) if each["reference"] and not output.range else "",
                each["weight"],
            ]
        )
    observed = any(not output.range for output in metrics)
    caption = sentences(
        "Emulated values, with 95% intervals.",
        "Observed ones have one sigma." if observed else None,
        None if wave.gridded else _extrapolated(wave),
    )
    against = f"RMSE against the {verdict.rival(wave.summary)}'s" if observed else None
    header = [
        "Metric",
        "Target",
        *map(str.title, kinds),
        "Best's chance of being in range" if chances else None,
    ]
    return page.table(caption, [*header, against, _weight_header(best)], rows)


def _value(output: Output, point: np.ndarray) -> page.Cell:
    """On a warped scale, or cut at zero, the interval is lopsided, so both ends are given."""
    low, middle, high = output.value(point)
    digits = min(6, digits_for(middle, 20 * (high - low)))
    spread = f"± {number(high - middle, 2)}"
    if output.maps.warp or 0 in (low, high):
        spread = f"({number(low, digits)} to {number(high, digits)})"
    if output.range and not output.range[0] <= middle <= output.range[1]:
        return page.Cell(text=f"{number(middle, digits)} {spread}, outside", tone="bad")
    return page.Cell(text=f"{number(middle, digits)} {spread}")


def _tradeoffs(wave: Wave, figures: Figures) -> list[page.Block]:
    """Which outputs pull against each other, and the settings that lean each way."""
    blocks = []
    if wave.opposed:
        pairs = (
            f"{' and '.join(wave.outputs[name].label for name in each['fields'])} ({each['correlation']:.2f})"
            for each in wave.opposed
        )
        named = listing(pairs, 6)
        blocks.append(
            page.text(f"These pull against each other, by the rank correlation of their RMSEs: {named}.")
        )
    elif len(wave.outputs) > 1:
        blocks.append(page.text("Over all that is left, improving one output seldom worsens another."))
    blocks += figures.show("tradeoffs")
    if wave.best and len(wave.candidates) > 1:
        blocks += _candidates(wave, wave.best)
    return [page.heading("Other candidates, and trade-offs"), *blocks] if blocks else []


def _named(wave: Wave, aims: list[Candidate]) -> page.Cell:
    """One setting may serve several aims."""
    first, *others = (each["label"] for each in aims)
    notes = [_remark(wave, aims), *(f"also “{label}”" for label in others)]
    return page.Cell(text=first, note="; ".join(filter(None, notes)))


def _remark(wave: Wave, aims: list[Candidate]) -> str:
    """On one setting. A prediction is pushed as far as the emulators allow, so it comes with their doubt."""
    remarks = []
    for candidate in (each for each in aims if "prediction" in each):
        output = wave.unmatched[str(candidate["field"])]
        point = wave.space.to_unit(wave.space.row(candidate["parameters"]))
        remarks.append(f"should give {quantity(_value(output, point)['text'], output.units)}")
        if not output.runs.low[0] <= candidate["prediction"] <= output.runs.high[0]:
            remarks.append("beyond every run")
    if aims[0]["beats_default"] and len(wave.outputs) > 1:
        remarks.append("beats the default in every output")
    if not aims[0]["nroy"]:
        remarks.append("ruled out")
    return "; ".join(remarks)


def _candidates(wave: Wave, best: Best) -> list[page.Block]:
    """What each is expected to give, and then its parameters."""
    candidates, aims = wave.candidates, best["tradeoffs"]["candidates"]
    chances = wave.chances(np.array([wave.space.row(each["parameters"]) for each in candidates]))
    ratios = {
        name: np.array([each["rmse"][name] / about["reference"] for each in candidates])
        for name, about in best["fields"].items()
        if about["reference"] and not wave.outputs[name].range
    }
    varied = sorted(ratios, key=lambda name: -np.ptp(ratios[name]))[:_MOST_COLUMNS]
    shown = [name for name in ratios if name in varied]
    rows = [
        [
            _named(wave, [aim for aim in aims if aim["row"] == each["row"]]),
            each["row"],
            f"{each['ratio']:.3f}",
            *(_change(ratios[name][k]) for name in shown),
            percent(min((chance[k] for chance in chances.values()), default=1)),
        ]
        for k, each in enumerate(candidates)
    ]
    caption = sentences(
        "The rows of best.csv.",
        f"Percentages are changes in the expected RMSE from the {verdict.rival(wave.summary)}'s."
        if shown
        else None,
        f"The {len(shown)} outputs that vary most are shown." if len(shown) < len(ratios) else None,
    )
    header = ["Candidate", "Row", "Mean ratio" if len(shown) > 1 else None]
    header += [wave.outputs[name].label for name in shown]
    table = page.table(caption, [*header, "Chance in its hardest range" if chances else None], rows)
    settings = [
        [name, *(value_text(wave.space, name, each["parameters"][name]) for each in candidates)]
        for name in wave.space.names
    ]
    values = page.table("", ["Parameter", *(each["label"] for each in candidates)], settings)
    if len(rows) > _MOST_CANDIDATES:
        return [page.fold(f"{len(rows)} candidates and their parameters", table, values)]
    return [table, page.fold("The candidates' parameters", values)]
