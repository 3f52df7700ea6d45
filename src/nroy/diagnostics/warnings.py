"""Warnings about a wave's emulators. Each is something to act on."""

import numpy as np
from scipy.special import bdtr

from nroy.diagnostics.exploration import entering_points
from nroy.diagnostics.fields import FieldState, FieldSummary
from nroy.diagnostics.summary import Before
from nroy.errors import listing
from nroy.maths.space import Space
from nroy.storage.designs import origins
from nroy.storage.folders import WaveFolder

POOR_SKILL = 0.5
LOW_COVERAGE = 0.85  # of nominal 95% intervals
FAILS_OFTEN = 0.05  # more often than the level allows
_FROM_HELD_OUT_RUNS = ("calibrated", "likelihood", "range")
LITTLE = 0.2  # of the space
_TRIAL_POINTS = 2000


def emulator_warnings(about: FieldSummary, kind: str, level: float) -> list[str]:
    checks, warnings = about["validation"], []
    folds = checks["cross_validation"]
    if folds["skill"] < POOR_SKILL:
        little = about["rules_out"] < LITTLE
        effect = "this field rules out little" if little else "better ones would rule out more"
        linear = about["mean"] == "constant" and "mean" not in about["chosen"]
        warnings.append(
            f"The emulators are poor: they predict {max(folds['skill'], 0):.0%} of the variance of held-out"
            f" runs, so {effect}. Try more runs, a longer average or a `transform`"
            + (", or emulator: {mean: linear}." if linear else ".")
        )
    doubts = []
    if _too_low(folds["coverage"], about["runs"]):
        doubts.append(f"{folds['coverage']:.0%} of held-out training runs' coefficients")
    if held := checks.get("validation_runs"):
        coverage = held["coefficients"]["coverage"]
        if worst := [
            k for k, share in enumerate(coverage, 1) if _too_low(share, held["runs"], len(coverage))
        ]:
            doubts.append(f"as few as {coverage.min():.0%} of the validation runs (vector {listing(worst)})")
    if doubts:
        cover = (
            f"The {kind} bound allows for what the training runs show of this"
            if kind in _FROM_HELD_OUT_RUNS
            else "Use bound: likelihood or calibrated"
        )
        text = (
            f"The emulators are overconfident: their 95% intervals hold {' and '.join(doubts)}. {cover}; "
            "more runs, a `transform` or excluding a run that blew up may cure it."
        )
        if (
            about["covariance"] == "independent"
            and about["vectors"] > 1
            and "covariance" not in about["chosen"]
        ):
            text += " If the same runs are missed in many vectors, try emulator: {covariance: full}."
        warnings.append(text)
    if (rate := about["wrongly_ruled_out"].get(kind, 0)) > 1 - level + FAILS_OFTEN:
        cure = (
            "Add runs before trusting what is ruled out."
            if kind in _FROM_HELD_OUT_RUNS
            else "Use bound: likelihood or calibrated."
        )
        warnings.append(
            f"The {kind} bound wrongly rules out {rate:.0%} of the model's own held-out runs. {cure}"
        )
    return warnings


def _too_low(coverage: float, runs: int, tests: int = 1) -> bool:
    """Low, and lower than chance would explain among this many tests."""
    return coverage < LOW_COVERAGE and bdtr(round(coverage * runs), runs, 0.95) < 0.05 / tests


def extrapolation(
    folder: WaveFolder, space: Space, fields: dict[str, FieldState], before: Before
) -> list[str]:
    """Warn if the earlier waves now leave space in which this wave has no runs."""
    cure = "so its emulators extrapolate there and may rule out too much. Add a wave, or set include_earlier."
    first = next(iter(fields.values()))
    for origin in origins(folder.results, first.reduced.details["ids"]):
        then, now = origin["nroy_fraction"], before.fraction
        if now - then > 0.1 * then + 3 * np.hypot(origin["nroy_fraction_error"], before.error):
            return [
                f"The earlier waves now leave {now / then:.3g} times the space that this wave's runs were"
                f" designed in, {cure}"
            ]
    points, share = entering_points(folder, space, 0, _TRIAL_POINTS), 0.0
    for field in fields.values():
        held = [variance[:, 0, 0] for _, variance in field.fit.held_out]
        share = max(
            share, float(np.mean(field.matcher.predict(points)[1][:, 0] > np.concatenate(held).max()))
        )
    return (
        [f"About {share:.0%} of what the earlier waves leave lies beyond this wave's runs, {cure}"]
        if share > 0.2
        else []
    )
