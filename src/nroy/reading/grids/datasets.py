"""Opening NetCDF and Zarr lazily, and finding a variable in them."""

import mmap
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any
from weakref import WeakValueDictionary

import netCDF4
import numpy as np
import xarray as xr

from nroy.errors import NroyError, listing, suggestion
from nroy.reading.grids.values import decode

_RAW: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"), False
)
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


def _other_format(path: Path) -> str | None:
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


def no_variable(path: Location | Path, dataset: xr.Dataset, name: str) -> NroyError:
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
    import zarr

    array = zarr.open_array(folder / name, mode="r")
    value = decode(np.array([array.fill_value or 0], array.dtype), dataset.variables[name].attrs)[0]
    return (0 if np.isnan(value) else array.nchunks - array.nchunks_initialized), value


def text_attribute(variable: xr.Variable, name: str) -> str:
    return next((str(value).strip() for key, value in variable.attrs.items() if key.lower() == name), "")
