"""A variable as a whole, joined along time or worked out from a formula, and read a few steps at a time."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import cftime
import numpy as np
import xarray as xr

from nroy.arithmetic import Expression
from nroy.errors import NroyError
from nroy.grid import Grid
from nroy.reading.grids import times
from nroy.reading.grids.datasets import (
    InMemory,
    Location,
    decode,
    fields_in,
    find_field,
    no_variable,
    open_dataset,
    packing,
)
from nroy.reading.grids.file_variable import Part, open_part
from nroy.reading.grids.observed_tables import open_table
from nroy.reading.grids.pairing import positions
from nroy.reading.grids.quantities import Quantity, derived, formula_in
from nroy.reading.grids.remarks import Remarks
from nroy.reading.grids.steps import Steps, join_steps
from nroy.reading.marks import drop_marks
from nroy.reading.tables.sheets import is_table

# What is read at a time. Both are judgements: 8 MB of doubles, and few enough steps for a matrix of weights.
_READ_CELLS, _READ_STEPS = 1_000_000, 500

Index = dict[str, np.ndarray]  # positions along each dimension


@dataclass(frozen=True)
class Source:
    """What is known of a variable before any of its values is read."""

    first: Part  # which has its bounds and areas
    grid: Grid
    steps: Steps | None
    quantity: Quantity
    read: Callable[[Index], xr.DataArray]  # along the grid's dimensions, without coordinates
    remarks: Remarks
    time_remarks: Remarks  # these matter only where time does

    @property
    def units(self) -> str:
        return self.quantity.units

    @property
    def time(self) -> str | None:
        return self.grid.with_role("time")

    @property
    def time_dim(self) -> str | None:
        return self.steps.time.dims[0] if self.steps else None

    def changed(self, change: Callable[[xr.DataArray], xr.DataArray]) -> "Source":
        """With this applied to whatever is read."""
        return replace(self, read=partial(_changed, self.read, change))

    def batches(self, index: Index) -> list[np.ndarray]:
        """The places in `index` of the time steps to read together."""
        box = math.prod(int(np.ptp(rows)) + 1 for dim, rows in index.items() if dim != self.time_dim)
        batch = index[self.time_dim or ""] // np.clip(_READ_CELLS // box, 1, _READ_STEPS)
        return np.split(np.arange(len(batch)), np.flatnonzero(np.diff(batch)) + 1)


def _changed(
    read: Callable[[Index], xr.DataArray], change: Callable[[xr.DataArray], xr.DataArray], index: Index
) -> xr.DataArray:
    return change(read(index))


def open_source(
    paths: Sequence[Location | Path], variable: str, units: str | None = None, months_as_time: bool = False
) -> Source:
    """The variable from those of the files that hold it. `units` replaces what they state."""
    paths = [
        open_table(str(path), variable) if not isinstance(path, InMemory) and is_table(str(path)) else path
        for path in paths
    ]
    datasets = [open_dataset(path) for path in paths]
    parts = [
        open_part(path, *found, months_as_time)
        for path, dataset in zip(paths, datasets, strict=True)
        if (found := find_field(dataset, variable))
    ]
    if parts:
        return _joined(parts, units)
    formula = formula_in(variable)
    if formula is None or not any(fields_in(dataset, variable) for dataset in datasets):
        raise no_variable(paths[0], datasets[0], variable)
    terms = {name: open_source(paths, name, None, months_as_time) for name in formula.names}
    return _worked_out(formula, terms, units)


def with_years_as_dates(source: Source) -> Source:
    """Simple climate models, and some records, give their time as plain years."""
    steps = source.steps
    if not steps or not source.time or steps.time.units.lower() not in ("", "year", "years", "yr"):
        return source
    if not np.all((steps.time.values >= 1000) & (steps.time.values < 3000)):
        return source
    time = replace(times.from_years(steps.time.values), dims=steps.time.dims)
    grid = replace(source.grid, coords=source.grid.coords | {source.time: time})
    return replace(source, grid=grid, steps=replace(steps, time=time, bounds=None))


def _worked_out(formula: Expression, terms: dict[str, Source], units: str | None) -> Source:
    """On the grid of the term with most values. Others may lack dimensions, as a mask lacks time."""
    name, main = max(terms.items(), key=lambda term: term[1].grid.size)
    for other, term in terms.items():
        for dim, size in term.grid.sizes.items():
            ours, theirs = main.grid.labelling(dim), term.grid.labelling(dim)
            rows = positions(ours, theirs) if ours and theirs else np.arange(size)
            alike = (
                rows is not None
                and np.array_equal(rows, np.arange(size))
                and main.grid.sizes.get(dim) == size
            )
            if not alike and (
                size > 1 or (dim == main.time_dim and term.steps and term.steps.bounds is not None)
            ):
                raise NroyError(
                    f"{name} and {other} differ along {dim}. Put them on the same grid and times first."
                )
    result = derived(formula, {key: term.quantity for key, term in terms.items()})
    if result.unit_doubt and not units:
        main.remarks.warn(result.unit_doubt.kind, result.unit_doubt.text)
    quantity = replace(result.quantity, units=units or result.quantity.units)
    return replace(main, quantity=quantity, read=partial(_read_formula, result.expression, terms, main))


def _read_formula(formula: Expression, terms: dict[str, Source], main: Source, index: Index) -> xr.DataArray:
    """Step by step, since the mean of a product is not the product of the means."""
    values = {}
    for name, term in terms.items():
        single = {dim: np.zeros(1, int) for dim, size in term.grid.sizes.items() if size == 1}
        values[name] = term.read(index | single).squeeze([] if term is main else list(single))
        if term is not main:
            main.remarks.add(term.remarks)
    result = formula(values)
    return result.where(np.isfinite(result))


def _joined(parts: list[Part], units: str | None) -> Source:
    """The files' parts of one variable, along time."""
    first, remarks, time_remarks = parts[0], Remarks(), Remarks()
    for part in parts:
        remarks.add(part.remarks)
        if units:
            part.quantity = replace(part.quantity, units=units)
    grid, steps = first.grid, None
    if name := grid.with_role("time"):
        _require_one_grid(parts, name)
        with warnings.catch_warnings(
            action="ignore", category=cftime.CFWarning
        ):  # about a climatology's year 0
            steps = join_steps(parts, name, time_remarks)
        grid = _with_steps(grid, name, steps, len(parts))
    elif len(parts) > 1:
        raise NroyError(
            f"{first.path} and {parts[1].path} both hold it, with no time to join them along. Name one."
        )
    read = partial(_read_joined, parts, steps, remarks)
    return Source(first, grid, steps, first.quantity, read, remarks, time_remarks)


