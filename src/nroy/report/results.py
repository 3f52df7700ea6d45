"""A finished wave, read back for its report, and the figures that the report draws of it."""

from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from nroy.maths.emulators.gp import Emulators
from nroy.maths.matching.validation import NORMAL_95, coefficient_scores
from nroy.maths.space import Space
from nroy.report import page
from nroy.report.sheet import Sheet
from nroy.report.style import BEST, DEFAULT, TRUTH, Mark
from nroy.report.views import View, view_of
from nroy.storage.basis_file import Maps, Reduced, read_maps, read_reduced
from nroy.storage.data_file import EARLIER, read_data
from nroy.storage.emulator_file import read_fit
from nroy.storage.files import read_json
from nroy.storage.folders import WaveFolder

SLICES_SHOWN = 4  # of a field's seasons or levels; the rest are folded away
MOST_SLICES = 24
_LEAST_SKILL = 0.2  # below it, an emulator's Sobol indices describe its own noise
MARKS = {"default": DEFAULT, "best": BEST, "truth": TRUTH}


@dataclass(frozen=True)
class Runs:
    """What the report shows of a wave's own runs."""

    x: np.ndarray
    rmse: dict[str, float]  # by id
    low: np.ndarray  # of each cell
    high: np.ndarray
    sample: np.ndarray  # (runs, cells): every run of a metric, and as many of a field as can be drawn


