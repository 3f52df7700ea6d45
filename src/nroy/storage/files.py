"""Writing files whole or not at all, and the versioned JSON and CSV forms."""

import csv
import errno
import io
import json
import math
import os
import uuid
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from nroy.errors import NroyError
from nroy.findings import Finding

FORMAT = 3  # raised whenever a stored layout changes; readers give a default to whatever it adds


def write_bytes(path: str | Path, content: bytes | memoryview) -> None:
    """The file appears under its name only once it is complete and on the disk."""
    path = Path(path)
    partial = path.with_name(f".partial-{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        if partial.exists():
            partial.unlink()


def copy_file(source: str | Path, path: str | Path) -> None:
    write_bytes(path, Path(source).read_bytes())


def cannot_write(path: str | Path, error: OSError) -> NroyError:
    """A full disk gets its own message, since the cure differs."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return NroyError(
            f"{path}: cannot be written, as the disk or your quota is full. Free some space and run again."
        )
    return NroyError(f"{path}: cannot be written ({error.strerror}). Check the path and its permissions.")


def plain(value: Any) -> Any:
    """As strict JSON can hold it: no NumPy types, and null for what is not finite."""
    if isinstance(value, Finding):
        value = vars(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: str | Path, content: Mapping[str, object]) -> None:
    write_bytes(path, (json.dumps(plain({"format": FORMAT, **content}), indent=2) + "\n").encode())


def read_json(path: str | Path) -> dict[str, Any]:
    """What `write_json` wrote, in this format or an earlier one."""
    try:
        content = json.loads(Path(path).read_bytes())
        check_format(path, content["format"])
    except (OSError, ValueError, KeyError, TypeError):
        raise unreadable(path) from None
    return content


def unreadable(path: str | Path) -> NroyError:
    return NroyError(
        f"{path}: this result is missing or damaged. Delete it if it is there, and run snakemake again."
    )


def check_format(path: str | Path, version: int) -> None:
    """A later format could be misread without any error, so it is refused."""
    if version > FORMAT:
        raise NroyError(f"{path} has format {version}, and this nroy reads up to {FORMAT}. Upgrade nroy.")


def csv_bytes(rows: Iterable[Sequence[object]]) -> bytes:
    """Numbers keep every digit. Text that a spreadsheet would run gets an apostrophe, which nroy skips."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in rows)
    return text.getvalue().encode()


def _as_text(cell: object) -> object:
    if isinstance(cell, str) and cell.lstrip(" \t\r'").startswith(("=", "+", "-", "@")):
        return "'" + cell
    return cell
