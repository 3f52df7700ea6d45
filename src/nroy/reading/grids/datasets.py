"""Opening NetCDF and Zarr lazily, and turning stored numbers into values."""

import warnings
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import xarray as xr

from nroy.errors import NroyError, suggestion

_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_HUGE = 9.9e36  # netCDF's default fill for floats is 9.97e36
# The netCDF library can crash when a file with string coordinates is open twice and one handle is closed.
_OPEN: WeakValueDictionary[tuple[int, ...], xr.Dataset] = WeakValueDictionary()


def open_dataset(path: str | Path) -> xr.Dataset:
    """Nothing is decoded but strings, since real files break xarray's decoding in many ways."""
    path = Path(path)
    if not path.exists():
        raise NroyError(f"{path}: no such file. Check the path; it starts at the working directory.")
    raw: dict[str, Any] = dict.fromkeys(
        ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"), False
    )
    status = path.stat()
    key = (status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns)
    if (dataset := _OPEN.get(key)) is not None:
        return dataset
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if path.is_dir():
                return xr.open_dataset(path, engine="zarr", consolidated=False, cache=False, **raw)
            dataset = xr.open_dataset(path, engine="netcdf4", cache=False, **raw)
            _require_whole(path, dataset)
            _OPEN[key] = dataset
            return dataset
    except Exception as error:  # the libraries raise many kinds, and to users they all mean one thing
        raise NroyError(
            f"{path}: not a whole NetCDF file or Zarr store ({error}). Copy or write it again."
        ) from None


def _require_whole(path: Path, dataset: xr.Dataset) -> None:
    """The netCDF library reads zeros past the end of a truncated classic file, and says nothing."""
    with path.open("rb") as file:
        magic = file.read(4)
    if magic in (b"CDF\x01", b"CDF\x02"):
        from scipy.io import netcdf_file

        class Header(netcdf_file):
            def __del__(self) -> None:
                """SciPy's would warn about the arrays of a half-read file."""

        try:
            Header(path, mmap=True).close()
        except (ValueError, IndexError, TypeError):
            raise OSError("it is truncated") from None
    elif magic == b"CDF\x05" and path.stat().st_size < dataset.nbytes:
        raise OSError("it is truncated")


def find_variable(dataset: xr.Dataset, name: str) -> str | None:
    """By name, else by name in another case."""
    names = [str(each) for each in dataset.variables]
    alike = [each for each in names if each.casefold() == name.casefold()]
    return name if name in names else alike[0] if len(alike) == 1 else None


def no_variable(path: str | Path, dataset: xr.Dataset, name: str) -> NroyError:
    hint = suggestion(name, map(str, dataset.data_vars))
    return NroyError(f"{path}: no variable '{name}'. Name it with `variable:`. {hint}")


def text_attribute(variable: xr.Variable, name: str) -> str:
    return next((str(value).strip() for key, value in variable.attrs.items() if key.lower() == name), "")


def decode(stored: np.ndarray, attrs: dict[Any, Any]) -> np.ndarray:
    """Doubles, unpacked, with NaN for whatever the file marks as missing."""
    stored = np.asarray(stored)
    if stored.dtype.kind not in "iufb":
        raise NroyError(f"its values are not numbers, but of type {stored.dtype}. Name another `variable:`.")
    missing = np.zeros(stored.shape, bool)
    marks = [mark for key in ("_FillValue", "missing_value") for mark in _numbers(attrs, key)]
    if "_FillValue" not in attrs and stored.dtype.str[1:] in _DEFAULT_FILLS:
        marks.append(_DEFAULT_FILLS[stored.dtype.str[1:]])
    for mark in marks:
        missing |= stored == np.float64(mark)
        if stored.dtype.kind == "f" and abs(mark) < _HUGE:  # the mark is often of another precision
            missing |= (stored == np.float32(mark)) | (stored == stored.dtype.type(f"{mark:.7g}"))
    if str(attrs.get("_Unsigned", "")).lower() == "true" and stored.dtype.kind == "i":
        stored = stored.astype(stored.dtype.str.replace("i", "u"))
    values = stored.astype(float)
    for scale in _numbers(attrs, "scale_factor"):
        values *= scale
    for offset in _numbers(attrs, "add_offset"):
        values += offset
    for key, sides in (("valid_range", (-1, 1)), ("valid_min", (-1,)), ("valid_max", (1,))):
        # Limits are in stored units, but some centres give a packed variable's limits unpacked, as floats.
        unpacked = stored.dtype.kind in "iu" and np.asarray(attrs.get(key, 0)).dtype.kind == "f"
        for limit, side in zip(_numbers(attrs, key), sides, strict=False):
            missing |= side * ((values if unpacked else stored.astype(float)) - limit) > 1e-6 * abs(limit)
    values[missing | ~(np.abs(values) < _HUGE)] = np.nan
    return values


def _numbers(attrs: dict[Any, Any], key: str) -> list[float]:
    try:
        return [float(value) for value in np.ravel(attrs.get(key, []))]
    except ValueError:
        raise NroyError(
            f"its attribute {key} is '{attrs[key]}', not a number. Correct it in the file."
        ) from None
