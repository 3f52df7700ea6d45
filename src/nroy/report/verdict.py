"""A wave's verdict in plain words, for the report and the terminal."""

import textwrap
from collections.abc import Mapping
from itertools import zip_longest
from typing import Any

from nroy.errors import listing
from nroy.findings import Finding, findings_in, worded
from nroy.maths.covariance.learning import FEWEST_CELLS
from nroy.maths.space import Space
from nroy.report.wording import (
    breadth,
    change,
    count,
    interval,
    percent,
    quantity,
    share,
    spoken,
    values_left,
)
from nroy.storage.folders import WaveFolder

Summary = Mapping[str, Any]
NARROWED = 0.8  # of a parameter's range, holding 95% of NROY space; an unconstrained one needs 0.95


def headline(summary: Summary) -> str:
    if summary["status"] == "empty":
        return (
            "Every parameter setting is ruled out."
            if summary["certainly_empty"]
            else "No parameter setting was found that matches."
        )
    return f"{share(summary['nroy_fraction'])} of the parameter space is not ruled out yet."


def misfits(summary: Summary) -> list[str]:
    """Of the reasons for an empty space, those that concern one field."""
    by_field = tuple(f"{name}: " for name in summary["fields"])
    return [line for line in summary.get("reason", "").splitlines() if line.startswith(by_field)]


def ranked_warnings(summary: Summary) -> list[str]:
    """One of each kind comes first, so that the few that are shown differ."""
    kinds: dict[str, list[Finding]] = {}
    for finding in findings_in(summary):
        kinds.setdefault(finding.kind, []).append(finding)
    outputs = len(summary["fields"]) + len(summary["unmatched"])
    return [
        text
        for turn in zip_longest(*(worded(own, outputs) for own in kinds.values()))
        for text in turn
        if text
    ]


def findings(summary: Summary) -> list[str]:
    lines = [line for line in summary.get("reason", "").splitlines() if line not in misfits(summary)]
    if summary["status"] == "ok" and summary["wave"] > 1 and summary["previous_fraction"]:
        kept = min(1, summary["nroy_fraction"] / summary["previous_fraction"])
        lines.append(f"This wave kept {share(kept)} of what wave {summary['wave'] - 1} left.")
    lines += [
        _default(summary),
        best_sentence(summary),
        _narrowed(summary),
        _acceptable(summary),
        *_predictions(summary),
    ]
    if truth := summary["truth"]:
        lines.append(f"The known true setting is {'kept' if truth['nroy'] else 'ruled out'}.")
    return list(filter(None, lines))


def _default(summary: Summary) -> str:
    if not (default := summary.get("default")):
        return ""
    if default["nroy"]:
        return "The default setting is not ruled out."
    when = f" in wave {default['wave']}" * (summary["wave"] > 1)
    return (
        f"The default setting is ruled out{when}, by"
        f" {spoken(default['ruled_out_by']) or 'the fields together'}."
    )


def best_sentence(summary: Summary) -> str:
    """How the best setting compares with the default, or else with the median run."""
    if not (best := summary.get("best")):
        return ""
    targets = {
        name: each
        for name, each in best["fields"].items()
        if each["weight"] and "range" not in summary["fields"][name] and each["reference"]
    }
    if not targets:
        return ""
    rival = "the default's" if summary.get("default") else "the median run's"
    changes = {name: each["rmse"] / each["reference"] - 1 for name, each in targets.items()}
    weights = {name: each["weight"] for name, each in targets.items()}
    mean = sum(weights[name] * changes[name] for name in targets) / sum(weights.values())
    if abs(mean) < 0.0005:
        return f"The best setting's expected RMSE is no different from {rival}."
    words = (
        f"The best setting's expected RMSE is {percent(abs(mean))} {'below' if mean < 0 else 'above'} {rival}"
    )
    if len(changes) == 1:
        return f"{words}."
    if len(changes) <= 4:
        return f"{words} on average: {listing(f'{name} {change(1 + by)}' for name, by in changes.items())}."
    return (
        f"{words} on average, and lower in {sum(each < 0 for each in changes.values())} of {len(changes)}"
        " outputs."
    )


def _narrowed(summary: Summary) -> str:
    if summary["status"] == "empty":
        return ""
    space = Space.from_dict(summary["ranges"])
    narrowed = [
        f"{name} ({values_left(space, name, each, True)})"
        for name, each in sorted(summary["parameters"].items(), key=lambda item: breadth(item[1]))
        if breadth(each) < NARROWED
    ]
    if narrowed:
        return f"Narrowed most, with 95% of what is left: {spoken(narrowed, 4)}."
    if summary["nroy_fraction"] < 0.9:
        return "No parameter is much narrowed on its own; combinations of them are ruled out."
    return ""


