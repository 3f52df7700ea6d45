"""What the reader has to tell the user besides the numbers."""

from dataclasses import dataclass, field


@dataclass
class Remarks:
    """A note says what was done; a warning, what may be wrong. Each is said once."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def add(self, other: "Remarks", whose: str = "") -> None:
        start = f"In {whose}, " * bool(whose)
        for text in other.notes:
            self.note(start + text)
        for text in other.warnings:
            self.warn(start + text)
