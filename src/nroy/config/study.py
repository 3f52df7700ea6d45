"""A whole configuration, checked, with every wave of every scenario worked out."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from nroy.config.editions import EDITIONS, matching_with_defaults, with_defaults, with_top_defaults
from nroy.config.fields import Field, kind_of
from nroy.config.messages import Problems
from nroy.config.method import Matching
from nroy.config.overrides import override
from nroy.config.parameters import RangeReader, parameter_space
from nroy.config.schema import Best, Config, NextDesign, Scenario
from nroy.errors import listing, repeated, suggestion
from nroy.maths.space import Space

DEFAULT_FILE = "config/config.yaml"
DEFAULT = "default"
_RESERVED = ("designs", "runs", "logs", "example", "scenarios")  # other folders of `results`


@dataclass(frozen=True)
class WaveConfig:
    """One wave of one scenario."""

    seed: int
    fields: dict[str, Field]
    matching: Matching
    next_design: NextDesign
    reuse: bool
    best: Best  # never `by: auto`


@dataclass(frozen=True)
class StudyConfig:
    config: Config
    space: Space
    settings: dict[tuple[str, int], WaveConfig]  # by scenario and wave, counted from 1

    @property
    def scenarios(self) -> list[str]:
        return list(dict.fromkeys(scenario for scenario, _ in self.settings))


def resolve_study(raw: dict[str, Any], subject: str, read_ranges: RangeReader) -> StudyConfig:
    """Goes on past a problem wherever it can, so that one run lists them all."""
    problems = Problems()
    raw = {key: value for key, value in raw.items() if value is not None}  # a key with nothing under it
    config = problems.check(Config, with_top_defaults(raw), "")
    space = None
    if "parameters" in raw:
        space = parameter_space(
            raw["parameters"], problems, read_ranges, config.constraints if config else ()
        )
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
        _cross_check(StudyConfig(config, space, settings), problems)
    problems.stop_if_any(subject)
    assert config is not None and space is not None
    return StudyConfig(config, space, settings)


def _resolve(config: Config, name: str, scenario: Scenario, number: int, problems: Problems) -> WaveConfig:
    """The edition's defaults, overridden by the top level, then by the wave, then by the scenario."""
    wave = config.waves[number - 1]
    where = [f"in wave {number}"] if wave.fields or wave.matching else []
    if name != DEFAULT:
        where.append(f"in scenario {name}")
    defaults = EDITIONS[config.edition]
    context = ", ".join(where)
    # A scenario's change to a field that only some waves have applies to those waves.
    elsewhere = {*config.fields, *(field for each in config.waves for field in each.fields)}
    raw = _override_fields(config.fields, wave.fields)
    raw = _override_fields(raw, {k: v for k, v in scenario.fields.items() if k in raw or k not in elsewhere})
    fields = {}
    for key, field in raw.items():
        hint = f"; a new field. {suggestion(key, elsewhere)}" if key not in elsewhere and elsewhere else ""
        if checked := problems.check(
            Field, {"variable": key} | with_defaults(field, defaults), f"fields.{key}", context + hint
        ):
            fields[key] = checked
    if not raw:
        problems.add("fields: give at least one field to match.", context)
    if clash := repeated([key.casefold() for key in raw]):
        problems.add(
            f"fields: {listing(clash)} differ only in case, which some file systems ignore. Rename one."
        )
    stated = config.matching | wave.matching | scenario.matching
    matching = problems.check(Matching, matching_with_defaults(stated, defaults), "matching", context)
    learning = [key for key, field in fields.items() if field.error.learns]
    if matching and learning and stated.get("bound", "likelihood") != "likelihood":
        problems.add(
            f"matching.bound: {listing(learning)} has `discrepancy: learn`, which only `likelihood` can"
            " judge. Use that bound, or state the discrepancy's sigma.",
            context,
        )
    matched = sum(kind_of(field) != "predicted" for field in raw.values())
    if raw and not matched:
        problems.add("fields: every one has `match: false`. Give at least one to match.", context)
    if matching and matched and matching.tolerate >= matched:
        problems.add(
            f"matching.tolerate: nothing could be ruled out. Keep it below the number of fields, {matched}.",
            context,
        )
    design = problems.check(
        NextDesign, defaults.next_design | config.next_design | scenario.next_design, "next_design", context
    )
    seed = config.seed if scenario.seed is None else scenario.seed
    best = problems.check(Best, defaults.best | config.best | scenario.best, "best", context) or Best()
    return WaveConfig(
        seed,
        fields,
        matching or Matching(),
        design or NextDesign(),
        scenario.reuse_emulators,
        best.model_copy(update={"by": _best_by(best, fields, problems, context)}),
    )


