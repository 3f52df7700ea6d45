"""Self-contained HTML pages, built from blocks that JSON can hold. All text is escaped."""

import base64
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from nroy.storage.files import write_bytes
from nroy.storage.folders import escaped

Block = dict[str, Any]


def section(title: str, *blocks: Block) -> Block:
    return {"title": title, "blocks": list(blocks)}


def text(words: str, style: str = "") -> Block:
    return {"text": words, "style": style}


def warnings(items: Sequence[str]) -> Block:
    return {"warnings": list(items)}


def table(caption: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Block:
    return {
        "caption": caption,
        "header": list(header),
        "rows": [[_cell(cell) for cell in row] for row in rows],
    }


def image(*path: str, caption: str) -> Block:
    """`path` starts at the page's folder."""
    return {"image": "/".join(map(escaped, path)), "caption": caption}


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"
    return "n/a" if value is None else f"{value:,}" if isinstance(value, int) else value


def write_page(path: str | Path, title: str, headline: str, sections: Sequence[Block]) -> None:
    from jinja2 import Environment

    def embed(name: str) -> str:
        return base64.b64encode((Path(path).parent / name).read_bytes()).decode()

    template = Environment(autoescape=True, trim_blocks=True).from_string(
        Path(__file__).with_suffix(".html").read_text()
    )
    write_bytes(
        path, template.render(title=title, headline=headline, sections=sections, embed=embed).encode()
    )
