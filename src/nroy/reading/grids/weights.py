"""Weights for `average`: area and thickness."""

import numpy as np

from nroy import geometry
from nroy.errors import NroyError
from nroy.grid import Coordinate
from nroy.reading.grids.source import Source

MESH_DIMS = ("ncells", "ncol", "cell", "nod2")  # whose positions are often in another file


def space_weights(source: Source, dims: set[str]) -> list[Coordinate]:
    """Factors of the weight of each cell in an average over these dimensions."""
    grid = source.grid
    lat, lon = (grid.coords.get(grid.with_role(role) or "") for role in ("lat", "lon"))
    horizontal = {dim for coord in (lat, lon) if coord for dim in coord.dims}
    horizontal = horizontal or {dim for dim in grid.dims if dim.lower() in MESH_DIMS}
    factors = []
    if horizontal & dims:
        if source.area is not None and set(source.area.dims) == horizontal:
            factors.append(source.area)
        elif lat and lon and set(lat.dims) & set(lon.dims):
            factors.append(Coordinate(lat.dims, _cell_areas(source, lat, lon)))
    for name, coord in grid.coords.items():
        if len(coord.dims) != 1 or coord.dims[0] not in dims or any(coord.dims[0] in f.dims for f in factors):
            continue
        edges = source.bounds.get(name)
        if coord.role == "lat":
            edges = geometry.edges(coord.values) if edges is None else edges
            factors.append(Coordinate(coord.dims, geometry.band_areas(edges)))
        elif coord.role == "lon":
            edges = geometry.edges(geometry.unwrapped(coord.values)) if edges is None else edges
            factors.append(Coordinate(coord.dims, geometry.widths(edges)))
        elif coord.role == "vertical" and edges is not None and np.isfinite(edges).all():
            factors.append(Coordinate(coord.dims, np.ptp(edges, axis=1)))
    return factors


def _cell_areas(source: Source, lat: Coordinate, lon: Coordinate) -> np.ndarray:
    """On a curvilinear or unstructured grid: from corners, else from the spacing of the centres."""
    ends = [source.bounds.get(source.grid.with_role(role) or "") for role in ("lat", "lon")]
    if ends[0] is not None and ends[1] is not None and ends[0].shape[-1] > 2:
        corners = geometry.on_sphere(ends[0], ends[1])
        sides = corners - corners[..., :1, :]
        return np.linalg.norm(np.nansum(np.cross(sides[..., :-1, :], sides[..., 1:, :]), axis=-2), axis=-1)
    if lat.dims == lon.dims and len(lat.dims) == 2 and min(lat.values.shape) > 1:
        return geometry.mesh_areas(lat.values, lon.values)
    raise NroyError(
        "an average over this unstructured grid needs the cells' areas, and the file has neither areas "
        "nor corners. Add a variable called `area`, or match the whole field."
    )
