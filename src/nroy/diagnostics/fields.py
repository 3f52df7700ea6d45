"""What the summary says of one field: its basis, how far its emulators can be trusted, and warnings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict

import numpy as np

from nroy.diagnostics.judging import Criterion
from nroy.diagnostics.ranges import RangeSummary
from nroy.maths.basis.vectors import chi2_bound
from nroy.maths.emulators.folds import Fit
from nroy.maths.emulators.gp import Emulators
from nroy.maths.matching.bounds import LikelihoodBound
from nroy.maths.matching.calibration import held_out_rates
from nroy.maths.matching.matchers import FieldMatcher
from nroy.maths.matching.validation import coefficient_scores, cross_validation, field_errors
from nroy.reading.errors.learnt import Learnt
from nroy.storage.basis_file import Reduced
from nroy.storage.rmse import RmseRecord
from nroy.storage.waves import stored_bound


@dataclass(frozen=True)
class FieldState:
    reduced: Reduced
    fit: Fit
    checks: dict[str, Any]
    matcher: FieldMatcher
    basis_path: str
    range: RangeSummary | None = None

    @property
    def observed(self) -> bool:
        """Whether it has observed values, rather than only an acceptable range."""
        return self.range is None or self.range["observed"] is not None


class FitSummary(TypedDict):
    """What is known of a field before any point is sampled. docs/files.md explains the keys."""

    cells: int
    runs: int
    basis: str
    vectors: int
    variance_explained: float
    reconstruction_error: float
    field_bound: float
    coefficient_bound: float
    terminal: bool
    bound: float
    rule: dict[str, Any]  # the whole of the bound
    chosen: list[str]  # which of vectors, mean and covariance cross-validation chose
    mean: NotRequired[str]  # not for a regressor
    covariance: str
    rmse: RmseRecord | None
    learnt: NotRequired[Learnt]


class FieldSummary(FitSummary):
    data: str
    rules_out: float
    rules_out_alone: float
    wrongly_ruled_out: dict[str, float]  # by kind of bound
    held_out_terminal: float
    certainty: str
    validation: dict[str, Any]
    sobol: dict[str, list[list[float]]]
    earlier_runs: int
    left_out: dict[str, str]
    constant_cells: int
    structure: str
    reused: bool
    notes: list[str]
    range: NotRequired[RangeSummary]
    advice: NotRequired[Mapping[str, object]]


def fit_summary(
    reduced: Reduced, matcher: FieldMatcher, level: float, chosen: list[str], rmse: RmseRecord | None
) -> FitSummary:
    whitened, basis = reduced.whitened, reduced.basis
    field_bound = chi2_bound(whitened.cells, level)
    learnt = reduced.details.get("learnt")
    summary: FitSummary = {
        "cells": whitened.cells,
        "basis": basis.method,
        "vectors": basis.q,
        "variance_explained": basis.explained[basis.q - 1],
        "reconstruction_error": matcher.error,
        "field_bound": field_bound,
        "terminal": matcher.error > field_bound and not learnt,  # a learnt error was fitted to R
        "bound": matcher.bound.value,
        "rule": stored_bound(matcher.bound),
        "coefficient_bound": chi2_bound(basis.q, level),
        "runs": len(reduced.x),
        "chosen": reduced.details.get("chosen", []) + chosen,
        "covariance": "full" if matcher.emulators.joint else "independent",
        "rmse": rmse,
    }
    if learnt:
        summary["learnt"] = learnt
    if isinstance(matcher.emulators, Emulators):
        summary["mean"] = "linear" if matcher.emulators.linear else "constant"
    return summary


def describe(
    field: FieldState, criterion: Criterion, data: str, rules_out: np.ndarray, rmse: RmseRecord | None
) -> FieldSummary:
    """`rules_out` is the share of the space that the field rules out, and the share that no other does."""
    reduced, details, n, level = field.reduced, field.reduced.details, len(field.reduced.x), criterion.level
    if field.range:  # the observation is a stand-in, so the other bounds mean nothing
        kept = field.range["held_out_kept"]
        rates = {"terminal": 0.0} | ({} if kept is None else {"range": 1 - kept})
    elif details.get("learnt"):  # held-out runs have no bias, so they cannot test it
        rates = {"terminal": 0.0}
    else:
        rates = held_out_rates(reduced.whitened, field.fit, reduced.settings, level, criterion.seed)
        if isinstance(bound := field.matcher.bound, LikelihoodBound) and bound.wrongly_ruled_out is not None:
            rates[bound.kind] = bound.wrongly_ruled_out
    summary: FieldSummary = {
        **fit_summary(reduced, field.matcher, level, field.checks.get("chosen", []), rmse),
        "data": data,
        "rules_out": rules_out[0],
        "rules_out_alone": rules_out[1],
        "held_out_terminal": rates.pop("terminal"),
        "wrongly_ruled_out": rates,
        "certainty": (
            f"These rates rest on {n} runs. Even with no failure among them, the true rate could be"
            f" {1 - 0.05 ** (1 / n):.1%} (95% confidence); certifying {100 * level:.4g}% would take"
            f" {np.ceil(np.log(0.05) / np.log(level)):,.0f} runs. They also assume that the stated errors"
            " are right."
        ),
        "validation": _validation(field),
        "sobol": field.checks["sobol"],
        "earlier_runs": details["earlier_runs"],
        "left_out": details["left_out"],
        "constant_cells": details["constant_cells"],
        "structure": details["structure"],
        "reused": details["reused"],
        "notes": details["notes"],
    }
    if field.range:
        summary["range"] = field.range
    return summary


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
