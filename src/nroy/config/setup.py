"""A whole configuration, checked, with every wave of every scenario worked out."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nroy.config.messages import Problems
from nroy.config.overrides import override
from nroy.config.schema import Config, Field, Matching, NextDesign, Range, Scenario
from nroy.config.yaml_file import read_yaml
from nroy.errors import NroyError, listing, suggestion
from nroy.limits import MAX_PARAMETERS
from nroy.maths.space import Space
from nroy.reading.parameters import outside, read_ranges, repeated

DEFAULT_FILE = "config/config.yaml"
DEFAULT = "default"


@dataclass(frozen=True)
class Settings:
    """One wave of one scenario."""

    seed: int
    fields: dict[str, Field]
    matching: Matching
    next_runs: int | None
    reuse: bool


@dataclass(frozen=True)
class Setup:
    config: Config
    space: Space
    settings: dict[tuple[str, int], Settings]  # by scenario and wave, counted from 1

    @property
    def scenarios(self) -> list[str]:
        return list(dict.fromkeys(scenario for scenario, _ in self.settings))


def load_setup(files: Sequence[str | Path] = (), overrides: dict[str, Any] | None = None) -> Setup:
    """Read these files, later ones overriding earlier ones; or the study's own file if there are none."""
    first, *others = files or [DEFAULT_FILE]
    raw = read_yaml(first)
    for layer in [*map(read_yaml, others), overrides or {}]:
        raw = raw | override({key: raw[key] for key in layer if key in raw}, layer)
    return make_setup(raw, str(first))


def make_setup(raw: dict[str, Any], subject: str = "The configuration") -> Setup:
    problems = Problems()
    raw = {key: value for key, value in raw.items() if value is not None}  # a key with nothing under it
    config = problems.check(Config, raw, "")
    space = parameter_space(raw["parameters"], problems) if "parameters" in raw else None
    settings = {}
    if config is not None:
        if DEFAULT in config.scenarios or set(config.scenarios) & set(_RESERVED):
            problems.add(f"scenarios: the names {listing([DEFAULT, *_RESERVED])} are taken. Choose another.")
        for name, scenario in {DEFAULT: Scenario(), **config.scenarios}.items():
            for wave in range(1, len(config.waves) + 1):
                settings[name, wave] = _resolve(config, name, scenario, wave, problems)
    elif isinstance(raw.get("fields"), dict):
        for name, field in raw["fields"].items():
            if isinstance(field, dict):
                problems.check(Field, {"variable": name} | field, f"fields.{name}")
    if config is not None and space is not None and not problems.lines:
        _cross_check(Setup(config, space, settings), problems)
    problems.stop_if_any(subject)
    assert config is not None and space is not None
    return Setup(config, space, settings)


_RESERVED = ("designs", "runs", "logs", "example", "scenarios")  # other folders of `results`


def parameter_space(given: Any, problems: Problems) -> Space | None:
    place = given if isinstance(given, str) else "parameters"
    try:
        ranges = read_ranges(given) if isinstance(given, str) else given
    except NroyError as error:
        problems.add(f"parameters: {error}")
        return None
    if not isinstance(ranges, dict) or not 0 < len(ranges) <= MAX_PARAMETERS:
        problems.add(
            f"parameters: give a table, or 1 to {MAX_PARAMETERS} ranges such as tau: {{min: 1, max: 5}}."
        )
        return None
    if clash := repeated([str(name).casefold() for name in (*ranges, "run")]):
        problems.add(f"parameters: the name {listing(clash)} would head two columns of a design. Rename it.")
    checked = [
        each for name, raw in ranges.items() if (each := problems.check(Range, raw, f"{place}.{name}"))
    ]
    if len(checked) < len(ranges):
        return None
    lower, upper, log = zip(*((each.min, each.max, each.scale == "log") for each in checked), strict=True)
    return Space(tuple(map(str, ranges)), lower, upper, log)


def _resolve(config: Config, name: str, scenario: Scenario, number: int, problems: Problems) -> Settings:
    wave = config.waves[number - 1]
    where = [f"in wave {number}"] * bool(wave.fields or wave.matching) + [f"in scenario {name}"] * (
        name != DEFAULT
    )
    context = ", ".join(where)
    # A scenario's change to a field that only some waves have applies to those waves.
    elsewhere = {*config.fields, *(field for each in config.waves for field in each.fields)}
    raw = _override_fields(config.fields, wave.fields)
    raw = _override_fields(raw, {k: v for k, v in scenario.fields.items() if k in raw or k not in elsewhere})
    fields = {}
    for key, field in raw.items():
        hint = f"; a new field. {suggestion(key, elsewhere)}" if key not in elsewhere and elsewhere else ""
        if checked := problems.check(Field, {"variable": key} | field, f"fields.{key}", context + hint):
            fields[key] = checked
    if not raw:
        problems.add("fields: give at least one field to match.", context)
    if clash := repeated([key.casefold() for key in raw]):
        problems.add(
            f"fields: {listing(clash)} differ only in case, which some file systems ignore. Rename one."
        )
    matching = problems.check(
        Matching, config.matching | wave.matching | scenario.matching, "matching", context
    )
    if matching and raw and matching.tolerate >= len(raw):
        problems.add(
            f"matching.tolerate: nothing could be ruled out. Keep it below the number of fields, {len(raw)}.",
            context,
        )
    design = problems.check(NextDesign, config.next_design | scenario.next_design, "next_design", context)
    seed = config.seed if scenario.seed is None else scenario.seed
    return Settings(
        seed, fields, matching or Matching(), design.runs if design else None, scenario.reuse_emulators
    )


def _override_fields(fields: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    merged = fields | {name: override(fields.get(name), change) for name, change in new.items()}
    return {name: field for name, field in merged.items() if field is not None}


def _cross_check(setup: Setup, problems: Problems) -> None:
    config, space = setup.config, setup.space
    if config.truth is not None:
        if set(config.truth) != set(space.names):
            problems.add(
                "truth: give one value for each parameter; check"
                f" {listing(set(config.truth) ^ set(space.names))}."
            )
        elif (strays := outside(space.row(config.truth), space)).any():
            problems.add(
                f"truth: {listing(np.array(space.names)[strays])} is outside its range. Correct one of them."
            )
    for (scenario, wave), settings in setup.settings.items():
        for name, field in settings.fields.items():
            if field.observations.run is not None and field.observations.wave > wave:
                problems.add(
                    f"fields.{name}.observations: wave {wave} cannot use a run of a later wave. Lower `wave`."
                )
            usual = setup.settings[DEFAULT, wave].fields.get(name)
            if settings.reuse and (
                usual is None or usual.model_dump(exclude={"error"}) != field.model_dump(exclude={"error"})
            ):
                problems.add(
                    f"scenarios.{scenario}.fields.{name}: with reuse_emulators only a field's `error` may"
                    " change. Remove the other changes, or reuse_emulators."
                )
