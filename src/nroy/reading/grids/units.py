"""Comparing units as climate files spell them."""

import math
import re
from collections import Counter

from nroy.errors import NroyError

_CELSIUS = re.compile(r"(deg(ree)?s?|°)?[ ._]*(c|celsius|centigrade)", re.IGNORECASE)
_KELVIN = re.compile(r"(deg(ree)?s?|°)?[ ._]*(k|kelvins?)", re.IGNORECASE)
_PRESSURE, _POWER = {"kg": 1, "m": -1, "s": -2}, {"kg": 1, "m": 2, "s": -3}
_KNOWN: dict[str, tuple[float, dict[str, int]]] = {
    name: meaning
    for names, meaning in {
        "m meter meters metre metres gpm": (1.0, {"m": 1}),
        "km": (1e3, {"m": 1}),
        "cm centimeters": (1e-2, {"m": 1}),
        "mm": (1e-3, {"m": 1}),
        "kg": (1.0, {"kg": 1}),
        "g": (1e-3, {"kg": 1}),
        "s sec second seconds": (1.0, {"s": 1}),
        "h hr hour hours": (3600.0, {"s": 1}),
        "d day days": (86400.0, {"s": 1}),
        "pa pascal pascals": (1.0, _PRESSURE),
        "hpa mb mbar millibar millibars hectopascal hectopascals": (100.0, _PRESSURE),
        "kpa": (1e3, _PRESSURE),
        "w watt watts": (1.0, _POWER),
        "% percent": (0.01, {}),
        "fraction dimensionless unitless": (1.0, {}),
    }.items()
    for name in names.split()
}
_WATER = 1000.0  # kg m-3: a kilogram on a square metre is a millimetre


def _parse(units: str) -> tuple[float, float, Counter[str]]:
    """Scale and offset to SI, and powers of the base units. An unknown word is a base unit of its own."""
    if _CELSIUS.fullmatch(units) or _KELVIN.fullmatch(units):
        return 1.0, 273.15 if _CELSIUS.fullmatch(units) else 0.0, Counter(K=1)
    text = units.translate(str.maketrans("⁻¹²³", "-123", "^{}")).replace("**", "").replace(" per ", "/")
    text = re.sub(
        r"/\s*\(([^)]*)\)", lambda group: "/" + "/".join(re.split(r"[ *.]+", group[1].strip())), text
    )
    scale, powers = 1.0, Counter[str]()
    pieces = r"(/)?\s*(?:(\d+\.?\d*(?:[eE][+-]?\d+)?)|([^\s\d/*.()+-]+)([+-]?\d+)?|([+-]))"
    for divide, number, word, exponent, stray in re.findall(pieces, text):
        power = int(exponent or 1) * (-1 if divide else 1)
        # Case is ignored, except where it tells mega from milli.
        known = None if re.fullmatch("M[mWP]a?|mW|mPa", word) else _KNOWN.get(word.lower())
        size, bases = (
            (float(number), {}) if number and float(number) else known or (1.0, {word + stray + number: 1})
        )
        scale *= size**power
        powers.update({base: count * power for base, count in bases.items()})
    return scale, 0.0, powers


def conversion(source: str, target: str) -> tuple[float, float]:
    """(a, b) such that a x + b is in `target` units when x is in `source` units."""
    if source.strip() == target.strip():
        return 1.0, 0.0
    (scale, offset, powers), (their_scale, their_offset, theirs) = (
        _parse(source.strip()),
        _parse(target.strip()),
    )
    gap = {base: powers[base] - theirs[base] for base in {*powers, *theirs} if powers[base] != theirs[base]}
    if gap == {"kg": 1, "m": -3} and theirs["m"] == 1 and not theirs["kg"]:
        scale /= _WATER
    elif gap == {"kg": -1, "m": 3} and powers["m"] == 1 and not powers["kg"]:
        scale *= _WATER
    elif gap:
        raise NroyError(
            f"units '{source}' cannot be converted to '{target}'. If one of them is mislabelled, "
            "state the true units with `units:`; otherwise convert the file."
        )
    ratio = scale / their_scale
    return 1.0 if math.isclose(ratio, 1, rel_tol=1e-12) else ratio, offset - their_offset


def is_pressure(units: str) -> bool:
    return _KNOWN.get(units.strip().lower(), (0, {}))[1] == _PRESSURE
