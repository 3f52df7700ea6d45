"""A study's configuration, from its files and the table of ranges that it may name."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nroy.config.overrides import override
from nroy.config.schema import Config
from nroy.config.study import DEFAULT_FILE, StudyConfig, resolve_study
from nroy.config.yaml_file import read_yaml
from nroy.reading.tables.ranges import read_ranges


def load_config(files: Sequence[str | Path] = (), overrides: dict[str, Any] | None = None) -> StudyConfig:
    return make_config(read_layers(files, overrides), str(files[0] if files else DEFAULT_FILE))


def is_for_nroy(file: str) -> bool:
    """A Snakefile may also name a file that only its own rules read."""
    return not Config.model_fields.keys().isdisjoint(read_yaml(file))


def study_files(declared: Sequence[str], given: Sequence[str]) -> list[str]:
    """The layers, from a Snakefile's `configfile:` lines and those `given` on the command line.

    A file that is a whole study replaces what lies beneath it, and any other only overrides that.
    """
    if given and _is_whole(given[0]):
        return list(given)
    ours = list(filter(is_for_nroy, declared))
    layers = [*ours, *given]
    if ours and Path(DEFAULT_FILE).exists() and not any(map(_is_whole, layers)):
        return [DEFAULT_FILE, *layers]
    return layers


def _is_whole(file: str) -> bool:
    return {"parameters", "waves"} <= read_yaml(file).keys()


def read_layers(files: Sequence[str | Path], overrides: dict[str, Any] | None) -> dict[str, Any]:
    """Read these files, later ones overriding earlier ones; or the study's own file if there are none."""
    first, *others = files or [DEFAULT_FILE]
    raw = read_yaml(first)
    for layer in [*map(read_yaml, others), overrides or {}]:
        raw = raw | override({key: raw[key] for key in layer if key in raw}, layer)
    return raw


def with_ranges(raw: dict[str, Any]) -> dict[str, Any]:
    """A valid configuration, with any table of ranges written out in it."""
    return raw | {"parameters": read_ranges(raw["parameters"])} if isinstance(raw["parameters"], str) else raw


def make_config(raw: dict[str, Any], subject: str = "The configuration") -> StudyConfig:
    return resolve_study(raw, subject, read_ranges)
