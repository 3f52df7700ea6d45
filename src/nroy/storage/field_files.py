"""A field's data.nc, basis.nc and emulator.nc."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from nroy.grid import Layout
from nroy.maths.basis import Basis, BasisSettings, Projection
from nroy.maths.fit import Fit, Fold
from nroy.maths.gp import Emulators
from nroy.maths.span import Span
from nroy.storage.netcdf import Record, read_record, write_record

TRAINING, VALIDATION, EARLIER = "training", "validation", "earlier"


@dataclass(frozen=True)
class Data:
    """What ingest understood. Nothing in it depends on the errors."""

    layout: Layout
    ids: np.ndarray
    roles: np.ndarray  # TRAINING, VALIDATION, or EARLIER for a run of an earlier wave
    x: np.ndarray  # (runs, d) in the unit cube
    runs: np.ndarray  # (runs, cells)
    observations: np.ndarray
    details: dict[str, Any]

    def rows(self, role: str) -> np.ndarray:
        return np.flatnonzero(self.roles == role)


def write_data(path: str, data: Data) -> None:
    record, table = Record(details=dict(data.details)), Record()
    record.add_layout(data.layout)
    table.add("run", "run", data.ids)
    table.add("role", "run", data.roles)
    table.add("x", "run parameter", data.x)
    table.add("runs", "run cell", data.runs)
    table.add("observations", "cell", data.observations)
    record.groups["table"] = table
    write_record(path, record)


def read_data(path: str) -> Data:
    record = read_record(path)
    ids, roles, x, runs, observed = (
        record.groups["table"][k] for k in ("run", "role", "x", "runs", "observations")
    )
    layout = record.layout()
    return Data(
        layout, ids, roles, x, runs, observed, {k: v for k, v in record.details.items() if k != "layout"}
    )


@dataclass(frozen=True)
class Reduced:
    """A field in the few dimensions that its runs span. No array here grows with the number of cells."""

    span: Span
    basis: Basis
    settings: BasisSettings
    rows: np.ndarray  # the training runs' rows in `Data`
    x: np.ndarray
    validation_x: np.ndarray
    details: dict[str, Any] = field(default_factory=dict)

    def projection(self) -> Projection:
        return Projection(self.span, self.basis, self.settings.uncertainty)


@dataclass(frozen=True)
class Maps:
    """A field's basis on its grid. Arrays run over the cells in use."""

    layout: Layout
    units: str  # after any transform
    mean: np.ndarray
    vectors: np.ndarray  # (q, cells)
    observations: np.ndarray
    residual: np.ndarray  # observations less their reconstruction
    error_sd: np.ndarray
    discarded_sd: np.ndarray  # the ensemble's spread outside the kept vectors


_MAPS = {
    "mean": "ensemble mean",
    "vectors": "basis vectors",
    "observations": "observations",
    "residual": "observations less their reconstruction",
    "error_sd": "standard deviation of observation and discrepancy errors",
    "discarded_sd": "standard deviation of the ensemble outside the basis",
}


def _add_basis(record: Record, basis: Basis) -> None:
    record.add("weights", "run direction", basis.weights)
    record.add("spread", "direction", basis.spread)
    record.details |= {"q": basis.q, "rotated": basis.rotated}


def _basis(record: Record) -> Basis:
    return Basis(record["weights"], record["spread"], record.details["q"], record.details["rotated"])


def write_basis(path: str, reduced: Reduced, maps: Maps) -> None:
    record, span = Record(details={"units": maps.units}), reduced.span
    record.add_layout(maps.layout)
    for name, meaning in _MAPS.items():
        lead = "vector" if name == "vectors" else ""
        record.add_field(name, maps.layout, getattr(maps, name), lead, long_name=meaning, units=maps.units)
    small = Record(
        details={"settings": asdict(reduced.settings), "cells": span.cells, "about": reduced.details}
    )
    _add_basis(small, reduced.basis)
    small.add("runs", "run axis", span.runs)
    small.add("target", "axis", span.target)
    small.add("validation", "validation_run axis", span.validation)
    small.add("plain", "run other_run", span.plain)
    small.add("row", "run", reduced.rows)
    small.add("x", "run parameter", reduced.x)
    small.add("validation_x", "validation_run parameter", reduced.validation_x)
    record.groups["reduced"] = small
    write_record(path, record)


def read_reduced(path: str) -> Reduced:
    small = read_record(path, "reduced")
    span = Span(small["runs"], small["target"], small["validation"], small["plain"], small.details["cells"])
    settings = BasisSettings(**small.details["settings"])
    return Reduced(
        span, _basis(small), settings, small["row"], small["x"], small["validation_x"], small.details["about"]
    )


def read_maps(path: str) -> Maps:
    record = read_record(path)
    layout = record.layout()
    arrays = {name: record[name].reshape(-1, layout.mask.size)[:, layout.mask.ravel()] for name in _MAPS}
    return Maps(
        layout, record.details["units"], **{k: v if k == "vectors" else v[0] for k, v in arrays.items()}
    )


def _fit_record(basis: Basis, emulators: Emulators) -> Record:
    record = Record(details={"linear": emulators.linear, "joint": emulators.joint})
    _add_basis(record, basis)
    record.add("x", "run parameter", emulators.x, long_name="training inputs, scaled to [0, 1]")
    record.add("coefficients", "run vector", emulators.y)
    record.add("inverse_ranges", "vector parameter", emulators.beta)
    record.add("nugget", "vector", emulators.nugget)
    return record


def _emulators(record: Record) -> Emulators:
    x, y, beta, nugget = (record[name] for name in ("x", "coefficients", "inverse_ranges", "nugget"))
    return Emulators(x, y, beta, nugget, record.details["linear"], record.details["joint"])


def write_fit(path: str, fit: Fit, checks: dict[str, Any]) -> None:
    record = _fit_record(fit.basis, fit.emulators)
    record.details["checks"] = checks
    for k, fold in enumerate(fit.folds):
        record.groups[f"fold{k}"] = _fit_record(fold.basis, fold.emulators)
        record.groups[f"fold{k}"].details["held"] = fold.held
    write_record(path, record)


def read_fit(path: str) -> tuple[Fit, dict[str, Any]]:
    record = read_record(path)
    parts = [record.groups[f"fold{k}"] for k in range(len(record.groups))]
    folds = [Fold(np.array(part.details["held"]), _basis(part), _emulators(part)) for part in parts]
    return Fit(_basis(record), _emulators(record), folds), record.details["checks"]
