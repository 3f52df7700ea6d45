"""The one small arithmetic of `formula`, `constraints` and `variable`. Text is parsed, and never run.

A tree is plain JSON: a number, a name, or a list of an operation and its operands, so `2 * a` is
`["*", 2.0, "a"]`. Python's own parser is not used, since models have parameters called `lambda` and `in`.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from nroy.errors import NroyError, suggestion

Tree = float | str | tuple[Any, ...]

# Both are judgements: far beyond what people write, and well within Python's limit on recursion.
MAX_LENGTH = 1000  # characters
MAX_DEPTH = 100  # of brackets, and of operations that wait for another's result

COMPARISONS: dict[str, np.ufunc] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
CONNECTIVES: dict[str, np.ufunc] = {"and": np.logical_and, "or": np.logical_or}
FUNCTIONS: dict[str, np.ufunc] = {
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "abs": np.abs,
    "round": np.rint,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "min": np.minimum,
    "max": np.maximum,
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "neg": np.negative,
    **COMPARISONS,
    **CONNECTIVES,
    **FUNCTIONS,
}

# How tightly each operator binds, in Python's order. A sign binds between * and **.
_BINDING = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 3), "+": 4, "-": 4, "*": 5, "/": 5, "**": 7}
_SIGN = 6
_TOKEN = re.compile(
    r"""(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][+-]?[0-9]+)?)
      | (?P<mark>\*\*|[<>=!]=|[-+*/<>(),]|(and|or)\b)
      | (?P<name>[^\W\d]\w*|`[^`]+`)
      | (?P<other>\S)""",
    re.VERBOSE,
)
_SLIPS = {"^": "Write ** for a power.", "=": "Write == to compare.", "&": "Write and.", "|": "Write or."}


@dataclass(frozen=True)
class Expression:
    text: str
    tree: Tree

    @property
    def names(self) -> tuple[str, ...]:
        """In the order in which they first appear."""
        return tuple(dict.fromkeys(_names(self.tree)))

    @property
    def is_condition(self) -> bool:
        """Whether it gives true or false, and not a number."""
        return _is_condition(self.tree)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """From numbers, arrays or xarray objects by name. As in NumPy, sqrt(-1) is NaN and 1 / 0 infinite."""
        if unknown := [name for name in self.names if name not in values]:
            hint = suggestion(unknown[0], values)
            raise NroyError(f"{_quoted(self.text)} has the unknown name '{unknown[0]}'. {hint}")
        try:
            with np.errstate(all="ignore"):
                # Whole numbers become floats, which neither wrap round nor refuse a negative power.
                return evaluate(self.tree, {name: values[name] * 1.0 for name in self.names})
        except (TypeError, ValueError, OverflowError) as error:
            raise NroyError(
                f"{_quoted(self.text)} cannot be worked out ({error}). Each name must hold numbers, in shapes"
                " that fit together."
            ) from None


def evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    """Any part of a tree, with none of the checks that calling an Expression makes."""
    if isinstance(tree, tuple):
        return OPERATIONS[tree[0]](*(evaluate(operand, values) for operand in tree[1:]))
    return values[tree] if isinstance(tree, str) else tree


def parse(text: str) -> Expression:
    """Raises NroyError for anything but arithmetic. A name with other signs in it goes between backticks."""
    if len(text) > MAX_LENGTH:
        raise NroyError(
            f"{_quoted(text)} has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. Shorten it."
        )
    parser = _Parser(text)
    tree = parser.expression(0, 0)
    parser.expect("")
    return Expression(text, tree)


class _Parser:
    """Precedence climbing. Each token is its kind and its text, and the last one is empty."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [(match.lastgroup, match[0]) for match in _TOKEN.finditer(text)] + [("end", "")]

    @property
    def ahead(self) -> str:
        return self.tokens[0][1]

    def take(self) -> str:
        return self.tokens.pop(0)[1]

    def refuse(self, why: str) -> NoReturn:
        raise NroyError(f"{_quoted(self.text)} {why}")

    def unexpected(self) -> NoReturn:
        if not self.ahead:
            self.refuse("ends too soon. Complete it, and close its brackets.")
        usual = "Use numbers, names, + - * / **, brackets and comparisons; put an odd name between backticks."
        self.refuse(f"cannot be read at {self.ahead!r}. {_SLIPS.get(self.ahead, usual)}")

    def expect(self, mark: str) -> None:
        if self.ahead != mark:
            self.unexpected()
        self.take()

    def limit(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            self.refuse(f"goes more than {MAX_DEPTH} brackets or operations deep. Simplify it.")

    def expression(self, binding: int, depth: int) -> Tree:
        """As much as is joined by operators that bind more tightly than `binding`."""
        self.limit(depth)
        left = self.operand(depth)
        compared: Tree | None = None  # the b of a < b, in case < c follows
        while _BINDING.get(self.ahead, 0) > binding:
            mark = self.take()
            right = self.expression(_SIGN if mark == "**" else _BINDING[mark], depth + 1)
            if mark in COMPARISONS and compared is not None:
                left = self.node("and", left, self.node(mark, compared, right))
            else:
                left = self.node(mark, left, right)
            compared = right if mark in COMPARISONS else None
        return left

    def operand(self, depth: int) -> Tree:
        """A number, a name or a call; or brackets or a sign, with what they hold."""
        kind, word = self.tokens[0]
        if kind not in ("number", "name") and word not in ("(", "+", "-"):
            self.unexpected()
        self.take()
        if kind == "number":
            if not math.isfinite(number := float(word.lower().replace("d", "e"))):
                self.refuse("has a number that is too large. Keep it below 1e308.")
            return number
        if kind == "name":
            return self.call(word, depth) if self.ahead == "(" else word.strip("`")
        if word == "(":
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return inner
        signed = self.expression(_SIGN, depth + 1)
        return self.node("neg", signed) if word == "-" else signed

    def call(self, name: str, depth: int) -> Tree:
        """min and max of many numbers become a chain of pairs."""
        if name not in FUNCTIONS:
            self.refuse(f"has the unknown function '{name}'. {suggestion(name, FUNCTIONS)}")
        operands: list[Tree] = []
        while not operands or self.ahead == ",":
            self.take()
            operands.append(self.expression(0, depth + 1))
        self.expect(")")
        if (len(operands) == 1) != (FUNCTIONS[name].nin == 1):
            wanted = "one number" if FUNCTIONS[name].nin == 1 else "two numbers or more"
            self.refuse(f"gives {name} {len(operands)}. Give it {wanted}.")
        tree = self.node(name, *operands[:2])
        for further in operands[2:]:
            tree = self.node(name, tree, further)
        return tree

    def node(self, operation: str, *operands: Tree) -> Tree:
        if any(_is_condition(operand) != (operation in CONNECTIVES) for operand in operands):
            self.refuse("mixes numbers and comparisons. Only `and` and `or` can join comparisons.")
        tree = (operation, *operands)
        self.limit(_depth(tree))
        return tree


def _is_condition(tree: Tree) -> bool:
    return isinstance(tree, tuple) and (tree[0] in COMPARISONS or tree[0] in CONNECTIVES)


def _depth(tree: Tree) -> int:
    return 1 + max(map(_depth, tree[1:])) if isinstance(tree, tuple) else 0


def _names(tree: Tree) -> Iterator[str]:
    if isinstance(tree, str):
        yield tree
    elif isinstance(tree, tuple):
        for operand in tree[1:]:
            yield from _names(operand)


def _quoted(text: str) -> str:
    """Short enough for a message, and on one line."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
