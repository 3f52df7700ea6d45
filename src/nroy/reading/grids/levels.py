"""Vertical coordinates: which way they run, whether they follow the ground, and their units."""

import re
from dataclasses import replace

import numpy as np
import xarray as xr

from nroy.errors import NroyError
from nroy.grid import Axis, Coordinate
from nroy.reading.grids.datasets import text_attribute
from nroy.reading.grids.units import conversion, is_pressure


def direction(name: str, variable: xr.Variable, level: Coordinate) -> str:
    """up, down or nothing. Depths are below the surface whatever `positive` says, so their sign tells."""
    stated = text_attribute(variable, "positive").lower()
    stated = stated if stated in ("up", "down") else ""
    called = f"{name} {text_attribute(variable, 'standard_name')}".lower()
    if is_pressure(level.units):
        return "down"
    if ("depth" in called or stated == "down") and level.values.any():
        return "up" if np.all(level.values <= 0) else "down"
    return stated or ("up" if re.search("height|altitude", called) else "")


def terrain(dataset: xr.Dataset, name: str, level: Coordinate) -> Coordinate | None:
    """For hybrid and sigma levels, which follow the ground: all but those at a fixed pressure or height."""
    variable = dataset.variables[name]
    terms, standard = text_attribute(variable, "formula_terms"), text_attribute(variable, "standard_name")
    called = re.search(r"hybrid|sigma|model.level", f"{standard} {level.long_name}".lower())
    if not (
        terms or called or re.fullmatch(r"(atmosphere|ocean)_\w+_coordinate\w*", standard) or name == "pfull"
    ):
        return None
    share = re.search(r"\bb:\s*(\S+)", terms)
    if share and share[1] in dataset.variables and dataset.variables[share[1]].dims == level.dims:
        return Coordinate(level.dims, dataset.variables[share[1]].values != 0)
    return Coordinate(level.dims, np.ones(level.values.shape, bool))


def in_units_of(name: str, level: Coordinate, axis: Axis) -> Coordinate:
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
    if level.units and {level.positive, axis.positive} == {"up", "down"} and _is_length(level.units):
        scale, level = -scale, replace(level, positive=axis.positive)
    return replace(level, values=level.values * scale + 0.0)


def metres(level: Coordinate) -> float | None:
    """How many metres its unit is, if it is a length."""
    return conversion(level.units, "m")[0] if _is_length(level.units) else None


def _is_length(units: str) -> bool:
    return bool(re.fullmatch(r"[ckm]?m|(centi|kilo|milli)?met(er|re)s?", units.lower()))
