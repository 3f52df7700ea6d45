"""The parts of an error that come from files: sigma maps, samples and matrices."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nroy.config.error_terms import Error, Sigma, Term
from nroy.config.fields import Extraction
from nroy.errors import NroyError, listing
from nroy.grid import Layout
from nroy.limits import memory_available
from nroy.reading.grids import coordinates, selection
from nroy.reading.grids.align import on_grid
from nroy.reading.grids.datasets import about, decode, find_field, no_variable, open_dataset, texts
from nroy.reading.grids.pairing import in_common, label_keys
from nroy.reading.grids.quantities import Quantity
from nroy.reading.grids.subset import Request, Subset
from nroy.reading.grids.transform import transform_rows
from nroy.reading.grids.variables import open_source
from nroy.reading.tables.sheets import is_table

# A sigma s in a field's own units, on the transformed scale where the value is y: s |dy/dz|. The root's
# slope has no limit at 0, but an error of s cannot move it by more than the root of s.
_CARRIED: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "log": lambda s, y: s / np.exp(y),
    "log10": lambda s, y: s / 10**y / math.log(10),
    "sqrt": lambda s, y: s / np.maximum(2 * y, np.sqrt(np.abs(s)) + np.finfo(float).tiny),
    "logit": lambda s, y: s * (2 + 2 * np.cosh(y)),
}
_TRANSFORMED = re.compile(
    r"(?<![a-z])(log|ln|logit|sqrt|logarithm(ic)?|square[ _]root)(?![a-z])", re.IGNORECASE
)


def _variable(path: str, given: str | None, usual: list[str], least_dims: int = 1) -> str:
    """The one named; else a usual name; else the file's only candidate."""
    if is_table(path):
        return given or usual[0]
    dataset = open_dataset(path)
    found = next((name for name in ([given] if given else usual) if find_field(dataset, name)), None)
    candidates = [str(name) for name, each in dataset.data_vars.items() if each.ndim >= least_dims]
    if found is None and (given or len(candidates) != 1):
        raise no_variable(path, dataset, given or usual[0])
    return found or candidates[0]


def _request(select: dict[str, Any], average: list[str], layout: Layout, extraction: Extraction) -> Request:
    return Request(select, average, layout.axes, regridded="kept" if extraction.regrid else None)


def read_sigma_map(
    sigma: Sigma, layout: Layout, extraction: Extraction, observations: np.ndarray | None = None
) -> np.ndarray:
    """In the grid's shape. The map may lack dimensions, along which it is then constant.

    One in the field's own units is carried through any transform, at the transformed `observations`.
    """
    path = sigma.path or ""
    variable = _variable(path, sigma.variable, ["sigma", extraction.variable])
    with about([path], variable):
        request = replace(
            _request(extraction.select, [], layout, extraction), at_places=layout.grid.scattered()
        )
        source = open_source([path], variable, months_as_time=request.months_as_time)
        subset = Subset(source, request)
        theirs, ours = in_common(subset.grid, layout.grid)
        lacking = set(layout.grid.dims) - ours
        if extra := set(subset.grid.dims) - theirs - set(subset.cut.to_regrid):
            raise NroyError(
                f"it varies along {listing(extra)} and the field does not. Give the sigma of the field after"
                " `average`."
            )
        values = on_grid(subset, layout.grid.without(lacking), extraction.regrid)
        own_units = not extraction.transform or _untransformed(source.quantity, layout)
        if own_units:
            values = values * abs(source.quantity.to(Quantity.of_layout(layout))[0])
    new = tuple(k for k, dim in enumerate(layout.grid.dims) if dim in lacking)
    values = np.broadcast_to(np.expand_dims(values, new), layout.grid.shape)
    if not (extraction.transform and own_units):
        return values
    assert observations is not None
    return _CARRIED[extraction.transform](values, layout.on_grid(observations))


def _untransformed(sigma: Quantity, layout: Layout) -> bool:
    """Whether a sigma map is in the field's own units. One with none is on the transformed scale."""
    if not sigma.units or _TRANSFORMED.search(f"{sigma.units} {sigma.long_name}"):
        return False
    if not layout.units:
        return sigma.units != "1"
    try:
        sigma.to(Quantity.of_layout(layout))
    except NroyError:  # such as 1 for a logarithm, or the root of the field's units
        return False
    return True


def sigma_map_notes(error: Error, layout: Layout, extraction: Extraction) -> list[str]:
    """Under a transform, which scale each sigma map was taken to be on."""
    notes = []
    for sigma in (term.sigma for term in error.terms):
        if extraction.transform and sigma and sigma.path:
            variable = _variable(sigma.path, sigma.variable, ["sigma", extraction.variable])
            quantity = open_source([sigma.path], variable).quantity
            how = "does not have the field's own units, so it is taken as the sigma after"
            if _untransformed(quantity, layout):
                how = f"is in {quantity.units}, so it was carried through"
            notes.append(f"The sigma map {sigma.path} {how} the {extraction.transform}.")
    return notes


