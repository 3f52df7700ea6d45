"""A wave's verdict in plain words, for the report and the terminal: the decision, and then what it rests on.

Whether to run more is decided in diagnostics/campaign.py. Nothing here may advise otherwise.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, cast

from nroy.findings import Finding, findings_in, worded
from nroy.maths.space import Space, Value
from nroy.reading.bad_runs import BAD_RUN_KINDS
from nroy.report.wording import (
    breadth,
    change,
    count,
    interval,
    number,
    percent,
    quantity,
    sentences,
    share,
    spoken,
    value_text,
    values_left,
)
from nroy.storage.files import read_json
from nroy.storage.folders import WaveFolder

if TYPE_CHECKING:  # the terminal need not wait for what searched for it
    from nroy.diagnostics.best import Best, BestField
    from nroy.diagnostics.campaign import Result
    from nroy.diagnostics.fields import FieldSummary
    from nroy.report.summary import Summary

_NARROWED = 0.8  # of a parameter's range, holding 95% of NROY space; an unconstrained one needs 0.95
_UNSEEN = 0.0005  # a change that rounds to 0.0%
_CLEAR = 2  # standard errors, by which a gain is told from weather
_NAMED = 8  # parameters in a sentence
_URGENT = {*BAD_RUN_KINDS, "unexplored", "tied_parameters", "contradicting_fields"}  # they undo the rest
_ACTIONS = {
    "fix_runs": "Deal with the suspect runs first.",
    "fix_errors": "Check the observations and errors.",
    "another_wave": "Run another wave.",
    "longer_runs": "Make the runs longer.",
    "confirm_best": "Run the best setting, then stop.",
    "stop": "No more runs are needed.",
}


def headline(summary: Summary) -> str:
    """What tuning gains, and whether to run more."""
    action = summary["next_step"]["action"]
    if summary["status"] == "empty" or not summary["best"]:
        return sentences(space_left(summary), _ACTIONS[action])
    return sentences(None if action == "fix_runs" else _gain(summary, summary["best"]), _ACTIONS[action])


def space_left(summary: Summary) -> str:
    if summary["status"] != "empty":
        return f"{share(summary['nroy_fraction'])} of the parameter space is not ruled out yet."
    if summary["certainly_empty"]:
        return "Every parameter setting is ruled out."
    return "No parameter setting was found that matches."


def rival(summary: Summary) -> str:
    """What RMSEs are compared with."""
    return "default" if summary.get("default") else "median run"


def targets(summary: Summary) -> dict[str, BestField]:
    """The outputs that have an RMSE and count for the best setting. A range has only a distance."""
    return {
        name: each
        for name, each in (summary["best"]["fields"] if summary["best"] else {}).items()
        if each["weight"] and each["reference"] and not _is_range(summary["fields"][name])
    }


def _is_range(about: FieldSummary) -> bool:
    return "range" in about and about["range"]["observed"] is None


def _ratios(summary: Summary, rmse: Mapping[str, float]) -> tuple[float, dict[str, float]]:
    """These RMSEs over the rival's: their weighted mean, and each."""
    fields = targets(summary)
    ratios = {name: rmse[name] / each["reference"] for name, each in fields.items()}
    total = sum(each["weight"] for each in fields.values())
    return sum(each["weight"] * ratios[name] for name, each in fields.items()) / total, ratios


def _leads_with_sigmas(summary: Summary, best: Best) -> bool:
    """Modellers think in RMSE. But a number's RMSE may be next to nothing, and a ratio to it is then wild."""
    if best["by"] != "likelihood":
        return False
    gain = 1 - _ratios(summary, best["tradeoffs"]["candidates"][0]["rmse"])[0]
    return gain < _UNSEEN or any(summary["fields"][name]["cells"] == 1 for name in targets(summary))


def _misses(best: Best) -> str:
    words = f"miss the observations by {number(best['misfit'])} sigma"
    default = best["default_misfit"]
    return words if default is None else f"{words}, against the default's {number(default)}"


def _gain(summary: Summary, best: Best) -> str:
    """The headline's first sentence."""
    if not targets(summary):
        runs = len(best["acceptable_runs"] or ())
        if not runs:
            return "No run meets every range yet."
        return f"{count(runs, 'run')} {'meets' if runs == 1 else 'meet'} every range."
    gain = 1 - _ratios(summary, best["tradeoffs"]["candidates"][0]["rmse"])[0]
    if _leads_with_sigmas(summary, best):
        return f"The best setting should {_misses(best)}."
    if gain < _UNSEEN:
        return f"The best setting is not expected to have a lower RMSE than the {rival(summary)}."
    return f"The best setting should have {gain:.1%} less RMSE than the {rival(summary)}."