def _predictions(summary: Summary) -> list[str]:
    """The first few; the report's table has them all."""
    return [
        f"{name} is predicted to be {quantity(interval(left['lower_95'], left['upper_95']), each['units'])}"
        " in what is left"
        f" (95%), against {interval(each['box']['lower_95'], each['box']['upper_95'])} before."
        for name, each in list((summary.get("predictions") or {}).items())[:2]
        if (left := each["nroy"])
    ]


def _only_ranges(summary: Summary) -> bool:
    return all(
        "range" in about and about["range"]["observed"] is None for about in summary["fields"].values()
    )


def _acceptable(summary: Summary) -> str:
    if not _only_ranges(summary):
        return ""
    runs = min(about["range"]["acceptable_runs"] for about in summary["fields"].values())
    return f"Of the {count(summary['runs'], 'run')} themselves, {runs or 'none'} met every range."


def trust(summary: Summary) -> str:
    """What the verdict rests on."""
    fields = summary["fields"]
    skills = {
        name: max(about["validation"]["cross_validation"]["skill"], 0) for name, about in fields.items()
    }
    low, high = (percent(end(skills.values())) for end in (min, max))
    words = (
        f"How far to trust it: from {count(summary['runs'], 'run')}, the emulators predict"
        f" {low if low == high else f'{low} to {high}'} of the variance in runs that they have not seen. "
    )
    words += (
        "A setting that meets every range"
        if _only_ranges(summary)
        else "If the errors are right, the true setting"
    )
    words += f" should be kept {share(summary['level'])} of the time"
    if len(fields) > 1:
        words += " by all outputs together" if summary["level_for"] == "wave" else " by each output"
    if (overall := summary["campaign_level"]) < summary["level"] - 1e-9:
        scope = "over the waves so far" if summary["wave"] > 1 else "by all of them"
        words += f", and at least {share(overall)} {scope}"
    words += "."
    if learnt := [name for name, about in fields.items() if about.get("learnt")]:
        words += (
            f" The discrepancy of {spoken(learnt)} was learnt from the model's bias. A bias that the"
            " parameters can mimic exactly cannot be seen, and is tuned away."
        )
    return words


def worth_another_wave(summary: Summary) -> bool:
    return summary["status"] == "ok" and summary["left_by_perfect_emulators"] < 0.5


def could_learn(summary: Summary) -> list[str]:
    """Of the fields that emptied the space, those for which learning the discrepancy is still to be tried."""
    blamed = summary.get("advice", {}).get("fields") or summary["fields"]
    return [
        name
        for name, about in summary["fields"].items()
        if name in blamed and about["cells"] >= FEWEST_CELLS and not about.get("learnt")
    ]


def next_step(summary: Summary, design: str, best: str) -> str:
    run_best = f" To try the best setting, run the first row of {best}." * bool(summary.get("best"))
    if summary["status"] == "empty":
        cure = (
            "set `error: {discrepancy: learn}`"
            if could_learn(summary)
            else "state a larger discrepancy or range"
        )
        return (
            f"Check the observations and their units. If they are right, {cure}, to allow for what the model"
            f" cannot reproduce.{run_best}"
        )
    left = summary["left_by_perfect_emulators"]
    if worth_another_wave(summary):
        amount = "over 99%" if left < 0.01 else f"{1 - left:.0%} or more"
        return (
            f"Another wave is likely to help: better emulators could rule out {amount} of what is left. Run"
            f" the model at {design}."
        )
    tighter = "narrower ranges" if _only_ranges(summary) else "smaller errors"
    if any(about.get("learnt") for about in summary["fields"].values()):
        tighter = "an `rmse_at_most`"
    amount = "nearly all" if left > 0.97 else f"about {left:.0%}"
    return (
        f"Another wave is unlikely to help much: even perfect emulators would keep {amount} of what"
        f" is left. More outputs, or {tighter}, would rule out more.{run_best}"
    )


def terminal_lines(summary: Summary, folder: WaveFolder, brief: bool) -> list[str]:
    if brief:
        return [f"Scenario {folder.scenario}, wave {folder.wave}: {headline(summary)}"]
    warnings = [
        f"Warning: {textwrap.shorten(text, 220, placeholder=' ...')}" for text in ranked_warnings(summary)
    ]
    if len(warnings) > 4:
        warnings[3:] = [f"{len(warnings) - 3} more warnings are in the report."]
    return [
        f"Wave {folder.wave}: {headline(summary)}",
        *findings(summary),
        *([summary["failures"]["text"]] if summary.get("failures") else []),
        *warnings,
        next_step(summary, folder.file("next_design.csv"), folder.file("best.csv")),
        f"Report: {folder.file('report.html')}",
    ]
