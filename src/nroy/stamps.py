"""Fingerprints for what Snakemake cannot see change: the code, and files replaced by older ones."""

import hashlib
import json
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

_LIBRARIES = ("numpy", "scipy", "numba", "xarray", "netcdf4", "cftime", "cf-units", "scikit-learn")
_HASHED_BYTES = 2**20  # a judgement: a table is hashed whole, and an ensemble is not read just to plan


def digest(value: Any, length: int = 16) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:length]


@cache
def source_digest() -> str:
    """Of the package's own files, since its version does not change while it is being edited."""
    package = Path(__file__).parent
    files = sorted(path for pattern in ("*.py", "*.html", "*.js", "*.css") for path in package.rglob(pattern))
    files = [path for path in files if "bundle" not in path.relative_to(package).parts]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


@cache
def code_stamp() -> str:
    """Changes when nroy or a library that shapes its results is upgraded."""
    return digest([source_digest(), *map(metadata.version, _LIBRARIES)])


def file_stamp(name: str) -> str | None:
    """Small files count by their content; large ones by their start, size and exact date."""
    path = Path(name)
    if path.is_dir():
        inner = ((each, each.stat()) for each in sorted(path.rglob("*")) if each.is_file())
        return digest([(str(each), status.st_size, status.st_mtime_ns) for each, status in inner])
    if not path.exists():
        return None
    status = path.stat()
    head = _head(name, status.st_ino, status.st_size, status.st_ctime_ns)
    return head if status.st_size <= _HASHED_BYTES else digest([head, status.st_size, status.st_mtime_ns])


@cache
def _head(name: str, *version: int) -> str:
    """`version` only keys the cache, so that a file edited since it was hashed is read again."""
    with Path(name).open("rb") as file:
        return hashlib.sha256(file.read(_HASHED_BYTES)).hexdigest()[:16]
