"""A model's input files, with `{{ name }}` filled in.

This is not Jinja, which would take bash's `${#list[@]}` for a comment and change the ends of lines. Every
byte outside the braces stays as it is, whatever the file's encoding.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from nroy.errors import NroyError, suggestion
from nroy.maths.space import Value

RUN_NAMES = ("run", "seed", "directory", "output", "threads")  # what a template sees besides the parameters
_BRACES = b'"{{"'  # between double braces, it stands for two opening ones
_PLACE = re.compile(rb'\{\{[ \t]*("\{\{"|[^{}\r\n]+?)[ \t]*\}\}')


def as_text(value: Value) -> str:
    """With every digit, in a form that Fortran, YAML, JSON and TOML all read."""
    if isinstance(value, bool):
        return str(value).lower()
    text = str(value)
    if isinstance(value, float) and "." not in text:
        return text.replace("e", ".0e")  # YAML takes 1e-05 for a word
    return text


@dataclass(frozen=True)
class Template:
    path: Path
    content: bytes

    @classmethod
    def read(cls, path: str | Path, parameters: Collection[str]) -> Self:
        """Refuses a name that is neither one of these nor in `RUN_NAMES`."""
        try:
            template = cls(Path(path), Path(path).read_bytes())
        except OSError as error:
            raise NroyError(
                f"the template {path} cannot be read ({error.strerror}). Name a file; paths start at the"
                " working directory."
            ) from None
        known = [*parameters, *RUN_NAMES]
        for name, line in template.names.items():
            if name not in known:
                fix = suggestion(name, known)
                if not name.isidentifier():
                    fix = (
                        "Only a name may stand there: give arithmetic to a parameter's `formula`, and write"
                        ' {{ "{{" }} for two braces.'
                    )
                raise NroyError(f"{path}, line {line}: {{{{ {name} }}}} names no parameter. {fix}")
        return template

    @property
    def names(self) -> dict[str, int]:
        """Those that it uses, each with the line on which it first stands."""
        found: dict[str, int] = {}
        for number, line in enumerate(self.content.splitlines(), 1):
            for name in _PLACE.findall(line):
                if name != _BRACES:
                    found.setdefault(name.decode(errors="replace"), number)
        return found

    def filled(self, values: Mapping[str, Value]) -> bytes:
        """In one pass, so that braces in a value stay text."""

        def replace(match: re.Match[bytes]) -> bytes:
            if match[1] == _BRACES:
                return b"{{"
            return as_text(values[match[1].decode()]).encode(errors="surrogateescape")

        return _PLACE.sub(replace, self.content)