def read_samples(term: Term, layout: Layout, extraction: Extraction) -> np.ndarray:
    """A root, (samples, cells), whose product root' root is the samples' covariance."""
    path = term.samples or ""
    variable = _variable(path, term.variable, [extraction.variable], least_dims=2)
    with about([path], variable):
        source = open_source([path], variable)
        name = coordinates.require(source.grid, term.dimension or "", "dimension")
        dim = (
            source.grid.coords[name].dims[0]
            if name in source.grid.coords and source.grid.coords[name].dims
            else name
        )
        count = dict(zip(source.grid.dims, source.grid.shape, strict=True)).get(dim, 1)
        if count < 2:
            raise NroyError(f"a spread needs at least two samples along {dim}. Name another `dimension`.")
        # Each sample stands for the finished field, so nothing is selected or averaged along `dim`.
        along = {
            key
            for key in (*extraction.select, *extraction.average)
            if coordinates.lookup(source.grid, key) in (name, dim)
        }
        along |= set(selection.CALENDAR_PARTS) - set(source.grid.dims) if dim == source.time_dim else set()
        select = {key: selector for key, selector in extraction.select.items() if key not in along}
        average = [key for key in extraction.average if key not in along]
        subset = Subset(source, _request(select, average, layout, extraction), dim)
        values = np.array(
            [on_grid(subset, layout.grid, extraction.regrid, k)[layout.mask] for k in range(count)]
        )
        if holes := int(np.sum(~np.isfinite(values).all(0))):
            raise NroyError(
                f"some samples are missing at {holes:,} cells in use. Fill them, or `select` other cells."
            )
        scale, offset = source.quantity.to(Quantity.of_layout(layout))
        values = values * scale + offset
        if extraction.transform:
            transform_rows(
                values,
                extraction.transform,
                [f"sample {k + 1}" for k in range(count)],
                layout.grid,
                layout.mask,
            )
    return (values - values.mean(0)) / math.sqrt(count - 1)


def read_matrix(term: Term, layout: Layout) -> np.ndarray:
    """A covariance over all the grid's cells or over those in use, in the order of `basis.nc`."""
    path, used = term.matrix or "", layout.mask.ravel()
    matrix = _stored_matrix(path, term.variable, layout)
    side = math.isqrt(matrix.size)
    if matrix.shape not in ((side, side), layout.grid.shape * 2) or side not in (used.size, used.sum()):
        raise NroyError(
            f"{path} has shape {matrix.shape}, but the field has {used.size:,} cells"
            f" ({listing(layout.grid.dims)}), {used.sum():,} of them in use. Give a square matrix of either"
            " size."
        )
    matrix = matrix.reshape(side, side)
    if side != used.sum():
        matrix = matrix[np.ix_(used, used)]
    if not np.isfinite(matrix).all():
        raise NroyError(f"{path} has missing values at cells in use. Fill them.")
    sd = np.sqrt(np.abs(matrix.diagonal()))
    if any(
        np.any(np.abs(row - column) > 1e-5 * s * sd)
        for row, column, s in zip(matrix, matrix.T, sd, strict=True)
    ):
        raise NroyError(f"{path} is not symmetric, so it is no covariance. Check how it was written.")
    return matrix


def _stored_matrix(path: str, given: str | None, layout: Layout) -> np.ndarray:
    """Only NetCDF labels its rows, so only there can their order be checked."""
    suffix = Path(path).suffix.lower()
    if suffix in (".npy", ".csv", ".txt"):
        try:
            if suffix == ".npy":
                return np.load(path, allow_pickle=False).astype(float)
            return np.loadtxt(
                path, delimiter="," if suffix == ".csv" else None, ndmin=2, encoding="utf-8-sig"
            )
        except (OSError, ValueError, EOFError) as error:
            raise NroyError(
                f"{path} is not a plain array of numbers ({error}). Save it with no header."
            ) from None
    found = find_field(open_dataset(path), _variable(path, given, ["covariance"], least_dims=2))
    assert found is not None
    dataset, variable = found[0], found[0].variables[found[1]]
    if 4 * 8 * variable.size > memory_available():
        raise NroyError(f"{path} is too large for this machine's memory. Use `samples` or a kernel instead.")
    grid, half = layout.grid, variable.dims[: variable.ndim // 2]
    for position, dim in enumerate(half):  # where the file labels its rows, they must be the field's
        if dim in grid.coords and dim in dataset.variables and dim in grid.dims:
            ours, theirs = grid.coords[str(dim)], dataset.variables[dim].values
            if ours.values.dtype.kind == "U" or theirs.dtype.kind not in "iuf":
                same = label_keys(ours) == label_keys(replace(ours, values=texts(theirs)))
            else:
                same = ours.values.shape == theirs.shape and np.allclose(ours.values, theirs, atol=1e-3)
            if not same or (len(half) == len(grid.dims) and grid.dims[position] != dim):
                raise NroyError(
                    f"{path}: its {dim} is not in the ensemble's order ({listing(grid.dims)}). Reorder it."
                )
    return decode(variable.values, variable.attrs)
