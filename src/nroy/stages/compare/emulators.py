"""The paper's Tables 1 and 2 for one field: per-cell, SVD and rotated emulators on the same runs."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NotRequired, TypedDict

import numpy as np

from nroy.config.error_terms import Error
from nroy.config.fields import Extraction
from nroy.config.method import Emulator
from nroy.diagnostics.judging import Criterion, matcher_for
from nroy.maths.basis.vectors import BasisSettings, chi2_bound
from nroy.maths.covariance.solvers import solver_for
from nroy.maths.emulators.gp import Emulators, Process
from nroy.maths.emulators.per_cell import CellPrediction, predict_own, predict_shared
from nroy.maths.matching.likelihood import POOL
from nroy.maths.matching.validation import field_errors
from nroy.maths.space import Encoding, Space
from nroy.reading.errors.covariance import build_covariance
from nroy.stages.find_basis import reduce_field
from nroy.stages.fit_emulators import fit_reduced
from nroy.storage.basis_file import Maps
from nroy.storage.data_file import TRAINING, VALIDATION, Data
from nroy.storage.netcdf import Record
from nroy.storage.predictions import predict_field

TIMED_SAMPLES = (10**3, 10**4, 10**5, 10**6)  # as in the paper's Table 2
_CELL_VALUES = 2 * 10**7  # points times cells that per-cell emulators are asked for
_NORMS = 200  # fields whose W-norm is averaged


@dataclass(frozen=True)
class Case:
    """One field of a wave, as every method gets it."""

    data: Data
    maps: Maps  # the wave's own, with any discrepancy that it learnt
    error: Error
    extraction: Extraction
    points: np.ndarray  # uniform in what the earlier waves left
    truth: np.ndarray | None
    focus: np.ndarray  # where fields are drawn: the truth, or the least implausible setting
    summary: dict[str, Any]

    @property
    def encoding(self) -> Encoding:
        return Encoding.from_dict(self.data.details.get("encoding", {}))


class Scores(TypedDict):
    """A column of Table 1. Errors are squared W-norms per cell, or None with nothing to measure."""

    emulators: int
    design_error: float | None
    validation_error: float | None
    reconstruction_error: float
    error_at_truth: float | None
    nroy_fraction: float
    nroy_fraction_chi2: NotRequired[float]
    nroy_error: float | None
    nroy_error_weighted: NotRequired[float | None]


@dataclass(frozen=True)
class Outcome:
    scores: Scores
    setup: float  # seconds for W and the basis
    seconds: dict[int, float]  # by the number of points that were judged, or for cells only predicted
    mean: np.ndarray  # the field at the focus
    draw: np.ndarray


def _median(values: np.ndarray) -> float | None:
    return float(np.median(values)) if len(values) else None


def _timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def with_basis(case: Case, settings: BasisSettings, method: str, emulator: Emulator, threads: int) -> Outcome:
    """The wave's own steps, redone with this kind of basis."""
    data, summary, settings = case.data, case.summary, replace(settings, method=method)
    (reduced, maps), setup = _timed(
        partial(
            reduce_field,
            data,
            data.rows(TRAINING),
            case.error,
            case.extraction,
            settings,
            None,
            earlier=case.maps,
        )
    )
    whitened = reduced.whitened
    space = Space.from_dict(summary["ranges"])
    fit = fit_reduced(reduced, emulator, summary["seed"], case.encoding, threads)
    criterion = Criterion(summary["bound"], summary["field_level"], summary["seed"], case.points[:POOL])
    matcher = matcher_for(reduced, fit, criterion).prepared()

    def errors(x: np.ndarray, fields: np.ndarray) -> np.ndarray:
        return field_errors(whitened, fit.basis, matcher.predict(x)[0], fields)

    coefficient = matcher.coefficient(case.points)
    kept = np.flatnonzero(matcher.score(case.points, 1.0) < 1)
    misfit = errors(case.points[kept], whitened.target)
    scores: Scores = {
        "emulators": fit.basis.q,
        "design_error": _median(errors(reduced.x, whitened.runs)),
        "validation_error": _median(errors(reduced.validation_x, whitened.validation)),
        "reconstruction_error": float(fit.basis.error_curve(whitened)[fit.basis.q - 1]) / whitened.cells,
        "error_at_truth": None if case.truth is None else float(errors(case.truth[None], whitened.target)[0]),
        "nroy_fraction": len(kept) / len(case.points),
        "nroy_fraction_chi2": float(np.mean(coefficient < chi2_bound(fit.basis.q, summary["level"]))),
        "nroy_error": float(misfit.mean()) if len(kept) else None,
        "nroy_error_weighted": float(
            np.average(misfit, weights=np.exp(coefficient[kept].min() - coefficient[kept]))
        )
        if len(kept)
        else None,
    }
    sizes = TIMED_SAMPLES if method == "rotated" else ()
    timings = {size: _timed(partial(matcher.coefficient, space.sample(0, size)))[1] for size in sizes}
    field = predict_field(
        matcher,
        maps,
        np.empty((0, whitened.cells)),
        case.focus[None],
        1,
        np.random.default_rng([summary["seed"], 9]),
    )
    return Outcome(scores, setup, timings, field["mean"][0], field["draws"][0, 0])


def per_cell(case: Case, fits: Record, shared: bool) -> Outcome:
    """An emulator for every cell, from what `fit_cells` stored. They are slow, so judge fewer points."""
    data, linear = case.data, fits.details["linear"]
    encode = case.encoding
    x, y = encode(data.inputs[data.rows(TRAINING)]), data.runs[data.rows(TRAINING)]
    known = np.concatenate([data.rows(TRAINING), data.rows(VALIDATION)])
    sample = case.points[: int(np.clip(_CELL_VALUES // y.shape[1], 100, 5000))]
    points = np.concatenate([encode(each) for each in (case.focus[None], data.inputs[known], sample)])
    if shared:
        predicted = predict_shared(
            Process(x, fits["shared_inverse_ranges"], float(fits["shared_nugget"]), linear), y, points
        )
    else:
        predicted = predict_own(Emulators(x, y, fits["inverse_ranges"], fits["nugget"], linear), points)
    covariance = build_covariance(
        case.error,
        data.layout,
        case.extraction,
        data.observations,
        case.maps.discrepancy,
        case.maps.variability,
    )
    first = 1 + len(known)
    kept = first + np.flatnonzero(
        CellPrediction(predicted.mean[first:], predicted.variance[first:], 0).keeps(
            data.observations, covariance.variance()
        )
    )
    misses = np.vstack(
        [data.runs[known] - predicted.mean[1:first], data.observations - predicted.mean[[0, *kept[:_NORMS]]]]
    )
    norms = np.diag(solver_for(covariance).gram(misses)) / y.shape[1]
    scores: Scores = {
        "emulators": y.shape[1],
        "design_error": _median(norms[: len(x)]),
        "validation_error": _median(norms[len(x) : len(known)]),
        "reconstruction_error": 0.0,  # nothing ties the cells together, so any field can be represented
        "error_at_truth": None if case.truth is None else float(norms[len(known)]),
        "nroy_fraction": len(kept) / len(sample),
        "nroy_error": float(norms[first:].mean()) if len(kept) else None,
    }
    noise = np.random.default_rng([case.summary["seed"], 9]).standard_normal(y.shape[1])
    draw = predicted.mean[0] + np.sqrt(predicted.variance[0]) * noise
    return Outcome(scores, 0.0, {len(points): predicted.seconds}, predicted.mean[0].copy(), draw)
