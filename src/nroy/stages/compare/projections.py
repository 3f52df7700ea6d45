"""L2 against W projection for one field, as the errors' correlation lengths vary."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypedDict

import numpy as np
from scipy.stats import spearmanr

from nroy.config.error_terms import Error, Term
from nroy.config.fields import Extraction
from nroy.errors import NroyError
from nroy.grid import Grid
from nroy.maths.basis.projections import both_implausibilities
from nroy.maths.basis.vectors import BasisSettings, candidate_basis
from nroy.maths.basis.whitened import Whitened
from nroy.maths.covariance.learning import Discrepancy, Variability
from nroy.maths.covariance.solvers import solver_for
from nroy.reading.errors.covariance import build_covariance
from nroy.storage.data_file import TRAINING, Data

# Judgements: enough to show a trend, without making W singular.
_STRETCHES = (0.4, 0.7, 1.0, 1.4)
_SPACINGS = (1, 2, 4)
_TRIAL_NUGGET = 0.1


class Ranking(TypedDict, total=False):
    """The runs under one variation of the error, which has either `refused` or all the rest."""

    error: str
    refused: str
    l2: np.ndarray
    w: np.ndarray
    rank_correlation: float
    best_l2: str
    best_w: str
    rank_of_best_w_in_l2: int


def _stretched(term: Term, factor: float) -> Term:
    length = term.length and {key: factor * value for key, value in term.length.items()}
    return term.model_copy(update={"length": length})


def _variations(error: Error, grid: Grid) -> dict[str, Error]:
    """The stated lengths stretched; or, for an uncorrelated error, trial lengths of a few cells."""

    def changed(factor: float, start: Callable[[Term], Term] = lambda term: term) -> Error:
        terms = [
            _stretched(start(term), factor) if term.stated else term
            for term in error.observation + error.discrepancy
        ]
        return error.model_copy(update={"observation": terms, "discrepancy": []})

    if not error.terms:  # it is all weather
        return {"as stated": error}
    if any(term.length for term in error.terms):
        return {f"lengths times {k:g}": changed(k) for k in _STRETCHES}
    axes = [
        name
        for dim in grid.dims
        if (name := grid.label(dim))
        and grid.coords[name].values.dtype.kind == "f"
        and not grid.scattered(dim)
    ]
    spacing = {name: float(np.median(np.abs(np.diff(grid.coords[name].values)))) for name in axes}
    trial = {"kernel": "gaussian", "length": spacing, "nugget": _TRIAL_NUGGET}
    return {"as stated": error} | {
        f"lengths of {k} cells, nugget {_TRIAL_NUGGET:g}": changed(
            k, lambda term: term.model_copy(update=trial) if term.sigma else term
        )
        for k in (_SPACINGS if spacing else ())
    }


def compare_projections(
    data: Data,
    error: Error,
    extraction: Extraction,
    settings: BasisSettings,
    learnt: Discrepancy | None = None,
    variability: Variability | None = None,
) -> list[Ranking]:
    """For each variation of the error, every run's implausibility under both projections."""
    rows = data.rows(TRAINING)
    runs = data.runs[rows] - data.runs[rows].mean(0)
    plain = runs @ runs.T
    basis = candidate_basis(Whitened.from_gram(np.pad(plain, (0, 1)), plain, runs.shape[1]), settings, "svd")
    vectors = basis.weights[:, : basis.q].T @ runs
    results: list[Ranking] = []
    variations: dict[str, tuple[Error, Discrepancy | None]]
    if learnt:
        variations = {
            f"learnt lengths times {k:g}": (
                error,
                replace(learnt, lengths={a: k * b for a, b in learnt.lengths.items()}),
            )
            for k in _STRETCHES
        }
    else:
        variations = {label: (varied, None) for label, varied in _variations(error, data.layout.grid).items()}
    for label, (varied, discrepancy) in variations.items():
        try:
            solver = solver_for(
                build_covariance(varied, data.layout, extraction, data.observations, discrepancy, variability)
            )
            in_l2, in_w = both_implausibilities(vectors, data.observations - data.runs[rows], solver)
        except NroyError as refusal:
            results.append({"error": label, "refused": str(refusal)})
            continue
        results.append(
            {
                "error": label,
                "l2": in_l2,
                "w": in_w,
                "rank_correlation": float(spearmanr(in_l2, in_w).statistic),
                "best_l2": str(data.ids[rows[in_l2.argmin()]]),
                "best_w": str(data.ids[rows[in_w.argmin()]]),
                "rank_of_best_w_in_l2": int(np.sum(in_l2 <= in_l2[in_w.argmin()])),
            }
        )
    return results
