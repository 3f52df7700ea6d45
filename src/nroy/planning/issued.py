"""The fixed design of a wave that nroy designs. Once it has runs it stays, whatever is edited."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from nroy.config.study import StudyConfig
from nroy.errors import NroyError
from nroy.stamps import digest
from nroy.storage.designs import design_names, drawn_ids, issued_ids, origins
from nroy.storage.files import read_json
from nroy.storage.folders import WaveFolder
from nroy.storage.provenance import record_of

_BY_POSITION = ("names", "lower", "upper", "log")  # of Space.as_dict


@dataclass(frozen=True)
class Earlier:
    """A fixed design that is already there."""

    path: str
    ids: list[str]

    @property
    def drawn(self) -> int:
        return len(drawn_ids(self.ids))

    @property
    def replicates(self) -> int:
        return len(self.ids) - self.drawn


class IssuedDesign:
    """`designs_run` names the issued designs that have output. It is called late, as it may ask the rules."""

    def __init__(
        self,
        study: StudyConfig,
        number: int,
        named: WaveFolder | None,
        designs_run: Callable[[], Collection[str]],
    ) -> None:
        self.wave, self.results, self.named = study.config.waves[number - 1], study.config.results, named
        self._designs_run = designs_run
        space = study.space.without_defaults().as_dict()
        asked: list[object] = [self.wave.runs, named and (named.scenario, named.wave)]
        # Releases 0.1 and 0.2 made the same key, so these count only where they are used.
        asked += filter(None, [self.wave.replicates, study.space.constraints, study.space.likely])
        self.key = digest([number, space, *asked], 6)
        axes = sorted(zip(*(space.pop(each) for each in _BY_POSITION), strict=True))
        self.request = digest([axes, sorted(space.pop("integers", ())), space, *asked])
        folder = Path(self.results, "designs")
        self._keyed = folder / f"wave{number}_{self.key}.csv"
        self._there = sorted(folder.glob(f"wave{number}_*.csv"), key=lambda path: -path.stat().st_mtime)
        self.is_new = self._keyed not in self._there  # so that a rule may make it

    @cached_property
    def _chosen(self) -> Earlier | None:
        """Of those with runs, today's own or else the newest. Without runs, one that was asked for as now."""
        there = sorted(self._there, key=lambda path: path != self._keyed)
        run = set(self._designs_run()) if there and there != [self._keyed] else set()
        earlier = [Earlier(str(path), issued_ids(path)) for path in there]
        if used := [each for each in earlier if run & set(design_names(each.ids[:1])) and self._fits(each)]:
            same = [each for each in used if each.ids[0] == used[0].ids[0]]
            return max(same, key=lambda each: each.replicates)
        return next((each for each in earlier if self._was_asked_for(each)), None)

    def _fits(self, design: Earlier) -> bool:
        """Other `runs`, or another scenario's design, asks for a new one in so many words."""
        if self.named is None:
            return design.drawn == self.wave.runs
        scenarios = [each.get("scenario") for each in origins(self.results, design.ids[:1])]
        return design.ids[0].startswith(f"w{self.named.wave + 1}-") and scenarios == [self.named.scenario]

    def _was_asked_for(self, design: Earlier) -> bool:
        """For today's parameters and `runs`, in whatever order."""
        if Path(design.path) == self._keyed:
            return True
        try:
            return read_json(record_of(design.path))["settings"].get("request") == self.request
        except NroyError:
            return False

    @property
    def kept(self) -> Earlier | None:
        """The design so far, if replicates are to be added to it."""
        chosen = self._chosen
        return chosen if chosen and self.is_new and chosen.replicates < self.wave.replicates else None

    @property
    def unissued(self) -> bool:
        return self._chosen is None or self.kept is not None

    @property
    def path(self) -> str:
        return self._chosen.path if self._chosen and not self.kept else str(self._keyed)
