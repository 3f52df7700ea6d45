"""Emulate: a Gaussian process for each coefficient, in the whole ensemble and in each fold."""

from typing import Any

import numpy as np

from nroy.config.method import Emulator
from nroy.execution.parallel import process_map
from nroy.maths.emulators.folds import Fit
from nroy.maths.emulators.gp_fit import MANY_RUNS, load_compiled
from nroy.maths.emulators.selection import EmulatorSettings, fit_chosen
from nroy.maths.emulators.sensitivity import sobol_indices
from nroy.maths.matching.implausibility import Comparison
from nroy.maths.matching.validation import calibration_of, standardised
from nroy.maths.space import Encoding
from nroy.stages.find_basis import require_runs
from nroy.stages.jobs import EmulatorJob
from nroy.storage.basis_file import Reduced, read_maps, read_reduced
from nroy.storage.data_file import VALIDATION, read_data
from nroy.storage.emulator_file import write_fit


def fit_reduced(reduced: Reduced, emulator: Emulator, seed: int, encoding: Encoding, threads: int = 1) -> Fit:
    """Ingest's encoding goes before the one given: it also knows parameters that have since been fixed."""
    if "encoding" in reduced.details:
        encoding = Encoding.from_dict(reduced.details["encoding"])
    require_runs(encoding(reduced.x), emulator.mean == "linear" and emulator.covariance != "shared")
    load_compiled()
    wanted = EmulatorSettings(**emulator.model_dump())
    with process_map(threads, "Fitting emulators") as mapper:
        return fit_chosen(
            reduced.x, reduced.whitened, reduced.basis, reduced.settings, wanted, encoding, seed, mapper
        )


def fit_emulators(job: EmulatorJob, data: str, basis: str, output: str, threads: int = 1) -> None:
    """Writes emulator.nc: the fit, its sensitivities, and how it did on any validation runs."""
    reduced = read_reduced(basis)
    fit = fit_reduced(reduced, job.emulator, job.seed, job.encoding, threads)
    checks = {
        "sobol": _sobol(
            fit, job.seed, quick=job.emulator.search == "screened" and len(reduced.x) > MANY_RUNS
        ),
        "chosen": job.emulator.chosen,
    }
    if len(reduced.validation_x):
        checks |= _against_validation_runs(reduced, fit, data, basis)
    write_fit(output, fit, checks)


def _sobol(fit: Fit, seed: int, quick: bool) -> dict[str, np.ndarray]:
    """Over the box that the training runs span, so that later waves do not extrapolate far."""
    x, q = fit.emulators.encoding.points(fit.emulators.x), fit.basis.q
    field = Comparison(fit.emulators, np.zeros(q), np.eye(q), 0.0)  # for its compiled predictions
    first, total = sobol_indices(
        lambda unit: field.predict(x.min(0) + unit * np.ptp(x, axis=0))[0],
        x.shape[1],
        seed,
        512 if quick else 2048,
    )
    return {"first_order": first, "total": total}


def _against_validation_runs(reduced: Reduced, fit: Fit, data: str, basis: str) -> dict[str, Any]:
    """Their coefficients, and how well the intervals of whole predicted fields cover them, cell by cell."""
    field, maps = read_data(data).emulated(), read_maps(basis)
    mean, covariances = fit.emulators.predict_full(reduced.validation_x)
    varying = maps.vectors.any(0) | (maps.discarded_sd > 0)  # the rest would flatter the coverage
    vectors, scores = maps.vectors[:, varying], []
    for row, centre, covariance in zip(field.rows(VALIDATION), mean, covariances, strict=True):
        spread = np.sum(vectors * (covariance @ vectors), axis=0) + maps.discarded_sd[varying] ** 2
        scores.append(
            calibration_of(standardised((field.runs[row] - maps.mean)[varying], centre @ vectors, spread))
        )
    return {
        "validation_coefficients": fit.basis.coefficients(reduced.whitened, reduced.whitened.validation),
        "cells": {
            "coverage": np.mean([score["coverage"] for score in scores]),
            "standardised_rms": np.sqrt(np.mean([score["standardised_rms"] ** 2 for score in scores])),
        },
    }
