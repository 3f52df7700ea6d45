"""Opening NetCDF and Zarr lazily, finding a variable in them, and turning its stored numbers into values."""

import math
import mmap
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any
from weakref import WeakValueDictionary

import netCDF4
import numpy as np
import xarray as xr

from nroy.errors import NroyError, listing, suggestion
from nroy.reading.grids.quantities import formula_in
from nroy.reading.marks import NO_VALUE

_RAW: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"), False
)
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_OTHER_FORMATS = {
    b"GRIB": "it is GRIB. Convert it to NetCDF, as with `cdo -f nc copy`",
    b"\x0e\x03\x13\x01": "it is HDF4. Convert it to NetCDF",
    b"\x1f\x8b": "it is compressed with gzip. Unpack it",
    b"PK": "it is a zip archive or a workbook. Unpack it, or name a NetCDF file",
}
# The netCDF library can crash when a file with string coordinates is open twice and one handle is closed.
_OPEN: WeakValueDictionary[tuple[int, ...], xr.Dataset] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class InMemory:
    """A dataset that stands where a path would, under the name that messages give it."""

    label: str
    dataset: xr.Dataset
    from_table: bool = False  # whether it is a table's rows of places or times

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
            engine: dict[str, Any] = (
                {"engine": "zarr", "consolidated": False} if path.is_dir() else {"engine": "netcdf4"}
            )
            groups = xr.open_groups(path, cache=False, **engine, **_RAW)
            if path.is_dir():
                for name, group in groups.items():
                    group.encoding["store"] = path / name.strip("/")
            dataset = groups.pop("/")
            dataset.encoding["groups"] = groups
            if not path.is_dir():
                _require_whole(path, dataset)
                _OPEN[key] = dataset
            return dataset
    except Exception as error:  # the libraries raise many kinds, and to users they all mean one thing
        why = (
            _other_format(path) or f"not a whole NetCDF file or Zarr store ({error}). Copy or write it again"
        )
        raise NroyError(f"{path}: {why}.") from None


@contextmanager
def about(paths: Sequence[Location], variable: str) -> Iterator[None]:
    """Errors inside begin with the file and the variable, unless they name a file already."""
    try:
        yield
    except NroyError as error:
        if str(error).startswith(tuple(map(str, paths))):
            raise
        raise type(error)(f"{paths[0]}, {variable}: {error}") from None


def _other_format(path: Path) -> str | None:
    """What to say of a file that is plainly something else."""
    if path.suffix.lower() in (".csv", ".tsv", ".txt", ".dat"):
        return "it is a table, and a NetCDF file or Zarr store is needed here"
    with suppress(OSError), path.open("rb") as file:
        start = file.read(4)
        return next((why for magic, why in _OTHER_FORMATS.items() if start.startswith(magic)), None)
    return None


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
        from scipy.io import netcdf_file  # slow to import, and only classic files need it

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


def find_field(dataset: xr.Dataset, name: str) -> tuple[xr.Dataset, str] | None:
    """The group that holds a variable, with what it inherits, and the variable's name there.

    `name` is a path such as Grid/precipitation, or a plain name that the root or only one group has.
    """
    key = find_variable(dataset, name)
    if key and (key == name or key not in dataset.dims):  # a missing T is not the time axis t
        return dataset, key
    folder, _, leaf = name.rpartition("/")
    groups = {"/": dataset} | dataset.encoding.get("groups", {})
    found = {
        path: key
        for path, group in groups.items()
        if "/" not in name or path.strip("/").casefold() == folder.strip("/").casefold()
        if (key := find_variable(group, leaf)) and key not in group.dims
    }
    if len(found) > 1:
        raise NroyError(
            f"several groups hold '{name}'. Name one with `variable:`, from"
            f" {listing(f'{path[1:]}/{key}' for path, key in found.items())}."
        )
    if not found:
        return None
    ((path, key),) = found.items()
    group = groups[path].copy()
    for parent in (groups[each.as_posix()] for each in PurePosixPath(path).parents):
        group.attrs = parent.attrs | group.attrs
        for other, each in parent.variables.items():
            if other not in group.variables and all(
                group.sizes.get(d, n) == n for d, n in each.sizes.items()
            ):
                group[other] = each
    group.encoding["root"] = dataset  # held, so that the file is not opened twice
    return group, key


