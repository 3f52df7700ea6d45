"""What each wave's runs have bought, and whether more would buy anything."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict

import numpy as np

from nroy.diagnostics.best import Best, Tuning
from nroy.diagnostics.criteria import ByRmse, Ranking
from nroy.diagnostics.fields import FieldSummary
from nroy.findings import Finding
from nroy.maths.coverage import SAME, Coverage
from nroy.maths.space import Value
from nroy.reading.bad_runs import BAD_RUN_KINDS

# Gains below these are little. Judgements: an RMSE is mostly bias that no setting removes, and centres
# tune for a few percent of it, whereas under the likelihood the share is of the distance from the truth.
LITTLE = {"rmse": 0.005, "likelihood": 0.1}
# Runs discredit a forecast if they are worse by this factor, and this many standard deviations besides.
_LEEWAY, _MISSED = 1.01, 3.0

Action = Literal["fix_runs", "fix_errors", "another_wave", "longer_runs", "confirm_best", "stop"]


class RealRun(TypedDict):
    run: str
    misfit: float


class Forecast(TypedDict):
    misfit: float
    sd: float  # of one run


class Result(TypedDict):
    """What the runs of one setting gave."""

    misfit: float  # their mean
    error: float | None  # its standard error, where replicates show the weather
    runs: list[str]


class Row(TypedDict):
    wave: int
    runs: int  # spent so far, failed ones too
    nroy_fraction: float
    best_run: RealRun | None
    expected: float | None  # of this wave's own best setting
    forecast: Forecast | None  # that the previous wave made of its best setting
    result: Result | None  # of that setting
    default: Result | None


class NextStep(TypedDict):
    action: Action
    expected_gain: float | None  # the share of the best setting's error that more runs could remove
    text: str


def campaign_rows(
    earlier: Sequence[Mapping[str, Any]], design_size: int, fraction: float, tuning: Tuning
) -> list[Row]:
    """From the earlier waves' summaries and this wave's facts."""
    rows = [_restated(summary, tuning.ranking) for summary in earlier]
    best, previous = tuning.best, earlier[-1]["best"] if earlier else None
    row = Row(
        wave=len(rows) + 1,
        runs=design_size + (rows[-1]["runs"] if rows else 0),
        nroy_fraction=fraction,
        best_run=None,
        expected=None,
        forecast=None,
        result=None,
        default=None,
    )
    if not (best and (ranking := tuning.ranking)):
        return [*rows, row]
    row["expected"] = best["misfit"]
    if run := best["best_run"]:
        row["best_run"] = RealRun(run=run["run"], misfit=run["misfit"])
    if previous and (expected := rows[-1]["expected"]) is not None and previous["by"] == best["by"]:
        row["forecast"] = Forecast(misfit=expected, sd=previous["misfit_sd"])
        row["result"] = _result(previous["parameters"], ranking, best["weather_sd"])
    row["default"] = _result(ranking.space.default_setting, ranking, best["weather_sd"])
    return [*rows, row]


def _restated(summary: Mapping[str, Any], ranking: Ranking | None) -> Row:
    """An earlier wave's own row. Each wave has its own references for ratios, so these take today's."""
    row: Row = summary["campaign"][-1]
    best = summary["best"]
    if not (isinstance(ranking, ByRmse) and best and best["by"] == "rmse" and best["misfit"]):
        return row
    if not set(ranking.used) <= set(best["fields"]):
        return row
    factor = ranking.ratio({name: each["rmse"] for name, each in best["fields"].items()}) / best["misfit"]

    def scaled(part: Any) -> Any:
        return part and {
            key: value * factor if isinstance(value, float) else value for key, value in part.items()
        }

    parts: Any = {key: scaled(row.get(key)) for key in ("best_run", "forecast", "result", "default")}
    return row | parts | {"expected": best["misfit"] * factor}


def _result(setting: Mapping[str, Value], ranking: Ranking, weather_sd: float | None) -> Result | None:
    """None if that setting has not been run."""
    space, points = ranking.space, next(iter(ranking.used.values())).points
    if not set(space.names) <= set(setting):
        return None
    point = space.to_unit(space.row(setting))
    # Runs have a further input, 0 today, for each parameter that has since been fixed.
    runs = [
        run
        for run in ranking.runs
        if np.abs(points[run] - np.pad(point, (0, len(points[run]) - len(point)))).max() < SAME
    ]
    if not runs:
        return None
    error = None if weather_sd is None else weather_sd / math.sqrt(len(runs))
    return Result(misfit=float(np.mean([ranking.runs[run] for run in runs])), error=error, runs=runs)


def next_step(
    tuning: Tuning,
    row: Row,
    fields: Mapping[str, FieldSummary],
    findings: Sequence[Finding],
    coverage: Coverage,
) -> NextStep:
    """The one place that advises for or against more runs, so that no two parts of a report disagree."""
    if any(finding.kind in BAD_RUN_KINDS for finding in findings):
        text = "Deal with the runs that the warnings name first. Until then no advice on more runs is safe."
        return NextStep(action="fix_runs", expected_gain=None, text=text)
    if not row["nroy_fraction"]:
        text = "More runs will not help while nothing is left. Check the observations, errors and ranges."
        return NextStep(action="fix_errors", expected_gain=None, text=text)
    if not coverage.whole:
        text = "Run the next design: part of the box has no runs yet, and the design goes there."
        return NextStep(action="another_wave", expected_gain=None, text=text)
    if not (tuning.best and tuning.ranking and tuning.draws):
        text = "Run the next design to narrow the space. No field has a weight, so there is no best setting."
        return NextStep(action="another_wave", expected_gain=None, text=text)
    gain = tuning.ranking.gain(tuning.points[0], tuning.draws.likely)
    action, text = _weighed(gain, tuning.best, tuning.ranking, row, fields)
    return NextStep(action=action, expected_gain=gain, text=text)


def _weighed(
    gain: float, best: Best, ranking: Ranking, row: Row, fields: Mapping[str, FieldSummary]
) -> tuple[Action, str]:
    """What to do in a sound study, and why."""
    if all(field.is_range for field in ranking.used.values()):
        if best["acceptable_runs"]:
            return "stop", "Stop: some runs already meet every range. More would only narrow the space."
        chance = f"the best setting's chance is {1 - gain:.0%}"
        return "another_wave", f"Run the next design. No run meets every range yet; {chance}."
    forecast, result = row["forecast"], row["result"]
    if forecast and result and result["misfit"] > forecast["misfit"] * _LEEWAY + _MISSED * forecast["sd"]:
        warning = "The last best setting did clearly worse than forecast, so this one may too."
        return "another_wave", f"Run the next design. {warning}"
    if best["by"] == "rmse":
        reason = "Another wave would gain little"
        worth = f"more runs could take about {100 * gain:.2g}% more off the best setting's RMSE"
    else:
        reason = "The best setting is at the errors' floor"
        worth = f"more runs could remove about {gain:.0%} of the doubt that is left about the parameters"
    if gain >= LITTLE[best["by"]]:
        if {fields[name]["skill"]["helps"] for name in ranking.used} - {"neither"} == {"longer_runs"}:
            text = (
                f"Run longer if you can, since the emulators mostly miss weather; or else run more: {worth}."
            )
            return "longer_runs", text
        return "another_wave", f"Run the next design: {worth}."
    if (run := best["best_run"]) and run["as_good"]:
        return "stop", f"Stop. {reason}: {worth}."
    return "confirm_best", f"Run the best setting to confirm it, then stop. {reason}: {worth}."
