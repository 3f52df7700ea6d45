"""Regridding between rectilinear grids, one axis at a time."""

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
    size = len(source)
    columns, turns = np.arange(size), np.zeros(len(target))
    if role == "lon":  # a copy one turn to either side, joined to the original only if that is global
        is_global = geometry.is_global(source)
        source, target = geometry.unwrapped(source), geometry.unwrapped(target)
        turns = 360 * np.round((source.mean() - target) / 360)  # bring each target beside the source
        if is_global:
            source, columns = np.concatenate([source - 360, source, source + 360]), np.tile(columns, 3)
    order = np.argsort(source)
    source, columns = source[order], columns[order]
    ours, target = geometry.edges(target) + turns[:, None], target + turns
    if method == "linear":
        right = np.clip(np.searchsorted(source, target), 1, len(source) - 1)
        share = (target - source[right - 1]) / (source[right] - source[right - 1])
        slack = tolerance(source)[[0, -1]] / 100
        rows = np.flatnonzero((target >= source[0] - slack[0]) & (target <= source[-1] + slack[1]))
        weights = np.zeros((len(target), len(source)))
        weights[rows, right[rows]] = np.clip(share[rows], 0, 1)
        weights[rows, right[rows] - 1] = 1 - weights[rows, right[rows]]
    elif method == "nearest":
        low, high = geometry.edges(source).T
        weights = ((target[:, None] >= low) & (target[:, None] < high)).astype(float)
    else:
        theirs = geometry.edges(source)
        if role == "lat":
            ours, theirs = (np.sin(np.radians(np.clip(each, -90, 90))) for each in (ours, theirs))
        overlap = np.minimum(ours[:, 1:], theirs[:, 1]) - np.maximum(ours[:, :1], theirs[:, 0])
        weights = np.maximum(overlap, 0) / np.ptp(ours, axis=1)[:, None]
    matrix = np.zeros((size, len(target)))
    np.add.at(matrix, columns, weights.T)
    return matrix.T


def regrid(values: xr.DataArray, matrices: dict[str, np.ndarray], method: str) -> xr.DataArray:
    """Apply a matrix along each dimension. Interpolation needs all its neighbours; a mean, half the area."""
    total, covered = values.fillna(0), values.notnull().astype(float)
    for dim, matrix in matrices.items():
        weights = xr.DataArray(matrix, dims=(_NEW, dim))
        total, covered = (
            xr.dot(weights, each, dim=dim, optimize=True).rename({_NEW: dim}) for each in (total, covered)
        )
    return total / covered.where(covered >= (0.5 if method == "conservative" else 1 - 1e-9))
