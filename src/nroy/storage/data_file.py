"""A field's data.nc: its runs and observations as they were read."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nroy.grid import Layout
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
