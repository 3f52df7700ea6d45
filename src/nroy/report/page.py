"""Self-contained HTML pages, built from blocks that JSON can hold. All text is escaped."""

import base64
import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TypedDict

from jinja2 import Environment
from markupsafe import Markup, escape

from nroy.storage.files import write_bytes
from nroy.storage.folders import escaped

_HERE = Path(__file__).parent
_SLIDERS = ["space.js", "emulators.js", "matching.js", "explorer.js"]


class Cell(TypedDict, total=False):
    """A table's cell that is more than text."""

    text: str
    tone: str  # "good", "bad" or "quiet"; the text must say it too
    note: str  # in small print, under the text
    shade: float  # of the background, from 0 to 1
    bars: list[list[float]]  # stretches of a track from 0 to 1, each darker than the last
    marks: dict[str, float]  # places on that track, by kind


class Block(TypedDict, total=False):
    """Its first key says what it is."""

    text: str
    style: str
    warnings: list[str]
    command: str
    heading: str
    rows: list[list[str | Cell]]
    header: list[str]
    image: str
    caption: str
    tiles: list[int]  # how many the image has, and in how many columns
    fold: str
    open: bool
    explorer: Any
    title: str  # of a section
    anchor: str
    blocks: list["Block"]


def section(title: str, *blocks: Block, anchor: str = "") -> Block:
    return {"title": title, "anchor": anchor, "blocks": list(blocks)}


def heading(words: str) -> Block:
    return {"heading": words}


def text(words: str, style: str = "") -> Block:
    return {"text": words, "style": style}


def command(words: str) -> Block:
    return {"command": words}


def warnings(items: Sequence[str]) -> Block:
    return {"warnings": list(items)}


def fold(title: str, *blocks: Block, unfolded: bool = False) -> Block:
    return {"fold": title, "open": unfolded, "blocks": list(blocks)}


def table(
    caption: str, header: Sequence[str | None], rows: Iterable[Sequence[Any]], style: str = ""
) -> Block:
    """A column whose header is None is left out, and a table without rows is not shown."""
    cells = [
        [_cell(cell) for name, cell in zip(header, row, strict=True) if name is not None] for row in rows
    ]
    names = [name for name in header if name is not None]
    return {"rows": cells, "header": names, "caption": caption, "style": style}


def image(*path: str, caption: str) -> Block:
    """`path` starts at the page's folder."""
    return {"image": "/".join(map(escaped, path)), "caption": caption}


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"
    if isinstance(value, bool):
        return str(value).lower()
    return "n/a" if value is None else f"{value:,}" if isinstance(value, int) else value


def _with_code(words: str) -> str:
    """Escaped, with what stands in backticks set as code."""
    return Markup(re.sub(r"(?<![^\s(])`([^`]+)`(?![^\s).,;:])", r"<code>\1</code>", str(escape(words))))


def write_page(path: str | Path, title: str, headline: str, sections: Sequence[Block]) -> None:
    """With its styles, scripts and images inside it. The images must be on disk already."""

    def picture(name: str) -> dict[str, Any]:
        png = (Path(path).parent / name).read_bytes()
        width, height = (int.from_bytes(png[at : at + 4]) // 2 for at in (16, 20))  # drawn at twice the size
        return {"source": Markup(base64.b64encode(png).decode()), "width": width, "height": height}

    def data(content: Any) -> Markup:
        return Markup(json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"))

    exploring = any("explorer" in block for each in sections for block in each["blocks"])
    names = ["page.js", *_SLIDERS] if exploring else ["page.js"]
    script = "\n".join((_HERE / name).read_text("utf-8") for name in names)
    template = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(
        (_HERE / "page.html").read_text("utf-8")
    )
    html = template.render(
        title=title,
        headline=headline,
        sections=sections,
        styles=Markup((_HERE / "page.css").read_text("utf-8")),
        script=Markup(script),
        picture=picture,
        prose=_with_code,
        data=data,
    )
    write_bytes(path, html.encode())
