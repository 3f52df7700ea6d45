"""Comparing units as climate files spell them.

cf-units reads the text and does the arithmetic. Only what it refuses, or is known to mistake, is respelt.
"""

import math
import re
from dataclasses import dataclass
from functools import lru_cache

from cf_units import Unit, suppress_errors

from nroy.errors import NroyError

_DEGREES = r"(?:deg(?:ree)?s?|°|º)"
_TEMPERATURES = {  # to UDUNITS, C is a coulomb, F a farad, and "degrees K" an angle times a kelvin
    "degC": rf"{_DEGREES}?[ ._]*(?:c|cel[sc]ius|centigrade)|℃",
    "K": rf"{_DEGREES}?[ ._]*(?:k|kelvins?)",
    "degF": rf"{_DEGREES}?[ ._]*(?:f|fahrenheit)",
}
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_WORD = r"(?![eE][+-]?\d)[^\W\d⁰¹²³⁴⁵⁶⁷⁸⁹]+|‰"  # the e of 1e-3 is none
_PRESSURE = r"[hk]?pa|(hecto)?pascals?|mb|mbar|millibars?"
_PRACTICAL = r"psu|pss(-?78)?|practical[ _]salinity[ _]units?"
# Words that UDUNITS reads as something else: a millibarn, a sievert, an area, a peta-ampere, a coulomb.
_MISTAKEN = {"mb": "hPa", "Sv": "sverdrup", "a": "year", "pa": "Pa", "PA": "Pa", "C": "K"}
_AMBIGUOUS = {
    "ppt": "ppt may be parts per thousand or per trillion",
    "month": "months differ in length",
    "kt": "kt may be knots or kilotonnes",
}
# Words that it refuses, in lower case.
_SPELLINGS = {
    name: meaning
    for meaning, names in {
        "m": "gpm",
        "day": "dy",
        "year": "y yrs annum",
        "h": "hrs",
        "hPa": "hpa mb",
        "kPa": "kpa",
        "W": "w",
        "K": "k",
        "sverdrup": "sv",
        "1": "fraction frac dimensionless unitless nondimensional nondim none number ratio",
        "0.001": "psu ‰ permil",
        "1e3": "thousand",
        "1e6": "million millions",
        "1e9": "billion",
        "1e-6": "ppmm ppmw",
        "1e-9": "ppbm ppbw",
        "0.125": "okta oktas octas",
        "0.1": "tenths",
    }.items()
    for name in names.split()
}
_RUN_TOGETHER = r"(W|N|J|K|Pa|[kmu]?g|[mu]?mol|[cmk]?m)(m|s|kg|mol|day|d|yr)"
_SUBSTANCE = (
    r"(?<![A-Za-z])(?P<amount>[kmunTPG]?g|[GM]t|[mun]?mol|[cm]?m|grams?)[ _]*(?P<bracket>\()?(?:of )?"
    r"(?P<what>CO2|CH4|C|N|P|H2O|[Cc]arbon|(?:liquid )?water(?: equivalent)?|w\.?e\.?)(?![a-ln-z0-9])"
    r"(?(bracket)\))"
)
_SAME_SUBSTANCE = {"c": "C", "w": "H2O", "l": "H2O"}
_SPARE = ("candela", "ampere")  # base units that stand for words nobody knows, which may still cancel
_WATER = "1000 kg m-3"  # a kilogram on a square metre is a millimetre


@dataclass(frozen=True)
class _Reading:
    """What a text means. UDUNITS keeps no record of all but the first."""

    unit: Unit | None
    unknown: tuple[str, ...] = ()  # words that it does not know, or that are ambiguous
    substance: str = ""  # as the C of gC
    share_of: str = ""  # for a ratio: "mass", or "amount" if of moles or volumes


@lru_cache(maxsize=256)  # every run asks
def conversion(source: str, target: str) -> tuple[float, float]:
    """(a, b) such that a x + b is in `target` units when x is in `source` units."""
    source, target = source.strip(), target.strip()
    if source == target:
        return 1.0, 0.0
    if "1" in (source, target) and (is_practical_salinity(source) or is_practical_salinity(target)):
        raise _refusal(source, target, "a salinity in units of 1 may be 35 or 0.035")
    for grouped in (False, True):  # kg/m2 s is meant as kg/(m2 s), if nothing else fits
        ours, theirs = _read(source, grouped), _read(target, grouped)
        if reason := _other_kind(ours, theirs):
            raise _refusal(source, target, reason)
        if found := _between(ours, theirs):
            return found
    raise _refusal(source, target, "")


