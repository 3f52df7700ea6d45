"""Comparing units as climate files spell them. cf-units knows the words; the tables hold what it misreads."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field
from functools import cache

from nroy.errors import NroyError

_DEGREES = r"(?:deg(?:ree)?s?|°|º)"
_SCALES = {  # size of a degree, and the zero, in kelvin
    rf"{_DEGREES}?[ ._]*(?:c|cel[sc]ius|centigrade)|℃": (1.0, 273.15),
    rf"{_DEGREES}?[ ._]*(?:k|kelvins?)": (1.0, 0.0),
    rf"{_DEGREES}?[ ._]*(?:f|fahrenheit)": (5 / 9, 459.67 * 5 / 9),
}
_PRESSURE = r"[hk]?pa|(hecto)?pascals?|mb|mbar|millibars?"
_PRACTICAL = r"psu|pss(-?78)?|practical[ _]salinity[ _]units?"
# Words in any case, as UDUNITS should hear them. To it mb is a millibarn, Sv a sievert and a an area.
_SPELLINGS = {
    name: meaning
    for meaning, names in {
        "m": "m gpm",
        "km": "km",
        "cm": "cm",
        "mm": "mm",
        "kg": "kg",
        "g": "g",
        "s": "s sec secs",
        "h": "h hr hrs",
        "day": "d dy",
        "year": "a y yr yrs annum",
        "Pa": "pa",
        "hPa": "hpa mb mbar",
        "kPa": "kpa",
        "W": "w",
        "sverdrup": "sv",
        "1": "fraction frac dimensionless unitless nondimensional nondim none # count number ratio",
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
_PREFIXED = r"M[mWPg]a?|mW|mPa|Gg"  # where case tells mega from milli
_AMBIGUOUS = {
    "ppt": "ppt may be parts per thousand or per trillion",
    "month": "months differ in length",
    "kt": "kt may be knots or kilotonnes",
}
_RUN_TOGETHER = r"(W|N|J|K|Pa|[kmu]?g|[mu]?mol|[cmk]?m)(m|s|kg|mol|day|d|yr)"
_SUBSTANCE = (
    r"(?<![A-Za-z])([kmunTPG]?g|[GM]t|[mun]?mol|[cm]?m|grams?)[ _(]*(?:of )?"
    r"(CO2|CH4|C|N|P|H2O|[Cc]arbon|(?:liquid )?water(?: equivalent)?|w\.?e\.?)(?![a-ln-z0-9])\)?"
)
_SAME_SUBSTANCE = {"c": "C", "w": "H2O", "l": "H2O"}
_WATER = 1000.0  # kg m-3: a kilogram on a square metre is a millimetre


@dataclass
class _Units:
    scale: float = 1.0  # to SI
    offset: float = 0.0
    powers: Counter[str] = field(default_factory=Counter)  # an unknown word is a base unit of its own
    substance: str = ""  # as the C of gC
    share_of: str = ""  # for a ratio: "mass", or "amount" if of moles or volumes


def conversion(source: str, target: str) -> tuple[float, float]:
    """(a, b) such that a x + b is in `target` units when x is in `source` units."""
    source, target = source.strip(), target.strip()
    if source == target:
        return 1.0, 0.0
    reason = ""
    if "1" in (source, target) and (is_practical_salinity(source) or is_practical_salinity(target)):
        reason = "a salinity in units of 1 may be 35 or 0.035"
    for grouped in () if reason else (False, True):  # kg/m2 s is meant as kg/(m2 s), if nothing else fits
        ours, theirs = _parse(source, grouped), _parse(target, grouped)
        factor = _bridge(ours, theirs)
        if factor is None:
            reason = next(
                (why for word, why in _AMBIGUOUS.items() if ours.powers[word] != theirs.powers[word]), ""
            )
        elif not (reason := _other_kind(ours, theirs)):
            ratio = factor * ours.scale / (theirs.scale or math.nan)
            if not 0 < abs(ratio) < math.inf:
                break
            offset = (ours.offset - theirs.offset) / theirs.scale
            return float(f"{ratio:.14g}") if math.isclose(ratio, round(ratio)) else ratio, offset
    raise NroyError(
        f"units '{source}' cannot be converted to '{target}'{f', since {reason}' * bool(reason)}. If one of"
        " them is mislabelled or lacks a factor, state the true units with `units:`, as in '1e-3 m/day';"
        " otherwise convert the file."
    )


def is_pressure(units: str) -> bool:
    return bool(re.fullmatch(_PRESSURE, units.strip().lower()))


def is_practical_salinity(units: str) -> bool:
    return bool(re.fullmatch(_PRACTICAL, units.strip().lower()))


def _bridge(ours: _Units, theirs: _Units) -> float | None:
    """1 between like dimensions, water's density between a mass per area and a depth, and else None."""
    gap = {base: ours.powers[base] - theirs.powers[base] for base in {*ours.powers, *theirs.powers}}
    gap = {base: power for base, power in gap.items() if power}
    if {ours.substance, theirs.substance} <= {"", "H2O"}:
        if gap == {"kg": 1, "m": -3} and theirs.powers["m"] == 1 and not theirs.powers["kg"]:
            return 1 / _WATER
        if gap == {"kg": -1, "m": 3} and ours.powers["m"] == 1 and not ours.powers["kg"]:
            return _WATER
    return None if gap else 1.0


