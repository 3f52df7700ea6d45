"""A wave's verdict in plain words, for the report and the terminal."""

import math
import textwrap
from itertools import compress
from typing import Any

from nroy.errors import listing
from nroy.storage.folders import WaveFolder

_LARGE = ((1e12, " trillion"), (1e9, " billion"), (1e6, " million"))
NARROWED = 0.8  # of a parameter's range, holding 95% of NROY space; an unconstrained one needs 0.95


def share(fraction: float) -> str:
    if 0 < fraction < 1e-4:
        parts = float(f"{1 / fraction:.2g}")
        size, word = next((each for each in _LARGE if parts >= each[0]), (1, ""))
        return f"1 part in {parts:.2g}" if parts >= 1e15 else f"1 part in {parts / size:,g}{word}"
    return f"{100 * fraction:.3g}%"


def headline(summary: dict[str, Any]) -> str:
    if summary["status"] == "empty":
        return (
            "Every parameter setting is ruled out."
            if summary["certainly_empty"]
            else "No parameter setting was found that matches."
        )
    return f"{share(summary['nroy_fraction'])} of the parameter space is not ruled out yet."


def findings(summary: dict[str, Any]) -> list[str]:
    lines = []
    if summary["status"] == "empty":
        lines += summary["reason"].splitlines()
    else:
        if summary["wave"] > 1 and summary["previous_fraction"]:
            kept = min(1, summary["nroy_fraction"] / summary["previous_fraction"])
            lines.append(f"This wave kept {share(kept)} of what wave {summary['wave'] - 1} left.")
        logarithmic = list(compress(summary["ranges"]["names"], summary["ranges"]["log"]))
        ranked = sorted(summary["parameters"].items(), key=lambda item: item[1]["share_95"])
        narrowed = [
            f"{name} ({interval(each['lower_95'], each['upper_95'], name in logarithmic)})"
            for name, each in ranked
            if each["share_95"] < NARROWED
        ]
        if narrowed:
            lines.append(f"Narrowed most, with 95% of what is left: {listing(narrowed, 4)}.")
        elif summary["nroy_fraction"] < 0.9:
            lines.append("No parameter is much narrowed on its own; combinations of them are ruled out.")
    if truth := summary["truth"]:
        lines.append(
            "The known true setting is "
            + ("kept." if truth["nroy"] else f"ruled out, at {truth['score']:.3g} times the bound.")
        )
    return lines


def next_step(summary: dict[str, Any], design: str) -> str:
    if summary["status"] == "empty":
        return (
            "Check the observations and the error specification, and allow for model discrepancy where the"
            " misfit lies."
        )
    left = summary["left_by_perfect_emulators"]
    if left < 0.5:
        amount = "over 99%" if left < 0.01 else f"up to {1 - left:.0%}"
        return (
            f"Another wave is likely to help: better emulators could rule out {amount} of what is left. Run"
            f" the model at {design}."
        )
    return (
        f"Another wave is unlikely to help much: even perfect emulators would keep about {left:.0%} of what"
        f" is left. Add fields or basis vectors first; a design is in {design}."
    )


def terminal_lines(summary: dict[str, Any], folder: WaveFolder, brief: bool) -> list[str]:
    if brief:
        return [f"Scenario {folder.scenario}, wave {folder.wave}: {headline(summary)}"]
    warnings = [f"Warning: {textwrap.shorten(text, 220, placeholder=' ...')}" for text in summary["warnings"]]
    if len(warnings) > 4:
        warnings[3:] = [f"{len(warnings) - 3} more warnings are in the report."]
    step = next_step(summary, folder.file("next_design.csv"))
    return [
        f"Wave {folder.wave}: {headline(summary)}",
        *(
            line
            for line in findings(summary)
            if not line.startswith(tuple(f"{name}: " for name in summary["fields"]))
        ),
        *warnings,
        step,
        f"Report: {folder.file('report.html')}",
    ]


def interval(low: float, high: float, logarithmic: bool = False) -> str:
    """Both ends, to about a thousandth of the distance between them."""
    if high > low and not (logarithmic and high > 10 * low):
        digits = 2 - math.floor(math.log10(high - low))
        return f"{round(low, digits) + 0:.12g} to {round(high, digits) + 0:.12g}"
    return f"{low:.3g} to {high:.3g}"
