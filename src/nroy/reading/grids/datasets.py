"""Opening NetCDF and Zarr lazily, and turning stored numbers into values."""

import mmap
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import netCDF4
import numpy as np
import xarray as xr

from nroy.errors import NroyError, suggestion

_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_RAW: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"), False
)
_HUGE = 9.9e36  # netCDF's default fill for floats is 9.97e36
# The netCDF library can crash when a file with string coordinates is open twice and one handle is closed.
_OPEN: WeakValueDictionary[tuple[int, ...], xr.Dataset] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class InMemory:
    """A dataset that stands where a path would, under the name that messages give it."""

    label: str
    dataset: xr.Dataset

    def __str__(self) -> str:
        return self.label


Location = str | InMemory


def open_dataset(path: Location | Path) -> xr.Dataset:
    """Nothing is decoded but strings, since real files break xarray's decoding in many ways."""
    if isinstance(path, InMemory):
        return path.dataset
    path = Path(path)
    if not path.exists():
        raise NroyError(f"{path}: no such file. Check the path; it starts at the working directory.")
    status = path.stat()
    key = (status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns)
    if (dataset := _OPEN.get(key)) is not None:
        return dataset
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if path.is_dir():
                return xr.open_dataset(path, engine="zarr", consolidated=False, cache=False, **_RAW)
            dataset = xr.open_dataset(path, engine="netcdf4", cache=False, **_RAW)
            _require_whole(path, dataset)
            _OPEN[key] = dataset
            return dataset
    except Exception as error:  # the libraries raise many kinds, and to users they all mean one thing
        raise NroyError(
            f"{path}: not a whole NetCDF file or Zarr store ({error}). Copy or write it again."
        ) from None


def open_beside(path: Path) -> xr.Dataset:
    """A file that the caller may hold open. Mapped into memory, it is another file to the library."""
    if path.is_dir():
        return xr.open_dataset(path, engine="zarr", consolidated=False, **_RAW)
    with path.open("rb") as file:
        image = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    if image[:3] == b"CDF":
        return xr.open_dataset(path, engine="netcdf4", **_RAW)
    return xr.open_dataset(xr.backends.NetCDF4DataStore(netCDF4.Dataset("image.nc", memory=image)), **_RAW)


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


def no_variable(path: Location | Path, dataset: xr.Dataset, name: str) -> NroyError:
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
