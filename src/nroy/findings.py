"""What nroy has to tell the user about a study that it does not refuse."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

UNCLASSIFIED = "unclassified"  # the kind of a warning from formats 1 and 2, which stored only the text


@dataclass(frozen=True)
class Finding:
    """A warning. Code chooses by `kind`, never by wording; docs/troubleshooting.md has a row for each."""

    kind: str
    text: str  # the cause and the fix
    field: str | None = None  # None if it concerns the whole wave

    @classmethod
    def stored(cls, item: "Finding | Mapping[str, Any] | str") -> Self:
        """As any format has stored it."""
        if isinstance(item, str):
            return cls(UNCLASSIFIED, item)
        return cls(**item) if isinstance(item, Mapping) else cls(item.kind, item.text, item.field)


def about_field(name: str, findings: Iterable[Finding | Mapping[str, Any] | str]) -> list[Finding]:
    """Findings made where the field's name was not known."""
    return [replace(Finding.stored(each), field=name) for each in findings]


def findings_in(summary: Mapping[str, Any]) -> list[Finding]:
    """Those of a wave's summary, in any format."""
    return [Finding.stored(each) for each in summary.get("findings", summary["warnings"])]


def worded(findings: Iterable[Finding], fields: int) -> list[str]:
    """Each text once, after the names of the fields it concerns, unless that is all of several `fields`."""
    concerned: dict[str, list[str]] = {}
    for finding in findings:
        names = concerned.setdefault(finding.text, [])
        if finding.field is not None and finding.field not in names:
            names.append(finding.field)
    return [
        text if not names or len(names) == fields > 1 else f"{', '.join(names)}: {text}"
        for text, names in concerned.items()
    ]
