"""Recognising coordinates, by CF attributes and by their usual names."""

import re

from nroy.errors import NroyError, suggestion
from nroy.grid import Grid, Role
from nroy.reading.grids.units import is_pressure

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


def role_by_name(name: str) -> Role:
    return next((role for role, pattern in _NAMES.items() if re.fullmatch(pattern, name.lower())), "")


def role_of(name: str, units: str, standard_name: str, axis: str, positive: str) -> Role:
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
    found = lookup(grid, name)
    if found is None:
        raise no_coordinate(grid, name, purpose)
    return found


def no_coordinate(grid: Grid, name: str, purpose: str) -> NroyError:
    choices = dict.fromkeys((*grid.coords, *grid.dims))
    hint = suggestion(name, choices) if choices else "The field is a single number."
    return NroyError(f"{purpose}: the field has no coordinate '{name}'. {hint}")


def is_id(name: str) -> bool:
    return bool(re.fullmatch(r"(\w+_|station|site)?ids?|wmo\w*", name.lower()))
