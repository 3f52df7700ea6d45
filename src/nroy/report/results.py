"""A finished wave of any format, read back for its report."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from nroy.maths.emulators.folds import Processes
from nroy.maths.matching.matchers import FieldMatcher
from nroy.maths.matching.ranges import RangeBound
from nroy.maths.matching.validation import NORMAL_95, coefficient_scores
from nroy.maths.space import Space
from nroy.report.views import View, view_of
from nroy.report.wording import with_units
from nroy.storage.basis_file import Maps, Reduced, read_maps, read_reduced
from nroy.storage.data_file import EARLIER, read_data
from nroy.storage.emulator_file import read_fit
from nroy.storage.files import read_json
from nroy.storage.folders import WaveFolder
from nroy.storage.waves import read_campaign

if TYPE_CHECKING:  # the report need not load what searched for them
    from nroy.diagnostics.best import Best, Candidate, Pair
    from nroy.diagnostics.campaign import Row
    from nroy.diagnostics.summary import Verdict
    from nroy.report.summary import Summary

SLICES_SHOWN = 4  # of a field's seasons or levels; the rest are folded away
MOST_SLICES = 24
VECTORS_SHOWN = 30  # of up to 100; the later ones are too many to tell apart, and too faint to see
# These four are judgements.
_LEAST_SKILL = 0.2  # below it, an emulator's Sobol indices describe its own noise
_TRIED = 64  # corners of the box, and as many points inside it, at which a field's reach is emulated
_NOTICEABLE = 0.005  # of a field's area
_OPPOSED = -0.2  # a rank correlation of two RMSEs below which the fields pull against each other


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
    about: Mapping[str, Any]  # its entry in the summary: a `FieldSummary`, or a `Prediction`
    folder: WaveFolder

    @property
    def is_scalar(self) -> bool:
        return self.about["cells"] == 1

    @property
    def label(self) -> str:
        return self.about.get("label") or self.name

    @property
    def units(self) -> str:
        return self.about.get("units") or self.about.get("range", {}).get("units") or self.maps.units

    @property
    def title(self) -> str:
        return with_units(self.label, self.units)

    @cached_property
    def maps(self) -> Maps:
        return read_maps(self.folder.file(self.name, "basis.nc"))

    @cached_property
    def reduced(self) -> Reduced:
        return read_reduced(self.folder.file(self.name, "basis.nc"))

    @cached_property
    def _fitted(self) -> tuple[Processes, dict[str, Any]]:
        fit, checks = read_fit(self.folder.file(self.name, "emulator.nc"))
        return fit.emulators, checks

    @property
    def emulators(self) -> Processes:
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
        return "rules_out" in self.about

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
        total = self.emulators.encoding.points(np.nan_to_num(np.array(self.checks["sobol"]["total"], float)))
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
    def reach(self) -> np.ndarray:
        """Each cell's lowest and highest value, in the runs and as emulated over the box that they span."""
        x, maps = self.emulators.encoding.points(self.reduced.x).clip(0, 1), self.maps
        shares = np.random.default_rng(0).random((2 * _TRIED, x.shape[1]))
        shares[:_TRIED] = shares[:_TRIED].round()
        coefficients = self.emulators.predict(x.min(0) + shares * np.ptp(x, axis=0))[0]
        blocks = np.array_split(maps.vectors, 1 + len(maps.mean) // 4096, axis=1)  # to spare memory
        parts = (coefficients @ each for each in blocks)
        low, high = maps.mean + np.hstack([[each.min(0), each.max(0)] for each in parts])
        return np.array([np.minimum(low, self.runs.low), np.maximum(high, self.runs.high)])

    @cached_property
    def out_of_reach(self) -> np.ndarray | None:
        """The least bias that each cell can have; None if there is none worth a word."""
        maps = self.maps
        gap = np.clip(maps.observations, *self.reach) - maps.observations
        matters = maps.layout.area @ (gap != 0) > _NOTICEABLE or np.any(np.abs(gap) > 2 * maps.error_sd)
        return gap if matters else None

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
        """A metric's 2.5%, 50% and 97.5% points, in users' units. None has a sign that no run has."""
        mean, variance = (each[0, 0] for each in self.emulators.predict(point[None]))
        slope = self.maps.vectors[0, 0]
        values = (
            self.maps.mean[0]
            + slope * mean
            + abs(slope) * np.sqrt(variance) * np.array([-1, 0, 1]) * NORMAL_95
        )
        values = self.maps.warp.inverse(values)
        return np.where(self.sign * values < 0, 0.0, values)

    @property
    def sign(self) -> int:
        """That of a metric's runs, or 0 if they have both."""
        return 1 if self.runs.low[0] >= 0 else -1 if self.runs.high[0] <= 0 else 0


@dataclass
class Wave:
    folder: WaveFolder

    @cached_property
    def summary(self) -> Summary:
        return cast("Summary", read_json(self.folder.summary))

    @cached_property
    def space(self) -> Space:
        return Space.from_dict(self.summary["ranges"])

    @cached_property
    def outputs(self) -> dict[str, Output]:
        return {name: Output(name, about, self.folder) for name, about in self.summary["fields"].items()}

    @cached_property
    def unmatched(self) -> dict[str, Output]:
        """The metrics that are only predicted."""
        return {
            name: Output(name, {**about, "cells": 1, "data": self.summary["unmatched"][name]}, self.folder)
            for name, about in self.summary.get("predictions", {}).items()
        }

    @property
    def gridded(self) -> list[Output]:
        return [output for output in self.outputs.values() if not output.is_scalar]

    @property
    def everything(self) -> list[Output]:
        return [*self.outputs.values(), *self.unmatched.values()]

    @cached_property
    def campaign(self) -> list[Wave]:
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

    @property
    def judged(self) -> dict[str, Verdict]:
        """The default, the best and the true setting, as far as they are known."""
        found = {"default": self.summary.get("default"), "best": self.best, "truth": self.summary["truth"]}
        return {kind: each for kind, each in found.items() if each}

    @cached_property
    def settings(self) -> dict[str, np.ndarray]:
        """The same, in users' units."""
        return {kind: self.space.row(each["parameters"]) for kind, each in self.judged.items()}

    @property
    def points(self) -> dict[str, np.ndarray]:
        """The same, in the unit cube."""
        return {kind: self.space.to_unit(values) for kind, values in self.settings.items()}

    @property
    def best(self) -> Best | None:
        return self.summary.get("best")

    @property
    def candidates(self) -> list[Candidate]:
        """One for each row of best.csv, from the best setting on."""
        found = self.best["tradeoffs"]["candidates"] if self.best else []
        first = {each["row"]: each for each in reversed(found)}
        return [first[row] for row in sorted(first)]

    @cached_property
    def _matchers(self) -> dict[str, FieldMatcher]:
        return read_campaign([each.folder for each in self.campaign]).waves[-1].fields

    def chances(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """For each output with a range, the chance that a run at each of these settings lies in it."""
        ranged = {name: self._matchers[name] for name, output in self.outputs.items() if output.range}
        return {
            name: field.bound.probability(field, self.space.to_unit(values))
            for name, field in ranged.items()
            if isinstance(field.bound, RangeBound)
        }

    @cached_property
    def bought(self) -> dict[str, dict[str, float]]:
        """By parameter and output, what is lost if it alone is put back: in RMSE, or in a range's chance."""
        if not self.best:
            return {}
        best, moves = self.best["parameters"], self.best["moves"]
        back = [self.space.row(best | {name: move["from"]}) for name, move in moves.items()]
        chances = self.chances(np.array([self.settings["best"], *back]))
        return {
            name: move["buys"] | {output: each[0] - each[k] for output, each in chances.items()}
            for k, (name, move) in enumerate(moves.items(), 1)
        }

    @property
    def progress(self) -> list[Row]:
        """The latest waves whose misfits can be compared: by one criterion, and over the same outputs."""

        def measure(wave: Wave) -> object:
            return wave.best and (wave.best.get("by"), set(wave.outputs))

        if not self.best or all(output.range for output in self.outputs.values()):
            return []
        alike = list(takewhile(lambda wave: measure(wave) == measure(self), reversed(self.campaign)))
        return self.summary.get("campaign", [])[-len(alike) :] if len(alike) > 1 else []

    @property
    def opposed(self) -> list[Pair]:
        """The outputs that pull against each other, the most opposed first."""
        pairs = self.best["tradeoffs"]["pairs"] if self.best else []
        return [each for each in pairs if each["correlation"] < _OPPOSED]

    @cached_property
    def failures(self) -> tuple[np.ndarray, np.ndarray, list[int]]:
        """The settings that worked, those that failed, and the two parameters that best tell them apart."""
        space, about = self.space, self.summary["failures"]
        assert about
        failed = np.array([space.row(each["parameters"]) for each in about["failed"]])
        worked = np.concatenate([next(iter(each.outputs.values())).runs.x for each in self.campaign])
        apart = np.abs(space.to_unit(failed).mean(0) - worked.mean(0))
        named = [space.names.index(each["name"]) for each in about["parameters"]]
        return (
            space.from_unit(worked, clip=False),
            failed,
            list(dict.fromkeys([*named, *np.argsort(-apart).tolist()]))[:2],
        )
