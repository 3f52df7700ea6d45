"""Findings about a wave's emulators.

None advises more or longer runs. diagnostics/campaign.py alone does, so that a report cannot disagree with
itself.
"""

import numpy as np
from scipy.special import bdtr

from nroy.diagnostics.exploration import entering_points
from nroy.diagnostics.fields import FieldState, FieldSummary
from nroy.diagnostics.skill import misses_are_weather
from nroy.diagnostics.summary import Before
from nroy.errors import listing
from nroy.findings import Finding
from nroy.maths.space import Space
from nroy.storage.designs import origins
from nroy.storage.folders import WaveFolder

# Judgements of what is worth a warning.
POOR_SKILL = 0.5
LOW_COVERAGE = 0.85  # of nominal 95% intervals
FAILS_OFTEN = 0.05  # more often than the level allows
LITTLE = 0.2  # of the space
_GROWN = 0.1  # of the space that a wave was designed in, beyond three standard errors
_TRIAL_POINTS = 2000

_FROM_HELD_OUT_RUNS = ("calibrated", "likelihood", "range")  # the bounds that allow for overconfidence
_USE_THOSE = "Use bound: likelihood or calibrated"


def emulator_warnings(about: FieldSummary, kind: str, level: float) -> list[Finding]:
    """`kind` is that of the field's bound. Bad runs would cause all of these, and have their own cure."""
    if about["has_bad_runs"]:
        return []
    skill = _mostly_weather(about) or _poor_skill(about)
    findings = (skill, _overconfidence(about, kind), _failing_bound(about, kind, level))
    return [finding for finding in findings if finding]


def _mostly_weather(about: FieldSummary) -> Finding | None:
    """Low skill that is no fault of the emulators."""
    skill = about["skill"]
    if skill["r2"] >= POOR_SKILL or not misses_are_weather(skill["r2"], about.get("variability", 0.0)):
        return None
    rest = "so the parameters' effect can hardly be seen over these ranges"
    if skill["of_predictable"] is not None:
        rest = f"and the emulators predict {max(skill['of_predictable'], 0):.0%} of the rest"
    return Finding(
        "mostly_weather",
        f"Weather, which no emulator can predict, is {about['variability']:.0%} of the runs' variance,"
        f" {rest}. An average over more of each run would hold less of it.",
    )


def _poor_skill(about: FieldSummary) -> Finding | None:
    """Emulators are poor only if they miss what could be predicted, both by area and as W weighs it."""
    r2, rest = about["skill"]["r2"], about["skill"]["of_predictable"]
    if max(r2, rest or 0, about["validation"]["cross_validation"]["skill"]) >= POOR_SKILL:
        return None
    predicted = f"they predict {max(r2, 0):.0%} of the variance of held-out runs"
    effect = (
        "this field rules out little" if about["rules_out"] < LITTLE else "better ones would rule out more"
    )
    cures = "a `transform`"
    if about.get("mean") == "constant" and "mean" not in about["chosen"]:
        cures += ", or emulator: {mean: linear}"
    if weather := about.get("variability"):
        text = (
            f"The emulators are poor: {predicted}, where only {weather:.0%} is weather, so {effect}. Try"
            f" {cures}."
        )
    else:
        test = "a wave's `replicates` tell which"
        if weather is not None:
            test = "its replicates cannot show it, being identical: start each from its own {seed}"
        text = (
            f"The emulators are poor, or the runs are noisy: {predicted}, so {effect}. If the model has"
            f" weather, {test}. If not, try {cures}."
        )
    return Finding("poor_emulators", text)


def _overconfidence(about: FieldSummary, kind: str) -> Finding | None:
    """Judged on the leading vectors. The last ones hold almost nothing, so their misses do no harm."""
    doubts, checks = [], about["validation"]
    if _too_low(share := checks["cross_validation"]["coverage"], about["runs"]):
        doubts.append(f"{share:.0%} of held-out training runs' coefficients")
    if held := checks.get("validation_runs"):
        shares = held["coefficients"]["coverage"][: checks["cross_validation"].get("vectors")]
        if worst := [k for k, share in enumerate(shares, 1) if _too_low(share, held["runs"], len(shares))]:
            doubts.append(f"as few as {shares.min():.0%} of the validation runs (vector {listing(worst)})")
    if not doubts:
        return None
    allowed_for = f"The {kind} bound allows for what the training runs show of this"
    text = (
        f"The emulators are overconfident: their 95% intervals hold {' and '.join(doubts)}."
        f" {allowed_for if kind in _FROM_HELD_OUT_RUNS else _USE_THOSE}; a `transform`, or excluding a run"
        " that blew up, may cure it."
    )
    if about["covariance"] == "independent" and about["vectors"] > 1 and "covariance" not in about["chosen"]:
        text += " If the same runs are missed in many vectors, try emulator: {covariance: full}."
    return Finding("overconfident_emulators", text)


def _too_low(coverage: float, runs: int, tests: int = 1) -> bool:
    """Low, and lower than chance would explain among this many tests."""
    return coverage < LOW_COVERAGE and bdtr(round(coverage * runs), runs, 0.95) < 0.05 / tests


def _failing_bound(about: FieldSummary, kind: str, level: float) -> Finding | None:
    if (rate := about["wrongly_ruled_out"].get(kind, 0)) <= 1 - level + FAILS_OFTEN:
        return None
    cure = "Do not rely on what this field rules out" if kind in _FROM_HELD_OUT_RUNS else _USE_THOSE
    return Finding(
        "bound_fails_held_out",
        f"The {kind} bound wrongly rules out {rate:.0%} of the model's own held-out runs. {cure}.",
    )


def extrapolation(
    folder: WaveFolder, space: Space, fields: dict[str, FieldState], before: Before
) -> list[Finding]:
    """Warn if the earlier waves now leave space in which this wave has no runs."""
    cause = _space_has_grown(folder, fields, before) or _beyond_the_runs(folder, space, fields)
    if not cause:
        return []
    text = f"{cause}, so its emulators extrapolate there and may rule out too much."
    if not any(field.reduced.details["earlier_runs"] for field in fields.values()):
        text += " Set this wave's `include_earlier: all`."
    return [Finding("extrapolation", text)]


def _space_has_grown(folder: WaveFolder, fields: dict[str, FieldState], before: Before) -> str | None:
    """As when an earlier wave's errors were raised after this wave's design was issued."""
    for origin in origins(folder.results, next(iter(fields.values())).reduced.details["ids"]):
        then, now = origin["nroy_fraction"], before.fraction
        if now - then > _GROWN * then + 3 * np.hypot(origin["nroy_fraction_error"], before.error):
            return (
                f"The earlier waves now leave {now / then:.3g} times the space that this wave's runs were"
                " designed in"
            )
    return None


def _beyond_the_runs(folder: WaveFolder, space: Space, fields: dict[str, FieldState]) -> str | None:
    """A point is beyond them if its first coefficient is less certain than any held-out run's was."""
    points, share = entering_points(folder, space, 0, _TRIAL_POINTS), 0.0
    for field in fields.values():
        held = max(variance[:, 0, 0].max() for _, variance in field.fit.held_out)
        share = max(share, float(np.mean(field.matcher.predict(points)[1][:, 0] > held)))
    if share <= LITTLE:
        return None
    return f"About {share:.0%} of what the earlier waves leave lies beyond this wave's runs"
