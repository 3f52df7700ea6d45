"""What the reader says besides the numbers: notes, findings, and words for cells and coordinates."""

from dataclasses import dataclass, field

import numpy as np

from nroy.errors import listing
from nroy.findings import Finding
from nroy.grid import Coordinate, Grid
from nroy.reading.grids import times


@dataclass
class Remarks:
    """A note says what was done; a warning, what may be wrong. Each is said once."""

    notes: list[str] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, kind: str, text: str) -> None:
        if (finding := Finding(kind, text)) not in self.warnings:
            self.warnings.append(finding)

    def add(self, other: "Remarks", whose: str = "") -> None:
        """Take over what was said of one side's files, and say which side that was."""
        start = f"In {whose}, " if whose else ""
        for text in other.notes:
            self.note(start + text)
        for finding in other.warnings:
            self.warn(finding.kind, start + finding.text)


def extent(coord: Coordinate, most: int = 12) -> str:
    """A coordinate's values in a few words."""
    if coord.role == "time" and (moments := times.dates(coord)):
        first, last = times.labels([min(moments), max(moments)], 3)
        return str(first) if first == last else f"{first} to {last}"
    if coord.values.dtype.kind == "U":
        return listing(coord.values.ravel(), 12)
    if coord.values.size <= most:
        distinct = dict.fromkeys(coord.values.ravel().tolist())
        return f"{listing((f'{value:g}' for value in distinct), 12)} {coord.units}".strip()
    return f"{np.nanmin(coord.values):g} to {np.nanmax(coord.values):g} {coord.units}".strip()


def describe_cell(grid: Grid, cell: int) -> str:
    """Where a cell is, by its number in the grid."""
    where = np.unravel_index(cell, grid.shape)
    named = [name for name, coord in grid.coords.items() if coord.role or name in grid.dims]
    words = [f"{name} {describe_value(grid, name, grid.per_cell(name)[where])}" for name in named]
    covered = {dim for name in named for dim in grid.coords[name].dims}
    words += [f"{dim} {k}" for dim, k in zip(grid.dims, where, strict=True) if dim not in covered]
    return ", ".join(words) or "its only cell"


def describe_value(grid: Grid, name: str, value: float | str) -> str:
    """One value of a coordinate, as a date or with its units."""
    coord = grid.coords[name]
    if coord.role == "time" and (moments := times.dates_of(np.array([value]), coord.units, coord.calendar)):
        return str(times.labels(moments, 3)[0])
    if isinstance(value, str):
        return str(value)
    return f"{value:.4g}" if coord.role in ("lat", "lon") else f"{value:g} {coord.units}".strip()