def fields_in(dataset: xr.Dataset, variable: str) -> list[tuple[xr.Dataset, str]]:
    """The variable, or else whichever terms of its formula the dataset has."""
    if found := find_field(dataset, variable):
        return [found]
    is_path = dataset.encoding.get("groups") and re.fullmatch(r"[\w/]+", variable)  # and so no quotient
    formula = None if is_path else formula_in(variable)
    return [found for name in formula.names if (found := find_field(dataset, name))] if formula else []


def no_variable(path: Location | Path, dataset: xr.Dataset, name: str) -> NroyError:
    """The error, with the nearest name that the file has."""
    groups = dataset.encoding.get("groups", {})
    inner = [f"{folder[1:]}/{each}" for folder, group in groups.items() for each in group.data_vars]
    hint = suggestion(name, [*map(str, dataset.data_vars), *inner])
    return NroyError(f"{path}: no variable '{name}'. Name it with `variable:`. {hint}")


def absent_chunks(dataset: xr.Dataset, name: str) -> tuple[int, float]:
    """How many chunks of a Zarr array are not stored though they would be read as a number, and the number.

    Zarr leaves out chunks that hold only its fill value, so one that was lost looks the same.
    """
    folder = dataset.encoding.get("store")
    if folder is None or not (folder / name).is_dir() or dataset.variables[name].dtype.kind not in "iuf":
        return 0, np.nan
    import zarr  # slow to import, and only stores need it

    array = zarr.open_array(folder / name, mode="r")
    value = decode(np.array([array.fill_value or 0], array.dtype), dataset.variables[name].attrs)[0]
    # A shard is one file. Zarr counts it as full of chunks, even where it overhangs the array.
    piece = array.shards or array.chunks
    expected = math.prod(math.ceil(size / each) for size, each in zip(array.shape, piece, strict=True))
    stored = array.nchunks_initialized // (math.prod(piece) // math.prod(array.chunks))
    return (0 if np.isnan(value) else expected - stored), value


def text_attribute(variable: xr.Variable, name: str) -> str:
    """By its name in any case; empty if there is none."""
    return next((str(value).strip() for key, value in variable.attrs.items() if key.lower() == name), "")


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
        if stored.dtype.kind == "f" and abs(mark) < NO_VALUE:  # the mark is often of another precision
            missing |= (stored == np.float32(mark)) | (stored == stored.dtype.type(f"{mark:.7g}"))
    low, high = valid_limits(attrs, stored.dtype)
    values = _unpacked(_unsigned(stored, attrs), attrs)
    values[missing | (values < low) | (values > high) | ~(np.abs(values) < NO_VALUE)] = np.nan
    return values


def packing(attrs: dict[Any, Any]) -> tuple[float, float]:
    """The scale and offset that turn stored numbers into values."""
    return math.prod(_numbers(attrs, "scale_factor")), sum(_numbers(attrs, "add_offset"))


def valid_limits(attrs: dict[Any, Any], stored: np.dtype) -> tuple[float, float]:
    """The least and greatest valid value once unpacked, with room for rounding."""
    low, high = -np.inf, np.inf
    turned = -1 if packing(attrs)[0] < 0 else 1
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
    if (packed := packing(attrs)) != (1, 0):
        values *= packed[0]
        values += packed[1]
    return values


def _numbers(attrs: dict[Any, Any], key: str) -> list[float]:
    try:
        return [float(value) for value in np.ravel(attrs.get(key, []))]
    except ValueError:
        raise NroyError(
            f"its attribute {key} is '{attrs[key]}', not a number. Correct it in the file."
        ) from None


def texts(values: np.ndarray) -> np.ndarray:
    """Strings without the padding that Fortran and C leave."""
    items = [
        item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in values.ravel()
    ]
    return np.array([item.partition("\0")[0].strip() for item in items], dtype=str).reshape(values.shape)
