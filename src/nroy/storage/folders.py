"""Where each result lives."""

import re
from dataclasses import dataclass
from pathlib import Path


def escaped(name: str) -> str:
    """A name as one part of a path: what a file system or Snakemake would interpret is percent-encoded."""
    return re.sub(r"[%/\\<>{}]", lambda match: f"%{ord(match[0]):02X}", name)


# What a wave's folder holds besides its fields. Its folder of logs has a NAME.log for each rule.
_TAKEN = re.compile(
    r"figures|(compare|posterior)(\.json|\.nc)?|summary\.json|samples\.nc|(best|next_design)\.csv"
    r"|report\.html|.*\.log",
    re.IGNORECASE,
)


def field_folder(name: str) -> str:
    """A field's folder in its wave's. A name that is taken there has its first letter encoded too."""
    if _TAKEN.fullmatch(name) and name[0].isascii():
        return f"%{ord(name[0]):02X}{escaped(name[1:])}"
    return escaped(name)


@dataclass(frozen=True)
class WaveFolder:
    """One wave of one scenario."""

    results: str
    scenario: str
    wave: int

    @property
    def path(self) -> Path:
        return Path(self.results, escaped(self.scenario), f"wave{self.wave}")

    def file(self, *parts: str) -> str:
        """A file of the wave's own, or a field's name and one of its NetCDF files."""
        path = self.path.joinpath(*map(escaped, parts))
        if len(parts) != 2 or path.suffix != ".nc":
            return str(path)
        current = self.field_file(*parts)
        # Before format 3, a field kept its name even where that was taken.
        return str(path) if path.exists() and not Path(current).exists() else current

    def field_file(self, name: str, file: str) -> str:
        """Where this release writes it."""
        return str(self.path / field_folder(name) / file)

    @property
    def summary(self) -> str:
        return self.file("summary.json")

    @property
    def samples(self) -> str:
        return self.file("samples.nc")

    @property
    def best(self) -> str:
        return self.file("best.csv")

    @property
    def earlier(self) -> list["WaveFolder"]:
        return [WaveFolder(self.results, self.scenario, wave) for wave in range(1, self.wave)]
