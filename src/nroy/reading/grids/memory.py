"""xarray objects in place of files: put back as they were stored, so that one reader serves both."""

import math
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from nroy.errors import NroyError
from nroy.limits import MAX_CELLS
from nroy.reading.grids.datasets import InMemory, decode, open_beside, valid_limits
from nroy.reading.grids.file_variable import describes_cells
from nroy.reading.grids.observed_tables import table_as_dataset
from nroy.reading.grids.quantities import formula_in
from nroy.reading.tables.table import Table

_LINKS = ("bounds", "climatology", "coordinates", "cell_measures", "formula_terms", "grid_mapping")


def in_memory(data: xr.DataArray | xr.Dataset | pd.DataFrame, label: str, variable: str) -> InMemory:
    """`label` is what messages call it. A DataArray is taken as `variable`, whatever its own name."""
    if isinstance(data, pd.DataFrame):
        frame = data.reset_index() if any(data.index.names) else data
        rows = [["" if pd.isna(cell) else str(cell) for cell in row] for row in frame.itertuples(index=False)]
        if not rows:
            raise NroyError(f"{label} has no rows. Add some.")
        lines = list(range(2, len(rows) + 2))
        table = Table(label, list(map(str, frame.columns)), rows, lines, ",", False)
        return table_as_dataset(
            table, formula_in(variable) if table.find(variable) is None else None, variable
        )
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise NroyError(f"{label} must be an xarray DataArray or Dataset, not {type(data).__name__}.")
    if isinstance(data, xr.DataArray) and variable in data.coords:
        raise NroyError(f"{label} has a coordinate called '{variable}', like the field. Rename one.")
    dataset = data.to_dataset(name=variable) if isinstance(data, xr.DataArray) else data
    stacked = [dim for dim, index in dataset.indexes.items() if index.nlevels > 1 and dim in dataset.dims]
    given = {str(name): each for name, each in dataset.reset_index(stacked).variables.items()}
    if variable in given:
        _require_chunks(given[variable], label)
    variables = {name: _as_stored(each) for name, each in given.items() if not _holds_times(each)}
    for name, each in given.items():
        if _holds_times(each) and name not in variables:
            variables[name] = time = _as_numbers(each, each.encoding)
            for ends in {str(time.attrs.get(key)) for key in ("bounds", "climatology")} & set(given):
                if _holds_times(given[ends]):
                    variables[ends] = _as_numbers(given[ends], time.attrs)
    for source in dict.fromkeys(each.encoding.get("source") for each in given.values()):
        if isinstance(source, str):
            with suppress(OSError, ValueError, NroyError), open_beside(Path(source)) as file:
                unchanged = {name for name, each in given.items() if each.encoding.get("source") == source}
                variables = _left_behind(variables, unchanged, file) | variables
    names = " ".join(name for name in map(str, dataset.coords) if name in variables)
    stored = xr.Dataset(
        {name: each for name, each in variables.items() if name not in dataset.coords},
        xr.Coordinates({name: variables[name] for name in variables if name in dataset.coords}, indexes={}),
        dataset.attrs | {"coordinates": names},
    )
    return InMemory(label, stored)


def _require_chunks(variable: xr.Variable, label: str) -> None:
    """xarray reads a lost chunk of a Zarr store as its fill value, and forgets which store that was."""
    encoding = variable.encoding
    fill, chunks = encoding.get("fill_value"), encoding.get("preferred_chunks", {})
    if fill is None or variable.dtype.kind not in "iuf" or variable.size > MAX_CELLS:
        return
    value = decode(np.array([fill]), encoding)[0]
    if np.isnan(value) or not value or math.prod(chunks.values()) < 2:
        return
    filled = np.isclose(variable.values, value, rtol=1e-7, atol=0)
    for axis, (dim, size) in enumerate(variable.sizes.items()):
        filled = np.logical_and.reduceat(filled, np.arange(0, size, chunks.get(dim, 1)), axis)
    if filled.any():
        raise NroyError(
            f"{label}: a whole chunk is {value:g}, which is how one that its Zarr store has lost is read."
            " Copy the store again; or if that is its value, call drop_encoding()."
        )


