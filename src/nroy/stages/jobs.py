"""What decides each rule's result, besides its input files. A job is redone when its record changes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # a job should not wait for what its record does not hold
    from nroy.config.error_terms import Error
    from nroy.config.fields import Extraction, Field, Observations
    from nroy.config.method import Basis, Emulator, Matching
    from nroy.config.schema import Best, NextDesign
    from nroy.maths.space import Encoding, Space
    from nroy.storage.folders import WaveFolder

PILOT_TRIES = 3  # a judgement: if a tenth of settings crash, one wave in a thousand is stopped for nothing


@dataclass(frozen=True)
class IssueJob:
    results: str
    space: Space
    runs: int | None
    validation: int
    seed: int
    drawn_from: WaveFolder | None  # the wave whose NROY space it fills
    next_design: NextDesign
    replicates: int = 0
    request: str = ""  # a digest of what is asked for, whatever the parameters' order


@dataclass(frozen=True)
class SimulateJob:
    space: Space
    design: str
    rows: tuple[int, int]  # of the design, as a slice
    command: str
    wave: int = 1
    files: tuple[str, ...] = ()  # the templates
    exclude: tuple[str, ...] = ()
    pipefail: bool = False
    timeout_minutes: float | None = None


@dataclass(frozen=True)
class Reading:
    """A field, as far as the pilot run can show whether it will be read."""

    name: str
    extraction: Extraction
    observations: Observations


@dataclass(frozen=True)
class PilotJob:
    simulation: SimulateJob
    readings: tuple[Reading, ...]
    files: tuple[str, ...]  # the templates and the observations


@dataclass(frozen=True)
class ObserveJob:
    seed: int


@dataclass(frozen=True)
class WaveRuns:
    """Where one wave's runs are, and which of them to use."""

    design: str | None  # None if the output's run ids say which of the issued designs it belongs to
    ensemble: tuple[str, ...] = ()
    receipts: tuple[str, ...] = ()  # of the simulator's jobs, in place of `ensemble`
    results: str = ""
    issued_for: int = 1
    validation: int | list[str] = 0
    exclude: tuple[str, ...] = ()
    max_missing: float = 0.5


@dataclass(frozen=True)
class IngestJob:
    space: Space
    wave: int
    waves: dict[int, WaveRuns]  # each one that is read
    trains_on: tuple[int, ...]
    extraction: Extraction
    observations: Observations
    proxies: tuple[tuple[int, str], ...] = ()  # the waves and runs not to train on
    files: tuple[str, ...] = ()  # what the patterns stand for
    unwarped: bool = False  # whether an observed number must be matched on its own scale, however skewed

    def __post_init__(self) -> None:
        if self.observations.is_range:  # only the verdict depends on it, so an edit refits nothing
            object.__setattr__(self, "observations", type(self.observations)())


@dataclass(frozen=True)
class BasisJob:
    error: Error
    extraction: Extraction
    basis: Basis
    level: float | None  # only `method: auto` depends on it
    earlier: WaveFolder | None = None  # the previous wave, if its NROY space admits earlier runs
    reuse: bool = False
    learnt_in: str | None = None  # an earlier wave's basis.nc, whose learnt discrepancy is kept


@dataclass(frozen=True)
class EmulatorJob:
    emulator: Emulator
    seed: int
    encoding: Encoding


@dataclass(frozen=True)
class CopyJob:
    """In place of a basis or a fit that the default scenario has already made."""

    source: str


@dataclass(frozen=True)
class EvaluateJob:
    folder: WaveFolder
    space: Space
    fields: dict[str, Field]
    data: dict[str, str]  # each field's data.nc, from the results folder
    matching: Matching
    truth: list[float] | None
    seed: int
    best: Best


@dataclass(frozen=True)
class DesignJob:
    folder: WaveFolder
    next_design: NextDesign


@dataclass(frozen=True)
class ReportJob:
    folder: WaveFolder
    extras: tuple[str, ...]  # `compare` and `posterior`, where they were made


@dataclass(frozen=True)
class ScenariosJob:
    folders: tuple[WaveFolder, ...]


@dataclass(frozen=True)
class CellsJob:
    linear: bool


@dataclass(frozen=True)
class CompareJob:
    folder: WaveFolder
    fields: dict[str, Field]


@dataclass(frozen=True)
class PosteriorJob:
    folder: WaveFolder
