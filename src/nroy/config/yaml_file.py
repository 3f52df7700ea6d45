"""YAML without its traps: 1e-3 is a number; 007, NO and 1990-06-15 are text; a key may not repeat."""

import re
from pathlib import Path
from typing import Any

import yaml

from nroy.errors import NroyError
from nroy.text import decode_text

_PLAIN_VALUES = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9_]*)",
    "float": r"[-+]?((\d[\d_]*\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+|\.inf|\.nan)",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: dict[Any, Any] = {
        None: [
            (f"tag:yaml.org,2002:{tag}", re.compile(f"(?:{form})$")) for tag, form in _PLAIN_VALUES.items()
        ]
    }

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen: dict[str, int] = {}
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value == "<<":
                continue
            if key.value in seen:
                problem = f"'{key.value}' is already set on line {seen[key.value]}; keep one"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen[key.value] = key.start_mark.line + 1
            key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)


def read_yaml(path: str | Path) -> dict[str, Any]:
    try:
        content = yaml.load(decode_text(Path(path).read_bytes())[0], _Loader)
    except OSError as error:
        raise NroyError(
            f"{path}: cannot be read ({error.strerror}). `nroy init DIR` starts a study."
        ) from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        raise NroyError(
            f"{path}{f', line {mark.line + 1}' if mark else ''}: {getattr(error, 'problem', None) or error}. "
            "Indent with spaces, and quote text that holds a brace or a colon."
        ) from None
    if not isinstance(content, dict):
        raise NroyError(
            f"{path}: expected keys such as parameters, waves and fields. See docs/configuration.md."
        )
    return content