def _other_kind(ours: _Units, theirs: _Units) -> str:
    """Why units of the same dimensions still measure different things."""
    if {ours.share_of, theirs.share_of} == {"mass", "amount"}:
        return "one is a ratio of masses and the other of moles or volumes"
    named = {ours.substance, theirs.substance} - {""}
    if ours.substance != theirs.substance and (len(named) == 2 or named & {"CO2", "CH4"}):
        return f"only one of them counts {min(named, key=lambda name: -len(name))}"
    return ""


def _parse(units: str, grouped: bool) -> _Units:
    for spelling, (size, zero) in _SCALES.items():
        if re.fullmatch(spelling, units, re.IGNORECASE):
            return _Units(size, zero, Counter(K=1))
    result = _Units()
    if found := re.search(_SUBSTANCE, units):
        result.substance = "C" if found[2] == "Carbon" else _SAME_SUBSTANCE.get(found[2][0], found[2])
    text, below, divided, above = _tidy(re.sub(_SUBSTANCE, r"\1 ", units)), False, False, Counter[str]()
    pieces = r"(/)?(\s*)(?:((?:^-)?\d+\.?\d*(?:[eE][+-]?\d+)?)|([^\s\d/*.()+-]+)([+-]?\d+)?|([+*.-]))"
    for divide, space, number, word, exponent, sign in re.findall(pieces, text):
        if sign in ("*", "."):
            below = below and grouped
            continue
        divided = divided or bool(divide)
        below = bool(divide) or (divided and grouped) or (below and not space)
        power = int(exponent[:3] or 1) * (-1 if below else 1)
        if number and 1e-99 < abs(float(number)) < 1e99:
            result.scale *= float(number) ** (-1 if below else 1)
            continue
        for size, bases, count in _words(word or sign or number, power, exponent.startswith("-")):
            result.scale *= size ** max(-9, min(count, 9))
            result.powers.update({base: each * count for base, each in bases.items()})
            above.update({base: each * count for base, each in bases.items() if count > 0})
    if not any(result.powers.values()):
        if above["kg"] or re.search(r"pp[mb][mw]", text.lower()):
            result.share_of = "mass"
        elif above["mol"] or above["m"] == 3 or re.search(r"pp[mbt]", text.lower()):
            result.share_of = "amount"
    return result


def _tidy(units: str) -> str:
    """One spelling for powers, quotients and degrees."""
    if re.fullmatch(r"[(\[]?\s*(0\s*(-|to|\.\.)\s*1|-+|~)\s*[)\]]?", units):
        return "1"
    text = re.sub("[⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", r"^\g<0>", units).replace("**", "^").strip("[] ")
    text = text.translate(str.maketrans("⁻⁺⁰¹²³⁴⁵⁶⁷⁸⁹−–µμ·×", "-+0123456789--uu  ", "{}"))  # noqa: RUF001
    text = re.sub(r"\^\s*\(([+-]?\d+)\)", r"^\1", text)
    text = re.sub(r"(?:(?<![A-Za-z])x\s*)?(?<![\d.])10(?:\^|(?=-\d))([+-]?\d+)", r" 1e\1 ", text)
    text = re.sub(rf"(?i)\b(?:{_PRACTICAL})", "psu", text.replace("^", ""))
    text = re.sub(rf"(?i){_DEGREES}[ ._]*(?:c|k|celsius|kelvin)\b|\bcelsius\b", "K", text)
    text = re.sub(r"(?i)\b(?:square|sq\.?) ?([a-z]+)", r"\g<1>2", text.replace("_", " "))
    text = re.sub(r"(?i)\bcubic ([a-z]+)", r"\g<1>3", text)
    text = re.sub(r"(?i)\bmon(?:th)?s?\b", "month", re.sub(r"(?i)(?:^| )per ", "/", text))
    return re.sub(
        r"/\s*\(([^)]*)\)", lambda group: "/" + "/".join(re.split(r"[ *.]+", group[1].strip())), text
    ).strip()


def _words(word: str, power: int, inverse: bool) -> list[tuple[float, dict[str, int], int]]:
    """Size, base units and power of a word, or of both that run together in Wm-2 and ms-1."""
    pair = re.fullmatch(_RUN_TOGETHER, word)
    if pair and inverse and (word in ("ms", "md") or _meaning(word)[1] == {word: 1}):
        return [(*_meaning(pair[1]), 1), (*_meaning(pair[2]), power)]
    return [(*_meaning(word), power)]


@cache
def _meaning(word: str) -> tuple[float, dict[str, int]]:
    if word.lower() in _AMBIGUOUS:
        return 1.0, {word.lower(): 1}
    from cf_units import Unit, suppress_errors

    spelt = word if re.fullmatch(_PREFIXED, word) else _SPELLINGS.get(word.lower(), word)
    try:
        with suppress_errors():
            definition = Unit("K" if word == "C" else spelt).definition.partition(" @ ")[0]
    except ValueError:
        definition = ""
    found = re.fullmatch(r"(?:([\d.e+-]+) )?(1|(?:[A-Za-z]+(?:-?\d+)?\.?)+)", definition)
    if not found:
        return 1.0, {word: 1}
    bases = {base: int(power or 1) for base, power in re.findall(r"([A-Za-z]+)(-?\d+)?", found[2])}
    return float(found[1] or 1), bases