def _best_by(
    best: Best, fields: dict[str, Field], problems: Problems, context: str
) -> Literal["rmse", "likelihood"]:
    """A learnt discrepancy is no stated error: its size along the basis is unknown. A range needs none."""
    unstated = [name for name, field in fields.items() if field.kind == "observed" and field.error.learns]
    if best.by == "likelihood" and unstated:
        problems.add(
            f"best.by: the likelihood needs stated errors, and {listing(unstated)} has `discrepancy: learn`."
            " State its sigma, or use by: rmse.",
            context,
        )
    if best.by == "auto":
        return "rmse" if unstated else "likelihood"
    return best.by


def _override_fields(fields: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    merged = fields | {name: override(fields.get(name), change) for name, change in new.items()}
    return {name: field for name, field in merged.items() if field is not None}


def _is_number(value: object) -> bool:
    try:
        float(str(value))  # `--config` delivers numbers as text
    except ValueError:
        return False
    return True


def _cross_check(study: StudyConfig, problems: Problems) -> None:
    """What no section can check alone."""
    config, space = study.config, study.space
    if config.truth is not None:
        if odd := (set(config.truth) - set(space.fixed) - set(space.formulae)) ^ set(space.names):
            problems.add(f"truth: give one value for each parameter; check {listing(sorted(odd))}.")
        elif words := [
            k
            for k in space.names
            if isinstance(config.truth[k], str | bool)
            and k not in space.categories
            and not _is_number(config.truth[k])
        ]:
            problems.add(f"truth: {listing(words)} is not a number. Give one.")
        elif (strays := space.outside(space.row(config.truth))).any():
            problems.add(
                f"truth: {listing(np.array(space.names)[strays])} is outside its range. Correct one of them."
            )
        elif not space.allows(space.to_unit(space.row(config.truth))):
            problems.add("truth: it breaks a constraint. Correct one of them.")
    for (scenario, wave), settings in study.settings.items():
        for name, field in settings.fields.items():
            if field.observations.run is not None and field.observations.wave > wave:
                problems.add(
                    f"fields.{name}.observations: wave {wave} cannot use a run of a later wave. Lower `wave`."
                )
            if field.emulator.covariance == "shared" and field.basis.method != "svd":
                problems.add(
                    f"fields.{name}: covariance: shared goes with basis: {{method: svd}}. Set that, or leave"
                    " covariance out."
                )
            if field.rmse_at_most == "default" and space.defaults is None:
                lacking = listing(key for key in space.names if key not in space.default_setting)
                problems.add(
                    f"fields.{name}.rmse_at_most: give {lacking} a `default`, or give a number here."
                )
            usual, free = (
                study.settings[DEFAULT, wave].fields.get(name),
                {"error", "weight", "rmse_at_most", "label"},
            )
            if settings.reuse and (
                usual is None or usual.model_dump(exclude=free) != field.model_dump(exclude=free)
            ):
                problems.add(
                    f"scenarios.{scenario}.fields.{name}: with reuse_emulators only a field's `error`,"
                    " `weight` and `rmse_at_most` may change. Remove the other changes, or reuse_emulators."
                )
