"""What a variable's attributes say that its numbers mean: units, and which way is positive."""

import re
from dataclasses import dataclass
from typing import Self

import xarray as xr

from nroy.reading.grids.datasets import text_attribute
from nroy.reading.grids.units import conversion, is_practical_salinity

_GRAVITY = 9.80665


@dataclass(frozen=True)
class Quantity:
    units: str = ""
    positive: str = ""  # up or down, for a flux
    standard_name: str = ""
    long_name: str = ""
    difference: bool = False  # an anomaly, which is the same in K and degC

    @classmethod
    def of(cls, variable: xr.Variable) -> Self:
        units, positive, standard, long, about = (
            text_attribute(variable, key)
            for key in ("units", "positive", "standard_name", "long_name", "units_metadata")
        )
        said = (
            re.match(r"(up|down)", positive.lower())
            or re.search(r"positive[ :=]+(up|down)", long.lower())
            or re.search(r"(?:^|_)(up|down)ward_(?!.*(?:east|north)ward)", standard)
        )
        difference = "difference" in about or standard.endswith("_anomaly")
        difference |= bool(re.search(r"anomal(y|ies)$", long.lower()))
        return cls(
            units or text_attribute(variable, "unit"), said[1] if said else "", standard, long, difference
        )

    @property
    def is_salinity(self) -> bool:
        return "salinity" in f"{self.standard_name} {self.long_name}".lower() or is_practical_salinity(
            self.units
        )

    def opposes(self, other: "Quantity") -> bool:
        return {self.positive, other.positive} == {"up", "down"}

    def to(self, target: "Quantity") -> tuple[float, float]:
        """(a, b) such that a x + b is in the target's units and sign. Unstated ones are taken to agree."""
        scale, offset = self._converted(target) if self.units and target.units else (1.0, 0.0)
        if self.difference or target.difference:
            offset = 0.0
        return (-scale, -offset) if self.opposes(target) else (scale, offset)

    def _converted(self, target: "Quantity") -> tuple[float, float]:
        pair = self, target
        units = [each.units for each in pair]
        if any(each.is_salinity for each in pair):  # practical salinity is about 35, whichever it is labelled
            named = any("salinity" in f"{each.standard_name} {each.long_name}".lower() for each in pair)
            units = ["psu" if each.lower() == "ppt" or (named and each == "1") else each for each in units]
        geopotential = [bool(re.fullmatch(r"m\W*2\W+s\W*2", each)) for each in units]
        if sum(geopotential) == 1 and pair[geopotential.index(True)].standard_name.endswith("geopotential"):
            units[geopotential.index(True)] = f"{1 / _GRAVITY!r} m"
        return conversion(*units)