def _label(summary: Summary, name: str) -> str:
    return str(summary["fields"][name].get("label", name))


def _changes(summary: Summary, rmse: Mapping[str, float]) -> str:
    """Each output's, if they are few."""
    mean, ratios = _ratios(summary, rmse)
    if len(ratios) <= 4:
        return ", ".join(
            f"{_label(summary, name)}\N{NO-BREAK SPACE}{change(each)}" for name, each in ratios.items()
        )
    lower, worst = sum(each < 1 for each in ratios.values()), max(ratios, key=ratios.__getitem__)
    return (
        f"{change(mean)} on average, lower in {lower} of {len(ratios)} outputs, and at worst"
        f" {change(ratios[worst])} ({_label(summary, worst)})"
    )


def decision(summary: Summary, earlier: Sequence[Best | None] = ()) -> list[str]:
    """What to set, what that gains, and what else would do. `earlier` holds the earlier waves' best."""
    if not (best := summary["best"]) or summary["status"] == "empty":
        return []
    crashes = [_crashes(summary, each) if each else 0 for each in earlier]
    results = (row["result"] for row, failed in zip(summary["campaign"][1:], crashes, strict=False) if failed)
    unsafe = [run for result in results if result for run in result["runs"]]
    lines = [sentences(_setting(summary, best), *_forecast(summary, best)), *_others(summary, best, unsafe)]
    return [*lines, *_confirmation(summary, crashes[-1] if crashes else 0)]


def _crashes(summary: Summary, best: Best) -> int:
    """How many runs of that setting failed. A design's file may have rounded it."""

    def same(a: Value, b: Value | None) -> bool:
        return math.isclose(a, b, rel_tol=1e-5) if isinstance(a, float) and isinstance(b, float) else a == b

    failed = summary["failures"]["failed"] if summary["failures"] else []
    return sum(
        all(same(value, best["parameters"].get(name)) for name, value in run["parameters"].items())
        for run in failed
    )


def _setting(summary: Summary, best: Best) -> str:
    """Of many parameters, those whose change buys most."""
    space = Space.from_dict(summary["ranges"])
    names = list(space.names)
    if len(names) > _NAMED:
        names.sort(key=lambda name: -max(map(abs, best["moves"][name]["buys"].values())))
    values = (
        f"{name}\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}{value_text(space, name, best['parameters'][name])}"
        for name in names
    )
    final = summary["next_step"]["action"] in ("confirm_best", "stop")
    start = "The best setting is" if final else "The best setting so far is"
    return f"{start} the first row of best.csv: {spoken(values, _NAMED)}."


def _forecast(summary: Summary, best: Best) -> Iterator[str]:
    """What the headline left out."""
    first, outputs = best["tradeoffs"]["candidates"][0], targets(summary)
    if len(outputs) > 1 and first["beats_default"]:
        yield f"It should beat the default's RMSE in every output: {_changes(summary, first['rmse'])}."
    elif len(outputs) > 1 or (outputs and _leads_with_sigmas(summary, best)):
        yield f"Its expected RMSE against the {rival(summary)}'s: {_changes(summary, first['rmse'])}."
    if outputs and best["by"] == "likelihood" and not _leads_with_sigmas(summary, best):
        yield f"It should {_misses(best)}; up to about 1 is within the errors."
    if best["default_misfit"] is not None and best["default_misfit"] <= best["misfit"]:
        yield "The default is expected to do as well or better."
    if outputs and best["weather_sd"]:
        yield _weather(summary, best, best["weather_sd"])


def _weather(summary: Summary, best: Best, sd: float) -> str:
    """The gain beside what chance alone does to a run."""
    size = f"misfit by {number(sd, 2)} sigma"
    if best["by"] == "rmse":
        size = f"RMSE by {percent(sd)} of the {rival(summary)}'s"
    hidden = best["default_misfit"] is not None and 0 < best["default_misfit"] - best["misfit"] < _CLEAR * sd
    return f"Weather alone moves a run's {size}{', so one run could not show this gain' if hidden else ''}."


