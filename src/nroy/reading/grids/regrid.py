"""Interpolating and regridding from a rectilinear grid, one axis at a time."""

import numpy as np
import xarray as xr

from nroy import geometry
from nroy.reading.grids.selection import tolerance

_NEW = "regridded dimension"


def regrid_matrix(
    source: np.ndarray, target: np.ndarray, role: str, method: str, whole: np.ndarray
) -> np.ndarray:
    """(target, source) weights. A row sums to less than 1 where the source does not cover it.

    `whole` is the axis that the target was selected from, which tells how wide its cells are.
    """
    if len(whole) > len(target) and np.isin(target, whole).all():
        order = np.argsort(whole)
        return regrid_matrix(source, whole, role, method, whole)[order[np.searchsorted(whole[order], target)]]
    if method != "conservative":
        cells, weights = neighbours(source, target, role, method)
        matrix = np.zeros((len(target), len(source)))
        np.add.at(matrix, (np.arange(len(target)), cells), np.nan_to_num(weights))
        return matrix
    line, columns, turned = _in_line(source, target, role)
    centres = geometry.unwrapped(target) if role == "lon" else target
    ours, theirs = geometry.edges(centres) + (turned - centres)[:, None], geometry.edges(line)
    if role == "lat":
        ours, theirs = (np.sin(np.radians(np.clip(each, -90, 90))) for each in (ours, theirs))
    overlap = np.minimum(ours[:, 1:], theirs[:, 1]) - np.maximum(ours[:, :1], theirs[:, 0])
    matrix = np.zeros((len(source), len(target)))
    np.add.at(matrix, columns, (np.maximum(overlap, 0) / np.ptp(ours, axis=1)[:, None]).T)
    return matrix.T


def neighbours(
    source: np.ndarray, target: np.ndarray, role: str, method: str
) -> tuple[np.ndarray, np.ndarray]:
    """The one or two positions that give each target, and their weights, which are NaN outside the source."""
    line, columns, target = _in_line(source, target, role)
    if method == "nearest" or len(line) == 1:
        low, high = geometry.edges(line).T
        cell = np.maximum(np.searchsorted(low, target, side="right") - 1, 0)
        inside = (target >= low[0]) & (
            (target < high[-1]) | ((role == "lat") & (target == 90) & (high[-1] >= 90))
        )
        return columns[cell][None], np.where(inside, 1, np.nan)[None]
    right = np.clip(np.searchsorted(line, target), 1, len(line) - 1)
    share = np.clip((target - line[right - 1]) / (line[right] - line[right - 1]), 0, 1)
    slack = tolerance(line)[[0, -1]] / 100
    inside = (target >= line[0] - slack[0]) & (target <= line[-1] + slack[1])
    # A neighbour of no weight must not count, since it may be missing.
    cells = np.stack([np.where(share == 1, right, right - 1), np.where(share == 0, right - 1, right)])
    return columns[cells], np.where(inside, np.stack([1 - share, share]), np.nan)


def _in_line(source: np.ndarray, target: np.ndarray, role: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The source in rising order, where each of these is stored, and the targets on the same scale."""
    columns = np.arange(len(source))
    if role == "lon":  # a global source gets a copy one turn to either side
        is_global, source = geometry.is_global(source), geometry.unwrapped(source)
        target = target + 360 * np.round((source.mean() - target) / 360)
        if is_global:
            source, columns = np.concatenate([source - 360, source, source + 360]), np.tile(columns, 3)
    order = np.argsort(source)
    return source[order], columns[order], target


def regrid(values: xr.DataArray, matrices: dict[str, np.ndarray], method: str) -> xr.DataArray:
    """Apply a matrix along each dimension. Interpolation needs all its neighbours; a mean, half the area."""
    total, covered = values.fillna(0), values.notnull().astype(float)
    for dim, matrix in matrices.items():
        weights = xr.DataArray(matrix, dims=(_NEW, dim))
        total, covered = (
            xr.dot(weights, each, dim=dim, optimize=True).rename({_NEW: dim}) for each in (total, covered)
        )
    return total / covered.where(covered >= (0.5 if method == "conservative" else 1 - 1e-9))
