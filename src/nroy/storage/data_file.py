"""A field's data.nc: its runs and observations as they were read."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import netCDF4
import numpy as np

from nroy.grid import Layout
from nroy.maths.warp import Warp
from nroy.storage.netcdf import Record, read_record, write_record

TRAINING, VALIDATION, EARLIER = "training", "validation", "earlier"


@dataclass(frozen=True)
class Data:
    """What ingest understood. Nothing in it depends on the errors."""

    layout: Layout
    ids: np.ndarray
    roles: np.ndarray  # TRAINING, VALIDATION, or EARLIER for a run of an earlier wave
    x: np.ndarray  # (runs, d) on the unit scale; a run may lie outside the cube
    runs: np.ndarray  # (runs, cells)
    observations: np.ndarray  # the runs' mean, for a field that has a range or nothing
    details: dict[str, Any]
    designed: np.ndarray  # (rows, d): all of this wave's design, with runs that failed or are not used
    observe: Callable[..., np.ndarray] | None = None  # reads other observations; never stored
    waves: np.ndarray | None = None  # (runs,) the wave that each was made for; None in formats 1 and 2
    former: np.ndarray | None = None  # (runs, k) in what no longer varies, if anything; see Encoding

    @property
    def inputs(self) -> np.ndarray:
        """What the emulators are trained on."""
        return self.x if self.former is None else np.hstack([self.x, self.former])

    @property
    def warp(self) -> Warp:
        return Warp(**self.details.get("warp", {}))

    def emulated(self) -> Self:
        """On the scale of the basis and the emulators."""
        return replace(self, runs=self.warp(self.runs), observations=self.warp(self.observations))

    def rows(self, role: str) -> np.ndarray:
        return np.flatnonzero(self.roles == role)


def write_data(path: str, data: Data) -> None:
    """The runs are a table over the cells in use, in a group apart from the user's coordinates."""
    record, table = Record(details=dict(data.details)), Record()
    record.add_layout(data.layout)
    table.add("run", "run", data.ids)
    table.add("role", "run", data.roles)
    table.add("x", "run parameter", data.x)
    table.add("runs", "run cell", data.runs)
    table.add("observations", "cell", data.observations)
    table.add("designed", "row parameter", data.designed)
    if data.waves is not None:
        table.add("wave", "run", data.waves)
    if data.former is not None:
        table.add("former", "run former_input", data.former)
    record.groups["table"] = table
    write_record(path, record)


def read_data(path: str) -> Data:
    """Format 1 has no `designed`, for which its runs stand in."""
    record = read_record(path)
    table = record.groups["table"]
    ids, roles, x, runs, observed = (table[k] for k in ("run", "role", "x", "runs", "observations"))
    details = {k: v for k, v in record.details.items() if k != "layout"}
    designed = table["designed"] if "designed" in table.variables else x
    waves, former = table.get("wave"), table.get("former")
    return Data(record.layout(), ids, roles, x, runs, observed, details, designed, None, waves, former)


def read_designed(path: str) -> np.ndarray:
    """`Data.designed`, without reading the runs."""
    with netCDF4.Dataset(path) as dataset:
        table = dataset["table"].variables
        return np.array(table["designed" if "designed" in table else "x"][:])