def _others(summary: Summary, best: Best, unsafe: list[str]) -> Iterator[str]:
    """A candidate that gives nothing up, and real runs, but not `unsafe` ones, whose setting can crash."""
    first, *others = best["tradeoffs"]["candidates"]
    safe = [each for each in others if each["beats_default"] and each["nroy"]]
    if safe and targets(summary) and not first["beats_default"]:
        pick = min(safe, key=lambda each: each["ratio"])
        yield (
            f"“{pick['label']}”, in row {pick['row']}, is expected to beat the default in every output:"
            f" {_changes(summary, pick['rmse'])}."
        )
    run = best["best_run"]
    if run and run["as_good"] and targets(summary) and run["run"].partition(" of wave ")[0] not in unsafe:
        other = "that expected of the default" if summary["default"] else "the median run's"
        yield (
            f"Run {run['run']}, which is already made, is as good as the forecast for the best setting. Its"
            f" real RMSE against {other}: {_changes(summary, run['rmse'])}."
        )
    if runs := best["acceptable_runs"]:
        yield f"The runs that meet every range: {spoken(runs, 5)}."
    elif runs is not None and targets(summary):
        yield "No run meets every range yet."


def misfit_name(summary: Summary) -> str:
    """What the numbers in `summary.campaign` are."""
    if summary["best"] and summary["best"]["by"] == "likelihood":
        return "misfit in sigmas"
    return f"RMSE over the {rival(summary)}'s"


def _confirmation(summary: Summary, crashes: int) -> Iterator[str]:
    """How the last forecast fared, and whether real runs show a gain over the default's."""
    row = summary["campaign"][-1]
    if (forecast := row["forecast"]) and (result := row["result"]) and targets(summary):
        yield sentences(
            f"For wave {row['wave'] - 1}'s best setting, the {misfit_name(summary)} was forecast as"
            f" {with_error(forecast['misfit'], forecast['sd'])}, and {count(len(result['runs']), 'run')} of"
            f" it gave {with_error(result['misfit'], result['error'])}.",
            f"Another {crashes} failed, so nothing is confirmed."
            if crashes
            else row["default"] and _against_default(result, row["default"]),
        )
    elif crashes:
        yield f"Wave {row['wave'] - 1}'s best setting failed in {count(crashes, 'run')}."


def _against_default(result: Result, default: Result) -> str:
    words = f"The default's {count(len(default['runs']), 'run')} gave"
    words += f" {with_error(default['misfit'], default['error'])}"
    if (gain := default["misfit"] - result["misfit"]) <= 0:
        return f"{words}, so the runs show no gain."
    if result["error"] is None or default["error"] is None:
        return f"{words}."
    clear = gain > _CLEAR * math.hypot(result["error"], default["error"])
    return f"{words}, so the gain {'is confirmed' if clear else 'cannot yet be told from weather'}."


def with_error(value: float, error: float | None) -> str:
    return number(value, 4) if error is None else f"{number(value, 4)} ± {number(error, 2)}"


def reasons(summary: Summary, by_field: bool) -> list[str]:
    """Why nothing is left: the lines about one field each, or the others."""
    found = [Finding.stored(each) for each in summary.get("reasons", ())]
    return worded([each for each in found if (each.kind == "field_to_blame") == by_field], 1)


def what_is_left(summary: Summary) -> list[str]:
    """What is left of the parameter space, and what that says."""
    lines = [space_left(summary)] if summary["status"] == "ok" and summary["best"] else []
    if summary["status"] == "ok" and summary["wave"] > 1 and summary["previous_fraction"]:
        kept = min(1, summary["nroy_fraction"] / summary["previous_fraction"])
        lines.append(f"This wave kept {share(kept)} of what wave {summary['wave'] - 1} left.")
    lines.append(_default(summary))
    if truth := summary["truth"]:
        lines.append(f"The known true setting is {'kept' if truth['nroy'] else 'ruled out'}.")
    found = [*reasons(summary, by_field=False), sentences(*lines), _narrowed(summary), *_predictions(summary)]
    return list(filter(None, found))


def _default(summary: Summary) -> str:
    if not (default := summary["default"]):
        return ""
    if default["nroy"]:
        return "The default setting is not ruled out."
    when = f", first in wave {default['wave']}" if summary["wave"] > 1 else ""
    judges = spoken(default["ruled_out_by"]) or "the outputs together"
    return f"The default setting is ruled out by {judges}{when}."


def _narrowed(summary: Summary) -> str:
    """The parameters of which least is left."""
    if summary["status"] == "empty":
        return ""
    space = Space.from_dict(summary["ranges"])
    narrowed = [
        f"{name} ({values_left(space, name, each, most=True)})"
        for name, each in sorted(summary["parameters"].items(), key=lambda item: breadth(item[1]))
        if breadth(each) < _NARROWED
    ]
    if narrowed:
        return f"Narrowed most, with 95% of what is left: {spoken(narrowed, 4)}."
    if summary["nroy_fraction"] < 0.9:
        return "No parameter is much narrowed on its own; combinations of them are ruled out."
    return ""


