"""Recognising coordinates by CF attributes and usual names, and putting positions and levels in one form."""

import re
from dataclasses import replace

import numpy as np

from nroy.errors import NroyError, suggestion
from nroy.grid import Axis, Coordinate, Grid, Role
from nroy.reading.grids.remarks import Remarks
from nroy.reading.grids.units import conversion, is_length, is_pressure

_BEFORE, _AFTER = r"(nav_|grid_|[ctxuv]|geo)?", r"(_?\d+|_?(cell|edge|vertex)|_rho|_(grid_)?[mtuvw])?"
_NAMES: dict[Role, str] = {
    "lat": rf"{_BEFORE}lat(itude)?s?{_AFTER}|yt_ocean",
    "lon": rf"{_BEFORE}lon(g|gitude)?s?{_AFTER}|xt_ocean",
    "time": r"t|x?times?(_\w+|\d+)?|valid_time",
    "vertical": (
        r"[ip]?lev(el)?s?(_?\d+)?|pressure(_level)?|pfull|isobaric\w*|depth[tuvw]?|height|altitude|z(_t)?"
    ),
}
_STANDARD: dict[str, Role] = {
    "latitude": "lat",
    "longitude": "lon",
    "time": "time",
    "air_pressure": "vertical",
    "depth": "vertical",
    "height": "vertical",
}
_IN_RADIANS = r"lat(Cell|Edge|Vertex)|[cev]lat"  # MPAS and ICON
_UNSET = (-1, 0)  # in NEMO's blocks of land that no processor computed


def role_by_name(name: str) -> Role:
    return next((role for role, pattern in _NAMES.items() if re.fullmatch(pattern, name.lower())), "")


def role_of(name: str, units: str, standard_name: str, axis: str, positive: str) -> Role:
    """From the surest attribute to the least sure, and then by the name."""
    if standard_name in _STANDARD:
        return _STANDARD[standard_name]
    if standard_name.startswith("grid_l") and units.lower().startswith("rad"):
        return role_by_name(name)  # ICON's
    if standard_name.startswith(("grid_l", "projection_", "forecast_")):
        return ""  # a rotated pole's degrees are not the Earth's
    if compass := re.fullmatch(r"deg(?:ree)?s?[ _]?(n|north|e|east)", units.lower()):
        return "lat" if compass[1][0] == "n" else "lon"
    if axis.upper() == "T" or " since " in units.lower():
        return "time"
    if axis.upper() == "Z" or positive or is_pressure(units):
        return "vertical"
    if axis.upper() in ("X", "Y") and units.lower().startswith("deg"):
        return "lat" if axis.upper() == "Y" else "lon"
    return role_by_name(name)


def lookup(grid: Grid, name: str, role: Role = "") -> str | None:
    """The coordinate or dimension a user means: by name, in any case, or by the role the name suggests."""
    role = role or role_by_name(name)
    same = [each for each in (*grid.coords, *grid.dims) if each.casefold() == name.casefold()]
    found = name if name in same else same[0] if same else None
    if role and (found is None or found not in grid.coords or role == "time"):
        return grid.with_role(role) or found
    return found


def require(grid: Grid, name: str, purpose: str) -> str:
    """As `lookup`, for a name that must be there."""
    found = lookup(grid, name)
    if found is None:
        raise no_coordinate(grid, name, purpose)
    return found


def no_coordinate(grid: Grid, name: str, purpose: str) -> NroyError:
    choices = dict.fromkeys((*grid.coords, *grid.dims))
    hint = suggestion(name, choices) if choices else "The field is a single number."
    return NroyError(f"{purpose}: the field has no coordinate '{name}'. {hint}")


def is_id(name: str) -> bool:
    """Whether a variable of this name numbers stations or sites."""
    return bool(re.fullmatch(r"(\w+_|station|site)?ids?|wmo\w*", name.lower()))


def in_degrees(coords: dict[str, Coordinate], bounds: dict[str, np.ndarray], remarks: Remarks) -> None:
    """Put latitudes and longitudes in degrees, and mark placeholders as missing. Both dicts are changed."""
    names = {coord.role: name for name, coord in coords.items() if coord.role in ("lat", "lon")}
    unstated = len(names) == 2 and _are_radians(
        names["lat"], coords[names["lat"]], coords[names["lon"]], remarks
    )
    for name in names.values():
        if unstated or coords[name].units.lower().startswith("rad"):
            coords[name] = replace(coords[name], values=np.degrees(coords[name].values), units="degrees")
            if name in bounds:
                bounds[name] = np.degrees(bounds[name])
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
    # Spanning the globe is over 2/3 of the way in each direction, off any round step: a judgement.
    if re.fullmatch(_IN_RADIANS, name) or (
        np.ptp(lat.values) > 2.2 and np.ptp(lon.values) > 4.2 and np.any(lon.values % 0.25)
    ):
        remarks.note(f"{name} and its longitude state no units, and are read as radians.")
        return True
    remarks.warn(
        "position_units",
        f"{name} and its longitude state no units, and are read as degrees, though they could be radians."
        " Give them units in the file.",
    )
    return False


def _unset(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """A placeholder comes in blocks, whereas a true 0N 0E has no neighbour like it."""
    marked = np.pad((lat == lon) & np.isin(lat, _UNSET), 1)
    beside = marked[2:, 1:-1] | marked[:-2, 1:-1] | marked[1:-1, 2:] | marked[1:-1, :-2]
    return (marked[1:-1, 1:-1] & beside) | ((np.abs(lat) > 98) & (lat == lon))


def level_direction(name: str, standard_name: str, positive: str, level: Coordinate) -> str:
    """up, down or nothing. Depths are below the surface whatever `positive` says, so their sign tells."""
    stated = positive.lower() if positive.lower() in ("up", "down") else ""
    called = f"{name} {standard_name}".lower()
    if is_pressure(level.units):
        return "down"
    if ("depth" in called or stated == "down") and level.values.any():
        return "up" if np.all(level.values <= 0) else "down"
    return stated or ("up" if re.search("height|altitude", called) else "")


def level_in_units_of(name: str, level: Coordinate, axis: Axis) -> Coordinate:
    """The levels in the units and direction of the ensemble's. A single one may stay as it is."""
    scale = 1.0
    if axis.units and level.units:
        try:
            scale = conversion(level.units, axis.units)[0]
        except NroyError:
            if level.values.size == 1:
                return level
            raise NroyError(
                f"its {name} is in {level.units}, and the ensemble's in {axis.units}. Interpolate it first,"
                " or pick one level with `select` under `observations`."
            ) from None
        level = replace(level, units=axis.units)
    if level.units and {level.positive, axis.positive} == {"up", "down"} and is_length(level.units):
        scale, level = -scale, replace(level, positive=axis.positive)
    return replace(level, values=level.values * scale + 0.0)


def metres(level: Coordinate) -> float | None:
    """How many metres its unit is, if it is a length."""
    return conversion(level.units, "m")[0] if is_length(level.units) else None
