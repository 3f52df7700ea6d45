"""What made each result: a record in `settings/` beside it, so that it travels with the results folder."""

import dataclasses
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypedDict

from nroy.errors import NroyError
from nroy.stamps import code_stamp, file_stamp
from nroy.storage.files import plain, read_json, write_json


class Provenance(TypedDict):
    settings: Any  # the job's record, as JSON holds it
    code: str
    inputs: dict[str, str | None]  # each file's stamp; None if it was not there


def record_of(output: str | Path) -> Path:
    return Path(output).parent / "settings" / f"for_{Path(output).stem}.json"


def as_json(settings: Any) -> Any:
    """With the type of each section, since a nominal error differs from a stated one in nothing else."""

    def opened(value: Any) -> Any:
        if dataclasses.is_dataclass(value):
            return {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
        if hasattr(value, "model_dump"):
            return dict(value) | {"section": type(value).__name__}
        return plain(value)

    return plain(json.loads(json.dumps(settings, default=opened)))


def describe(settings: Any, inputs: Iterable[str]) -> Provenance:
    """Taken before the job reads anything, so that a file edited under it does not pass for current."""
    stamps = {path: file_stamp(path) for path in inputs}
    return {"settings": as_json(settings), "code": code_stamp(), "inputs": stamps}


def vouch_for(output: str | Path, description: Provenance) -> None:
    write_json(record_of(output), description)


def is_current(output: str | Path, settings: Any) -> bool:
    """Whether the output was made by these settings and this code, from files that are as they were."""
    try:
        record = read_json(record_of(output))
    except NroyError:
        return False
    return (
        record.get("settings") == as_json(settings)
        and record["code"] == code_stamp()
        and all(file_stamp(path) == stamp for path, stamp in record["inputs"].items())
    )
