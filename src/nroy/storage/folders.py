"""Where each result lives."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from nroy.stamps import digest


def escaped(name: str) -> str:
    """A name as one part of a path: what a file system or Snakemake would interpret is percent-encoded."""
    return re.sub(r"[%/\\<>{}]", lambda match: f"%{ord(match[0]):02X}", name)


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
        return str(self.path.joinpath(*map(escaped, parts)))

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


def run_folder(wave_folder: Path, run: str, values: Mapping[str, object]) -> Path:
    """Named for the id and the parameters, so that output is never taken for that of other values."""
    return wave_folder / f"{re.sub(r'[^A-Za-z0-9_-]', '_', run)[:60]}_{digest([run, values], 8)}"