def _predictions(summary: Summary) -> Iterator[str]:
    """The first two; the report's tables have them all."""
    candidates = summary["best"]["tradeoffs"]["candidates"] if summary["best"] else []
    for name, each in list(summary["predictions"].items())[:2]:
        if left := each["nroy"]:
            after, before = (interval(part["lower_95"], part["upper_95"]) for part in (left, each["box"]))
            words = (
                f"{each.get('label', name)} is predicted to be {quantity(after, each['units'])} in what is"
                f" left (95%), against {before} before."
            )
            if ends := [one for one in candidates if one["field"] == name and "prediction" in one]:
                low, high = (f"{number(one['prediction'])} (row {one['row']})" for one in ends)
                words += f" Settings in best.csv are forecast to take it from {low} to {high}."
            yield words


def ranked_warnings(summary: Summary) -> list[str]:
    """One of each kind comes first, from the most urgent, so that the few that are shown differ."""
    kinds: dict[str, list[Finding]] = {}
    for finding in sorted(findings_in(summary), key=lambda each: each.kind not in _URGENT):
        kinds.setdefault(finding.kind, []).append(finding)
    outputs = len(summary["fields"]) + len(summary["unmatched"])
    turns = zip_longest(*(worded(own, outputs) for own in kinds.values()))
    return [text for turn in turns for text in turn if text]


def _span(shares: list[float]) -> str:
    low, high = (percent(max(end(shares), 0)) for end in (min, max))
    return low if low == high else f"{low} to {high}"


def trust(summary: Summary) -> str:
    """What the verdict rests on."""
    fields = summary["fields"]
    words = (
        f"How far to trust it: from {count(summary['runs'], 'run')}, the emulators predict"
        f" {_span([about['skill']['r2'] for about in fields.values()])} of the variance in runs that they"
        " have not seen (R²)."
    )
    if weather := [about["variability"] for about in fields.values() if "variability" in about]:
        words += f" Replicates show that {_span(weather)} is weather, which none can predict."
    only_ranges = all(map(_is_range, fields.values()))
    words += (
        " A setting that meets every range" if only_ranges else " If the errors are right, the true setting"
    )
    words += f" should be kept {share(summary['level'])} of the time"
    if len(fields) > 1:
        words += " by all outputs together" if summary["level_for"] == "wave" else " by each output"
    if (overall := summary["campaign_level"]) < summary["level"] - 1e-9:
        scope = "over the waves so far" if summary["wave"] > 1 else "by all of them"
        words += f", and at least {share(overall)} {scope}"
    words += "."
    if summary["together"] and len(summary["together"]["fields"]) > 1:
        words += " Their evidence is added up, which assumes that their errors are mostly their own."
    if learnt := [name for name, about in fields.items() if about.get("learnt")]:
        words += (
            f" The discrepancy of {spoken(learnt)} was learnt from the model's bias. A bias that the"
            " parameters can mimic exactly cannot be seen, and is tuned away."
        )
    return words


def terminal_lines(stored: Mapping[str, Any], folder: WaveFolder, brief: bool) -> list[str]:
    """The page's verdict, less what it rests on. A `brief` one is for a scenario."""
    summary = cast("Summary", stored)
    if brief:
        return [f"Scenario {folder.scenario}, wave {folder.wave}: {space_left(summary)}"]
    report = f"Report: {folder.file('report.html')}"
    if "next_step" not in stored:  # formats 1 and 2
        return [f"Wave {folder.wave}: {space_left(summary)}", report]
    urgent = tuple(each.text for each in findings_in(summary) if each.kind in _URGENT)  # never cut short
    shorten = partial(textwrap.shorten, width=220, placeholder=" ...")
    warnings = [
        f"Warning: {text if text.endswith(urgent) else shorten(text)}" for text in ranked_warnings(summary)
    ]
    if len(warnings) > 4:
        warnings[3:] = [f"{len(warnings) - 3} more warnings are in the report."]
    lines = [
        f"Wave {folder.wave}: {headline(summary)}",
        *decision(summary, [read_json(each.summary).get("best") for each in folder.earlier]),
        summary["next_step"]["text"],
        *what_is_left(summary),
        *([summary["failures"]["text"]] if summary["failures"] else []),
        *warnings,
    ]
    if summary["status"] == "ok":
        lines.append(f"Next design: {folder.file('next_design.csv')}")
    if summary["best"]:
        lines.append(f"Best setting: {folder.best}")
    return [line.replace("\N{NO-BREAK SPACE}", " ") for line in (*lines, report)]