@dataclass
class Output:
    """A field or a metric in one wave. Its files are read when they are first needed."""

    name: str
    about: dict[str, Any]  # its entry in the summary
    folder: WaveFolder

    @property
    def is_scalar(self) -> bool:
        return self.about["cells"] == 1

    @cached_property
    def maps(self) -> Maps:
        return read_maps(self.folder.file(self.name, "basis.nc"))

    @cached_property
    def reduced(self) -> Reduced:
        return read_reduced(self.folder.file(self.name, "basis.nc"))

    @cached_property
    def _fitted(self) -> tuple[Emulators, dict[str, Any]]:
        fit, checks = read_fit(self.folder.file(self.name, "emulator.nc"))
        return fit.emulators, checks

    @property
    def emulators(self) -> Emulators:
        return self._fitted[0]

    @property
    def checks(self) -> dict[str, Any]:
        return self._fitted[1]

    @property
    def range(self) -> tuple[float, float] | None:
        """The acceptable values, if it has them in place of observations. An open end is infinite."""
        if not (ends := self.about.get("range")) or ends["observed"] is not None:
            return None
        return -np.inf if ends["min"] is None else ends["min"], np.inf if ends["max"] is None else ends["max"]

    @property
    def matched(self) -> bool:
        return "rule" in self.about

    @cached_property
    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each training run's coefficients as the others predict them: means and variances."""
        return self.emulators.leave_one_out()

    @cached_property
    def effects(self) -> np.ndarray | None:
        """By parameter, the share of the predictable variance that involves it; None if there is none.

        Vectors are orthogonal, so their indices add up in proportion to the variance predicted of each.
        """
        skill = coefficient_scores(self.emulators.y, *self.left_out)["skill"]
        weights = np.where(skill >= _LEAST_SKILL, skill, 0) * self.reduced.basis.spread[: len(skill)]
        total = np.nan_to_num(np.array(self.checks["sobol"]["total"], float))
        return np.clip(weights @ total / weights.sum(), 0, 1) if weights.any() else None

    @cached_property
    def runs(self) -> Runs:
        """The ensemble itself is too large to keep."""
        data = read_data(str(Path(self.folder.results, self.about["data"])))
        own, area = np.flatnonzero(data.roles != EARLIER), data.layout.area
        rmse = {data.ids[k]: float(np.sqrt(area @ (data.runs[k] - data.observations) ** 2)) for k in own}
        sample = own if self.is_scalar else own[:: 1 + max(len(own) // 100, len(own) * len(area) // 10**6)]
        return Runs(data.x[own], rmse, data.runs.min(0), data.runs.max(0), data.runs[sample])

    @cached_property
    def view(self) -> View:
        return view_of(self.maps.layout)

    @cached_property
    def views(self) -> list[View]:
        """The slices furthest from the observations, and then the others, as far as there is room."""
        order = self.view.ranked(np.nan_to_num(self.maps.mean - self.maps.observations) ** 2)
        rest = np.sort(order[SLICES_SHOWN:])
        room = MOST_SLICES - SLICES_SHOWN
        rest = rest[np.linspace(0, len(rest) - 1, room).astype(int)] if len(rest) > room else rest
        return [self.view.only(slices) for slices in (order[:SLICES_SHOWN], rest) if len(slices)]

    def predict(self, point: np.ndarray) -> np.ndarray:
        """The emulators' mean at one point, in every cell."""
        return self.maps.mean + self.emulators.predict(point[None])[0][0] @ self.maps.vectors

    def value(self, point: np.ndarray) -> np.ndarray:
        """A metric's 2.5%, 50% and 97.5% points, in users' units."""
        mean, variance = (each[0, 0] for each in self.emulators.predict(point[None]))
        slope = self.maps.vectors[0, 0]
        values = (
            self.maps.mean[0]
            + slope * mean
            + abs(slope) * np.sqrt(variance) * np.array([-1, 0, 1]) * NORMAL_95
        )
        return self.maps.warp.inverse(values)


@dataclass
class Wave:
    folder: WaveFolder

    @cached_property
    def summary(self) -> dict[str, Any]:
        return read_json(self.folder.summary)

    @cached_property
    def space(self) -> Space:
        return Space.from_dict(self.summary["ranges"])

    @cached_property
    def outputs(self) -> dict[str, Output]:
        return {name: Output(name, about, self.folder) for name, about in self.summary["fields"].items()}

    @cached_property
    def unmatched(self) -> dict[str, Output]:
        """The metrics that are only predicted."""
        paths = self.summary["unmatched"]
        return {
            name: Output(name, {"cells": 1, "data": paths[name]}, self.folder)
            for name in self.summary["predictions"]
        }

    @property
    def everything(self) -> list[Output]:
        return [*self.outputs.values(), *self.unmatched.values()]

    @cached_property
    def campaign(self) -> list["Wave"]:
        """The waves so far, ending with this one."""
        return [*map(Wave, self.folder.earlier), self]

    @cached_property
    def effects(self) -> dict[str, np.ndarray | None]:
        """Of each output, from the first wave that had it, since later ones span only part of the space."""
        first = {output.name: output for wave in self.campaign[::-1] for output in wave.everything}
        return {output.name: first[output.name].effects for output in self.everything}

    @cached_property
    def influence(self) -> np.ndarray:
        """Each parameter's greatest total effect on any output; 1 if no emulator can tell."""
        known = [effects for effects in self.effects.values() if effects is not None]
        return np.max(known, axis=0) if known else np.ones(len(self.space))

    @cached_property
    def settings(self) -> dict[str, np.ndarray]:
        """Those of `MARKS` that are known, in users' units."""
        return {
            kind: self.space.row(each["parameters"]) for kind in MARKS if (each := self.summary.get(kind))
        }

    @property
    def points(self) -> dict[str, np.ndarray]:
        """The same, in the unit cube."""
        return {kind: self.space.to_unit(values) for kind, values in self.settings.items()}

    @property
    def marks(self) -> dict[str, Mark]:
        return {kind: MARKS[kind] for kind in self.settings}


@dataclass
class Figures:
    """Writes each figure to figures/ while the next is being drawn."""

    folder: WaveFolder
    pool: Executor
    writing: dict[str, Future[None]] = field(default_factory=dict)

    def add(self, name: str, sheet: Sheet, caption: str) -> page.Block:
        while name in self.writing:  # a field may be named so that its figure's name is another's
            name += "_"
        self.writing[name] = self.pool.submit(sheet.save, self.folder.file("figures", f"{name}.png"))
        block = page.image("figures", f"{name}.png", caption=caption)
        if sheet.columns > 1:
            block["tiles"] = [sheet.tiles, sheet.columns]
        elif sheet.tile[0] > 700:
            block["style"] = "whole"
        return block

    def finish(self) -> None:
        for each in self.writing.values():
            each.result()
