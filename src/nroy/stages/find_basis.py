"""Basis: W is applied once, and everything after it works on small matrices.

Three imports wait for their branches, since Numba and xarray take longer to load than most bases to find.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import TypedDict

import numpy as np

from nroy.config.error_terms import Error
from nroy.config.fields import Extraction
from nroy.diagnostics.skill import Weather, measure_weather
from nroy.errors import NroyError
from nroy.findings import Finding
from nroy.limits import fewest_runs
from nroy.maths.basis.vectors import Basis, BasisSettings, choose_basis, svd_basis
from nroy.maths.basis.whitened import Whitened
from nroy.maths.covariance.learning import VECTORS, Discrepancy, Variability
from nroy.maths.covariance.solvers import solver_for
from nroy.maths.space import Encoding
from nroy.reading.errors.covariance import build_covariance
from nroy.reading.errors.learnt import (
    Learnt,
    carried_over,
    describe_learnt,
    learn,
    measure_variability,
    on_new_cells,
)
from nroy.stages.jobs import BasisJob
from nroy.storage.basis_file import Maps, Reduced, read_maps, read_reduced, write_basis
from nroy.storage.data_file import EARLIER, TRAINING, VALIDATION, Data, read_data
from nroy.storage.folders import WaveFolder

# An emulator's nugget already holds one run's weather, so a scalar needs no more in W. This much of its sd
# is a margin for a nugget that came out low: a judgement. A map needs it all, for what its basis leaves out.
_BEYOND_NUGGET = 0.5

_APPROXIMATE = (
    "The correlation between these {:,} cells was solved by a sparse approximation. To solve it exactly where"
    " memory allows, raise error.sparse_above."
)


class BasisDetails(TypedDict):
    """What this stage adds to ingest's details, or replaces there."""

    ids: np.ndarray  # of the training runs
    earlier_runs: int
    reused: bool
    chosen: list[str]  # `vectors`, if cross-validation chose them
    structure: str
    condition: float
    log_determinant: float
    error_factor: float
    learnt: Learnt | None
    weather: Weather | None
    has_variability: bool
    notes: list[str]
    warnings: list[Finding]


@dataclass(frozen=True)
class _LearntTerms:
    """The terms of W that come from the data. Each is None unless the error asks for it."""

    variability: Variability | None
    discrepancy: Discrepancy | None = None
    kept: bool = False  # whether the discrepancy is an earlier wave's
    lost: bool = False  # whether it should have been, and no longer fits


def find_basis(job: BasisJob, data: str, output: str, reused: str | None = None, threads: int = 1) -> None:
    """`reused` is a basis.nc whose vectors are kept."""
    field, kept = read_data(data), read_reduced(reused) if reused else None
    rows = kept.rows if kept else _training_rows(field, job.earlier)
    settings = BasisSettings(**job.basis.model_dump())
    basis, earlier = kept.basis if kept else None, read_maps(job.learnt_in) if job.learnt_in else None
    write_basis(
        output,
        *reduce_field(field, rows, job.error, job.extraction, settings, job.level, threads, basis, earlier),
    )


def _training_rows(data: Data, previous: WaveFolder | None) -> np.ndarray:
    """Ingest reads earlier runs only if they are wanted. With `previous`, those it rules out are not."""
    rows, candidates = data.rows(TRAINING), data.rows(EARLIER)
    if previous is not None:
        from nroy.storage.waves import read_campaign

        candidates = candidates[read_campaign([*previous.earlier, previous]).keeps(data.x[candidates])]
    return np.concatenate([rows, candidates])


def require_runs(x: np.ndarray, linear: bool) -> None:
    runs, parameters = x.shape
    if runs < (needed := fewest_runs(parameters, linear)):
        cure = "use mean: constant" if linear else "hold fewer back for validation"
        raise NroyError(
            f"{runs} training runs are too few; at least {needed} are needed. Add runs, or {cure}."
        )


def reduce_field(
    data: Data,
    rows: np.ndarray,
    error: Error,
    extraction: Extraction,
    settings: BasisSettings,
    level: float | None,
    threads: int = 1,
    basis: Basis | None = None,
    earlier: Maps | None = None,
) -> tuple[Reduced, Maps]:
    """Build W, whiten the runs by it, and choose their basis.

    The vectors of `basis` are kept, and so is what an `earlier` wave learnt of W.
    """
    require_runs(data.inputs[rows], linear=False)
    learnt = _learnt_terms(data, rows, error, extraction, earlier)
    covariance = partial(
        build_covariance, error, data.layout, extraction, data.observations, learnt.discrepancy
    )
    whole = covariance(learnt.variability)
    if learnt.variability and whole.cells == 1:
        solver = solver_for(
            covariance(replace(learnt.variability, sigma=_BEYOND_NUGGET * learnt.variability.sigma))
        )
    else:
        solver = solver_for(whole, threads=threads)

    fields, mean = _centred_fields(data.emulated(), rows)
    runs = fields[: len(rows)]
    whitened = Whitened.from_gram(solver.gram(fields, threads), runs @ runs.T, len(mean))
    by_area = _products_by_area(runs, data.layout.area)

    reused, cross_validated = basis is not None, settings.vectors == "auto" and not error.learns
    settings = _with_vector_count(settings, whitened, data, rows, basis, error.learns)
    basis = basis or choose_basis(whitened, settings, level)

    notes = list(data.details["notes"])
    if extraction.transform and error.files:
        from nroy.reading.errors.files import sigma_map_notes

        notes += sigma_map_notes(error, data.layout, extraction)
    if solver.approximate:
        notes.append(_APPROXIMATE.format(len(mean)))
    details = BasisDetails(
        ids=data.ids[rows],
        earlier_runs=int(np.sum(data.roles[rows] == EARLIER)),
        reused=reused,
        chosen=["vectors"] if cross_validated else [],
        structure=solver.structure,
        condition=solver.condition,
        log_determinant=solver.log_determinant,
        error_factor=error.factor,
        learnt=describe_learnt(learnt.discrepancy, data.layout, learnt.kept) if learnt.discrepancy else None,
        weather=measure_weather(data, by_area.trace() / (len(rows) - 1)),
        has_variability=error.has_variability,
        notes=notes,
        warnings=[*map(Finding.stored, data.details["warnings"]), *_findings(basis, settings, learnt)],
    )
    x, validation_x = data.inputs[rows], data.inputs[data.rows(VALIDATION)]
    reduced = Reduced(whitened, basis, settings, rows, x, validation_x, {**data.details, **details}, by_area)

    vectors, q = basis.weights.T @ runs, basis.q
    units = f"{extraction.transform}({data.layout.units or 1})" if extraction.transform else data.layout.units
    return reduced, Maps(
        data.layout,
        units,
        mean,
        vectors[:q],
        data.observations,
        residual=fields[-1] - reduced.projection().target @ vectors[:q],
        error_sd=np.sqrt(whole.variance()),
        discarded_sd=np.sqrt(np.einsum("k,kl,kl->l", basis.spread[q:], vectors[q:], vectors[q:])),
        warp=data.warp,
        discrepancy=learnt.discrepancy,
        variability=learnt.variability,
    )