def _require_one_grid(parts: list[Part], time: str) -> None:
    """Apart from time, files must share their sizes and coordinates."""

    def fixed(grid: Grid) -> list[np.ndarray]:
        rest = grid.without(set(grid.coords[time].dims))
        return [
            np.array(rest.shape),
            *(c.values for c in rest.coords.values() if c.dims or c.role == "vertical"),
        ]

    def same(a: np.ndarray, b: np.ndarray) -> bool:
        if a.shape == b.shape and a.dtype.kind == b.dtype.kind == "f":
            return np.allclose(a, b, equal_nan=True)
        return np.array_equal(a, b)

    first, ours = parts[0], fixed(parts[0].grid)
    for part in parts[1:]:
        alike = part.grid.with_role("time") == time and part.grid.dims == first.grid.dims
        if not (alike and len(theirs := fixed(part.grid)) == len(ours) and all(map(same, ours, theirs))):
            raise NroyError(
                f"{part.path} and {first.path} are on different grids. Narrow the pattern to one kind of"
                " file."
            )


def _with_steps(grid: Grid, name: str, steps: Steps, files: int) -> Grid:
    """The first file's grid with the steps of all. Other coordinates along time survive only in one file."""
    (dim,) = steps.time.dims
    sizes = ({} if dim in grid.dims else {dim: 0}) | grid.sizes | {dim: len(steps.stored)}
    coords = {name: steps.time}
    for key, coord in grid.coords.items():
        if dim not in coord.dims:
            coords.setdefault(key, coord)
        elif files == 1:
            coords.setdefault(
                key, replace(coord, values=coord.values.take(steps.place, coord.dims.index(dim)))
            )
    return Grid(tuple(sizes), tuple(sizes.values()), coords)


def _read_joined(parts: list[Part], steps: Steps | None, remarks: Remarks, index: Index) -> xr.DataArray:
    """Each run of steps from the file that holds it."""
    if steps is None:
        return xr.DataArray(_read_part(parts[0], index, parts[0].quantity, remarks))
    (dim,) = steps.time.dims
    wanted, pieces = index[dim], []
    for rows in np.split(wanted, np.flatnonzero(np.diff(steps.owner[wanted])) + 1):
        piece = _read_part(
            parts[steps.owner[rows[0]]], index | {dim: steps.place[rows]}, parts[0].quantity, remarks
        )
        pieces.append(piece if dim in piece.dims else piece.set_dims((dim, *piece.dims)))
    return xr.DataArray(xr.Variable.concat(pieces, dim) if len(pieces) > 1 else pieces[0])


def _read_part(part: Part, index: Index, quantity: Quantity, remarks: Remarks) -> xr.Variable:
    """One rectangular read is far quicker than scattered ones, so the rest is picked out in memory."""
    rows = {dim: index[dim] for dim in part.grid.dims}
    try:
        stored = part.variable.isel(
            {dim: slice(each.min(), each.max() + 1) for dim, each in rows.items()}
        ).values
    except Exception as error:  # the libraries raise many kinds
        raise NroyError(f"{part.path} is damaged ({error}). Copy or write it again.") from None
    if scattered := {dim: each - each.min() for dim, each in rows.items() if np.any(np.diff(each) != 1)}:
        stored = xr.Variable(part.grid.dims, stored).isel(scattered).values
    values = decode(stored, part.variable.attrs)
    # A lone number is set against the other runs' instead.
    is_metric = values.size == 1 and not any(coord.role for coord in part.coords.values())
    for mark in () if is_metric else drop_marks(values, *packing(part.variable.attrs)):
        text = (
            f"{mark} looks like a mark for a missing value, and is taken as one. Declare it in the file as"
            " _FillValue or missing_value, or in a table leave those cells empty."
        )
        remarks.warn("undeclared_fill", text)
    scale, offset = part.quantity.to(quantity)
    return xr.Variable(part.grid.dims, values if (scale, offset) == (1, 0) else values * scale + offset)