def convertible(source: str, target: str) -> bool:
    try:
        conversion(source, target)
    except NroyError:
        return False
    return True


def square_root(units: str) -> str:
    """In base units, with any factor in front."""
    reading = _read(units, grouped=False)
    try:
        if reading.unit is not None and not reading.unknown:
            with suppress_errors():
                return reading.unit.root(2).definition
    except ValueError:
        pass
    raise NroyError(f"units '{units}' have no square root. Use `transform: sqrt` instead.")


def is_pressure(units: str) -> bool:
    return bool(re.fullmatch(_PRESSURE, units.strip().lower()))


def is_length(units: str) -> bool:
    return bool(re.fullmatch(r"[ckm]?m|(centi|kilo|milli)?met(er|re)s?", units.lower()))


def is_practical_salinity(units: str) -> bool:
    return bool(re.fullmatch(_PRACTICAL, units.strip().lower()))


def _refusal(source: str, target: str, reason: str) -> NroyError:
    since = f", since {reason}" if reason else ""
    return NroyError(
        f"units '{source}' cannot be converted to '{target}'{since}. If one of them is mislabelled or lacks a"
        " factor, state the true units with `units:`, as in '1e-3 m/day'; otherwise convert the file."
    )


def _between(ours: _Reading, theirs: _Reading) -> tuple[float, float] | None:
    """Between like dimensions, or between a mass of water on an area and its depth."""
    if ours.unit is None or theirs.unit is None or ours.unknown != theirs.unknown:
        return None
    source, target = ours.unit, theirs.unit
    if _dimensions(source) != _dimensions(target) and {ours.substance, theirs.substance} <= {"", "H2O"}:
        source, target = (_as_mass(each) for each in (source, target))
    # UDUNITS would also convert seconds to hertz, and take an angle for a plain number.
    if _dimensions(source) != _dimensions(target) or not source.is_convertible(target):
        return None
    scale = (source / target).convert(1.0, "1")
    if not 0 < abs(scale) < math.inf:
        return None
    # UDUNITS works through SI, which leaves its last two digits wrong: 1000 comes as 999.9999999999999.
    return float(f"{scale:.14g}"), round(source.convert(0.0, target), 11) + 0.0


def _dimensions(unit: Unit) -> dict[str, int]:
    bases = re.findall(r"(?<![\d])([A-Za-z]+)(-?\d+)?", unit.definition.partition("@")[0])
    return {base: int(power or 1) for base, power in bases}


def _as_mass(unit: Unit) -> Unit:
    """A depth of water, perhaps in some time, as its mass on an area. Anything else is left as it is."""
    dimensions = _dimensions(unit)
    return unit * Unit(_WATER) if dimensions.get("m") == 1 and "kg" not in dimensions else unit


def _other_kind(ours: _Reading, theirs: _Reading) -> str:
    """Why two units measure different things, whatever their dimensions."""
    if {ours.share_of, theirs.share_of} == {"mass", "amount"}:
        return "one is a ratio of masses and the other of moles or volumes"
    named = {ours.substance, theirs.substance} - {""}
    if ours.substance != theirs.substance and (len(named) == 2 or named & {"CO2", "CH4"}):
        return f"only one of them counts {max(sorted(named), key=len)}"
    return next(
        (why for word, why in _AMBIGUOUS.items() if (word in ours.unknown) != (word in theirs.unknown)), ""
    )


@lru_cache(maxsize=256)
def _known(text: str) -> Unit | None:
    """As cf-units reads it, unless that is as a date, on a logarithmic scale, or as no unit."""
    try:
        with suppress_errors():
            unit = Unit(text)
    except ValueError:
        return None
    return unit if unit.is_udunits() and not re.search(r"\(re | UTC", unit.definition) else None


