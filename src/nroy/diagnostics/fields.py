"""What the summary says of one field: its basis, how far its emulators can be trusted, and warnings."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import bdtr

from nroy.diagnostics.ranges import RangeSummary
from nroy.errors import listing
from nroy.maths.basis.vectors import chi2_bound
from nroy.maths.emulators.folds import Fit
from nroy.maths.matching.calibration import held_out_rates
from nroy.maths.matching.matchers import FieldMatcher
from nroy.maths.matching.validation import coefficient_scores, cross_validation, field_errors
from nroy.storage.basis_file import Reduced
from nroy.storage.waves import stored_bound

POOR_SKILL = 0.5
LOW_COVERAGE = 0.85  # of nominal 95% intervals
FAILS_OFTEN = 0.05  # more often than the level allows
_FROM_HELD_OUT_RUNS = ("calibrated", "likelihood", "range")


@dataclass(frozen=True)
class FieldState:
    reduced: Reduced
    fit: Fit
    checks: dict[str, Any]
    matcher: FieldMatcher
    basis_path: str
    range: RangeSummary | None = None


def basis_summary(reduced: Reduced, matcher: FieldMatcher, level: float) -> dict[str, Any]:
    whitened, basis = reduced.whitened, reduced.basis
    field_bound = chi2_bound(whitened.cells, level)
    return {
        "cells": whitened.cells,
        "basis": basis.method,
        "vectors": basis.q,
        "variance_explained": basis.explained[basis.q - 1],
        "reconstruction_error": matcher.error,
        "field_bound": field_bound,
        "terminal": matcher.error > field_bound,
        "bound": matcher.bound.value,
        "rule": stored_bound(matcher.bound),
        "coefficient_bound": chi2_bound(basis.q, level),
        "runs": len(reduced.x),
    }


def describe(field: FieldState, level: float, seed: int) -> dict[str, Any]:
    reduced, details, n = field.reduced, field.reduced.details, len(field.reduced.x)
    rates = held_out_rates(reduced.whitened, field.fit, reduced.settings, level, seed)
    if (rate := getattr(field.matcher.bound, "wrongly_ruled_out", None)) is not None:
        rates[field.matcher.bound.kind] = rate
    if field.range:  # the observation is a stand-in, so the other bounds mean nothing
        kept = field.range["held_out_kept"]
        rates = {"terminal": 0.0} | ({} if kept is None else {"range": 1 - kept})
    return (
        basis_summary(reduced, field.matcher, level)
        | ({"range": field.range} if field.range else {})
        | {
            "mean": "linear" if field.fit.emulators.linear else "constant",
            "covariance": "full" if field.fit.emulators.joint else "independent",
            "held_out_terminal": rates.pop("terminal"),
            "wrongly_ruled_out": rates,
            "certainty": (
                f"These rates rest on {n} runs. Even with no failure among them, the true rate could be"
                f" {1 - 0.05 ** (1 / n):.1%} (95% confidence); certifying {level:.1%} would take"
                f" {np.ceil(np.log(0.05) / np.log(level)):,.0f} runs. They also assume that the stated errors"
                " are right."
            ),
            "validation": _validation(field),
            "chosen": details.get("chosen", []) + field.checks.get("chosen", []),
            "sobol": field.checks["sobol"],
        }
        | {
            key: details[key]
            for key in ("earlier_runs", "left_out", "constant_cells", "structure", "reused", "notes")
        }
    )


def _validation(field: FieldState) -> dict[str, Any]:
    reduced, fit = field.reduced, field.fit
    emulators = fit.emulators
    result = {
        "leave_one_out": coefficient_scores(emulators.y, *emulators.leave_one_out()),
        "cross_validation": cross_validation(reduced.whitened, fit),
    }
    if len(reduced.validation_x):
        mean, variance = emulators.predict(reduced.validation_x)
        errors = field_errors(reduced.whitened, fit.basis, mean, reduced.whitened.validation)
        result["validation_runs"] = {
            "runs": len(mean),
            "coefficients": coefficient_scores(
                np.array(field.checks["validation_coefficients"]), mean, variance
            ),
            "fields": (
                {"error_per_cell": np.median(errors), "errors_per_cell": errors} | field.checks["cells"]
            ),
        }
    return result


def emulator_warnings(about: dict[str, Any], kind: str, level: float) -> list[str]:
    checks, warnings = about["validation"], []
    folds = checks["cross_validation"]
    if folds["skill"] < POOR_SKILL:
        warnings.append(
            f"The emulators are poor: they predict {max(folds['skill'], 0):.0%} of the variance of held-out"
            " runs, so this field rules out little. Try more runs, a longer average, a `transform`, or"
            " emulator: {mean: linear}."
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
            else "Use bound: calibrated"
        )
        text = (
            f"The emulators are overconfident: their 95% intervals hold {' and '.join(doubts)}. {cover}; "
            "more runs, a `transform` or excluding a run that blew up may cure it."
        )
        if about["covariance"] == "independent" and about["vectors"] > 1:
            text += " If the same runs are missed in many vectors, try emulator: {covariance: full}."
        warnings.append(text)
    if (rate := about["wrongly_ruled_out"].get(kind, 0)) > 1 - level + FAILS_OFTEN:
        cure = (
            "Add runs before trusting what is ruled out."
            if kind in _FROM_HELD_OUT_RUNS
            else "Use bound: calibrated."
        )
        warnings.append(
            f"The {kind} bound wrongly rules out {rate:.0%} of the model's own held-out runs. {cure}"
        )
    return warnings


def _too_low(coverage: float, runs: int, tests: int = 1) -> bool:
    """Low, and lower than chance would explain among this many tests."""
    return coverage < LOW_COVERAGE and bdtr(round(coverage * runs), runs, 0.95) < 0.05 / tests
