"""YAML without its traps: 1e-3 is a number; 007, NO and 1990-06-15 are text; a key may not repeat."""

import re
from dataclasses import dataclass
from itertools import chain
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
_TAG = "tag:yaml.org,2002:"
# Judgements: far above any real study, and low enough that aliases cannot fill the memory.
MAX_BYTES = 2_000_000  # of the file, and of its text with aliases written out
MAX_VALUES = 100_000  # keys, values, lists and mappings, with aliases written out
MAX_DEPTH = 50
MAX_DIGITS = 300
_TAGGED = {yaml.ScalarNode: {*_PLAIN_VALUES, "str"}, yaml.SequenceNode: {"seq"}, yaml.MappingNode: {"map"}}
# Windows-1252 is only a guess. These are the same in Windows-1250, and in other pages come in runs.
_WESTERN = r"[°µ§±ÁÂÄÇÉËÍÎÓÔÖÚÜÝßáâäçéëíîóôöúüý]|[äöü]ß|ée?é"


class _RefusedError(yaml.MarkedYAMLError):
    """Its problem holds the fix."""


@dataclass(frozen=True)
class _Size:
    values: int
    characters: int
    depth: int


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: dict[Any, Any] = {
        None: [
            (f"tag:yaml.org,2002:{tag}", re.compile(f"(?:{form})$")) for tag, form in _PLAIN_VALUES.items()
        ]
    }

    def __init__(self, text: str, guessed: bool) -> None:
        super().__init__(text)
        self._guessed = guessed  # whether the encoding was
        self._sizes: dict[yaml.Node, _Size] = {}  # of finished nodes, as if aliases were written out
        self._depth = self._values = self._characters = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        """Counts while it reads, so that nothing too large is ever built."""
        event = self.peek_event()
        mark, values, characters = event.start_mark, self._values, self._characters
        self._depth += 1
        _limit(self._depth, MAX_DEPTH, "levels of nesting", mark)
        node: Any = super().compose_node(parent, index)
        self._depth -= 1
        if not isinstance(event, yaml.AliasEvent):
            self._check(node)
            scalar = isinstance(node, yaml.ScalarNode)
            inner = [] if scalar else node.value if node.id == "sequence" else chain.from_iterable(node.value)
            self._values += 1
            self._characters += len(node.value) if scalar else 0
            depth = 1 + max((self._sizes[each].depth for each in inner), default=0)
            self._sizes[node] = _Size(self._values - values, self._characters - characters, depth)
        elif size := self._sizes.get(node):
            self._values += size.values
            self._characters += size.characters
            _limit(self._depth + size.depth, MAX_DEPTH, "levels of nesting", mark)
        else:
            raise _RefusedError(problem=f"*{event.anchor} is inside itself. Remove it", problem_mark=mark)
        _limit(self._values, MAX_VALUES, "values, counting what aliases repeat", mark)
        _limit(self._characters, MAX_BYTES, "characters, counting what aliases repeat", mark)
        return node

    def _check(self, node: Any) -> None:
        """Refuses what PyYAML would build wrongly, or only after minutes."""
        kind, problem = node.tag.removeprefix(_TAG), ""
        text = node.value if isinstance(node, yaml.ScalarNode) else ""
        if kind not in _TAGGED[type(node)] or not node.tag.startswith(_TAG):
            problem = f"the tag {node.tag.replace(_TAG, '!!')[:40]!r} does not fit here. Remove it"
        elif kind in ("int", "float") and len(text) > MAX_DIGITS:
            problem = f"a number has {len(text):,} digits, and the limit is {MAX_DIGITS}. Shorten it"
        elif re.search("[\0\ud800-\udfff]", text):
            problem = "an escape stands for no character. Write text with a backslash in single quotes"
        elif self._guessed and not all(re.fullmatch(_WESTERN, run) for run in re.findall(r"[^\0-~]+", text)):
            problem = f"the file is not UTF-8, so {text[:40]!r} may be garbled. Save it as UTF-8"
        if problem:
            raise _RefusedError(problem=problem, problem_mark=node.start_mark)

    def construct_object(self, node: Any, deep: bool = False) -> Any:
        try:
            return super().construct_object(node, deep)
        except (ValueError, LookupError, OverflowError):
            problem = f"{node.value[:40]!r} is not of the kind that its tag says. Remove the tag"
            raise _RefusedError(problem=problem, problem_mark=node.start_mark) from None

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        """Keys are text, and may not repeat: PyYAML would keep the last without a word."""
        seen: dict[str, int] = {}
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value == "<<":
                continue
            if key.value in seen:
                problem = f"{key.value[:80]!r} is already set on line {seen[key.value]}; keep one"
                raise _RefusedError(problem=problem, problem_mark=key.start_mark)
            seen[key.value] = key.start_mark.line + 1
            key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)


def _limit(count: int, most: int, what: str, mark: Any) -> None:
    if count > most:
        raise _RefusedError(
            problem=f"there are over {most:,} {what}. Write it more simply", problem_mark=mark
        )


def read_yaml(path: str | Path) -> dict[str, Any]:
    """A configuration file as it was written. Whatever is wrong with it ends in one message."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise NroyError(
            f"{path}: cannot be read ({error.strerror}). `nroy init DIR` starts a study."
        ) from None
    if len(data) > MAX_BYTES:
        raise NroyError(
            f"{path}: a configuration may have at most {MAX_BYTES:,} bytes. Is this the right file?"
        )
    text, guessed = decode_text(data)
    try:
        content = _Loader(text, guessed).get_single_data()
    except (yaml.YAMLError, ValueError, OverflowError) as error:  # the last two come from impossible escapes
        mark = getattr(error, "problem_mark", None)
        problem = " ".join(str(getattr(error, "problem", None) or error).split())[:200]
        fix = " Indent with spaces, and put text that holds a brace, a colon or a backslash in single quotes."
        if mark and "\xa0" in "".join(text.splitlines()[max(mark.line - 1, 0) : mark.line + 1]):
            fix = " It or the line above has a non-breaking space; type an ordinary one."
        place = f"{path}, line {mark.line + 1}" if mark else path
        raise NroyError(f"{place}: {problem}.{'' if isinstance(error, _RefusedError) else fix}") from None
    if not isinstance(content, dict):
        raise NroyError(
            f"{path}: expected keys such as parameters, waves and fields. See docs/configuration.md."
        )
    return content
