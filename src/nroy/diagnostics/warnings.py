"""Findings about a wave's emulators. Each is something to act on."""

import numpy as np
from scipy.special import bdtr

from nroy.diagnostics.exploration import entering_points
from nroy.diagnostics.fields import FieldState, FieldSummary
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
    findings = (_low_skill(about), _overconfidence(about, kind), _failing_bound(about, kind, level))
    return [finding for finding in findings if finding]


def _low_skill(about: FieldSummary) -> Finding | None:
    """Emulators are poor only if they miss what could be predicted, both by area and as W weighs it."""
    skill, weather = about["skill"], about.get("variability")
    if max(skill["r2"], about["validation"]["cross_validation"]["skill"]) >= POOR_SKILL:
        return None
    predicted = f"{max(skill['r2'], 0):.0%} of the variance of held-out runs"
    effect = (
        "this field rules out little" if about["rules_out"] < LITTLE else "better ones would rule out more"
    )
    linear = about.get("mean") == "constant" and "mean" not in about["chosen"]
    cures = "more runs or a `transform`" + (", or emulator: {mean: linear}" if linear else "")
    if weather is None:
        return Finding(
            "poor_emulators",
            f"The emulators are poor, or the runs are noisy: they predict {predicted}, so {effect}. If the"
            f" model has weather, a wave with `replicates: 4` tells which. If not, try {cures}.",
        )
    share = f"Weather, which no emulator can predict, is {weather:.0%} of the runs' variance"
    if (rest := skill["of_predictable"]) is None:
        return Finding(
            "mostly_weather",
            f"{share}, so the parameters' effect can hardly be seen. Longer runs, a longer average or wider"
            " ranges would bring it out.",
        )
    if weather > (1 - skill["r2"]) / 2:  # most of what they miss
        return Finding(
            "mostly_weather",
            f"{share}, and the emulators predict {max(rest, 0):.0%} of the rest. Longer runs or a longer"
            " average would leave less weather.",
        )
    if rest >= POOR_SKILL:
        return None
    return Finding(
        "poor_emulators",
        f"The emulators are poor: they predict {predicted}, where only {weather:.0%} is weather, so {effect}."
        f" Try {cures}.",
    )


def _overconfidence(about: FieldSummary, kind: str) -> Finding | None:
    doubts, checks = [], about["validation"]
    if _too_low(share := checks["cross_validation"]["coverage"], about["runs"]):
        doubts.append(f"{share:.0%} of held-out training runs' coefficients")
    if held := checks.get("validation_runs"):
        shares = held["coefficients"]["coverage"]
        if worst := [k for k, share in enumerate(shares, 1) if _too_low(share, held["runs"], len(shares))]:
            doubts.append(f"as few as {shares.min():.0%} of the validation runs (vector {listing(worst)})")
    if not doubts:
        return None
    allowed_for = f"The {kind} bound allows for what the training runs show of this"
    text = (
        f"The emulators are overconfident: their 95% intervals hold {' and '.join(doubts)}."
        f" {allowed_for if kind in _FROM_HELD_OUT_RUNS else _USE_THOSE}; more runs, a `transform` or"
        " excluding a run that blew up may cure it."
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
    cure = "Add runs before trusting what is ruled out" if kind in _FROM_HELD_OUT_RUNS else _USE_THOSE
    return Finding(
        "bound_fails_held_out",
        f"The {kind} bound wrongly rules out {rate:.0%} of the model's own held-out runs. {cure}.",
    )


def extrapolation(
    folder: WaveFolder, space: Space, fields: dict[str, FieldState], before: Before
) -> list[Finding]:
    """Warn if the earlier waves now leave space in which this wave has no runs."""
    cause = _space_has_grown(folder, fields, before) or _beyond_the_runs(folder, space, fields)
    cure = "so its emulators extrapolate there and may rule out too much. Add a wave, or set include_earlier."
    return [Finding("extrapolation", f"{cause}, {cure}")] if cause else []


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
