"""`nroy export`: a setting in the form that the model reads."""

import json
import re
from pathlib import Path

import yaml

from nroy.errors import NroyError, listing, suggestion
from nroy.maths.space import Value
from nroy.storage.designs import Setting
from nroy.storage.templates import Template, as_text

FORMATS = ("namelist", "yaml", "json")

_NAME = r"[A-Za-z]\w*"
_ELEMENT = rf"{_NAME}(\([\d:, -]+\))?"  # of an array; `%` joins the parts of a derived type
_RUN: Setting = {"run": "best", "directory": ".", "output": "output.nc", "threads": 1}  # for a template


def in_format(setting: Setting, form: str, group: str = "parameters") -> bytes:
    """Every digit is kept, and text is quoted as the format requires. `group` names the namelist."""
    if form == "namelist":
        return _namelist(setting, group).encode()
    if form == "yaml":
        return yaml.safe_dump(dict(setting), sort_keys=False, allow_unicode=True).encode()
    if form == "json":
        return (json.dumps(dict(setting), indent=2, ensure_ascii=False) + "\n").encode()
    raise NroyError(f"there is no format '{form}'. {suggestion(form, FORMATS)}")


def in_template(setting: Setting, path: str | Path, seed: int = 1) -> bytes:
    """The simulator's own templates will do: what they say of a run gets a stand-in."""
    return Template.read(path, list(setting)).filled({**_RUN, "seed": seed, **setting})


def _namelist(setting: Setting, group: str) -> str:
    if not re.fullmatch(_NAME, group, re.ASCII):
        raise NroyError(f"'{group}' cannot name a namelist group. Use letters, digits and underscores.")
    if odd := [name for name in setting if not re.fullmatch(f"{_ELEMENT}(%{_ELEMENT})*", name, re.ASCII)]:
        raise NroyError(f"{listing(odd)} is not a Fortran name. Use `--template`, or another format.")
    return "".join([f"&{group}\n", *(f"  {name} = {_fortran(setting[name])}\n" for name in setting), "/\n"])


def _fortran(value: Value) -> str:
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    return f".{as_text(value)}." if isinstance(value, bool) else as_text(value)
