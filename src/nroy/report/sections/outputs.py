"""The runs against the observations."""

import numpy as np

from nroy.report import page
from nroy.report.results import Output, Wave
from nroy.report.sections.common import Figures, long_table, titled
from nroy.report.wording import count, interval, number, percent, quantity, sentences, share


def section(wave: Wave, figures: Figures) -> page.Block:
    blocks = [
        *figures.show("metrics"),
        *_together(wave),
        *_blame(wave),
        _predictions(wave),
        _growth(wave),
        *_learnt(wave),
    ]
    for output in wave.gridded:
        blocks += titled(wave, output, [page.text(_reach(wave, output)), *figures.slices("match", output)])
    if notes := [f"{name}: {note}" for name, each in wave.outputs.items() for note in each.about["notes"]]:
        title = f"{count(len(notes), 'note')} on how the files were read"
        blocks.append(page.fold(title, *map(page.text, notes)))
    return page.section("Outputs", *blocks, anchor="outputs")


def _together(wave: Wave) -> list[page.Block]:
    """How much each output adds, where their evidence is added up."""
    about = wave.summary.get("together")
    if not about or len(about["fields"]) < 2:
        return []
    rows = [
        [
            wave.outputs[name].label,
            page.Cell(bars=[[0, each["share"]]] * 2),
            f"none: it repeats {about['repeats'][name]}"
            if name in about["repeats"]
            else percent(each["share"]),
            "too little to count" if each["left_without"] is None else share(each["left_without"]),
        ]
        for name, each in sorted(about["fields"].items(), key=lambda item: -item[1]["share"])
    ]
    pairs = [" and ".join(each["fields"]) for each in about["contradictions"]]
    caption = sentences(
        f"How much each output adds. Together they leave {share(wave.summary['nroy_fraction'])}.",
        "Without one that pulls against the others, less may be left."
        if any(
            (each["left_without"] or 1) < wave.summary["nroy_fraction"] for each in about["fields"].values()
        )
        else None,
        f"These contradict one another: {'; '.join(pairs)}." if pairs else "No two contradict one another.",
    )
    header = ["Output", "", "Share of the evidence", "Space left without it"]
    return [page.text(about["assumes"]), *long_table(caption, header, rows, 10, "which add less")]


def _blame(wave: Wave) -> list[page.Block]:
    """What each output rules out by itself. One that is part of a sum has only a loose test of its own."""
    summed = together["fields"] if (together := wave.summary["together"]) else {}
    alone = [output for name, output in wave.outputs.items() if name not in summed]
    ranked = sorted(alone, key=lambda output: -output.about["rules_out"])
    if len(wave.outputs) == 1:
        return []
    rows = [
        [
            output.label,
            page.Cell(bars=[[0, output.about["rules_out"]], [0, output.about["rules_out_alone"]]]),
            percent(output.about["rules_out"]),
            percent(output.about["rules_out_alone"]),
            _inside(output),
        ]
        for output in ranked
    ]
    whole = "the whole space" if wave.folder.wave == 1 else f"what wave {wave.folder.wave - 1} left"
    inside = "Runs in its range" if any(output.range for output in ranked) else None
    header = ["Output", "", "Rules out", "That no other does", inside]
    return long_table(f"Which output rules out how much of {whole}.", header, rows, 10, "which rule out less")


def _inside(output: Output) -> str:
    if not output.range:
        return ""
    values = output.runs.sample
    return percent(float(np.mean((values >= output.range[0]) & (values <= output.range[1]))))


def _predictions(wave: Wave) -> page.Block:
    """What matching has taught about the metrics that are not matched."""

    def spread(each: dict[str, float] | None) -> str:
        return (
            f"{number(each['median'], 4)} ({interval(each['lower_95'], each['upper_95'])})" if each else "n/a"
        )

    rows = [
        [
            each.title,
            spread(each.about["box"]),
            spread(each.about["nroy"]),
            percent(max(each.about["skill"], 0)),
        ]
        for each in wave.unmatched.values()
    ]
    return page.table(
        "Predicted and never matched: the median and the 95% range, with the emulator's uncertainty.",
        ["Output", "Over the whole space", "Over what is left", "R² on held-out runs"],
        rows,
    )


def _growth(wave: Wave) -> page.Block:
    """Only where nothing is left."""
    growth = advice["growth"] if (advice := wave.summary.get("advice")) else []
    rows = [
        [
            f"{each['factor']:g} times",
            page.Cell(bars=[[0, each["nroy_fraction"]]] * 2),
            share(each["nroy_fraction"]),
            "kept" if each["default_kept"] else "ruled out",
        ]
        for each in growth
    ]
    caption = (
        "How the space would grow with larger errors. The factor that first reopens it is no estimate of the"
        " errors: what it leaves is an accident of the model's bias."
    )
    judged = any(each["default_kept"] is not None for each in growth)
    return page.table(caption, ["Errors", "", "Space left", "Default" if judged else None], rows)


def _learnt(wave: Wave) -> list[page.Block]:
    """What was learnt of the discrepancies, and what that assumes."""
    found = {name: each.about["learnt"] for name, each in wave.outputs.items() if "learnt" in each.about}
    if not found:
        return []
    rows = [
        [
            wave.outputs[name].title,
            f"{number(each['sigma'])} ({number(each['sigma_min'], 2)} to {number(each['sigma_max'], 2)})",
            ", ".join(_length(key, size, each["length_units"][key]) for key, size in each["lengths"].items()),
            ", ".join(f"{key} {value:.2f}" for key, value in each["correlations"].items()),
            percent(each["nugget"]),
            page.Cell(text="kept from an earlier wave" if each["kept"] else "", tone="quiet"),
        ]
        for name, each in found.items()
    ]
    between = "Correlation between" if any(each["correlations"] for each in found.values()) else None
    return [
        page.heading("The learnt discrepancy"),
        page.text(next(iter(found.values()))["assumes"]),
        page.table(
            "The size and smoothness of the error that was learnt. Each field's figure maps its sigma.",
            ["Field", "Sigma: RMS (range)", "Correlation lengths", between, "Uncorrelated share", ""],
            rows,
        ),
    ]


def _length(name: str, value: float, units: str) -> str:
    value, units = (value / 100, "hPa") if units == "Pa" else (value, units)
    return f"{number(value)} km" if name == "km" else f"{name} {quantity(number(value), units)}"


def _reach(wave: Wave, output: Output) -> str:
    """How much of a field no setting can bring to the observations."""
    maps, gap, area = output.maps, output.out_of_reach, output.maps.layout.area
    if gap is None:
        reached = np.array_equal(np.clip(maps.observations, *output.reach), maps.observations)
        words = f"In {'every' if reached else 'almost every'} cell, some setting reaches the observations."
    else:
        span = " within the span of this wave's runs" if wave.folder.wave > 1 else ""
        words = (
            f"In {percent(area @ (gap != 0))} of this field, the model cannot reach the observations at any"
            f" setting{span}. That alone makes an RMSE of"
            f" {quantity(number(np.sqrt(area @ gap**2)), output.units)}."
        )
        if (far := area @ (np.abs(gap) > 2 * maps.error_sd)) and not maps.discrepancy:
            words += f" In {percent(far)}, it misses by more than twice the error."
    if np.allclose(maps.error_sd, maps.error_sd[0], rtol=1e-9, atol=0):
        words += f" The error allowed for is {quantity(number(maps.error_sd[0]), output.units)} everywhere."
    return words