def _holds_times(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return isinstance(variable[(0,) * variable.ndim].values.item(), cftime.datetime)
    return variable.dtype.kind in "Mm"


def _as_stored(variable: xr.Variable) -> xr.Variable:
    """xarray moves links to `encoding`, and unpacks the values but not their valid range."""
    result, encoding = variable.to_base_variable(), variable.encoding
    attrs = {key: encoding[key] for key in _LINKS if encoding.get(key)} | variable.attrs
    if {"scale_factor", "add_offset", "_Unsigned"} & set(encoding):
        limits = valid_limits(attrs | encoding, np.dtype(encoding.get("dtype", variable.dtype)))
        attrs = {key: value for key, value in attrs.items() if not str(key).startswith("valid_")}
        attrs["valid_range"] = np.array(limits)
    result.attrs, result.encoding = attrs, {}
    return result


def _as_numbers(variable: xr.Variable, like: dict[Any, Any]) -> xr.Variable:
    """Dates and durations in the units that they were read from, which a selection by number refers to."""
    result = _as_stored(variable)
    result.attrs = {key: value for key, value in result.attrs.items() if key not in ("units", "calendar")}
    result.encoding = {key: like[key] for key in ("units", "calendar") if key in like} | {"dtype": float}
    if variable.dtype.kind == "O":  # the dates know their calendar, even after convert_calendar
        result.encoding.pop("calendar", None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        coder = xr.coders.CFTimedeltaCoder() if variable.dtype.kind == "m" else xr.coders.CFDatetimeCoder()
        return coder.encode(result.compute())


def _left_behind(
    variables: dict[str, xr.Variable], unchanged: set[str], file: xr.Dataset
) -> dict[str, xr.Variable]:
    """Bounds and areas that stayed in the file when a variable was picked, for the cells still held."""
    sizes = {dim: size for each in variables.values() for dim, size in each.sizes.items()}
    rows = {
        dim: _rows(variables, unchanged, file, str(dim), size)
        for dim, size in sizes.items()
        if dim in file.dims
    }
    wanted = {
        word for each in variables.values() for key in _LINKS for word in str(each.attrs.get(key, "")).split()
    }
    wanted |= {name + tail for name in variables for tail in ("_bnds", "_bounds")}
    wanted |= {str(name) for name, each in file.variables.items() if describes_cells(str(name), each)}
    found = {}
    for name in (wanted & set(map(str, file.variables))) - set(variables):
        each = file.variables[name]
        gone = [
            dim for dim in each.dims if dim not in rows and dim in file.variables
        ]  # picked from, or averaged
        if not gone and all(rows.get(dim, True) is not None for dim in each.dims):
            found[name] = each.compute().isel({dim: rows[dim] for dim in each.dims if dim in rows})
    return found


def _rows(
    variables: dict[str, xr.Variable], unchanged: set[str], file: xr.Dataset, dim: str, size: int
) -> np.ndarray | None:
    """Where the positions held along a dimension are in the file; None if that cannot be told."""
    for name in sorted(set(variables) & set(map(str, file.variables)), key=lambda name: name != dim):
        ours, theirs = variables[name], file.variables[name]
        if dim not in ours.dims or not {ours.dtype.kind, theirs.dtype.kind} <= set("iuf"):
            continue
        if ours.dims == theirs.dims == (dim,):
            # Dates that were moved or resampled may fall on other steps' stamps, whose bounds are not theirs.
            if " since " in str(ours.attrs.get("units")) and name not in unchanged:
                return None
            where = {round(float(value), 6): k for k, value in enumerate(theirs.values)}
            if len(where) == theirs.size:
                rows = np.array([where.get(round(float(value), 6), -1) for value in ours.values])
                return rows if rows.size and rows.min() >= 0 else None
        elif describes_cells(name, ours) and set(ours.dims) == set(theirs.dims):
            held = ours.transpose(*theirs.dims).values
            if held.shape != theirs.shape or np.any(np.abs(held - theirs.values) > 1e-4):
                return None
    return np.arange(size) if size == file.sizes[dim] else None
