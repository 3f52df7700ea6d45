"""Numbers that stand for a missing value, though the file does not say so.

A mark counts only where it stands apart from the other values, since 999 may well be a pressure. The factors
that say how far apart are judgements.
"""

import re

import numpy as np

NO_VALUE = 9.9e36  # from here up a number is always missing: netCDF's default fill is 9.97e36
_ABSURD = 1e30  # from here up lie the fills of NetCDF, CDO, Ferret and E3SM, and no physical value
# In a field: nines, the sevens and eights of aircraft data, the ends of integers, and the defaults of CMIP,
# MOM and the Unified Model.
_IN_FIELDS = (
    r"-99(\.9+)?|-?9{3,}(\.9+)?|-7{4,}|-8{3,}|-?32767|-32768|65535|-2\.147484e\+09"
    r"|-?1e\+20|-1e\+10|-1\.073742e\+09"
)
# A metric has fewer, since a wrapper's penalty such as 999 or 1e10 is named with the other bad runs.
_IN_METRICS = r"-99(\.99?)?|-999(\.99?)?|-9999\.9|-?9{4,5}|-?1e\+(20|30|36)|-?9\.96921e\+36"
_MOST = 4  # marks at each end of a field's values; more are a run that blew up


def drop_marks(values: np.ndarray, scale: float, offset: float) -> list[str]:
    """Set them to NaN in a field that was unpacked by `scale` and `offset`. Returns them as stored."""
    found = []
    for extreme in (np.fmin, np.fmax) if scale else ():
        # Several may lie beside one another, as -9999 and -8888, so all are set aside first.
        others, suspects = values, {}
        for _ in range(_MOST):
            value = extreme.reduce(others, None, initial=np.nan)
            mark = (value - offset) / scale
            if not (_is_usual(mark) or _is_round(mark, 1e8)):
                break
            rest = others[np.isfinite(others) & (others != value)]
            if not (_is_usual(mark) or 0 < np.abs(rest - offset).max(initial=0) < 1e-5 * abs(value - offset)):
                break
            others, suspects[value] = rest, mark
        for value, mark in suspects.items():
            if _stands_apart(mark, (others - offset) / scale):
                values[values == value] = np.nan
                found.append(f"{mark:.7g}")
    return found


def marked_runs(values: np.ndarray) -> np.ndarray:
    """Which of a metric's values, one a run, are marks."""
    usual = np.array([bool(re.fullmatch(_IN_METRICS, f"{value:.7g}")) for value in values], bool)
    others = values[~usual & (np.abs(values) < _ABSURD)]
    if len(others) < 3:
        return np.zeros(len(values), bool)
    far = np.abs(values - values.clip(others.min(), others.max())) > 2 * np.ptp(others)
    absurd = [_is_round(value, _ABSURD) and _stands_apart(value, others) for value in values]
    return (usual & far) | (absurd & (np.abs(values) < NO_VALUE))


def _is_usual(mark: float) -> bool:
    return abs(mark) >= _ABSURD or bool(re.fullmatch(_IN_FIELDS, f"{mark:.7g}"))


def _is_round(mark: float, least: float) -> bool:
    """Large, and of four digits at most, as the 1e15 of GEOS and the -9.99e8 of GrADS."""
    return abs(mark) >= least and f"{mark:.7g}" == f"{mark:.4g}"


def _stands_apart(mark: float, others: np.ndarray) -> bool:
    """Whether no field would hold this number beside the others."""
    others = others[np.abs(others) < _ABSURD]
    if not others.size:
        return mark <= -999 or mark >= 1e19
    if abs(mark) >= _ABSURD:  # a run that blew up has every size on the way
        return bool(np.abs(others).max() < 1e-10 * abs(mark))
    if mark < 0 and others.min() >= 0:
        return True
    return bool(np.abs(others - mark).min() > max(abs(mark) / 2, np.ptp(others)))