def _read(text: str, grouped: bool) -> _Reading:
    """With `grouped`, all that follows a slash is the divisor."""
    if (temperature := _temperature(text)) is not None:
        return _Reading(temperature)
    substance = ""
    if found := re.search(_SUBSTANCE, text):  # to UDUNITS "g C" is a gram coulomb, and "mm H2O" a pressure
        substance = "C" if found["what"] == "Carbon" else _SAME_SUBSTANCE.get(found["what"][0], found["what"])
        text = re.sub(_SUBSTANCE, r"\g<amount> ", text).strip()
    text = re.sub(rf"(?i){_DEGREES}[ ._]*(?:c|k|celsius|kelvin)\b", "K", text)
    text = re.sub(r"(?i)\bmon(?:th)?s?\b", "month", text)
    if text.isupper() and _known(text) is None:  # the S of KG/M2/S is no siemens
        text = text.lower()
    text = re.sub(r"\bm([sd])(?=(\^|\*\*)?[-⁻])", r"m \1", text)  # ms-1 is no count of milliseconds
    plain = text
    if _known(text) is None:
        text = _tidied(text)
    if grouped:
        text = re.sub(r"/([^/()]+)(?=/|$)", r"/(\1)", text)
    words = re.findall(_WORD, text)
    unknown = tuple(sorted({word for word in words if _respelt(word) is None}))
    spare = dict(zip(unknown, _SPARE, strict=False))
    text = re.sub(_WORD, lambda word: _respelt(word[0]) or spare.get(word[0], word[0]), text)
    unit = _known(text)
    return _Reading(
        unit, unknown, substance, _share_of(plain, text) if unit and not _dimensions(unit) else ""
    )


def _temperature(text: str) -> Unit | None:
    """A scale of temperature, perhaps in brackets or behind a factor, with which UDUNITS drops its zero."""
    for name, spelling in _TEMPERATURES.items():
        if found := re.fullmatch(
            rf"[(\[]?\s*(?:({_NUMBER})[ *]*)?(?:{spelling})\s*[)\]]?", text, re.IGNORECASE
        ):
            factor, zero = float(found[1] or 1), Unit(name).convert(0.0, "K")
            size = factor * (Unit(name) / Unit("K")).convert(1.0, "1")
            return _known(f"({size!r} K) @ {zero / size!r}") if size else None
    return None


def _tidied(text: str) -> str:
    """Powers, quotients and words that run together, in the forms that UDUNITS takes."""
    if re.fullmatch(r"[(\[]?\s*(0\s*(-|to|\.\.)\s*1|-+|~)\s*[)\]]?", text):
        return "1"
    text = re.sub("[⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", r"^\g<0>", text).replace("**", "^").strip("[] ")
    text = text.translate(str.maketrans("⁻⁺⁰¹²³⁴⁵⁶⁷⁸⁹−–·×", "-+0123456789--  ", "{}"))  # noqa: RUF001
    text = re.sub(r"\^\s*\(([+-]?\d+)\)", r"^\1", text)
    text = re.sub(r"(?<![A-Za-z])x\s*(?=10)", " ", text)
    text = re.sub(rf"(?i)\b(?:{_PRACTICAL})", "psu", text)
    text = re.sub(r"\w+", lambda word: word[0] if _known(word[0]) else word[0].replace("_", " "), text)
    text = re.sub(r"(?i)\b(?:square|sq\.?) ?([a-z]+)", r"\g<1>2", text)
    text = re.sub(r"(?i)\bcubic ([a-z]+)", r"\g<1>3", text)
    text = re.sub(r"(?i)(?:^| )per ", "/", text)
    text = re.sub(r"/\s*([A-Za-z]+\^?\d)([A-Za-z]+\d?)", r"/\1/\2", text)  # kg/m2s
    text = re.sub(r"(?<=\d)(?![eE][+-]?\d)(?=[A-Za-z])", " ", text)  # m2s-2
    text = re.sub(
        rf"\b{_RUN_TOGETHER}(?=\^?-)",
        lambda pair: pair[0] if _known(pair[0]) else f"{pair[1]} {pair[2]}",
        text,
    )
    text = re.sub(r"\s+", " ", re.sub(r"\s*/\s*", "/", text)).strip()
    return f"1{text}" if text.startswith("/") else text


def _respelt(word: str) -> str | None:
    """A word as UDUNITS should hear it; None if it has no sure meaning."""
    if word.lower() in _AMBIGUOUS:
        return None
    if word in _MISTAKEN:
        return _MISTAKEN[word]
    if _known(word) or word.lower() == "per":
        return word
    if word.lower() in _SPELLINGS:
        meaning = _SPELLINGS[word.lower()]
        return meaning if meaning.isalpha() else f"({meaning})"
    return word.lower() if _known(word.lower()) else None


def _share_of(given: str, respelt: str) -> str:
    """What a ratio is of, by its first unit."""
    first = re.search(rf"(?:{_WORD})(?:(?:\^|\*\*)?\d|³)?", respelt)
    unit = _known(first[0]) if first else None
    dimensions = _dimensions(unit) if unit else {}
    if dimensions == {"kg": 1} or re.search(r"pp[mb][mw]", given.lower()):
        return "mass"
    return "amount" if dimensions in ({"mol": 1}, {"m": 3}) or re.search("pp[mbt]", given.lower()) else ""