def _learnt_terms(
    data: Data, rows: np.ndarray, error: Error, extraction: Extraction, earlier: Maps | None
) -> _LearntTerms:
    """The weather first, so that the discrepancy is only what the weather cannot explain."""
    variability = None
    if error.has_variability:
        before = None
        if earlier and earlier.variability and not len(data.rows(EARLIER)):  # else its replicates are here
            before = on_new_cells(earlier.variability, earlier.layout, data.layout)
        variability = measure_variability(data.layout, data.inputs, data.runs, before)
    if not error.learns:
        return _LearntTerms(variability)
    to_keep = earlier.discrepancy if earlier and not error.relearn else None
    if earlier and to_keep:
        kept = carried_over(to_keep, earlier.layout, earlier.observations, data.layout, data.observations)
        if kept:
            return _LearntTerms(variability, kept, kept=True)
    discrepancy = learn(error, data.layout, extraction, data.runs[rows], data.observations, variability)
    return _LearntTerms(variability, discrepancy, lost=to_keep is not None)


def _centred_fields(data: Data, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The training runs, validation runs and observations less the training mean, and that mean."""
    order = np.concatenate([rows, data.rows(VALIDATION)])
    fields = np.empty((len(order) + 1, len(data.observations)))
    np.take(data.runs, order, axis=0, out=fields[:-1], mode="clip")  # the default mode would copy them twice
    fields[-1] = data.observations
    # Through the first run, so that cells which never vary come out exactly zero.
    first = fields[0].copy()
    fields -= first
    shift = fields[: len(rows)].mean(0)
    fields -= shift
    return fields, first + shift


def _products_by_area(runs: np.ndarray, area: np.ndarray) -> np.ndarray:
    """In blocks of cells, so that the runs are never copied whole."""
    products, block = np.zeros((len(runs), len(runs))), 8192
    for start in range(0, len(area), block):
        weighted = runs[:, start : start + block] * np.sqrt(area[start : start + block])
        products += weighted @ weighted.T
    return products


def _with_vector_count(
    settings: BasisSettings,
    whitened: Whitened,
    data: Data,
    rows: np.ndarray,
    kept: Basis | None,
    learns: bool,
) -> BasisSettings:
    """With `vectors: auto` settled."""
    if settings.vectors != "auto":
        return settings
    if kept:
        return replace(settings, vectors=kept.q)
    if learns:  # the runs hold no bias, so they cannot say how many vectors suit one; allow four runs each
        return replace(settings, vectors=min(VECTORS, max(len(rows) // 4, 2), svd_basis(whitened).q))
    if whitened.cells == 1:
        return replace(settings, vectors=1)
    from nroy.maths.emulators.selection import with_vectors  # Numba takes longer to load than the rest

    encoding = Encoding.from_dict(data.details.get("encoding", {}))
    return with_vectors(settings, whitened, data.inputs[rows], encoding)


def _findings(basis: Basis, settings: BasisSettings, learnt: _LearntTerms) -> list[Finding]:
    findings = []
    if learnt.lost:
        text = (
            "The cells or the observations are not the earlier wave's, so the discrepancy was learnt afresh."
        )
        findings.append(Finding("relearnt", text))
    if learnt.discrepancy and basis.q > VECTORS:
        text = (
            f"With more than {VECTORS} vectors, a learnt discrepancy rules out good settings more often than"
            " the level says. Lower basis.vectors, or leave it out."
        )
        findings.append(Finding("many_vectors", text))
    if settings.count and basis.q < settings.count:
        text = (
            f"The runs span only {basis.q} directions, so the basis has {basis.q} vectors, not"
            f" {settings.vectors}."
        )
        findings.append(Finding("few_directions", text))
    if settings.method == "rotated" and not basis.rotated:
        text = (
            f"No vector was rotated: none carries {settings.rotated_variance:.0%} of the variance, or there"
            " is only one. The SVD basis is used; lower basis.rotated_variance to rotate."
        )
        findings.append(Finding("not_rotated", text))
    if basis.rotated and not settings.weighted:
        text = "Rotation always works in W, so `weighted: false` has no effect on this basis."
        findings.append(Finding("weighted_ignored", text))
    return findings
