"""Colours and numbers, as every figure and table shows them.

A colour is a place in one palette of 256, which keeps figures small and quick to write.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

WHITE, FAINT, PALE, GREY, DIM, INK = 0, 1, 3, 6, 10, 15  # a ramp, along which text is smoothed
BLUE, ORANGE, GREEN, PINK, AMBER, SKY, PALE_BLUE, PALE_AMBER, CLEAR = range(16, 25)
SERIES = (BLUE, ORANGE, GREEN, PINK, AMBER, SKY, INK)
_NAMED = (
    "0072b2",
    "d55e00",
    "009e73",
    "cc79a7",
    "e69f00",
    "56b4e9",
    "c6dfee",
    "fbe3b0",
    "ffffff",
)  # Okabe, Ito


@dataclass(frozen=True)
class Ramp:
    """A stretch of the palette that holds one of Matplotlib's colour maps, all safe for the colour-blind."""

    name: str
    first: int
    steps: int

    def __call__(self, shares: np.ndarray) -> np.ndarray:
        """Colours for numbers from 0 to 1. What is missing is grey."""
        steps = np.clip(np.nan_to_num(shares) * self.steps, 0, self.steps - 1)
        return np.where(np.isnan(shares), PALE, self.first + steps).astype(np.uint8)


SIGNED, PLAIN, DENSITY = Ramp("RdBu_r", 32, 41), Ramp("viridis", 80, 40), Ramp("Blues", 128, 32)


def palette() -> np.ndarray:
    """(256, 3) bytes."""
    from matplotlib import colormaps

    colours = np.zeros((256, 3), np.uint8)
    colours[WHITE : INK + 1] = np.linspace(255, 26, INK + 1)[:, None]
    colours[BLUE : CLEAR + 1] = [list(bytes.fromhex(each)) for each in _NAMED]
    for ramp in (SIGNED, PLAIN, DENSITY):
        shares = np.linspace(0, 1, ramp.steps)
        colours[ramp.first : ramp.first + ramp.steps] = colormaps[ramp.name](shares, bytes=True)[:, :3]
    return colours


@dataclass(frozen=True)
class Mark:
    """How one kind of thing is drawn. Shapes differ, so that no figure relies on colour alone."""

    shape: Literal["dot", "ring", "square", "diamond", "star", "cross", "line", "dashes", "band"]
    colour: int
    size: float = 5.0  # a symbol's radius, or a line's width


DEFAULT, BEST, TRUTH = Mark("square", AMBER, 4.5), Mark("diamond", ORANGE, 7), Mark("star", WHITE, 8.5)


def number(value: float, digits: int = 3) -> str:
    """At least this many significant digits, with no trailing zeros or needless exponent."""
    if not math.isfinite(value):
        return str(value)
    if value and not 1e-4 <= abs(value) < 1e6:
        mantissa, power = f"{value:.{digits - 1}e}".split("e")
        return f"{float(mantissa):.{digits}g}e{int(power)}"
    return f"{value:.0f}" if abs(value) >= 10**digits - 0.5 else f"{value + 0:.{digits}g}"


def digits_for(value: float, within: float) -> int:
    """The significant digits that show a value to about a hundredth of `within`."""
    if not (value and within > 0 and math.isfinite(value + within)):
        return 3
    return min(12, max(3, 3 + math.floor(math.log10(abs(value))) - math.floor(math.log10(within))))


def percent(share: float, signed: bool = False) -> str:
    """Never rounded to none or all of it."""
    if 0 < share < 0.0005 and not signed:
        return "<0.1%"
    places = 1 if 0 < abs(share) < 0.095 or 0.99 < share < 1 else 0
    return f"{min(share, 0.999) if share < 1 else share:{'+' * signed}.{places}%}"


def short(name: str, width: int = 24) -> str:
    """Cut in the middle, since names often differ only at their ends."""
    return name if len(name) <= width else f"{name[: width // 2]}…{name[1 - (width + 1) // 2 :]}"


def with_units(words: str, units: str) -> str:
    return words if units in ("", "1") else f"{words} ({units})"


def quantity(amount: str, units: str) -> str:
    return amount if units in ("", "1") else f"{amount} {units}"
