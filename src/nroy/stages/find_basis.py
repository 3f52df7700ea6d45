"""Basis: W is applied once, and everything after it works on small matrices."""

from dataclasses import replace

import numpy as np

from nroy.config.error_terms import Error
from nroy.config.fields import Extraction
from nroy.errors import NroyError
from nroy.maths.basis.vectors import Basis, BasisSettings, choose_basis, svd_basis
from nroy.maths.basis.whitened import Whitened
from nroy.maths.covariance.learning import VECTORS, Discrepancy
from nroy.maths.covariance.solvers import solver_for
from nroy.maths.emulators.folds import fewest_runs
from nroy.maths.space import Encoding
from nroy.reading.errors.covariance import build_covariance
from nroy.reading.errors.learnt import carried_over, describe_learnt, learn
from nroy.stages.jobs import BasisJob
from nroy.storage.basis_file import Maps, Reduced, read_maps, read_reduced, write_basis
from nroy.storage.data_file import EARLIER, TRAINING, VALIDATION, Data, read_data
from nroy.storage.folders import WaveFolder

_APPROXIMATE = (
    "The correlation between these {:,} cells was solved by a sparse approximation. To solve it exactly where"
    " memory allows, raise error.sparse_above."
)
_RELEARNT = "The cells or the observations are not the earlier wave's, so the discrepancy was learnt afresh."
_MANY_VECTORS = (
    f"With more than {VECTORS} vectors, a learnt discrepancy rules out good settings more often than the"
    " level says. Lower basis.vectors, or leave it out."
)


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
    if previous is None:
        return np.concatenate([rows, candidates])
    from nroy.storage.waves import read_campaign

    return np.concatenate(
        [rows, candidates[read_campaign([*previous.earlier, previous]).keeps(data.x[candidates])]]
    )


def centred_fields(data: Data, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The training runs, validation runs and observations less the training mean, and that mean."""
    order = np.concatenate([rows, data.rows(VALIDATION)])
    fields = np.empty((len(order) + 1, len(data.observations)))
    np.take(data.runs, order, axis=0, out=fields[:-1], mode="clip")
    fields[-1] = data.observations
    # Through the first run, so that cells which never vary come out exactly zero.
    first = fields[0].copy()
    fields -= first
    shift = fields[: len(rows)].mean(0)
    fields -= shift
    return fields, first + shift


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
    """The vectors of `basis` are kept, and so is a discrepancy that was learnt for `earlier`."""
    n = len(rows)
    require_runs(data.x[rows], linear=False)
    kept = _kept_discrepancy(data, earlier) if error.learns and earlier else None
    discrepancy = kept
    if error.learns and not kept:
        discrepancy = learn(error, data.layout, extraction, data.runs[rows], data.observations)
    covariance = build_covariance(error, data.layout, extraction, data.observations, discrepancy)
    solver = solver_for(covariance, threads=threads)
    fields, mean = centred_fields(data.emulated(), rows)
    runs = fields[:n]
    whitened = Whitened.from_gram(solver.gram(fields, threads), runs @ runs.T, len(mean))
    details = data.details | {
        "ids": data.ids[rows],
        "earlier_runs": int(np.sum(data.roles[rows] == EARLIER)),
        "reused": basis is not None,
        "structure": solver.structure,
        "condition": solver.condition,
        "log_determinant": solver.log_determinant,
        "error_factor": error.factor,
    }
    warnings = list(data.details["warnings"])
    if solver.approximate:
        details["notes"] = [*data.details["notes"], _APPROXIMATE.format(len(mean))]
    if discrepancy:
        details["learnt"] = describe_learnt(discrepancy, data.layout, kept is not None)
        warnings += [_RELEARNT] * bool(earlier and not kept)
        if settings.vectors == "auto":  # the runs hold no bias, so they cannot say how many vectors suit one
            most = min(VECTORS, max(n // 4, 2), svd_basis(whitened).q)
            settings = replace(settings, vectors=basis.q if basis else most)
    if settings.vectors == "auto":
        details["chosen"] = ["vectors"]
        if basis:
            settings = replace(settings, vectors=basis.q)
        else:
            from nroy.maths.emulators.selection import with_vectors

            encoding = Encoding.from_dict(data.details.get("encoding", {}))
            settings = with_vectors(settings, whitened, data.x[rows], encoding)
    if basis is None:
        basis = choose_basis(whitened, settings, level)
    reduced = Reduced(whitened, basis, settings, rows, data.x[rows], data.x[data.rows(VALIDATION)])
    vectors, q = basis.weights.T @ runs, basis.q
    discarded = np.sqrt(np.einsum("k,kl,kl->l", basis.spread[q:], vectors[q:], vectors[q:]))
    residual = fields[-1] - reduced.projection().target @ vectors[:q]
    units = f"{extraction.transform}({data.layout.units or 1})" if extraction.transform else data.layout.units
    maps = Maps(
        data.layout,
        units,
        mean,
        vectors[:q],
        data.observations,
        residual,
        np.sqrt(covariance.variance()),
        discarded,
        data.warp,
        discrepancy,
    )
    warnings += [_MANY_VECTORS] * bool(discrepancy and q > VECTORS) + _warnings(basis, settings)
    return replace(reduced, details=details | {"warnings": warnings}), maps


def _kept_discrepancy(data: Data, earlier: Maps) -> Discrepancy | None:
    assert earlier.discrepancy is not None
    return carried_over(
        earlier.discrepancy, earlier.layout, earlier.observations, data.layout, data.observations
    )


def require_runs(x: np.ndarray, linear: bool) -> None:
    runs, parameters = x.shape
    if runs < (needed := fewest_runs(parameters, linear)):
        cure = "use mean: constant" if linear else "hold fewer back for validation"
        raise NroyError(
            f"{runs} training runs are too few; at least {needed} are needed. Add runs, or {cure}."
        )


def _warnings(basis: Basis, settings: BasisSettings) -> list[str]:
    warnings = []
    if settings.count and basis.q < settings.count:
        warnings.append(
            f"The runs span only {basis.q} directions, so the basis has {basis.q} vectors, not"
            f" {settings.vectors}."
        )
    if settings.method == "rotated" and not basis.rotated:
        warnings.append(
            f"No vector was rotated: none carries {settings.rotated_variance:.0%} of the variance, or there"
            " is only one. The SVD basis is used; lower basis.rotated_variance to rotate."
        )
    if basis.rotated and not settings.weighted:
        warnings.append("Rotation always works in W, so `weighted: false` has no effect on this basis.")
    return warnings
