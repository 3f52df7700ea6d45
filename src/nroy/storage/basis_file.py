"""A field's basis.nc: its whitened runs, and its basis on the grid."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from nroy.grid import Layout
from nroy.maths.basis.vectors import Basis, BasisSettings, Projection
from nroy.maths.basis.whitened import Whitened
from nroy.maths.covariance.learning import Discrepancy, Variability
from nroy.maths.warp import Warp
from nroy.storage.netcdf import Record, read_record, write_record


@dataclass(frozen=True)
class Reduced:
    """A field in the few dimensions that its runs span. No array here grows with the number of cells."""

    whitened: Whitened
    basis: Basis
    settings: BasisSettings
    rows: np.ndarray  # the training runs' rows in `Data`
    x: np.ndarray
    validation_x: np.ndarray
    details: dict[str, Any] = field(default_factory=dict)
    by_area: np.ndarray | None = None  # (n, n) the runs' dot products, weighted by area; from format 3

    def projection(self) -> Projection:
        """The observations and the errors, as the kept vectors see them."""
        return Projection(self.whitened, self.basis, self.settings.uncertainty)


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
    warp: Warp = field(default_factory=Warp)  # the scale of all but `observations` and `error_sd`
    discrepancy: Discrepancy | None = None  # if it was learnt
    variability: Variability | None = None  # if the error has that term


_MAPS = {
    "mean": "ensemble mean",
    "vectors": "basis vectors",
    "observations": "observations",
    "residual": "observations less their reconstruction",
    "error_sd": "standard deviation of observation and discrepancy errors",
    "discarded_sd": "standard deviation of the ensemble outside the basis",
}


def add_basis(record: Record, basis: Basis) -> None:
    """As weights on the runs, which is far smaller than the vectors. Each fold's basis is stored so too."""
    record.add("weights", "run direction", basis.weights)
    record.add("spread", "direction", basis.spread)
    record.details |= {"q": basis.q, "rotated": basis.rotated}


def basis_in(record: Record) -> Basis:
    return Basis(record["weights"], record["spread"], record.details["q"], record.details["rotated"])


def write_basis(path: str, reduced: Reduced, maps: Maps) -> None:
    """The small matrices have a group of their own, so that most jobs need not read the maps."""
    record, whitened = Record(details={"units": maps.units, "warp": asdict(maps.warp)}), reduced.whitened
    record.add_layout(maps.layout)
    for name, meaning in _MAPS.items():
        lead = "vector" if name == "vectors" else ""
        record.add_field(name, maps.layout, getattr(maps, name), lead, long_name=meaning, units=maps.units)
    if learnt := maps.discrepancy:
        meaning = "standard deviation of the learnt discrepancy"
        record.add_field("learnt_sd", maps.layout, learnt.sigma, long_name=meaning, units=maps.units)
        record.details["learnt"] = {"lengths": learnt.lengths, "nugget": learnt.nugget}
    if weather := maps.variability:
        meaning = "standard deviation of one run's weather"
        record.add_field("variability_sd", maps.layout, weather.sigma, long_name=meaning, units=maps.units)
        record.details["variability"] = {key: value for key, value in vars(weather).items() if key != "sigma"}
    small = Record(
        details={"settings": asdict(reduced.settings), "cells": whitened.cells, "about": reduced.details}
    )
    add_basis(small, reduced.basis)
    small.add("runs", "run axis", whitened.runs)
    small.add("target", "axis", whitened.target)
    small.add("validation", "validation_run axis", whitened.validation)
    small.add("plain", "run other_run", whitened.plain)
    small.add("row", "run", reduced.rows)
    small.add("x", "run parameter", reduced.x)
    small.add("validation_x", "validation_run parameter", reduced.validation_x)
    if reduced.by_area is not None:
        small.add("by_area", "run other_run", reduced.by_area)
    record.groups["reduced"] = small
    write_record(path, record)


def read_reduced(path: str) -> Reduced:
    """Without the maps, so its cost does not grow with the grid."""
    small = read_record(path, "reduced")
    whitened = Whitened(
        small["runs"], small["target"], small["validation"], small["plain"], small.details["cells"]
    )
    settings = BasisSettings(**small.details["settings"])
    return Reduced(
        whitened,
        basis_in(small),
        settings,
        small["row"],
        small["x"],
        small["validation_x"],
        small.details["about"],
        small.get("by_area"),
    )


def read_maps(path: str) -> Maps:
    """Format 1 has no warp or learnt discrepancy, and format 2 no variability."""
    record = read_record(path)
    layout = record.layout()
    arrays = {name: record[name].reshape(-1, layout.mask.size)[:, layout.mask.ravel()] for name in _MAPS}
    learnt, weather = record.details.get("learnt"), record.details.get("variability")
    return Maps(
        layout,
        record.details["units"],
        warp=Warp(**record.details.get("warp", {})),
        discrepancy=Discrepancy(record["learnt_sd"][layout.mask], **learnt) if learnt else None,
        variability=Variability(record["variability_sd"][layout.mask], **weather) if weather else None,
        **{k: v if k == "vectors" else v[0] for k, v in arrays.items()},
    )
