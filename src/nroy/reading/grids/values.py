"""Turning stored numbers into values: missing marks, valid ranges and packing."""

from typing import Any

import numpy as np

from nroy.errors import NroyError

_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_HUGE = 9.9e36  # netCDF's default fill for floats is 9.97e36


def decode(stored: np.ndarray, attrs: dict[Any, Any]) -> np.ndarray:
    """Doubles, unpacked, with NaN for whatever the file marks as missing."""
    stored = np.asarray(stored)
    if stored.dtype.kind not in "iufb":
        raise NroyError(f"its values are not numbers, but of type {stored.dtype}. Name another `variable:`.")
    missing = np.zeros(stored.shape, bool)
    marks = [mark for key in ("_FillValue", "missing_value") for mark in _numbers(attrs, key)]
    if "_FillValue" not in attrs and not _is_unsigned(attrs) and stored.dtype.str[1:] in _DEFAULT_FILLS:
        marks.append(_DEFAULT_FILLS[stored.dtype.str[1:]])
    if stored.dtype.kind == "i" and _is_unsigned(attrs):
        marks += [mark - 256**stored.itemsize for mark in marks]
    for mark in marks:
        missing |= stored == np.float64(mark)
        if stored.dtype.kind == "f" and abs(mark) < _HUGE:  # the mark is often of another precision
            missing |= (stored == np.float32(mark)) | (stored == stored.dtype.type(f"{mark:.7g}"))
    low, high = valid_limits(attrs, stored.dtype)
    values = _unpacked(_unsigned(stored, attrs), attrs)
    values[missing | (values < low) | (values > high) | ~(np.abs(values) < _HUGE)] = np.nan
    return values


def valid_limits(attrs: dict[Any, Any], stored: np.dtype) -> tuple[float, float]:
    """The least and greatest valid value once unpacked, with room for rounding."""
    low, high = -np.inf, np.inf
    turned = -1 if any(scale < 0 for scale in _numbers(attrs, "scale_factor")) else 1
    for key, sides in (("valid_range", (-1, 1)), ("valid_min", (-1,)), ("valid_max", (1,))):
        # Limits are in stored units, but some centres give a packed variable's limits unpacked, as floats.
        unpacked = stored.kind in "iu" and np.asarray(attrs.get(key, 0)).dtype.kind == "f"
        for limit, side in zip(_numbers(attrs, key), sides, strict=False):
            if stored.kind == "i" and not unpacked and limit < 0 and _is_unsigned(attrs):
                limit += 256**stored.itemsize
            limit += side * (0.25 if stored.kind in "iu" and not unpacked else 1e-6 * abs(limit))
            if not unpacked:
                limit, side = float(_unpacked(np.array(limit), attrs)), side * turned
            low, high = (max(low, limit), high) if side < 0 else (low, min(high, limit))
    return low, high


def _is_unsigned(attrs: dict[Any, Any]) -> bool:
    return str(attrs.get("_Unsigned", "")).lower() == "true"


def _unsigned(stored: np.ndarray, attrs: dict[Any, Any]) -> np.ndarray:
    signed = stored.dtype.kind == "i" and _is_unsigned(attrs)
    return stored.astype(stored.dtype.str.replace("i", "u")) if signed else stored


def _unpacked(stored: np.ndarray, attrs: dict[Any, Any]) -> np.ndarray:
    values = stored.astype(float)
    for scale in _numbers(attrs, "scale_factor"):
        values *= scale
    for offset in _numbers(attrs, "add_offset"):
        values += offset
    return values


def _numbers(attrs: dict[Any, Any], key: str) -> list[float]:
    try:
        return [float(value) for value in np.ravel(attrs.get(key, []))]
    except ValueError:
        raise NroyError(
            f"its attribute {key} is '{attrs[key]}', not a number. Correct it in the file."
        ) from None


def texts(values: np.ndarray) -> np.ndarray:
    items = [
        item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in values.ravel()
    ]
    return np.array([item.partition("\0")[0].strip() for item in items], dtype=str).reshape(values.shape)
