"""Latitudes and longitudes in degrees, and missing where a file holds only a placeholder."""

import re
from dataclasses import replace

import numpy as np

from nroy.grid import Coordinate
from nroy.reading.grids.remarks import Remarks

_IN_RADIANS = r"lat(Cell|Edge|Vertex)|[cev]lat"  # MPAS and ICON
_UNSET = (-1, 0)  # in NEMO's blocks of land that no processor computed


def in_degrees(coords: dict[str, Coordinate], bounds: dict[str, np.ndarray], remarks: Remarks) -> None:
    """Mends `coords` and `bounds` in place."""
    names = {coord.role: name for name, coord in coords.items() if coord.role in ("lat", "lon")}
    unstated = len(names) == 2 and _are_radians(
        names["lat"], coords[names["lat"]], coords[names["lon"]], remarks
    )
    for name in names.values():
        if unstated or coords[name].units.lower().startswith("rad"):
            coords[name] = replace(coords[name], values=np.degrees(coords[name].values), units="degrees")
            bounds.update({name: np.degrees(bounds[name])} if name in bounds else {})
    if len(names) == 2:
        lat, lon = coords[names["lat"]], coords[names["lon"]]
        if lat.dims == lon.dims and len(lat.dims) == 2 and (unset := _unset(lat.values, lon.values)).any():
            for name in names.values():
                coords[name] = replace(coords[name], values=np.where(unset, np.nan, coords[name].values))


def _are_radians(name: str, lat: Coordinate, lon: Coordinate, remarks: Remarks) -> bool:
    """Without units: by the name, or since they span the globe only if they are."""
    if lat.units or lon.units or not lat.dims:
        return False
    if not (
        np.all(np.abs(lat.values) <= np.pi / 2 + 1e-6) and np.all(np.abs(lon.values) <= 2 * np.pi + 1e-6)
    ):
        return False
    if re.fullmatch(_IN_RADIANS, name) or (
        np.ptp(lat.values) > 2.2 and np.ptp(lon.values) > 4.2 and np.any(lon.values % 0.25)
    ):
        remarks.note(f"{name} and its longitude state no units, and are read as radians.")
        return True
    remarks.warn(
        f"{name} and its longitude state no units, and are read as degrees, though they could be radians."
        " Give them units in the file."
    )
    return False


def _unset(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """A placeholder comes in blocks, whereas a true 0N 0E has no neighbour like it."""
    marked = np.pad((lat == lon) & np.isin(lat, _UNSET), 1)
    beside = marked[2:, 1:-1] | marked[:-2, 1:-1] | marked[1:-1, 2:] | marked[1:-1, :-2]
    return (marked[1:-1, 1:-1] & beside) | ((np.abs(lat) > 98) & (lat == lon))
