"""What the summary says of one field: its basis, and how far its emulators can be trusted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict, cast

import numpy as np

from nroy.diagnostics.judging import Criterion
from nroy.diagnostics.ranges import RangeSummary
from nroy.diagnostics.skill import Skill, Weather, measure_skill
from nroy.findings import Finding
from nroy.maths.basis.vectors import chi2_bound
from nroy.maths.emulators.folds import Fit, Processes, covariance_of
from nroy.maths.matching.bounds import LikelihoodBound
from nroy.maths.matching.calibration import held_out_rates
from nroy.maths.matching.matchers import FieldMatcher
from nroy.maths.matching.validation import coefficient_scores, cross_validation, field_errors
from nroy.reading.bad_runs import BAD_RUN_KINDS
from nroy.reading.errors.learnt import Learnt
from nroy.storage.basis_file import Reduced
from nroy.storage.rmse import RmseRecord
from nroy.storage.waves import stored_bound

# A W from a few replicates is too rough for a chi-squared test. Under one from four runs of the GCM in
# examples/plasim, the squared distances of four others were 0.45 to 1.16 of what that test expects.
_WEATHER_SLACK = 2


@dataclass(frozen=True)
class FieldState:
    """A matched field in one wave, from its basis to its bound."""

    reduced: Reduced
    fit: Fit
    checks: Mapping[str, Any]  # as the emulators' file holds them
    matcher: FieldMatcher
    basis_path: str
    range: RangeSummary | None = None

    @property
    def observed(self) -> bool:
        """Whether it has observed values, rather than only an acceptable range."""
        return self.range is None or self.range["observed"] is not None


class Scores(TypedDict):
    """For each coefficient."""

    skill: np.ndarray
    coverage: np.ndarray  # of 95% intervals
    standardised_rms: np.ndarray


class FoldScores(TypedDict):
    """Over all coefficients, which weighs patterns by W. `Skill` has the figure for maps."""

    skill: float
    error_per_cell: float
    vectors: int  # the leading ones, over which the next two are pooled
    coverage: float
    standardised_rms: float


class ValidationRuns(TypedDict):
    runs: int
    coefficients: Scores
    fields: dict[str, float | np.ndarray]  # the error in W, and the coverage cell by cell


class Validation(TypedDict):
    leave_one_out: Scores
    cross_validation: FoldScores
    validation_runs: NotRequired[ValidationRuns]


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
    rule: Mapping[str, object]  # the whole of the bound
    chosen: list[str]  # which of vectors, mean and covariance cross-validation chose
    mean: NotRequired[str]  # not for a regressor
    covariance: str
    rmse: RmseRecord | None
    learnt: NotRequired[Learnt]
    variability: NotRequired[float]  # the weather's share of the runs' variance, if there are replicates
    weather: NotRequired[Weather]


class FieldSummary(FitSummary):
    """With what the wave's samples and the held-out runs add."""

    data: str
    rules_out: float
    rules_out_alone: float
    wrongly_ruled_out: dict[str, float]  # by kind of bound
    held_out_terminal: float
    certainty: str
    validation: Validation
    skill: Skill
    has_bad_runs: bool  # whether a finding names runs that cannot be right
    sobol: dict[str, list[list[float]]]
    earlier_runs: int
    left_out: dict[str, str]
    constant_cells: int
    structure: str
    reused: bool
    notes: list[str]
    label: NotRequired[str]
    range: NotRequired[RangeSummary]
    advice: NotRequired[Mapping[str, object]]


def fit_summary(
    reduced: Reduced, matcher: FieldMatcher, level: float, chosen: list[str], rmse: RmseRecord | None
) -> FitSummary:
    """For the workflow and for `Match`, which has no samples to add."""
    whitened, basis = reduced.whitened, reduced.basis
    field_bound = chi2_bound(whitened.cells, level)
    learnt = reduced.details.get("learnt")
    slack = _WEATHER_SLACK if reduced.details.get("has_variability") else 1
    summary: FitSummary = {
        "cells": whitened.cells,
        "basis": basis.method,
        "vectors": basis.q,
        "variance_explained": basis.explained[basis.q - 1],
        "reconstruction_error": matcher.error,
        "field_bound": field_bound,
        "terminal": matcher.error > slack * field_bound and not learnt,  # a learnt error was fitted to R
        "bound": matcher.bound.value,
        "rule": stored_bound(matcher.bound),
        "coefficient_bound": chi2_bound(basis.q, level),
        "runs": len(reduced.x),
        "chosen": reduced.details.get("chosen", []) + chosen,
        "covariance": covariance_of(matcher.emulators),
        "rmse": rmse,
    }
    if learnt:
        summary["learnt"] = learnt
    if weather := reduced.details.get("weather"):
        summary["variability"], summary["weather"] = weather["share"], weather
    if isinstance(matcher.emulators, Processes):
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
        "skill": measure_skill(reduced, field.fit, ranged=field.range is not None),
        "has_bad_runs": any(Finding.stored(each).kind in BAD_RUN_KINDS for each in details["warnings"]),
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


def _validation(field: FieldState) -> Validation:
    """Three tests of the emulators, from the most flattering to the strictest."""
    reduced, fit = field.reduced, field.fit
    emulators = fit.emulators
    result: Validation = {
        "leave_one_out": cast(Scores, coefficient_scores(emulators.y, *emulators.leave_one_out())),
        "cross_validation": cast(FoldScores, cross_validation(reduced.whitened, fit)),
    }
    if len(reduced.validation_x):
        mean, variance = emulators.predict(reduced.validation_x)
        errors = field_errors(reduced.whitened, fit.basis, mean, reduced.whitened.validation)
        truth = np.array(field.checks["validation_coefficients"])
        result["validation_runs"] = {
            "runs": len(mean),
            "coefficients": cast(Scores, coefficient_scores(truth, mean, variance)),
            "fields": (
                {"error_per_cell": np.median(errors), "errors_per_cell": errors} | field.checks["cells"]
            ),
        }
    return result
